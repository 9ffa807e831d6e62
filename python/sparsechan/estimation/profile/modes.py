"""The few shapes across the band that a profile's channels are made of."""

from dataclasses import replace

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.profile.model import Lags, Profile

# Stop after this many weak modes in a row, since one taken at the edge of the band can seem weaker than the next.
PATIENCE = 3
# A segment whose modes are under this many times the weakest worth keeping would cost much time for little gain.
FAINT_SEGMENT = 4.0


def profile_modes(
    profile: Profile, subcarriers: IntArray, weakest: float, most: int
) -> tuple[ComplexArray, FloatArray]:
    """Factor the covariance over rising `subcarriers` by pivoted Cholesky, without forming it.

    Returns modes[mode, subcarrier], whose gains are independent with unit variance, and the variance that is left.
    It stops at modes whose mean power per subcarrier is under `weakest`, or at `most` of them.
    """
    span = int(subcarriers[-1] - subcarriers[0])
    faint = profile.segment_powers < FAINT_SEGMENT * weakest * (profile.layout.segments[1] / profile.layout.cell + 1)
    faint &= len(profile.delays) > 0 or not faint.all()
    half = replace(profile, segment_powers=profile.segment_powers * ~faint).correlation(Lags(span + 1))
    correlation = np.r_[half[:0:-1].conj(), half]
    modes = np.empty((min(most, len(subcarriers)), len(subcarriers)), complex)
    left, weak, count = np.full(len(subcarriers), half[0].real), 0, 0
    pivot = len(subcarriers) // 2
    while count < len(modes) and weak < PATIENCE and left[pivot] > 1e-13 * half[0].real:
        column = correlation[subcarriers + (span - subcarriers[pivot])] - modes[:count, pivot].conj() @ modes[:count]
        modes[count] = mode = column * left[pivot] ** -0.5
        power = mode.real**2 + mode.imag**2
        left -= power
        weak = weak + 1 if power.sum() < weakest * len(subcarriers) else 0
        count, pivot = count + 1, int(left.argmax())
    return modes[:count], np.maximum(left, 0) + profile.segment_powers[faint].sum()
