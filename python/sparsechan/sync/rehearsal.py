"""Settling a new lock on the samples in which it was found, before any symbol is given out."""

import math

import numpy as np

from sparsechan.arrays import BoolArray, FloatArray
from sparsechan.sync.follower import PRESENT_SCORE, Follower
from sparsechan.sync.template import Template

CLOCK_ERROR = 60e-6  # The standard deviation that allows for 100 ppm and more.
KNOWN_CLOCK_ERROR = 0.2e-6
SETTLING_STRETCHES = 8  # Fewer are gone through again, up to MOST_PASSES times.
MOST_PASSES = 3
SAME_CHANNEL = 0.6  # The likeness of two templates from which the paths are put back where they were.
WINDOW_MARGIN = 0.08  # The share of the delay window that is kept before the first path.
MOST_ALIASES = 4
PROBED_STRETCHES = 3


def rehearse(follower: Follower, start: int, stop: int, previous: Follower | None) -> bool:
    """Settle the `follower` on those samples, and take it to the signal's first symbol; or say that there is none.

    `previous` is the lock before, if it was on the same waveform.
    """
    if previous is not None:
        follower.clock.rate = previous.clock.rate
    follower.clock.reopen(CLOCK_ERROR)
    scores = [score for _, score in _run(follower, start, stop, learn_all=True)][1:]
    if scores and max(sum(scores) / np.sqrt(len(scores)), max(scores) / 2) < PRESENT_SCORE:
        return False
    _place(follower, start, stop)

    for _ in range(min(math.ceil(SETTLING_STRETCHES / (len(scores) + 1)), MOST_PASSES)):
        measured = _refine(follower, start, stop, previous)
    _place(follower, start, stop)
    if previous is not None:
        _restore(follower, previous.template)

    # Stretches before the signal's start hold noise, or samples from before a gap.
    least = max(2.0, max((score for _, score in measured), default=0) / 20)
    onset = next((place for place, (_, score) in enumerate(measured) if score > least), 0)
    follower.seek(measured[onset][0] - follower.waveform.fft_len // 2 if onset else start)
    return True


def keep_in_window(follower: Follower) -> None:
    """Follow the paths with the FFT window. Move delay zero only if they are about to leave the delay window."""
    paths, (earliest, latest) = follower.template.paths(), follower.template.window
    if len(paths):
        slack, early = WINDOW_MARGIN * (latest - earliest) / 2, paths.min() - _first_delay(follower.template)
        if paths.min() < earliest + slack or (paths.max() > latest - slack and early > slack):
            follower.shift(early)
    follower.advance = follower.template.best_advance(follower.prefix)


def _run(follower: Follower, start: int, stop: int, learn_all: bool) -> list[tuple[int, float]]:
    """Follow the samples once, and return the position and the score of each stretch that was measured.

    With `learn_all`, the template also takes the stretches that do not match it, as it must when it is empty.
    """
    follower.seek(start)
    measured = []
    while follower.needed <= stop:
        reading = follower.read(stop)
        match = follower.match(reading)
        if match is not None:
            measured.append((follower.position, match.score))
            if learn_all and match.score <= PRESENT_SCORE:
                follower.template.learn(match.profiles, follower.stretch.combs, 0.0)
        follower.steer(reading, match)
        follower.settle()
    return measured


def _refine(follower: Follower, start: int, stop: int, previous: Follower | None) -> list[tuple[int, float]]:
    """Run once more. The pass before blurred the template while the loops pulled in, so it is only a seed."""
    follower.template.count = min(follower.template.count, 1)
    follower.carrier.reopen()
    follower.clock.reopen(CLOCK_ERROR)
    # The same crystal was measured for far longer before, and that stands unless these samples contradict it.
    if previous and abs(follower.clock.rate - previous.clock.rate) * (stop - start) < follower.stretches.resolution:
        follower.clock.rate = previous.clock.rate
        follower.clock.reopen(max(previous.clock.rate_error, KNOWN_CLOCK_ERROR))
    return _run(follower, start, stop, learn_all=False)


def _first_delay(template: Template) -> float:
    earliest, latest = template.window
    return float(np.clip(0, earliest + WINDOW_MARGIN * (latest - earliest), (earliest + latest) / 2))


def _place(follower: Follower, start: int, stop: int) -> None:
    """Put the first path at delay zero."""
    template, period = follower.template, follower.stretches.alias_period
    paths = template.paths()
    if not len(paths):
        return
    # The pilots give delays only within a period, so some paths could lie on either side of the strongest.
    reach = template.window[1] - _first_delay(template) + follower.stretches.resolution
    leads = (paths[0] - paths) % period
    lead = leads[(leads <= reach) & (period - leads > reach)].max(initial=0)
    unsure = leads[(leads <= reach) & (leads > lead)][:MOST_ALIASES]
    if len(unsure):
        lead = unsure[_are_early(follower, paths[0] - unsure, start, stop)].max(initial=lead)
    follower.shift(paths[0] - lead - _first_delay(template))
    follower.advance = template.best_advance(follower.prefix)


def _are_early(follower: Follower, delays: FloatArray, start: int, stop: int) -> BoolArray:
    """Whether paths lie at those delays rather than a period later. Each is strongest in a window that suits it."""
    stretches, fft_len = follower.stretches, follower.waveform.fft_len
    gains, probed = np.zeros(len(delays)), 0
    follower.seek(start + fft_len)
    while probed < PROBED_STRETCHES and follower.needed + fft_len <= stop:
        if follower.symbol == follower.stretch.first and follower.stretch.combs:
            probed += 1
            for path, delay in enumerate(delays):
                later = delay + stretches.alias_period
                gains[path] += _power(follower, delay, follower.prefix - delay) - _power(follower, later, -later)
        follower.skip()
    return gains > 0


def _power(follower: Follower, delay: float, advance: float) -> float:
    """The power at that delay, as seen through an FFT window that opens `advance` early."""
    profile = follower.template.antenna_weights @ follower.probe(advance).profiles
    return float(np.interp(delay / follower.stretches.bin_width, np.arange(len(profile)), profile, period=len(profile)))


def _restore(follower: Follower, earlier: Template) -> None:
    """Put the paths where they were in the `earlier` template, if they are the same ones."""
    delay, likeness = follower.template.delay_after(earlier)
    if likeness > SAME_CHANNEL:
        follower.shift(delay)
