import numpy as np
import pmt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnuradio import blocks, digital, sparsechan
from sparsechan.estimation.results import ChannelBatch, ChannelStatistics
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.link import simulate_grid
from tests.blocks.graphs import COMB, PATHS, Graph, tag

SINGLE = sparsechan.load_waveform("mimo-comb", transmitters=1, fft_len=128, sample_rate=1e6)


def link(waveform, antennas, symbols, doppler_hz=0, snr_db=60):
    return simulate_grid(
        waveform, FadingChannel(PATHS, waveform.transmitters, antennas, 1e6, doppler_hz), symbols, snr_db
    )


def equalize(waveform, received, tags, method="auto", most=10_000_000):
    graph, equalizer = Graph(), sparsechan.equalizer(waveform, len(received), method)
    graph.feed(equalizer, received, tags)
    streams = equalizer.streams
    sinks = [graph.sink(equalizer, port, waveform.fft_len, port >= streams) for port in range(2 * streams)]
    equalizer.set_max_noutput_items(most)
    graph.run()
    assert equalizer.error is None
    return np.array([sink.values for sink in sinks[:streams]]), np.array([sink.values for sink in sinks[streams:]])


def plain(response):
    return pmt.init_c32vector(response.size, response.ravel().tolist())


@given(st.lists(st.integers(1, 4), min_size=5, max_size=5), st.integers(0, 3))
def test_a_channel_survives_its_tags(sizes, paths):
    rx, tx, symbols, rows, size = sizes
    rng = np.random.default_rng(0)
    statistics = ChannelStatistics(
        *rng.random((2, paths)), True, *rng.random((2, rx)), 1e-6, float("nan"), *rng.random((2, 5))
    )
    channel = ChannelBatch(
        *((rng.random(shape) * (1 - 2j)).astype("c8") for shape in ((rx, tx, rows, size), (rx, tx, symbols, rows))),
        *(rng.random(shape, "f4") for shape in ((rx, tx, size), (rx, tx, symbols), (rx, size))),
        statistics,
    )
    sent = [pmt.serialize_str(sparsechan.make_cfr(channel, antenna, (5, 0.5))) for antenna in range(rx)]
    read = sparsechan.read_cfr([pmt.deserialize_str(text) for text in sent])
    np.testing.assert_equal(
        {**vars(read), "statistics": vars(read.statistics)}, {**vars(channel), "statistics": vars(statistics)}
    )
    # GNU Radio's own conversion sees the same values.
    np.testing.assert_array_equal(pmt.to_python(pmt.deserialize_str(sent[0]))["rows"], channel.rows[0].ravel())


@pytest.mark.parametrize("convert", [plain, lambda response: pmt.to_pmt(response.astype(complex))])
def test_a_plain_vector_holds_until_the_next_on_each_antenna(convert):
    sent = link(COMB, 4, 30)
    received, response = sent.received.copy(), sent.response[:, :, 0]
    received[1, 13:] *= 2j
    tags = {antenna: [tag(2, "cfr", convert(response[antenna]))] for antenna in range(4)}
    tags[1].append(tag(13, "cfr", convert(2j * response[1])))
    cells, noise = equalize(COMB, received, tags)
    np.testing.assert_allclose(cells[:, 2:], sent.cells[:, 2:], atol=0.02)
    assert not cells[:, :2].any() and np.isinf(noise[0, 1, COMB.data[1]]).all()


@pytest.mark.parametrize("method", ["auto", "irc"])
def test_plain_vectors_give_the_same_whatever_the_buffers(method):
    sent = link(SINGLE, 2, 45, snr_db=10)
    tags = {antenna: [tag(0, "cfr", plain(sent.response[antenna, :, 0]))] for antenna in range(2)}
    np.testing.assert_array_equal(*(equalize(SINGLE, sent.received, tags, method, most) for most in (3, 1000)))


def test_a_dictionary_needs_only_rows_and_may_give_the_noise():
    sent = link(SINGLE, 1, 20, doppler_hz=100)
    value = {"symbols": 20, "rows": sent.response[0].ravel(), "noise_variance": np.full(128, 0.01, "f4")}
    cells, noise = equalize(SINGLE, sent.received, [tag(0, "cfr", value)])
    np.testing.assert_allclose(cells, sent.cells, atol=0.05)
    np.testing.assert_allclose(noise[0][SINGLE.data], 0.01 / abs(sent.response[0, 0][SINGLE.data]) ** 2, rtol=1e-3)


@pytest.mark.parametrize(
    ("value", "message"),
    [({"version": 2}, "version 2"), ({"symbols": 2}, "no `rows`"), (3, "must be a dictionary"),
     ({"symbols": 2, "rows": np.ones(5, "c8")}, "has 5 values")],
)  # fmt: skip
def test_bad_tags_say_what_is_wrong(value, message):
    with pytest.raises(ValueError, match=message):
        sparsechan.read_cfr([pmt.to_pmt(value)])


def estimating(graph, waveform, received, tags=(), **options):
    """Symbols from a synchroniser of the user's own, which writes no `frame` tags."""
    antennas = len(received)
    pilots = sparsechan.pilot_extractor(waveform, antennas)
    estimator = sparsechan.channel_estimator(waveform, antennas, **options)
    graph.feed(pilots, received)
    graph.feed(estimator, received, tags)
    graph.join(pilots, estimator, antennas, first=antennas)
    return estimator


def test_the_block_tags_what_estimate_grid_returns_and_passes_other_tags_on():
    graph, received = Graph(), link(COMB, 2, 47, 20, 15).received
    estimator = estimating(graph, COMB, received, [tag(12, "mine", 1), tag(46, "stream_end", True)])
    sinks = [graph.sink(estimator, antenna, 128) for antenna in range(2)]
    graph.run()
    channels = [sparsechan.read_cfr(pair) for pair in zip(*(sink.tags("cfr").values() for sink in sinks), strict=True)]
    expected = sparsechan.estimate_grid(received, COMB)
    np.testing.assert_array_equal(np.concatenate([each.response() for each in channels], 2), expected.response)
    np.testing.assert_array_equal([sink.values for sink in sinks], received)
    assert list(sinks[1].tags("mine")) == [12]


def test_the_stock_frame_equalizer_works_from_the_stock_tag():
    graph, sent, size = Graph(), link(SINGLE, 1, 40, snr_db=45), SINGLE.fft_len
    estimator = estimating(graph, SINGLE, sent.received, stock_tag=True)
    # With every used carrier declared as data, the stock equalizer divides by the taps and decides.
    qpsk = digital.constellation_calcdist((np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2**0.5).tolist(), [], 4, 1)
    stock = digital.ofdm_equalizer_simpledfe(size, qpsk.base(), [SINGLE.carriers.tolist()], alpha=1.0)
    equalizer = digital.ofdm_frame_equalizer_vcvc(stock.base(), 0, "frame_len")
    graph.connect(estimator, blocks.stream_to_tagged_stream(8, size, SINGLE.symbols, "frame_len"), equalizer)
    decided = graph.sink(equalizer, 0, size)
    graph.run()
    data = np.tile(SINGLE.data, (2, 1))
    np.testing.assert_allclose(decided.values[data], sent.cells[0][data], atol=1e-5)
