"""The waveform of a recording, where its sample rate leaves a choice that only its frames can settle."""

import os
from collections.abc import Mapping
from typing import Any

from sparsechan.link.receiver import Receiver
from sparsechan.recording import Gap
from sparsechan.standards import standard_named
from sparsechan.standards.rates import waveform_for
from sparsechan.waveform import Waveform

CHUNK = 1 << 18
ENOUGH_FRAMES, LONGEST_S = 3, 2.0


def waveform_in(recording: Any, source: str | os.PathLike[str], settings: Mapping[str, Any]) -> Waveform:
    """As `waveform_for`, unless a rival of those settings finds more frames in the start of the recording."""
    usual = waveform_for(source, settings, rate := recording.sample_rate)
    rivals = standard_named(usual.standard).rival_settings
    others = rivals(rate, dict(settings)) if rivals and recording.samples else []  # A radio cannot be read twice.
    if not others:
        return usual
    waveforms = [usual, *(waveform_for(source, own, rate) for own in others)]
    receivers, done = [Receiver(own, recording.antennas, input_rate=rate) for own in waveforms], 0
    for chunk in recording.chunks(CHUNK):
        for receiver in receivers:
            receiver.interrupt(None) if isinstance(chunk, Gap) else receiver.push(chunk)
        done += 0 if isinstance(chunk, Gap) else len(chunk[0])
        if max(map(_frames, receivers)) >= ENOUGH_FRAMES or done > LONGEST_S * rate:
            break
    for receiver in receivers:
        receiver.flush()
    counts = list(map(_frames, receivers))
    return waveforms[counts.index(max(counts))]


def _frames(receiver: Receiver) -> int:
    """Those that passed, and those whose header says that they cannot be decoded."""
    summary = receiver.summary()
    return int(summary["frames"]["crc_ok"] + sum(summary["not_decoded"].values()))
