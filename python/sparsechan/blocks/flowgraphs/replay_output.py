"""The folder of results that `replay --out` writes."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sparsechan.blocks.flowgraphs.replay import Replay
from sparsechan.blocks.flowgraphs.report_taps import CellSampler, MapSampler
from sparsechan.blocks.recorder import channel_recorder
from sparsechan.link.pcap import PCAP_NAME, PcapWriter, pcap_format
from sparsechan.recording import Recording
from sparsechan.recording.channel_layout import FILE_NAME
from sparsechan.report import REPORT_NAME, described, write_report


class ReplayOutput:
    """Taps a replay that has not started, for a channel file and a report in `folder`. Call `finish` afterwards."""

    def __init__(
        self, folder: str | os.PathLike[str], replay: Replay, force: bool = False, interval: float | str = 0.0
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
        block = channel_recorder(replay.waveform, antennas, path, interval, force, settings)
        self._recorder = block.recorder
        self._recorder.expect(self._recording)
        (self._folder / REPORT_NAME).unlink(missing_ok=True)  # It must not outlive the file that it describes.
        self._frames = replay.receiver._chain.tallies[2]
        self._sampler, self._map = CellSampler(replay.waveform), MapSampler()
        replay.tap_channel(block)
        replay.tap_cells(self._sampler)
        if not replay.waveform.burst:
            replay.receiver._tap_channels(self._map.take)
        if replay.follower:
            replay.follower.listeners.append(block.keep_tracks)
        if ledger:
            ledger.store(self._folder)
        if pcap:
            replay.receiver._tap_frames(PcapWriter(pcap, self._folder / PCAP_NAME, force).add)

    def finish(self, summary: Mapping[str, Any]) -> None:
        """Keep the summary in the channel file, and write the report."""
        for waveform, identity in self._frames.identities.items():
            self._recorder.writer.identify(waveform, identity)
        self._recorder.writer.close(summary)
        advice = self._recording.likely_causes() if isinstance(self._recording, Recording) else ""
        write_report(self._folder, summary, self._source, self._sampler.cells(), advice, self._map.latest())
