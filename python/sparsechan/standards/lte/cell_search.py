"""Finding cells by their synchronisation signals, in the middle 1.92 MS/s of the band."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter1d

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel.demodulate import demodulate
from sparsechan.standards.lte.cell import BASE_FFT_LEN, BASE_RATE, SLOT_PREFIXES, SLOTS, Cell
from sparsechan.standards.lte.sequences import SECTORS, SYNC_CARRIERS, pss, sss
from sparsechan.sync.conditioning import conditioned, tone
from sparsechan.sync.interface import DEFAULT_MAX_CFO_HZ
from sparsechan.sync.resampler import Resampler

FRAME = 19200  # Samples at the base rate, as are all times here.
HALF_FRAME = FRAME // 2
BAND_HZ = 1.32e6  # Six resource blocks, wherever a CFO within one tile puts them.
CFO_STEP_HZ = 7500.0  # Half a subcarrier, so that at most 0.9 dB is lost.
TILE_STEPS = 29  # So many CFOs are searched in one filtered band.
LARGEST_DRIFT = 110e-6  # Of the sample clock.
BLOCK = 1024  # Of the fast convolution.
SPUR_RATIO = 4  # A part of the spectrum that is this much above the median is cut down to it.
CANDIDATES = 6  # For each sector. A PSS also peaks at other offsets and times, nearly as high.
DEEP_CANDIDATES = 24
FALSE_SSS_RATE = 0.015  # The share of PSS peaks in noise that pass the SSS, to be rejected by their reference signals.
WINDOW_ADVANCE = 5  # Samples: half a normal prefix.
SYMBOL_STARTS = {
    kind: np.cumsum(np.tile(lengths, SLOTS) + BASE_FFT_LEN) - BASE_FFT_LEN for kind, lengths in SLOT_PREFIXES.items()
}


@dataclass(frozen=True)
class Candidate:
    """A cell whose frames start at `start`, stretched by `drift`, and `offset_hz` above the tuned frequency."""

    cell: Cell
    start: float
    drift: float
    offset_hz: float

    def times(self, frames: IntArray, rows: IntArray) -> FloatArray:
        """When each of those symbols of each of those frames starts, after its prefix."""
        return (self.start + (FRAME * frames[:, None] + symbol_starts(self.cell)[rows]) * (1 + self.drift)).ravel()

    def demodulate(
        self, samples: ComplexArray, frames: IntArray, rows: IntArray, fft_len: int = BASE_FFT_LEN
    ) -> ComplexArray:
        """Return values[rx, frame, row, fft_len] of those symbols, or zeros where `samples[rx, time]` lack them."""
        scale = fft_len // BASE_FFT_LEN
        times, frequency = scale * self.times(frames, rows), self.offset_hz / (scale * BASE_RATE)
        wanted = np.rint(times).astype(np.int64) - scale * WINDOW_ADVANCE
        starts, no_dc = np.clip(wanted, 0, samples.shape[1] - fft_len), np.zeros(len(samples), np.complex64)
        values = demodulate(samples, fft_len, starts, starts - times, frequency * starts, frequency, no_dc)[0]
        values[:, starts != wanted] = 0
        return values.reshape(len(samples), len(frames), len(rows), fft_len)

    def frames(self, centre: ComplexArray) -> IntArray:
        """The frames of which `centre` holds a part."""
        return np.arange(np.floor(-self.start / FRAME), (centre.shape[1] - self.start) / FRAME).astype(np.int64)


def symbol_starts(cell: Cell) -> IntArray:
    """Where each symbol of a frame starts, after its prefix."""
    return SYMBOL_STARTS[cell.prefix]


def cfo_tiles(settings: Mapping[str, Any]) -> dict[float, tuple[float, ...]]:
    """The centre of each band that the search filters out, nearest first, and the CFOs to try relative to it."""
    tiles: dict[float, tuple[float, ...]] = {}
    reach = round(settings.get("max_cfo", DEFAULT_MAX_CFO_HZ) / CFO_STEP_HZ)
    for step in sorted(range(-reach, reach + 1), key=abs):
        centre = TILE_STEPS * round(step / TILE_STEPS) * CFO_STEP_HZ
        tiles[centre] = (*tiles.get(centre, ()), step * CFO_STEP_HZ - centre)
    return {centre + settings.get("expected_cfo", 0.0): offsets for centre, offsets in tiles.items()}


def central_band(samples: ComplexArray, sample_rate: float, centre_hz: float) -> ComplexArray:
    """Return centre[rx, time] at the base rate, with spurs and bursts cut down, for antennas that are not silent."""
    if centre_hz:
        with np.errstate(invalid="ignore", over="ignore"):
            samples = samples * tone(-centre_hz / sample_rate, samples.shape[1])
    if sample_rate != BASE_RATE:
        resampler = Resampler(sample_rate, BASE_RATE, len(samples), BAND_HZ * 0.8)
        samples = np.concatenate([resampler.push(samples), resampler.flush()], axis=1)
    samples = conditioned(samples)
    samples = samples[samples.any(axis=1)]
    if not len(samples):
        return samples
    spectra = fft.fft(samples, fft.next_fast_len(samples.shape[1]))
    inside = np.abs(fft.fftfreq(spectra.shape[1], 1 / BASE_RATE)) < BAND_HZ / 2
    # Smoothed over a third of a subcarrier, which evens out the lines of a frame that repeats.
    powers = uniform_filter1d(np.abs(spectra) ** 2, max(spectra.shape[1] // 384, 1), mode="wrap")
    typical = np.median(powers[:, inside][:, ::16], axis=1, keepdims=True) + np.float32(1e-20)
    spectra *= inside / np.sqrt(np.where(powers > SPUR_RATIO * typical, powers, typical))
    return np.ascontiguousarray(fft.ifft(spectra, norm="forward")[:, : samples.shape[1]])


def find_cells(
    centre: ComplexArray, cell_id: int | None, layouts: Sequence[Cell], offsets_hz: Sequence[float], deep: bool = False
) -> list[Candidate]:
    """Return what may be cells, likeliest first, with the duplex mode and the prefix of one of the `layouts`.

    A strong PSS has many side peaks. A `deep` search goes on past those, to weaker cells.
    """
    sectors = range(SECTORS) if cell_id is None else [cell_id % SECTORS]
    scored = [
        found
        for sector in sectors
        for peak in _pss_peaks(centre, sector, tuple(offsets_hz), deep)
        for layout in layouts
        for found in _identify(centre, replace(layout, cell_id=sector), cell_id, *peak)
    ]
    best: dict[int, Candidate] = {}
    for _, candidate in sorted(scored, key=lambda pair: -pair[0]):
        best.setdefault(candidate.cell.cell_id, candidate)
    return list(best.values())


@lru_cache(maxsize=4 * SECTORS)
def _pss_filters(sector: int, offsets_hz: tuple[float, ...]) -> ComplexArray:
    """The matched filters[offset, BLOCK], in frequency."""
    carriers = np.zeros(BASE_FFT_LEN, complex)
    carriers[SYNC_CARRIERS] = pss(sector)
    shifted = fft.ifft(carriers) * np.exp(2j * np.pi * np.outer(offsets_hz, np.arange(BASE_FFT_LEN)) / BASE_RATE)
    return fft.fft(shifted, BLOCK).conj().astype(np.complex64)


def _pss_peaks(
    centre: ComplexArray, sector: int, offsets_hz: tuple[float, ...], deep: bool
) -> list[tuple[float, float, float]]:
    """The time in the first half frame, the drift and the CFO of the highest correlations."""
    halves, hop = -(-centre.shape[1] // HALF_FRAME), BLOCK - BASE_FFT_LEN
    blocks = -(-halves * HALF_FRAME // hop)
    padded = np.pad(centre, ((0, 0), (0, blocks * hop + BASE_FFT_LEN - centre.shape[1])))
    spectra = fft.fft(sliding_window_view(padded, BLOCK, axis=1)[:, ::hop])
    # Dividing by the power under the filter keeps bursts, such as a phone's uplink, from standing out.
    powers = uniform_filter1d((np.abs(padded) ** 2).sum(axis=0), BASE_FFT_LEN, origin=-BASE_FFT_LEN // 2)
    weights = 1 / (powers[: blocks * hop].reshape(blocks, hop) + 0.1 * np.median(powers[: centre.shape[1] : 16]) + 1e-9)
    drifts = np.linspace(-LARGEST_DRIFT, LARGEST_DRIFT, halves | 1) if halves > 2 else np.zeros(1)
    slips = np.rint(np.outer(drifts, np.arange(halves) - (halves - 1) / 2) * HALF_FRAME).astype(int)
    margin, peaks = int(np.abs(slips).max()), []
    scores = np.zeros(blocks * hop + 2 * margin, np.float32)
    for offset_hz, matched in zip(offsets_hz, _pss_filters(sector, offsets_hz), strict=True):
        correlations = np.abs(fft.ifft(spectra * matched, overwrite_x=True)[..., :hop])
        scores[margin : margin + blocks * hop] = (
            np.einsum("abt,abt->bt", correlations, correlations) * weights
        ).ravel()
        folded = sliding_window_view(scores, HALF_FRAME)[margin + slips + HALF_FRAME * np.arange(halves)].sum(axis=1)
        best = folded.max(axis=0)
        for _ in range(max(2, deep * DEEP_CANDIDATES // len(offsets_hz))):
            time = int(np.argmax(best))
            drift = drifts[np.argmax(folded[:, time])]
            peaks.append((best[time], time - drift * (halves - 1) / 2 * HALF_FRAME, drift, offset_hz))
            best[max(time - WINDOW_ADVANCE, 0) : time + WINDOW_ADVANCE + 1] = 0
    return [peak[1:] for peak in sorted(peaks, reverse=True)[: DEEP_CANDIDATES if deep else CANDIDATES]]


def _identify(
    centre: ComplexArray, layout: Cell, cell_id: int | None, time: float, drift: float, offset_hz: float
) -> list[tuple[float, Candidate]]:
    """The cells whose SSS goes with the PSS of the `layout`'s sector at that time, each with its score."""
    candidate = Candidate(layout, time - symbol_starts(layout)[layout.pss_rows[0]] * (1 + drift), drift, offset_hz)
    values = candidate.demodulate(centre, candidate.frames(centre), np.r_[layout.pss_rows, layout.sss_rows])
    values = values[..., SYNC_CARRIERS + BASE_FFT_LEN // 2]
    values /= np.sqrt(np.mean(np.abs(values) ** 2, axis=(0, 3), keepdims=True)) + np.float32(1e-9)
    channel = uniform_filter1d(values[:, :, :2] * pss(layout.cell_id).conj(), 7, mode="constant")
    products = values[:, :, 2:] * channel.conj()
    summed = products.sum(axis=(0, 1))
    matches = np.abs(sss(layout.cell_id).reshape(-1, summed.size) @ np.stack([summed, summed[::-1]], 2).reshape(-1, 2))
    scores: FloatArray = matches**2 / (np.sum(np.abs(summed) ** 2) + 1e-20)  # [group, half frame]
    groups = np.argsort(-scores.max(axis=1))[:2] if cell_id is None else [cell_id // SECTORS]
    # In noise, each score is exponential with a mean of one.
    threshold = np.log((scores.size if cell_id is None else 2) / FALSE_SSS_RATE)
    return [
        (
            float(scores[group].max()),
            replace(
                candidate,
                cell=replace(layout, cell_id=int(SECTORS * group + layout.cell_id)),
                start=candidate.start - HALF_FRAME * (1 + drift) * int(np.argmax(scores[group])),
            ),
        )
        for group in groups
        if scores[group].max() > threshold
    ]
