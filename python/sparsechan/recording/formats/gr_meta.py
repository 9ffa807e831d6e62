"""The files of GNU Radio's File Meta Sink, with headers inline or in a detached .hdr file."""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

from sparsechan.checks import whole_number
from sparsechan.recording.datatypes import Datatype
from sparsechan.recording.formats.pmt_bytes import PmtBytes
from sparsechan.recording.storage import Blob, channel_layout, interleaved
from sparsechan.recording.track import Gap, Hints, Track

HEADER_BYTES = 149
MAX_EXTRA_BYTES = 16 << 20
COMPONENTS = ("i1", "<i2", "<i4", "<i4", "<i8", "<f4", "<f8")
# A larger step of the time is the clock being set, not samples being lost.
MAX_GAP_S = 3600.0
_START = re.compile(rb"[\x07\x09]\x07\x02\x00.(strt|bytes|rx_time|rx_rate|cplx|type|size|version)", re.DOTALL)


@dataclasses.dataclass
class _Segment:
    offset: int
    length: int
    component: str
    real: bool
    item_bytes: int
    rate: float
    seconds: int
    fraction: float
    frequency: float | None

    def since(self, earlier: "_Segment") -> float:
        """The time from an earlier header to this one, in samples."""
        return (self.seconds - earlier.seconds + (self.fraction - earlier.fraction)) * self.rate

    @property
    def time(self) -> float:
        return self.seconds + self.fraction


def recognises(head: bytes) -> bool:
    return bool(_START.match(head))


def read(data: Blob, headers: Blob, hints: Hints) -> Track:
    """Read a recording. For inline headers, give the same file twice."""
    notes: list[str] = []
    segments = [segment for segment in _segments(data, headers, notes) if segment.length]
    if not segments:
        raise ValueError("the recording is empty: there are no samples after the header")
    first = segments[0]
    layout = (first.rate, first.component, first.item_bytes)
    alike = list(itertools.takewhile(lambda each: (each.rate, each.component, each.item_bytes) == layout, segments))
    datatype = Datatype.of(first.component, first.real)
    if first.item_bytes % datatype.sample_bytes:
        raise ValueError(f"the header gives items of {first.item_bytes} bytes, which does not fit {datatype}")
    antennas = first.item_bytes // datatype.sample_bytes
    if first.real:  # Companion has no complex short, so people choose short with a vector length of 2.
        datatype, antennas = channel_layout(datatype, antennas, True, hints)
        notes += [] if datatype.real else ["took each pair of real values in a vector as I and Q"]
    track = interleaved(data, datatype, antennas, [(segment.offset, segment.length) for segment in alike])
    track.sample_rate, track.frequency, track.start_time = first.rate, first.frequency, first.time
    track.gaps = _gaps(alike)
    track.notes += notes
    if antennas > 1:
        track.notes.append(f"took the vectors of {antennas} samples as {antennas} antennas")
    if len(alike) < len(segments):
        track.notes.append(f"the sample rate or type changes at sample {track.samples}; the rest was left out")
    return track


def _segments(data: Blob, headers: Blob, notes: list[str]) -> Iterator[_Segment]:
    inline, at, offset = data is headers, 0, 0
    with headers.open() as file:
        while at < headers.size:
            file.seek(at)
            try:
                segment = _header(file)
            except ValueError as error:
                if not at:
                    raise ValueError(f"the GNU Radio metadata cannot be used: {error}") from None
                notes.append(f"what follows byte {offset} was left out: {error}")
                return
            at = file.tell()
            segment.offset = at if inline else offset
            left = data.size - segment.offset
            # The sink fills a length in when the segment ends, so a killed flowgraph leaves the last one at zero.
            if not segment.length and left and not recognises(file.read(16)):
                segment.length = left
                notes.append("the last header was never finished; took the rest of the file as its samples")
            if segment.length > left:
                notes.append(f"the file is {segment.length - left} bytes shorter than its header says")
                yield dataclasses.replace(segment, length=left)
                return
            yield segment
            offset = segment.offset + segment.length
            at = offset if inline else at
    if offset < data.size:
        notes.append(f"the last {data.size - offset} bytes have no header and were left out")


def _header(file: Any) -> _Segment:
    fields = PmtBytes(file.read(HEADER_BYTES)).dictionary()
    extra_bytes = whole_number("its length", fields.get("strt"), HEADER_BYTES, MAX_EXTRA_BYTES) - HEADER_BYTES
    extra = file.read(extra_bytes)
    if len(extra) < extra_bytes:
        raise ValueError("a header is cut short")
    frequency = PmtBytes(extra).dictionary().get("rx_freq") if extra else None
    time = fields.get("rx_time")
    if not (isinstance(time, tuple) and len(time) == 2 and all(map(_is_finite, (*time, fields.get("rx_rate"))))):
        raise ValueError("a header lacks rx_time or rx_rate")
    return _Segment(
        offset=0,
        length=whole_number("its size", fields.get("bytes"), 0, 1 << 62),
        component=COMPONENTS[whole_number("its type", fields.get("type"), 0, len(COMPONENTS) - 1)],
        real=fields.get("cplx") is not True,
        item_bytes=whole_number("its item size", fields.get("size"), 1, 1 << 30),
        rate=float(fields["rx_rate"]),
        seconds=int(time[0]),
        fraction=float(time[1]),
        frequency=frequency if _is_finite(frequency) else None,
    )


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value) and abs(value) < 2.0**64


def _gaps(segments: list[_Segment]) -> dict[int, Gap]:
    gaps, sample = {}, 0
    anchor, anchor_sample = segments[0], 0
    for before, segment in itertools.pairwise(segments):
        count = before.length // before.item_bytes
        sample += count
        lost: int | None = 0
        # Without a new rx_time tag, the sink repeats the time of the header before, or adds that segment's length.
        tagged = round(segment.since(before)) not in (0, count)
        if tagged:
            missing = round(segment.since(anchor)) - (sample - anchor_sample)
            lost = missing if 0 <= missing <= MAX_GAP_S * segment.rate else None
            anchor, anchor_sample = segment, sample
        if before.frequency not in (None, segment.frequency):
            lost = None
        if lost != 0:
            gaps[sample] = Gap(lost, segment.frequency, segment.time if tagged else None)
    return gaps
