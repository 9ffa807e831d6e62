"""Bursts go through the equalizer and the decoder, and back to the estimator where that pays.

If the payload has a code, the decoder's bits are better decisions than the estimator's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from operator import attrgetter

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.channel import ChannelStatistics
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.bursts.estimator import Allocation, BurstEstimates, BurstEstimator, places_in
from sparsechan.estimation.bursts.statistics import Figures, Measures, Paths
from sparsechan.link.run import Run
from sparsechan.link.stamps import FrameTag
from sparsechan.standards.bursts import BurstFormat, Headers, add_measures
from sparsechan.standards.interface import Frame
from sparsechan.sync.interface import Symbols

SAFE_NOISE = 0.6  # Of the distance to a decision boundary. Noise of that amplitude crosses it once in a hundred.
_passes = attrgetter("crc_ok")


def joined(values: Sequence[ComplexArray]) -> tuple[ComplexArray, IntArray]:
    """Return all the bursts' values[rx, symbol, fft_len] in one, and the edges between them."""
    return np.concatenate(values, axis=1, dtype=np.complex64), np.cumsum([0, *[own.shape[1] for own in values]])


@dataclass
class Attempt:
    """One pass through the stages of some `bursts` of one kind, which have those `places` among all."""

    format: BurstFormat
    estimator: BurstEstimator
    places: list[int]
    bursts: Sequence[Symbols]
    headers: Headers
    held: Allocation
    found: BurstEstimates
    cells: ComplexArray = field(init=False)
    noise: FloatArray = field(init=False)
    bits: Sequence[bytes] = field(init=False)

    def equalize(self, equalizer: Equalizer) -> None:
        """It learns nothing from one burst for the next, so it may see any of them again."""
        self.cells, self.noise = equalizer.equalize(self.found.values, self.found.channels, rows=self.held.rows)

    def detect(self, equalizer: Equalizer) -> list["Burst"]:
        self.equalize(equalizer)
        frames, self.bits = self.format.decode(self.cells, self.noise, self.held.edges, self.headers)
        offsets, places = [own.carrier_offset_hz for own in self.bursts], range(len(frames))
        measures = Measures(self.estimator.meter, self.held.edges, offsets, *self.found[2:6])
        return list(map(Burst, self.bursts, frames, repeat(measures), places, repeat(self), places))

    def again(self, chosen: IntArray, other_filter: bool, decoded: Sequence["Burst"] | None) -> "Attempt":
        """Estimate the `chosen` bursts anew, perhaps with their bits as `decoded` for pilots."""
        bursts, headers = [self.bursts[at] for at in chosen], self.headers[chosen]
        values, edges = joined([burst.values for burst in bursts])
        held = self.format.allocate(headers, edges)
        if decoded:
            held.data[:] = False
            for header, start, earlier in zip(headers, edges, (decoded[at] for at in chosen), strict=False):
                self.format.remodulate(header, earlier.attempt.bits[earlier.place], held.known[:, start:])
        found = self.estimator.follow(values, held, self.found.fit.only(chosen), other_filter)
        return replace(self, bursts=bursts, headers=headers, held=held, found=found)

    def unsure(self) -> BoolArray:
        """Which bursts had a resource element too noisy for a safe decision."""
        noise, held = self.noise.reshape(len(self.noise), -1), self.held
        worst = np.maximum.reduceat(noise, held.edges[:-1] * self.noise.shape[2], axis=1).max(axis=0)
        distances = {key: abs(axes[0].real).min() for key, axes in {id(own): own for own in held.axes}.items()}
        return worst > (SAFE_NOISE * np.array([distances[id(axes)] for axes in held.axes])) ** 2


