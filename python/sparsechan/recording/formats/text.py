"""Samples as text, one row for each, as spreadsheets, instruments, MATLAB and bladeRF-cli write them."""

import codecs
import contextlib
import csv
import math
import re
import reprlib
from collections.abc import Iterator

import numpy as np

from sparsechan.checks import MAX_ANTENNAS, whole_number
from sparsechan.recording.datatypes import Datatype
from sparsechan.recording.storage import Blob
from sparsechan.recording.track import Hints, Track

SUFFIXES = (".csv", ".tsv", ".txt")
MAX_BYTES = 256 << 20  # Unlike the other formats, text is read into memory.
MAX_PREAMBLE_ROWS = 200
DELIMITERS = (";", "\t", "|", " ", ",")  # A comma comes last, since beside any other it is a decimal point.
MIN_AXIS_ROWS = 8  # Fewer values may rise evenly by chance.
UNEVEN = 1.9  # A missing row doubles a step of the time, and rounding changes it by less.

_SPELLINGS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\N{ZERO WIDTH NO-BREAK SPACE}": None})
_IN_PHASE = re.compile(r"(?<![a-z])(i|re|real|in.?phase)(?![a-z])", re.IGNORECASE)
_QUADRATURE = re.compile(r"(?<![a-z])(q|im|imag|imaginary|quadrature)(?![a-z])", re.IGNORECASE)
_SECONDS = re.compile(r"(t|time)[\s_(\[]*(s|sec|seconds)?[)\]]?", re.IGNORECASE)
_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]|N/A|#+[,;\t])")  # A spreadsheet's errors start with # too.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def recognises(head: bytes) -> bool:
    """Whether a file with no telling suffix starts with rows of numbers."""
    return bool(re.fullmatch(rb"[-+.,;\deE \t]+\r?\n[-+.,;\deE\s]+", head))


def read(blob: Blob, hints: Hints) -> Track:
    if hints.datatype:
        raise ValueError("it holds text, which has no datatype; leave out --datatype")
    if blob.size > MAX_BYTES:
        raise ValueError(f"text is read up to {MAX_BYTES >> 20} MiB; save the samples as .npy or SigMF")
    lines = _decoded(blob.head(blob.size)).translate(_SPELLINGS).splitlines()
    first, delimiter, names = _layout(lines)
    table = _table(lines, first, delimiter, names)
    values, note = _samples(table, names)
    whole_number("the number of antennas", len(values), 1, MAX_ANTENNAS)
    track = Track(
        blob.name, Datatype.of("<f4", real=values.shape[2] == 1), len(values), len(table),
        lambda: contextlib.nullcontext(lambda first, count: values[:, first : first + count]), notes=[note],
    )  # fmt: skip
    if len(names) > 1 and _is_axis(table[:, 0], names[0]):
        steps = np.diff(table[:, 0].real)
        if steps.max() > UNEVEN * steps.min():
            track.notes.append("column 1 rises unevenly, so rows may be missing; they were taken as evenly spaced")
        elif _SECONDS.fullmatch(names[0]) and hints.rate is None:
            track.sample_rate = float(f"{1 / steps.mean():.9g}")
            track.notes.append(f"took the sample rate {track.sample_rate / 1e6:.9g} MS/s from the times, as seconds")
    return track


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content:
        raise ValueError("it is not text; if it holds raw samples, rename it")
    return content.replace(b"\xc2\xa0", b" ").replace(b"\xa0", b" ").decode("utf-8", "replace")


