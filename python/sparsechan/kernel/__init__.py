"""The routines that set the speed. Each module here holds NumPy twins, which `with_native` swaps for the C++ ones."""

import importlib
import os
from types import ModuleType
from typing import TypeVar, cast

Twin = TypeVar("Twin")


def _load() -> ModuleType | None:
    if os.environ.get("SPARSECHAN_KERNEL", "").lower() == "numpy":
        return None
    try:
        return importlib.import_module("sparsechan.kernel._native")
    except ImportError:
        return None


native = _load()


def kernel_name() -> str:
    """Return "native" if the C++ kernel is in use, or "numpy". SPARSECHAN_KERNEL=numpy forces the latter."""
    return "numpy" if native is None else "native"


def with_native(name: str, twin: Twin) -> Twin:
    """Return the C++ routine called `name` if the kernel is in use, or else its NumPy `twin`.

    Call it after the twin's constants are defined, since the C++ reads them here.
    """
    if native is None:
        return twin
    native.read_constants()
    return cast(Twin, getattr(native, name, twin))
