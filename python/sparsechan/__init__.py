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
    from sparsechan.analysis.paths.resolve import resolve_paths
    from sparsechan.analysis.paths.results import Paths
    from sparsechan.recording.channel_reader import Channels, read_channels

__all__ = [
    "ChannelBatch",
    "Channels",
    "Estimate",
    "GridEstimate",
    "Paths",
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
    "resolve_paths",
]

_LATER = {
    "Channels": "recording.channel_reader",
    "read_channels": "recording.channel_reader",
    "Paths": "analysis.paths.results",
    "resolve_paths": "analysis.paths.resolve",
}


def __getattr__(name: str) -> Any:
    """Load the file readers and the other submodules only when they are asked for, which keeps the import quick."""
    if name not in _LATER:
        return on_first_use(__name__)(name)
    return getattr(importlib.import_module(f"sparsechan.{_LATER[name]}"), name)
