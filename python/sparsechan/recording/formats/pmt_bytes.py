"""Decode GNU Radio's serialised PMT values, so that its metadata files can be read without it."""

import struct
from typing import Any

_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x05: ">dd", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _PAIR, _VECTOR, _DICT, _UNIFORM_VECTOR, _TUPLE = 0x02, 0x07, 0x08, 0x09, 0x0A, 0x0C
_UNIFORM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
MAX_DEPTH = 32


class PmtBytes:
    """Reads values one after another. Malformed bytes raise ValueError."""

    def __init__(self, content: bytes) -> None:
        self._content, self._at = content, 0

    def dictionary(self) -> dict[str, Any]:
        """Read a dictionary, which is stored as a chain of (key, value) pairs."""
        chain = self._value(0) or [None]
        if not isinstance(chain, list) or not all(isinstance(pair, list) for pair in chain[:-1]):
            raise ValueError("a header is not a dictionary")
        return {pair[0]: pair[1] for pair in chain[:-1] if isinstance(pair[0], str)}

    def _value(self, depth: int) -> Any:
        """Read one value. A chain of pairs becomes a list that ends with its tail; uniform vectors are skipped."""
        if depth > MAX_DEPTH:
            raise ValueError(f"a header nests deeper than the limit of {MAX_DEPTH} levels")
        chain = []
        while (tag := self._take(1)[0]) in (_PAIR, _DICT):
            chain.append(self._value(depth + 1))
        tail = self._tagged(tag, depth)
        return [*chain, tail] if chain else tail

    def _tagged(self, tag: int, depth: int) -> Any:
        if tag in _CONSTANTS:
            return _CONSTANTS[tag]
        if tag in _NUMBERS:
            parts = self._unpack(_NUMBERS[tag])
            return complex(*parts) if len(parts) == 2 else parts[0]
        if tag == _SYMBOL:
            return self._take(*self._unpack(">H")).decode(errors="replace")
        if tag in (_VECTOR, _TUPLE):
            return tuple(self._value(depth + 1) for _ in range(*self._unpack(">I")))
        if tag == _UNIFORM_VECTOR:
            kind, count, padding = self._unpack(">BIB")
            if kind & 0x7F < len(_UNIFORM_BYTES):
                self._take(padding + count * _UNIFORM_BYTES[kind & 0x7F])
                return None
        raise ValueError(f"a header holds a value of unknown type {tag:#04x}")

    def _unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self._take(struct.calcsize(layout)))

    def _take(self, count: int) -> bytes:
        self._at += count
        if self._at > len(self._content):
            raise ValueError("a header is cut short")
        return self._content[self._at - count : self._at]
