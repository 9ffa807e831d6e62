"""`gr-ofdm`: the packet link of GNU Radio's `digital.ofdm_tx`."""

from sparsechan.standards.bursts import BurstStandard
from sparsechan.standards.gr_ofdm.format import StockFormat
from sparsechan.standards.gr_ofdm.layout import gr_ofdm
from sparsechan.standards.gr_ofdm.packets import frame_grid

STANDARD = BurstStandard(
    waveform=gr_ofdm,
    synchroniser=StockFormat.synchroniser,
    decoder=StockFormat,
    format=StockFormat,
    frame_grid=frame_grid,
    rate_settings=lambda rate, chosen: {"sample_rate": rate, **chosen},
    not_found="no packet was found; check that fft_len, cp_len, the subcarriers and sync words are the transmitter's",
)
