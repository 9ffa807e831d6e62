"""The paths' delays and powers, and one step that makes them likelier."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.tracking import tuning
from sparsechan.estimation.tracking.chance import chance_limit
from sparsechan.estimation.tracking.linear_algebra import steering
from sparsechan.estimation.tracking.schedule import Schedule


@dataclass(frozen=True)
class Snapshots:
    """Responses values[rx, snapshot, pilot] that share a delay profile. Their powers add up to that of one.

    precisions[pilot]  one over the variance of their noise
    signal[rx]         each antenna's part of the power of the paths that are known
    count              how many independent responses they are worth
    """

    values: ComplexArray
    precisions: FloatArray
    signal: FloatArray
    count: float


@dataclass
class DelayProfile:
    """Rising delays[path], off any grid, and powers[path] that sum to one. A cluster is a few paths close together."""

    delays: FloatArray = field(default_factory=lambda: np.zeros(0))
    powers: FloatArray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Step:
    """A likelier profile, how many paths it gained, and the share lacking[rx] of clear paths that an antenna lacks."""

    profile: DelayProfile
    added: int
    lacking: FloatArray
    independence: float  # Of the antennas' noise.


def improve(profile: DelayProfile, seen: Snapshots, schedule: Schedule, share: float, deviations: float) -> Step:
    """Add the paths that stand out by `deviations`. Move and weigh the others by that `share` of a full step."""
    subcarriers, weights = schedule.pilot_subcarriers - schedule.pilot_subcarriers.mean(), seen.precisions
    delays, powers = profile.delays, profile.powers * max(seen.signal.sum(), 1e-3 / weights.sum())
    values, paths = seen.values.reshape(-1, len(weights)).T, steering(subcarriers, delays) * powers**0.5
    matched = paths.conj().T * weights
    posterior = np.linalg.inv(np.eye(len(delays)) + matched @ paths)
    gains = posterior @ (matched @ values)  # In units of each path's amplitude.
    residual = (values - paths @ gains) * weights[:, None]
    independence = _independence((values - paths @ gains).T * weights**0.5, len(seen.signal))
    seen = replace(seen, count=seen.count * independence)

    def unexplained(others: ComplexArray) -> ComplexArray:
        """The products of `others[pilot, vector]` under the inverse of the snapshots' covariance."""
        shared = matched @ others
        return (others.conj().T * weights) @ others - shared.conj().T @ posterior @ shared

    new_delays = _peaks(residual, seen, schedule, deviations - tuning.SEARCH_MARGIN)[: tuning.MAX_PATHS - len(delays)]
    candidates = steering(subcarriers, new_delays)
    expected = np.maximum(unexplained(candidates).diagonal().real, 1e-6 * weights.sum())
    found = (abs(candidates.conj().T @ residual) ** 2).sum(axis=1) / expected
    real = found > chance_limit(seen.count, deviations)
    new_delays, new_powers = new_delays[real], ((found - 1) / expected)[real]

    determined = np.maximum(1 - posterior.diagonal().real, 1e-12)
    energies = (abs(gains) ** 2).reshape(len(gains), *seen.values.shape[:2]).sum(axis=2)
    lacking = _lacking(energies, determined, seen.signal)
    if share:
        slopes = paths * (-2j * np.pi * schedule.cell * subcarriers[:, None])
        # The second term is the covariance's determinant. Without it close paths would drift apart, to fit more noise.
        gradient = (gains.conj() * (slopes.conj().T @ residual)).sum(axis=1).real
        gradient -= ((matched @ slopes).conj() * posterior).sum(axis=0).real
        curvature = (unexplained(slopes) * (gains.conj() @ gains.T)).real
        curvature += np.diag(tuning.DAMPING * curvature.diagonal() + 0.5 / (seen.count * tuning.USUAL_SLIDE**2))
        spread = np.linalg.inv(curvature)
        slide, variances = spread @ gradient, spread.diagonal() / (2 * seen.count)
        slide *= np.maximum(share, 1 - tuning.CHANCE_SLIDE * variances / (slide**2 + 1e-300))
        slide = np.clip(slide, -tuning.MAX_SLIDE, tuning.MAX_SLIDE)
        growth = 1 + share * (energies.sum(axis=1) / (determined + tuning.PATH_PRICE / seen.count) - 1)
        distinctness = _distinctness(np.eye(len(delays)) - posterior, powers)
        delays = np.clip(delays + slide * schedule.cell, schedule.earliest, schedule.latest)
        delays, powers = _merged(delays, powers * growth, distinctness, weights.sum(), schedule.cell)

    delays, powers = np.r_[delays, new_delays], np.r_[powers, new_powers]
    order = np.argsort(delays, kind="stable")
    profile = DelayProfile(delays[order], powers[order] / (powers.sum() or 1))
    return Step(profile, len(new_delays), lacking, independence)


