"""Where the antennas are, and whether their phases can be trusted."""

import math
import os
import re
import reprlib
from pathlib import Path
from typing import Any

import numpy as np

from sparsechan.analysis.paths.calibration import LARGEST_FILE, Calibration
from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.criteria import SPEED_OF_LIGHT

FileName = str | os.PathLike[str]

FORMS = "line:SPACING, circle:RADIUS, rectangle:COLUMNSxROWS:SPACING, panel:COLUMNSxROWS:SPACING or a file of positions"
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
WAVELENGTHS = ("lambda", "λ")
LOWEST_FREQUENCY_HZ = 1e4  # A smaller number was meant in megahertz or gigahertz.
NO_CALIBRATION = (
    "the antennas have no calibration, so the angles mean nothing unless every channel has the same phase and delay, "
    "as in a simulation; see 'sparsechan calibrate'"
)
NO_SHARED_CLOCK = "the antennas do not share a clock, so angles would mean nothing; paths are found on one antenna"

_SHAPE = re.compile(r"(line|circle)(?::(.*))?|(rectangle|panel):(\d{1,3})[x×](\d{1,3})(?::(.*))?")
_LENGTH = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(m|cm|mm|lambda|λ|)")


class AntennaArray:
    """The `positions` of that many antennas, as numbers, a shape or a file, and their `calibration`; or None."""

    def __init__(self, positions: Any, calibration: Calibration | FileName | None, antennas: int) -> None:
        positions, calibration = (None if _is_blank(each) else each for each in (positions, calibration))
        self.calibration = Calibration.read(calibration) if isinstance(calibration, str | os.PathLike) else calibration
        if not isinstance(self.calibration, Calibration | None):
            raise ValueError(f"calibration must be a file from 'sparsechan calibrate', not {reprlib.repr(calibration)}")
        if self.calibration and len(self.calibration.phases) != antennas:
            raise ValueError(f"the calibration is of {len(self.calibration.phases)} antennas, but there are {antennas}")
        self._places: FloatArray | None = None
        if positions is not None:
            self._places, self._in_wavelengths = _places(positions, antennas)
        self._void = ""

    def positions(self, frequency: float | None) -> FloatArray | None:
        """[rx, 3] in wavelengths."""
        if self._places is None or self._in_wavelengths:
            return self._places
        if frequency is None or frequency < LOWEST_FREQUENCY_HZ:
            given = "is not known" if frequency is None else f"is {frequency:g} Hz"
            raise ValueError(f"directions need the centre frequency, which {given}; give it, such as 1.8e9")
        return self._places * frequency / SPEED_OF_LIGHT

    def retuned(self) -> None:
        """Say that the radio was tuned again. Its channels' phases may have jumped, even if it comes back."""
        self._void = "the radio was retuned"

    def at(
        self, frequency: float | None, carrier_frequencies: FloatArray
    ) -> tuple[FloatArray | None, ComplexArray | None, list[str]]:
        """The positions at that tuning, the corrections[rx, carrier] to multiply by, and what to tell the user.

        Where a calibration has become void, there are no positions, though its gains and delays still serve.
        """
        positions = self.positions(frequency)
        if self.calibration is None:
            return positions, None, [] if positions is None else [NO_CALIBRATION]
        made_at, void = self.calibration.frequency, self._void
        if made_at and frequency and not math.isclose(made_at, frequency, rel_tol=1e-9):
            void = f"it was made at {made_at / 1e6:.9g} MHz and the radio is at {frequency / 1e6:.9g} MHz"
        corrections = 1 / self.calibration.response(carrier_frequencies)
        if void:
            return (
                None,
                corrections,
                [f"the calibration is void, since {void}; angles are left out until it is made again"],
            )
        unchecked = [] if made_at else ["the calibration does not say its frequency; it holds only for the same tuning"]
        return positions, corrections, unchecked


def _is_blank(given: Any) -> bool:
    return isinstance(given, str) and given.strip() in ("", "none")


def _places(given: Any, antennas: int) -> tuple[FloatArray, bool]:
    """The positions [rx, 3], and whether they are in wavelengths rather than metres."""
    in_wavelengths = False
    if isinstance(given, str) and (match := _SHAPE.fullmatch(given.strip())):
        given, in_wavelengths = _shape(match, antennas)
    elif isinstance(given, str | os.PathLike):
        given = _read(Path(given).expanduser())
    try:
        places = np.asarray(given, float)
    except (TypeError, ValueError):
        places = np.zeros(0)
    if places.ndim != 2 or places.shape[1] not in (2, 3) or not np.isfinite(places).all():
        raise ValueError(f"positions must be a row of x, y and perhaps z for each antenna, not {reprlib.repr(given)}")
    if len(places) != antennas:
        raise ValueError(f"the array has {len(places)} positions, but there are {antennas} antennas")
    if antennas > 1 and not np.ptp(places, axis=0).any():
        raise ValueError("all antennas are at one position; give each its own, in metres")
    return np.pad(places, [(0, 0), (0, 3 - places.shape[1])]), in_wavelengths


def _shape(match: re.Match[str], antennas: int) -> tuple[FloatArray, bool]:
    kind, text, numbers = match[1] or match[3], match[2] or match[6], np.arange(antennas)
    if text is None:  # Neighbours half a wavelength apart.
        size, unit = 0.25 / math.sin(math.pi / max(antennas, 2)) if kind == "circle" else 0.5, WAVELENGTHS[0]
    elif (length := _LENGTH.fullmatch(text.strip())) and length[2] and float(length[1]):
        size, unit = float(length[1]) * METRES.get(length[2], 1.0), length[2]
    else:
        raise ValueError(f"the array's size must be a length and its unit, such as 6.25cm or 0.5lambda, not {text!r}")
    if kind == "circle":
        places = [np.cos(2 * np.pi * numbers / antennas), np.sin(2 * np.pi * numbers / antennas)]
    elif kind == "line":
        places = [0 * numbers, numbers]
    else:
        row, column = np.divmod(np.arange(int(match[4]) * int(match[5])), max(int(match[4]), 1))
        places = [row, column] if kind == "rectangle" else [0 * row, column, row]
    return size * np.transpose(places), unit in WAVELENGTHS


def _read(path: Path) -> list[list[float]]:
    if not os.path.isfile(path):
        raise ValueError(f"the array {str(path)!r} is neither a file nor a shape; give {FORMS}")
    if path.stat().st_size > LARGEST_FILE:
        raise ValueError(f"{path} is too large to be a file of positions")
    rows = []
    for number, line in enumerate(path.read_text("utf-8-sig", "replace").splitlines(), 1):
        words = re.findall(r"[^\s,;]+", line.partition("#")[0])
        if words and [word.lower() for word in words] not in (["x", "y"], ["x", "y", "z"]):
            try:
                rows.append([float(word) for word in words])
            except ValueError:
                raise ValueError(f"{path}, line {number}: expected x, y and perhaps z in metres") from None
    return rows
