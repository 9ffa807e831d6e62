"""What every streaming estimator takes and gives."""

from typing import Protocol

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.results import ChannelBatch


class StreamEstimator(Protocol):
    """Estimates a stream in batches of `lookahead + 1` symbols, which start again at each frame."""

    lookahead: int

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        """Estimate one batch from its `pilots[rx][symbol, width]` and its `symbols[rx][symbol, fft_len]`.

        Both may be lists of one array per antenna. `first` is the batch's place in its frame. The result covers the
        batch's symbols in order: in one piece, or in more if the channel changed abruptly among them.
        """

    def interrupt(self) -> None:
        """Say that the next batch does not follow on from the last. What was learned is kept where it still holds."""


def batch_length(first: int, frame_symbols: int | None, lookahead: int) -> int:
    """How many symbols the batch has that starts at `first` in a frame of `frame_symbols`, or of open length."""
    length = lookahead + 1 - first % (lookahead + 1)
    return length if frame_symbols is None else min(length, frame_symbols - first)
