"""What each file format's reader finds out."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from sparsechan.recording.datatypes import Datatype

MIN_RATE_HZ, MAX_RATE_HZ = 1e3, 1e12
# Headers that hold a whole number of hertz round the rate by about this share.
SAME_RATE = 1e-6

# read(first, count) gives stored[antenna, count, 2], which is good until the next call. Real samples have 1.
Read: TypeAlias = Callable[[int, int], np.ndarray]


@dataclass(frozen=True)
class Gap:
    """A break in the samples.

    lost       how many are missing, or None after a retune or a gap of unknown length
    frequency  the centre frequency from here on in hertz, if known
    time       of the next sample in seconds, on the clock of `Recording.start_time`, if known
    """

    lost: int | None
    frequency: float | None = None
    time: float | None = None


@dataclass(frozen=True)
class Hints:
    """What the user said, for files that do not say it themselves."""

    datatype: Datatype | None = None
    variable: str | None = None
    rate: float | None = None


@dataclass
class Track:
    """The samples of one file: one antenna or several. `gaps` maps a stored sample's index to the gap before it."""

    name: str
    datatype: Datatype
    antennas: int
    samples: int
    open: Callable[[], AbstractContextManager[Read]]
    sample_rate: float | None = None
    frequency: float | None = None
    start_time: float | None = None
    description: str = ""
    is_raw: bool = False  # Nothing in the file confirms the datatype.
    gaps: dict[int, Gap] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
