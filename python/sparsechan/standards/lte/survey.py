"""What a cell's central six resource blocks tell: its exact carrier, power, ports, bandwidth and uplink subframes."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.results import ChannelBatch
from sparsechan.estimation.symbol import estimate
from sparsechan.standards.lte.broadcast import PERIOD, BroadcastChannel
from sparsechan.standards.lte.cell import (
    BASE_FFT_LEN,
    BASE_RATE,
    CARRIER_SPACING,
    CENTRAL_PRB,
    DWPTS_LENGTHS,
    TDD_CONFIGS,
    Cell,
    central_carriers,
)
from sparsechan.standards.lte.cell_search import Sighting
from sparsechan.standards.lte.preset import lte

CARRIERS = central_carriers(CENTRAL_PRB)
COLUMNS = CARRIERS + BASE_FFT_LEN // 2
SLOT_RATE = 2000.0  # Pilots repeat every slot, so they give the carrier offset only within this many hertz.
DELAYS = np.arange(-8, 13)  # Round the PSS's peak, in samples: under the 21 at which one symbol's pilots repeat.
STEERING = np.exp(2j * np.pi * np.outer(CARRIERS, DELAYS) / BASE_FFT_LEN).astype(np.complex64)
DELAY_WINDOW = (DELAYS[0] / BASE_RATE, DELAYS[-1] / BASE_RATE)
LIKELY_PORTS = (2, 1, 4)
LEAST_SCORE = 9.0  # Times what chance gives. Beside a strong cell, cells that are not there reach 5 to 8.


class PortChannel(NamedTuple):
    """One port's response[rx, frame, carrier], its error variance, and the noise[rx] of a cell."""

    response: ComplexArray
    error_variance: FloatArray
    noise: FloatArray


