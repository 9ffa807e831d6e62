"""What a standard gives the receiver."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.estimation.joint.known import Elements
from sparsechan.sync.interface import Synchroniser
from sparsechan.waveform import Waveform


@dataclass(frozen=True)
class Frame:
    """A decoded frame: whether its own checksum passed, its bytes, and what it says, fit for JSON.

    `delay_s` is when it starts, after the start of the waveform's frame in which it was decoded.
    """

    crc_ok: bool
    payload: bytes = b""
    fields: dict[str, Any] = field(default_factory=dict)
    delay_s: float = 0.0


class FrameDecoder(Protocol):
    """Decodes the part of each frame that carries a checksum."""

    def push(self, cells: ComplexArray, noise: FloatArray, first: int) -> list[Frame]:
        """Take equalized `cells[stream, symbol, fft_len]` of one frame and the `noise` variance of each.

        `first` is their place in the frame. Symbols come in order, in chunks of any length, with gaps after a loss.
        """


class Ledger(Protocol):
    """Keeps account of the user's own data, over the whole stream. Another thread may ask for the summary."""

    def stored(self, folder: Path) -> list[Path]:
        """Return the files there that `store` would replace."""

    def store(self, folder: Path) -> None:
        """Write the data to that folder as they come."""

    def add(self, frame: Frame, time_s: float) -> None: ...

    def summary(self) -> dict[str, Any]:
        """Return further fields of the receiver's summary, and `notes`."""


class BroadcastDecoder(FrameDecoder, Protocol):
    """The decoder of a waveform that has `neighbours`, which is also run for each of those.

    facts     what it adds to the receiver's summary; any decoder may have these
    identity  those of them by which the transmitter names itself, once they are known; likewise
    broadcast_rows[symbol]  those of a frame that may hold anything to decode; it need not be asked about the others
    """

    facts: dict[str, Any]
    identity: dict[str, Any]
    broadcast_rows: BoolArray

    def is_due(self, first: int, stop: int) -> bool:
        """Whether those rows, which come next, hold a broadcast in this frame."""

    def wanted(self, first: int, stop: int, counted: bool) -> range:
        """Those of the rows that come next which should be pushed. Unless it is `counted`, what is foreseen is not."""

    def sent(self, first: int, stop: int) -> list[Elements]:
        """What the transmitter is known to have sent in those rows besides pilots. Each part may have any gain."""


class CellSearch(Protocol):
    """Names the cells in a stretch of `span` samples, for `sparsechan cells`, which then receives each of them."""

    @property
    def span(self) -> int: ...

    def search(self, samples: ComplexArray, known: Collection[int]) -> list[Waveform]:
        """Return a waveform for each cell in `samples[rx, time]` whose `cell_id` is not `known`, the strongest first.

        Its settings, `cell_id` among them, keep its synchroniser to that cell. The samples are as received, and
        are fewer than `span` before a gap or at the stream's end.
        """


@dataclass(frozen=True)
class KnownElements:
    """The part of a frame that the EVM covers: its `name`, and what makes its mask[symbol, fft_len] for a waveform."""

    name: str
    mask: Callable[[Waveform], np.ndarray]


@dataclass(frozen=True)
class Standard:
    """The parts of a receiver that differ between standards.

    waveform       the preset; its arguments are the settings
    synchroniser   makes one for a waveform and a number of antennas
    decoder        makes one for a waveform as found, if its frames have a checksum
    frame_grid     makes what the antennas send in frame number n, as [tx, symbol, fft_len], if random data will not do
    rate_settings  the settings that suit a recording's sample rate, given those that the user chose
    rival_settings others that suit it as well, so that only the recording's frames can tell
    cell_search    makes one for a waveform, a number of antennas and their sample rate, if the standard has cells
    ledger         makes one, if its frames carry the user's own data
    tuner          makes a synchroniser that also takes the input's sample rate, if the signal may lie anywhere in the
                   input's band. Nothing is then resampled
    known_elements if only some data elements are known to be filled, and with what modulation
    not_found      what to say when there is no signal
    """

    waveform: Callable[..., Waveform]
    synchroniser: Callable[[Waveform, int], Synchroniser]
    decoder: Callable[[Waveform], FrameDecoder] | None = None
    frame_grid: Callable[[Waveform, int, np.random.Generator], ComplexArray] | None = None
    rate_settings: Callable[[float, dict[str, Any]], dict[str, Any]] | None = None
    not_found: str = "no frame was found"
    cell_search: Callable[[Waveform, int, float], CellSearch] | None = None
    ledger: Callable[[], Ledger] | None = None
    tuner: Callable[[Waveform, int, float], Synchroniser] | None = None
    rival_settings: Callable[[float, dict[str, Any]], list[dict[str, Any]]] | None = None
    known_elements: KnownElements | None = None
