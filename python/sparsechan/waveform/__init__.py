"""What the signal looks like: its grid of carriers and symbols, and where the pilots are."""

from sparsechan.waveform.description import Waveform
from sparsechan.waveform.window import DelayWindow

__all__ = ["DelayWindow", "Waveform"]
