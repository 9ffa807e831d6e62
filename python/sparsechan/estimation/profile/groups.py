"""Which antennas share a profile: all of them, all once their timing is undone, or only some."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.estimation.profile.evidence import Evidence, Snapshots
from sparsechan.estimation.profile.fit import Fit, Fitter, delay_spectra, mean_powers
from sparsechan.estimation.profile.looks import Look, select_antennas
from sparsechan.estimation.profile.model import Layout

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
    straying     how far its parts' powers are from the fit's; fading alone rarely passes 1
    timing_gain  what a change of its timing would take off the cost; about 0.5 by chance
    """

    cost: float
    straying: float
    timing_gain: float


def learn(looks: list[Look], layout: Layout, antennas: int, redundancy: float = 1.0) -> list[Group]:
    """Sort the antennas into groups and fit each. An antenna that holds only zeros is in none.

    `redundancy` is how many snapshots hold the same path gains.
    """
    live = _live(looks, antennas)
    if len(live) < 2:
        return learn_as_one(looks, layout, antennas)
    looks = select_antennas(looks, live)
    own_looks = [select_antennas(looks, np.array([place])) for place in range(len(live))]
    shared, assessments = _shared_fit(looks, own_looks, layout, redundancy)
    loners = []
    for place, (own, assessment) in enumerate(zip(own_looks, assessments, strict=True)):
        if assessment.straying > redundancy:
            alone = Fitter(own, layout, np.zeros(1)).run()
            price = redundancy * (PATH_PRICE * len(alone.profile.delays) + PROFILE_PRICE)
            if _assess(own, alone, 0).cost + price < assessment.cost:
                loners.append((place, alone))
    if not loners:
        return [Group(live, shared)]
    groups = [Group(live[place : place + 1], alone) for place, alone in loners]
    rest = np.setdiff1d(np.arange(len(live)), [place for place, _ in loners])
    if len(rest):
        fit = _shared_fit(select_antennas(looks, rest), [own_looks[place] for place in rest], layout, redundancy)[0]
        groups.append(Group(live[rest], fit))
    return groups


def learn_as_one(looks: list[Look], layout: Layout, antennas: int) -> list[Group]:
    """As `learn`, but quicker, by taking all antennas to share their paths and their timing."""
    live = _live(looks, antennas)
    return [Group(live, Fitter(select_antennas(looks, live), layout, np.zeros(len(live))).run())] if len(live) else []


def relearn(looks: list[Look], groups: list[Group], antennas: int, redundancy: float) -> list[Group] | None:
    """Bring the groups' fits up to date, which is much quicker than `learn`. Returns None if the groups look wrong."""
    if set(_live(looks, antennas)) != {antenna for group in groups for antenna in group.antennas}:
        return None
    updated = []
    for group in groups:
        before, own = group.fit, select_antennas(looks, group.antennas)
        fit = Fitter(own, before.profile.layout, before.shifts, before.profile).run(align=bool(before.shifts.any()))
        places = np.arange(len(group.antennas) if len(group.antennas) > 1 else 0)
        if any(
            _assess(select_antennas(own, place), fit, place[0]).straying > 2 * redundancy for place in places[:, None]
        ):
            return None
        updated.append(Group(group.antennas, replace(fit, profile=fit.profile.remembering(before.profile))))
    return updated


def _live(looks: list[Look], antennas: int) -> IntArray:
    with np.errstate(invalid="ignore"):
        return np.flatnonzero(mean_powers(looks, antennas) > 1e-60)


def _shared_fit(
    looks: list[Look], own_looks: list[list[Look]], layout: Layout, redundancy: float
) -> tuple[Fit, list[_Assessment]]:
    """Fit the antennas as they are and, if that fits them poorly, with their timing undone."""

    def assessed(fit: Fit) -> tuple[Fit, list[_Assessment]]:
        return fit, [_assess(own, fit, place) for place, own in enumerate(own_looks)]

    def cost(fit: Fit, assessments: list[_Assessment]) -> float:
        return sum(each.cost for each in assessments) + PATH_PRICE * len(fit.profile.delays)

    antennas = len(own_looks)
    plain, found = assessed(Fitter(looks, layout, np.zeros(antennas)).run())
    mistimed = sum(each.timing_gain for each in found) > redundancy * (0.5 * antennas + antennas**0.5)
    if antennas == 1 or not (mistimed or np.mean([each.straying for each in found]) > 0.8 * redundancy):
        return plain, found
    # One antenna's profile is as sharp as its paths, where that of all is smeared by their timing.
    best = int(plain.gains.argmax())
    reference = Fitter(own_looks[best], layout, np.zeros(1)).run()
    fitter = Fitter(looks, layout, _rough_shifts(looks[0], layout, plain.noise, best), reference.profile)
    fitter.align_only(rounds=4)
    aligned = assessed(fitter.run(align=True))
    return aligned if cost(*aligned) + redundancy * SHIFT_PRICE * antennas < cost(plain, found) else (plain, found)


def _rough_shifts(look: Look, layout: Layout, noise: FloatArray, reference: int) -> FloatArray:
    """The timing at which each antenna's delay spectrum best matches the reference antenna's."""
    size = fft.next_fast_len(8 * look.positions.lags.count)
    heights = fft.rfft(np.sqrt(np.maximum(delay_spectra(look, len(noise), size) / noise[:, None] - 2, 0)))
    match = fft.irfft(heights * heights[reference].conj(), size)
    shifts = fft.fftfreq(size) / look.positions.lags.step
    return shifts[np.where(abs(shifts) <= MAX_SHIFT_CELLS * layout.cell, match, -np.inf).argmax(axis=1)]


def _assess(looks: list[Look], fit: Fit, place: int) -> _Assessment:
    own, profile = slice(place, place + 1), fit.profile.scaled(float(fit.gains[place]))
    snapshots = [Snapshots(look, fit.shifts[own], profile) for look in looks]
    evidence = Evidence(snapshots, profile, fit.noise[own])
    if profile.segment_powers.sum() > 1 and not all(look.positions.exact for look in looks):
        for each, view in zip(snapshots, evidence.views, strict=True):
            each.move_to_nodes(view)
        evidence = Evidence(snapshots, profile, fit.noise[own])
    (seen, expected), modes = evidence.statistics, evidence.modes
    ratios = np.r_[seen.paths[:, 0] / expected.paths[:, 0], seen.segments / expected.segments]
    taken = np.r_[np.minimum(modes.paths.sum(axis=1), 1), modes.segments]
    gain = evidence.count * float(taken @ (ratios - 1 - np.log(ratios)))
    parts = float(np.minimum(taken, 1).sum())
    straying = gain / (0.6 * parts + 2 * parts**0.5 + 1e-9)
    return _Assessment(float(evidence.costs()[0]), straying, float(evidence.shift_steps()[1][0]))
