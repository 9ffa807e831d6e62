"""I/Q files in, channel files out."""

from sparsechan.recording.opening import open_recording
from sparsechan.recording.stream import Recording
from sparsechan.recording.track import Gap

__all__ = ["Gap", "Recording", "open_recording"]
