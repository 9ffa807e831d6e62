"""Names for the array types in signatures. They tell the reader the element type; docstrings give the shape."""

from typing import Any, TypeAlias

import numpy as np

ComplexArray: TypeAlias = "np.ndarray[Any, Any]"
FloatArray: TypeAlias = "np.ndarray[Any, Any]"
IntArray: TypeAlias = "np.ndarray[Any, Any]"
BoolArray: TypeAlias = "np.ndarray[Any, Any]"
