"""Decoded frames into a pcap file."""

import os
import struct
from collections.abc import Sequence
from pathlib import Path

from sparsechan.link.tallies import TimedFrame
from sparsechan.standards import standard_named
from sparsechan.standards.bursts import BurstStandard, PcapFormat
from sparsechan.waveform import Waveform

PCAP_NAME = "frames.pcap"
NANOSECOND_MAGIC, VERSION, LONGEST_PACKET = 0xA1B23C4D, (2, 4), 1 << 18
NANOSECONDS = 10**9
_RECORD = struct.Struct("<IIII")  # The time in two parts, and the length as stored and as sent.


def pcap_format(waveform: Waveform) -> PcapFormat | None:
    """How that waveform's frames go into a pcap file, if analysers know them."""
    standard = standard_named(waveform.standard)
    return standard.pcap if isinstance(standard, BurstStandard) else None


class PcapWriter:
    """Writes the frames whose checksum passed. The file is whole after every call."""

    def __init__(self, form: PcapFormat, path: str | os.PathLike[str], force: bool = False) -> None:
        self._form, self._path = form, Path(path).expanduser()
        try:
            # A named pipe is how Wireshark reads a live capture, and holds nothing that could be lost.
            self._file = self._path.open("wb" if force or self._path.is_fifo() else "xb")
        except FileExistsError:
            raise ValueError(f"{self._path} exists; choose another name, or set force to overwrite it") from None
        except OSError as error:
            raise ValueError(f"cannot write {self._path}: {error.strerror}") from None
        self._write(struct.pack("<IHHiIII", NANOSECOND_MAGIC, *VERSION, 0, 0, LONGEST_PACKET, form.link_type))

    def add(self, frames: Sequence[TimedFrame]) -> None:
        parts: list[bytes] = []
        for frame, time in frames:
            if frame.crc_ok:
                nanoseconds = max(time.seconds * NANOSECONDS + round(time.fraction * NANOSECONDS), 0)
                packet = self._form.wrap(frame.payload, frame.fields, nanoseconds)
                seconds, rest = divmod(nanoseconds, NANOSECONDS)
                parts += _RECORD.pack(seconds % 2**32, rest, len(packet), len(packet)), packet
        self._write(b"".join(parts))

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def _write(self, data: bytes) -> None:
        self._file.write(data)
        self._file.flush()
