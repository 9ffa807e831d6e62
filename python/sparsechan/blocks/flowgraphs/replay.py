"""The flowgraph that runs the receiver on a recording, or on a radio that looks like one."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gnuradio import gr
from sparsechan.blocks.receiver import receiver
from sparsechan.blocks.recording_source import recording_source
from sparsechan.link.stamps import FrameTag
from sparsechan.link.stream import RadioStream
from sparsechan.recording import Gap
from sparsechan.waveform import Waveform

if TYPE_CHECKING:
    from sparsechan.analysis.paths.follower import Follower

PROGRESS_INTERVAL_S = 0.1


def sized_for(waveform: Waveform, recording: Any) -> Waveform:
    """Return the waveform that the recording holds, if what this one leaves open may change the width of the ports."""
    settings = waveform.parameters
    if "fft_len" in settings or all(value is not None for value in settings.values()):
        return waveform
    found: list[FrameTag] = []
    stream = RadioStream(
        waveform, recording.antennas, recording.sample_rate, lambda _, frame: found.append(frame), lambda event: None
    )
    for chunk in recording.chunks():
        if isinstance(chunk, Gap):
            stream.announce(broken=True)
        else:
            stream.push(chunk)
        if found:
            break
    else:
        stream.flush()
    return found[0].waveform if found else waveform


class Replay:
    """A recording source and a `receiver`, which takes the `options`. Tap it, then run it once."""

    def __init__(self, recording: Any, waveform: Waveform, **options: Any) -> None:
        # A radio cannot be read twice.
        self.recording, self.waveform = recording, sized_for(waveform, recording) if recording.samples else waveform
        self.options = options
        self.follower: Follower | None = None
        self.top_block = gr.top_block("replay")
        self._source = recording_source(recording)
        self.receiver = receiver(self.waveform, recording.antennas, recording.sample_rate, **options)
        self.receiver.gives_cells = self.receiver.gives_symbols = False
        self._blocks = [self._source, self.receiver]
        self._connect(self._source, 0, self.receiver, recording.antennas)
        self._finished = threading.Event()
        self._waiter = threading.Thread(target=self._wait_for_the_end, daemon=True)

    def tap_channel(self, sink: Any) -> None:
        """Give each antenna's tagged symbols to a `sink`."""
        self.receiver.gives_symbols = True
        self._connect(self.receiver, 2 * self.receiver.streams, sink, self.receiver.antennas)
        self._blocks.append(sink)

    def tap_cells(self, sink: Any) -> None:
        """Give each stream's elements, and then their noise, to a `sink`."""
        self.receiver.gives_cells = True
        self._connect(self.receiver, 0, sink, 2 * self.receiver.streams)
        self._blocks.append(sink)

    def follow_paths(self, follower: "Follower") -> None:
        """Give the estimates to the `follower`, and add its tracks and notes to the summary."""
        self.follower = follower
        self.receiver._tap_channels(follower.take)

    @property
    def samples_done(self) -> int:
        """How many samples of each antenna have been read."""
        return self._source.samples_done

    def start(self) -> None:
        self.top_block.start()
        self._waiter.start()

    def wait(self, timeout_s: float | None = None) -> bool:
        """Return whether the flowgraph has ended. If a block has failed, stop it and raise that block's error."""
        finished = self._finished.wait(timeout_s)
        for block in self._blocks:
            if error := getattr(block, "error", None):
                self.stop()
                raise error
        return finished

    def stop(self) -> None:
        """Stop where it is, and wait until every block has."""
        self.top_block.stop()
        if self._waiter.ident is not None:
            self._finished.wait()
        self._source.close()
        if self.follower:
            self.follower.close()

    def run(self, progress: Callable[[int], object] | None = None) -> dict[str, Any]:
        """Run to the end, and return the summary. `progress` is called with `samples_done` now and then."""
        try:
            self.start()
            while not self.wait(PROGRESS_INTERVAL_S):
                if progress:
                    progress(self.samples_done)
        finally:
            self.stop()
        return self.summary()

    def summary(self, recent: bool = False) -> dict[str, Any]:
        """As the receiver's, with the recording's notes."""
        summary = self.receiver.summary(recent)
        if self.follower:
            summary |= {"tracks": self.follower.summary(), "notes": summary["notes"] + self.follower.notes}
        return {**summary, "notes": [*self.recording.notes, *summary["notes"]]}

    def _connect(self, source: Any, first_output: int, sink: Any, ports: int) -> None:
        for port in range(ports):
            self.top_block.connect((source, first_output + port), (sink, port))

    def _wait_for_the_end(self) -> None:
        self.top_block.wait()
        self._finished.set()
