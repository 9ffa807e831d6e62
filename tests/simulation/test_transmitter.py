import numpy as np
import pytest

from sparsechan import Waveform, load_waveform
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.transmitter import Transmitter, build_grid, modulate


def small(transmitters, **settings):
    pilots = np.zeros((transmitters, 2, 32), complex)
    for tx in range(transmitters):
        pilots[tx, 0, 10 + tx : 22 : transmitters] = 1
    return Waveform(pilots=pilots, sample_rate=1e6, prefixes=4, carriers=range(-6, 6), training_symbols=1, **settings)


def test_samples_are_those_of_gnu_radios_fft_and_prefixer():
    from gnuradio import blocks, digital, fft, gr

    waveform = load_waveform("mimo-comb", transmitters=1)
    grid = Transmitter(waveform).frame()
    graph, sink = gr.top_block(), blocks.vector_sink_c()
    graph.connect(
        blocks.vector_source_c(grid.ravel().tolist(), False, 512),
        fft.fft_vcc(512, False, [], True),
        digital.ofdm_cyclic_prefixer(512, 512 + 32),
        sink,
    )
    graph.run()
    np.testing.assert_allclose(modulate(grid, waveform)[0], np.array(sink.data()) / np.sqrt(512), atol=1e-5)


def test_cells_arrive_multiplied_by_the_channels_grid_response():
    waveform = load_waveform("lte", cell_id=1, prb=6, ports=2)
    grid = Transmitter(waveform).frame()
    channel = FadingChannel(([1e-6, 2.2e-6], [1, 1]), 2, 2, waveform.sample_rate, 20)
    windows = waveform.symbol_starts(np.arange(140))[:, None] + np.arange(128)
    cells = np.fft.fftshift(np.fft.fft(channel.apply_all(modulate(grid, waveform))[:, windows], norm="ortho"), axes=2)
    expected = (channel.grid_response(waveform, 140) * grid).sum(axis=1)
    assert np.mean(abs(cells - expected) ** 2) < 1e-3 * np.mean(abs(expected) ** 2)


def test_four_antenna_diversity_follows_the_matrix_of_ts_36_211():
    cells = np.zeros((1, 2, 32), complex)
    a, b, c, d = cells[0, 1, 10:14] = [1 + 2j, 3 + 4j, 5 + 6j, 7 + 8j]
    expected = [
        [a, b, 0, 0],
        [0, 0, c, d],
        [-b.conjugate(), a.conjugate(), 0, 0],
        [0, 0, -d.conjugate(), c.conjugate()],
    ]
    np.testing.assert_allclose(build_grid(cells, small(4, diversity=True))[:, 1, 10:14] * np.sqrt(2), expected, 1e-6)


def test_bursts_have_any_length_and_come_after_silence():
    transmitter = Transmitter(small(1, burst=True))
    grid = transmitter.frame(9)
    assert grid.shape == (1, 9, 32)
    np.testing.assert_allclose(abs(grid[0, :, 10:22]), 1, 1e-6)
    samples = transmitter.samples(2, gap=50).reshape(2, 50 + 72)
    assert not samples[:, :50].any()
    assert samples[:, 50:].any(axis=1).all()


def test_wrong_shapes_and_lengths_are_refused():
    with pytest.raises(ValueError, match=r"\[2, symbol, 32\]"):
        modulate(np.zeros((2, 32)), small(2))
    with pytest.raises(ValueError, match="length of its own frames"):
        Transmitter(small(1)).frame(5)
