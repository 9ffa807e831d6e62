"""Blocks that take their streams of symbols in batches, whose bounds depend on tags and never on buffers."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from gnuradio import gr
from sparsechan.blocks.base import Block, cell_ports, checked_antennas, checked_waveform, symbols_in_buffer, vectors
from sparsechan.blocks.cfr import CFR, CfrReader, symbols_in
from sparsechan.blocks.tags import END, FRAME, read_frame
from sparsechan.equalization.alamouti import stream_count
from sparsechan.estimation.results import ChannelBatch
from sparsechan.link.stamps import FrameTag, RadioTime
from sparsechan.waveform import Waveform

Tags = deque[tuple[int, Any, Any]]  # Each tag's offset, its key and itself, in order.


@dataclass
class Batch:
    """Consecutive symbols of one frame.

    inputs[port][symbol, width]  views of the buffers, which are valid only during the call that they are given to
    offset   the first symbol's number in the stream, as tags count
    first    its place in its frame
    resumed  whether it does not follow on from the batch before
    """

    inputs: list[np.ndarray]
    tags: list[Tags]
    offset: int
    count: int
    frame: FrameTag
    first: int
    resumed: bool
    read_channel: Callable[[], ChannelBatch] | None = None

    @property
    def waveform(self) -> Waveform:
        """As found."""
        return self.frame.waveform

    @property
    def time(self) -> RadioTime:
        """When the first symbol's prefix starts."""
        return self.frame.time_of(self.first)

    @cached_property
    def channel(self) -> ChannelBatch | None:
        """What the `cfr` tags say of these symbols, or of a run's first batch; None until each antenna has one."""
        return self.read_channel() if self.read_channel else None


def _until_break(tags: list[Tags], offset: int, count: int, starters: Sequence[Any]) -> int:
    """Cut `count` symbols short before a tag with one of the keys in `starters`, and after the stream's last symbol."""
    keys = set(map(id, starters))
    for own in tags:
        for at, key, _ in own:
            if at >= offset + count:
                break
            if key is END:
                count = at + 1 - offset
            elif at > offset and id(key) in keys:
                count = at - offset
    return count


