"""The answer to "did my data arrive?": error rates, throughput, and what is missing."""

import math
import re
import threading
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from sparsechan.standards.interface import Frame
from sparsechan.standards.mimo_link.files import File
from sparsechan.standards.mimo_link.header import VERSION
from sparsechan.standards.mimo_link.transfers import FileTransfer, Missing, PduTransfer, Transfer

MOST_TRANSFERS = 100  # Each may keep a file open.
_STORED = re.compile(r"payload(-\d+)?(\.partial)?\.bin")


class PacketLedger:
    """See Ledger. A packet counts as sent if a header was read before it or with it, and one with it or after it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._folder: Path | None = None
        self._next: int | None = None  # The sequence number to expect, unless the transmitter is new.
        self._ended = False
        self._lost, self._lost_in_run = Missing(), Missing()  # A run is one transmitter's count from zero.
        self._transfers: list[Transfer] = []
        self._files: dict[File, FileTransfer] = {}
        self._pdus: PduTransfer | None = None
        self._counts: Counter[str] = Counter()
        self._quality = np.zeros((2, 1))  # Each stream's SNR in decibels and its squared EVM, summed over packets.
        self._latest: dict[str, Any] = {}
        self._busy_s, self._busy_until = 0.0, math.inf  # From the first packet's start to the last one's end.
        self._notes: dict[str, None] = {}

    def stored(self, folder: Path) -> list[Path]:
        return [path for path in sorted(folder.glob("payload*.bin")) if _STORED.fullmatch(path.name)]

    def store(self, folder: Path) -> None:
        for path in self.stored(folder):
            path.unlink()
        self._folder = folder

    def add(self, frame: Frame, time_s: float) -> None:
        fields = frame.fields
        with self._lock:
            if "kind" not in fields:
                known = f"version {fields['version']} of its format, and this release reads version {VERSION}"
                self._notes[f"some headers cannot be read: the transmitter uses {known}; upgrade it"] = None
                return
            self._follow(fields["sequence"], fields["kind"] == "end")
            if "length" in fields:
                self._count(frame, time_s)
                if frame.crc_ok:
                    self._keep(frame)

    def summary(self) -> dict[str, Any]:
        with self._lock:
            counts, lost = self._counts, self._lost.count
            sent = counts["received"] + lost
            snrs, squares = self._quality / max(counts["measured"], 1)
            packets = {
                "heard": self._next is not None,
                "sent": sent,
                "received": counts["received"],
                "lost": lost,
                "error_rate": _share(lost, sent),
                "lost_packets": self._lost.listed(),
                "received_bytes": counts["bytes"],
                "throughput_bps": _share(8 * counts["bytes"], self._busy_s),
                "constellation": self._latest.get("constellation"),
                "code_rate": self._latest.get("code_rate"),
                "stream_snr_db": snrs.tolist() if counts["measured"] else [],
                "stream_evm": np.sqrt(squares).tolist() if counts["measured"] else [],
                "pattern_bits": counts["bits"],
                "bit_error_rate_before": _share(counts["coded_bit_errors"], counts["coded_bits"]),
                "bit_error_rate_after": _share(counts["bit_errors"], counts["bits"]),
            }
            payloads = [transfer.describe() for transfer in self._transfers]
            return {"packets": packets, "payloads": payloads, "notes": list(self._notes)}

    def _follow(self, sequence: int, ended: bool) -> None:
        if self._next is None or sequence < self._next or (self._ended and (sequence, ended) != (self._next, True)):
            self._lost_in_run, self._pdus = Missing(), None
            self._lost_in_run.add(0, sequence)
        else:
            self._lose(self._next, sequence)
        self._next, self._ended = sequence, ended
        if ended and self._pdus:
            self._pdus.end()

    def _lose(self, start: int, stop: int) -> None:
        self._lost.add(start, stop)
        self._lost_in_run.add(start, stop)

    def _count(self, frame: Frame, time_s: float) -> None:
        fields, counts = frame.fields, self._counts
        self._latest, self._next = fields, fields["sequence"] + 1
        if frame.crc_ok:
            counts["received"] += 1
            counts["bytes"] += len(frame.payload)
        else:
            self._lose(fields["sequence"], fields["sequence"] + 1)
        self._busy_s += max(time_s - self._busy_until, 0) + fields["duration_s"]  # A radio's clock may be set back.
        self._busy_until = time_s + fields["duration_s"]
        if "evm" in fields:
            counts["measured"] += 1
            self._quality = self._quality + np.array([fields["stream_snr_db"], np.square(fields["stream_evm"])])
        if "bit_errors" in fields:
            counts.update({name: fields[name] for name in ("coded_bits", "coded_bit_errors", "bit_errors")})
            counts["bits"] += 8 * fields["length"]

    def _keep(self, frame: Frame) -> None:
        fields = frame.fields
        if fields["kind"] == "file":
            file = File(int(fields["file_digest"], 16), fields["file_bytes"], fields["piece_bytes"])
            if file not in self._files and self._has_room():
                self._files[file] = FileTransfer(file, self._next_path())
                self._transfers.append(self._files[file])
            if file in self._files:
                self._files[file].add(fields["piece"], frame.payload)
        elif fields["kind"] == "data":
            if self._pdus is None and self._has_room():
                self._pdus = PduTransfer(self._next_path(), self._lost_in_run)
                self._transfers.append(self._pdus)
            if self._pdus:
                self._pdus.add(frame.payload)

    def _has_room(self) -> bool:
        if len(self._transfers) >= MOST_TRANSFERS:
            self._notes[f"only the first {MOST_TRANSFERS} payloads are listed and stored"] = None
        return len(self._transfers) < MOST_TRANSFERS

    def _next_path(self) -> Path | None:
        return self._folder and self._folder / (f"payload-{len(self._transfers) + 1}" if self._transfers else "payload")


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None
