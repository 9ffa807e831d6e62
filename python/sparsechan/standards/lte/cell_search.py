"""Finding cells by their synchronisation signals, in the middle 1.92 MS/s of the band."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter1d

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel.demodulate import demodulate
from sparsechan.standards.lte.cell import BASE_FFT_LEN, BASE_RATE, SLOT_PREFIXES, SLOTS, Cell
from sparsechan.standards.lte.sequences import SECTORS, SYNC_CARRIERS, pss, sss
from sparsechan.sync.resampler import Resampler

FRAME = 19200  # Samples at the base rate, as are all times here.
HALF_FRAME = FRAME // 2
BAND_HZ = 1.32e6  # Six resource blocks, wherever the carrier offset puts them.
OFFSET_STEP_HZ = 7500.0  # Half a carrier, so that at most 0.9 dB is lost.
OFFSETS_HZ = tuple(OFFSET_STEP_HZ * step for step in range(-14, 15))
LARGEST_DRIFT = 110e-6
BLOCK = 1024  # Of the fast convolution.
SPUR_RATIO = 4  # A part of the spectrum that is this much above the median is cut down to it.
CANDIDATES = 6  # For each sector. A PSS also peaks at other offsets and times, nearly as high.
SSS_THRESHOLD = 10.0  # In noise, scores are exponential with a mean of one.
WINDOW_ADVANCE = 5


@dataclass(frozen=True)
class Sighting:
    """A cell whose frames start at `start`, stretched by `drift`, and `offset_hz` above the tuned frequency."""

    cell: Cell
    start: float
    drift: float
    offset_hz: float

    def demodulate(self, centre: ComplexArray, frames: IntArray, rows: IntArray) -> ComplexArray:
        """Return values[rx, frame, row, 128] of those frames' symbols, or zeros where `centre[rx, time]` lacks them."""
        times = (self.start + (FRAME * frames[:, None] + symbol_starts(self.cell)[rows]) * (1 + self.drift)).ravel()
        wanted = np.rint(times).astype(np.int64) - WINDOW_ADVANCE
        starts, frequency = np.clip(wanted, 0, centre.shape[1] - BASE_FFT_LEN), self.offset_hz / BASE_RATE
        no_dc = np.zeros(len(centre), np.complex64)
        values = demodulate(centre, BASE_FFT_LEN, starts, starts - times, frequency * starts, frequency, no_dc)[0]
        values[:, starts != wanted] = 0
        return values.reshape(len(centre), len(frames), len(rows), BASE_FFT_LEN)

    def frames(self, centre: ComplexArray) -> IntArray:
        """The frames of which `centre` holds a part."""
        return np.arange(np.floor(-self.start / FRAME), (centre.shape[1] - self.start) / FRAME).astype(np.int64)


def symbol_starts(cell: Cell) -> IntArray:
    """Where each symbol of a frame starts, after its prefix."""
    return np.cumsum(np.tile(SLOT_PREFIXES[cell.prefix], SLOTS) + BASE_FFT_LEN) - BASE_FFT_LEN


