"""`packet_tx`: the transmitter of `mimo-link`."""

import itertools
import threading
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import pmt

from gnuradio import gr
from sparsechan.blocks.base import WORK_DONE, Block, Group
from sparsechan.blocks.chunks import Chunk, ChunkSource
from sparsechan.blocks.memory import bytes_of
from sparsechan.blocks.relay import LONGEST_WAIT_S, WAKE
from sparsechan.blocks.values import entry, read_time, symbol, to_pmt
from sparsechan.checks import real_number, whole_number
from sparsechan.link.stamps import RadioTime
from sparsechan.simulation.transmitter import MAX_AMPLITUDE, USUAL_AMPLITUDE, radio_samples
from sparsechan.standards.mimo_link.framer import LEAD_FRAMES, PACKET_BYTES, TAIL_FRAMES, Framer, Packet
from sparsechan.standards.mimo_link.header import MAX_PACKET_BYTES, Kind
from sparsechan.waveform import Waveform

PDUS, SYSTEM = symbol("pdus"), symbol("system")
TX_SOB, TX_EOB, TX_TIME = map(symbol, ("tx_sob", "tx_eob", "tx_time"))
BUFFERED_FRAMES = 12  # Idle frames that are already in the buffer go out before a new packet.
# Messages cannot be held back, so PDUs wait in a queue. It holds this much, each counted with its own upkeep.
QUEUE_BYTES, UPKEEP_BYTES = 64 << 20, 128
STREAM_BACKLOG = 256  # Packets of the byte stream that may wait. A frame holds 20 at most.


class packet_tx(Group):
    """Sends each PDU on the port `pdus` as a packet, with one output for each transmit antenna.

    amplitude     of a resource element. Peaks are cut just short of 1
    bursts        be silent when there is nothing to send, and tag each burst for UHD; or else send idle frames
    packet_bytes  above 0, the block has an input of bytes too, which it cuts into packets of that size
    pattern       send the test pattern when there is nothing else

    It ends when its input does, or what sends it PDUs. `refused` counts the PDUs that it has not sent.
    """

    def __init__(
        self, waveform: Waveform, amplitude: float = USUAL_AMPLITUDE, bursts: bool = False, packet_bytes: int = 0,
        pattern: bool = False,
    ) -> None:  # fmt: skip
        packet_bytes = whole_number("packet_bytes", packet_bytes, 0, MAX_PACKET_BYTES)
        if bursts and pattern:
            raise ValueError("the test pattern fills every pause, so there would be no bursts; choose one of the two")
        self._sender = sender = _Sender(waveform, bool(bursts), bool(pattern), has_stream=packet_bytes > 0)
        self.set_amplitude(amplitude)
        super().__init__("packet_tx", [np.uint8] * bool(packet_bytes), [np.complex64] * waveform.transmitters)
        self.join(sender, self, waveform.transmitters)
        self.message_port_register_hier_in("pdus")
        self.connect_messages(self, sender, "pdus")
        if packet_bytes:
            self.connect(self, _Cutter(sender, packet_bytes))

    @property
    def refused(self) -> int:
        return self._sender.refused

    def set_amplitude(self, amplitude: float) -> None:
        """Change the amplitude from the next frame on."""
        self._sender.amplitude = real_number("amplitude", amplitude, 0, MAX_AMPLITUDE)

    def set_coding(self, constellation: str, code_rate: str) -> None:
        """Change the constellation and the code rate from the next packet on. A receiver follows by itself."""
        self._sender.framer.set_coding(constellation, code_rate)