def _independence(residual: ComplexArray, antennas: int) -> float:
    """One if the antennas' noise is their own, and down to 1 / antennas if it is one interferer's."""
    rows = residual.reshape(antennas, -1)
    squares = abs(rows @ rows.conj().T) ** 2 + 1e-300 * np.eye(antennas)
    return float(squares.trace() / squares.sum())


def _peaks(residual: ComplexArray, seen: Snapshots, schedule: Schedule, deviations: float) -> FloatArray:
    """The delays at which the weighted `residual[pilot, snapshot]` stands out, the highest first."""
    size, step = schedule.search_size, schedule.search_step
    lattice = np.zeros((residual.shape[1], size), np.complex64)
    lattice[:, (schedule.pilot_subcarriers - schedule.pilot_subcarriers[0]) // step] = residual.T
    spectrum = (abs(fft.ifft(lattice, norm="forward")) ** 2).sum(axis=0) / seen.precisions.sum()
    bins = schedule.window_bins(step, size)
    before, level, after = (spectrum[(bins + shift) % size].astype(float) for shift in (-1, 0, 1))
    side_lobes = max(tuning.NEW_PATH_SHARE, 1 / (1 + len(residual) / tuning.SIDE_LOBE_PILOTS))
    least = max(chance_limit(seen.count, deviations), 1 + side_lobes * (level.max() - 1))
    peaks = np.flatnonzero((level > least) & (level > before) & (level >= after))
    peaks = peaks[np.argsort(-level[peaks], kind="stable")]
    before, level, after = (each[peaks] ** 0.5 for each in (before, level, after))
    offsets = 0.5 * (after - before) / (2 * level - before - after + 1e-300)
    return np.clip((bins[peaks] + offsets) / (step * size), schedule.earliest, schedule.latest)


def _distinctness(explained: ComplexArray, powers: FloatArray) -> FloatArray:
    """The SNR that a unit of power would have in the difference between each path and the next."""
    own = explained.diagonal().real / powers
    return own[:-1] + own[1:] - 2 * explained.diagonal(1).real / (powers[:-1] * powers[1:]) ** 0.5


def _merged(
    delays: FloatArray, powers: FloatArray, distinctness: FloatArray, precision: float, cell: float
) -> tuple[FloatArray, FloatArray]:
    """Drop the weak paths, and join neighbours that the snapshots cannot part."""
    kept, path = powers * precision > tuning.WEAKEST_PATH, 0
    while path + 1 < len(delays):
        pair = slice(path, path + 2)
        total = powers[pair].sum()
        near = kept[pair].all() and abs(delays[path + 1] - delays[path]) < cell / 2
        if near and distinctness[path] * powers[pair].prod() / total < tuning.MERGE_LOSS:
            delays[path], powers[path], kept[path + 1] = delays[pair] @ powers[pair] / total, total, False
            path += 2  # The next pair may owe its likeness to this one.
        path += 1
    return delays[kept], powers[kept]


def _lacking(energies: FloatArray, determined: FloatArray, signal: FloatArray) -> FloatArray:
    shares = signal / max(signal.sum(), 1e-300)
    clear = np.outer(determined, shares * len(shares)) > tuning.CLEAR_PATH * (1 - determined[:, None])
    absent = clear & (energies < tuning.ABSENT_SHARE * np.outer(energies.sum(axis=1), shares))
    return np.maximum(absent.sum(axis=0) - 0.5, 0) / np.maximum(clear.sum(axis=0), 1)
