"""The PMT values that tags and messages are made of."""

from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pmt

from sparsechan.blocks.memory import to_vector
from sparsechan.link.stamps import RadioTime
from sparsechan.link.tallies import TimedFrame

symbol = cache(pmt.intern)


def read_time(value: Any) -> RadioTime:
    """Read a time that has the form of `rx_time`."""
    whole, fraction = pmt.to_python(value)
    return RadioTime(int(whole)).after(float(fraction))


def to_pmt(value: Any) -> Any:
    """Convert what a message may hold. Arrays become f64vectors, frames PDUs, and None entries are left out."""
    if convert := _SCALARS.get(type(value)):
        return convert(value)
    if isinstance(value, RadioTime):
        return pmt.make_tuple(pmt.from_uint64(value.seconds), pmt.from_double(value.fraction))
    if isinstance(value, TimedFrame):
        frame, time = value
        fields = _dictionary({**frame.fields, "crc_ok": bool(frame.crc_ok), "time": time})
        return pmt.cons(fields, to_vector(np.frombuffer(frame.payload, np.uint8), "u1"))
    if isinstance(value, bytes):
        return to_vector(np.frombuffer(value, np.uint8), "u1")
    if isinstance(value, pmt.pmt_base):
        return value
    if isinstance(value, np.ndarray):
        return to_vector(value, "f8")
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return _dictionary(value)
    return _SCALARS.get(type(value), pmt.to_pmt)(value)


_SCALARS = {bool: pmt.from_bool, int: pmt.from_long, float: pmt.from_double, str: pmt.intern}
_EMPTY = pmt.make_dict()


def _dictionary(entries: Mapping[str, Any]) -> Any:
    """Each PMT costs microseconds, so the words and whole numbers, which most frames share, are converted once."""
    common = {key: value for key, value in entries.items() if type(value) in (str, int, bool)}
    dictionary = _remembered(**common)
    for key, value in entries.items():
        if value is not None and key not in common:
            dictionary = pmt.acons(symbol(key), to_pmt(value), dictionary)
    return dictionary


@lru_cache(maxsize=1024, typed=True)
def _remembered(**entries: Any) -> Any:
    return with_entries(_EMPTY, entries)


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
