"""Which antennas share a profile: all of them, all once their timing is undone, or only some."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.estimation.profile.fit import Fit, Fitter, delay_spectra, mean_powers
from sparsechan.estimation.profile.likelihood import Likelihood, Snapshots
from sparsechan.estimation.profile.model import Layout
from sparsechan.estimation.profile.pilot_sets import PilotSet, select_antennas

MAX_SHIFT_CELLS = 3.0
# What a richer model must gain in log-likelihood for each timing, each path and each profile that it adds.
SHIFT_PRICE, PATH_PRICE, PROFILE_PRICE = 2.5, 2.5, 6.0


@dataclass(frozen=True)
class Group:
    """Antennas that share a fit. Its arrays follow their order."""

    antennas: IntArray
    fit: Fit


@dataclass(frozen=True)
class _Assessment:
    """How one antenna agrees with a fit.

    cost         its negative log-likelihood
    divergence     how far its parts' powers are from the fit's; fading alone rarely passes 1
    timing_gain  what a change of its timing would take off the cost; about 0.5 by chance
    """

    cost: float
    divergence: float
    timing_gain: float


def learn(pilot_sets: list[PilotSet], layout: Layout, antennas: int) -> list[Group]:
    """Sort the antennas into groups and fit each. An antenna that holds only zeros is in none."""
    live = np.flatnonzero(mean_powers(pilot_sets, antennas) > 1e-60)
    pilot_sets = select_antennas(pilot_sets, live)
    if len(live) < 2:
        return [Group(live, Fitter(pilot_sets, layout, np.zeros(1)).run())] if len(live) else []
    own_sets = [select_antennas(pilot_sets, np.array([place])) for place in range(len(live))]
    shared, assessments = _shared_fit(pilot_sets, own_sets, layout)
    apart = []
    for place, (own, assessment) in enumerate(zip(own_sets, assessments, strict=True)):
        if assessment.divergence > 1:
            alone = Fitter(own, layout, np.zeros(1)).run()
            price = PATH_PRICE * len(alone.profile.delays) + PROFILE_PRICE
            if _assess(own, alone, 0).cost + price < assessment.cost:
                apart.append((place, alone))
    if not apart:
        return [Group(live, shared)]
    groups = [Group(live[place : place + 1], alone) for place, alone in apart]
    rest = np.setdiff1d(np.arange(len(live)), [place for place, _ in apart])
    if len(rest):
        fit = _shared_fit(select_antennas(pilot_sets, rest), [own_sets[place] for place in rest], layout)[0]
        groups.append(Group(live[rest], fit))
    return groups


def _shared_fit(
    pilot_sets: list[PilotSet], own_sets: list[list[PilotSet]], layout: Layout
) -> tuple[Fit, list[_Assessment]]:
    """Fit the antennas as they are and, if that fits them poorly, with their timing undone."""

    def assessed(fit: Fit) -> tuple[Fit, list[_Assessment]]:
        return fit, [_assess(own, fit, place) for place, own in enumerate(own_sets)]

    def cost(fit: Fit, assessments: list[_Assessment]) -> float:
        return sum(each.cost for each in assessments) + PATH_PRICE * len(fit.profile.delays)

    antennas = len(own_sets)
    plain, found = assessed(Fitter(pilot_sets, layout, np.zeros(antennas)).run())
    mistimed = sum(each.timing_gain for each in found) > 0.5 * antennas + antennas**0.5
    if antennas == 1 or not (mistimed or np.mean([each.divergence for each in found]) > 0.8):
        return plain, found
    # One antenna's profile is as sharp as its paths, where that of all is smeared by their timing.
    best = int(plain.gains.argmax())
    reference = Fitter(own_sets[best], layout, np.zeros(1)).run()
    fitter = Fitter(pilot_sets, layout, _rough_shifts(pilot_sets[0], layout, plain.noise, best), reference.profile)
    fitter.align_only(rounds=4)
    aligned = assessed(fitter.run(align=True))
    return aligned if cost(*aligned) + SHIFT_PRICE * antennas < cost(plain, found) else (plain, found)


def _rough_shifts(pilot_set: PilotSet, layout: Layout, noise: FloatArray, reference: int) -> FloatArray:
    """The timing at which each antenna's delay spectrum best matches the reference antenna's."""
    size = fft.next_fast_len(8 * pilot_set.positions.lags.count)
    heights = fft.rfft(np.sqrt(np.maximum(delay_spectra(pilot_set, len(noise), size) / noise[:, None] - 2, 0)))
    match = fft.irfft(heights * heights[reference].conj(), size)
    shifts = fft.fftfreq(size) / pilot_set.positions.lags.step
    return shifts[np.where(abs(shifts) <= MAX_SHIFT_CELLS * layout.cell, match, -np.inf).argmax(axis=1)]


def _assess(pilot_sets: list[PilotSet], fit: Fit, place: int) -> _Assessment:
    own, profile = slice(place, place + 1), fit.profile.scaled(float(fit.gains[place]))
    snapshots = [Snapshots(pilot_set, fit.shifts[own], profile) for pilot_set in pilot_sets]
    likelihood = Likelihood(snapshots, profile, fit.noise[own])
    if profile.segment_powers.sum() > 1 and not all(pilot_set.positions.exact for pilot_set in pilot_sets):
        for each, factor in zip(snapshots, likelihood.factors, strict=True):
            each.move_to_nodes(factor)
        likelihood = Likelihood(snapshots, profile, fit.noise[own])
    (seen, expected), modes = likelihood.statistics, likelihood.modes
    ratios = np.r_[seen.paths[:, 0] / expected.paths[:, 0], seen.segments / expected.segments]
    taken = np.r_[np.minimum(modes.paths.sum(axis=1), 1), modes.segments]
    gain = likelihood.count * float(taken @ (ratios - 1 - np.log(ratios)))
    parts = float(np.minimum(taken, 1).sum())
    divergence = gain / (0.6 * parts + 2 * parts**0.5 + 1e-9)
    return _Assessment(float(likelihood.costs()[0]), divergence, float(likelihood.shift_steps()[1][0]))
