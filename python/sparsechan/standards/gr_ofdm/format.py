"""Reading the bursts of the stock link."""

from itertools import pairwise

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.coding.crc import CRC32_BYTES
from sparsechan.estimation.bursts.estimator import Allocation
from sparsechan.estimation.bursts.training import TrainingFit, TrainingLayout
from sparsechan.standards.bursts import HEADER_FIELDS, BurstFormat, HeaderReader, Headers
from sparsechan.standards.gr_ofdm.packets import Header, packet_format
from sparsechan.standards.interface import Frame
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import split_axes

RECORD = np.dtype([*HEADER_FIELDS, ("length", int), ("number", int)])
TOLD = ["on_air", "whole", "length", "number"]


class StockReader(HeaderReader):
    record = RECORD

    def __init__(self, waveform: Waveform) -> None:
        super().__init__(TrainingLayout(waveform))
        self._packets = packet_format(waveform)

    def read_matched(self, matched: ComplexArray, fit: TrainingFit) -> Headers:
        said = [
            (self._packets.symbols(header.length), header.length, header.number) if header else (0, 0, 0)
            for header in map(self._packets.read_header, matched[:, 0])
        ]
        headers = np.zeros(len(said), RECORD)
        on_air, headers["length"], headers["number"] = np.transpose(said)
        headers["on_air"], headers["count"], headers["whole"] = on_air, np.maximum(on_air, self.head), on_air > 0
        return headers


class StockFormat(BurstFormat):
    """A frame's fields are `packet_num` and `length`, in bytes without the CRC-32; none if the header failed."""

    record = RECORD

    def __init__(self, waveform: Waveform) -> None:
        super().__init__(TrainingLayout(waveform))
        self._packets = packet_format(waveform)
        self._axes = split_axes(self._packets.points)

    @classmethod
    def reader(cls, waveform: Waveform, antennas: int) -> StockReader:
        return StockReader(waveform)

    def fill(self, headers: Headers, held: Allocation) -> None:
        packets, known = self._packets, held.known[0, self.waveform.training_symbols :]
        for start, (on_air, whole, length, number) in zip(held.edges.tolist(), headers[TOLD].tolist(), strict=False):
            if on_air:
                known[start, packets.header_columns] = packets.header_cells(Header(length, number))
            if whole:
                held.data[start:].put(packets.places(length), True)
            held.axes.append(self._axes)

    def decode(
        self, cells: ComplexArray, noise: FloatArray, edges: IntArray, headers: Headers
    ) -> tuple[list[list[Frame]], list[bytes]]:
        frames = []
        for (start, stop), (on_air, whole, length, number) in zip(pairwise(edges), headers[TOLD].tolist(), strict=True):
            payload, passed = self._packets.read_packet(cells[0, start:stop], length) if whole else (b"", False)
            frames.append(
                Frame(passed, payload, {"packet_num": number, "length": length - CRC32_BYTES} if on_air else {})
            )
        return [[frame] for frame in frames], [frame.payload for frame in frames]
