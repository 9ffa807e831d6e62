"""The two halves of a block that must act when its input ends.

GNU Radio tells a Python block of that end only by stopping it, when it can no longer write. So a sink takes the
samples, and hands what it makes of them to a source, which ends later.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pmt

from gnuradio import gr
from sparsechan.blocks.base import WORK_DONE, Block, samples_in_buffer
from sparsechan.blocks.blas import OneBlasThread
from sparsechan.blocks.chunks import Chunk, ChunkSource
from sparsechan.blocks.tags import BREAK, END, RX_FREQ, RX_RATE, RX_TIME
from sparsechan.blocks.values import read_time, symbol, to_pmt
from sparsechan.link.chain import Chain
from sparsechan.link.stream import RadioStream

WAKE = symbol("wake")
LONGEST_WAIT_S = 0.05  # A block that waits cannot be stopped, so it returns to the scheduler this often.
SHORTEST_WAIT_S = 1e-3  # A radio's driver gives samples at least this often.
# The buffers before the sink hold this much signal, so that a radio loses nothing while a lost signal is sought.
# Beyond that many subcarriers, a stall takes longer in proportion.
BACKLOG_S, BACKLOG_SUBCARRIERS = 0.1, 2048
MOST_BACKLOG = 1 << 23  # Samples, over all antennas.

_RADIO_TAGS = {
    "time": (RX_TIME, read_time),
    "rate": (RX_RATE, pmt.to_double),
    "frequency": (RX_FREQ, pmt.to_double),
    "broken": (BREAK, pmt.is_true),
}


class RelaySource(ChunkSource):
    """Sends the chunks and the messages that another thread puts in, and tags the last symbol."""

    def __init__(self, name: str, outputs: Sequence[Any], buffer_items: int) -> None:
        super().__init__(name, outputs, buffer_items)
        self.unwanted = self._end_tagged = self._woken = False
        self._amid_frame = False  # A restart empties the buffers, so the stream must go on from a tagged symbol.
        self._chunks: deque[Chunk] = deque()
        self._messages: deque[tuple[str, Any]] = deque()
        self.taps: dict[str, Callable[[list[Any]], None]] = {}  # By port: takes its messages too, and needs no PMTs.
        self._is_heard = cache(self.has_listeners)  # Connections change only between runs.
        self._put = self._taken = 0
        self._capacity = buffer_items // 2
        self._has_room = threading.Event()
        self.gateway.message_port_register_in(WAKE)
        self.set_msg_handler(WAKE, self.wake)

    def start(self) -> bool:
        self._is_heard.cache_clear()
        return super().start()

    def wake(self, message: Any) -> None:
        """The scheduler calls `work` after any message, which is all that this one is for."""
        self._woken = False

    def put(self, chunk: Chunk) -> None:
        self._put += chunk.count
        self._chunks.append(chunk)
        self._wake_up()

    def put_message(self, port: str, message: Any) -> None:
        """The sink cannot publish for itself: by the time it flushes, its listeners have been told to end."""
        if port in self.taps or self._is_heard(port):
            self._messages.append((port, message))
            self._wake_up()

    def end(self) -> None:
        """End the stream after what was put in."""
        self.exhausted = True
        self._wake_up()

    def _wake_up(self) -> None:
        if not self._woken:
            self._woken = True
            self.gateway.post(WAKE, pmt.PMT_T)

    def wait_for_room(self) -> bool:
        self._has_room.clear()
        return self._put - self._taken < self._capacity or self._has_room.wait(LONGEST_WAIT_S)

    def next_chunk(self) -> Chunk | None:
        if self._messages:
            self._send_messages([self._messages.popleft() for _ in range(len(self._messages))])
        while self._chunks:
            chunk = self._chunks.popleft()
            self._taken += chunk.count
            if self._put - self._taken < self._capacity:
                self._has_room.set()
            self._amid_frame &= not chunk.starts_frame
            if not self._amid_frame:
                return chunk
        return None

    def _send_messages(self, messages: list[tuple[str, Any]]) -> None:
        for port, message in messages:
            if self._is_heard(port):
                self.gateway.message_port_pub(symbol(port), to_pmt(message))
        for tapped, take in self.taps.items():
            take([message for port, message in messages if port == tapped])

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        done = super().work(input_items, output_items)
        if self.exhausted and not (self._chunks or self._unsent or self._end_tagged):
            self._end_tagged, end = True, self.gateway.nitems_written(0) + max(done, 0)
            for port in range(len(output_items)) if end else ():
                self.gateway.add_item_tag(port, end - 1, END, pmt.PMT_T)
        return done

    def finish(self) -> None:
        self.unwanted, self._amid_frame, self._sent = self.ended, True, 0
        self._unsent.clear()


class Gate(Block, gr.sync_block):
    """Passes on items and tags, and tells whether anything takes them, which GNU Radio does not say of a group."""

    is_connected = True  # Until the flowgraph has started.

    def __init__(self, item: Any, buffer_items: int) -> None:
        super().__init__("gate", [item], [item], fewest_outputs=0)
        self.size_buffers(buffer_items)
        self.gateway.set_tag_propagation_policy(gr.TPP_ALL_TO_ALL)

    def start(self) -> bool:
        self.is_connected = bool(self.gateway.detail().noutputs())
        return super().start()

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        count = min(map(len, [*input_items, *output_items]))
        for output in output_items:
            output[:count] = input_items[0][:count]
        return count


class RelaySink(OneBlasThread, Block, gr.sync_block):
    """Gives each antenna's samples, and the radio's tags on the first, to a `stream`, which may head a `chain`."""

    def __init__(self, name: str, stream: RadioStream, source: RelaySource, chain: Chain | None = None) -> None:
        self._stream, self._chain, antennas = stream, chain, stream.antennas
        super().__init__(name, [np.complex64] * antennas, [])
        seconds = BACKLOG_S * max(len(stream.waveform.carriers) / BACKLOG_SUBCARRIERS, 1)
        backlog = min(int(seconds * stream.input_rate), MOST_BACKLOG // antennas)
        self.size_buffers(max(backlog, samples_in_buffer(antennas)))
        self._source, self._restarted = source, False
        self._most, self._waited_with = 2 * samples_in_buffer(antennas), 0

    def start(self) -> bool:
        started = super().start()
        if self._chain:
            self._chain.pipeline.start(self.limit_blas_in_thread)
        return started

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        if self._source.unwanted:
            return WORK_DONE
        if not self._source.wait_for_room():
            return 0
        start, count = self.gateway.nitems_read(0), min(self._most, *map(len, input_items))
        # A radio's packets are left to gather while they keep coming, which spares a call for each, and their copies.
        if self._waited_with < count < (missing := min(self._stream.missing, self._most)):
            self._waited_with = count
            time.sleep(min(max((missing - count) / self._stream.input_rate, SHORTEST_WAIT_S), LONGEST_WAIT_S))
            return 0
        self._waited_with = 0
        said: dict[str, Any] = {"broken": True} if self._restarted else {}
        self._restarted = False
        for name, (key, read) in _RADIO_TAGS.items():
            for tag in self.gateway.get_tags_in_range(0, start, start + count, key):
                if tag.offset == start:
                    said[name] = read(tag.value)
                else:
                    count = min(count, tag.offset - start)
        if said:
            self._stream.announce(**said)
        self._stream.push([samples[:count] for samples in input_items])
        return count

    def finish(self) -> None:
        self._restarted = True
        if self.ended and not self.error:
            self.guarded((self._chain or self._stream).flush)
        if self._chain:
            self.guarded(self._chain.pipeline.stop)
        if self.ended:
            self._source.end()
