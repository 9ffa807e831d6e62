"""Small flowgraphs of stock sources and sinks around the blocks under test."""

import numpy as np
import pmt

import sparsechan
from gnuradio import blocks, gr
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments
from sparsechan.simulation.transmitter import Transmitter

COMB = sparsechan.load_waveform("mimo-comb", fft_len=128, sample_rate=1e6)
PATHS = ([0, 1.3e-6, 3.6e-6], [1, 0.5, 0.2])


def over_the_air(waveform=COMB, antennas=2, frames=6, snr_db=25, profile=PATHS, offset_hz=300):
    """Return samples[rx, time], which start with a frame."""
    channel = FadingChannel(profile, waveform.transmitters, antennas, waveform.sample_rate, 10, seed=1)
    faded = channel.apply_all(Transmitter(waveform).samples(frames))
    return Impairments(antennas, waveform.sample_rate, 10 ** (-snr_db / 10), offset_hz).apply(faded)


def tag(offset, key, value):
    made = gr.tag_t()
    made.offset, made.key = offset, pmt.intern(key)
    made.value = value if isinstance(value, pmt.pmt_base) else pmt.to_pmt(value)
    return made


def rx_time(offset, seconds, fraction):
    return tag(offset, "rx_time", pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(fraction)))


class Sink:
    def __init__(self, width, real):
        self.block, self._width = (blocks.vector_sink_f if real else blocks.vector_sink_c)(width), width
        self._kind = np.float32 if real else np.complex64

    @property
    def values(self):
        return np.array(self.block.data(), self._kind).reshape(-1, self._width)

    def tags(self, key):
        return {found.offset: found.value for found in self.block.tags() if str(found.key) == key}


class Graph(gr.top_block):
    def feed(self, block, streams, tags=(), first=0):
        """`tags` go on every stream, unless they are a dictionary by port."""
        for port, values in enumerate(streams):
            make = blocks.vector_source_c if np.iscomplexobj(values) else blocks.vector_source_f
            own = tags[port] if isinstance(tags, dict) else tags
            source = make(values.ravel().tolist(), False, values[0].size, list(own))
            self.connect(source, (block, first + port))

    def join(self, source, sink, ports, first=0):
        for port in range(ports):
            self.connect((source, port), (sink, first + port))

    def sink(self, block, port, width=1, real=False):
        sink = Sink(width, real)
        self.connect((block, port), sink.block)
        return sink

    def listen(self, block, port):
        """Return a function that gives the messages so far."""
        store = blocks.message_debug()
        self.msg_connect(block, port, store, "store")
        return lambda: [store.get_message(number) for number in range(store.num_messages())]


def fields(dictionary):
    return pmt.to_python(dictionary)
