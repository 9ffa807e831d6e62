"""The recording source block."""

from collections.abc import Generator, Iterator, Sequence
from typing import Any

import numpy as np
import pmt

from gnuradio import gr
from sparsechan.arrays import ComplexArray
from sparsechan.blocks.base import WORK_DONE, Block, samples_in_buffer
from sparsechan.blocks.tags import BREAK, RX_FREQ, RX_RATE, RX_TIME
from sparsechan.blocks.values import to_pmt
from sparsechan.link.stamps import RadioTime
from sparsechan.recording import Gap, open_recording


class recording_source(Block, gr.sync_block):
    """Plays a recording, with one output for each antenna, and tags its start, gaps and retunes as a USRP would.

    `files` and `options`, such as `rate` and `datatype`, go to `open_recording`; a Recording will do as well.
    `antennas` is checked against the files. It runs as fast as it is read: add a throttle to watch it.
    """

    def __init__(self, files: Any, antennas: int | None = None, repeat: bool = False, **options: Any) -> None:
        self.recording = recording = files if hasattr(files, "antennas") else open_recording(files, **options)
        if antennas is not None and antennas != recording.antennas:
            raise ValueError(
                f"the recording has {recording.antennas} antenna(s), not {antennas}; set `antennas` to that"
            )
        super().__init__("recording_source", [], [np.complex64] * recording.antennas)
        self.size_buffers(samples_in_buffer(recording.antennas))
        self.repeat, self.samples_done = bool(repeat), 0
        self._reader: Any = None
        self._frequency: float | None = recording.frequency
        self._clock = 0, RadioTime()  # A sample's number, and its time.

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        if self._reader is None:
            self._open()
        while isinstance(result := self._reader.read(output_items), Gap):
            self._skip(result)
        if not result and self.repeat and self.samples_done:
            self.close()
            return self.work(input_items, output_items)
        self.samples_done += result
        return result or WORK_DONE

    def finish(self) -> None:
        if self.ended:
            self.close()

    def _open(self) -> None:
        recording = self.recording
        self._reader = recording.reader() if hasattr(recording, "reader") else _ChunkReader(recording.chunks())
        if self.samples_done:
            self._skip(Gap(None, recording.frequency))
        else:
            start = getattr(recording, "start_time", None)
            self._clock = 0, RadioTime().after(getattr(recording, "start", 0.0) if start is None else start)
            self._skip(Gap(0))

    def close(self) -> None:
        """Close the files, after a flowgraph that was stopped before their end."""
        reader, self._reader = self._reader, None
        if reader is not None:
            reader.close()

    def _skip(self, gap: Gap) -> None:
        sample, time = self._clock
        time = time.after((self.samples_done - sample + (gap.lost or 0)) / self.recording.sample_rate)
        if gap.lost is None and gap.time is not None:
            time = RadioTime().after(gap.time)
        self._clock = self.samples_done, time
        self._frequency = self._frequency if gap.frequency is None else gap.frequency
        tags = [(RX_TIME, to_pmt(time)), (RX_RATE, pmt.from_double(self.recording.sample_rate))]
        if self._frequency is not None:
            tags.append((RX_FREQ, pmt.from_double(self._frequency)))
        if gap.lost is None:
            tags.append((BREAK, pmt.PMT_T))
        for port in range(self.recording.antennas):
            for key, value in tags:
                self.gateway.add_item_tag(port, self.gateway.nitems_written(0), key, value)


class _ChunkReader:
    """Reads a source that makes its own arrays, such as a radio, as a recording's reader would."""

    def __init__(self, chunks: Iterator[ComplexArray | Gap]) -> None:
        self._chunks, self._rest = chunks, np.zeros((0, 0), np.complex64)

    def read(self, outputs: Sequence[ComplexArray]) -> int | Gap:
        while not self._rest.size:
            chunk = next(self._chunks, None)
            if chunk is None or isinstance(chunk, Gap):
                return chunk or 0
            self._rest = chunk
        count = min(self._rest.shape[1], len(outputs[0]))
        for output, samples in zip(outputs, self._rest, strict=True):
            output[:count] = samples[:count]
        self._rest = self._rest[:, count:]
        return count

    def close(self) -> None:
        if isinstance(self._chunks, Generator):
            self._chunks.close()
