"""Reading the bursts of the stock link."""

from itertools import pairwise

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.coding.crc import CRC32_BYTES
from sparsechan.estimation.decisions.bursts import Allocation
from sparsechan.standards.bursts import HEADER_FIELDS, BurstFormat, Headers
from sparsechan.standards.gr_ofdm.packets import Header, packet_format
from sparsechan.standards.interface import Frame
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import split_axes

RECORD = np.dtype([*HEADER_FIELDS, ("length", int), ("number", int)])


class StockFormat(BurstFormat):
    """A frame's fields are `packet_num` and `length`, in bytes without the CRC-32; none if the header failed."""

    def __init__(self, waveform: Waveform) -> None:
        super().__init__(waveform)
        self._packets = packet_format(waveform)
        self._axes = split_axes(self._packets.points)

    def read_headers(self, matched: ComplexArray) -> Headers:
        records = []
        for header in map(self._packets.read_header, matched[:, 0]):
            count = self._packets.symbols(header.length) if header else self.head
            records.append((count, count, True, header.length, header.number) if header else (0, count, False, 0, 0))
        return np.array(records, RECORD)

    def fill(self, headers: Headers, held: Allocation) -> None:
        packets = self._packets
        for start, (on_air, _, whole, length, number) in zip(held.edges.tolist(), headers.tolist(), strict=False):
            if on_air:
                held.known[start + self.head - 1, packets.header_columns] = packets.header_cells(Header(length, number))
            if whole:
                held.data[start:].put(packets.places(length), True)
            held.axes.append(self._axes)

    def decode(
        self, cells: ComplexArray, noise: FloatArray, edges: IntArray, headers: Headers
    ) -> tuple[list[Frame], list[bytes]]:
        frames = []
        for (start, stop), (on_air, _, whole, length, number) in zip(pairwise(edges), headers.tolist(), strict=True):
            payload, passed = self._packets.read_packet(cells[start:stop], length) if whole else (b"", False)
            frames.append(
                Frame(passed, payload, {"packet_num": number, "length": length - CRC32_BYTES} if on_air else {})
            )
        return frames, [frame.payload for frame in frames]
