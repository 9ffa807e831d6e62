"""Names for the array types in signatures. They tell the reader the element type; docstrings give the shape."""

from typing import TypeAlias

import numpy as np

ComplexArray: TypeAlias = np.ndarray
FloatArray: TypeAlias = np.ndarray
IntArray: TypeAlias = np.ndarray
BoolArray: TypeAlias = np.ndarray