class _Sender(ChunkSource):
    amplitude = 0.0

    def __init__(self, waveform: Waveform, bursts: bool, pattern: bool, has_stream: bool) -> None:
        self.framer = Framer(waveform)
        super().__init__("packet_tx", [np.complex64] * waveform.transmitters, BUFFERED_FRAMES * waveform.frame_len)
        self.refused, self.unwanted, self.has_room = 0, False, threading.Event()
        self.queue: deque[tuple[bytes, RadioTime | None, int]] = deque()  # With how many were dropped just before.
        self.stream_open, self._pdus_open = has_stream, not has_stream
        self._waveform, self._bursts, self._pattern = waveform, bursts, pattern
        self._waiting_bytes = self._dropped = 0
        self._lock, self._chunks = threading.Lock(), self._frames()
        self._burst_time: RadioTime | None = None
        for port, handler in ((PDUS, self.take_pdu), (WAKE, self.wake)):
            self.gateway.message_port_register_in(port)
            self.set_msg_handler(port, handler)
        self.set_msg_handler(SYSTEM, self.source_ended)

    def wake(self, message: Any) -> None:
        """The scheduler calls `work` after any message, which is all that this one is for."""

    def source_ended(self, message: Any) -> None:
        """GNU Radio says so to the blocks that a finished one sent messages to."""
        self._pdus_open = False

    def take_pdu(self, message: Any) -> None:
        try:
            payload, time = _read_pdu(message)
            if time and not self._bursts:
                raise ValueError("it has a tx_time, which only bursts can keep")
        except ValueError as error:
            self.refused += 1
            return self.log("error", f"a PDU was not sent: {error}")
        if self._waiting_bytes < QUEUE_BYTES:
            return self.put(payload, time)
        if not self._dropped:
            self.log("error", f"PDUs come too fast, and are dropped while {QUEUE_BYTES >> 20} MiB of them wait")
        self.refused, self._dropped = self.refused + 1, self._dropped + 1

    def put(self, payload: bytes, time: RadioTime | None = None) -> None:
        with self._lock:
            self._waiting_bytes += len(payload) + UPKEEP_BYTES
            self.queue.append((payload, time, self._dropped))
            self._dropped = 0

    def next_chunk(self) -> Chunk | None:
        return next(self._chunks, None)

    def finish(self) -> None:
        self.unwanted = self.ended

    @property
    def _over(self) -> bool:
        """The order matters: the last PDU may come between two of these tests."""
        return not (self._pdus_open or self.stream_open or self.gateway.nmsgs(PDUS) or self.queue)

    def _frames(self) -> Iterator[Chunk | None]:
        """None stands for a pause between bursts."""
        while True:
            while self._bursts and not (self.queue or self._over):
                yield None
            self._burst_time = self.queue[0][1] if self.queue else None
            for number in range(LEAD_FRAMES):
                yield self._chunk_of(self.framer.frame(), starts=not number)
            while self.framer.amid_packet or self._goes_on():
                yield self._chunk_of(self.framer.frame(self._next_packet))
            if over := self._over:
                self.framer.skip_packets(self._dropped)
            for left in reversed(range(TAIL_FRAMES)):
                self.exhausted = over and not left
                yield self._chunk_of(self.framer.frame(idle=Kind.END if over else Kind.IDLE), ends=not left)
            if over:
                return

    def _goes_on(self) -> bool:
        """A packet with a time of its own waits for the next burst."""
        if not self._bursts:
            return not self._over
        return bool(self.queue) and (self.queue[0][1] in (None, self._burst_time))

    def _next_packet(self) -> Packet | None:
        if not (self.queue and self._goes_on()):
            return (Kind.PATTERN, bytes(PACKET_BYTES)) if self._pattern and not self._over else None
        with self._lock:
            payload, _, dropped = self.queue.popleft()
            self._waiting_bytes -= len(payload) + UPKEEP_BYTES
        if len(self.queue) < STREAM_BACKLOG // 2:
            self.has_room.set()
        self.framer.skip_packets(dropped)
        return Kind.DATA, payload

    def _chunk_of(self, grid: np.ndarray, starts: bool = False, ends: bool = False) -> Chunk:
        chunk = Chunk.of(radio_samples(grid, self._waveform, self.amplitude))
        # On an endless stream, tx_sob would cancel the timed start with which gr-uhd aligns the channels.
        tags = [(0, TX_SOB, pmt.PMT_T)] * (starts and self._bursts) + [(chunk.count - 1, TX_EOB, pmt.PMT_T)] * ends
        if starts and self._burst_time:
            tags.append((0, TX_TIME, to_pmt(self._burst_time)))
        chunk.tags = [(port, *tag) for port, tag in itertools.product(chunk.items, tags)]
        return chunk


class _Cutter(Block, gr.sync_block):
    """Cuts a stream of bytes into packets. It holds the stream back, and the last packet is as short as need be."""

    def __init__(self, sender: _Sender, packet_bytes: int) -> None:
        super().__init__("packet_tx_input", [np.uint8], [])
        self._sender, self._size, self._left = sender, packet_bytes, b""

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        sender = self._sender
        if sender.unwanted:
            return WORK_DONE
        sender.has_room.clear()
        if len(sender.queue) >= STREAM_BACKLOG and not sender.has_room.wait(LONGEST_WAIT_S):
            return 0
        taken = input_items[0][: STREAM_BACKLOG * self._size]
        content = self._left + taken.tobytes()
        whole = len(content) // self._size * self._size
        for start in range(0, whole, self._size):
            sender.put(content[start : start + self._size])
        self._left = content[whole:]
        sender.gateway.post(WAKE, pmt.PMT_T)
        return len(taken)

    def finish(self) -> None:
        if self.ended:
            if self._left:
                self._sender.put(self._left)
            self._sender.stream_open = False
            self._sender.gateway.post(WAKE, pmt.PMT_T)


def _read_pdu(message: Any) -> tuple[bytes, RadioTime | None]:
    if not (pmt.is_pair(message) and pmt.is_dict(pmt.car(message))):
        raise ValueError("it must be a pair of a dictionary and a u8vector")
    if not pmt.is_u8vector(pmt.cdr(message)):
        raise ValueError("its data must be bytes, as a u8vector")
    length = pmt.length(pmt.cdr(message))
    if not length:
        raise ValueError("it is empty")
    if length > MAX_PACKET_BYTES:
        raise ValueError(f"it has {length} bytes, and a packet holds {MAX_PACKET_BYTES}; split it")
    try:
        given = entry(pmt.car(message), "tx_time")
        time = None if given is None else read_time(given)
        to_pmt(time)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("its tx_time must be a tuple of whole seconds and a fraction") from None
    return bytes_of(pmt.cdr(message)), time
