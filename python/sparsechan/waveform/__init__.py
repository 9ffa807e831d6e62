"""What the signal looks like: its grid of subcarriers and symbols, and where the pilots are."""

from sparsechan.waveform.description import Waveform
from sparsechan.waveform.window import DelayWindow

__all__ = ["DelayWindow", "Waveform"]
