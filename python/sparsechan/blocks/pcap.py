"""Decoded frames into a pcap file."""

import os
import struct
from pathlib import Path
from typing import Any

import pmt

from gnuradio import gr
from sparsechan.blocks.base import Block
from sparsechan.blocks.values import entry, read_time, scalar, symbol
from sparsechan.standards import standard_named
from sparsechan.standards.bursts import BurstStandard, PcapFormat
from sparsechan.waveform import Waveform

FRAMES, PCAP_NAME = symbol("frames"), "frames.pcap"
NANOSECOND_MAGIC, VERSION, LONGEST_PACKET = 0xA1B23C4D, (2, 4), 65535
NANOSECONDS = 10**9


def pcap_format(waveform: Waveform) -> PcapFormat | None:
    """How that waveform's frames go into a pcap file, if analysers know them."""
    standard = standard_named(waveform.standard)
    return standard.pcap if isinstance(standard, BurstStandard) else None


class PcapSink(Block, gr.basic_block):
    """Writes each PDU on its `frames` port whose checksum passed. The file is whole after every frame."""

    def __init__(self, form: PcapFormat, path: str | os.PathLike[str], force: bool = False) -> None:
        super().__init__("pcap_sink", [], [])
        self._form, self._path = form, Path(path).expanduser()
        try:
            # A named pipe is how Wireshark reads a live capture, and holds nothing that could be lost.
            self._file = self._path.open("wb" if force or self._path.is_fifo() else "xb")
        except FileExistsError:
            raise ValueError(f"{self._path} exists; choose another name, or set force to overwrite it") from None
        except OSError as error:
            raise ValueError(f"cannot write {self._path}: {error.strerror}") from None
        self._write(struct.pack("<IHHiIII", NANOSECOND_MAGIC, *VERSION, 0, 0, LONGEST_PACKET, form.link_type))
        self.message_port_register_in(FRAMES)
        self.set_msg_handler(FRAMES, self.take)

    def take(self, pdu: Any) -> None:
        if not self.error:
            self.guarded(self._record, pdu)

    def finish(self) -> None:
        """The news that the stream has ended can overtake its last frames."""
        while not self.gateway.empty_p(FRAMES):
            self.take(self.gateway.delete_head_nowait(FRAMES))

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def _record(self, pdu: Any) -> None:
        fields = pmt.car(pdu)
        if scalar(fields, "crc_ok"):
            packet = self._form.wrap(bytes(pmt.u8vector_elements(pmt.cdr(pdu))), pmt.to_python(fields))
            time = read_time(entry(fields, "time"))
            seconds, rest = divmod(max(time.seconds * NANOSECONDS + round(time.fraction * NANOSECONDS), 0), NANOSECONDS)
            self._write(struct.pack("<IIII", seconds % 2**32, rest, len(packet), len(packet)) + packet)

    def _write(self, data: bytes) -> None:
        self._file.write(data)
        self._file.flush()