def _fields(line: str, delimiter: str) -> list[str]:
    """Split a row, without its quotes and its empty last fields."""
    if delimiter == " ":
        fields = line.replace('"', "").split()
    elif '"' in line and len(line) < csv.field_size_limit():
        fields = [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    else:
        fields = [field.strip() for field in line.split(delimiter)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _number(field: str) -> complex:
    """Read 0.5, 0,5, (1+2j) or 1 + 2i."""
    try:
        return float(field)
    except ValueError:
        if re.search(r"\d[ij]\)?$", field):
            return complex(field.replace(" ", "").replace("i", "j"))
        return float(re.sub(r"(?<=\d),(?=\d)", ".", field))


def _named_columns(names: list[str]) -> tuple[list[int], list[int]]:
    """Return the columns that a header calls I and those that it calls Q, if they pair."""
    i, q = ([at for at, name in enumerate(names) if part.search(name)] for part in (_IN_PHASE, _QUADRATURE))
    return (i, q) if len(i) == len(q) and set(i).isdisjoint(q) else ([], [])


def _values(fields: list[str], width: int, needed: list[int]) -> list[complex] | None:
    """Read a row, unless it is too wide or lacks a number in a `needed` column."""
    values: list[complex] = [math.nan] * width
    for at in range(width):
        try:
            values[at] = _number(fields[at])
        except (ValueError, IndexError):
            if at in needed:
                return None
    return values if len(fields) <= width else None


def _is_number(field: str) -> bool:
    return _values([field], 1, [0]) is not None


def _needed(names: list[str]) -> list[int]:
    in_phase, quadrature = _named_columns(names)
    return in_phase + quadrature or list(range(len(names)))


def _layout(lines: list[str]) -> tuple[int, str, list[str]]:
    """Find the first line of numbers below any title, what separates them, and the columns' names."""
    above = -1
    for index, line in enumerate(lines[:MAX_PREAMBLE_ROWS]):
        spaced_complex = line.rstrip().endswith(("i", "j")) and re.search(r" [-+] ", line)
        for delimiter in DELIMITERS:
            if delimiter != "," and (delimiter not in line.strip() or (delimiter == " " and spaced_complex)):
                continue
            fields, header = _fields(line, delimiter), _fields(lines[above].lstrip("#% "), delimiter) * (above >= 0)
            named = len(header) == len(fields) or (len(header) > len(fields) and _is_header(header, delimiter))
            names = header if named else [""] * len(fields)
            if fields and (_values(fields, len(names), _needed(names)) or all(map(_is_number, fields))):
                # A line above that has numbers too is a damaged row, which must be reported and not skipped.
                torn = named and any(map(_is_number, header))
                return (above, delimiter, [""] * len(names)) if torn else (index, delimiter, names)
        above = index if line.strip("".join(DELIMITERS)) else above
    raise ValueError(f"none of the first {MAX_PREAMBLE_ROWS} lines is a row of numbers, such as I and Q")


def _is_header(names: list[str], delimiter: str) -> bool:
    """Whether a line names I and Q as columns. Between spaces, they may as well be words of a title."""
    return delimiter != " " and any(_named_columns(names))


def _rows(lines: list[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines[first:], first + 1):
        if not _COMMENT.match(line) and (fields := _fields(line, delimiter)):
            yield number, fields


def _table(lines: list[str], first: int, delimiter: str, names: list[str]) -> np.ndarray:
    """Return values[row, column]. A row that cannot be read is an error, since skipping it would shift the rest."""
    table, needed, count = np.empty((len(lines) - first, len(names)), complex), _needed(names), 0
    for count, (number, fields) in enumerate(_rows(lines, first, delimiter), 1):
        if (values := _values(fields, len(names), needed)) is None:
            raise ValueError(
                f"line {number} is not a row of {len(needed)} number(s): {reprlib.repr(lines[number - 1])}; mend it"
            )
        table[count - 1] = values
    _refuse_thousands(_rows(lines, first, delimiter))
    return table[:count] if table[:count].imag.any() else table[:count].real


def _refuse_thousands(rows: Iterator[tuple[int, list[str]]]) -> None:
    """Among whole numbers, 1,024 and 1.024 are more likely a thousand than one."""
    grouped, whole = None, False
    for number, fields in rows:
        for field in fields:
            if _GROUPED.fullmatch(field):
                grouped = grouped or f"{field} on line {number}"
            elif field.lstrip("+-").isdecimal():
                whole = True
            else:
                return
    if grouped and whole:
        raise ValueError(f"{grouped} may have a thousands separator; save the numbers without one")


def _is_axis(column: np.ndarray, name: str) -> bool:
    """Whether a column counts the rows, or their times, however coarsely those were rounded."""
    steps = np.diff(column.real)
    if _IN_PHASE.search(name) or _QUADRATURE.search(name):
        return False
    return len(column) >= MIN_AXIS_ROWS and bool(np.all(steps >= 0) and steps.any())


def _samples(table: np.ndarray, names: list[str]) -> tuple[np.ndarray, str]:
    """Choose the columns. Returns values[antenna, row, 2 or for real ones 1], and a note on the choice."""
    columns = list(range(table.shape[1]))
    while len(columns) > 1 and _is_axis(table[:, columns[0]], names[columns[0]]):
        columns.pop(0)
    in_phase, quadrature = _named_columns(names)
    with np.errstate(over="ignore"):
        if np.iscomplexobj(table):
            values = np.stack([table.real.T[columns], table.imag.T[columns]], axis=-1).astype(np.float32)
            return values, f"took {_listed(columns)} as complex samples"
        if len(columns) == 1:
            return table.T[columns, :, None].astype(np.float32), f"took {_listed(columns)} as the samples"
        if not in_phase:
            in_phase, quadrature = columns[::2], columns[1::2]
        if len(in_phase) != len(quadrature):
            raise ValueError(f"{len(columns)} columns do not pair as I and Q; add a header that names those two")
        values = np.stack([table.T[in_phase], table.T[quadrature]], axis=-1).astype(np.float32)
    return values, f"took {_listed(in_phase)} as I and {_listed(quadrature)} as Q"


def _listed(columns: list[int]) -> str:
    return f"column{'s' * (len(columns) > 1)} {', '.join(str(column + 1) for column in columns)}"
