"""Sources that send prepared pieces, and the two halves of a block that must act when its input ends.

GNU Radio tells a Python block of that end only by stopping it, when it can no longer write. So a sink takes the
samples, and hands what it makes of them to a source, which ends later.
"""

import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pmt

from gnuradio import gr
from sparsechan.blocks.base import WORK_DONE, Block, OneBlasThread, samples_in_buffer
from sparsechan.blocks.front_end import FrontEnd
from sparsechan.blocks.tags import BREAK, END, RX_FREQ, RX_RATE, RX_TIME
from sparsechan.blocks.values import RadioTime, symbol

WAKE = symbol("wake")
LONGEST_WAIT_S = 0.05  # A block that waits cannot be stopped, so it returns to the scheduler this often.
PIECE_SAMPLES = 1 << 16  # Over all antennas. This much stays in the cache on its way to the synchroniser.

_RADIO_TAGS = {
    "time": (RX_TIME, RadioTime.from_pmt),
    "rate": (RX_RATE, pmt.to_double),
    "frequency": (RX_FREQ, pmt.to_double),
    "broken": (BREAK, pmt.is_true),
}


@dataclass
class Piece:
    """The same number of items for each port, and tags as (port, item, key, value)."""

    items: Sequence[np.ndarray]
    tags: list[tuple[int, int, Any, Any]] = field(default_factory=list)


class PieceSource(Block, gr.sync_block):
    """Sends what `next_piece` gives, until that is None and `exhausted` is true."""

    exhausted = False

    def __init__(self, name: str, outputs: Sequence[Any], buffer_items: int) -> None:
        super().__init__(name, [], outputs)
        self.size_buffers(buffer_items)
        self._rest: list[np.ndarray] = []

    def next_piece(self) -> Piece | None:
        raise NotImplementedError

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        done, room = 0, len(output_items[0])
        while done < room:
            if not self._rest:
                exhausted, piece = self.exhausted, self.next_piece()
                if piece is None:
                    return done or (WORK_DONE if exhausted else 0)
                offset = self.gateway.nitems_written(0) + done
                for port, item, key, value in piece.tags:
                    self.gateway.add_item_tag(port, offset + item, key, value)
                self._rest = list(piece.items)
            count = min(len(self._rest[0]), room - done)
            for output, items in zip(output_items, self._rest, strict=True):
                output[done : done + count] = items[:count]
            self._rest = [items[count:] for items in self._rest if len(items) > count]
            done += count
        return done


class Outlet(PieceSource):
    """Sends the pieces and the messages that another thread puts in, and tags the last symbol."""

    def __init__(self, name: str, outputs: Sequence[Any], buffer_items: int) -> None:
        super().__init__(name, outputs, buffer_items)
        self.unwanted = False
        self._pieces: deque[Piece] = deque()
        self._messages: deque[tuple[str, Any]] = deque()
        self._put = self._taken = 0
        self._capacity = buffer_items // 2
        self._has_room = threading.Event()
        self.gateway.message_port_register_in(WAKE)
        self.set_msg_handler(WAKE, self.wake)

    def wake(self, message: Any) -> None:
        """The scheduler calls `work` after any message, which is all that this one is for."""

    def put(self, piece: Piece) -> None:
        self._put += len(piece.items[0])
        self._pieces.append(piece)

    def put_message(self, port: str, message: Any) -> None:
        """The intake cannot publish for itself: by the time it flushes, its listeners have been told to end."""
        self._messages.append((port, message))

    def send(self, last: bool = False) -> None:
        """Have what was put in sent, and with `last` end the stream after it."""
        if last:
            for port in range(len(self._output_items)) if self._put else ():
                self.gateway.add_item_tag(port, self._put - 1, END, pmt.PMT_T)
            self.exhausted = True
        if last or self._pieces or self._messages:
            self.gateway._post(WAKE, pmt.PMT_T)

    def wait_for_room(self) -> bool:
        self._has_room.clear()
        return self._put - self._taken < self._capacity or self._has_room.wait(LONGEST_WAIT_S)

    def next_piece(self) -> Piece | None:
        while self._messages:
            self.publish(*self._messages.popleft())
        if not self._pieces:
            return None
        piece = self._pieces.popleft()
        self._taken += len(piece.items[0])
        if self._put - self._taken < self._capacity:
            self._has_room.set()
        return piece

    def finish(self) -> None:
        self.unwanted = self.ended


class Intake(OneBlasThread, Block, gr.sync_block):
    """Gives each antenna's samples, and the radio's tags on the first, to `front_end`, which the owner sets."""

    front_end: FrontEnd

    def __init__(self, name: str, antennas: int, outlet: Outlet) -> None:
        super().__init__(name, [np.complex64] * antennas, [])
        self.size_buffers(samples_in_buffer(antennas))
        self._outlet = outlet
        self._step = max(PIECE_SAMPLES // antennas, 1024)

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        if self._outlet.unwanted:
            return WORK_DONE
        if not self._outlet.wait_for_room():
            return 0
        start, count = self.gateway.nitems_read(0), min(map(len, input_items))
        said: dict[str, Any] = {}
        for name, (key, read) in _RADIO_TAGS.items():
            for tag in self.gateway.get_tags_in_range(0, start, start + count, key):
                if tag.offset == start:
                    said[name] = read(tag.value)
                else:
                    count = min(count, tag.offset - start)
        if said:
            self.front_end.announce(**said)
        for at in range(0, count, self._step):
            self.front_end.push(np.array([samples[at : min(at + self._step, count)] for samples in input_items]))
        self._outlet.send()
        return count

    def finish(self) -> None:
        if self.ended:
            if not self.error:
                self.guarded(self.front_end.flush)
            self._outlet.send(last=True)
