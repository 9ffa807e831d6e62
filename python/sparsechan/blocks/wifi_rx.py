"""`wifi_rx`: the Wi-Fi receiver."""

import os

import numpy as np

from sparsechan.blocks.base import Group, vectors
from sparsechan.blocks.receiver import receiver
from sparsechan.estimation.methods.lookup import Method
from sparsechan.link.pcap import PcapWriter
from sparsechan.standards.wifi import PCAP
from sparsechan.standards.wifi.layout import wifi

CELL_PORTS = 2  # The receiver's outputs that come before its tagged symbols.


class wifi_rx(Group):
    """Receives 802.11a/g/n frames on `antennas` inputs, and writes those whose FCS passes to the file `pcap`, if named.

    Its outputs, which may be left open, are each antenna's symbols with one `cfr` tag for each frame. The message ports
    `frames` and `paths`, and the other arguments, are `receiver`'s. `force` allows overwriting the file.
    """

    def __init__(
        self,
        antennas: int = 1,
        pcap: str | os.PathLike[str] | None = None,
        bandwidth: float = 20e6,
        input_rate: float | None = None,
        method: Method = "auto",
        force: bool = False,
    ) -> None:
        self.waveform = wifi(bandwidth=bandwidth)
        inner = receiver(self.waveform, antennas, input_rate, method)
        super().__init__("wifi_rx", [np.complex64] * inner.antennas, vectors(self.waveform.fft_len, inner.antennas))
        self.join(self, inner, inner.antennas)
        self.join(inner, self, inner.antennas, first_output=CELL_PORTS)
        for port in ("frames", "paths"):
            self.pass_messages(inner, port)
        if pcap:
            inner._tap_frames(PcapWriter(PCAP, pcap, force).add)
        self.set_method, self.summary = inner.set_method, inner.summary
