"""A stand-in for UHD's own radios, which tests/player cannot show. It never loads the real library."""

import sys
from pathlib import Path


def require_stand_in():
    """Refuse to go on unless both of UHD's modules are the stand-in's or are barred from being imported."""
    for name in ("uhd", "gnuradio.uhd"):
        module = sys.modules.get(name, "importable")
        if module is not None and not getattr(module, "__name__", "").startswith(__name__):
            raise RuntimeError(f"{name} is not the stand-in")
    maps = Path("/proc/self/maps")
    if maps.exists() and "libuhd" in maps.read_text():
        raise RuntimeError("the real UHD library is loaded")
