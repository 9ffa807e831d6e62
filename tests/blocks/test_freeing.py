import gc
from pathlib import Path

import pytest

from gnuradio import blocks, gr, sparsechan

WAVEFORM = sparsechan.load_waveform("mimo-comb", fft_len=128, prefix=16)


def shared_mappings():
    gc.collect()
    return sum(line.split()[1].endswith("s") for line in Path("/proc/self/maps").read_text().splitlines())


def run_once(make):
    graph, receiver = gr.top_block(), make()
    graph.connect(blocks.vector_source_c([0j] * 999), receiver)
    graph.msg_connect(receiver, "paths", blocks.message_debug(), "store")
    graph.run()
    return graph


@pytest.mark.parametrize(
    "make", [lambda: sparsechan.receiver(WAVEFORM, 1), sparsechan.wifi_rx], ids=["plain", "nested"]
)
def test_a_flowgraphs_buffers_go_with_it(make):
    run_once(make)
    before, graph = shared_mappings(), run_once(make)
    assert shared_mappings() > before
    del graph
    assert shared_mappings() <= before
