"""Timed runs of the replay flowgraph, of the separate blocks, and of stock blocks to compare them with."""

import math
import re
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pmt

from gnuradio import blocks, fft, gr
from sparsechan.arrays import ComplexArray
from sparsechan.bench.lte_signal import LteSignal, check_decoded
from sparsechan.blocks.batches import Batch, cell_reader
from sparsechan.blocks.channel_estimator import channel_estimator
from sparsechan.blocks.equalizer import equalizer
from sparsechan.blocks.flowgraphs.replay import Replay
from sparsechan.blocks.frame_decoder import frame_decoder
from sparsechan.blocks.pilot_extractor import pilot_extractor
from sparsechan.blocks.recording_source import recording_source
from sparsechan.blocks.synchroniser import synchroniser
from sparsechan.blocks.values import scalar
from sparsechan.recording import Gap, Recording
from sparsechan.standards.rates import waveform_for
from sparsechan.waveform import Waveform

POLL_S = 0.02
SETTLING_SHARE = 0.25  # Of a run, left out of its steady speed.
PACKET_S = 1e-3  # A radio's driver hands over its samples about this often.
WARM_UP_S, DRAINING_S = 0.4, 0.2  # Before latency is measured: signal to lock and learn on, and a pause to catch up.


@dataclass(frozen=True)
class ReplayTimes:
    """Seconds for each second of signal: of the `whole` run, with set-up and cell search, and once it is `steady`."""

    whole: float
    steady: float


def time_replay(recording: Recording, all_cells: bool = False) -> ReplayTimes:
    """Time what `sparsechan replay --waveform lte` runs. With `all_cells`, every subframe is equalized and put out."""
    start, replay = time.perf_counter(), _lte_replay(recording)
    replay.receiver.gives_cells = all_cells
    replay.start()
    times = _follow(start, recording, replay.wait, lambda: replay.samples_done)
    _check(replay.summary())
    return times


def time_blocks(recording: Recording, method: str = "auto") -> ReplayTimes:
    """Time the separate blocks on LTE, wired as the manual shows, with `cfr` tags between estimator and equalizer."""
    start, top_block, count = time.perf_counter(), gr.top_block("separate"), recording.antennas
    waveform, source = waveform_for("lte", {}, recording.sample_rate), recording_source(recording)
    sync, pilots = synchroniser(waveform, count), pilot_extractor(waveform, count)
    estimator, detector = channel_estimator(waveform, count, method), equalizer(waveform, count)
    decoder, frames = frame_decoder(waveform), blocks.message_debug()
    for port in range(count):
        top_block.connect((source, port), (sync, port), (estimator, port), (detector, port))
        top_block.connect((sync, port), (pilots, port), (estimator, count + port))
    for port in range(2):
        top_block.connect((detector, port), (decoder, port))
    top_block.msg_connect(decoder, "frames", frames, "store")
    ended = threading.Event()

    def wait_for_the_end() -> None:
        top_block.wait()
        ended.set()

    top_block.start()
    threading.Thread(target=wait_for_the_end, daemon=True).start()
    try:
        times = _follow(start, recording, ended.wait, lambda: source.samples_done)
    finally:
        top_block.stop()
        ended.wait()
    decoded = sum(scalar(pmt.car(frames.get_message(number)), "crc_ok") for number in range(frames.num_messages()))
    check_decoded(decoded, recording.samples / recording.sample_rate)
    return times


def _follow(start: float, recording: Recording, wait: Callable[[float], bool], read: Callable[[], int]) -> ReplayTimes:
    """Wait for a flowgraph that was built from the time `start` on, and has `read` so many samples."""
    settled, done, rate = start, 0, recording.sample_rate
    while not wait(POLL_S):
        if done < SETTLING_SHARE * recording.samples and (samples := read()) < recording.samples:
            settled, done = time.perf_counter(), samples
    end = time.perf_counter()
    return ReplayTimes((end - start) * rate / recording.samples, (end - settled) * rate / (recording.samples - done))


