"""What a cell's reference signals tell during the search: its exact CFO, power, ports, bandwidth and TDD layout."""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from scipy import fft
from scipy.special import gammainccinv, j0

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel.discriminators import correlate_prefixes
from sparsechan.standards.lte.broadcast import PERIOD, BroadcastChannel, Mib
from sparsechan.standards.lte.cell import (
    BANDWIDTHS,
    BASE_FFT_LEN,
    BASE_RATE,
    CARRIER_SPACING,
    CENTRAL_PRB,
    DWPTS_LENGTHS,
    SLOT_PREFIXES,
    TDD_CONFIGS,
    Cell,
    central_carriers,
)
from sparsechan.standards.lte.cell_search import Candidate, symbol_starts
from sparsechan.sync.loops import CLEAR_PREFIXES

SUBCARRIERS = central_carriers(CENTRAL_PRB)
COLUMNS = SUBCARRIERS + BASE_FFT_LEN // 2
SLOT_RATE = 2000.0  # Pilots repeat every slot, so they give the CFO only within this many hertz.
PILOT_TOLERANCE_HZ = 160.0  # By which their CFO may differ from the cyclic prefixes', besides noise.
DELAYS = np.arange(-21, 22)  # Round the PSS's peak, in samples: all that a slot's pilots tell apart.
IMAGE_PERIOD = 21  # Samples of delay, at which one symbol's pilots repeat.
STEERING = np.exp(2j * np.pi * np.outer(SUBCARRIERS, DELAYS) / BASE_FFT_LEN).astype(np.complex64)
SLOT_PILOTS = 4 * CENTRAL_PRB  # Of port 0 or 1.
PATH_SHARE = 0.1  # Of the strongest path's power, for a path to count in placing the FFT window.
PATH_SCORE = 5.0  # And standard deviations of the noise floor.
LIKELY_PORTS = (2, 1, 4)
FALSE_PILOT_RATE = 1e-6  # How often noise, or another cell's signal, passes for reference signals.
# Times what chance gives in the test that needs a steady channel. Noise stays below 5 at that rate, but beside a
# strong cell, cells that are not there reach 5 to 8.
LEAST_COHERENT_SCORE = 9.0


