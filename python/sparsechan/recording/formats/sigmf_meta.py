"""Read one SigMF recording's metadata.

The samples do not go through the sigmf library, which maps or unpacks a whole dataset at once. Only the fields
that matter here are held to its schema, since few real files follow all of it.
"""

import datetime
import hashlib
import itertools
import json
import math
import re
import reprlib
from collections.abc import Callable
from fractions import Fraction
from pathlib import PurePath
from typing import Any

from sparsechan.checks import real_number
from sparsechan.recording.datatypes import Datatype
from sparsechan.recording.formats import wav
from sparsechan.recording.storage import Blob, channel_layout, interleaved
from sparsechan.recording.track import MAX_RATE_HZ, SAME_RATE, Gap, Hints, Track

MAX_METADATA_BYTES = 64 << 20
# Hashing more would hold up the start for seconds.
MAX_HASHED_BYTES = 256 << 20
# SigMF has no way to mark a gap of unknown length, so our writer adds this field to the capture after it.
DISCONTINUITY = "sparsechan:discontinuity"
# SDRangel starts a capture whenever its sample rate changes, and leaves the global one as it was at first.
CAPTURE_RATE = "sdrangel:sample_rate"
MAX_RATES_LISTED = 8
WAV_CONVERTER = "Official SigMF WAV converter"

_NUMBERS = {
    "global": ("core:sample_rate", "core:num_channels", "core:offset", "core:trailing_bytes"),
    "captures": ("core:sample_start", "core:global_index", "core:header_bytes", "core:frequency"),
}
_DATETIME = re.compile(
    r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(?:[.,](\d{1,18}))? ?(?:Z|UTC|([-+]\d\d)(?::?(\d\d))?Z?)?", re.IGNORECASE
)


def read_json(blob: Blob, section: str) -> dict[str, Any]:
    """Read a JSON object that holds the object `section`."""
    if not 0 < blob.size <= MAX_METADATA_BYTES:
        raise ValueError(f"{blob.name} is " + (f"over {MAX_METADATA_BYTES >> 20} MiB" if blob.size else "empty"))
    try:
        content = json.loads(blob.head(blob.size))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{blob.name} is cut short or is not valid JSON ({error})") from None
    if not (isinstance(content, dict) and isinstance(content.get(section), dict)):
        raise ValueError(f'{blob.name} is not SigMF: it has no "{section}" object')
    return content


def read_recording(name: str, find: Callable[[str], Blob], hints: Hints) -> Track:
    """Read the metadata file `name`. `find` gives the files around it."""
    content = read_json(find(name), "global")
    (info,), captures = _checked("global", [content["global"]]), _checked("captures", content.get("captures") or [{}])
    if "core:datatype" not in info:
        raise ValueError("the metadata lacks core:datatype")
    if info.get("core:metadata_only") and "core:dataset" not in info:
        raise ValueError("this is metadata only (core:metadata_only); there are no samples")
    datatype, antennas = _layout(info, hints)
    data = find(_dataset_name(name, info))
    starts = _capture_starts(captures, info.get("core:offset", 0))
    end = data.size - info.get("core:trailing_bytes", 0)
    extents = _extents(captures, starts, antennas * datatype.sample_bytes, end)
    rates = _capture_rates(captures, info.get("core:sample_rate"))
    part = _at_one_rate(rates, hints.rate)
    captures, starts = captures[part], [start - starts[part.start] * bool(part.start) for start in starts[part]]
    track = interleaved(data, datatype, antennas, extents[part])
    _verify_hash(data, info.get("core:sha512"), track)
    track.sample_rate, track.frequency = rates[part.start], captures[0].get("core:frequency")
    if track.frequency is None and wav.recognises(data.head(12)):
        track.frequency = wav.read(data, hints).frequency
    track.description = str(info.get("core:description", ""))
    if len(captures) < len(rates):
        track.notes.append(
            f"the captures' sample rates differ ({', '.join(f'{(rate or 0) / 1e6:.9g}' for rate in _runs_of(rates))} "
            f"MS/s); only captures {part.start} to {part.stop - 1} were read, and --rate chooses others"
        )
    if unread := [each["core:datetime"] for each in captures if each.get("core:datetime") and not _datetime(each)]:
        track.notes.append(f"core:datetime {reprlib.repr(unread[0])} is not an ISO 8601 time, and was left out")
    if began := _datetime(captures[0]):
        track.start_time = float(began[0]) - starts[0] / (track.sample_rate or math.inf)
    _add_gaps(track, captures, starts)
    return track


def _layout(info: dict[str, Any], hints: Hints) -> tuple[Datatype, int]:
    """Return the datatype and the antennas. sigmf_convert calls a WAV's I and Q real channels, and its bytes signed."""
    datatype, channels = Datatype.named(info["core:datatype"]), info.get("core:num_channels", 1)
    if not datatype.real:
        return datatype, channels
    from_wav = info.get("core:recorder") == WAV_CONVERTER
    unsigned = from_wav and datatype.component.itemsize == 1
    return channel_layout(Datatype.of("u1") if unsigned else datatype, channels, from_wav, hints)


def _capture_rates(captures: list[dict[str, Any]], usual: float | None) -> list[float | None]:
    rates = [capture.get(CAPTURE_RATE) for capture in captures]
    return [real_number(CAPTURE_RATE, rate, 0, MAX_RATE_HZ) if rate else usual for rate in rates]


