"""MATLAB's .mat files, versions 5 to 7.

SciPy's reader loads a whole array at once. This one finds where the samples lie, so that they can stream.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsechan.recording.datatypes import Datatype
from sparsechan.recording.formats.arrays import array_track
from sparsechan.recording.formats.inflate import inflated
from sparsechan.recording.formats.mat_variables import FREQUENCY_NAMES, RATE_NAMES, add_settings, choose
from sparsechan.recording.storage import Blob
from sparsechan.recording.track import Hints, Read, Track

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
COMPONENTS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
NUMERIC_CLASSES, FLOAT_CLASSES, COMPLEX_FLAG = range(6, 16), (6, 7), 0x800
MAX_VARIABLES = 10_000
# A variable's flags, shape and name, and a lone number, fit in this.
DESCRIPTION_BYTES = 512


@dataclass(frozen=True)
class _Variable:
    """A numeric array. `blob` is what holds it, and `real` the offset there of its real part's tag."""

    blob: Blob
    shape: tuple[int, ...]
    flags: int
    real: int


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB 5.0")


def read(blob: Blob, hints: Hints) -> Track:
    order = ">" if blob.head(HEADER_BYTES).endswith(b"MI") else "<"
    try:
        variables = dict(_variables(blob, order))
        signals = {name: each.shape for name, each in variables.items() if each.flags & COMPLEX_FLAG}
        name = choose(signals, hints)
        track = _track(variables[name], order)
        numbers = {
            key: _number(each, order)
            for key, each in variables.items()
            if key.lower() in (*RATE_NAMES, *FREQUENCY_NAMES) and math.prod(each.shape) == 1
        }
    except (struct.error, zlib.error, KeyError):
        raise ValueError("the .mat file is cut short or damaged") from None
    return add_settings(track, name, numbers)


def _tag(file: Any, at: int, order: str) -> tuple[int, int, int, int]:
    """Return the type of the element at byte `at`, its data's offset and size, and where the next one starts."""
    file.seek(at)
    kind, size = struct.unpack(order + "II", file.read(8))
    if kind >> 16:  # Up to four bytes of data share the tag's eight.
        return kind & 0xFFFF, at + 4, kind >> 16, at + 8
    return kind, at + 8, size, at + 8 + size + (0 if kind == COMPRESSED else -size % 8)


def _variables(blob: Blob, order: str) -> Iterator[tuple[str, _Variable]]:
    at = HEADER_BYTES
    with blob.open() as file:
        for _ in range(MAX_VARIABLES):
            if at + 8 > blob.size:
                return
            element = at
            kind, offset, _, at = _tag(file, at, order)
            holder, start = (inflated(blob, offset), 0) if kind == COMPRESSED else (blob, element)
            yield from _describe(holder, start, order)
    raise ValueError(f"the file holds over {MAX_VARIABLES} variables; save the samples alone")


def _describe(blob: Blob, start: int, order: str) -> Iterator[tuple[str, _Variable]]:
    """Give the name and the place of the variable at `start`, if it is a numeric array."""
    with blob.open() as file:
        file.seek(start)
        head = io.BytesIO(file.read(DESCRIPTION_BYTES))
    kind, at, _, _ = _tag(head, 0, order)
    if kind != MATRIX:
        raise ValueError("the .mat file is damaged: it holds something that is not a variable")

    def field() -> bytes:
        nonlocal at
        _, offset, size, at = _tag(head, at, order)
        return head.getvalue()[offset : offset + size]

    (flags,) = struct.unpack_from(order + "I", field())
    if flags & 0xFF in NUMERIC_CLASSES:
        shape = tuple(length for (length,) in struct.iter_unpack(order + "i", field()))
        name = field().decode(errors="replace")
        yield name, _Variable(blob, shape, flags, start + at)


def _number(variable: _Variable, order: str) -> float:
    with variable.blob.open() as file:
        kind, offset, _, _ = _tag(file, variable.real, order)
        file.seek(offset)
        return float(np.frombuffer(file.read(8).ljust(8, b"\0"), order + COMPONENTS[kind])[0])


def _track(variable: _Variable, order: str) -> Track:
    components, offsets, at = [], [], variable.real
    with variable.blob.open() as file:
        for _ in "IQ":
            kind, offset, size, at = _tag(file, at, order)
            components.append(np.dtype(order + COMPONENTS[kind]))
            offsets.append(offset)
            if size != math.prod(variable.shape) * components[-1].itemsize:
                raise ValueError(f"the .mat file is damaged: {size} bytes do not fit the shape {variable.shape}")
    shape, floating = variable.shape[::-1], variable.flags & 0xFF in FLOAT_CLASSES
    if components[0] == components[1] and (components[0].kind == "f") == floating:
        return array_track(variable.blob, Datatype.of(components[0]), shape, offsets)
    # MATLAB stores doubles that are whole numbers in the smallest type that holds them, for I and Q apart.
    parts = [
        array_track(variable.blob, Datatype(kind), shape, [at, at])
        for kind, at in zip(components, offsets, strict=True)
    ]

    @contextmanager
    def open_samples() -> Iterator[Read]:
        with parts[0].open() as read_i, parts[1].open() as read_q:
            yield lambda *span: np.stack([read_i(*span)[..., 0], read_q(*span)[..., 0]], axis=-1).astype(float)

    return replace(parts[1], datatype=Datatype.of("f8"), open=open_samples)
