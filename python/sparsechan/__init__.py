"""Multi-antenna OFDM channel estimation. The GNU Radio blocks are in `gnuradio.sparsechan`."""

import importlib
from typing import TYPE_CHECKING, Any

from sparsechan.estimation.grid import estimate_grid
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import ChannelBatch, Estimate, GridEstimate
from sparsechan.estimation.symbol import estimate
from sparsechan.kernel import kernel_name
from sparsechan.link.receiver import Receiver, Reception
from sparsechan.standards import load_waveform
from sparsechan.submodules import on_first_use
from sparsechan.version import __version__ as __version__
from sparsechan.waveform import Waveform

if TYPE_CHECKING:
    from sparsechan.recording.channel_reader import Channels, read_channels

__all__ = [
    "ChannelBatch",
    "Channels",
    "Estimate",
    "GridEstimate",
    "PilotLayout",
    "Problem",
    "Receiver",
    "Reception",
    "Waveform",
    "estimate",
    "estimate_grid",
    "kernel_name",
    "load_waveform",
    "read_channels",
]


def __getattr__(name: str) -> Any:
    """Load the file readers and the other submodules only when they are asked for, which keeps the import quick."""
    if name not in ("Channels", "read_channels"):
        return on_first_use(__name__)(name)
    return getattr(importlib.import_module("sparsechan.recording.channel_reader"), name)
