"""What the burst synchroniser asks of a standard whose bursts say their own length and waveform."""

from typing import Protocol

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.waveform import Waveform

# on_air    the burst's symbols, or 0 if its header is unreadable
# count     how many of them are of use
# kind      the place of its waveform in `waveforms`
# fallback  likewise, for a burst that is cut off before the end of that waveform's training
SYNC_FIELDS = [(name, np.int32) for name in ("on_air", "count", "kind", "fallback")]


class Header(Protocol):
    """Reads the headers that follow the training. All its `waveforms` are alike up to there, and the list may grow.

    settling  how many symbols are sent while the receiver's gain may still change
    least     how many symbols there are up to the end of the header
    head      how many symbols `read` takes
    record    a header's type, which starts with SYNC_FIELDS
    rotation  what each subcarrier of every symbol was multiplied by, if anything; it is taken out
    """

    settling: int
    least: int
    head: int
    record: np.dtype
    rotation: ComplexArray | None
    waveforms: list[Waveform]

    def read(self, heads: ComplexArray) -> np.ndarray:
        """Return a record for each burst's first values[burst, rx, symbol, fft_len]."""
