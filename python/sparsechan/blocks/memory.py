"""NumPy views of GNU Radio's buffers and of PMT vectors, whose own conversions copy item by item."""

import ctypes
from typing import Any

import numpy as np
import pmt
from numpy.typing import ArrayLike

# Prototypes of our own, since GNU Radio changes those of `ctypes.pythonapi` as it runs.
_address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_copy_bytes = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)(
    ctypes.cast(ctypes.memmove, ctypes.c_void_p).value or 0
)  # It keeps the GIL, which is quicker than to wait for it again.

_VECTORS = ((pmt.is_c32vector, "c8"), (pmt.is_f32vector, "f4"), (pmt.is_c64vector, "c16"), (pmt.is_f64vector, "f8"))
_MAKERS = {"c8": pmt.make_c32vector, "f4": pmt.make_f32vector, "f8": pmt.make_f64vector, "u1": pmt.make_u8vector}


class _Memory:
    def __init__(self, capsule: Any, shape: tuple[int, ...], typestr: str, owner: object = None) -> None:
        self.owner = owner
        data = (_address_in(capsule, None), False)
        self.__array_interface__ = {"data": data, "shape": shape, "typestr": typestr, "version": 3}


def buffer_items(capsule: Any, item: np.dtype, count: int) -> np.ndarray:
    """View `count` items of a port's buffer."""
    return np.asarray(_Memory(capsule, (count, *item.shape), item.base.str))


def to_vector(values: ArrayLike, kind: str) -> Any:
    """Copy an array into a flat PMT vector. `kind` is "c8", "f4", "f8" or "u1", as NumPy spells types."""
    return to_vectors(np.asarray(values)[None], kind)[0]


def to_vectors(values: np.ndarray, kind: str) -> list[Any]:
    """As `to_vector`, for each entry along the first axis."""
    array = np.ascontiguousarray(values, kind)
    make, length, start, vectors = _MAKERS[kind], array.size // len(array), array.ctypes.data, []
    size = length * array.itemsize
    for number in range(len(array)):
        vectors.append(vector := make(length, 0))
        if size:
            _copy_bytes(_address_in(pmt.uniform_vector_writable_elements(vector, 0), None), start + number * size, size)
    return vectors


def from_vector(vector: Any) -> np.ndarray:
    """View a PMT vector of real or complex floats. The view keeps the vector alive, and is not to be written to."""
    for is_kind, kind in _VECTORS:
        if is_kind(vector):
            if not (length := pmt.length(vector)):
                return np.zeros(0, kind)
            return np.asarray(_Memory(pmt.uniform_vector_elements(vector, 0), (length,), "=" + kind, vector))
    raise ValueError(f"expected a c32vector or an f32vector, not {str(vector)[:40]}")


def bytes_of(vector: Any) -> bytes:
    """Copy a u8vector that is not empty."""
    return ctypes.string_at(_address_in(pmt.uniform_vector_elements(vector, 0), None), pmt.length(vector))
