"""Which antennas share a profile: all of them, all once their timing is undone, or only some."""

from dataclasses import dataclass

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


def learn(looks: list[Look], layout: Layout, antennas: int) -> list[Group]:
    """Sort the antennas into groups and fit each. An antenna that holds only zeros is in none."""
    with np.errstate(invalid="ignore"):
        live = np.flatnonzero(mean_powers(looks, antennas) > 1e-60)
    if not len(live):
        return []
    shared = _shared_fit(select_antennas(looks, live), layout, len(live))
    if len(live) == 1:
        return [Group(live, shared)]
    loners = []
    for place, antenna in enumerate(live):
        own = select_antennas(looks, live[place : place + 1])
        cost, suspect = _assess(own, shared, place)
        if suspect:
            alone = Fitter(own, layout, np.zeros(1)).run()
            if _assess(own, alone, 0)[0] + PATH_PRICE * len(alone.profile.delays) + PROFILE_PRICE < cost:
                loners.append(Group(np.array([antenna]), alone))
    if not loners:
        return [Group(live, shared)]
    rest = np.setdiff1d(live, [group.antennas[0] for group in loners])
    return loners + ([Group(rest, _shared_fit(select_antennas(looks, rest), layout, len(rest)))] if len(rest) else [])


def relearn(looks: list[Look], groups: list[Group]) -> list[Group]:
    """Bring each group's fit up to date with new looks, which is much quicker than `learn`."""
    return [
        Group(
            group.antennas,
            Fitter(select_antennas(looks, group.antennas), group.fit.profile.layout, group.fit.shifts, group.fit.profile)
            .run(align=bool(group.fit.shifts.any())),
        )
        for group in groups
    ]  # fmt: skip


def _shared_fit(looks: list[Look], layout: Layout, antennas: int) -> Fit:
    plain = Fitter(looks, layout, np.zeros(antennas)).run()
    if antennas == 1:
        return plain
    # One antenna's profile is as sharp as its paths, where that of all is smeared by their timing.
    best = int(plain.gains.argmax())
    reference = Fitter(select_antennas(looks, np.array([best])), layout, np.zeros(1)).run()
    fitter = Fitter(looks, layout, _rough_shifts(looks[0], layout, plain.noise, best), reference.profile)
    fitter.noise = plain.noise
    fitter.profile = reference.profile.scaled(plain.profile.power / reference.profile.power)
    fitter.align_only(rounds=4)
    if np.ptp(fitter.shifts) < 0.1 * layout.cell / max(plain.profile.power, 1) ** 0.5:
        return plain
    aligned = fitter.run(align=True)
    return aligned if _price(looks, aligned) + SHIFT_PRICE * antennas < _price(looks, plain) else plain


def _rough_shifts(look: Look, layout: Layout, noise: FloatArray, reference: int) -> FloatArray:
    """The timing at which each antenna's delay spectrum best matches the reference antenna's."""
    size = fft.next_fast_len(8 * look.positions.lags.count)
    heights = fft.rfft(np.sqrt(np.maximum(delay_spectra(look, len(noise), size) / noise[:, None] - 2, 0)))
    match = fft.irfft(heights * heights[reference].conj(), size)
    shifts = fft.fftfreq(size) / look.positions.lags.step
    return shifts[np.where(abs(shifts) <= MAX_SHIFT_CELLS * layout.cell, match, -np.inf).argmax(axis=1)]


def _evidence(looks: list[Look], fit: Fit, antennas: slice, gain: float = 1.0) -> Evidence:
    snapshots = [Snapshots(look, fit.shifts[antennas]) for look in looks]
    profile, noise = fit.profile.scaled(gain), fit.noise[antennas]
    for _ in range(0 if all(look.positions.exact for look in looks) else 2):
        for each, view in zip(snapshots, Evidence(snapshots, profile, noise).views, strict=True):
            each.move_to_nodes(view)
    return Evidence(snapshots, profile, noise)


def _price(looks: list[Look], fit: Fit) -> float:
    return float(_evidence(looks, fit, slice(None)).costs().sum()) + PATH_PRICE * len(fit.profile.delays)


def _assess(looks: list[Look], fit: Fit, place: int) -> tuple[float, bool]:
    """One antenna's cost under a fit, and whether its parts' powers stray from the fit's more than fading explains."""
    evidence = _evidence(looks, fit, slice(place, place + 1), float(fit.gains[place]))
    (seen, expected), modes = evidence.statistics, evidence.modes
    ratios = np.r_[seen.paths[:, 0] / expected.paths[:, 0], seen.segments / expected.segments]
    taken = np.r_[np.minimum(modes.paths.sum(axis=1), 1), modes.segments]
    gain = evidence.count * float(taken @ (ratios - 1 - np.log(ratios)))
    parts = float(np.minimum(taken, 1).sum())
    return float(evidence.costs()[0]), gain > 0.6 * parts + 2 * parts**0.5
