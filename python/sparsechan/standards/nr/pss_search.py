"""Finding primary synchronisation signals (PSS) at any time and frequency in a wide band.

A matched filter for every frequency would take seconds. So spectra are taken every half symbol, and each subcarrier is
multiplied by its neighbour's conjugate, which removes the timing and the channel. One correlation along frequency then
tries all frequencies. That is much less sensitive, so it only picks the places that the matched filter is tried at.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.special import gammainccinv

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.standards.nr.block import SECTOR_SHIFT, SYNC_LENGTH, pss
from sparsechan.sync.conditioning import tone

FALSE_PEAKS = 2.0  # In a search of noise.
PEAKS_OF_A_CHUNK = 64
CHUNK_VALUES = 1 << 16  # This much stays in the cache.
SAME_PEAK = 3  # Subcarriers.
LEVEL_BINS = 32  # The spectrum is levelled in runs of so many, so that no neighbour or tone stands out.
DELAY_BINS = 128
PSS_MIDDLE = 64  # The PSS's subcarrier at the block's centre.
SIZE_TOLERANCE = 0.002  # An FFT whose bins are this far off the spacing puts the PSS's ends an eighth of one away.


class Peak(NamedTuple):
    """A PSS of that `sector` whose symbol starts at the sample `time`, in a block centred on `frequency` hertz.

    The `score` is a multiple of what noise reaches.
    """

    score: float
    time: float
    frequency: float
    sector: int
    spacing: float


def find_peaks(
    samples: ComplexArray, sample_rate: float, spacing: float, sectors: Sequence[int], band: tuple[float, float],
    effort: int,
) -> list[Peak]:  # fmt: skip
    """Return the peaks in `samples[rx, time]` of blocks centred within the `band`, highest first.

    The matched filter is tried at about `effort` places.
    """
    size = _fft_size(sample_rate / spacing)
    if samples.shape[1] < size:
        return []
    bin_hz, hop = sample_rate / size, size // 2
    lowest = math.floor(band[0] / bin_hz)
    centres = math.ceil(band[1] / bin_hz) + 1 - lowest
    width = LEVEL_BINS * math.ceil((centres + SYNC_LENGTH) / LEVEL_BINS)
    columns, signs = (lowest - PSS_MIDDLE + np.arange(width)) % size, pss()[list(sectors)]
    templates = fft.fft(signs[:, 1:] * signs[:, :-1], fft.next_fast_len(width)).conj()[:, None]
    windows = sliding_window_view(samples, size, axis=1)[:, ::hop]
    places = 2 * len(signs) * windows.shape[1] * centres
    # Places that the first test picked are likelier to pass the second, about as if a few times more were tried.
    tried = min(places, 10 * effort) * DELAY_BINS
    least = float(gammainccinv(2 * len(samples), FALSE_PEAKS / tried))
    peaks, rows = [], max(CHUNK_VALUES // size, 1)
    for first in range(0, windows.shape[1], rows):
        for half, spectra in _levelled_spectra(windows[:, first : first + rows], columns):
            sector, row, centre = _likely_places(spectra, templates, centres, effort / places)
            scores, delays = _matched(sliding_window_view(spectra, SYNC_LENGTH, axis=2)[:, row, centre] * signs[sector])
            for at in np.argsort(-scores)[: min(np.count_nonzero(scores > least), PEAKS_OF_A_CHUNK)].tolist():
                time, frequency = (first + row[at]) * hop + delays[at] * size, (lowest + centre[at] + half) * bin_hz
                peaks.append(Peak(scores[at] / least, float(time), float(frequency), sectors[sector[at]], spacing))
    return _distinct(sorted(peaks, reverse=True), size)


def _fft_size(exact: float) -> int:
    quick = fft.next_fast_len(math.ceil(exact * (1 - SIZE_TOLERANCE)))
    return quick if quick <= exact * (1 + SIZE_TOLERANCE) else round(exact)


def _levelled_spectra(windows: ComplexArray, columns: IntArray) -> Iterator[tuple[float, ComplexArray]]:
    """Yield spectra[rx, window, column] of unit power: on the FFT's bins, and then half a bin higher."""
    for half in (0.0, 0.5):
        shifted = windows * tone(-half / windows.shape[2], windows.shape[2]) if half else windows
        spectra = fft.fft(shifted, overwrite_x=bool(half)).take(columns, axis=2)
        runs = spectra.view(np.float32).reshape(-1, 2 * LEVEL_BINS)
        runs *= (np.einsum("ij,ij->i", runs, runs)[:, None] / LEVEL_BINS + np.float32(1e-30)) ** np.float32(-0.5)
        yield half, spectra


def _likely_places(spectra: ComplexArray, templates: ComplexArray, centres: int, share: float) -> tuple[IntArray, ...]:
    """The sectors, windows and centres of about that `share` of all places."""
    products = (spectra[..., 1:] * spectra[..., :-1].conj()).sum(axis=0)
    matches = fft.ifft(fft.fft(products, templates.shape[2]) * templates, overwrite_x=True)
    parts = np.square(matches.view(np.float32), out=matches.view(np.float32))
    powers = parts[..., 0 : 2 * centres : 2] + parts[..., 1 : 2 * centres : 2]
    # In noise they are exponential. Antennas that hear the same raise their mean, so it is measured.
    chosen = np.flatnonzero(powers > -math.log(share) * float(powers[:, :, ::17].mean()))
    if len(chosen) > (most := math.ceil(2 * share * powers.size) + PEAKS_OF_A_CHUNK):
        chosen = chosen[np.argpartition(-powers.take(chosen), most)[:most]]
    return np.unravel_index(chosen, powers.shape)


def _matched(observed: ComplexArray) -> tuple[FloatArray, FloatArray]:
    """For `observed[rx, place, subcarrier]`: the most power in two neighbouring delays, and that delay in symbols."""
    taps = fft.ifft(observed, DELAY_BINS, norm="ortho")
    powers = (taps.real**2 + taps.imag**2).sum(axis=0)
    pairs = powers + np.roll(powers, -1, axis=1)
    best = pairs.argmax(axis=1)
    return pairs[np.arange(len(best)), best], ((best + 0.5) / DELAY_BINS + 0.5) % 1 - 0.5


def _distinct(peaks: list[Peak], size: int) -> list[Peak]:
    """A PSS also shows in the neighbouring windows and on nearby bins. The sectors' sequences are shifts of each other,
    so it passes in part for theirs too, that many subcarriers away."""
    kept: list[Peak] = []
    for peak in peaks:
        if not any(
            abs(own.time - peak.time) < 1.5 * size
            and abs(apart := (peak.frequency - own.frequency) / peak.spacing) < SYNC_LENGTH
            and abs(math.remainder(apart - SECTOR_SHIFT * (peak.sector - own.sector), SYNC_LENGTH)) < SAME_PEAK
            for own in kept
        ):
            kept.append(peak)
    return kept
