"""Multi-antenna OFDM channel estimation. The GNU Radio blocks are in `gnuradio.sparsechan`."""

from sparsechan.estimation.grid import estimate_grid
from sparsechan.estimation.results import Estimate, GridEstimate
from sparsechan.estimation.symbol import estimate
from sparsechan.kernel import kernel_name
from sparsechan.standards import load_waveform
from sparsechan.waveform import Waveform

__version__ = "1.0.0"

__all__ = ["Estimate", "GridEstimate", "Waveform", "estimate", "estimate_grid", "kernel_name", "load_waveform"]