class BatchBlock(Block, gr.sync_block):
    """Calls `process` for each batch, or run of them. A stream without `frame` tags is taken to start with a frame."""

    tagged_ports = 1  # How many of the inputs' tags are read.
    _batch_keys: tuple[Any, ...] = (FRAME,)  # The tags that start a batch.

    def __init__(
        self, name: str, waveform: Waveform, inputs: Sequence[Any], outputs: Sequence[Any], **options: Any
    ) -> None:
        super().__init__(name, inputs, outputs, **options)
        self.waveform = waveform
        self.size_buffers(symbols_in_buffer(waveform, len(inputs)))
        self._frame, self._place, self._resumed = FrameTag(waveform, waveform.symbols), 0, False
        self._awaited = 1
        self._unsent: list[np.ndarray] = []

    def start(self) -> bool:
        self._awaited, self._unsent = 1, []  # A restart empties the buffers, and counts items from 0 again.
        return super().start()

    def batch_size(self, offset: int, frame: FrameTag, first: int) -> int | None:
        """How many symbols to wait for from here, or None to take what has come. A gap or the end cuts it short."""
        return None

    def run_size(self, tags: list[Tags], offset: int, frame: FrameTag, first: int, count: int, most: int) -> int:
        """How many symbols to take at once, from a first batch of `count` up to the `most` that are at hand."""
        return count

    def process(self, batch: Batch, outputs: list[np.ndarray]) -> None:
        """Fill `outputs[port][symbol, width]`."""
        raise NotImplementedError

    def forward_tags(self, batch: Batch, port: int, outputs: Sequence[int], without: Sequence[Any] = ()) -> None:
        """Copy the batch's tags from an input `port` to those `outputs`, but for the keys in `without`."""
        unwanted = set(map(id, without))
        for _, key, tag in batch.tags[port]:
            if id(key) not in unwanted:
                for output in outputs:
                    self.gateway.add_item_tag(output, tag)

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        if self._awaited > 1:  # A gap or the stream's end may have been tagged meanwhile.
            offset, count = self.gateway.nitems_read(0), self._awaited
            self._awaited = _until_break([self._tags(0, offset, count)], offset, count, self._batch_keys)
        return [self._awaited] * ninputs

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        start, waiting = self.gateway.nitems_read(0), min(map(len, input_items))
        room = len(output_items[0]) if output_items else waiting
        done, self._awaited = self._send_rest(output_items), 1
        tags = [self._tags(port, start + done, waiting - done) for port in range(self.tagged_ports)]
        while done < min(waiting, room):
            offset = start + done
            self._read_tags(tags, offset)
            size = self.batch_size(offset, self._frame, self._place)
            at_hand = min(min(waiting, room) - done, self._frame.symbols - self._place)
            count = min(size or at_hand, self._frame.symbols - self._place, self._wanted_input)
            count = _until_break(tags, offset, count, self._batch_keys)
            if count > waiting - done:
                self._awaited = count
                break
            if count > room - done and done:
                break
            if count == size and count < at_hand:
                most = _until_break(tags, offset, at_hand, (FRAME,))
                count = self.run_size(tags, offset, self._frame, self._place, count, most)
            batch = self._take([port[done : done + count] for port in input_items], tags, offset)
            if count > room:
                self._unsent = [np.empty((count, *port.shape[1:]), port.dtype) for port in output_items]
                self.process(batch, self._unsent)
                return self._send_rest(output_items)
            self.process(batch, [port[done : done + count] for port in output_items])
            done += count
        return done

    def _send_rest(self, outputs: list[np.ndarray]) -> int:
        """Go on with a batch that was too long for the output buffers."""
        if not self._unsent:
            return 0
        count = min(len(self._unsent[0]), len(outputs[0]))
        for output, unsent in zip(outputs, self._unsent, strict=False):
            output[:count] = unsent[:count]
        self._unsent = [unsent[count:] for unsent in self._unsent if len(unsent) > count]
        return count

    def _tags(self, port: int, offset: int, count: int) -> Tags:
        """Equal keys are one PMT, which pybind11 gives one Python object, so `is` compares them."""
        return deque((tag.offset, tag.key, tag) for tag in self.gateway.get_tags_in_range(port, offset, offset + count))

    def _read_tags(self, tags: list[Tags], offset: int) -> None:
        if self._place >= self._frame.symbols:
            self._frame, self._place = self._frame.following(), 0
        for port, own in enumerate(tags):
            for at, key, tag in own:
                if at > offset:
                    break
                self._read_tag(port, offset, key, tag)

    def _read_tag(self, port: int, offset: int, key: Any, tag: Any) -> None:
        if key is FRAME and not port:
            self._frame = read_frame(tag.value, self.waveform)
            self._place, self._resumed = self._frame.first, self._frame.resumed

    def _take(self, inputs: list[np.ndarray], tags: list[Tags], offset: int) -> Batch:
        count = len(inputs[0])
        taken: list[Tags] = [deque() for _ in tags]
        for own, mine in zip(tags, taken, strict=True):
            while own and own[0][0] < offset + count:
                mine.append(own.popleft())
        batch = Batch(inputs, taken, offset, count, self._frame, self._place, self._resumed)
        self._place, self._resumed = self._place + count, False
        return batch


