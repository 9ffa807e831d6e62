"""Standards whose bursts say what they hold, in a header after the training.

The synchroniser's `HeaderReader` gives each burst a header and a waveform as found, which may have subcarriers, streams
and training of its own. The `BurstFormat` of that waveform turns the header into an allocation, and decodes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.bursts.estimator import Allocation, places_in
from sparsechan.estimation.bursts.training import TrainingEstimator, TrainingFit, TrainingLayout
from sparsechan.standards.interface import Frame, Standard
from sparsechan.sync.bursts.header import SYNC_FIELDS
from sparsechan.sync.bursts.synchroniser import BurstSynchroniser
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

# A record for each burst, to which a standard adds fields of its own. `whole` says that the symbols hold a payload that
# can be decoded, and `steered` that a beamformer may have made the channel rough across the band.
HEADER_FIELDS = [*SYNC_FIELDS, ("whole", bool), ("steered", bool)]
Headers = np.ndarray


class HeaderReader:
    """Reads headers under a prior that is flat over the delay window, and so needs no later stage.

    It is the synchroniser's `Header`. The `training` is the one that comes before the header.
    """

    examined = 1  # How many symbols after the training `read_matched` looks at. The header is the first.
    record: np.dtype
    rotation: ComplexArray | None = None

    def __init__(self, training: TrainingLayout) -> None:
        self.preamble, self.settling, self.waveforms = training.waveform, training.settling, [training.waveform]
        count = training.waveform.training_symbols
        self.least, self.head = count + 1, count + self.examined
        self._estimator, self._early = TrainingEstimator(training), slice(count, self.head)
        self._pilots = training.waveform.pilots[0, training.waveform.rows(np.arange(count, self.head))]

    def read_matched(self, matched: ComplexArray, fit: TrainingFit) -> Headers:
        """Read `matched[burst, symbol, fft_len]` after the training: equalized values times four times their SNR."""
        raise NotImplementedError

    def read(self, heads: ComplexArray) -> Headers:
        """Read the headers in each burst's first values[burst, rx, symbol, fft_len]."""
        fit = self._estimator.fit(heads)
        with np.errstate(all="ignore"):
            return self.read_matched(fit.combine(heads[:, :, self._early], self._pilots), fit)

    def label(self, burst: Symbols) -> Symbols:
        """Give a header and a waveform to a burst that another synchroniser found."""
        antennas, count, size = burst.values.shape
        heads = np.zeros((1, antennas, self.head, size), np.complex64)
        heads[0, :, :count] = burst.values[:, : self.head]
        headers = self.read(heads)
        found = self.waveforms[headers["kind"].item()]
        if found.training_symbols > count:
            found = self.waveforms[headers["fallback"].item()]
        return replace(burst, waveform=found, header=headers.tobytes())


class BurstFormat:
    """How a standard fills the bursts of one waveform. Each method works on a run of them, which lie between `edges`.

    It is also the standard's FrameDecoder, for one whole burst at a time.
    """

    record: ClassVar[np.dtype]
    has_code = False  # Whether decoding corrects errors, so that `remodulate` can improve on the decisions.
    names_senders = False  # Whether frames may have a field `sender`. They are then given their power and offset too.

    def __init__(self, training: TrainingLayout, pilots: ComplexArray | None = None) -> None:
        """`pilots[tx, symbol, fft_len]` are the waveform's by default. Those after the training repeat."""
        self.waveform, self.training = training.waveform, training
        self._pilots = np.array(self.waveform.pilots if pilots is None else pilots, np.complex64)
        self._pilots[:, : training.settling] = 0

    @classmethod
    def reader(cls, waveform: Waveform, antennas: int) -> HeaderReader:
        raise NotImplementedError

    def fill(self, headers: Headers, held: Allocation) -> None:
        """Add what the headers say to an allocation that has only the training and the pilots."""
        raise NotImplementedError

    def decode(
        self, cells: ComplexArray, noise: FloatArray, edges: IntArray, headers: Headers
    ) -> tuple[list[list[Frame]], list[bytes]]:
        """Return each burst's frames from equalized `cells[stream, symbol, fft_len]`, and its bits for `remodulate`."""
        raise NotImplementedError

    def remodulate(self, header: Any, bits: bytes, known: ComplexArray) -> None:
        """Write the payload's points into one burst's `known[tx, symbol, fft_len]`."""
        raise NotImplementedError

    def headers(self, packed: Sequence[bytes], counts: IntArray) -> Headers:
        """Unpack the headers of bursts of which there are so many symbols."""
        joined = bytearray().join(packed)
        if len(joined) != len(packed) * self.record.itemsize:
            raise ValueError(
                f"a burst's `header` is not one of {self.waveform.name}; give all blocks the same waveform"
            )
        headers = np.frombuffer(joined, self.record)
        headers["whole"] &= headers["count"] <= counts
        return headers

    def pilots(self, places: IntArray) -> ComplexArray:
        """Return pilots[tx, symbol, fft_len] of the symbols at those places in their bursts."""
        once = self.waveform.training_symbols
        repeated = once + (places - once) % (self._pilots.shape[1] - once)
        return self._pilots.take(np.minimum(places, repeated), axis=1)

    def allocate(self, headers: Headers, edges: IntArray) -> Allocation:
        places = places_in(edges)
        known = self.pilots(places)
        held = Allocation(edges, self.waveform.rows(places), known, np.zeros(known.shape[1:], bool), [])
        self.fill(headers, held)
        return held

    def push(self, cells: ComplexArray, noise: FloatArray, first: int, header: bytes | None = None) -> list[Frame]:
        """A burst with more streams than are given is not decoded, and says so."""
        count, streams = cells.shape[1], self.waveform.transmitters
        if streams > len(cells):
            nothing = np.zeros((streams, 0, cells.shape[2]), np.float32)
            frames = self.push(nothing.astype(np.complex64), nothing, first, header)
            for frame in frames if count > self.waveform.training_symbols else ():
                frame.fields.setdefault("not_decoded", "too few ports")
            return frames
        if first or (header is None and count <= self.waveform.training_symbols):
            return []
        if header is None:  # Equalized symbols are as if received through a flat channel, but for their pilots.
            values = cells[:1] + self.pilots(np.arange(count))[:1]
            header = self.reader(self.waveform, 1).label(Symbols(values, self.waveform, 0, 0, 0, 0, True)).header
        assert header is not None
        headers = self.headers([header], np.array([count]))
        return self.decode(cells[:streams], noise[:streams], np.array([0, count]), headers)[0][0]

    @classmethod
    def synchroniser(cls, waveform: Waveform, antennas: int) -> BurstSynchroniser:
        reader = cls.reader(waveform, antennas)
        return BurstSynchroniser(reader.preamble, antennas, reader)


def add_measures(frames: Sequence[Frame], power_db: float, snr_db: float, carrier_offset_hz: float) -> None:
    """For a format that `names_senders`."""
    for frame in frames:
        fields = frame.fields
        fields["power_db"], fields["snr_db"], fields["carrier_offset_hz"] = power_db, snr_db, carrier_offset_hz


@dataclass(frozen=True)
class PcapFormat:
    """A pcap link type, and what makes such a packet of a frame's payload, its fields and its time in nanoseconds."""

    link_type: int
    wrap: Callable[[bytes, Mapping[str, Any], int], bytes]


@dataclass(frozen=True, kw_only=True)
class BurstStandard(Standard):
    """A standard whose bursts have that `format`, which is made from a waveform."""

    format: Any
    pcap: PcapFormat | None = None
