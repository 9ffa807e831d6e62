"""Each link's signal and noise power, from one symbol's pilots and without a model of the paths."""

import numpy as np
from scipy import fft

from sparsechan.arrays import FloatArray
from sparsechan.estimation.flat_filter import SECTION, centred, times_real, window_modes
from sparsechan.estimation.problem import Problem

RATIOS = 10 ** (np.arange(-20, 111) / 10)  # The signal to noise ratios tried.
EMPTY_MODE = 1e-2  # A mode this much weaker than the strongest lies outside the window.
MIN_EMPTY_MODES = 4
QUIET_SHARE = 0.3
TINY = 1e-30  # Keeps a dead link's ratios finite.


def signal_and_noise(problem: Problem) -> tuple[FloatArray, FloatArray]:
    """Return signal[link] and noise[link], both above zero.

    The noise is the likeliest level beside a flat profile over the window, so it rests on what lies outside the
    window. A window that fills all that a comb resolves leaves nothing outside; its quietest delays then serve.
    """
    values, pilots = centred(problem), problem.pilots
    power = np.mean(values.real**2 + values.imag**2, axis=1)
    starts = np.linspace(0, max(len(pilots) - SECTION, 0), -(-len(pilots) // SECTION)).astype(int)
    parts = [slice(start, start + SECTION) for start in starts]
    modes = [window_modes(pilots[part], problem.window.width * problem.spacing) for part in parts]
    strengths = np.concatenate([mode.strengths for mode in modes])
    if np.count_nonzero(strengths < EMPTY_MODE * strengths.max()) < MIN_EMPTY_MODES * len(parts):
        noise = _quietest_delays(problem)
    else:
        amounts = [times_real(values[:, part], mode.shapes) for part, mode in zip(parts, modes, strict=True)]
        noise = _likeliest_noise(abs(np.hstack(amounts)) ** 2, strengths)
    noise = np.clip(noise, power / RATIOS[-1], power) + TINY
    return np.maximum(power - noise, RATIOS[0] * noise), noise


def _likeliest_noise(energies: FloatArray, strengths: FloatArray) -> FloatArray:
    """Mode m of a link has the variance noise * (1 + ratio * strengths[m]); fit both to `energies[link, mode]`."""
    shape = 1 + np.outer(strengths, RATIOS)
    noise = energies @ (1 / shape) / len(strengths)
    best = np.argmin(np.log(noise + TINY) + np.log(shape).mean(axis=0), axis=1)
    return noise[np.arange(len(noise)), best]


def _quietest_delays(problem: Problem) -> FloatArray:
    taper = np.hanning(len(problem.pilots) + 2)[1:-1]
    powers = abs(fft.fft(problem.observed * taper, 2 * len(taper))) ** 2 / np.sum(taper**2)
    return np.quantile(powers, QUIET_SHARE, axis=1) / -np.log(1 - QUIET_SHARE)  # Noise powers are exponential.
