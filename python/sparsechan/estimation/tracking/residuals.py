"""What the filter leaves of the pilots: snapshots for the delay profile, and the noise on each subcarrier."""

import numpy as np
from scipy import ndimage

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.tracking import tuning
from sparsechan.estimation.tracking.chance import chance_limit
from sparsechan.estimation.tracking.delay_profile import Snapshots
from sparsechan.estimation.tracking.linear_algebra import pivoted_cholesky
from sparsechan.estimation.tracking.modes import Modes
from sparsechan.estimation.tracking.observations import Observations
from sparsechan.estimation.tracking.schedule import Schedule
from sparsechan.estimation.tracking.time_filter import Fit


def snapshots(schedule: Schedule, seen: Observations, modes: Modes, fit: Fit, correlation: ComplexArray) -> Snapshots:
    """Average the window's pilots over time, in the ways that suit their `correlation[symbol, symbol]`.

    Where a symbol has no pilot the filter fills in, so staggered combs count as one.
    """
    shapes, _ = pivoted_cholesky(
        correlation, tuning.SNAPSHOT_SHARE * correlation.diagonal().real.max(), tuning.MAX_SHAPES
    )
    relative = fit.weights * seen.noise
    sent = (seen.patterns >= 0).sum(axis=1)
    shapes = shapes.conj() / np.sqrt((abs(shapes) ** 2).sum(axis=1) * sent @ relative.sum(axis=1))
    scales = fit.weights * seen.noise**0.5
    antennas, transmitters, pilots = seen.values.shape[1:]
    residual, precisions = np.zeros((antennas, transmitters, shapes.shape[1], pilots), complex), np.zeros(pilots)
    gains = np.zeros((*residual.shape[:3], len(modes)), complex)
    for pattern, symbols, senders in seen.by_pattern():
        view, places = modes.view(pattern), schedule.places[pattern]
        for tx in np.unique(senders):
            own = symbols[senders == tx]
            averages = shapes[own].T * scales[own].T[:, None]
            fitted = averages @ fit.gains[own, :, tx].swapaxes(0, 1)
            values = averages @ seen.values[own, :, tx][..., places].swapaxes(0, 1)
            residual[:, tx][..., places] += (values - fitted @ view.shapes.T) * view.weights
            gains[:, tx] += fitted * view.weights.sum()
        precisions[places] += view.weights * ((abs(shapes[symbols]) ** 2).sum(axis=1) @ relative[symbols].sum(axis=1))
    gains /= precisions.sum()
    values = gains @ modes.shapes.T + residual / np.maximum(precisions, 1e-30)
    products = shapes.T @ (shapes.conj() * relative.mean(axis=1)[:, None])
    links = np.count_nonzero(relative.any(axis=0)) * transmitters
    count = links * float(products.trace().real ** 2 / (abs(products) ** 2).sum())
    signal = (abs(gains) ** 2).sum(axis=(1, 2, 3)) / modes.weights.sum()
    return Snapshots(values.reshape(antennas, -1, pilots), precisions, signal, count)


def subcarrier_noise(schedule: Schedule, seen: Observations, modes: Modes, fit: Fit) -> FloatArray:
    """Return each subcarrier's noise [rx, pilot] over the usual: one, unless it or a run round it is clearly up."""
    first = max(len(seen) - tuning.NOISE_SYMBOLS, 0)
    totals, counts = np.zeros((2, len(seen.noise), len(schedule.pilot_subcarriers)))
    for pattern, symbols, senders in seen.by_pattern(first):
        places, weights = schedule.places[pattern], fit.weights[symbols, :, None]
        values = seen.values[symbols, :, senders][..., places]
        squares = abs(values - fit.gains[symbols, :, senders] @ modes.view(pattern).shapes.T) ** 2
        totals[:, places] += (squares * weights).sum(axis=0) * schedule.precisions[pattern]
        counts[:, places] += (weights > 0).sum(axis=0)
    excess = np.ones(totals.shape)
    for own, total, count in zip(excess, totals, counts, strict=True):
        if not count.any():
            continue
        heard = np.flatnonzero(count)
        total, count = total[heard], count[heard]
        usual = max(np.sort(total / count / chance_limit(count, 0))[len(count) // 2], tuning.NOISE_FLOOR_SHARE)
        for reach in (tuning.SPUR_RUN, 0):
            # In a run, a spur counts only as far as would not raise its neighbours.
            capped = np.minimum(total, tuning.SPUR_RATIO**2 * usual * count) if reach else total
            sums, raw, numbers = (
                ndimage.convolve1d(each, np.ones(2 * reach + 1), mode="constant") for each in (capped, total, count)
            )
            raised = sums > usual * numbers * np.maximum(
                chance_limit(numbers, tuning.SPUR_DEVIATIONS), tuning.SPUR_RATIO
            )
            own[heard] = np.where(raised, np.maximum(own[heard], raw / numbers / usual), own[heard])
    return excess


def residual_noise(seen: Observations, modes: Modes, fit: Fit) -> FloatArray:
    """The noise [rx] from all that the filter leaves, for pilot symbols that are too few to measure it alone."""
    energies = seen.left.copy()
    for pattern, symbols, senders in seen.by_pattern():
        apart = seen.measured[symbols, :, senders] - fit.gains[symbols, :, senders]
        np.add.at(energies, symbols, (apart.conj() * (apart @ modes.view(pattern).gram.T)).sum(axis=2).real)
    used = fit.weights > 0
    spare = np.maximum((seen.ranks + seen.spare) @ used - fit.leverages().sum(axis=(0, 2, 3)), 0)
    return ((energies * used).sum(axis=0) + seen.noise) / (spare + 1)
