"""All that a cell broadcasts to everyone, from its equalized resource elements: the MIB and SIB1."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.coding.scrambling import qpsk
from sparsechan.estimation.joint.known import Elements
from sparsechan.standards.interface import Frame
from sparsechan.standards.lte.broadcast import PERIOD, BroadcastChannel, Mib
from sparsechan.standards.lte.cell import Cell
from sparsechan.standards.lte.channels import precoded
from sparsechan.standards.lte.control import SUBFRAME
from sparsechan.standards.lte.gatherer import Gatherer
from sparsechan.standards.lte.sib1 import IDENTITY, Sib1, Sib1Channel, identity
from sparsechan.waveform import Waveform

LEAST_BAND_SHARE = 0.5  # SIB1 and its DCI may lie anywhere in a cell's band, so less of it is not searched.
FORESEEN_FRAMES = 8  # A MIB that is only to be cancelled is decoded once in this many.


class CellDecoder:
    """See BroadcastDecoder. Each MIB is decoded from its frame alone, so its checksum tests that frame's estimate."""

    def __init__(self, waveform: Waveform) -> None:
        self._cell = cell = Cell.of(waveform)
        self._broadcast, self._used_prb = BroadcastChannel(cell), len(waveform.carriers) // 12
        self._mib_places = self._broadcast.rows - cell.slot_symbols, self._broadcast.carriers + waveform.fft_len // 2
        subframe = 2 * cell.slot_symbols
        self._mib_rows = Gatherer(range(cell.pbch_rows[0], cell.pbch_rows[-1] + 1))
        self._sib1_rows = Gatherer(range(SUBFRAME * subframe, (SUBFRAME + 1) * subframe))
        self.broadcast_rows = np.isin(np.arange(cell.symbols), [*self._mib_rows.rows, *self._sib1_rows.rows])
        self._last_mib: Mib | None = None
        self._age = self._stop = 0  # Frames since that MIB, and the row after the last that came.
        self._sib1_channel: tuple[tuple[Any, ...], Sib1Channel | None] = (), None
        self._sib1: Sib1 | None = None  # Of this frame.
        self._unnumbered: tuple[ComplexArray, FloatArray] | None = None  # The last subframe 5 before the first MIB.
        self.identity: dict[str, Any] = {}
        self.facts: dict[str, Any] = {"sib1": {"found": 0, "crc_ok": 0, "hex": None}, **dict.fromkeys(IDENTITY)}

    def is_due(self, first: int, stop: int) -> bool:
        mib, sib1 = (first < own.rows.stop and stop > own.rows.start for own in (self._mib_rows, self._sib1_rows))
        return mib or (sib1 and self._reads_sib1(self._age))

    def wanted(self, first: int, stop: int, counted: bool) -> range:
        self._advance(first, first)
        foreseen = not counted and self._last_mib is not None and self._age < FORESEEN_FRAMES
        parts = [self._mib_rows.rows] * (not foreseen) + [self._sib1_rows.rows] * self._reads_sib1(self._age)
        parts = [rows for rows in parts if first < rows.stop and stop > rows.start]
        return range(max(parts[0].start, first), min(parts[-1].stop, stop)) if parts else range(0)

    def push(self, cells: ComplexArray, noise: FloatArray, first: int) -> list[Frame]:
        """Take equalized `cells[stream, symbol, fft_len]` from symbol `first` of a frame, and their `noise`."""
        self._advance(first, first + len(cells[0]))
        frames = []
        if whole := self._mib_rows.push(first, cells[0], noise[0]):
            frames.append(self._read_mib(whole[0][self._mib_places], whole[1][self._mib_places]))
        if self._reads_sib1(self._age) and (whole := self._sib1_rows.push(first, cells[0], noise[0])):
            if self._last_mib:
                self._sib1 = self._read_sib1(whole[0], whole[1], self._last_mib.later(self._age))
            else:
                self._unnumbered, self._age = (whole[0].copy(), whole[1].copy()), 0
        return frames

    def sent(self, first: int, stop: int) -> list[Elements]:
        """What is known to lie in those rows of the present frame. A MIB that failed is foreseen from the last."""
        known, self._stop = [], stop
        if self._last_mib and first < self._mib_rows.rows.stop and stop > self._mib_rows.rows.start:
            broadcast, mib = self._broadcast, self._last_mib.later(self._age)
            known.append(precoded(broadcast.rows, broadcast.carriers, broadcast.encode(mib), self._cell.ports))
        if self._sib1 and (channel := self._sib1_channel[1]) and first < self._sib1_rows.rows.stop <= stop:
            known += channel.elements(self._sib1)
        return known

    def _advance(self, first: int, stop: int) -> None:
        if first < self._stop:
            self._age, self._sib1 = self._age + 1, None
        self._stop = stop

    def _reads_sib1(self, age: int) -> bool:
        if not (mib := self._last_mib):
            return self._used_prb >= LEAST_BAND_SHARE * self._cell.prb
        return (channel := self._sib1_channel[1]) is not None and channel.is_due(mib.frame_number + age)

    def _read_mib(self, cells: ComplexArray, noise: FloatArray) -> Frame:
        channel = self._broadcast
        soft = channel.soft_bits(cells, noise)
        place = (self._last_mib.place + self._age) % PERIOD if self._last_mib else 0  # The likeliest, to save time.
        mib = channel.decode(soft, slice(place, place + 1)) or channel.decode(soft) or channel.decode_further(soft)
        sent = qpsk(cells.view(np.float32) < 0) if mib is None or mib.blank else channel.encode(mib)
        error = _evm(cells, noise, sent)
        quality = {"evm": error} if np.isfinite(error) else {}
        if mib is None:
            return Frame(False, fields=quality)
        if mib.blank and mib.prb != self._cell.prb:
            return Frame(True, mib.payload, quality)
        fields = mib.fields()
        self._follow(mib, fields["phich_duration"], fields["phich_resource"])
        return Frame(True, mib.payload, fields | quality | self.identity)

    def _follow(self, mib: Mib, *phich: str) -> None:
        if (layout := (mib.prb, *phich)) != self._sib1_channel[0]:
            searched = self._used_prb >= LEAST_BAND_SHARE * mib.prb
            self._sib1_channel = layout, Sib1Channel(replace(self._cell, prb=mib.prb), *phich) if searched else None
        waiting, age = self._unnumbered, self._age
        self._last_mib, self._age, self._unnumbered = mib, 0, None
        if waiting and self._reads_sib1(-age):
            self._read_sib1(*waiting, mib.later(-age))

    def _read_sib1(self, cells: ComplexArray, noise: FloatArray, mib: Mib) -> Sib1 | None:
        channel, counts = self._sib1_channel[1], self.facts["sib1"]
        assert channel
        sib1 = channel.decode(cells, noise, mib.frame_number)
        counts = counts | {"found": counts["found"] + 1, "crc_ok": counts["crc_ok"] + bool(sib1)}
        if sib1 and sib1.payload.hex() != counts["hex"]:
            counts["hex"], self.identity = sib1.payload.hex(), identity(sib1.payload) or self.identity
        self.facts = self.facts | {"sib1": counts} | self.identity  # Anew, since another thread may be reading them.
        return sib1


def _evm(cells: ComplexArray, noise: FloatArray, sent: ComplexArray) -> float:
    """The elements' error, weighted as the decoder weighs them. The gain is fitted, as networks boost the MIB."""
    with np.errstate(all="ignore"):
        weights = 1 / noise
        gain = (weights @ (cells * sent.conj()).real) / weights.sum()
        return float(np.sqrt(weights @ np.abs(cells / gain - sent) ** 2 / weights.sum()))
