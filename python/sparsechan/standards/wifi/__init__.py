"""`wifi`: the OFDM frames of IEEE 802.11a, g and n, and the channels of 802.11ac."""

from sparsechan.standards.bursts import BurstStandard, PcapFormat
from sparsechan.standards.wifi.format import WifiFormat
from sparsechan.standards.wifi.layout import rate_settings, rival_settings, wifi
from sparsechan.standards.wifi.radiotap import LINK_TYPE, radiotap
from sparsechan.standards.wifi.transmit import frame_grid

PCAP = PcapFormat(LINK_TYPE, radiotap)
STANDARD = BurstStandard(
    waveform=wifi,
    synchroniser=WifiFormat.synchroniser,
    decoder=WifiFormat,
    format=WifiFormat,
    pcap=PCAP,
    frame_grid=frame_grid,
    rate_settings=rate_settings,
    rival_settings=rival_settings,
    not_found="no Wi-Fi preamble was found; check the sample rate, and that the radio was tuned to a channel's centre "
    "(for 40 MHz, with --set bandwidth=40e6)",
)