def time_stock(paths: Sequence[Path], waveform: Waveform, seconds: float) -> float:
    """Return the seconds for each second of signal of stock blocks that convert, derotate, cut and transform."""
    start, top_block, size = time.perf_counter(), gr.top_block("stock"), waveform.fft_len
    symbol_len = round(waveform.frame_len / waveform.symbols)  # One length for all, which spares a second block.
    sinks = [blocks.null_sink(size * gr.sizeof_gr_complex) for _ in paths]
    for path, sink in zip(paths, sinks, strict=True):
        top_block.connect(
            blocks.file_source(2 * gr.sizeof_short, str(path), True),
            blocks.interleaved_short_to_complex(True),
            blocks.rotator_cc(1e-3),
            blocks.keep_m_in_n(gr.sizeof_gr_complex, size, symbol_len, symbol_len - size),
            blocks.stream_to_vector(gr.sizeof_gr_complex, size),
            fft.fft_vcc(size, True, [], True, 1),
            sink,
        )
    top_block.start()
    try:
        done = 0.0
        while done < seconds:
            time.sleep(POLL_S)
            done = sum(sink.nitems_read(0) for sink in sinks) / len(sinks) * symbol_len / waveform.sample_rate
        return (time.perf_counter() - start) / done
    finally:
        top_block.stop()
        top_block.wait()


def time_latency(recording: Recording) -> tuple[float, float]:
    """Play at the radio's pace, and return the median and 99th percentile of the delay from sample in to symbol out."""
    radio = _Paced(recording)
    replay = _lte_replay(radio)
    replay.tap_cells(stopwatch := _Stopwatch(replay.waveform))
    _check(replay.run())
    delays = np.concatenate([now - radio.started - _ends(batch) for now, batch in stopwatch.arrivals])
    median, tail = np.percentile(delays, [50, 99])
    return float(median), float(tail)


def peak_memory(signal: LteSignal, at_seconds: float, seconds: float) -> tuple[float, float]:
    """Return this process's peak resident bytes after `at_seconds` of two antennas, and after `seconds`."""
    recording, early = signal.recording(2, seconds), math.nan

    def note_early_peak(samples: int) -> None:
        nonlocal early
        if math.isnan(early) and samples >= at_seconds * recording.sample_rate:
            early = _peak_resident()

    _check(_lte_replay(recording).run(note_early_peak))
    return early, _peak_resident()


def _peak_resident() -> float:
    # getrusage would give the peak of the process that started this one, if that is higher.
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return 1024 * float(peak[1]) if peak else math.nan


def _lte_replay(recording: Any) -> Replay:
    return Replay(recording, waveform_for("lte", {}, recording.sample_rate))


def _check(summary: dict[str, Any]) -> None:
    check_decoded(summary["frames"]["crc_ok"], summary["duration_s"])


def _ends(batch: Batch) -> np.ndarray:
    """When each of a batch's symbols had been received."""
    starts = batch.waveform.symbol_times(batch.first + np.arange(batch.count + 1))
    return float(batch.time) + starts[1:] - starts[0]


class _Paced:
    """A recording that, once the receiver has settled, gives no sample before a radio would have it."""

    def __init__(self, recording: Recording) -> None:
        self.antennas, self.sample_rate, self.notes = recording.antennas, recording.sample_rate, recording.notes
        self.frequency = self.samples = None
        self.started = math.nan  # When sample 0 would have come at that pace.
        self._reader, self._done = recording.reader(), 0
        self.close = self._reader.close

    def reader(self) -> "_Paced":
        return self

    def read(self, outputs: Sequence[ComplexArray]) -> int | Gap:
        count = round(WARM_UP_S * self.sample_rate) - self._done
        if count <= 0:
            if math.isnan(self.started):
                time.sleep(DRAINING_S)
                self.started = time.perf_counter() - WARM_UP_S
            time.sleep(max(self.started + self._done / self.sample_rate + PACKET_S - time.perf_counter(), 0))
            count = int((time.perf_counter() - self.started) * self.sample_rate) - self._done
        result = self._reader.read([output[:count] for output in outputs])
        self._done += result if isinstance(result, int) else 0
        return result


class _Stopwatch(cell_reader):
    def __init__(self, waveform: Waveform) -> None:
        super().__init__("stopwatch", waveform)
        self.arrivals: list[tuple[float, Batch]] = []

    def take(self, batch: Batch) -> None:
        if float(batch.time) > WARM_UP_S:
            self.arrivals.append((time.perf_counter(), replace(batch, inputs=[], tags=[])))
