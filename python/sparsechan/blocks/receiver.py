"""The whole receiver as one hierarchical block."""

from typing import Any

import numpy as np

from sparsechan.blocks.base import Group, cell_ports, checked_antennas, checked_waveform, vectors
from sparsechan.blocks.burst_chain import BurstChain
from sparsechan.blocks.channel_estimator import channel_estimator
from sparsechan.blocks.equalizer import equalizer as equalizer_block
from sparsechan.blocks.frame_decoder import frame_decoder
from sparsechan.blocks.pilot_extractor import pilot_extractor
from sparsechan.blocks.summary import summarise
from sparsechan.blocks.synchroniser import synchroniser
from sparsechan.blocks.tallies import EvmTally
from sparsechan.equalization.alamouti import stream_count
from sparsechan.standards.bursts import burst_receiver
from sparsechan.waveform import Waveform


class receiver(Group):
    """Synchronises, estimates, equalizes and decodes. The arguments are those of the separate blocks.

    It takes each antenna's samples, and gives each stream's cells, then their noise, then each antenna's symbols with
    `cfr` tags. Any output may be left open. The message ports are `sync`, `paths`, `evm` and `frames`.
    """

    def __init__(
        self,
        waveform: Waveform,
        antennas: int,
        input_rate: float | None = None,
        method: str = "auto",
        lookahead: int | None = None,
        decision_directed: bool = False,
        equalizer: str = "auto",
        stock_tag: bool = False,
        report_interval: float = 0.1,
        **options: Any,
    ) -> None:
        self.waveform, self.antennas = checked_waveform(waveform), checked_antennas(antennas)
        self.streams, self.method, self.equalizer = stream_count(waveform), method, equalizer
        outputs = cell_ports(waveform, self.streams) + vectors(waveform.fft_len, self.antennas)
        super().__init__("receiver", [np.complex64] * self.antennas, outputs)
        self._chain: BurstChain | _StreamChain
        if finder := burst_receiver(waveform, self.antennas, method, equalizer=equalizer, **options):
            if lookahead is not None:
                raise ValueError(f"{waveform.name} is estimated a whole burst at a time, so leave `lookahead` out")
            self._chain = BurstChain(self, finder, input_rate, stock_tag, report_interval)
        else:
            self._chain = _StreamChain(
                self,
                synchroniser(waveform, antennas, input_rate),
                channel_estimator(
                    waveform, antennas, method, lookahead, decision_directed, stock_tag, report_interval, **options
                ),
                equalizer_block(waveform, antennas, equalizer, report_interval),
            )

    def set_method(self, method: str) -> None:
        """Change the estimation method."""
        self._chain.set_method(method)
        self.method = method

    def set_equalizer(self, equalizer: str) -> None:
        """Change the equalizer's method."""
        self._chain.set_equalizer(equalizer)
        self.equalizer = equalizer

    def summary(self, recent: bool = False) -> dict[str, Any]:
        """Return what was received so far, fit for JSON. SNR and EVM are means, or with `recent` the latest values."""
        chain = self._chain
        summary = summarise(chain.front_end, chain.channel, chain.evm, chain.frames, recent)
        return {**summary, "method": self.method, "equalizer": self.equalizer}


class _StreamChain:
    """Connects the separate stages in `group`."""

    def __init__(
        self, group: receiver, sync: synchroniser, estimator: channel_estimator, equalizer: equalizer_block
    ) -> None:
        antennas, cells = group.antennas, 2 * group.streams
        extractor, decoder = pilot_extractor(group.waveform, antennas), frame_decoder(group.waveform)
        for source, sink in ((group, sync), (sync, extractor), (sync, estimator), (estimator, equalizer)):
            group.join(source, sink, antennas)
        group.join(extractor, estimator, antennas, first_input=antennas)
        group.join(equalizer, decoder, cells)
        group.join(equalizer, group, cells)
        group.join(estimator, group, antennas, first_input=cells)
        for source, port in ((sync, "sync"), (estimator, "paths"), (equalizer, "evm"), (decoder, "frames")):
            group.pass_messages(source, port)
        self.front_end, self.channel, self.frames = sync.front_end, estimator.tally, decoder.tally
        self.set_method, self.set_equalizer = estimator.set_method, equalizer.set_method
        self._evm_tallies = equalizer.tally, decoder.evm_tally

    @property
    def evm(self) -> EvmTally:
        """Of the data cells or, if their constellation is not known, of those that the decoder reads."""
        of_cells, of_frames = self._evm_tallies
        return of_frames if np.isnan(of_cells.mean) else of_cells
