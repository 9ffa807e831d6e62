import pytest

import sparsechan
from sparsechan.link.chain import Chain
from tests.blocks.graphs import over_the_air


@pytest.mark.parametrize("lookahead", [None, 2])
def test_frames_are_the_same_if_only_their_batches_are_equalized(lookahead):
    waveform = sparsechan.load_waveform("lte", cell_id=7, prb=6, ports=2)
    samples, decoded = over_the_air(waveform, 2, frames=4, snr_db=10), {True: [], False: []}
    for wanted, frames in decoded.items():
        chain = Chain(waveform, 2, lambda run, own=frames: own.extend(run.frames), lambda *_: None, lookahead=lookahead)
        chain.wants_cells = lambda own=wanted: own
        chain.stream.push(samples)
        chain.flush()
    assert sum(frame.crc_ok for frame in decoded[True]) >= 3
    assert decoded[False] == decoded[True]
