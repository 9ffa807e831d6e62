"""Change detection: what the newest pilot symbols say about the prior, and about the symbols before them."""

import numpy as np
from scipy import fft

from sparsechan.arrays import BoolArray
from sparsechan.estimation.tracking import tuning
from sparsechan.estimation.tracking.chance import chance_limit
from sparsechan.estimation.tracking.modes import Modes
from sparsechan.estimation.tracking.observations import Observations
from sparsechan.estimation.tracking.schedule import Schedule
from sparsechan.estimation.tracking.time_filter import Fit


def loud(seen: Observations) -> BoolArray:
    """Which [symbol, rx] hold far more beyond the modes than the usual noise, and much beside what is in them."""
    noisy = seen.own_noise() > tuning.STEP_RATIO * seen.noise
    return seen.usable & noisy & (seen.left > tuning.LOUD_SHARE * seen.explained)


def drop_before_onset(seen: Observations, first: int) -> None:
    """While no path is known, leave out the symbols from `first` on that come before a rise in power."""
    powers, faint = (seen.left / seen.strengths[:, None])[first:], []
    for symbol, own in enumerate(powers, first):
        alike = np.sort(powers[seen.share_ports(symbol)[first:]], axis=0)
        faint.append(tuning.STEP_RATIO * own < alike[len(alike) // 2])
    seen.usable[first:] &= ~np.logical_and.accumulate(faint)


def drop_silent(seen: Observations, first: int, novel: bool) -> None:
    """From `first` on, leave out the symbols whose pilots were not sent: some antenna should hear them, and none does.

    If the batch is `novel`, its loud symbols hold other paths instead.
    """
    noise, ranks = seen.own_noise(), np.maximum(seen.ranks, 1)[:, None]
    spare = np.maximum(seen.spare, tuning.MIN_SPARE)[:, None]
    limits = ranks * chance_limit(1 / (1 / ranks + 1 / spare), tuning.ALARM_DEVIATIONS)
    quiet = (seen.explained < limits * noise) & ~(novel & loud(seen))
    snrs = ~quiet * seen.explained / (seen.strengths[:, None] * noise)
    for symbol in range(first, len(seen)):
        start = max(symbol - tuning.MAX_SILENCE, 0)
        # Two witnesses, since the last may be a silent symbol that chance made loud enough.
        heard = start + np.flatnonzero(seen.usable[start:symbol].any(axis=1))[-2:]
        before = (snrs * seen.usable)[heard if len(heard) else slice(symbol, None)].max(axis=0)
        due = seen.usable[symbol] & (before * seen.strengths[symbol] > tuning.SILENCE_DROP * limits[symbol])
        if due.any() and quiet[symbol, seen.usable[symbol]].all():
            seen.usable[symbol] = False


def novelty(schedule: Schedule, seen: Observations, modes: Modes, first: int) -> float:
    """Above one if what the modes leave of the symbols from `first` on is paths: one peak, or a raised delay window."""
    size, step = schedule.comb_size, schedule.comb_step
    spectrum, count, dimensions = np.zeros(size), 0, 0.0
    for pattern, symbols, senders in seen.by_pattern(first):
        view, places = modes.view(pattern), schedule.places[pattern]
        noise = seen.left[symbols] / np.maximum(seen.spare[symbols, None], 1)
        counted = seen.usable[symbols] & (seen.spare[symbols, None] >= tuning.MIN_SPARE)
        counted &= seen.left[symbols] > 2 * tuning.ROUNDING * seen.explained[symbols]
        residual = seen.values[symbols, :, senders][..., places] - seen.measured[symbols, :, senders] @ view.shapes.T
        lattice = np.zeros((counted.sum(), size), np.complex64)
        scaled = residual[counted] * view.weights / np.sqrt(noise[counted] * view.weights.sum())[:, None]
        lattice[:, schedule.comb_places[pattern]] = scaled
        spectrum += (abs(fft.ifft(lattice, norm="forward")) ** 2).sum(axis=0)
        count, dimensions = count + len(lattice), dimensions + len(lattice) * len(places)
    if not count:
        return 0.0
    bins = schedule.window_bins(step, size)
    inside = spectrum[bins % size] / count
    counts = seen.independence * np.array([count, dimensions * len(bins) / size])
    return float(np.max([inside.max(), inside.mean()] / chance_limit(counts, tuning.NOVELTY_DEVIATIONS)))


def misfit(seen: Observations, fit: Fit, first: int) -> float:
    """Above one if the symbols from `first` on are further from the filter than noise explains, in one mode or all."""
    squares, links = (each[first:] for each in fit.misfits())
    if not (dimensions := float(seen.ranks[first:] @ (links > 0).sum(axis=1))) >= 1:
        return 0.0
    means = squares.sum(axis=(0, 1)) / links.sum()
    limits = chance_limit(seen.independence * np.array([dimensions, links.sum()]), tuning.ALARM_DEVIATIONS)
    return float(np.max([means.mean(), means.max()] / limits))


def stepped(seen: Observations, modes: Modes, fit: Fit, symbol: int) -> bool:
    """Whether so much of the channel is so far from the filter, on some antenna, that it must be another channel."""
    squares, links = (each[symbol] for each in fit.misfits())
    limit = chance_limit(max(float(seen.ranks[symbol]), 1), tuning.ALARM_DEVIATIONS)
    least = links * max(tuning.STEP_RATIO, tuning.ALARM_MARGIN * limit)
    hit = (squares > least[:, None]) @ modes.powers
    return bool(np.any((squares.mean(axis=1) > least) & (hit > tuning.STEP_SHARE * modes.powers.sum())))
