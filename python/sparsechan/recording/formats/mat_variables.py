"""Which variables of a .mat file hold the samples, the rate and the frequency."""

import math

from sparsechan.checks import one_of
from sparsechan.recording.track import Hints, Track

RATE_NAMES = ("fs", "sample_rate", "samplerate", "samp_rate", "sampling_rate")
FREQUENCY_NAMES = ("fc", "center_frequency", "centre_frequency", "centerfrequency", "center_freq")


def choose(shapes: dict[str, tuple[int, ...]], hints: Hints) -> str:
    """Pick the samples among the complex arrays of these `shapes`."""
    names = [name for name, shape in shapes.items() if math.prod(shape) != 1]
    if not names:
        raise ValueError("the file holds no complex array outside a struct or a cell; save the samples as I + 1j*Q")
    if hints.variable is not None:
        return one_of("--variable", hints.variable, names)
    if len(names) > 1:
        raise ValueError(f"the file holds several complex arrays ({', '.join(names[:20])}); choose one with --variable")
    return names[0]


def add_settings(track: Track, name: str, numbers: dict[str, float]) -> Track:
    """Take the rate and the frequency from the `numbers` that have the usual names, and say so."""
    track.notes.insert(0, f"took the samples from the variable {name}")
    for key, value in numbers.items():
        if not 0 < value < math.inf:
            continue
        if key.lower() in RATE_NAMES and track.sample_rate is None:
            track.sample_rate = value
            track.notes.append(f"took the sample rate {value / 1e6:.9g} MS/s from the variable {key}")
        elif key.lower() in FREQUENCY_NAMES and track.frequency is None:
            track.frequency = value
            track.notes.append(f"took the centre frequency {value / 1e6:.9g} MHz from the variable {key}")
    return track
