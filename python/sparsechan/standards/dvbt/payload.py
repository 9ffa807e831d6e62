"""Starts the payload where a decoder can take it up: at a frame that begins with a whole packet."""

from typing import Any, NamedTuple

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.standards.dvbt.inner import bits_per_symbol
from sparsechan.standards.dvbt.layout import FRAME_SYMBOLS
from sparsechan.standards.dvbt.tps import TpsDecoder
from sparsechan.waveform import Waveform

PACKET_BITS = 8 * 204


class Payload(NamedTuple):
    """Consecutive `cells[symbol, fft_len]` from symbol `first` of a frame, with their `noise`.

    `starts` is true where they begin a packet and do not follow on from the ones before.
    """

    cells: ComplexArray
    noise: FloatArray
    first: int
    constellation: str
    code_rate: str
    starts: bool


class PayloadAligner:
    """Holds a frame back until its TPS says how it is coded and where its packets start; then holds nothing."""

    def __init__(self, waveform: Waveform) -> None:
        self._fft_len, self._signalling = waveform.fft_len, TpsDecoder(waveform)
        self._coding: tuple[str, str] | None = None
        self._held: list[tuple[ComplexArray, FloatArray, int]] = []
        self._next = 0

    def push(self, cells: ComplexArray, noise: FloatArray, first: int, resumed: bool = False) -> list[Payload]:
        """Take equalized `cells[symbol, fft_len]` of one frame. The result may be a view of them."""
        if resumed or first != self._next:
            self._coding, self._held = None, []
        self._next = (first + len(cells)) % FRAME_SYMBOLS
        fields = next((frame.fields for frame in self._signalling.push(cells[None], noise[None], first)), {})
        if self._coding is not None:
            payload = [Payload(cells, noise, first, *self._coding, starts=False)]
            if fields and _coding(fields) != self._coding:
                self._coding = None
            return payload
        self._held.append((cells.copy(), noise.copy(), first))
        if self._next:
            return []
        held, self._held = self._held, []
        if not fields or held[0][2]:
            return []
        coding = _coding(fields)
        if fields["frame"] * FRAME_SYMBOLS * bits_per_symbol(self._fft_len, *coding) % PACKET_BITS:
            return []
        self._coding = coding
        return [Payload(*chunk, *coding, starts=chunk is held[0]) for chunk in held]


def _coding(fields: dict[str, Any]) -> tuple[str, str]:
    if fields["hierarchy"] or fields["in_depth_interleaver"] or not (fields["constellation"] and fields["code_rate"]):
        raise ValueError(
            "this DVB-T signal's TPS announces hierarchical modulation, DVB-H's interleaver or a reserved code; its "
            "channel can be estimated with the plain receiver, but its transport stream is not decoded"
        )
    return fields["constellation"], fields["code_rate"]
