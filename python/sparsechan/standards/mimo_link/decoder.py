"""The receiver's last stage: equalized symbols in, packets out."""

import math
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.equalization.demapper import soft_bits
from sparsechan.standards.interface import Frame
from sparsechan.standards.mimo_link.files import read_label
from sparsechan.standards.mimo_link.header import (
    HEADER_ELEMENTS,
    SEQUENCES,
    Header,
    Kind,
    UnknownHeader,
    read_headers,
)
from sparsechan.standards.mimo_link.layout import FRAME_SYMBOLS, Layout
from sparsechan.standards.mimo_link.payload import payload_code, payload_of, word_of
from sparsechan.waveform import Waveform

LEAST_SNR = 1e-10  # So that a stream which is not heard at all has a number of decibels.
# A packet of more elements has its SNR and EVM measured on every 13th. That keeps the turns of up to four streams.
MOST_MEASURED, MEASURED_STEP = 4096, 13


class PacketDecoder:
    """Looks for a header in every symbol, so that nothing that it has lost can cost it a later packet.

    It gives a Frame for each packet whose header it reads; a damaged one has no payload. Idle symbols give a Frame only
    when they tell something new: that the link is there, that packets were lost, or that the transmitter has ended.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._layout = layout = Layout(waveform)
        # Rows of symbols, from the start of the packet that is coming in, or else from the first that is not searched.
        self._values = np.zeros((2 * FRAME_SYMBOLS, layout.width), np.complex64)
        self._noise = np.zeros(self._values.shape, np.float32)
        self._held = self._searched = 0
        self._place = 0  # Of row 0, in symbols from the start of the latest frame; negative in an earlier one.
        self._coming: tuple[int, int, Header] | None = None  # That packet's first row, the row after it, its header.
        self._known: object = None  # What an idle header would say if it had no news.
        self._unwhitening = 4 * layout.whitening.conj()  # And BPSK's factor from a value to its soft bit.
        self._turns = np.argsort(np.roll(layout.streams[: layout.stream_count], -HEADER_ELEMENTS))  # In a payload.

    @np.errstate(all="ignore")  # Unusable elements have infinite noise.
    def push(self, cells: ComplexArray, noise: FloatArray, first: int) -> list[Frame]:
        frames: list[Frame] = []
        if (self._place + self._held - first) % FRAME_SYMBOLS:
            frames += self._finish(-1)
            self._held = self._searched = 0
        self._place = first - self._held
        self._append(cells, noise, first)
        for row, header in self._search():
            frames += self._finish(row + self._layout.header_symbols - 1)
            if isinstance(header, Header) and header.length:
                stop = row + self._layout.symbols_for(HEADER_ELEMENTS + payload_code(header).elements)
                self._coming, self._known = (row, stop, header), Header(Kind.IDLE, (header.sequence + 1) % SEQUENCES)
            elif header != self._known:
                self._known = header
                fields = _described(header) if isinstance(header, Header) else {"version": header.version}
                frames.append(Frame(isinstance(header, Header), b"", fields, self._delay(row)))
        if self._coming and self._coming[1] <= self._held:
            frames += self._finish(self._held)
        self._forget(min(self._coming[0], self._searched) if self._coming else self._searched)
        return frames

    def _append(self, cells: ComplexArray, noise: FloatArray, first: int) -> None:
        count = len(cells[0])
        rows, places = slice(self._held, self._held + count), self._layout.places(first, count)
        while rows.stop > len(self._values):
            self._values, self._noise = np.tile(self._values, (2, 1)), np.tile(self._noise, (2, 1))
        np.take(cells, places, out=self._values[rows], mode="clip")  # The default mode would copy `out`.
        np.take(noise, places, out=self._noise[rows], mode="clip")
        self._held = rows.stop

    def _forget(self, count: int) -> None:
        if count:
            for each in (self._values, self._noise):
                each[: self._held - count] = each[count : self._held]
            self._held, self._searched, self._place = self._held - count, self._searched - count, self._place + count
            if self._coming:
                self._coming = self._coming[0] - count, self._coming[1] - count, self._coming[2]

    def _search(self) -> list[tuple[int, Header | UnknownHeader]]:
        span, start = self._layout.header_symbols, self._searched
        stop = self._held - span + 1
        if stop <= start:
            return []
        values, noise = (
            (np.hstack([each[start + row : stop + row] for row in range(span)]) if span > 1 else each[start:stop])
            for each in (self._values, self._noise)
        )
        places = self._place + np.arange(start, stop)
        turned = values[:, :HEADER_ELEMENTS] * self._unwhitening[places % FRAME_SYMBOLS]
        self._searched = stop
        return [(start + row, header) for row, header in read_headers(turned.real / noise[:, :HEADER_ELEMENTS])]

    def _finish(self, rows: int) -> list[Frame]:
        """End the packet that is coming in, if there is one. It is cut short unless it lies within so many `rows`."""
        if self._coming is None:
            return []
        (start, stop, header), self._coming = self._coming, None
        fields = _described(header) | {
            "length": header.length, "constellation": header.constellation, "code_rate": header.code_rate,
            "duration_s": (stop - start) * self._layout.symbol_s,
        }  # fmt: skip
        payload = self._decode(header, start, fields) if stop <= rows else None
        if payload is not None and header.kind is Kind.FILE:
            payload = _unlabelled(payload, fields)
        return [Frame(payload is not None, payload or b"", fields, self._delay(start))]

    def _decode(self, header: Header, row: int, fields: dict[str, Any]) -> bytes | None:
        """Return the payload if its checksum passes, and add what was measured to `fields`."""
        code, start = payload_code(header), row * self._layout.width + HEADER_ELEMENTS
        values, noise = (each.ravel()[start : start + code.elements] for each in (self._values, self._noise))
        ratios = soft_bits(values, noise, header.constellation)
        word = sent = code.decode(ratios)
        if header.kind is Kind.PATTERN:
            sent = word_of(header, bytes(header.length))
            wrong = code.sent_bits(sent).T.ravel() != (ratios > 0)
            fields |= {"coded_bits": len(wrong), "coded_bit_errors": int(np.count_nonzero(wrong))}
            fields["bit_errors"] = int(np.count_nonzero(np.unpackbits((word ^ sent)[: header.length])))
        measured = slice(None, None, MEASURED_STEP if code.elements > MOST_MEASURED else 1)
        fields |= self._quality(values[measured] - code.map(sent, measured), noise[measured])
        return payload_of(header, word)

    def _quality(self, errors: ComplexArray, noise: FloatArray) -> dict[str, Any]:
        """Of elements whose streams take turns. As elsewhere, none counts for more than an EVM of 100%."""
        count = len(self._turns)
        both = np.array([np.fmin(errors.real**2 + errors.imag**2, 1), 1 / noise])
        rounds = len(errors) // count
        means = np.ones(rounds, np.float32) @ both[:, : rounds * count].reshape(2, rounds, count) / rounds
        powers, snrs = means[:, self._turns].tolist()
        return {
            "evm": math.sqrt(sum(powers) / count),
            "stream_evm": [math.sqrt(power) for power in powers],
            "stream_snr_db": [
                10 * math.log10(min(snr, 1 / LEAST_SNR) if snr > LEAST_SNR else LEAST_SNR) for snr in snrs
            ],
        }

    def _delay(self, row: int) -> float:
        return (self._place + row) * self._layout.symbol_s


def _unlabelled(payload: bytes, fields: dict[str, Any]) -> bytes | None:
    """Return a file's piece, and add what its label says to `fields`."""
    if (label := read_label(payload)) is None:
        return None
    file, number, piece = label
    fields.update(piece=number, piece_bytes=file.piece_bytes, file_bytes=file.size, file_digest=f"{file.digest:016x}")
    return piece


def _described(header: Header) -> dict[str, Any]:
    return {"kind": header.kind.name.lower(), "sequence": header.sequence}
