"""The stock blocks that decode DVB-T after the equalizer."""

from typing import Any

from gnuradio import blocks, dtv, gr
from sparsechan.standards.dvbt.layout import payload_columns
from sparsechan.waveform import Waveform

REED_SOLOMON = (2, 8, 0x11D, 255, 239, 8, 51, 8)  # RS(204, 188), eight packets to an item.
DESCRAMBLED_BYTES = 4 * 8 * 188  # The least that the descrambler can do at a time.


class StockSettings:
    """A waveform's settings as gr-dtv names them. It cannot find them from the signal."""

    def __init__(self, waveform: Waveform) -> None:
        settings = waveform.parameters
        if missing := [key for key in ("mode", "constellation", "code_rate") if settings.get(key) is None]:
            raise ValueError(f"gr-dtv's inner decoder cannot find settings by itself, so set {', '.join(missing)}")
        self.cells = payload_columns(waveform.fft_len).shape[1]
        self.mode = getattr(dtv, "T" + settings["mode"])
        self.constellation = getattr(dtv, "MOD_" + settings["constellation"].upper())
        self.code_rate = getattr(dtv, "C" + settings["code_rate"].replace("/", "_"))


def inner_decoder(waveform: Waveform) -> list[Any]:
    """gr-dtv's blocks from payload cells to bytes. They take hard decisions."""
    own = StockSettings(waveform)
    return [
        dtv.dvbt_demap(own.cells, own.constellation, dtv.NH, own.mode, 1),
        dtv.dvbt_symbol_inner_interleaver(own.cells, own.mode, 0),
        dtv.dvbt_bit_inner_deinterleaver(own.cells, own.constellation, dtv.NH, own.mode),
        blocks.vector_to_stream(gr.sizeof_char, own.cells),
        dtv.dvbt_viterbi_decoder(own.constellation, dtv.NH, own.code_rate, 768),
    ]


def outer_decoder() -> list[Any]:
    """gr-dtv's blocks from the Viterbi decoder's bytes to the transport stream."""
    descrambler = dtv.dvbt_energy_descramble(8)
    # It looks for the start of a group of packets once in a call, so short calls bring it back soon after a gap.
    descrambler.set_max_noutput_items(DESCRAMBLED_BYTES)
    return [dtv.dvbt_convolutional_deinterleaver(136, 12, 17), dtv.dvbt_reed_solomon_dec(*REED_SOLOMON), descrambler]
