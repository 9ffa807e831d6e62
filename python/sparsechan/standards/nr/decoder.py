"""The frame decoder: a MIB from each block."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.standards.interface import Frame
from sparsechan.standards.nr import block
from sparsechan.standards.nr.broadcast import broadcast_channel, weigh
from sparsechan.waveform import Waveform


class MibDecoder:
    """Decodes each block's MIB from that block alone, so that its checksum tests that block's channel estimate."""

    def __init__(self, waveform: Waveform) -> None:
        self._channel = broadcast_channel(waveform.parameters["cell_id"] or 0)
        self._data = np.flatnonzero(waveform.data[: block.SYMBOLS])
        self._cells = np.zeros((block.SYMBOLS, waveform.fft_len), np.complex64)
        self._noise = np.zeros(self._cells.shape, np.float32)
        self._next: int | None = None  # The symbol that goes on with the block so far.

    def push(self, cells: ComplexArray, noise: FloatArray, first: int) -> list[Frame]:
        """Take equalized `cells[stream, symbol, fft_len]` from symbol `first` of a frame, and their `noise`."""
        if not first % block.SYMBOLS and len(cells[0]) == block.SYMBOLS:
            self._next = None
            return [self._decode(cells[0], noise[0], first // block.SYMBOLS)]
        frames = []
        for symbol, (values, variances) in enumerate(zip(cells[0], noise[0], strict=True), first):
            kind, row = divmod(symbol, block.SYMBOLS)
            self._next = symbol + 1 if not row or symbol == self._next else None
            self._cells[row], self._noise[row] = values, variances
            if self._next and row == block.SYMBOLS - 1:
                frames.append(self._decode(self._cells, self._noise, kind))
        return frames

    def _decode(self, cells: ComplexArray, noise: FloatArray, kind: int) -> Frame:
        mib = self._channel.decode(weigh(cells.take(self._data), noise.take(self._data)), kind % block.KINDS)
        index = {"ssb_index": kind % block.KINDS % block.BEAMS}
        return Frame(True, mib.message, index | mib.fields()) if mib else Frame(False, fields=index)