class ChannelBlock(BatchBlock):
    """Takes each antenna's tagged symbols, in the batches that their `cfr` tags describe."""

    _batch_keys = (FRAME, CFR)

    def __init__(self, name: str, waveform: Waveform, antennas: int, outputs: Sequence[Any], **options: Any) -> None:
        self.antennas = self.tagged_ports = checked_antennas(antennas)
        super().__init__(name, waveform, vectors(checked_waveform(waveform).fft_len, self.antennas), outputs, **options)
        self._reader = CfrReader()
        self._later: tuple[list[Any], int, int] | None = None  # The last tags of a run, and the symbols they cover.
        self._values: list[Any] = [None] * self.antennas
        self._starts, self._ends = [0] * self.antennas, [0] * self.antennas

    def start(self) -> bool:
        self._values, self._ends = [None] * self.antennas, [0] * self.antennas
        return super().start()

    def batch_size(self, offset: int, frame: FrameTag, first: int) -> int | None:
        return min((end - offset for end in self._ends if end > offset), default=None)

    def ends_together(self, offset: int) -> bool:
        """Whether every antenna's latest tag describes the symbols up to that one."""
        return self._ends == [offset] * self.antennas

    def later_batches(self, tags: list[Tags], start: int, stop: int) -> list[ChannelBatch]:
        """Read the whole batches from `start` to at most `stop`, for as long as all antennas' tags agree on them."""
        ports = [[(at, tag) for at, key, tag in own if key is CFR and start <= at < stop] for own in tags]
        channels, waveform = [], self._frame.waveform
        for number, found in enumerate(zip(*ports, strict=False)):
            values = [tag.value for _, tag in found]
            end = start + (symbols_in(values[0]) or stop + 1)
            if end > stop or any(
                at != start or symbols_in(value) != end - start or (len(own) > number + 1 and own[number + 1][0] < end)
                for (at, _), value, own in zip(found, values, ports, strict=True)
            ):
                break
            channels.append(self._read_channel(values, [0] * self.antennas, end - start, waveform))
            self._later = values, start, end
            start = end
        return channels

    def _read_tag(self, port: int, offset: int, key: Any, tag: Any) -> None:
        if key is CFR:
            self._values[port] = value = tag.value
            self._starts[port], self._ends[port] = offset, offset + (symbols_in(value) or 0)
        else:
            super()._read_tag(port, offset, key, tag)

    def _take(self, inputs: list[np.ndarray], tags: list[Tags], offset: int) -> Batch:
        batch = super()._take(inputs, tags, offset)
        if all(value is not None for value in self._values):
            skips = [offset - start for start in self._starts]
            count = min(batch.count, self._ends[0] - offset) if self._later else batch.count
            batch.read_channel = partial(self._read_channel, list(self._values), skips, count, batch.waveform)
        if self._later:
            (self._values, start, end), self._later = self._later, None
            self._starts, self._ends = [start] * self.antennas, [end] * self.antennas
        return batch

    def _read_channel(self, values: list[Any], skips: list[int], count: int, waveform: Waveform) -> ChannelBatch:
        channel = self._reader.read(values, skips, count, waveform.transmitters)
        if (shape := channel.rows.shape[1::2]) != (waveform.transmitters, waveform.fft_len):
            raise ValueError(
                f"a `cfr` tag holds {shape[0]} x {shape[1]} values, but the waveform has {waveform.transmitters} "
                f"transmit antenna(s) x {waveform.fft_len} subcarriers; give each antenna's response in turn"
            )
        return channel


class channel_reader(ChannelBlock):
    """The base of sinks for tagged symbols. Implement `take`, and `finish` if there is anything to close."""

    def __init__(self, name: str, waveform: Waveform, antennas: int) -> None:
        super().__init__(name, waveform, antennas, [])

    def process(self, batch: Batch, outputs: list[np.ndarray]) -> None:
        self.take(batch)

    def take(self, batch: Batch) -> None:
        raise NotImplementedError


class cell_reader(BatchBlock):
    """As `channel_reader`, for the equalizer's outputs: `batch.inputs` holds each stream's elements, then noise."""

    def __init__(self, name: str, waveform: Waveform) -> None:
        self.streams = stream_count(checked_waveform(waveform))
        super().__init__(name, waveform, cell_ports(waveform, self.streams), [])

    def process(self, batch: Batch, outputs: list[np.ndarray]) -> None:
        self.take(batch)

    def take(self, batch: Batch) -> None:
        raise NotImplementedError
