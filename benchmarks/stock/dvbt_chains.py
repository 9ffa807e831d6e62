"""gr-dtv's DVB-T transmitter and receiver, as its own examples wire them, and our receiver."""

import gc
import tempfile
import threading
import time
from typing import Any, NamedTuple

import numpy as np

from gnuradio import blocks, digital, dtv, fft, gr
from sparsechan import Waveform
from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.blocks.base import Group
from sparsechan.blocks.dvbt import dvbt_decoder
from sparsechan.blocks.dvbt_stock import REED_SOLOMON, StockSettings, inner_decoder, outer_decoder
from sparsechan.blocks.receiver import receiver
from sparsechan.standards.dvbt.inner import bits_per_symbol
from sparsechan.standards.dvbt.payload import PACKET_BITS

PACKET = 188
SYNC_BYTE = 0x47
EARLY_SAMPLES = 4  # A fractional delay rings a little before its path.
SOURCE_BUFFER = 1 << 18
LOOK_INTERVAL_S = 0.02


class Run(NamedTuple):
    """What a flowgraph gave, and progress[look]: the items given, the seconds elapsed and the processor's seconds."""

    output: IntArray
    progress: FloatArray


class OurReceiver(Group):
    """From each antenna's samples to the transport stream."""

    def __init__(self, waveform: Waveform, antennas: int, decisions: str) -> None:
        super().__init__("our_dvbt", [np.complex64] * antennas, [np.uint8])
        front, decoder = receiver(waveform, antennas), dvbt_decoder(waveform, decisions)
        self.join(self, front, antennas)
        self.join(front, decoder, 2)
        self.connect(decoder, self)


def packets_per_frame(waveform: Waveform) -> float:
    coding = waveform.parameters["constellation"], waveform.parameters["code_rate"]
    return waveform.symbols * bits_per_symbol(waveform.fft_len, *coding) / PACKET_BITS


def transmit(waveform: Waveform, frames: int, seed: int = 0) -> tuple[IntArray, ComplexArray]:
    """Return random packets[packet, byte], numbered in bytes 1 to 3, and their samples[1, n], of unit power."""
    own, count = StockSettings(waveform), int((frames + 0.2) * packets_per_frame(waveform)) + 64
    packets = np.random.default_rng(seed).integers(256, size=(count, PACKET), dtype=np.uint8)
    packets[:, 0] = SYNC_BYTE
    packets[:, 1:4] = np.arange(len(packets))[:, None] >> np.array([16, 8, 0]) & 255
    prefix = int(waveform.prefixes[0])
    chain = [
        dtv.dvbt_energy_dispersal(1),
        dtv.dvbt_reed_solomon_enc(*REED_SOLOMON),
        dtv.dvbt_convolutional_interleaver(136, 12, 17),
        dtv.dvbt_inner_coder(1, own.cells, own.constellation, dtv.NH, own.code_rate),
        dtv.dvbt_bit_inner_interleaver(own.cells, own.constellation, dtv.NH, own.mode),
        dtv.dvbt_symbol_inner_interleaver(own.cells, own.mode, 1),
        dtv.dvbt_map(own.cells, own.constellation, dtv.NH, own.mode, 1),
        dtv.dvbt_reference_signals(gr.sizeof_gr_complex, own.cells, waveform.fft_len, *_signalling(waveform)),
        digital.ofdm_cyclic_prefixer(waveform.fft_len, waveform.fft_len + prefix, 0, ""),
    ]
    samples = run([packets], chain, np.complex64).output[None, : frames * waveform.frame_len]
    return packets, samples / samples.std()


def stock_receiver(waveform: Waveform, told_timing: bool = False) -> list[Any]:
    """The blocks from one antenna's samples to the transport stream.

    With `told_timing`, the stock acquisition gives way to a fixed window, which starts a little inside the prefix.
    """
    own, fft_len, prefix = StockSettings(waveform), waveform.fft_len, int(waveform.prefixes[0])
    acquisition = [dtv.dvbt_ofdm_sym_acquisition(1, fft_len, len(waveform.carriers), prefix, 30)]
    if told_timing:
        window = blocks.keep_m_in_n(gr.sizeof_gr_complex, fft_len, fft_len + prefix, prefix - EARLY_SAMPLES)
        window.set_min_output_buffer(0, 8 * fft_len)
        acquisition = [window, blocks.stream_to_vector(gr.sizeof_gr_complex, fft_len)]
    return [
        *acquisition,
        fft.fft_vcc(fft_len, True, [], True, 1),
        dtv.dvbt_demod_reference_signals(gr.sizeof_gr_complex, fft_len, own.cells, *_signalling(waveform)),
        *inner_decoder(waveform),
        *outer_decoder(),
    ]


def run(streams: Any, chain: list[Any], result: type = np.uint8) -> Run:
    """Feed each of the `streams` to an input of the first block, and return what the last gives."""
    gc.collect()  # Earlier flowgraphs hold large buffers, and their blocks refer to one another.
    with tempfile.TemporaryDirectory() as folder:
        flowgraph = gr.top_block()
        for port, stream in enumerate(streams):
            stream.tofile(f"{folder}/{port}")
            source = blocks.file_source(stream.itemsize, f"{folder}/{port}")
            source.set_min_output_buffer(0, SOURCE_BUFFER)
            flowgraph.connect(source, (chain[0], port))
        sink = blocks.file_sink(np.dtype(result).itemsize, f"{folder}/out")
        flowgraph.connect(*chain, sink)
        progress = [(0, time.perf_counter(), time.process_time())]
        flowgraph.start()
        waiter = threading.Thread(target=flowgraph.wait)
        waiter.start()
        while waiter.is_alive():
            waiter.join(LOOK_INTERVAL_S)
            progress.append((sink.nitems_read(0), time.perf_counter(), time.process_time()))
        sink.close()
        return Run(np.fromfile(f"{folder}/out", result), np.subtract(progress, progress[0]))


def packet_numbers(sent: IntArray, stream: IntArray) -> IntArray:
    """For each packet of a received `stream`, its number among those `sent`, or -1 if any bit is wrong."""
    received = stream[: len(stream) // PACKET * PACKET].reshape(-1, PACKET)
    numbers = np.minimum(received[:, 1:4].astype(int) @ (1 << 16, 1 << 8, 1), len(sent) - 1)
    return np.where((sent[numbers] == received).all(axis=1), numbers, -1)


def _signalling(waveform: Waveform) -> tuple[Any, ...]:
    own = StockSettings(waveform)
    guard = getattr(dtv, "GI_" + waveform.parameters["guard"].replace("/", "_"))
    return own.constellation, dtv.NH, own.code_rate, own.code_rate, guard, own.mode, 1, 0
