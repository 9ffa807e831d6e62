"""Finding the cells whose frames line up with the received one's, as those of one site or of a TDD network do.

Their synchronisation signals then lie on each other and not under data, so with the stronger ones taken out, a weak
SSS stands clear. It names a candidate, and that cell's reference signals confirm it. Only the subframes 0 and 5 are
used, which every cell sends in full.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.estimation.joint.interface import Criterion, Neighbour
from sparsechan.estimation.joint.source import Source
from sparsechan.standards.lte.cell import BASE_FFT_LEN, BASE_RATE, PORTS, Cell
from sparsechan.standards.lte.gatherer import Gatherer
from sparsechan.standards.lte.sequences import GROUPS, SECTORS, SYNC_CARRIERS, sss
from sparsechan.standards.lte.sync_canceller import SyncCanceller
from sparsechan.waveform import Waveform

SCAN_FRAMES = 2  # A scan gathers the two subframes of this many frames...
SCAN_PERIOD = 32  # ...once in this many. The first scan also tries after each subframe, and goes on twice as long.
DELAYS = np.arange(-14, 15)  # From the received cell, in samples at the base rate: 7 µs, a little beyond a prefix.
STEERING = np.exp(2j * np.pi * np.outer(SYNC_CARRIERS, DELAYS) / BASE_FFT_LEN).astype(np.complex64)
PATH_SPAN_S = (-2e-6, 4e-6)  # Where a cell's paths are counted, round its strongest.
PATH_RATIO = 3.0  # A delay at which a known cell's SSS is this many times the median is taken out.
FALSE_SSS_RATE = 0.05  # How often noise names a candidate, and...
FALSE_PILOT_RATE = 1e-4  # ...how often reference signals that are not there confirm one.
PORT_CHECKS = 8  # Until its MIB passes, a new cell's ports are counted again up to this many times.
SILENT_PORT_SHARE = 0.1  # A second port is dropped if its estimate has less of the first one's power.
SSS_MARGIN = 4.0  # A cell's pilots may be this much stronger than its SSS, which is narrow and fades.
CANDIDATES = 3  # An SSS shares half of its sequence with other cells', which therefore score too.


class AlignedCells:
    """See NeighbourSearch. `remake` makes the waveform again with some other settings."""

    def __init__(self, remake: "partial[Waveform]", waveform: Waveform) -> None:
        self._remake, self._waveform, self._cell = remake, waveform, Cell.of(waveform)
        self.wants_all = waveform.parameters.get("neighbours") == "all"
        cell = self._cell
        self._subframes = [Gatherer(range(start, start + 2 * cell.slot_symbols)) for start in (0, cell.symbols // 2)]
        self._wanted = np.isin(np.arange(cell.symbols), [own.rows for own in self._subframes])
        self.cancel_sync = SyncCanceller(cell, waveform.fft_len)
        # Of a subframe: the rows with pilots of the ports 0 and 1, those of 2 and 3, and the SSS.
        late, slot = cell.slot_symbols - 3, cell.slot_symbols
        self._rows = np.array([0, late, slot, slot + late, 1, slot + 1, cell.sss_rows[0]])
        self._halves: list[int] = []
        self._heard: list[ComplexArray] = []  # Each is [rx, those rows, used subcarrier].
        self._scan = self._count = 0  # The subframes of this scan, which are forgotten when a cell is found.
        self._checks: Counter[int] = Counter()

    def wanted(self, frame: int) -> BoolArray | None:
        return self._wanted if frame % SCAN_PERIOD < SCAN_FRAMES or frame < 2 * SCAN_FRAMES else None

    def push(
        self, residual: ComplexArray, first: int, frame: int, known: Sequence[Source], matters: Criterion
    ) -> list[Neighbour]:
        if frame // SCAN_PERIOD != self._scan:
            self._scan, self._count, self._halves, self._heard = frame // SCAN_PERIOD, 0, [], []
        before = self._count
        for half, gatherer in enumerate(self._subframes):
            if whole := gatherer.push(first, residual.swapaxes(0, 1)):
                values = whole[0][self._rows].take(self._waveform.columns, axis=2).swapaxes(0, 1)
                if np.isfinite(values).all() and values.any():
                    self._halves.append(half)
                    self._heard.append(values)
                    self._count += 1
        counts = (2 * SCAN_FRAMES,) if self._scan else (1, 2, 2 * SCAN_FRAMES, 4 * SCAN_FRAMES - 1)
        if not any(before < count <= self._count for count in counts):
            return []
        return self._find(known, matters)

    def forget(self) -> None:
        self._halves, self._heard = [], []

    def _find(self, known: Sequence[Source], matters: Criterion) -> list[Neighbour]:
        heard, found = np.stack(self._heard), []
        level = float(abs(heard).max())  # Powers must fit single precision, whatever the input's scale.
        heard = heard[:, heard.any(axis=(0, 2, 3))] / np.float32(level)
        sync, tried = heard[:, :, -1, heard.shape[3] // 2 + np.arange(-31, 31)], []
        for source in known:
            tried.append(cell_id := Cell.of(source.waveform).cell_id)
            sync = _without(sync, _all_sss()[self._halves, cell_id])
            if self._checks[cell_id] > 0 and not source.confirmed:
                self._checks[cell_id] -= 1
                found += self._corrected(heard, cell_id, source)
        refuted = 0
        while refuted < CANDIDATES and matters(SSS_MARGIN * float(np.mean(abs(sync) ** 2)) * level**2, 0.0, True):
            if not (candidate := self._candidate(sync, tried)):
                break
            cell_id, delay = candidate
            tried.append(cell_id)
            rest, may_collide = _without(sync, _all_sss()[self._halves, cell_id]), self._collides(cell_id, max(PORTS))
            most = SSS_MARGIN * float(np.mean(abs(sync - rest) ** 2)) * level**2
            if not matters(most, 0.0, may_collide):
                refuted, sync = refuted + 1, rest
                continue
            power, noise = self._measure(heard, cell_id, delay, (0, 1))
            refuted, sync = (refuted, rest) if power else (refuted + 1, sync)
            if power and matters(power * level**2, noise * level**2, may_collide):
                # A port hides easily in a fade, so a cell is taken to have two, unless the received one has only one.
                ports = self._more_ports(heard, cell_id, delay, min(self._cell.ports, 2))
                found.append(self._neighbour(cell_id, delay, ports, power * level**2))
                self._checks[cell_id] = PORT_CHECKS
        return found

    def _corrected(self, heard: ComplexArray, cell_id: int, source: Source) -> list[Neighbour]:
        """A known cell again, if it turns out to have more ports, or to lack a second one."""
        waveform = source.waveform
        delay = waveform.delay_window.start - self._waveform.delay_window.start
        ports = self._more_ports(heard, cell_id, delay, waveform.transmitters)
        if ports == waveform.transmitters == 2:
            first, second = np.sum(abs(source.channels[-1].response()) ** 2, axis=(0, 2, 3))
            ports = 1 if second < SILENT_PORT_SHARE * first else 2
        if ports == waveform.transmitters:
            return []
        return [self._neighbour(cell_id, delay, ports, source.power)._replace(replaces=waveform)]

    def _more_ports(self, heard: ComplexArray, cell_id: int, delay: float, least: int) -> int:
        further = {4: (2, 3), 2: (1,)}
        shown = (
            ports for ports, own in further.items() if ports > least and self._measure(heard, cell_id, delay, own)[0]
        )
        return next(shown, least)

    def _collides(self, cell_id: int, ports: int) -> bool:
        return (cell_id - self._cell.cell_id) % (6 if ports == self._cell.ports == 1 else 3) == 0

    def _neighbour(self, cell_id: int, delay: float, ports: int, power: float) -> Neighbour:
        start, stop = self._waveform.delay_window
        make = partial(self._remake, cell_id=cell_id, ports=ports, delay_window=(start + delay, stop + delay))
        return Neighbour(make, power, self._collides(cell_id, ports))

    def _candidate(self, sync: ComplexArray, excluded: list[int]) -> tuple[int, float] | None:
        """The cell whose SSS fits `sync[subframe, rx, subcarrier]` best, with its delay in seconds."""
        scaled = sync / (np.linalg.norm(sync, axis=2, keepdims=True) + np.float32(1e-20))
        scores = np.zeros((SECTORS * GROUPS, len(DELAYS)), np.float32)
        for half, own in zip(self._halves, scaled, strict=True):
            steered = np.ascontiguousarray(own.T[:, None] * STEERING[..., None]).view(np.float32)
            matches = (_all_sss()[half] @ steered.reshape(len(steered), -1)).reshape(*scores.shape, -1)
            scores += np.einsum("cda,cda->cd", matches, matches)
        scores[excluded] = 0
        cell_id, delay = np.unravel_index(scores.argmax(), scores.shape)
        clear = scores.max() > gammainccinv(len(sync) * sync.shape[1], FALSE_SSS_RATE / scores.size)
        return (int(cell_id), float(DELAYS[delay] / BASE_RATE)) if clear else None

    def _measure(self, heard: ComplexArray, cell_id: int, delay: float, ports: tuple[int, ...]) -> tuple[float, float]:
        """The mean power of those ports' pilots round that delay, or zero if they are not there, and their noise."""
        waveform, carriers = self._waveform, self._waveform.carriers
        rows = slice(0, 4) if ports[0] < 2 else slice(4, 6)
        both = _reference_signals(replace(self._cell, cell_id=cell_id), len(carriers) // 12, tuple(self._rows.tolist()))
        sent = both[list(ports)][:, self._halves, rows]
        observed = heard[:, :, rows] * sent[:, :, None].conj()
        # Two symbols make a comb of every third subcarrier, which tells 22 µs of delay apart.
        size = fft.next_fast_len(int(1.3 * len(carriers)))
        combs = np.zeros((*observed.shape[:3], observed.shape[3] // 2, size), np.complex64)
        combs[..., carriers] = observed[..., 0::2, :] + observed[..., 1::2, :]
        lags = np.arange(-(size // 6), size // 6)
        bins = lags + round(delay * waveform.carrier_spacing * size)
        powers = abs(fft.ifft(combs, norm="forward", overwrite_x=True)[..., bins]) ** 2
        profile, pilots = powers.mean(axis=(0, 1, 2, 3)), len(carriers) / 3
        seconds = lags / (waveform.carrier_spacing * size)
        near = (seconds > PATH_SPAN_S[0]) & (seconds < PATH_SPAN_S[1])
        floor = float(profile[~near].mean())
        # Data differ from frame to frame, but another cell's pilots match by the same chance in each and on every
        # antenna. The floor's roughness shows which it is, and is given the benefit of the doubt.
        least = len(ports) * len(set(self._halves)) * powers.shape[3]
        draws = np.clip(floor**2 / (2 * float(profile[~near].var()) + 1e-60), least, powers[..., 0].size)
        peaked = profile[near].max() * draws > floor * gammainccinv(draws, FALSE_PILOT_RATE / near.sum())
        power = float(np.sum(profile[near] - floor)) / (pilots * size / 3)
        return max(power, float(profile[near].max() - floor) / pilots**2) if peaked else 0.0, floor / pilots


@cache
def _all_sss() -> FloatArray:
    """signals[half frame, cell, subcarrier]"""
    return (
        np.stack([sss(sector) for sector in range(SECTORS)], 1).reshape(SECTORS * GROUPS, 2, -1).swapaxes(0, 1).copy()
    )


@lru_cache(maxsize=16)
def _reference_signals(cell: Cell, prb: int, rows: tuple[int, ...]) -> ComplexArray:
    """crs[port, half frame, row, subcarrier]"""
    return cell.reference_signals(prb, max(PORTS))[:, np.add.outer([0, cell.symbols // 2], rows)]


def _without(sync: ComplexArray, signals: FloatArray) -> ComplexArray:
    """Take the paths by which `signals[subframe, subcarrier]` came out of `sync[subframe, rx, subcarrier]`."""
    observed = sync * signals[:, None]
    profile = np.sum(abs(observed @ STEERING) ** 2, axis=(0, 1))
    paths = STEERING[:, profile > min(PATH_RATIO * np.median(profile), profile.max() / 2)]
    basis, sizes, _ = np.linalg.svd(paths, full_matrices=False) if paths.size else (paths, np.zeros(0), None)
    basis = basis[:, sizes > 0.01 * sizes.max(initial=0)]
    return (observed - observed @ basis @ basis.conj().T) * signals[:, None]