def central_band(samples: ComplexArray, sample_rate: float) -> ComplexArray:
    """Return centre[rx, time] at the base rate, with spurs cut down, for the antennas that are not silent."""
    if sample_rate != BASE_RATE:
        resampler = Resampler(sample_rate, BASE_RATE, len(samples), BAND_HZ * 0.8)
        samples = np.concatenate([resampler.push(samples), resampler.flush()], axis=1)
    samples = samples[samples.any(axis=1)]
    spectra = fft.fft(samples, fft.next_fast_len(samples.shape[1]))
    inside = np.abs(fft.fftfreq(spectra.shape[1], 1 / BASE_RATE)) < BAND_HZ / 2
    # Smoothed over a third of a carrier, which evens out the lines of a frame that repeats.
    powers = uniform_filter1d(np.abs(spectra) ** 2, max(spectra.shape[1] // 384, 1), mode="wrap")
    typical = np.median(powers[:, inside][:, ::16], axis=1, keepdims=True) + np.float32(1e-20)
    spectra *= inside / np.sqrt(np.where(powers > SPUR_RATIO * typical, powers, typical))
    return np.ascontiguousarray(fft.ifft(spectra, norm="forward")[:, : samples.shape[1]])


def find_cells(
    centre: ComplexArray, cell_id: int | None, layouts: Sequence[Cell], offsets_hz: Sequence[float]
) -> list[Sighting]:
    """Return what may be cells, likeliest first, with the duplex mode and the prefix of one of the `layouts`."""
    sectors = range(SECTORS) if cell_id is None else [cell_id % SECTORS]
    with ThreadPoolExecutor(len(sectors)) as pool:
        peaks = list(pool.map(lambda sector: _pss_peaks(centre, sector, tuple(offsets_hz)), sectors))
    scored = [
        found
        for sector, own in zip(sectors, peaks, strict=True)
        for peak in own
        for layout in layouts
        for found in _identify(centre, replace(layout, cell_id=sector), cell_id, *peak)
    ]
    best: dict[int, Sighting] = {}
    for _, sighting in sorted(scored, key=lambda pair: -pair[0]):
        best.setdefault(sighting.cell.cell_id, sighting)
    return list(best.values())


@lru_cache(maxsize=2 * SECTORS)
def _pss_filters(sector: int, offsets_hz: tuple[float, ...]) -> ComplexArray:
    """The matched filters[offset, BLOCK], in frequency."""
    carriers = np.zeros(BASE_FFT_LEN, complex)
    carriers[SYNC_CARRIERS] = pss(sector)
    shifted = fft.ifft(carriers) * np.exp(2j * np.pi * np.outer(offsets_hz, np.arange(BASE_FFT_LEN)) / BASE_RATE)
    return fft.fft(shifted, BLOCK).conj().astype(np.complex64)


def _pss_peaks(centre: ComplexArray, sector: int, offsets_hz: tuple[float, ...]) -> list[tuple[float, float, float]]:
    """The time in the first half frame, the drift and the carrier offset of the highest correlations."""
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
        for _ in range(2):
            time = int(np.argmax(best))
            drift = drifts[np.argmax(folded[:, time])]
            peaks.append((best[time], time - drift * (halves - 1) / 2 * HALF_FRAME, drift, offset_hz))
            best[max(time - WINDOW_ADVANCE, 0) : time + WINDOW_ADVANCE + 1] = 0
    return [peak[1:] for peak in sorted(peaks, reverse=True)[:CANDIDATES]]


def _identify(
    centre: ComplexArray, layout: Cell, cell_id: int | None, time: float, drift: float, offset_hz: float
) -> list[tuple[float, Sighting]]:
    """The cells whose SSS goes with the PSS of the `layout`'s sector at that time, each with its score."""
    sighting = Sighting(layout, time - symbol_starts(layout)[layout.pss_rows[0]] * (1 + drift), drift, offset_hz)
    values = sighting.demodulate(centre, sighting.frames(centre), np.r_[layout.pss_rows, layout.sss_rows])
    values = values[..., SYNC_CARRIERS + BASE_FFT_LEN // 2]
    values /= np.sqrt(np.mean(np.abs(values) ** 2, axis=(0, 3), keepdims=True)) + np.float32(1e-9)
    channel = uniform_filter1d(values[:, :, :2] * pss(layout.cell_id).conj(), 7, mode="constant")
    products = values[:, :, 2:] * channel.conj()
    summed = products.sum(axis=(0, 1))
    matches = np.abs(sss(layout.cell_id).reshape(-1, summed.size) @ np.stack([summed, summed[::-1]], 2).reshape(-1, 2))
    scores: FloatArray = matches**2 / (np.sum(np.abs(summed) ** 2) + 1e-20)  # [group, half frame]
    groups = np.argsort(-scores.max(axis=1))[:2] if cell_id is None else [cell_id // SECTORS]
    return [
        (
            float(scores[group].max()),
            replace(
                sighting,
                cell=replace(layout, cell_id=int(SECTORS * group + layout.cell_id)),
                start=sighting.start - HALF_FRAME * (1 + drift) * int(np.argmax(scores[group])),
            ),
        )
        for group in groups
        if scores[group].max() > (SSS_THRESHOLD if cell_id is None else SSS_THRESHOLD / 2)
    ]
