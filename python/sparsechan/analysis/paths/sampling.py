"""Gathering a receiver's channel estimates into windows of evenly spaced snapshots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.channel import ChannelBatch
from sparsechan.checks import quantity
from sparsechan.link.stamps import FrameTag
from sparsechan.recording.channel_snapshots import Snapshots, needed_carriers
from sparsechan.waveform import Waveform

LEAST_REACH_HZ, REACH_IN_SPREADS = 250.0, 3.0  # The Doppler shifts that snapshots tell apart, unless the user says.
FEWEST_SNAPSHOTS, MOST_SNAPSHOTS = 8, 256
MAP_SNAPSHOTS = 64  # In the window of a delay-Doppler map, and so its number of Doppler bins.
MOST_BURSTS, MOST_SENDERS = 16, 4  # In one window. The rest are passed over, which bounds the work.
MOST_TRANSMITTERS = 2  # A second one still shows a cluster that has faded on the first. Bursts may shift it in delay.
SHORTEST_INTERVAL_S, LONGEST_INTERVAL_S = 1e-3, 3600.0


class Window(NamedTuple):
    """Snapshots of the first transmit antennas, within one lock or of one `sender`'s bursts.

    epoch           the whole second from which their times count
    timing          how far the synchroniser had moved delay zero by the first of them, since its first lock
    frame           the last one's
    noise_variance  of a resource element
    """

    snapshots: Snapshots
    epoch: int
    timing: float
    frame: FrameTag
    noise_variance: float
    sender: str


@dataclass
class _Gathered:
    sender: str
    frames: list[FrameTag] = field(default_factory=list)
    places: list[int] = field(default_factory=list)
    responses: list[ComplexArray] = field(default_factory=list)
    noise_variance: float = 0.0

    def add(self, frame: FrameTag, place: int, channel: ChannelBatch, symbol: int) -> None:
        columns = _columns(frame.waveform)
        self.frames.append(frame)
        self.places.append(place)
        links = slice(1 if frame.waveform.burst else MOST_TRANSMITTERS)
        rows = channel.rows[:, links].take(columns, axis=3)
        self.responses.append((channel.weights[:, links, symbol, None] @ rows)[:, :, 0])
        if len(self.places) <= FEWEST_SNAPSHOTS:
            self.noise_variance = float(channel.noise_variance[:, columns].mean())


class Sampler:
    """Makes a window of each `interval` seconds of signal, or of as much as its first `most` snapshots cover.

    `max_doppler` sets their spacing, and is by default taken from the Doppler spread.
    """

    def __init__(
        self, interval: float | str = 0.1, max_doppler: float | str | None = None, most: int = MOST_SNAPSHOTS
    ) -> None:
        self._most = most
        self.interval = quantity("the interval between updates", interval, "s")
        if not SHORTEST_INTERVAL_S <= self.interval <= LONGEST_INTERVAL_S:
            raise ValueError(f"the interval between updates must be from 1 ms to an hour, not {interval}")
        self._reach = quantity("max_doppler", max_doppler, "Hz") if max_doppler else None
        if self._reach is not None and self._reach < 0:
            raise ValueError(f"max_doppler must be positive, or 0 for automatic, not {max_doppler}")
        self._gathered: dict[object, _Gathered] = {}
        self._latest: FrameTag | None = None
        self._began: FrameTag | None = None  # The first burst of the windows being gathered.
        self._anchor: Window | None = None
        self._named = self._fresh = False  # Whether any burst has named its sender; whether a lock has no window yet.
        self._step = self._count = self._wait = 0  # In symbols: between snapshots, and until the next.
        self._rest = 0  # Symbols from a window's last snapshot to the next window's first.

    @property
    def has_taken(self) -> bool:
        return self._latest is not None

    def take(self, frame: FrameTag, first: int, channels: Sequence[ChannelBatch], resumed: bool) -> list[Window]:
        """Take the batches that start at symbol `first` of a frame, and return the windows that they complete."""
        latest, self._latest, waveform = self._latest, frame, frame.waveform
        changed = latest is None or latest.retunes != frame.retunes or latest.shared_clock != frame.shared_clock
        if waveform.burst:
            over = changed or (self._began and not 0 <= frame.time.since(self._began.time) < self.interval)
            windows = self.flush() if over else []
            if first == frame.first and channels:
                self._take_burst(frame, channels[0])
            return windows
        windows = self.flush() if resumed or changed or (latest and latest.waveform is not waveform) else []
        for channel in channels:
            while self._wait < channel.symbols:
                if not self._gathered:
                    self._plan(waveform, channel)
                own = self._gathered[None]
                own.add(frame, first + self._wait, channel, self._wait)
                self._wait += self._step if len(own.places) < self._count else self._rest
                if len(own.places) == self._count:
                    windows.append(self._window(self._gathered.pop(None)))
            self._wait, first = self._wait - channel.symbols, first + channel.symbols
        return windows

    def flush(self) -> list[Window]:
        """Return what is left at a break or at the end. A short window is of use only where it is a lock's only one."""
        gathered, self._gathered, self._began, self._wait = self._gathered, {}, None, 0
        if None in gathered:
            least = FEWEST_SNAPSHOTS if self._fresh else max(FEWEST_SNAPSHOTS, self._count // 2)
            chosen = [own for own in gathered.values() if len(own.places) >= least]
        else:  # Of each sender, the kind of burst that came most often. Unnamed ones may be anybody's.
            by_count = sorted(gathered.values(), key=lambda own: -len(own.places))
            senders = {own.sender: own for own in reversed(by_count) if own.sender or not self._named}
            chosen = [own for own in by_count if senders.get(own.sender) is own][:MOST_SENDERS]
        windows = [self._window(own) for own in chosen]
        self._fresh = True
        return windows

    def _plan(self, waveform: Waveform, channel: ChannelBatch) -> None:
        symbol_s = waveform.frame_len / waveform.symbols / waveform.sample_rate
        spread = channel.statistics.doppler_spread if channel.statistics else math.nan
        reach = self._reach or max(LEAST_REACH_HZ, REACH_IN_SPREADS * np.nan_to_num(spread))
        symbols = max(round(self.interval / symbol_s), FEWEST_SNAPSHOTS)
        self._step = max(min(int(0.5 / (reach * symbol_s) + 1e-6), symbols // FEWEST_SNAPSHOTS), 1)
        self._count = min(symbols // self._step, self._most)
        self._rest, self._gathered[None] = symbols - self._step * (self._count - 1), _Gathered("")

    def _take_burst(self, frame: FrameTag, channel: ChannelBatch) -> None:
        waveform, sender = frame.waveform, sender_of(frame)
        self._began, self._named = self._began or frame, self._named or bool(sender)
        own = self._gathered.setdefault((sender, waveform.transmitters, len(waveform.carriers)), _Gathered(sender))
        if len(own.places) < min(MOST_BURSTS, self._most):
            own.add(frame, frame.first, channel, 0)

    def _window(self, own: _Gathered) -> Window:
        frames, waveform, epoch = own.frames, own.frames[0].waveform, own.frames[0].time.seconds
        times = [frame.time_of(place) for frame, place in zip(frames, own.places, strict=True)]
        resumed = np.full(len(frames), waveform.burst)
        resumed[0] |= frames[0].resumed and own.places[0] == frames[0].first
        snapshots = Snapshots(
            waveform,
            waveform.carriers[needed_carriers(waveform)],
            np.array(own.responses),
            np.array([time.seconds - epoch + time.fraction for time in times]),
            np.array(own.places),
            resumed,
            np.array([frame.carrier_offset_hz for frame in frames]),
            np.array([frame.clock_offset_ppm for frame in frames]),
            np.array([frame.phase_after(time.since(frame.time)) for frame, time in zip(frames, times, strict=True)]),
        )
        timing, anchor = 0.0, self._anchor
        if anchor and anchor.snapshots.waveform is waveform and not waveform.burst:
            both = anchor.snapshots[:1].then(snapshots[:1], epoch - anchor.epoch)
            timing = anchor.timing + both.timing()[1]
        self._anchor, self._fresh = Window(snapshots, epoch, timing, frames[-1], own.noise_variance, own.sender), False
        return self._anchor


def sender_of(frame: FrameTag) -> str:
    """As a channel file names it."""
    beam = frame.waveform.beam_of(frame.first)
    return frame.sender or ("" if beam is None else f"beam {beam}")


@lru_cache(maxsize=64)
def _columns(waveform: Waveform) -> IntArray:
    return waveform.columns[needed_carriers(waveform)]
