"""Blocks that prepare their output in chunks of any length, and send each as the buffers have room."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gnuradio import gr
from sparsechan.blocks.base import WORK_DONE, Block
from sparsechan.blocks.tags import FRAME


@dataclass
class Chunk:
    """`count` items for each port that is in use, and tags as (port, item, key, value)."""

    count: int
    items: dict[int, np.ndarray] = field(default_factory=dict)
    tags: list[tuple[int, int, Any, Any]] = field(default_factory=list)
    starts_frame: bool = False

    @classmethod
    def of(cls, ports: np.ndarray) -> "Chunk":
        return cls(ports.shape[1], dict(enumerate(ports)))

    def start_frame(self, value: Any) -> None:
        """Put a `frame` tag on the first item of each port."""
        self.tags += [(port, 0, FRAME, value) for port in self.items]
        self.starts_frame = True


class _ChunkBlock(Block):
    def __init__(self, name: str, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        super().__init__(name, inputs, outputs)
        self._unsent: deque[Chunk] = deque()
        self._sent = 0  # Of the first of those.

    def _send(self, outputs: list[np.ndarray], done: int) -> int:
        """Go on filling the `outputs` after the items that are `done`, and return how many are done then."""
        while self._unsent and done < len(outputs[0]):
            chunk = self._unsent[0]
            if not self._sent:
                offset = self.gateway.nitems_written(0) + done
                for port, item, key, value in chunk.tags:
                    self.gateway.add_item_tag(port, offset + item, key, value)
            count = min(chunk.count - self._sent, len(outputs[0]) - done)
            for port, items in chunk.items.items():
                outputs[port][done : done + count] = items[self._sent : self._sent + count]
            done, self._sent = done + count, self._sent + count
            if self._sent == chunk.count:
                self._unsent.popleft()
                self._sent = 0
        return done


class ChunkSource(_ChunkBlock, gr.sync_block):
    """Sends what `next_chunk` gives, until that is None and `exhausted` is true."""

    exhausted = False

    def __init__(self, name: str, outputs: Sequence[Any], buffer_items: int) -> None:
        super().__init__(name, [], outputs)
        self.size_buffers(buffer_items)

    def next_chunk(self) -> Chunk | None:
        raise NotImplementedError

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        done = 0
        while (done := self._send(output_items, done)) < len(output_items[0]):
            exhausted, chunk = self.exhausted, self.next_chunk()
            if chunk is None:
                return done or (WORK_DONE if exhausted else 0)
            self._unsent.append(chunk)
        return done


class Converter(_ChunkBlock, gr.basic_block):
    """Has one output, whose rate is not fixed. It takes more input only once all that it made is sent."""

    def convert(self, inputs: list[np.ndarray], offset: int) -> int:
        """`put` what comes of the first few `inputs`, which start at that `offset`, and return how many they were."""
        raise NotImplementedError

    def put(self, items: np.ndarray, tags: Sequence[tuple[int, Any, Any]] = ()) -> None:
        """The `tags` are (item, key, value)."""
        self._unsent.append(Chunk(len(items), {0: items}, [(0, *tag) for tag in tags]))

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0 if self._unsent else 1] * ninputs

    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        start, waiting, taken, done = self.gateway.nitems_read(0), min(map(len, input_items)), 0, 0
        while (done := self._send(output_items, done)) < len(output_items[0]) and taken < waiting:
            taken += self.convert([port[taken:waiting] for port in input_items], start + taken)
        self.gateway.consume_each(taken)
        return done

    def frame_tag(self, offset: int, count: int) -> tuple[Any, int]:
        """The value of the `frame` tag at that `offset` or None, and how many of `count` items come before the next."""
        value = None
        for tag in self.gateway.get_tags_in_range(0, offset, offset + count, FRAME):
            if tag.offset == offset:
                value = tag.value
            else:
                count = min(count, tag.offset - offset)
        return value, count
