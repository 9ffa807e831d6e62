"""Standards whose bursts say their own length and modulation, in a header after the training."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.decisions.bursts import Allocation
from sparsechan.estimation.decisions.training import TrainingEstimator, TrainingFit
from sparsechan.standards.interface import Frame, Standard
from sparsechan.sync.burst import BurstSynchroniser, Header
from sparsechan.waveform import Waveform

# A record for each burst. `on_air` is its symbols, or 0 if its header is unreadable, and `count` how many of them are
# of use. `whole` says that those are there and hold a payload that can be decoded. A standard adds fields of its own.
HEADER_FIELDS = [("on_air", int), ("count", int), ("whole", bool)]
Headers = np.ndarray


class BurstFormat:
    """How a standard fills its bursts. Each method works on a run of them, which lie between `edges`.

    It is also the standard's FrameDecoder, for one whole burst at a time.
    """

    settling = 0  # How many of the training symbols are sent while the receiver's gain may still change.
    examined = 1  # How many symbols after the training `read_headers` looks at. The header is the first.
    has_code = False  # Whether decoding corrects errors, so that `remodulate` can improve on the decisions.

    def __init__(self, waveform: Waveform) -> None:
        self.waveform, self.head = waveform, waveform.training_symbols + self.examined
        self._pilots = waveform.pilots[0].astype(np.complex64)
        self._pilots[: self.settling] = 0

    def read_headers(self, matched: ComplexArray) -> Headers:
        """Read `matched[burst, symbol, fft_len]` after the training: equalized values times four times their SNR."""
        raise NotImplementedError

    def fill(self, headers: Headers, held: Allocation) -> None:
        """Add what the headers say to an allocation that has only the training and the pilots."""
        raise NotImplementedError

    def decode(
        self, cells: ComplexArray, noise: FloatArray, edges: IntArray, headers: Headers
    ) -> tuple[list[Frame], list[bytes]]:
        """Return each burst's frame from equalized `cells[symbol, fft_len]`, and its bits for `remodulate`."""
        raise NotImplementedError

    def remodulate(self, header: Any, bits: bytes, known: ComplexArray) -> None:
        """Write the payload's points into one burst's `known[symbol, fft_len]`."""
        raise NotImplementedError

    def read(self, heads: ComplexArray, fit: TrainingFit) -> Headers:
        """Read the headers in each burst's first values[burst, rx, symbol, fft_len], with the training's channel."""
        early = np.arange(self.waveform.training_symbols, self.head)
        with np.errstate(all="ignore"):
            return self.read_headers(fit.combine(heads[:, :, early[0] :], self._pilots[self.waveform.rows(early)]))

    def allocate(self, headers: Headers, edges: IntArray) -> Allocation:
        counts = np.diff(edges)
        rows = self.waveform.rows(np.arange(edges[-1]) - np.repeat(edges[:-1], counts))
        known = self._pilots.take(rows, axis=0)
        held = Allocation(edges, rows, known, np.zeros(known.shape, bool), [])
        self.fill(headers, held)
        return held

    def push(self, cells: ComplexArray, noise: FloatArray, first: int) -> list[Frame]:
        training, count = self.waveform.training_symbols, len(cells[0])
        if first or count <= training:
            return []
        matched, early = np.zeros((1, self.examined, self.waveform.fft_len), np.complex64), slice(training, self.head)
        np.divide(4 * cells[0][early], noise[0][early], out=matched[0, : count - training], where=noise[0][early] > 0)
        headers = self.read_headers(matched)
        headers["whole"] &= headers["count"] <= count
        return self.decode(cells[0], noise[0], np.array([0, count]), headers)[0]

    @classmethod
    def synchroniser(cls, waveform: Waveform, antennas: int) -> BurstSynchroniser:
        """It reads each header under a prior that is flat over the delay window, and so needs no later stage."""
        own, training = cls(waveform), TrainingEstimator(waveform, cls.settling)

        def lengths(heads: ComplexArray) -> tuple[IntArray, IntArray]:
            headers = own.read(heads, training.fit(heads))
            return headers["on_air"], headers["count"]

        header = Header(cls.settling, waveform.training_symbols + 1, own.head, lengths)
        return BurstSynchroniser(waveform, antennas, header)


@dataclass(frozen=True)
class PcapFormat:
    """A pcap link type, and what makes such a packet of a frame's payload and fields."""

    link_type: int
    wrap: Callable[[bytes, Mapping[str, Any]], bytes]


@dataclass(frozen=True, kw_only=True)
class BurstStandard(Standard):
    """A standard whose bursts have that `format`."""

    format: type[BurstFormat]
    pcap: PcapFormat | None = None
