"""From samples to cells. A cell counts as found once the MIB of one of its blocks has passed its checksum."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray
from sparsechan.kernel.demodulate import LARGEST_SAMPLE
from sparsechan.standards.nr import block
from sparsechan.standards.nr.broadcast import Mib, broadcast_channel
from sparsechan.standards.nr.measures import (
    DELAYS,
    NEAR,
    PREFIX_TAPS,
    TAPS,
    Errors,
    channel_of,
    errors_of,
    mean_delay,
    paths_of,
    profiles,
)
from sparsechan.standards.nr.numerology import SPACINGS_HZ, symbol_period
from sparsechan.standards.nr.preset import block_grid, nr
from sparsechan.standards.nr.pss_search import Peak, find_peaks
from sparsechan.standards.nr.reader import BlockReader, Tuning
from sparsechan.sync.interface import DEFAULT_MAX_CFO_HZ
from sparsechan.waveform import Waveform

PERIOD_S, SEARCH_S = 0.02, 0.0206  # The usual period; and with a block and room round it.
LONGEST_PERIODS = 8  # Of those, between a cell's blocks.
# Places at which the matched filter is tried. The quick search finds blocks that are above the noise.
QUICK_EFFORT, FULL_EFFORT = 1_000, 50_000
MOST_PEAKS = 64  # Of a search, that are examined.
MOST_GROUPS = 3  # Cells that share one peak.
MOST_BLOCKS = 4  # Of a cell, whose MIB is tried.
FALSE_SSS_RATE = 0.05  # The share of peaks in noise that pass the SSS, to be rejected by the MIB's checksum.
DC_STRIDE = 31  # One sample in so many is enough to measure it.
STEPS = 64  # Of phase from symbol to symbol, that are tried.
OVERHANG = 12  # Subcarriers of a block that may lie beyond the band's edge.
SAME_CELL = 3  # Subcarriers. Blocks with the same identity that are further apart belong to different cells.


class Detection(NamedTuple):
    """A block whose first symbol starts at the sample `time`, with the `power` of its SSS over all antennas."""

    cell_id: int
    reader: BlockReader
    time: float
    tuning: Tuning
    power: float
    kind: int = 0
    mib: Mib | None = None

    def near(self, cell_id: int, spacing: float, frequency: float) -> bool:
        same = (cell_id, spacing) == (self.cell_id, self.reader.spacing)
        return same and abs(frequency - self.tuning.frequency) < SAME_CELL * spacing


def corrected(tuning: Tuning, errors: Errors, spacing: float) -> Tuning:
    """The offset is the frequency's alone. What it does not explain of the turn is the step's."""
    hertz = errors.offset * spacing
    step = (tuning.step + errors.turn - hertz * symbol_period(spacing)) % 1
    return replace(tuning, frequency=tuning.frequency + hertz, step=step)


class CellFinder:
    """Searches samples at `sample_rate` for the cells that fit an `nr` waveform's settings."""

    def __init__(self, waveform: Waveform, sample_rate: float) -> None:
        self._asked, self._rate, self.span = waveform.parameters, sample_rate, round(SEARCH_S * sample_rate)
        spacings = [own for own in SPACINGS_HZ if self._asked["carrier_spacing"] in (None, own)]
        self._readers = {
            own: BlockReader(sample_rate, own, waveform.fft_len)
            for own in spacings
            if block.SUBCARRIERS * own <= sample_rate
        }
        if not self._readers:
            raise ValueError(
                f"NR's blocks are {block.SUBCARRIERS * spacings[0] / 1e6:g} MHz wide at {spacings[0] / 1e3:g} kHz, "
                f"which {sample_rate / 1e6:.6g} MS/s does not cover; check the sample rate"
            )

    def strongest(self, samples: ComplexArray, narrowed: Mapping[str, Any], quick_first: bool) -> Detection | None:
        """Return a block of the strongest cell. `narrowed` holds more settings for this search."""
        efforts = (QUICK_EFFORT, FULL_EFFORT) if quick_first else (FULL_EFFORT,)
        return next((cell for own in efforts for cell in self.cells(samples, {**self._asked, **narrowed}, own)), None)

    def waveform_of(self, cell: Detection) -> Waveform:
        """Unless it was given, the offset is the nearest whole subcarrier, and the CFO is the rest."""
        spacing, offset = cell.reader.spacing, self._asked["ssb_offset"]
        offset = spacing * round(cell.tuning.frequency / spacing) if offset is None else offset
        found: dict[str, Any] = {"cell_id": cell.cell_id, "carrier_spacing": spacing, "ssb_offset": offset}
        return nr(**self._asked | found)

    def cells(
        self, samples: ComplexArray, asked: Mapping[str, Any], effort: int, known: Collection[int] = ()
    ) -> Iterator[Detection]:
        """Yield a block of each cell, strongest first."""
        cell_id, bands = asked["cell_id"], self._bands(asked)
        sectors = range(block.SECTORS) if cell_id is None else [cell_id % block.SECTORS]
        if not len(heard := _usable(samples)):
            return
        peaks = [peak for own in bands for peak in find_peaks(heard, self._rate, own, sectors, bands[own], effort)]
        peaks = sorted(peaks, reverse=True)[:MOST_PEAKS]
        seen = [own for peak in peaks for own in self._identify(samples, peak, cell_id) if own.cell_id not in known]
        seen.sort(key=lambda own: -own.power)
        while seen:
            first = seen[0].cell_id, seen[0].reader.spacing, seen[0].tuning.frequency
            same, seen = [own for own in seen if own.near(*first)], [own for own in seen if not own.near(*first)]
            if cell := next(filter(None, (_confirm(samples, own) for own in same[:MOST_BLOCKS])), None):
                yield cell._replace(power=same[0].power)

    def _bands(self, asked: Mapping[str, Any]) -> dict[float, tuple[float, float]]:
        """For each spacing, between which frequencies a block may be centred."""
        offset, reach, bands = asked["ssb_offset"], asked.get("max_cfo", DEFAULT_MAX_CFO_HZ), {}
        for spacing in (own for own in self._readers if asked["carrier_spacing"] in (None, own)):
            edge = self._rate / 2 - (block.SUBCARRIERS // 2 - OVERHANG) * spacing
            low, high = (-edge, edge) if offset is None else (max(offset - reach, -edge), min(offset + reach, edge))
            if low <= high:
                bands[spacing] = low, high
        if not bands:
            raise ValueError(
                f"a block at an ssb_offset of {offset / 1e6:g} MHz lies outside the band that {self._rate / 1e6:.6g} "
                "MS/s covers; check both, or leave the offset out"
            )
        return bands

    def _identify(self, samples: ComplexArray, peak: Peak, cell_id: int | None) -> list[Detection]:
        """The cells whose SSS goes with that PSS."""
        reader, tuning, time = self._readers[peak.spacing], Tuning(peak.frequency), np.array([peak.time])
        if not reader.holds(samples.shape[1], time, tuning)[0]:
            return []
        values, sent = reader.read(samples, time, tuning)[0], _pss_grid(peak.sector)
        response, noise = channel_of(values, sent)
        secondary = values[:, block.SSS_ROW, block.SYNC]
        levels = noise + np.mean(abs(secondary.astype(complex)) ** 2, axis=1)
        products = (1 / levels) @ (secondary * response[:, block.SYNC].conj())
        groups = np.arange(block.GROUPS) if cell_id is None else np.array([cell_id // block.SECTORS])
        # In noise, each score is exponential with a mean of one.
        scores = abs(block.sss(peak.sector)[groups] @ products) ** 2 / (np.vdot(products, products).real + 1e-300)
        detections = []
        for best in np.argsort(-scores)[:MOST_GROUPS]:
            if scores[best] > np.log(len(groups) / FALSE_SSS_RATE):
                found, sent = int(block.SECTORS * groups[best] + peak.sector), np.zeros_like(sent)
                sent[block.SSS_ROW, block.SYNC] = block.sss(peak.sector)[groups[best]]
                power = np.sum(abs(channel_of(values, sent)[0][:, block.SYNC]) ** 2) / block.SYNC_LENGTH
                detections.append(Detection(found, reader, peak.time, tuning, float(power)))
        return detections


def _usable(samples: ComplexArray) -> ComplexArray:
    """The antennas that are not silent, without DC and broken samples. A strong block is as rare as a spike, so what
    is merely loud stays."""
    with np.errstate(all="ignore"):
        kept = np.where(abs(samples) < LARGEST_SAMPLE / samples.shape[1], samples, 0).astype(np.complex64, copy=False)
    kept = kept[kept.any(axis=1)]
    some = kept[:, ::DC_STRIDE]
    kept -= (np.median(some.real, axis=1) + np.complex64(1j) * np.median(some.imag, axis=1))[:, None]
    return kept


def _pss_grid(sector: int) -> ComplexArray:
    sent = np.zeros((block.SYMBOLS, block.SUBCARRIERS), np.complex64)
    sent[block.PSS_ROW, block.SYNC] = block.pss()[sector]
    return sent


def _confirm(samples: ComplexArray, seen: Detection) -> Detection | None:
    """Find the block's kind, step, frequency and mean delay, and decode its MIB."""
    reader, cell_id, tuning, time = seen.reader, seen.cell_id, seen.tuning, np.array([seen.time])
    values, primary = reader.read(samples, time, tuning)[0], _pss_grid(cell_id % block.SECTORS)
    number, step = _dmrs_and_step(values, block.pilots(cell_id)[: block.BEAMS] + primary)
    tuning, sent = replace(tuning, step=step), block.pilots(cell_id)[number]
    values = reader.read(samples, time, tuning)
    paths = paths_of(profiles(values, sent[None])[0], len(samples)) * (abs(DELAYS) <= PREFIX_TAPS)
    later = time + mean_delay(paths, int(DELAYS[paths.argmax()])) * reader.length / TAPS
    time = later if reader.holds(samples.shape[1], later, tuning)[0] else time
    tuning = corrected(tuning, errors_of(values[0], sent + primary), reader.spacing)
    values = reader.read(samples, time, tuning)[0]

    response, noise = channel_of(values, sent)
    combined = np.einsum("rsk,rk->sk", values, response.conj() / (noise + 1e-6 * noise.max())[:, None])
    for kind in (number,) if number < block.FEW_BEAMS else (number, number + block.FEW_BEAMS):
        if mib := broadcast_channel(cell_id).decode(combined[block.broadcast_elements(cell_id)[0]], kind):
            errors = errors_of(values, block_grid(cell_id, kind, mib) - primary)
            tuning = corrected(tuning, errors, reader.spacing)
            return seen._replace(time=float(time[0]), tuning=tuning, kind=kind, mib=mib)
    return None


def _dmrs_and_step(values: ComplexArray, sent: ComplexArray) -> tuple[int, float]:
    """Which of `sent[dmrs, symbol, subcarrier]` fits best, and with what step."""
    values = values / (abs(values).max(axis=(1, 2), keepdims=True) + np.float32(1e-30))
    taps = fft.ifft(values * sent.conj()[:, None], TAPS)[..., NEAR]  # [dmrs, rx, symbol, tap]
    powers = np.sum(abs(taps[0][:, [block.PSS_ROW, block.SSS_ROW]]) ** 2, axis=(0, 1))
    fits = np.sum(abs(fft.fft(taps, STEPS, axis=2)) ** 2, axis=1) @ (powers / (powers + 4 * np.median(powers))) ** 2
    number, step = divmod(int(fits.argmax()), STEPS)
    return number, step / STEPS
