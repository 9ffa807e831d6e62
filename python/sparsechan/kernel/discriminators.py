"""What the synchroniser's loops measure in each stretch of symbols: by its pilots, and by its cyclic prefixes."""

from collections.abc import Sequence

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native
from sparsechan.kernel.demodulate import take_windows

CLIP_RATIO = 2.5  # Times the upper quartile of the pilots' amplitudes. Larger ones are hit by a spur.
QUARTILE_PILOTS = 128  # About so many are enough to find that quartile.
LEAST_AMPLITUDE, LEAST_POWER = np.float32(1e-30), np.float32(1e-12)  # They keep the ratios of silence finite.


def measure_pilots_twin(
    values: ComplexArray,
    elements: IntArray,
    inverses: ComplexArray,
    steps_back: IntArray,
    comb_pilots: IntArray,
    comb_tapers: FloatArray,
    comb_bins: IntArray,
    combs: int,
    bins: int,
    earlier: ComplexArray,
    mixing: ComplexArray | None = None,
) -> tuple[ComplexArray, FloatArray, ComplexArray]:
    """Return pilots[rx, pilot] of `values[rx, symbol, fft_len]`, power delay profiles[rx, bin] and rotations[rx].

    The pilots are limited to amplitudes up to one. A profile has a mean of one, and silence makes it flat. A rotation
    is the sum of the pilots times the conjugates of their earlier partners.

    elements[pilot], inverses[pilot]  its place in the flattened symbols, and the phase that undoes what was sent
    steps_back[pilot]   how many pilots back its partner is, or zero; `earlier[rx, pilot]` comes before the first
    comb_pilots, comb_tapers, comb_bins  the profile's pilots, their weights, and their places in [combs, bins]
    mixing[rx, rx]      is applied to the pilots first
    """
    from scipy import fft

    pilots = values.reshape(len(values), -1)[:, elements]
    amplitudes = np.abs(pilots)
    some = np.sort(amplitudes[:, :: len(elements) // QUARTILE_PILOTS | 1], axis=1)
    limits = CLIP_RATIO * some[:, 3 * some.shape[1] // 4, None] + LEAST_AMPLITUDE
    pilots = pilots * (1 / np.maximum(amplitudes, limits)) * inverses
    if mixing is not None:
        pilots = mixing @ pilots
    paired = np.flatnonzero(steps_back)
    partners = np.hstack([earlier, pilots])[:, earlier.shape[1] + paired - steps_back[paired]]
    spectra = np.zeros((len(pilots), combs * bins), np.complex64)
    spectra[:, comb_bins] = pilots[:, comb_pilots] * comb_tapers
    responses = fft.ifft(spectra.reshape(len(pilots), combs, bins), norm="forward", overwrite_x=True)
    powers = (responses.real**2 + responses.imag**2).sum(axis=1) + LEAST_POWER
    return pilots, powers / powers.mean(axis=1, keepdims=True), (pilots[:, paired] * partners.conj()).sum(axis=1)


def correlate_prefixes_twin(
    samples: ComplexArray,
    starts: IntArray,
    later: Sequence[ComplexArray],
    fft_len: int,
    prefix: int,
    width: int,
    weights: FloatArray,
) -> tuple[complex, float]:
    """Correlate samples with those an FFT later, for a prefix that begins at each place in a symbol after `starts`.

    Returns the strongest correlation of the first `width` places, and the magnitude of the strongest of the others,
    in standard deviations of white noise. Antennas count by their `weights[rx]`, and symbols alike whatever their
    power. Steady tones add nothing. The samples are given as to `demodulate`.
    """
    length = fft_len + prefix
    windows = take_windows(samples, later, starts, length + fft_len)
    with np.errstate(all="ignore"):
        gains = weights[:, None] / np.mean(windows.real**2 + windows.imag**2, axis=2)
    usable = np.isfinite(gains) & (gains > 0)
    windows = windows[usable]
    folded = gains[usable] @ (windows[:, fft_len:] * windows[:, :length].conj())
    sums = np.cumsum(np.r_[0, folded, folded[:prefix]] - folded.mean(), dtype=complex)
    correlation = (sums[prefix:-1] - sums[:length]) / np.sqrt(prefix * len(starts) * (weights @ weights))
    sizes = np.abs(correlation)
    return complex(correlation[np.argmax(sizes[:width])]), float(sizes[width:].max(initial=0))


measure_pilots = with_native("measure_pilots", measure_pilots_twin)
correlate_prefixes = with_native("correlate_prefixes", correlate_prefixes_twin)
