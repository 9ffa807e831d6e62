"""Each receive channel's gain, phase and delay against the first one's, and the file that keeps them."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.checks import real_number

FORMAT, VERSION = "sparsechan-calibration", 1
LARGEST_FILE = 1 << 20
LIMITS = {"gain_db": 200.0, "phase_deg": 1e6, "delay_s": 1.0}  # Of the magnitude of each of a channel's entries.


@dataclass(frozen=True)
class Calibration:
    """gains[rx] as amplitudes, phases[rx] in radians at the centre `frequency`, and delays[rx] in seconds."""

    gains: FloatArray
    phases: FloatArray
    delays: FloatArray
    frequency: float | None

    def response(self, carrier_frequencies: FloatArray) -> ComplexArray:
        """What each channel multiplies the signal by: [rx, carrier]."""
        phases = self.phases[:, None] - 2 * np.pi * np.outer(self.delays, carrier_frequencies)
        return self.gains[:, None] * np.exp(1j * phases)

    def content(self) -> dict[str, Any]:
        """As the file holds it, fit for JSON."""
        rows = np.transpose([20 * np.log10(self.gains), np.degrees(self.phases), self.delays]).tolist()
        channels = [dict(zip(LIMITS, row, strict=True)) for row in rows]
        return {"format": FORMAT, "version": VERSION, "frequency_hz": self.frequency, "channels": channels}

    @classmethod
    def read(cls, name: str | os.PathLike[str]) -> "Calibration":
        path = Path(name).expanduser()
        with path.open("rb") as file:
            text = file.read(LARGEST_FILE)
        try:
            content = json.loads(text)
            if content["format"] != FORMAT:
                raise KeyError("format")
            if content["version"] > VERSION:
                raise ValueError(f"its version is {content['version']}, but this release reads up to {VERSION}")
            decibels, degrees, delays = (
                np.array([real_number(key, channel[key], -most, most) for channel in content["channels"]])
                for key, most in LIMITS.items()
            )
            frequency = content["frequency_hz"] and real_number("frequency_hz", content["frequency_hz"], 0, 1e15)
        except (KeyError, TypeError, json.JSONDecodeError, UnicodeDecodeError, RecursionError):
            raise ValueError(f"{path} is not a file from 'sparsechan calibrate'") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        return cls(10 ** (decibels / 20), np.radians(degrees), delays, frequency)
