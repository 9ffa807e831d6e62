"""Join files and the user's options into one recording, and say what was assumed."""

import dataclasses
import itertools
import math
import os
from collections.abc import Sequence
from pathlib import Path

from sparsechan.checks import MAX_ANTENNAS, quantity, whole_number
from sparsechan.recording.analytic import analytic
from sparsechan.recording.datatypes import Datatype
from sparsechan.recording.formats import read_tracks
from sparsechan.recording.names import read_name
from sparsechan.recording.quality import survey
from sparsechan.recording.stream import Recording, Run
from sparsechan.recording.track import MAX_RATE_HZ, MIN_RATE_HZ, SAME_RATE, Hints, Track


def open_recording(
    paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    rate: float | str | None = None,
    datatype: str | None = None,
    *,
    frequency: float | str | None = None,
    offset: float | str = 0.0,
    swap_iq: bool = False,
    start: float | str = 0.0,
    duration: float | str | None = None,
    variable: str | None = None,
) -> Recording:
    """Open one file, or one for each antenna. Bad input raises ValueError, and a missing file OSError.

    rate, frequency  of the recording in hertz; they override what the files say
    datatype         of raw files, as SigMF spells it; a real one also keeps a WAV's channels from pairing as I and Q
    offset           how far the signal's centre is above the recording's, in hertz; it is moved to 0
    swap_iq          exchange I and Q, which mirrors the spectrum, before the offset is applied
    start, duration  the part to read, in seconds; gaps of known length count
    variable         the array to read from a .mat file that holds several
    """
    files = [Path(path).expanduser() for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    whole_number("the number of files", len(files), 1, MAX_ANTENNAS)
    given = None if rate is None else _plausible_rate(quantity("--rate", rate, "Hz"), "--rate")
    hints = Hints(Datatype.named(datatype) if datatype else None, variable, given)
    tracks = [track for file in files for track in _tracks(file, hints)]
    whole_number("the number of antennas", sum(track.antennas for track in tracks), 1, MAX_ANTENNAS)
    sample_rate = _sample_rate(tracks, given)
    shift = quantity("--offset", offset, "Hz")
    if abs(shift) >= sample_rate / 2:
        raise ValueError(
            f"--offset {shift / 1e6:g} MHz is outside the recording, which spans ±{sample_rate / 2e6:g} MHz; "
            "give the signal's distance from the recording's centre"
        )
    tuned = _frequency(tracks, frequency)
    runs = _select(_runs(tracks, tuned, shift), sample_rate, start, duration)
    entry = runs[0].gap
    centre = entry.frequency if entry else None if tuned is None else tuned + shift
    notes = [f"{track.name}: {note}" if len(tracks) > 1 else note for track in tracks for note in track.notes]
    recording = Recording(
        name=", ".join(_printable(file.name) for file in files),
        description=_printable(tracks[0].description),
        sample_rate=sample_rate,
        frequency=centre,
        start_time=_start_time(tracks[0], runs[0], sample_rate),
        offset=shift,
        swap_iq=bool(swap_iq),
        tracks=tracks,
        runs=runs,
        notes=[_printable(note) for note in notes + _gap_notes(runs)],
    )
    first, count = runs[0].first, recording.samples
    for antenna, warnings in enumerate(own for track in tracks for own in survey(track, first, count)):
        for warning in warnings:
            recording.note(antenna, warning)
    return recording


def _printable(text: str) -> str:
    """Replace the bytes of a name that are not UTF-8, and control codes, which would upset a terminal."""
    return "".join(letter if letter.isprintable() else " " if letter.isspace() else "\ufffd" for letter in text)


def _tracks(path: Path, hints: Hints) -> list[Track]:
    try:
        tracks = read_tracks(path, hints)
        for track in tracks:
            if not track.samples:
                raise ValueError("the recording is empty: it does not hold one whole sample")
            if hints.datatype and str(hints.datatype) != str(track.datatype):
                raise ValueError(f"the file says it is {track.datatype}, not {hints.datatype}; leave out --datatype")
    except ValueError as error:
        raise ValueError(_printable(f"{path}: {error}")) from None
    return [analytic(track) if track.datatype.real else track for track in tracks]


def _sample_rate(tracks: list[Track], given: float | None) -> float:
    if given is not None:
        for track in tracks:
            if track.sample_rate and not math.isclose(track.sample_rate, given, rel_tol=SAME_RATE):
                track.notes.append(f"--rate {given / 1e6:.9g} MS/s overrides the file's {track.sample_rate / 1e6:.9g}")
        return given
    rates = []
    for track in tracks:
        found = track.sample_rate or read_name(track.name).sample_rate
        if not found:
            raise ValueError(f"{track.name} does not say its sample rate; give it with --rate, such as --rate 30.72M")
        if not track.sample_rate:
            track.notes.append(f"took the sample rate {found / 1e6:.9g} MS/s from the name; --rate overrides it")
        rates.append(_plausible_rate(found, f"the sample rate of {track.name}"))
        if not math.isclose(found, rates[0], rel_tol=SAME_RATE):
            raise ValueError(
                f"{tracks[0].name} is at {rates[0] / 1e6:.9g} MS/s but {track.name} at {found / 1e6:.9g}; "
                "several files are the antennas of one recording, and must share a sample rate"
            )
    return rates[0]


def _plausible_rate(rate: float, name: str) -> float:
    if not MIN_RATE_HZ <= rate <= MAX_RATE_HZ:
        raise ValueError(
            f"{name} is {rate:g} samples a second, outside {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g}; "
            "give it in hertz, such as --rate 30.72M"
        )
    return rate


def _frequency(tracks: list[Track], frequency: float | str | None) -> float | None:
    if frequency is not None:
        return quantity("--frequency", frequency, "Hz")
    for track in tracks:
        if not track.frequency and (named := read_name(track.name).frequency):
            track.frequency = named
            track.notes.append(f"took the centre frequency {named / 1e6:.9g} MHz from the name")
    known = [track for track in tracks if track.frequency]
    for track in known[1:]:
        if not math.isclose(track.frequency or 0, known[0].frequency or 0, rel_tol=SAME_RATE):
            raise ValueError(
                f"{known[0].name} and {track.name} were tuned to different frequencies; several files are the "
                "antennas of one recording, so replay them apart, or give the true one with --frequency"
            )
    return known[0].frequency if known else None


def _runs(tracks: list[Track], tuned: float | None, shift: float) -> list[Run]:
    """Cut the samples that every antenna has at the gaps."""
    length = min(track.samples for track in tracks)
    losses = [{at: gap.lost for at, gap in track.gaps.items() if at < length} for track in tracks]
    for track, own in zip(tracks, losses, strict=True):
        if own != losses[0]:
            raise ValueError(f"{tracks[0].name} and {track.name} have different gaps, so the antennas are not in step")
        if track.samples > length:
            track.notes.append(f"its last {track.samples - length} samples were left out, as another file is shorter")
    runs, lost = [], 0
    edges = [0, *sorted(losses[0]), length]
    for first, end in itertools.pairwise(edges):
        if gap := tracks[0].gaps.get(first):
            centre = tuned if gap.frequency in (None, tracks[0].frequency) else gap.frequency
            gap = dataclasses.replace(gap, frequency=None if centre is None else centre + shift)
            lost += gap.lost or 0
        runs.append(Run(first, end - first, first + lost, gap))
    return runs


def _select(runs: list[Run], rate: float, start: float | str, duration: float | str | None) -> list[Run]:
    length = (runs[-1].position + runs[-1].count) / rate
    begin = quantity("--start", start, "s")
    span = length if duration is None else quantity("--duration", duration, "s")
    if not 0 <= begin < length:
        raise ValueError(f"--start {begin:g} s is outside the recording, which lasts {length:.6g} s")
    if span <= 0:
        raise ValueError(f"--duration must be above zero, not {span:g} s")
    low = round(begin * rate)
    high = low + round(min(span, length) * rate)
    chosen = []
    for run in runs:
        position, end = max(low, run.position), min(high, run.position + run.count)
        if position < end:
            chosen.append(Run(run.first + position - run.position, end - position, position, run.gap))
    if not chosen:
        raise ValueError(f"there is no sample in the {span:g} s from {begin:g} s; change --start or --duration")
    return chosen


def _start_time(track: Track, run: Run, rate: float) -> float | None:
    time, since = track.start_time, 0
    for first, gap in sorted(track.gaps.items()):
        if first > run.first:
            break
        if gap.time is not None or gap.lost is None:
            time, since = gap.time, first
        else:
            since -= gap.lost
    return None if time is None else time + (run.first - since) / rate


def _gap_notes(runs: list[Run]) -> list[str]:
    losses = [run.gap.lost for run in runs[1:] if run.gap]
    known = [lost for lost in losses if lost is not None]
    notes = [f"gaps in the recording: {len(known)}, with {sum(known)} samples lost"] if known else []
    if len(known) < len(losses):
        notes.append(f"retunes or gaps of unknown length: {len(losses) - len(known)}; the search restarts after each")
    return notes