class Survey:
    """Measures a candidate by its reference signals in the central six resource blocks.

    candidate  with the exact CFO, and its timing in the middle of the paths
    real       whether the reference signals are there
    power      theirs, in units that compare between the cells in the same samples
    """

    def __init__(self, centre: ComplexArray, candidate: Candidate) -> None:
        self._centre, self._frames, cell = centre, candidate.frames(centre), candidate.cell
        self._pilots = cell.reference_signals(CENTRAL_PRB, 4).conj()
        self._rows = np.flatnonzero(self._pilots[0].any(axis=1))
        # These are in the downlink, whatever the TDD setting.
        self._downlink = (np.arange(cell.symbols) // (2 * cell.slot_symbols) % 5 == 0) | (cell.duplex == "FDD")
        self._sure = self._rows[self._downlink[self._rows]]
        self.candidate = self._centred(self._tuned(candidate))

        responses = self._responses(self.candidate, self._sure)
        slots = _by_slot(responses)
        heard = max(np.count_nonzero(slots[0, 0, ..., 0]), 1)
        self._noise, self._profiles = _split_floor(np.sum(abs(slots) ** 2, axis=(0, 2, 3, 4)) / (2 * heard), 2 * heard)
        products = (slots[..., 0, :] * slots[..., 1, :].conj()).real
        # Another cell's pilots match by the same chance in every frame and on every antenna, so those count as one.
        terms = products.sum(axis=(1, 2)).reshape(-1, len(DELAYS))
        chance = np.quantile(np.sqrt(np.sum(terms**2, axis=0)), 0.3)
        steady = bool(terms.sum(axis=0).max() > LEAST_COHERENT_SCORE * chance)
        self.real = steady or _holds_paths(abs(responses) ** 2)
        self.power = float(products.sum() / heard if steady else self._profiles.sum())

    def read_mib(self, doppler_hz: float) -> tuple[int, Mib] | None:
        """Return the ports and the MIB, allowing for that Doppler spread. Frames that fail alone are tried together."""
        cell = self.candidate.cell
        subframe = self.candidate.demodulate(self._centre, self._frames, np.arange(2 * cell.slot_symbols))[..., COLUMNS]
        subframe = subframe[:, subframe[:, :, cell.pbch_rows].any(axis=(0, 3)).all(axis=1)]
        if not subframe.size:
            return None
        # Frames count alike, so that a loud burst spoils only its own.
        subframe /= np.sqrt(np.mean(abs(subframe) ** 2, axis=(0, 2, 3), keepdims=True))
        rows, columns = np.nonzero(cell.pbch_elements())
        received = subframe[:, :, cell.pbch_rows[rows], columns]
        channels: list[ComplexArray] = []
        trials = []
        for ports in LIKELY_PORTS:
            for port in range(len(channels), ports):
                channels.append(self._estimate(subframe, port, cell.pbch_rows[rows], columns, doppler_hz))
            broadcast = BroadcastChannel(replace(cell, ports=ports))
            combined = _combine(received / self._noise[:, None, None], channels[:ports])
            soft = np.array([broadcast.soft_bits(frame, np.ones(1)) for frame in combined])
            trials.append((ports, broadcast, soft))
            if mib := next(filter(None, map(broadcast.decode, soft)), None):
                return ports, mib
        for (ports, broadcast, soft), first in product(trials, range(-1, subframe.shape[1] - 1)):
            # For each place that frame `first + 1` may have, the sum over the frames that then share its MIB.
            frames = first + 1 + np.arange(PERIOD) - np.arange(PERIOD)[:, None]
            held = (frames >= 0) & (frames < len(soft))
            if mib := broadcast.decode((soft[frames % len(soft), np.arange(PERIOD)] * held[..., None]).sum(axis=1)):
                return ports, mib
        return None

    def measure_grid(self, samples: ComplexArray, fft_len: int, offset_hz: float) -> tuple[int, int]:
        """Return the ports and the resource blocks that the reference signals show in the full band's `samples`.

        Their spectrum is `offset_hz` above that of the centre. Of a cell wider than they are, it is the least width.
        """
        candidate = replace(self.candidate, offset_hz=self.candidate.offset_hz + offset_hz)
        widest = min((fft_len - 2) // 12, BANDWIDTHS[-1])
        subcarriers, pilots = central_carriers(widest), candidate.cell.reference_signals(widest, 4).conj()

        def present(port: int, inner_prb: int, outer_prb: int) -> bool:
            rows = np.flatnonzero(pilots[port].any(axis=1) & self._downlink)
            ring = (abs(subcarriers) > 6 * inner_prb) & (abs(subcarriers) <= 6 * outer_prb)
            spectra = candidate.demodulate(samples, self._frames, rows, fft_len)
            weights = np.zeros((len(rows), fft_len), np.complex64)
            weights[:, subcarriers + fft_len // 2] = pilots[port, rows] * ring
            return _holds_paths(abs(fft.ifft(spectra * weights)[None]) ** 2)

        ports = 4 if present(2, 0, CENTRAL_PRB) else 2 if present(1, 0, CENTRAL_PRB) else 1
        rings = [(inner, outer) for inner, outer in pairwise(BANDWIDTHS) if inner < widest]
        return ports, max((outer for inner, outer in rings if present(0, inner, outer)), default=CENTRAL_PRB)

    def tdd_layout(self, cell: Cell, tdd_config: int | None, dwpts: int | None) -> Cell:
        """Return `cell` with the uplink subframes and the downlink pilot slot that fit best, where they are open."""
        powers = np.abs(self._responses(self.candidate, self._rows, min(cell.ports, 2))) ** 2
        shares = powers / (powers.mean(axis=-1, keepdims=True) + 1e-20) - powers.any(axis=-1, keepdims=True)
        by_row, sure = shares.sum(axis=(1, 2)), np.isin(self._rows, self._sure)  # [port, row, delay]
        fits = np.einsum("prd,pd->r", by_row, by_row[:, sure].mean(axis=1))
        heard = powers.any(axis=(0, 1, 4)).sum(axis=0)
        likelihoods = fits - heard * fits[sure].sum() / heard[sure].sum() / 2
        layouts = [
            replace(cell, tdd_config=config, dwpts=length)
            for config in (range(len(TDD_CONFIGS)) if tdd_config is None else [tdd_config])
            for length in (DWPTS_LENGTHS[cell.prefix] if dwpts is None else [dwpts])
        ]
        return max(layouts, key=lambda layout: likelihoods @ layout.downlink()[self._rows])

    def _responses(self, candidate: Candidate, rows: IntArray, ports: int = 2) -> ComplexArray:
        """Return responses[port, rx, frame, row, delay] of single symbols' pilots."""
        values = candidate.demodulate(self._centre, self._frames, rows)[..., COLUMNS]
        observed = values * self._pilots[:ports, None, None, rows]
        return (observed.reshape(-1, len(SUBCARRIERS)) @ STEERING).reshape(*observed.shape[:-1], -1)

    def _profile(self, candidate: Candidate) -> FloatArray:
        return np.sum(abs(_by_slot(self._responses(candidate, self._sure))) ** 2, axis=(0, 1, 2, 3, 4))

    def _tuned(self, candidate: Candidate) -> Candidate:
        """The pilots' CFO is exact but ambiguous, and Doppler misleads it. The cyclic prefixes choose, if clear."""
        prefixes = self._correlate_prefixes(candidate)
        if abs(prefixes) > CLEAR_PREFIXES:
            turns = float(np.angle(prefixes)) / (2 * np.pi) - candidate.offset_hz / CARRIER_SPACING
            coarse = replace(candidate, offset_hz=candidate.offset_hz + (turns - round(turns)) * CARRIER_SPACING)
            fine, noise_hz = self._retuned(coarse), 3 * CARRIER_SPACING / (2 * np.pi * abs(prefixes))
            if noise_hz < SLOT_RATE / 4:
                return fine if abs(fine.offset_hz - coarse.offset_hz) < PILOT_TOLERANCE_HZ + noise_hz else coarse
        nearest = self._retuned(candidate)
        tunings = [replace(nearest, offset_hz=nearest.offset_hz + SLOT_RATE * turns) for turns in range(-4, 5)]
        near = abs(DELAYS) <= IMAGE_PERIOD // 2  # A wrong tuning moves the PSS's path to its image.
        return self._retuned(max(tunings, key=lambda tuning: self._profile(tuning)[near].max()))

    def _correlate_prefixes(self, candidate: Candidate) -> complex:
        prefix, antennas = min(SLOT_PREFIXES[candidate.cell.prefix]), len(self._centre)
        times = candidate.times(self._frames, np.flatnonzero(self._downlink))
        starts = np.rint(times - prefix - prefix / 2).astype(np.int64)
        starts = starts[(starts >= 0) & (starts <= self._centre.shape[1] - 2 * BASE_FFT_LEN - prefix)]
        if not len(starts):
            return 0j
        return correlate_prefixes(self._centre, starts, (), BASE_FFT_LEN, prefix, prefix, np.ones(antennas, "f4"))[0]

    def _retuned(self, candidate: Candidate) -> Candidate:
        """The candidate at the nearest CFO at which the pilots do not turn from slot to slot."""
        responses = self._responses(candidate, self._sure).reshape(-1, 2, 2, len(DELAYS))
        turns = np.sum(responses[:, 1] * responses[:, 0].conj(), axis=(0, 1))
        angle = np.angle(turns @ np.abs(turns) ** 2)
        return replace(candidate, offset_hz=candidate.offset_hz + float(angle) * SLOT_RATE / (2 * np.pi))

    def _centred(self, candidate: Candidate) -> Candidate:
        """The PSS shows one path of one port, and stronger ones may lie on either side of it."""
        profile = self._profile(candidate)
        lower, floor = np.quantile(profile, [0.16, 0.5])  # One standard deviation apart.
        excess = (profile - floor) * (profile >= np.roll(profile, IMAGE_PERIOD))
        excess *= excess > max(PATH_SHARE * excess.max(), PATH_SCORE * (floor - lower))
        return replace(candidate, start=candidate.start + float(excess @ DELAYS / (excess.sum() + 1e-20)))

    def _estimate(
        self, subframe: ComplexArray, port: int, rows: IntArray, columns: IntArray, doppler_hz: float
    ) -> ComplexArray:
        """The LMMSE estimate[rx, frame, element] of a port's channel at those places in `subframe[rx, frame, ...]`."""
        pilot_rows, pilot_columns = np.nonzero(self._pilots[port, : subframe.shape[2]])
        times, lags = symbol_starts(self.candidate.cell) / BASE_RATE, np.arange(BASE_FFT_LEN)
        powers = self._profiles * len(SUBCARRIERS) / BASE_FFT_LEN / SLOT_PILOTS / self._noise[:, None]
        by_lag = powers @ np.exp(-2j * np.pi * np.outer(DELAYS, lags) / BASE_FFT_LEN)

        def covariance(rows: IntArray, columns: IntArray) -> ComplexArray:
            in_time = j0(2 * np.pi * doppler_hz * (times[rows, None] - times[pilot_rows]))
            return by_lag[:, SUBCARRIERS[columns, None] - SUBCARRIERS[pilot_columns]] * in_time

        observed = subframe[:, :, pilot_rows, pilot_columns] * self._pilots[port, pilot_rows, pilot_columns]
        gram = covariance(pilot_rows, pilot_columns) + np.eye(len(pilot_rows))
        return (covariance(rows, columns) @ np.linalg.solve(gram, observed.swapaxes(1, 2))).swapaxes(1, 2)


def _by_slot(responses: ComplexArray) -> ComplexArray:
    """Join each slot's two symbols, to give responses[port, rx, frame, subframe, slot, delay]."""
    return responses.reshape(*responses.shape[:3], -1, 2, 2, len(DELAYS)).sum(axis=5)


def _split_floor(profiles: FloatArray, averaged: int) -> tuple[FloatArray, FloatArray]:
    """Return the noise floor[rx] of `profiles[rx, delay]`, each the mean of so many, and what stands above it."""
    floors = np.quantile(profiles, 0.3, axis=1) + 1e-20
    return floors, (profiles - floors[:, None]) * (profiles > floors[:, None] * (1 + 2 / np.sqrt(averaged)))


def _holds_paths(powers: FloatArray) -> bool:
    """Whether single symbols' powers[port, rx, frame, row, delay] peak at one delay, however fast the channel fades."""
    shares = (powers / (powers.mean(axis=-1, keepdims=True) + 1e-30)).sum(axis=(1, 2)).reshape(-1, powers.shape[-1])
    shares = shares[shares.any(axis=1)]
    totals = (shares / shares.mean(axis=1, keepdims=True)).sum(axis=0)
    return bool(len(shares) and totals.max() > gammainccinv(len(shares), FALSE_PILOT_RATE / len(totals)))


def _combine(received: ComplexArray, channels: list[ComplexArray]) -> ComplexArray:
    """Undo the transmit diversity of `received[rx, frame, element]`, given each port's channel (TS 36.211, 6.3.4.3)."""
    if len(channels) == 1:
        return np.sum(received * channels[0].conj(), axis=0)
    first, second = channels[0], channels[len(channels) // 2]
    if len(channels) == 4:
        later_pair = np.arange(received.shape[2]) % 4 >= 2
        first, second = np.where(later_pair, channels[1], first), np.where(later_pair, channels[3], second)
    crossed = (second * received.conj()).reshape(*received.shape[:2], -1, 2)[..., ::-1] * [1, -1]
    return np.sum(received * first.conj() + crossed.reshape(received.shape), axis=0)
