"""The channel recorder block, and the folder of results that `replay --out` writes."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsechan.analysis.paths.follower import Follower
from sparsechan.analysis.paths.following import Update
from sparsechan.blocks.batches import Batch, channel_reader
from sparsechan.blocks.path_tracker import NoteLogger
from sparsechan.blocks.pcap import PCAP_NAME, PcapWriter, pcap_format
from sparsechan.blocks.report_taps import CellSampler, MapSampler
from sparsechan.checks import quantity
from sparsechan.link.stamps import RadioTime
from sparsechan.recording import Recording
from sparsechan.recording.channel_layout import FILE_NAME, record_bytes
from sparsechan.recording.channel_writer import ChannelWriter
from sparsechan.report import REPORT_NAME, write_report
from sparsechan.waveform import Waveform

if TYPE_CHECKING:
    from sparsechan.blocks.replay import Replay

# The automatic interval follows a channel as closely as a memory card can take it.
AUTOMATIC_BYTES_PER_S, SHORTEST_AUTOMATIC_S = 10e6, 1e-3
# A short recording is stored more densely than that, up to this many records or bytes.
SHORT_RECORDS, SHORT_BYTES = 200, 20e6


class channel_recorder(channel_reader):
    """Writes the channel estimates on each antenna's tagged symbols to an HDF5 file; `read_channels` reads it.

    interval  the signal time between records, in seconds; 0 keeps to about 10 MB for each second of signal.
              The first symbol after each new lock, and so of each burst, is always recorded.
    force     overwrite the file if it exists
    settings  anything fit for JSON that should be kept with the estimates
    array, calibration  as for `path_tracker`. With an array, or "none", the file also gets the tracks of the paths.
    """

    def __init__(
        self,
        waveform: Waveform,
        antennas: int,
        path: str | os.PathLike[str],
        interval: float | str = 0.0,
        force: bool = False,
        settings: Mapping[str, Any] | None = None,
        array: Any = None,
        calibration: Any = None,
    ) -> None:
        super().__init__("channel_recorder", waveform, antennas)
        self._interval = quantity("the interval", interval, "s")
        if self._interval < 0:
            raise ValueError(f"the interval must be 0 (automatic) or more seconds, not {interval}")
        follows = array is not None and not (isinstance(array, str) and not array)
        if calibration and not follows:
            raise ValueError("a calibration is for following paths, so it needs an array")
        self._follower = Follower(self.antennas, array, calibration) if follows else None
        self._writer = ChannelWriter(path, {"interval_s": self._interval, **(settings or {})}, force)
        self._duration = math.inf
        self._due: RadioTime | None = None
        self._step = 0.0
        if self._follower:
            self._follower.listeners += [self._keep, NoteLogger(self)]

    def take(self, batch: Batch) -> None:
        frame, waveform, start = batch.frame, batch.waveform, batch.time
        if self._follower and batch.channel is not None:
            self._follower.take(frame, batch.first, [batch.channel], batch.resumed)
        if batch.resumed:
            self._due = None
        if self._due and 0 < self._due.since(frame.time_of(batch.first + batch.count - 1)) <= 2 * self._step:
            return
        if batch.channel is None:
            return
        resumed = self._due is None
        if resumed:
            self._step = self._interval or self._automatic_interval(waveform)
        places = batch.first + np.arange(batch.count)
        delays = waveform.symbol_starts(places) - waveform.prefixes[waveform.rows(places)]
        delays = (delays - delays[0]) / waveform.sample_rate
        chosen = self._choose(start, delays, waveform.fft_len / waveform.sample_rate)
        self._writer.append(
            waveform,
            batch.channel,
            chosen,
            start.seconds,
            time=start.fraction + delays[chosen],
            symbol=places[chosen],
            resumed=resumed & (np.arange(len(chosen)) == 0),
            frequency=math.nan if frame.frequency_hz is None else frame.frequency_hz,
            carrier_offset=frame.carrier_offset_hz,
            clock_offset=frame.clock_offset_ppm,
            carrier_phase=frame.phase_after(start.since(frame.time) + delays[chosen]),
            shared_clock=frame.shared_clock,
            sender=frame.sender or "",
        )

    def finish(self) -> None:
        try:
            if self._follower:
                self._follower.close()
        finally:
            self._writer.close()

    def _keep(self, update: Update) -> None:
        self._writer.add_tracks(update.waveform, update.tracks, update.epoch)

    def _automatic_interval(self, waveform: Waveform) -> float:
        size = record_bytes(waveform, self.antennas)
        steps = math.ceil(size / AUTOMATIC_BYTES_PER_S / SHORTEST_AUTOMATIC_S)
        return min(steps * SHORTEST_AUTOMATIC_S, self._duration / min(SHORT_RECORDS, SHORT_BYTES / size))

    def _choose(self, start: RadioTime, delays: np.ndarray, symbol_s: float) -> list[int]:
        """Pick evenly spaced symbols among those at `delays` after `start`. The first may be overdue."""
        due = self._due.since(start) if self._due else 0.0
        due = due if due <= delays[-1] else 0.0  # The clock was set back.
        chosen = []
        while (index := int(np.searchsorted(delays, due - symbol_s * 1e-3))) < len(delays):
            chosen.append(index)
            # Half a symbol of slack keeps the sample clock's drift from deciding between two symbols.
            due = delays[index] + max(self._step - symbol_s / 2, symbol_s / 2)
        self._due, self._step = start.after(due), max(self._step, symbol_s)
        return chosen


class ReplayOutput:
    """Taps a replay that has not started, for a channel file and a report in `folder`. Call `finish` afterwards."""

    def __init__(
        self, folder: str | os.PathLike[str], replay: "Replay", force: bool = False, interval: float | str = 0.0
    ) -> None:
        self._folder, self._recording = Path(folder).expanduser(), replay.recording
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"{self._folder} is a file; --out takes a folder")
        pcap, ledger = pcap_format(replay.waveform), replay.receiver._chain.ledger
        payloads = [path.name for path in ledger.stored(self._folder)] if ledger else []
        for name in (FILE_NAME, REPORT_NAME, *([PCAP_NAME] if pcap else []), *payloads):
            if os.path.lexists(self._folder / name) and not force:
                raise ValueError(f"{self._folder / name} exists; choose another folder or pass --force")
        self._folder.mkdir(parents=True, exist_ok=True)
        self._source = described(self._recording)
        settings = {"receiver": replay.options, "recording": self._source}
        antennas, path = self._recording.antennas, self._folder / FILE_NAME
        self._recorder = channel_recorder(replay.waveform, antennas, path, interval, force, settings)
        self._recorder._duration = (self._recording.samples or math.inf) / self._recording.sample_rate
        (self._folder / REPORT_NAME).unlink(missing_ok=True)  # It must not outlive the file that it describes.
        self._frames = replay.receiver._chain.tallies[2]
        self._sampler, self._map = CellSampler(replay.waveform), MapSampler()
        replay.tap_channel(self._recorder)
        replay.tap_cells(self._sampler)
        if not replay.waveform.burst:
            replay.receiver._tap_channels(self._map.take)
        if replay.follower:
            replay.follower.listeners.append(self._recorder._keep)
        if ledger:
            ledger.store(self._folder)
        if pcap:
            replay.receiver._tap_frames(PcapWriter(pcap, self._folder / PCAP_NAME, force).add)

    def finish(self, summary: Mapping[str, Any]) -> None:
        """Keep the summary in the channel file, and write the report."""
        for waveform, identity in self._frames.identities.items():
            self._recorder._writer.identify(waveform, identity)
        self._recorder._writer.close(summary)
        advice = self._recording.likely_causes() if isinstance(self._recording, Recording) else ""
        write_report(self._folder, summary, self._source, self._sampler.cells(), advice, self._map.latest())


def described(recording: Any) -> dict[str, Any]:
    tuning = {"sample_rate_hz": recording.sample_rate, "frequency_hz": recording.frequency}
    if not isinstance(recording, Recording):  # A radio.
        return tuning
    return tuning | {
        "name": recording.name,
        "description": recording.description,
        "datatype": str(recording.tracks[0].datatype),
        "start_s": recording.start,
        "samples": recording.samples,
        "offset_hz": recording.offset,
        "swap_iq": recording.swap_iq,
    }
