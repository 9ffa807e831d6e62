"""The `auto` method on a stream: one track for all antennas, or one each if they turn out not to share their paths."""

from functools import lru_cache

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.estimation.interface import batches
from sparsechan.estimation.results import ChannelBatch
from sparsechan.estimation.tracking import track, tuning
from sparsechan.estimation.tracking.schedule import Schedule
from sparsechan.estimation.tracking.statistics import Description, describe
from sparsechan.estimation.tracking.track import Piece, Report
from sparsechan.kernel import with_native
from sparsechan.waveform import Waveform

Track = with_native("Track", track.Track)

REGROUPING_INTERVAL = 10  # Batches, counted from each frame's start, so that it does not depend on the calls.


class Tracker:
    """See StreamEstimator."""

    _description: Description

    def __init__(self, waveform: Waveform, antennas: int, lookahead: int) -> None:
        self.lookahead, self._waveform, self._schedule = lookahead, waveform, Schedule(waveform, lookahead)
        self._antennas, self._tracks = [list(range(antennas))], [Track(self._schedule, antennas)]
        self._reports: dict[int, Report] = {}
        self._time = self._next_first = self._described_at = 0
        self._place = lru_cache(maxsize=1024)(self._find_place)

    def interrupt(self) -> None:
        for own in self._tracks:
            own.interrupt()

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        if first != self._next_first:
            self.interrupt()
        count, period, channels = len(pilots[0]), REGROUPING_INTERVAL * (self.lookahead + 1), []
        self._next_first = first + count if self._waveform.burst else (first + count) % self._waveform.symbols
        for run in batches(first, count, period - 1):
            start = first + run.start
            if start % period == 0:
                self._regroup()
            rows, times, duration = self._place(start, run.stop - run.start)
            pieces = [
                own.update([pilots[antenna][run] for antenna in antennas], rows, times + self._time, start)
                for own, antennas in zip(self._tracks, self._antennas, strict=True)
            ]
            self._time += duration
            while pieces[0]:
                channels.append(self._next_batch(pieces))
        return channels

    def predict(self, place: int) -> ChannelBatch:
        """The channel of the next symbol, which has that `place` in its frame, from the earlier ones alone."""
        if place != self._next_first:
            self.interrupt()
        rows, times = np.array([self._waveform.symbols]), np.array([self._time])
        nothing = np.zeros((1, self._waveform.transmitters * self._waveform.fft_len), np.complex64)
        tracks = zip(self._tracks, self._antennas, strict=True)
        return self._next_batch([own.update([nothing] * len(antennas), rows, times, 0) for own, antennas in tracks])

    def _find_place(self, first: int, count: int) -> tuple[IntArray, IntArray, int]:
        """The symbols' rows of the grid, their times in samples from the first, and the time to the next."""
        starts = self._waveform.symbol_starts(first + np.arange(count + 1)).astype(np.int64)
        rows = self._waveform.rows(first + np.arange(count)).astype(np.int64)
        return rows, starts[:-1] - starts[0], int(starts[-1] - starts[0])

    def _regroup(self) -> None:
        """Every other antenna lacks a stranger's paths too, so all are parted."""
        if len(self._antennas[0]) > 1 and self._tracks[0].has_stranger():
            self._antennas = [[antenna] for antenna in self._antennas[0]]
            self._tracks = [self._tracks[0].part(antenna) for (antenna,) in self._antennas]

    def _next_batch(self, pieces: list[list[Piece]]) -> ChannelBatch:
        """Take the symbols up to the next cut in any track's `pieces`."""
        heads = [own.pop(0) for own in pieces]
        if new := {place: Report(*head[3]) for place, head in enumerate(heads) if head[3]}:
            self._describe(new)
        rows, weights, errors, _ = heads[0] if len(heads) == 1 else self._joined(heads, pieces)
        error_profile, noise_variance, statistics = self._description
        return ChannelBatch(rows, weights, error_profile, errors, noise_variance, statistics)

    def _describe(self, new: dict[int, Report]) -> None:
        """Under other cells' changing load the noise is reported many times as often as the paths need to be."""
        interval = tuning.REPORT_INTERVAL * self._schedule.interval
        is_fresh = self._described_at > max(interval, self._time - interval)
        noise_only = is_fresh and all(_noise_moved(self._reports.get(place), own) for place, own in new.items())
        self._reports |= new
        reports = [(antennas, self._reports[place]) for place, antennas in enumerate(self._antennas)]
        earlier, self._described_at = (self._description, self._described_at) if noise_only else (None, self._time)
        self._description = describe(self._waveform, self._schedule, reports, self._time, earlier)

    def _joined(self, heads: list[Piece], pieces: list[list[Piece]]) -> Piece:
        """One piece for all antennas, as long as the shortest of the `heads`. What is left of them goes back."""
        symbols, count = min(head[1].shape[2] for head in heads), max(head[0].shape[2] for head in heads)
        links = sum(map(len, self._antennas)), self._waveform.transmitters
        rows = np.zeros((*links, count, self._waveform.fft_len), np.complex64)
        weights, errors = np.zeros((*links, symbols, count), np.complex64), np.zeros((*links, symbols), np.float32)
        for antennas, (own_rows, own_weights, own_errors, _), waiting in zip(
            self._antennas, heads, pieces, strict=True
        ):
            rows[antennas, :, : own_rows.shape[2]], errors[antennas] = own_rows, own_errors[:, :, :symbols]
            weights[antennas, :, :, : own_rows.shape[2]] = own_weights[:, :, :symbols]
            if own_weights.shape[2] > symbols:
                waiting.insert(0, (own_rows, own_weights[:, :, symbols:], own_errors[:, :, symbols:], None))
        return rows, weights, errors, None


def _noise_moved(old: Report | None, new: Report) -> bool:
    return old is not None and len(old.noise) == len(new.noise) and track.noise_moved(old.noise, new.noise)
