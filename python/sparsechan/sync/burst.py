"""The synchroniser for any waveform that comes in bursts of a fixed length."""

from sparsechan.sync.burst_capture import Capture
from sparsechan.sync.burst_stream import BurstStream, Outcome, Reading
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform


class BurstSynchroniser(BurstStream[Symbols]):
    """Finds each burst by its training symbols, and gives the waveform's `symbols` of it in one piece.

    All antennas share one timing and one carrier offset, and the first path is at a delay of about zero.
    """

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        super().__init__(waveform, antennas, _read_whole, patient=True)


def _read_whole(capture: Capture) -> Reading[Symbols]:
    waveform = capture.geometry.waveform
    if not (yield waveform.training_symbols):
        return None
    values = capture.head(waveform.training_symbols)
    # A burst that is cut off still gives its training.
    count = waveform.symbols if (yield waveform.symbols) else values.shape[1]
    return Outcome(capture.symbols(capture.values(count)), count, proven=False)
