"""What the chain gives out."""

from dataclasses import dataclass, field

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.channel import ChannelBatch
from sparsechan.link.neighbours import Overheard
from sparsechan.link.stamps import FrameTag
from sparsechan.standards.interface import Frame
from sparsechan.sync.interface import Symbols


@dataclass
class Run:
    """Consecutive batches of one frame, or a burst, with what the stages have made of them so far.

    cells[stream, symbol, fft_len] are the equalized resource elements, and `noise` their variances. What `neighbours`
    are known to send is taken out of `symbols`, but not of `received`.
    """

    symbols: Symbols
    frame: FrameTag
    pilots: ComplexArray | list[ComplexArray] = field(init=False)
    channels: list[ChannelBatch] = field(init=False, default_factory=list)
    cells: ComplexArray = field(init=False)
    noise: FloatArray = field(init=False)
    frames: list[Frame] = field(init=False)
    neighbours: list[Overheard] = field(init=False, default_factory=list)
    received: Symbols = field(init=False)
