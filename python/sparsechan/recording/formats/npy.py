"""NumPy's .npy files. Only the header is parsed, so nothing is ever unpickled."""

import tokenize

import numpy as np

from sparsechan.recording.datatypes import Datatype
from sparsechan.recording.formats.arrays import array_track
from sparsechan.recording.storage import Blob
from sparsechan.recording.track import Track


def recognises(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def read(blob: Blob) -> Track:
    with blob.open() as file:
        try:
            old = np.lib.format.read_magic(file) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            shape, fortran_order, dtype = read_header(file)
        except (ValueError, TypeError, IndexError, SyntaxError, RecursionError, MemoryError, tokenize.TokenError):
            raise ValueError("the .npy header is cut short or damaged") from None
        offset = file.tell()
    if dtype.kind != "c" or dtype.itemsize > 16:
        raise ValueError(f"the array holds {dtype.name} values; save complex64 or complex128 samples, as I + 1j * Q")
    component = f"{dtype.str[0]}f{dtype.itemsize // 2}"
    return array_track(blob, Datatype.of(component), shape[::-1] if fortran_order else shape, [offset])
