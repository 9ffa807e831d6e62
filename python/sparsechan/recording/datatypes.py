"""How a sample is stored, by its name in SigMF."""

import re
from dataclasses import dataclass

import numpy as np

from sparsechan.checks import one_of

_WIDE = [f"c{kind}_{order}" for kind in ("f32", "f64", "i16", "i32", "u16", "u32") for order in ("le", "be")]
NAMES = ["ci8", "cu8", *_WIDE]
REAL_NAMES = [f"r{name[1:]}" for name in NAMES]

# The names that UHD, SoapySDR and NumPy use for the same things.
ALIASES = {
    "fc32": "cf32", "fc64": "cf64", "sc16": "ci16", "sc8": "ci8", "cs8": "ci8", "cs16": "ci16", "cs32": "ci32",
    "complex64": "cf32", "c64": "cf32", "complex128": "cf64",
}  # fmt: skip

# bladeRF keeps 12 bits in each 16-bit word.
BLADERF = "sc16q11"


@dataclass(frozen=True)
class Datatype:
    """The type of I and of Q, or of a `real` sample. A stored value means (value - zero) / full_scale."""

    component: np.dtype
    zero: float = 0.0
    full_scale: float = 1.0
    real: bool = False

    @classmethod
    def of(cls, component: np.dtype | str, real: bool = False) -> "Datatype":
        """Scale whole numbers to the range -1 to 1, as the sigmf library does."""
        dtype = np.dtype(component)
        if dtype.kind == "f":
            return cls(dtype, real=real)
        half = 2.0 ** (8 * dtype.itemsize - 1)
        return cls(dtype, half if dtype.kind == "u" else 0.0, half, real)

    @classmethod
    def named(cls, name: object) -> "Datatype":
        """Read a name such as ci16_le. The byte order is little-endian if left out."""
        from sigmf.sigmffile import dtype_info

        text = str(name).strip().lower()
        if text == BLADERF:
            return cls(np.dtype("<i2"), full_scale=2048.0)
        text = re.sub(r"8_[lb]e$", "8", ALIASES.get(text, text))
        known = REAL_NAMES if re.match(r"r[fiu]\d", text) else [*NAMES, BLADERF]
        text = one_of("datatype", f"{text}_le" if f"{text}_le" in known else text, known)
        return cls.of(dtype_info(f"c{text[1:]}")["component_dtype"], real=text in REAL_NAMES)

    @property
    def parts(self) -> int:
        return 1 if self.real else 2

    @property
    def sample_bytes(self) -> int:
        return self.parts * self.component.itemsize

    def __str__(self) -> str:
        order = {"<": "_le", ">": "_be", "|": ""}[self.component.str[0]]
        return f"{'r' if self.real else 'c'}{self.component.kind}{8 * self.component.itemsize}{order}"
