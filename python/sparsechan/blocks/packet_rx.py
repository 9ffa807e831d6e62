"""`packet_rx`: the receiver of `mimo-link`."""

from typing import Any

import numpy as np
import pmt

from sparsechan.blocks.base import Group, vectors
from sparsechan.blocks.receiver import receiver
from sparsechan.blocks.values import to_pmt
from sparsechan.estimation.methods.lookup import Method
from sparsechan.link.tallies import TimedFrame
from sparsechan.report.packets import packet_status
from sparsechan.standards.mimo_link.layout import checked_link
from sparsechan.waveform import Waveform

PDUS = "pdus"
WARNING_INTERVAL_S = 5.0  # Of signal, between warnings of lost packets.


class packet_rx(Group):
    """Receives `packet_tx` or `sparsechan send` on `antennas` inputs, and gives each good packet on the port `pdus`.

    Its outputs, which may be left open, are each antenna's symbols with `cfr` tags. The message ports `sync` and
    `paths`, and the other arguments, are `receiver`'s.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, input_rate: float | None = None, method: Method = "auto",
        equalizer: str = "auto", **options: Any,
    ) -> None:  # fmt: skip
        self.waveform = checked_link(waveform)
        inner = receiver(waveform, antennas, input_rate, method, equalizer=equalizer, **options)
        super().__init__("packet_rx", [np.complex64] * inner.antennas, vectors(waveform.fft_len, inner.antennas))
        inner.gives_cells = False
        self.join(self, inner, inner.antennas)
        self.join(inner, self, inner.antennas, first_output=2 * inner.streams)
        inner._source.add_message_port(PDUS)
        inner.pass_messages(inner._source, PDUS)
        inner._tap_frames(_Deliverer(inner._source).add)
        for port in (PDUS, "sync", "paths"):
            self.pass_messages(inner, port)
        self.set_method, self.set_equalizer, self.summary = inner.set_method, inner.set_equalizer, inner.summary

    def status(self) -> str:
        """One line for a label: the packet error rate, the throughput, and whether the payload is whole."""
        summary = self.summary()
        return "  ".join(filter(None, [packet_status(summary), "" if summary["locked"] else "(no signal)"]))


class _Deliverer:
    """Publishes the good packets, and warns of the others: a file sink cannot show where they would have been."""

    def __init__(self, block: Any) -> None:
        self._block, self._next, self._lost = block, 0, 0
        self._unreported, self._warned_s, self._delivers = 0, -np.inf, False

    def add(self, frames: list[TimedFrame]) -> None:
        for frame, time in frames:
            fields = frame.fields
            if not frame.crc_ok:
                continue
            lost = fields["sequence"] - (self._next if fields["sequence"] >= self._next else 0)
            self._next, self._lost = fields["sequence"] + ("length" in fields), self._lost + lost
            self._unreported += lost
            if fields["kind"] in ("data", "file"):
                entries = {key: np.array(value) if isinstance(value, list) else value for key, value in fields.items()}
                entries |= {"time": time, "lost": self._lost}
                self._block.publish(PDUS, pmt.cons(to_pmt(entries), to_pmt(bytes(frame.payload))))
                self._lost, self._delivers = 0, True
            due = fields["kind"] == "end" or abs(float(time) - self._warned_s) > WARNING_INTERVAL_S
            if self._unreported and self._delivers and due:
                self._block.log("warn", f"{self._unreported} packet(s) before number {self._next} did not arrive")
                self._unreported, self._warned_s = 0, float(time)
