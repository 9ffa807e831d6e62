"""The channel from a burst's training, and its header under that channel."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native

# The noise is taken to be at least this share of the signal, and this much, so that single precision holds.
MIN_NOISE_SHARE, MIN_NOISE = 1e-6, 1e-30


def fit_training_numpy(
    values: ComplexArray,
    places: IntArray,
    analysis: ComplexArray,
    strengths: FloatArray,
    synthesis: ComplexArray,
    shapes: ComplexArray,
) -> tuple[ComplexArray, ComplexArray, FloatArray]:
    """Return the Wiener estimate's gains[rx, mode], its response[rx, fft_len] and the noise[rx] of a cell.

    `places` are the training's cells in each antenna's `values[rx, symbol, fft_len]`. `analysis[cell, part]` splits
    them into independent parts with `strengths` that sum to one, and what it leaves is noise. `synthesis[part, mode]`
    leads on to the gains of `shapes[mode, fft_len]`.
    """
    cells = values.reshape(len(values), -1)[:, places].astype(complex)
    with np.errstate(all="ignore"):
        seen = cells @ analysis
        energy, explained = ((abs(each) ** 2).sum(axis=1) for each in (cells, seen))
        spare = len(places) - len(strengths)
        noise = np.maximum((energy - explained) / spare, energy * MIN_NOISE_SHARE / len(places) + MIN_NOISE)
        snr = np.maximum(explained / noise - len(strengths), 1)[:, None] * strengths
        gains = (seen * (snr / (snr + 1))) @ synthesis
        return gains.astype(np.complex64), (gains @ shapes).astype(np.complex64), noise


def combine_early_numpy(
    values: ComplexArray, pilots: ComplexArray, response: ComplexArray, noise: FloatArray
) -> ComplexArray:
    """Combine one symbol's `values[rx, fft_len]`. A BPSK cell's real part is then its log-likelihood ratio.

    So soon after the training the phase has moved little, so the few `pilots[fft_len]` are believed only halfway.
    """
    with np.errstate(all="ignore"):
        weights = response.conj() / noise[:, None]
        matched, strength = (weights * values).sum(axis=0), (weights * response).sum(axis=0)
        return matched * 4 * np.exp(-1j * np.angle(np.vdot(pilots, matched + strength * pilots)))


fit_training = with_native("fit_training", fit_training_numpy)
combine_early = with_native("combine_early", combine_early_numpy)