def _runs_of(rates: list[float | None]) -> list[float | None]:
    return [rate for rate, _ in itertools.islice(itertools.groupby(rates), MAX_RATES_LISTED)]


def _at_one_rate(rates: list[float | None], wanted: float | None) -> slice:
    """Choose the first captures that follow one another at the `wanted` rate, or else at the first one's."""
    fits = [bool(wanted and rate and math.isclose(rate, wanted, rel_tol=SAME_RATE)) for rate in rates]
    first = fits.index(True) if any(fits) else 0
    return slice(first, next((at for at in range(first, len(rates)) if rates[at] != rates[first]), len(rates)))


def _checked(section: str, entries: Any) -> list[dict[str, Any]]:
    """Hold the numbers that we use to SigMF's schema, and drop null fields."""
    from jsonschema import Draft7Validator
    from sigmf.schema import get_schema

    if not (isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
        raise ValueError(f'"{section}" must be a list of objects')
    schema = get_schema()["properties"][section]
    schema = schema.get("items", schema)
    rules = schema.get("anyOf", [schema])[0]["properties"]
    kept = [{key: value for key, value in entry.items() if value is not None} for entry in entries]
    for key in _NUMBERS[section]:
        validator = Draft7Validator(rules[key])
        for entry in (entry for entry in kept if key in entry):
            error = next(validator.iter_errors(entry[key]), None)
            if error or not math.isfinite(entry[key]):
                raise ValueError(f"{key} is wrong: {error.message[-100:] if error else 'it is not finite'}")
            entry[key] = int(entry[key]) if rules[key]["type"] == "integer" else float(entry[key])
    return kept


def _dataset_name(meta_name: str, info: dict[str, Any]) -> str:
    name = info.get("core:dataset")
    if not name:
        return str(PurePath(meta_name).with_suffix(".sigmf-data"))
    if not isinstance(name, str) or PurePath(name).name != name:
        raise ValueError("core:dataset must be the name of a file in the same folder, with no path")
    return str(PurePath(meta_name).with_name(name))


def _capture_starts(captures: list[dict[str, Any]], offset: int) -> list[int]:
    starts = [capture.get("core:sample_start", 0) for capture in captures]
    if starts != sorted(starts):
        raise ValueError("the captures are not in order of core:sample_start")
    # Writers differ on whether core:sample_start counts from core:offset or from the start of the file.
    return [start - offset for start in starts] if starts[0] >= offset else starts


def _extents(captures: list[dict[str, Any]], starts: list[int], step: int, end: int) -> list[tuple[int, int]]:
    extents, position = [], 0
    for capture, first, following in zip(captures, [0, *starts[1:]], [*starts[1:], None], strict=True):
        position += capture.get("core:header_bytes", 0)
        left = max(0, end - position)
        extents.append((position, left if following is None else min(left, (following - first) * step)))
        position += extents[-1][1]
    return extents


def _verify_hash(data: Blob, expected: object, track: Track) -> None:
    if not expected or not track.samples or track.notes:  # A file that is cut short has been noted already.
        return
    if data.size > MAX_HASHED_BYTES:
        track.notes.append("core:sha512 was not checked, as the file is large; sigmf_validate checks it")
        return
    digest = hashlib.sha512()
    with data.open() as file:
        while piece := file.read(1 << 20):
            digest.update(piece)
    if digest.hexdigest() != str(expected).lower():
        raise ValueError(
            f"{data.name} does not match the checksum core:sha512, so it was changed or cut short; "
            "remove that field to read it anyway"
        )


def _datetime(capture: dict[str, Any]) -> tuple[Fraction, Fraction] | None:
    """Return a capture's time in seconds since 1970, and the value of its last digit."""
    match = _DATETIME.fullmatch(str(capture.get("core:datetime", "")))
    if not match:
        return None
    try:
        whole = int(datetime.datetime.fromisoformat(f"{match[1]}{match[3] or '+00'}:{match[4] or '00'}").timestamp())
    except ValueError:
        return None
    resolution = Fraction(1, 10 ** len(match[2] or ""))
    return whole + int(match[2] or 0) * resolution, resolution


def _add_gaps(track: Track, captures: list[dict[str, Any]], starts: list[int]) -> None:
    frequency, skipped = track.frequency, captures[0].get("core:global_index", starts[0]) - starts[0]
    for (before, previous), (capture, start) in itertools.pairwise(zip(captures, starts, strict=True)):
        if start >= track.samples:
            if start > track.samples:
                track.notes.append(f"the data ends at sample {track.samples}, before the capture at {start}")
            return
        lost: int | None = 0
        now = _datetime(capture)
        if "core:global_index" in capture:
            lost, skipped = capture["core:global_index"] - start - skipped, capture["core:global_index"] - start
        elif now and (then := _datetime(before)) and track.sample_rate:
            # These times often come from the host's clock, so they show a gap but do not measure it.
            surplus = float(now[0] - then[0]) - (start - previous) / track.sample_rate
            lost = 0 if abs(surplus) <= max(float(min(now[1], then[1])), 0.5 / track.sample_rate) else None
        tuned = capture.get("core:frequency", frequency)
        if (lost or 0) < 0 or capture.get(DISCONTINUITY) or frequency not in (None, tuned) or start in track.gaps:
            lost = None
        frequency = tuned
        if start == 0:
            track.frequency = frequency
        elif lost != 0:
            track.gaps[start] = Gap(lost, frequency, float(now[0]) if now else None)
