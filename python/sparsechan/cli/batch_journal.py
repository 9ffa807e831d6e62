"""A batch's record of what is finished, and the table that is made of it."""

import csv
import json
import os
from pathlib import Path
from typing import Any

from sparsechan.cli.batch_jobs import FAILED, Job
from sparsechan.report.facts import waveform_text

VERSION = 1
JOURNAL_NAME, TABLE_NAME = "results.jsonl", "summary.csv"
COPIED = (
    "antennas", "sample_rate_hz", "frequency_hz", "duration_s", "evm", "carrier_offset_hz", "clock_offset_ppm",
    "delay_spread_s", "doppler_spread_hz", "gaps",
)  # fmt: skip
COLUMNS = ("file", "status", "waveform", "frames", "crc_ok", "snr_db", *COPIED, "paths", "folder", "message", "notes")


class Journal:
    """One line of JSON for the settings, and then one for each result, written as it comes."""

    def __init__(self, folder: Path, settings: dict[str, Any], force: bool) -> None:
        path, self.table = folder / JOURNAL_NAME, folder / TABLE_NAME
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file; --out takes a folder")
        if os.path.lexists(self.table) and not (path.exists() or force):
            raise ValueError(f"{self.table} exists and is not a batch's; choose another folder or pass --force")
        folder.mkdir(parents=True, exist_ok=True)
        self.results: dict[str, dict[str, Any]] = {}
        self._file = path.open("a+b")
        try:
            self._resume(json.dumps({"version": VERSION, "settings": settings}, default=str), force)
        except BaseException:
            self._file.close()
            raise

    def has_finished(self, job: Job) -> bool:
        """Whether the recording was replayed, and is still as it was then."""
        result = self.results.get(str(job.path))
        return result is not None and result["status"] != FAILED and result["stamp"] == job.stamp

    def add(self, result: dict[str, Any]) -> None:
        self.results[result["file"]] = result
        self._write(json.dumps(result))

    def close(self) -> None:
        """Write the table, with the results of earlier runs as well."""
        unfinished = self.table.with_name(f".{TABLE_NAME}.new")
        with self._file:
            with unfinished.open("w", newline="", encoding="utf-8", errors="replace") as file:
                writer = csv.DictWriter(file, COLUMNS)
                writer.writeheader()
                writer.writerows(_row(self.results[name]) for name in sorted(self.results))
            unfinished.replace(self.table)

    def _resume(self, header: str, force: bool) -> None:
        try:
            import fcntl

            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"another batch is writing to {self.table.parent}; wait for it to end") from None
        except (ImportError, OSError):
            pass  # Windows, and some clusters' file systems, have no such locks.
        self._file.seek(0)
        whole = (
            b"" if force else b"".join(self._file.read().rpartition(b"\n")[:2])
        )  # A kill may have cut the last line.
        try:
            earlier, *results = map(json.loads, whole.splitlines() or [header.encode()])
            self.results = {result["file"]: result for result in results}
            finished = any(result["status"] != FAILED for result in results)
        except (ValueError, TypeError, KeyError):
            raise ValueError(f"{self._file.name} is damaged or is not a batch's; pass --force to start again") from None
        if finished and earlier != json.loads(header):
            raise ValueError(
                f"{self.table.parent} holds results from other settings; choose another folder, or pass --force"
            )
        self._file.truncate(len(whole) if finished else 0)
        if not finished:
            self.results = {}
            self._write(header)

    def _write(self, line: str) -> None:
        self._file.write(line.encode() + b"\n")
        self._file.flush()


def _row(result: dict[str, Any]) -> dict[str, Any]:
    row = {name: result[name] for name in ("file", "status", "folder", "message")}
    if summary := result["summary"]:
        row |= {name: summary[name] for name in COPIED} | {"notes": "; ".join(summary["notes"])}
    if summary and summary["found"]:
        known = [snr for snr in summary["snr_db"] if snr is not None]
        row["waveform"] = waveform_text(summary)
        row["snr_db"] = round(sum(known) / len(known), 2) if known else None
        row |= {"frames": summary["frames"]["found"], "crc_ok": summary["frames"]["crc_ok"]}
        row["paths"] = len(summary["paths"])
    return {name: _as_text(value) for name, value in row.items()}


def _as_text(value: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
