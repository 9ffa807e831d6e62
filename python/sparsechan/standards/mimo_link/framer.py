"""The transmitter: packets in, frames out."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.checks import one_of
from sparsechan.coding.crc import CRC32_BYTES
from sparsechan.standards.mimo_link.header import (
    CODE_RATES,
    CONSTELLATIONS,
    HEADER_ELEMENTS,
    MAX_PACKET_BYTES,
    SEQUENCES,
    Header,
    Kind,
    header_signs,
)
from sparsechan.standards.mimo_link.layout import FRAME_SYMBOLS, Layout
from sparsechan.standards.mimo_link.payload import payload_code, word_of
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import BITS_PER_POINT, points

PACKET_BYTES = 1500  # Unless the user says otherwise. The header then costs 2% at the default rate.
# Idle frames round a transmission. In those before it a receiver locks and learns the channel; those after it bring
# out what the receiver holds back, and say how many packets there were.
LEAD_FRAMES, TAIL_FRAMES = 3, 2

Packet = tuple[Kind, bytes]
_QPSK = points("qpsk")


class Framer:
    """Lays packets end to end on the symbols. Each starts a symbol, and may run on into later frames."""

    def __init__(self, waveform: Waveform, rng: np.random.Generator | None = None) -> None:
        self.layout, self.sequence = Layout(waveform), 0
        self.set_coding(waveform.parameters["constellation"] or "qpsk", waveform.parameters["code_rate"] or "1/2")
        self._rng = rng or np.random.default_rng(0)
        self._left = np.zeros((0, self.layout.width), np.complex64)  # Symbols that the last frame had no room for.
        self._left_is_packet = False

    def set_coding(self, constellation: str, code_rate: str) -> None:
        """For the packets that are not begun yet."""
        self.coding = one_of("constellation", constellation, CONSTELLATIONS), one_of("code rate", code_rate, CODE_RATES)

    @property
    def amid_packet(self) -> bool:
        return self._left_is_packet and len(self._left) > 0

    def symbols_for(self, length: int) -> int:
        """How many symbols a payload of that many bytes takes."""
        elements = payload_code(Header(Kind.DATA, 0, length, *self.coding)).elements
        return self.layout.symbols_for(HEADER_ELEMENTS + elements)

    def frame(self, take: Callable[[], Packet | None] = lambda: None, idle: Kind = Kind.IDLE) -> ComplexArray:
        """Return the next grid[tx, symbol, fft_len]. Whenever there is room, `take` gives a packet or None."""
        parts, count = [self._left], len(self._left)
        while count < FRAME_SYMBOLS:
            packet = take()
            parts.append(self._rows(*(packet or (idle, b"")), count))
            count, self._left_is_packet = count + len(parts[-1]), packet is not None
        rows = np.concatenate(parts) if len(parts) > 1 else parts[0]
        self._left = rows[FRAME_SYMBOLS:]
        return self.layout.grid(rows[:FRAME_SYMBOLS])

    def transmission(self, packets: Iterable[Packet]) -> Iterator[ComplexArray]:
        """Give the frames of those packets, with the idle ones before and after."""
        waiting = iter(packets)
        yield from (self.frame() for _ in range(LEAD_FRAMES))
        while True:
            yield self.frame(partial(next, waiting, None))
            if not self._left_is_packet:
                break
        yield from (self.frame(idle=Kind.END) for _ in range(TAIL_FRAMES))

    def skip_packets(self, count: int) -> None:
        """Use up sequence numbers, so that the receiver knows that packets are missing."""
        self.sequence = (self.sequence + count) % SEQUENCES

    def _rows(self, kind: Kind, payload: bytes, place: int) -> ComplexArray:
        header, body = Header(kind, self.sequence), np.zeros(0, np.complex64)
        if payload:
            header = Header(kind, self.sequence, len(payload), *self.coding)
            body = payload_code(header).map(word_of(header, payload))
            self.skip_packets(1)
        # Random points keep the power and the spectrum as they are.
        filler = self._rng.integers(4, size=-(HEADER_ELEMENTS + len(body)) % self.layout.width)
        start = header_signs(header.pack()) * self.layout.whitening[place]
        return np.concatenate([start, body, _QPSK.take(filler)]).reshape(-1, self.layout.width)


def frame_grid(waveform: Waveform, number: int, rng: np.random.Generator) -> ComplexArray:
    """A frame that stands alone: one packet of the test pattern, as long as fits."""
    framer = Framer(waveform, rng)
    constellation, code_rate = framer.coding
    bits, outputs = map(int, code_rate.split("/"))
    room = (FRAME_SYMBOLS * framer.layout.width - HEADER_ELEMENTS) * BITS_PER_POINT[constellation] * bits // outputs
    length = min(room // 8 - CRC32_BYTES - 1, MAX_PACKET_BYTES)
    framer.sequence = number % SEQUENCES
    packets = iter([(Kind.PATTERN, bytes(length))])
    return framer.frame(partial(next, packets, None))
