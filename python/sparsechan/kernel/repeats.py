"""How closely a stream repeats itself where a burst's training would."""

from functools import reduce

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native

MIN_VARYING_SHARE = 1e-5  # Of a window's energy. With less, the window holds a constant and rounding errors.


def repeat_strength_numpy(samples: ComplexArray, lag: int, hop: int, runs: IntArray) -> tuple[FloatArray, ComplexArray]:
    """Correlate `samples[rx, time]` with themselves `lag` later, for a burst that starts at every `hop`-th sample.

    `runs[run, 2]` are the starts and ends, in hops, of the stretches that repeat. Each has its mean taken out, so a
    receiver's DC offset is no signal. Returns strength[place], the sum over the antennas of the squared correlation
    coefficient, and turn[place], whose angle is the phase gained over `lag`. There are no running sums, so a place's
    result depends on its own samples alone.
    """
    steps = max(samples.shape[1] - lag, 0) // hop
    places = max(steps - int(runs.max()) + 1, 0)
    early, late = (samples[:, at : at + steps * hop].astype(complex) for at in (0, lag))
    mean = np.zeros((len(samples), places), complex)
    with np.errstate(all="ignore"):
        terms = np.array([late * early.conj(), early, late, abs(early) ** 2 + abs(late) ** 2])
        sums = reduce(np.add, (terms[..., at::hop] for at in range(hop)))
        for start, stop in runs:
            product, first, second, energy = reduce(np.add, (sums[..., at : at + places] for at in range(start, stop)))
            count = (stop - start) * hop
            varying = energy.real - (abs(first) ** 2 + abs(second) ** 2) / count
            correlation = (product - second * first.conj() / count) * (2 / varying)
            mean += np.where(varying > MIN_VARYING_SHARE * energy.real, correlation, 0) * (stop - start)
    mean /= np.diff(runs).sum()
    power = abs(mean) ** 2
    return power.sum(axis=0).astype(np.float32), (mean * power).sum(axis=0).astype(np.complex64)


repeat_strength = with_native("repeat_strength", repeat_strength_numpy)
