"""Files of samples and nothing else, as GNU Radio's file sink and the radios' own tools write them."""

from sparsechan.recording.datatypes import Datatype
from sparsechan.recording.names import read_name
from sparsechan.recording.storage import Blob, interleaved
from sparsechan.recording.track import Hints, Track

USUAL_TYPES = "cf32 for GNU Radio's file sink, ci16 for UHD, ci8 for HackRF, cu8 for RTL-SDR, sc16q11 for bladeRF"


def read(blob: Blob, hints: Hints) -> Track:
    facts = read_name(blob.name)
    if not (hints.datatype or facts.datatype):
        rate = "" if hints.rate or facts.sample_rate else ", and the sample rate with --rate"
        raise ValueError(
            f"a raw file does not say how it is stored; give its type with --datatype ({USUAL_TYPES}){rate}"
        )
    track = interleaved(blob, hints.datatype or Datatype.named(facts.datatype), 1, [(0, blob.size)])
    track.is_raw = True
    if not hints.datatype:
        track.notes.append(f"took the datatype {track.datatype} from the name; --datatype overrides it")
    return track
