"""The first and the last symbol of a signal that starts, stops or slips within a stretch."""

import math
from bisect import bisect_left
from collections.abc import Iterable

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.kernel.discriminators import LEAST_AMPLITUDE, LEAST_POWER
from sparsechan.sync.interface import Symbols
from sparsechan.sync.stretches import FEWEST_SYMBOLS
from sparsechan.sync.tracking_loop import TrackingLoop

FALSE_EDGE_RATE = 1e-3  # How often symbols that hold half the usual signal are cut off as noise.
LARGEST_SCORE = 8.0  # A pilot symbol is expected to score no more than this, so that a deep fade is no edge.
QUIET_SHARE = 0.25  # Of a pilot symbol's power. A long run without pilots and with less is noise too.
POWER_DROP = 0.5  # Of the one before. A stretch whose last pilot symbol has less power may hold the signal's end.


class EdgeFinder:
    """Tests the pilots of single symbols against the `loop`'s reference profile. Whole stretches have that `score`."""

    def __init__(self, loop: TrackingLoop, score: float) -> None:
        self._loop, self._score = loop, score

    def ends_in(self, chunks: list[Symbols], powers: FloatArray) -> bool:
        """Whether the loop's stretch, just read as `chunks` with those powers[rx, symbol], ends in noise."""
        loop = self._loop
        last = loop.stretch.last_pilots - (loop.symbol - loop.stretch.first)
        if last < 0 or sum(powers[:, last].tolist()) > POWER_DROP * loop.level:
            return False
        return self._noise_length(reversed(_places(chunks))) > 0

    def trim_start(self, chunks: list[Symbols]) -> list[Symbols]:
        """Return the `chunks` without the noise before the signal."""
        places = _places(chunks)
        return _between(chunks, self._noise_length(places), len(places))

    def trim_end(self, chunks: list[Symbols]) -> list[Symbols]:
        """Return the `chunks` without the noise after the signal."""
        places = _places(chunks)
        return _between(chunks, 0, len(places) - self._noise_length(reversed(places)))

    def trim_slip(self, chunks: list[Symbols], delay: float) -> list[Symbols]:
        """Return the `chunks` up to the first pilot symbol from which the paths are later by that `delay`."""
        places, score = _places(chunks), self._loop.reference.score
        pilots = [at for at, (chunk, index) in enumerate(places) if _has_pilots(chunk, index)]

        def is_late(at: int) -> bool:
            profiles, sent = self._profiles(*places[at])
            return score(profiles, len(sent), delay) > score(profiles, len(sent))

        return _between(chunks, 0, [*pilots, len(places)][bisect_left(pilots, True, key=is_late)])

    def _noise_length(self, places: Iterable[tuple[Symbols, int]]) -> int:
        """How many symbols are noise, from the outermost inwards, by a cumulative log-likelihood ratio."""
        decisive, total, least, length = -math.log(FALSE_EDGE_RATE), 0.0, 0.0, 0
        powers: list[float] = []
        inner = None  # The first pilot symbol of the signal.
        for number, (chunk, index) in enumerate(places):
            powers.append(float(np.mean(abs(chunk.values[:, index]) ** 2)))
            if _has_pilots(chunk, index):
                total += self._log_likelihood(chunk, index)
                if total < least:
                    least, length, inner = total, number + 1, None
                elif inner is None:
                    inner = number
                if total - least > decisive:
                    break
        if least > -decisive:
            quiet = inner is not None and inner > FEWEST_SYMBOLS and max(powers[:inner]) < QUIET_SHARE * powers[inner]
            return inner if quiet and inner else 0
        if inner is None:
            return len(powers)
        # Between two pilot symbols, only the power tells.
        threshold = math.sqrt(powers[length - 1] * powers[inner])
        return next((number for number in range(length, inner) if powers[number] > threshold), inner)

    def _log_likelihood(self, chunk: Symbols, index: int) -> float:
        """That a symbol's pilots are there at half their usual strength, against noise."""
        loop, stretches = self._loop, self._loop.stretches
        profiles, sent = self._profiles(chunk, index)
        score = loop.reference.score(profiles, len(sent))
        share = np.count_nonzero(sent) / stretches.comb_size / len(sent)  # Merged combs gather more than one symbol's.
        expected = min(self._score * min(share, 1) * math.sqrt(len(sent) / stretches.combs) / 2, LARGEST_SCORE)
        return expected * (score - expected / 2)

    def _profiles(self, chunk: Symbols, index: int) -> tuple[FloatArray, ComplexArray]:
        """A symbol's power delay profiles[rx, bin], and the pilots[tx, fft_len] of the antennas that sent any."""
        stretches, sent = self._loop.stretches, chunk.waveform.pilots[:, chunk.first + index]
        sent = sent[sent.any(axis=1)]
        observed = chunk.values[:, None, index, stretches.band] * (sent[:, stretches.band].conj() * stretches.taper)
        observed *= 1 / (abs(observed.view(np.float32)).max(axis=(1, 2), keepdims=True) + LEAST_AMPLITUDE)
        responses = fft.ifft(observed, stretches.bins, norm="forward")
        profiles = np.sum(responses.real**2 + responses.imag**2, axis=1) + LEAST_POWER
        return profiles / profiles.mean(axis=1, keepdims=True), sent


def _has_pilots(chunk: Symbols, index: int) -> bool:
    return bool(chunk.waveform.pilots[:, chunk.first + index].any())


def _between(chunks: list[Symbols], start: int, stop: int) -> list[Symbols]:
    """Their symbols from `start` to before `stop`, counted over all of them."""
    kept = []
    for chunk in chunks:
        length = chunk.values.shape[1]
        if start < length and stop > 0:
            kept.append(chunk.part(max(start, 0), min(stop, length)))
        start, stop = start - length, stop - length
    return kept


def _places(chunks: list[Symbols]) -> list[tuple[Symbols, int]]:
    return [(chunk, index) for chunk in chunks for index in range(chunk.values.shape[1])]
