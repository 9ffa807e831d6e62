"""Paths followed through time, as a table with a row for each path in each update."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsechan.arrays import BoolArray, FloatArray, IntArray
from sparsechan.recording.channel_layout import TRACK_COLUMNS


@dataclass(frozen=True, repr=False)
class Tracks:
    """Each attribute is [row]. Units are seconds, hertz and radians; what is not known is NaN.

    time               the middle of the update, whose rows are adjacent and strongest first
    id                 the same for as long as a path is followed, and never used again
    delay, doppler     against the receiver's own clock and oscillator, whose offsets all paths share
    azimuth, elevation, power, and the standard errors delay_error, doppler_error, azimuth_error, elevation_error
    direct             whether it is the update's first real arrival
    sender             as in `Channels`; each has updates of its own
    notes              not by row: what to know before trusting the angles
    """

    time: FloatArray
    id: IntArray
    delay: FloatArray
    doppler: FloatArray
    azimuth: FloatArray
    elevation: FloatArray
    power: FloatArray
    delay_error: FloatArray
    doppler_error: FloatArray
    azimuth_error: FloatArray
    elevation_error: FloatArray
    direct: BoolArray
    sender: np.ndarray
    notes: tuple[str, ...] = ()

    @classmethod
    def joined(cls, parts: Sequence["Tracks"]) -> "Tracks":
        columns = {
            name: np.concatenate([np.zeros(0, kind), *(getattr(part, name) for part in parts)])
            for name, (kind, _) in TRACK_COLUMNS.items()
        }
        columns |= {"direct": columns["direct"].astype(bool), "sender": columns["sender"].astype(str)}
        return cls(**columns, notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)))

    @property
    def excess_delay(self) -> FloatArray:
        """The delay after the update's first real arrival, which no clock affects."""
        return self._from_direct(self.delay)

    @property
    def relative_doppler(self) -> FloatArray:
        """The Doppler shift less that of the update's first real arrival, which no oscillator affects."""
        return self._from_direct(self.doppler)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | BoolArray | IntArray) -> "Tracks":
        """Some rows, as in `tracks[tracks.id == 3]`. Without the first arrival's, relative values are NaN."""
        return Tracks(**{name: getattr(self, name)[rows] for name in TRACK_COLUMNS}, notes=self.notes)

    def __repr__(self) -> str:
        return f"<Tracks of {len(np.unique(self.id))} paths in {len(np.unique(self.time))} updates>"

    def _from_direct(self, values: FloatArray) -> FloatArray:
        updates = np.cumsum(np.diff(self.time, prepend=self.time[:1]) != 0)
        references = np.full(len(self), np.nan)
        references[updates[self.direct]] = values[self.direct]
        return values - references[updates]