@dataclass(slots=True)
class Burst:
    """One burst as `synchronised`, its `frames`, and its `place` in the `attempt` that gave the best channel.

    Its place in the `measures`, which are those of the attempt that gave the frames, is `measured`.
    If the payload could not be read, the symbols end with the header or the training.
    """

    synchronised: Symbols
    frames: list[Frame]
    measures: Measures
    measured: int
    attempt: Attempt
    place: int
    sender: str | None = None
    paths: Paths | None = None

    @property
    def figures(self) -> Figures:
        return self.measures.figures[self.measured]

    @property
    def statistics(self) -> ChannelStatistics | None:
        return self.paths and self.measures.statistics(self.measured, self.paths)

    @property
    def span(self) -> slice:
        """Of its symbols in the attempt."""
        return slice(self.attempt.held.edges.item(self.place), self.attempt.held.edges.item(self.place + 1))

    def resolve_paths(self) -> Paths:
        return self.measures.paths(self.measured, self.synchronised.values)

    def tagged(self, tag: FrameTag) -> FrameTag:
        """The synchroniser's `tag`, with what has been found out since."""
        given, own = self.synchronised, self.figures
        return replace(
            tag, waveform=given.waveform, header=given.header, sender=self.sender, power_db=own.power_db,
            snr_db=own.snr_db, carrier_offset_hz=own.carrier_offset_hz, clock_offset_ppm=own.clock_offset_ppm,
        )  # fmt: skip

    def fill(self, run: Run, with_channel: bool) -> None:
        """Give its `run` the results. `with_channel`, its symbols also lose the phase and timing that were followed."""
        given, own, span = self.synchronised, self.attempt, self.span
        run.cells, run.noise, run.frames = own.cells[:, span], own.noise[:, span], self.frames
        if with_channel:
            place = given.waveform, 0, given.sample, *self.figures[2:4]
            run.symbols = Symbols(own.found.values[:, span], *place, True, header=given.header)
            run.frame = self.tagged(run.frame)
            run.channels = [replace(own.found.channels[self.place], statistics=self.statistics)]


def with_feedback(first: Attempt, equalizer: Equalizer, refine: bool) -> list[Burst]:
    """Each burst keeps the attempt in which most frames pass, or else that fits it best.

    With `refine`, one that passed gets a better channel and the same frames: from its bits if the decisions were
    unsure, and from its sender's prior.
    """
    best, whole = first.detect(equalizer), first.headers["whole"]
    may_retry, failed = first.format.has_code and first.estimator.decides, whole & _have_failures(best)

    def retry(which: BoolArray, other_filter: bool, decoded: list[Burst] | None) -> list[Burst]:
        latest, chosen = list(best), np.flatnonzero(which & _have_failures(best))
        found = first.again(chosen, other_filter, decoded).detect(equalizer) if len(chosen) else ()
        for at, burst in zip(chosen, found, strict=True):
            latest[at], gain = burst, _passed(burst) - _passed(best[at])
            if gain > 0 or (gain == 0 and not decoded and _misfit(burst) < _misfit(best[at])):
                best[at] = burst
        return latest

    if may_retry and failed.any():
        retry(failed, False, list(best))
        lost = failed & [not burst.frames[-1].crc_ok for burst in best]  # Or else the filter has held on to the end.
        retry(lost, True, retry(lost, True, None))
    for burst in best if first.format.names_senders else ():
        add_measures(burst.frames, *burst.figures[:3])
        for frame in burst.frames:
            burst.sender = burst.sender or frame.fields.get("sender")
    if may_retry and refine:
        _refine(first, best, np.flatnonzero(whole & ~failed & first.unsure()), equalizer)
    return best


def _refine(first: Attempt, bursts: list[Burst], unsure: IntArray, equalizer: Equalizer) -> None:
    """Give the `unsure` ones a channel from their bits, and all with a sender one under that sender's prior."""
    again = first.again(unsure, False, bursts) if len(unsure) else None
    for place, at in enumerate(unsure):
        assert again
        bursts[at].attempt, bursts[at].place = again, place
    if not (changed := [burst for burst in bursts if burst.sender or burst.attempt is again]):
        return
    channels = [burst.attempt.found.channels[burst.place] for burst in changed]
    channels = first.estimator.senders.refine(channels, [burst.sender for burst in changed], first.found.fit.modes)
    values, edges = joined([burst.attempt.found.values[:, burst.span] for burst in changed])
    held = first.held._replace(edges=edges, rows=first.format.waveform.rows(places_in(edges)))
    final = replace(first, held=held, found=first.found._replace(values=values, channels=channels))
    final.equalize(equalizer)
    for place, burst in enumerate(changed):
        burst.attempt, burst.place = final, place


def _have_failures(bursts: Sequence[Burst]) -> BoolArray:
    return np.array([not all(map(_passes, burst.frames)) for burst in bursts])


def _passed(burst: Burst) -> int:
    return sum(map(_passes, burst.frames))


def _misfit(burst: Burst) -> float:
    return float(np.log(burst.measures.noise[burst.measured]).sum())