class Survey:
    """Measures a sighting by its reference signals.

    sighting  with the exact carrier offset
    real      whether the reference signals are there
    power     theirs, in units that compare between the cells in the same samples
    """

    def __init__(self, centre: ComplexArray, sighting: Sighting) -> None:
        self._centre, self._frames, cell = centre, sighting.frames(centre), sighting.cell
        self._pilots = cell.reference_signals(CENTRAL_PRB, 4).conj()
        self._rows = np.flatnonzero(self._pilots[0].any(axis=1))
        subframes = self._rows // (2 * cell.slot_symbols)
        self._sure = self._rows[
            (subframes % 5 == 0) | (cell.duplex == "FDD")
        ]  # In the downlink, whatever the TDD setting.

        nearest = self._retuned(sighting)
        tunings = [replace(nearest, offset_hz=nearest.offset_hz + SLOT_RATE * turns) for turns in range(-4, 5)]
        self.sighting = self._retuned(max(tunings, key=lambda tuning: self._slot_profile(tuning).max()))
        slots = self._slot_responses(self.sighting)
        products = (slots[..., 0, :] * slots[..., 1, :].conj()).real
        self.power = float(products.sum() / max(np.count_nonzero(products[0]), 1))
        # Another cell's pilots match by the same chance in every frame and on every antenna, so those count as one.
        terms = products.sum(axis=(1, 2)).reshape(-1, len(DELAYS))
        chance = np.quantile(np.sqrt(np.sum(terms**2, axis=0)), 0.3)
        self.real = bool(terms.sum(axis=0).max() > LEAST_SCORE * chance)

    def read_mib(self, method: str) -> tuple[int, int] | None:
        """Return the ports and resource blocks, using that estimator. Frames that fail alone are tried together."""
        cell = self.sighting.cell
        subframe = self.sighting.demodulate(self._centre, self._frames, np.arange(2 * cell.slot_symbols))
        subframe = subframe[:, subframe[:, :, cell.pbch_rows].any(axis=(0, 3)).all(axis=1)]
        if not subframe.size:
            return None
        channels: list[PortChannel] = []
        trials = []
        for ports in LIKELY_PORTS:
            channels += [self._estimate(subframe, port, method) for port in range(len(channels), ports)]
            broadcast = BroadcastChannel(replace(cell, ports=ports))
            soft = self._soft_bits(subframe, channels[:ports], broadcast)
            trials.append((ports, broadcast, soft))
            if mib := next(filter(None, map(broadcast.decode, soft)), None):
                return ports, mib.prb
        for (ports, broadcast, soft), first in product(trials, range(-1, subframe.shape[1] - 1)):
            # For each place that frame `first + 1` may have, the sum over the frames that then share its MIB.
            frames = first + 1 + np.arange(PERIOD) - np.arange(PERIOD)[:, None]
            held = (frames >= 0) & (frames < len(soft))
            if mib := broadcast.decode((soft[frames % len(soft), np.arange(PERIOD)] * held[..., None]).sum(axis=1)):
                return ports, mib.prb
        return None

    def tdd_layout(self, cell: Cell, tdd_config: int | None, dwpts: int | None) -> Cell:
        """Return `cell` with the uplink subframes and the downlink pilot slot that fit best, where they are open."""
        powers = np.abs(self._responses(self.sighting, self._rows, min(cell.ports, 2))) ** 2
        shares = powers / (powers.mean(axis=-1, keepdims=True) + 1e-20) - powers.any(axis=-1, keepdims=True)
        by_row, sure = shares.sum(axis=(1, 2)), np.isin(self._rows, self._sure)  # [port, row, delay]
        fits = np.einsum("prd,pd->r", by_row, by_row[:, sure].mean(axis=1))
        heard = powers.any(axis=(0, 1, 4)).sum(axis=0)
        evidence = fits - heard * fits[sure].sum() / heard[sure].sum() / 2
        layouts = [
            replace(cell, tdd_config=config, dwpts=length)
            for config in (range(len(TDD_CONFIGS)) if tdd_config is None else [tdd_config])
            for length in (DWPTS_LENGTHS[cell.prefix] if dwpts is None else [dwpts])
        ]
        return max(layouts, key=lambda layout: evidence @ layout.downlink()[self._rows])

    def _responses(self, sighting: Sighting, rows: IntArray, ports: int = 2) -> ComplexArray:
        """Return responses[port, rx, frame, row, delay] of single symbols' pilots."""
        values = sighting.demodulate(self._centre, self._frames, rows)[..., COLUMNS]
        observed = values * self._pilots[:ports, None, None, rows]
        return (observed.reshape(-1, len(CARRIERS)) @ STEERING).reshape(*observed.shape[:-1], -1)

    def _slot_responses(self, sighting: Sighting) -> ComplexArray:
        """Return responses[port, rx, frame, subframe, slot, delay]."""
        responses = self._responses(sighting, self._sure)
        return responses.reshape(*responses.shape[:3], -1, 2, 2, len(DELAYS)).sum(axis=5)

    def _slot_profile(self, sighting: Sighting) -> FloatArray:
        return np.sum(np.abs(self._slot_responses(sighting)) ** 2, axis=(0, 1, 2, 3, 4))

    def _retuned(self, sighting: Sighting) -> Sighting:
        """The sighting at the nearest offset at which the pilots do not turn from slot to slot."""
        responses = self._responses(sighting, self._sure).reshape(-1, 2, 2, len(DELAYS))
        turns = np.sum(responses[:, 1] * responses[:, 0].conj(), axis=(0, 1))
        angle = np.angle(turns @ np.abs(turns) ** 2)
        return replace(sighting, offset_hz=sighting.offset_hz + float(angle) * SLOT_RATE / (2 * np.pi))

    def _estimate(self, subframe: ComplexArray, port: int, method: str) -> PortChannel:
        """Estimate one port's channel from the `subframe[rx, frame, symbol, 128]` that holds the MIB."""
        pilots = self._pilots[port, : subframe.shape[2]]
        counts = np.count_nonzero(pilots, axis=0)
        observed = (subframe[..., COLUMNS] * pilots).sum(axis=2)[..., counts > 0] / counts.max()
        result = estimate(
            observed.reshape(-1, observed.shape[2]), CARRIERS[counts > 0], CARRIERS,
            carrier_spacing=CARRIER_SPACING, delay_window=DELAY_WINDOW, method=method,
        )  # fmt: skip
        shape = (*observed.shape[:2], -1)
        noise = counts.max() * result.noise_variance.reshape(shape).mean(axis=(1, 2))
        return PortChannel(result.response.reshape(shape), result.error_variance.reshape(shape), noise)

    def _soft_bits(
        self,
        subframe: ComplexArray,
        channels: list[PortChannel],
        broadcast: BroadcastChannel,
    ) -> FloatArray:
        """Return soft[frame, place, coded bit], if the cell has a port for each of the `channels`."""
        cell, (antennas, frames, symbols, _) = self.sighting.cell, subframe.shape
        waveform = lte(cell.cell_id, CENTRAL_PRB, len(channels), cell.duplex, cell.prefix)
        equalizer, links = Equalizer(waveform, antennas, "mmse"), (antennas, len(channels))
        responses, errors, noises = (np.stack(part, axis=1) for part in zip(*channels, strict=True))
        rows, error_profile = (
            np.zeros((*links, 1, BASE_FFT_LEN), np.complex64),
            np.zeros((*links, BASE_FFT_LEN), np.float32),
        )
        weights, noise = (
            np.ones((*links, symbols, 1), np.complex64),
            np.repeat(np.float32(noises[:, :1]), BASE_FFT_LEN, 1),
        )
        soft, places = [], (0, broadcast.rows, broadcast.carriers + BASE_FFT_LEN // 2)
        for frame in range(frames):
            rows[:, :, 0, COLUMNS], error_profile[..., COLUMNS] = responses[:, :, frame], errors[:, :, frame]
            channel = ChannelBatch(rows, weights, error_profile, np.ones((*links, symbols), np.float32), noise)
            cells, variances = equalizer.equalize(np.ascontiguousarray(subframe[:, frame]), channel)
            soft.append(broadcast.soft_bits(cells[places], variances[places]))
        return np.array(soft)
