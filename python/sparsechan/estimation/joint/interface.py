"""What a standard and the receiver give the estimation of overlapping transmitters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from sparsechan.arrays import BoolArray, ComplexArray
from sparsechan.estimation.joint.known import Grid
from sparsechan.estimation.joint.source import Source
from sparsechan.waveform import Waveform


class Neighbour(NamedTuple):
    """Its waveform on the wanted one's grid, and the power of its pilots. `make` builds that waveform.

    `collides` says whether they fall on the wanted ones, and `replaces` which known waveform was wrong about it.
    """

    make: Callable[[], Waveform]
    power: float
    collides: bool
    replaces: Waveform | None = None


# Whether a neighbour is worth following, given its pilots' power, their noise, and whether they collide.
Criterion = Callable[[float, float, bool], bool]


class NeighbourSearch(Protocol):
    """What a waveform's `neighbours` makes. With `wants_all`, neighbours are followed even if they do no harm."""

    wants_all: bool

    def wanted(self, frame: int) -> BoolArray | None:
        """The rows that it wants to see of that frame, counted from the first; None for none."""

    def push(
        self, residual: ComplexArray, first: int, frame: int, known: Sequence[Source], matters: Criterion
    ) -> list[Neighbour]:
        """Take a batch `residual[rx, symbol, fft_len]` without the `known` ones' pilots. Return others that matter."""

    def forget(self) -> None:
        """Say that the residuals so far hold pilots which the next ones will not."""

    def cancel_sync(self, grid: Grid, neighbours: Sequence[Source], wanted: Source) -> None:
        """Take the neighbours' synchronisation signals out of the `grid`, which the sources have just estimated."""


class Canceller(Protocol):
    def is_due(self, neighbours: Sequence[Source], rows: range) -> bool:
        """Whether those rows, which come next, may hold anything for it to take out."""

    def __call__(self, grid: Grid, neighbours: Sequence[Source], wanted: Source, wants_all: bool) -> None:
        """Take out of the `grid`, which the sources have just estimated, what else the neighbours are found to send."""
