"""The radio's time, and the dictionaries that tags and messages are made of."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pmt

from sparsechan.blocks.memory import to_vector

symbol = cache(pmt.intern)


class RadioTime(NamedTuple):
    """A time as in `rx_time`. One float would resolve only a quarter of a microsecond of the time since 1970."""

    seconds: int = 0
    fraction: float = 0.0

    @classmethod
    def from_pmt(cls, value: Any) -> "RadioTime":
        whole, fraction = pmt.to_python(value)
        return cls(int(whole)).after(float(fraction))

    def after(self, seconds: float) -> "RadioTime":
        whole = math.floor(self.fraction + seconds)
        # The whole seconds have no sign, so just before time 0 the fraction is negative.
        whole = max(whole, -self.seconds)
        return RadioTime(self.seconds + whole, self.fraction + seconds - whole)

    def since(self, earlier: "RadioTime") -> float:
        return self.seconds - earlier.seconds + (self.fraction - earlier.fraction)

    def __float__(self) -> float:
        return self.seconds + self.fraction


def to_pmt(value: Any) -> Any:
    """Convert what a message may hold. Arrays become f64vectors, and entries that are None are left out."""
    if isinstance(value, pmt.pmt_base):
        return value
    if isinstance(value, RadioTime):
        return pmt.make_tuple(pmt.from_uint64(value.seconds), pmt.from_double(value.fraction))
    if isinstance(value, np.ndarray):
        return to_vector(value, "f8")
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return with_entries(pmt.make_dict(), value)
    return _SCALARS.get(type(value), pmt.to_pmt)(value)


_SCALARS = {bool: pmt.from_bool, int: pmt.from_long, float: pmt.from_double}


def with_entries(dictionary: Any, entries: Mapping[str, Any]) -> Any:
    """Return the PMT `dictionary` with those `entries` added."""
    for key, value in entries.items():
        if value is not None:
            dictionary = pmt.dict_add(dictionary, symbol(key), to_pmt(value))
    return dictionary


def entry(dictionary: Any, key: str) -> Any:
    """Return the PMT under `key`, or None."""
    value = pmt.dict_ref(dictionary, symbol(key), pmt.PMT_NIL)
    return None if pmt.is_null(value) else value


def scalar(dictionary: Any, key: str, default: Any = None) -> Any:
    """Return the number or truth value under `key`."""
    value = entry(dictionary, key)
    if value is None:
        return default
    if pmt.is_integer(value):
        return pmt.to_long(value)
    return pmt.to_bool(value) if pmt.is_bool(value) else pmt.to_double(value)


def check_version(dictionary: Any, tag: str, newest: int) -> None:
    """Refuse a tag that is no dictionary, or one of a later format than we know."""
    if not pmt.is_dict(dictionary):
        raise ValueError(f"a `{tag}` tag must be a dictionary, not {str(dictionary)[:40]}")
    if (version := scalar(dictionary, "version", newest)) > newest:
        raise ValueError(f"a `{tag}` tag has version {version}, but this release reads up to {newest}; upgrade it")
