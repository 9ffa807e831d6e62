"""The estimation methods side by side on one recording, whose true channel nobody knows."""

from dataclasses import dataclass

import numpy as np

from sparsechan.analysis.excerpt import Excerpt
from sparsechan.analysis.held_out import trials
from sparsechan.link.receiver import Receiver
from sparsechan.standards import standard_named
from sparsechan.standards.interface import Frame

PATIENCE = 0.1  # The share of its time limit after which a method's whole time is foreseen.
TINY = 1e-30


@dataclass(frozen=True)
class Score:
    """One method's results, or the `refusal` that stands in their place.

    error_db  of its prediction of pilots that it never saw, with their own noise, relative to their power
    noise_db  its estimate of that noise, which is the least that the error could be
    seconds   spent estimating
    """

    method: str
    error_db: float | None = None
    noise_db: float | None = None
    good_frames: int | None = None
    frames: int | None = None
    seconds: float | None = None
    refusal: str | None = None


def score(excerpt: Excerpt, method: str, time_limit: float) -> Score:
    """Run a method twice: once with pilots held out, and once whole, to decode."""
    try:
        (error, noise), seconds = _held_out(excerpt, method, time_limit)
        frames = _frames(excerpt, method)
    except ValueError as refusal:
        return Score(method, refusal=str(refusal))
    good, count = (None, None) if frames is None else (sum(frame.crc_ok for frame in frames), len(frames))
    return Score(method, error, noise, good, count, seconds)


def _held_out(excerpt: Excerpt, method: str, time_limit: float) -> tuple[list[float], float]:
    """Batches are averaged in decibels, so that a collision or a spike does not decide the ranking."""
    ratios, seconds, done, total = [], 0.0, 0, excerpt.symbols
    for trial in trials(excerpt, method):
        seconds, done = seconds + trial.seconds, done + trial.symbols
        if seconds > PATIENCE * time_limit and (needed := seconds * total / done) > time_limit:
            raise ValueError(f"it would take about {needed:.3g} s; raise --time-limit or lower --symbols")
        error, noise, power = trial.sums
        if power > 0 and np.isfinite(trial.sums).all():
            ratios.append((error / power, noise / power))
    if not ratios:
        raise ValueError("too few pilot symbols were found, in each burst or precoding block, to hold any out")
    return np.mean(10 * np.log10(np.array(ratios) + TINY), axis=0).tolist(), seconds


def _frames(excerpt: Excerpt, method: str) -> list[Frame] | None:
    """The decoded frames, or None if the waveform's have no checksum."""
    if standard_named(excerpt.waveform.standard).decoder is None:
        return None
    chain = Receiver(excerpt.waveform, excerpt.antennas, method)
    last = excerpt.stretches[-1]
    frames = [f for part in excerpt.stretches for batch in chain._receive([part], part is last) for f in batch.frames]
    return [frame for frame in frames if "not_decoded" not in frame.fields]
