"""Pull-in: settling a new lock on the samples in which it was found, before any symbol is given out."""

import math

import numpy as np

from sparsechan.arrays import BoolArray, FloatArray
from sparsechan.sync.reference_profile import ReferenceProfile
from sparsechan.sync.tracking_loop import PRESENT_SCORE, TrackingLoop

CLOCK_ERROR = 60e-6  # The standard deviation that allows for 100 ppm and more.
KNOWN_CLOCK_ERROR = 0.2e-6  # The least after a loss, since the crystal may have drifted meanwhile.
SETTLING_STRETCHES = 8  # Fewer are gone through again, up to MOST_PASSES times, or once less after a loss.
MOST_PASSES = 3
SAME_CHANNEL = 0.6  # The likeness of two reference profiles from which the paths are put back where they were.
WINDOW_MARGIN = 0.08  # The share of the delay window that is kept before the first path.
FAINT_SHARE = 0.003  # Of the strongest path: four times its sidelobes. Such a path is worth a place in the window.
MOST_ALIASES, PROBED_STRETCHES = 4, 3  # Paths that may be a period early are tried, each at two FFTs a symbol.
ONSET_SCORE, ONSET_SHARE = 2.0, 0.05  # The signal starts with a score above this, and above this share of the best.


def pull_in(loop: TrackingLoop, start: int, stop: int, previous: TrackingLoop | None) -> bool:
    """Settle the `loop` on those samples, and take it to the signal's first symbol; or say that there is none.

    `previous` is the lock before, if it was on the same waveform.
    """
    if previous is not None:
        loop.clock.rate = previous.clock.rate
    loop.clock.reopen(CLOCK_ERROR)
    scores = [score for _, score in _run(loop, start, stop, learn_all=True)][1:]
    if scores and max(sum(scores) / np.sqrt(len(scores)), max(scores) / 2) < PRESENT_SCORE:
        return False
    _place(loop, start, stop)

    for _ in range(min(math.ceil(SETTLING_STRETCHES / (len(scores) + 1)), MOST_PASSES - bool(previous))):
        measured = _refine(loop, start, stop, previous)
    _place(loop, start, stop)
    if previous is not None:
        _restore(loop, previous.reference)

    # Stretches before the signal's start hold noise, or samples from before a gap.
    least = max(ONSET_SCORE, ONSET_SHARE * max((score for _, score in measured), default=0))
    onset = next((place for place, (_, score) in enumerate(measured) if score > least), 0)
    loop.seek(measured[onset][0] - loop.waveform.fft_len // 2 if onset else start)
    return True


def keep_in_window(loop: TrackingLoop) -> None:
    """Follow the paths with the FFT window. Move delay zero only if they are about to leave the delay window."""
    paths, (earliest, latest) = loop.reference.paths(placed=True), loop.reference.window
    if len(paths):
        slack, early = WINDOW_MARGIN * (latest - earliest) / 2, paths.min() - _first_delay(loop.reference)
        if paths.min() < earliest + slack or (paths.max() > latest - slack and early > slack):
            loop.shift(early)
    loop.advance = loop.reference.best_advance(loop.prefix)


def _run(loop: TrackingLoop, start: int, stop: int, learn_all: bool) -> list[tuple[int, float]]:
    """Follow the samples once, and return the position and the score of each stretch that was measured.

    With `learn_all`, the reference also takes the stretches that do not match it, as it must when it is empty.
    """
    loop.seek(start)
    measured = []
    while loop.needed <= stop:
        reading = loop.read(stop)
        measurement = loop.measure(reading)
        if measurement and (match := measurement.match):
            measured.append((loop.position, match.score))
            if learn_all and match.score <= PRESENT_SCORE:
                loop.reference.learn(match, loop.stretch, 0.0)
        loop.steer(reading, measurement)
        loop.settle()
    return measured


def _refine(loop: TrackingLoop, start: int, stop: int, previous: TrackingLoop | None) -> list[tuple[int, float]]:
    """Run once more. The pass before blurred the reference while the loops pulled in, so it is only a seed."""
    loop.reference.count = min(loop.reference.count, 1)
    loop.cfo.reopen()
    loop.clock.reopen(CLOCK_ERROR)
    # The same crystal was measured for far longer before, and that stands unless these samples contradict it.
    if previous and abs(loop.clock.rate - previous.clock.rate) * (stop - start) < loop.stretches.resolution:
        loop.clock.rate = previous.clock.rate
        loop.clock.reopen(max(previous.clock.rate_error, KNOWN_CLOCK_ERROR))
    return _run(loop, start, stop, learn_all=False)


def _first_delay(reference: ReferenceProfile) -> float:
    earliest, latest = reference.window
    return float(np.clip(0, earliest + WINDOW_MARGIN * (latest - earliest), (earliest + latest) / 2))


def _place(loop: TrackingLoop, start: int, stop: int) -> None:
    """Put the first path at delay zero."""
    reference, period = loop.reference, loop.stretches.alias_period
    paths = reference.paths(placed=False)
    if not len(paths):
        return
    # The pilots give delays only within a period, so some paths could lie on either side of the strongest.
    reach = reference.window[1] - _first_delay(reference) + loop.stretches.resolution
    leads = (paths[0] - paths) % period
    lead = leads[(leads <= reach) & (period - leads > reach)].max(initial=0)
    unsure = leads[(leads <= reach) & (leads > lead)][:MOST_ALIASES]
    if len(unsure):
        lead = unsure[_are_early(loop, paths[0] - unsure, start, stop)].max(initial=lead)
    loop.shift(paths[0] - lead - _first_delay(reference))
    _admit_pre_echoes(loop)
    loop.advance = reference.best_advance(loop.prefix)


def _admit_pre_echoes(loop: TrackingLoop) -> None:
    """Make a faint path before the delay window the first one, if the window still holds all that it does now."""
    reference, (earliest, latest) = loop.reference, loop.reference.window
    paths, first = reference.paths(placed=False, share=FAINT_SHARE), _first_delay(reference)
    last = paths[(paths >= earliest) & (paths <= latest)].max(initial=first)
    early = paths[(paths < earliest) & (last - paths < latest - first)]
    if len(early):
        loop.shift(early.min() - first)


def _are_early(loop: TrackingLoop, delays: FloatArray, start: int, stop: int) -> BoolArray:
    """Whether paths lie at those delays rather than a period later. Each is strongest in a window that suits it."""
    stretches, fft_len = loop.stretches, loop.waveform.fft_len
    gains, probed = np.zeros(len(delays)), 0
    loop.seek(start + fft_len)
    while probed < PROBED_STRETCHES and loop.needed + fft_len <= stop:
        if loop.symbol == loop.stretch.first and loop.stretch.pilots.combs:
            probed += 1
            for path, delay in enumerate(delays):
                later = delay + stretches.alias_period
                gains[path] += _power(loop, delay, loop.prefix - delay, stop) - _power(loop, later, -later, stop)
        loop.skip()
    return gains > 0


def _power(loop: TrackingLoop, delay: float, advance: float, stop: int) -> float:
    """The power at that delay, as seen through an FFT window that opens `advance` early."""
    measured = loop.measure(loop.read(stop, advance=advance))
    if measured is None or measured.match is None:
        return 0.0
    profile = loop.reference.antenna_weights @ measured.match.profiles
    return float(np.interp(delay / loop.stretches.bin_width, np.arange(len(profile)), profile, period=len(profile)))


def _restore(loop: TrackingLoop, earlier: ReferenceProfile) -> None:
    """Put the paths where they were in the `earlier` reference, if they are the same ones."""
    delay, likeness = loop.reference.delay_after(earlier)
    if likeness > SAME_CHANNEL:
        loop.shift(delay)
