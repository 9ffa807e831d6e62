"""Following a cell from one half frame to the next. Times are in the input's samples."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.standards.nr import block
from sparsechan.standards.nr.acquisition import Detection, corrected
from sparsechan.standards.nr.known_paths import KnownPaths
from sparsechan.standards.nr.measures import (
    DELAYS,
    NEAR,
    PREFIX_TAPS,
    TAPS,
    Errors,
    errors_of,
    paths_of,
    profiles,
)
from sparsechan.standards.nr.numerology import HALF_FRAME_S, symbol_period
from sparsechan.sync.buffer import SampleBuffer
from sparsechan.sync.interface import Symbols
from sparsechan.sync.loops import ClockLoop
from sparsechan.sync.pull_in import CLOCK_ERROR
from sparsechan.waveform import Waveform

USUAL_PERIOD, LONGEST_PERIOD = 4, 32  # Half frames, as are the next two.
THOROUGH_INTERVAL = 16  # Between steps of the settled loops, and between tests of the places that have had no block.
BEAM_MEMORY = 256  # For which a place that has had one is looked at every time.
SURVEY_INTERVAL = 8  # Longest periods. In one of them every half frame is looked at, and else only the cell's own.
MISSED_PERIODS = 3  # In a row, after which the cell is lost.
FALSE_BLOCK_RATE = 1e-6  # The share of empty places in which a block is found.
FURTHEST_TAPS = TAPS // 4  # From where it is expected, that a block is looked for.
REREAD_TAPS = 2  # Blocks that were further than this from where they were expected are read again.
TURN_MEMORY, OFFSET_MEMORY = 4, 32  # Steps of the loops.
SEARCH_TURNS, SEARCH_OFFSETS = 3, 6  # Steps that the search is worth, since it used all of a block's resource elements.


class _Block(NamedTuple):
    score: float
    kind: int
    profile: FloatArray


class CellTracker:
    """Looks in every place of a half frame where a block may be, and steers by the blocks that it finds.

    Half frames count from that of the `first` block, which lies after the sample `origin`. All beams share one timing
    and one frequency, so their delays can be compared.
    """

    def __init__(self, waveform: Waveform, first: Detection, origin: int, antennas: int) -> None:
        assert first.mib
        self.waveform, self.tuning, self._reader = waveform, first.tuning, first.reader
        self._pilots, self._parity, self._antennas = block.pilots(first.cell_id), first.mib.second_half, antennas
        self._wanted = waveform.parameters.get("beams", range(block.BEAMS))
        reader, places = first.reader, block.places_round(first.kind % block.BEAMS, first.reader.spacing)
        self._offsets = reader.sample_rate * np.array([place.time for place in places])
        self._indices, self._half_frame = [place.beam for place in places], HALF_FRAME_S * reader.sample_rate
        self._clock = ClockLoop(0.0, reader.prefix / 2, self._half_frame)
        self._clock.reopen(CLOCK_ERROR)
        self._clock.update(0.0, 0.0, math.inf, 0.0)
        self._margin = FURTHEST_TAPS * reader.length / TAPS + 2 * reader.prefix
        # The time is kept in two parts, so that it is as exact after a year as after a second.
        self._number, self._whole, self._fraction = 0, origin, first.time
        self._period, self._last_heard = LONGEST_PERIOD, 0
        self._turn_weight = self._offset_weight = 0.0
        self._paths = KnownPaths()
        self._heard = np.where(self._offsets == 0, 0, -np.inf)  # The last half frame with a block in each place.
        self._least = gammainccinv(antennas * np.array([1, PREFIX_TAPS // 2]), FALSE_BLOCK_RATE / len(NEAR))
        self._move(-math.floor((first.time + self._offsets[-1]) / self._half_frame))

    @property
    def start(self) -> int:
        """The first sample of the next half frame that is of use."""
        return self._whole + math.floor(self._offsets[self._places[0]] - self._margin)

    @property
    def stop(self) -> int:
        return self._whole + math.ceil(
            self._offsets[self._places[-1]] + block.SYMBOLS * self._reader.period + self._margin
        )

    @property
    def lost(self) -> bool:
        return self._number - self._last_heard > max(MISSED_PERIODS * self._period, LONGEST_PERIOD // 4)

    def seek(self, sample: int) -> None:
        """Go on after a gap that ends at that sample. The cell is not to blame for what it sent meanwhile."""
        skipped = max(
            math.floor((sample - self._whole - self._offsets[-1]) / (self._half_frame * (1 + self._clock.rate))) + 1, 0
        )
        self._last_heard += skipped
        self._move(skipped)

    def read(self, buffer: SampleBuffer) -> list[Symbols]:
        """Return the blocks of this half frame, as far as the `buffer` holds them."""
        samples, origin = buffer.view(min(self.stop, buffer.end)), buffer.start
        reach = min(round(self._clock.expect(0.0)[1] * TAPS / self._reader.length) - PREFIX_TAPS // 2, FURTHEST_TAPS)
        places, values = self._read(samples, origin, self._places)
        if not (blocks := self._detect(places, values, reach)):
            return []
        self._period, self._last_heard = math.gcd(self._period, self._number), self._number
        self._heard[list(blocks)] = self._number
        if self._thorough:
            strongest = max(blocks, key=lambda place: blocks[place].score)
            moved = self._steer_clock([own.profile for own in blocks.values()], reach, blocks[strongest].score)
            if abs(moved) > REREAD_TAPS:
                places, values = self._read(samples, origin, np.array(list(blocks)))
            for own in values[places == strongest]:
                self._steer_frequency(errors_of(own, self._pilots[blocks[strongest].kind]), blocks[strongest].score)
        return [
            self._symbols(own, place, blocks[place].kind)
            for own, place in zip(values, places.tolist(), strict=True)
            if place in blocks and self._indices[place] in self._wanted
        ]

    def skip(self) -> None:
        """Go to the next half frame that is worth reading."""
        surveying = (self._number + 1) // LONGEST_PERIOD % SURVEY_INTERVAL == 0
        self._move(1 if surveying or self._number < 0 else self._period - self._number % self._period)

    def _move(self, half_frames: int) -> None:
        number = self._number = self._number + half_frames
        whole, self._fraction = divmod(self._fraction + self._clock.advance(half_frames * self._half_frame), 1)
        self._whole += int(whole)
        unsettled = number < LONGEST_PERIOD or number - self._last_heard > self._period
        self._thorough = (
            number <= 0 or number % (min(self._period, USUAL_PERIOD) if unsettled else THOROUGH_INTERVAL) == 0
        )
        self._places: IntArray = np.flatnonzero(self._thorough | (self._heard >= self._heard.max() - BEAM_MEMORY))

    def _detect(self, places: IntArray, values: ComplexArray, reach: int) -> dict[int, _Block]:
        """The blocks in the `values` of those places, each as the likelier of the kinds that it may be."""
        second_half = self._parity != self._number % 2
        tried = [
            (at, kind) for at, own in enumerate(places) for kind in block.kinds_of(self._indices[own], second_half)
        ]
        if not tried:
            return {}
        rows, kinds = np.transpose(tried)
        powers = profiles(values[rows], self._pilots[kinds])
        found = map(_Block, self._scores(powers, reach).tolist(), kinds.tolist(), powers)
        ranked = sorted(zip(places[rows].tolist(), found, strict=True), key=lambda pair: (pair[0], pair[1].score))
        return {place: own for place, own in ranked if own.score > 1}

    def _times(self, places: IntArray, origin: int) -> FloatArray:
        return self._whole - origin + self._fraction + self._offsets[places] * (1 + self._clock.rate)

    def _read(self, samples: ComplexArray, origin: int, places: IntArray) -> tuple[IntArray, ComplexArray]:
        """Those of the `places` that the samples hold, and their values."""
        places = places[self._reader.holds(samples.shape[1], self._times(places, origin), self.tuning)]
        if not len(places):
            return places, samples[:0]
        return places, self._reader.read(samples, self._times(places, origin), self.tuning)

    def _scores(self, powers: FloatArray, reach: int) -> FloatArray:
        """As multiples of what noise reaches: in the strongest path, or in all the paths within a prefix."""
        near = powers[:, (NEAR[0] - reach <= DELAYS) & (NEAR[-1] + reach >= DELAYS)]
        sums = np.cumsum(near, axis=1)
        # The SSS is half as wide as the block, so two neighbouring taps hold much the same noise.
        spread = (sums[:, PREFIX_TAPS:] - sums[:, :-PREFIX_TAPS]).max(axis=1) / 2
        return np.maximum(near.max(axis=1) / self._least[0], spread / self._least[1])

    def _steer_clock(self, powers: list[FloatArray], reach: int, score: float) -> float:
        """Move the timing so that the paths stay where they were, and return by how many taps."""
        paths = sum(paths_of(own, self._antennas) for own in powers) * (abs(DELAYS) <= NEAR[-1] + reach)
        tap = self._reader.length / TAPS
        self._clock.update(self._paths.take(paths, reach) * tap, 0.0, PREFIX_TAPS * math.sqrt(score), 0.0)
        moved = self._clock.settle() / tap + self._paths.recentre()
        self._fraction += moved * tap
        self.tuning = replace(self.tuning, advance=self._paths.best_advance())
        return moved

    def _steer_frequency(self, errors: Errors, score: float) -> None:
        """The turn shows a change of frequency most exactly, but only the leakage tells it from a wrong step."""
        spacing, first = self._reader.spacing, not self._turn_weight
        self._turn_weight += score * (1 + SEARCH_TURNS * first) - self._turn_weight / TURN_MEMORY
        self._offset_weight += score * (1 + SEARCH_OFFSETS * first) - self._offset_weight / OFFSET_MEMORY
        turn = errors.turn * score / self._turn_weight
        offset = turn / (symbol_period(spacing) * spacing)
        offset += (errors.offset - offset) * score / self._offset_weight
        self.tuning = corrected(self.tuning, Errors(turn, offset), spacing)

    def _symbols(self, values: ComplexArray, place: int, kind: int) -> Symbols:
        waveform, sample = self.waveform, float(self._times(np.array(place), 0)) - self._reader.prefix
        offsets = self.tuning.frequency - waveform.parameters["ssb_offset"], self._clock.rate * 1e6
        return Symbols(block.centred(values, waveform.fft_len), waveform, kind * block.SYMBOLS, sample, *offsets, True)
