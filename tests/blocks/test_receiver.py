import gc
import time
import weakref
from pathlib import Path

import numpy as np
import pmt
import pytest

from gnuradio import blocks, gr, sparsechan
from sparsechan.equalization.demapper import soft_bits
from sparsechan.link.receiver import Receiver
from sparsechan.simulation.transmitter import Transmitter
from tests.blocks.graphs import COMB, Graph, fields, over_the_air, tag


def without_gnuradio(samples, waveform=COMB, **options):
    chain = Receiver(waveform, len(samples), **options)
    return chain.push(samples) + chain.flush()


def separate_blocks(samples, waveform, squeeze=None, **options):
    graph, antennas, size = Graph(), len(samples), waveform.fft_len
    sync, pilots = sparsechan.synchroniser(waveform, antennas), sparsechan.pilot_extractor(waveform, antennas)
    estimator = sparsechan.channel_estimator(waveform, antennas, **options)
    equalizer = sparsechan.equalizer(waveform, antennas)
    graph.feed(sync, samples)
    for source, sink in ((sync, pilots), (sync, estimator), (estimator, equalizer)):
        graph.join(source, sink, antennas)
    graph.join(pilots, estimator, antennas, first=antennas)
    sinks = [graph.sink(equalizer, stream, size) for stream in range(equalizer.streams)]
    tagged = graph.sink(estimator, 0, size)
    for block in (pilots, estimator, equalizer) if squeeze else ():
        block.set_max_noutput_items(squeeze)
        block.set_max_output_buffer(8)
    graph.run(squeeze or 10_000_000)
    return np.array([sink.values for sink in sinks]), tagged


@pytest.mark.parametrize("squeeze", [None, 1, 7, 333])
def test_output_is_the_librarys_whatever_the_buffers(squeeze):
    samples = over_the_air(frames=4)[:, :-1000]
    expected = without_gnuradio(samples)
    cells, tagged = separate_blocks(samples, COMB, squeeze)
    np.testing.assert_array_equal(cells, np.hstack([batch.cells for batch in expected]))
    assert cells.shape[1] == 72  # The last batch is short, and not lost.
    assert list(tagged.tags("cfr")) == list(np.cumsum([0] + [batch.channel.symbols for batch in expected[:-1]]))


@pytest.mark.parametrize("lookahead", [0, 2, 500])
def test_any_lookahead_gives_every_symbol(lookahead):
    samples = over_the_air(frames=3)[:, :-1500]
    cells, _ = separate_blocks(samples, COMB, lookahead=lookahead, method="linear")
    expected = without_gnuradio(samples, lookahead=lookahead, method="linear")
    np.testing.assert_array_equal(cells, np.hstack([batch.cells for batch in expected]))


def test_an_lte_search_reconfigures_every_block_for_the_cell_found():
    cell = sparsechan.load_waveform("lte", cell_id=77, prb=6, ports=4, prefix="extended", fft_len=256)
    graph, receiver = Graph(), sparsechan.receiver(sparsechan.load_waveform("lte", fft_len=256), 2)
    graph.feed(receiver, over_the_air(cell, frames=4))
    frames = graph.listen(receiver, "frames")
    graph.run()
    summary = receiver.summary()
    assert {"cell_id": 77, "prb": 6, "ports": 4, "prefix": "extended"}.items() <= summary["waveform"].items()
    assert summary["frames"] == {"found": 4, "crc_ok": 4}
    said = [fields(pmt.car(frame)) for frame in frames()]
    assert np.diff([frame["frame_number"] for frame in said]).tolist() == [1, 1, 1]
    assert [sum(frame["time"]) for frame in said] == pytest.approx([0, 0.01, 0.02, 0.03], abs=1e-5)


def test_messages_report_the_channel():
    graph, receiver = Graph(), sparsechan.receiver(COMB, 4, report_interval=0.01)
    graph.feed(receiver, over_the_air(antennas=4, frames=20, snr_db=20))
    paths, evm, sync = (graph.listen(receiver, port) for port in ("paths", "evm", "sync"))
    graph.run()
    last = fields(paths()[-1])
    assert len(paths()) == 5  # Of 54 ms, in batches of 1.36.
    strong = last["delays"][last["powers"] > 0.02]
    assert strong - strong[0] == pytest.approx([0, 1.3e-6, 3.6e-6], abs=0.15e-6)
    assert last["snr_db"] == pytest.approx([23] * 4, abs=4)
    assert last["delay_spread"] == pytest.approx(1.2e-6, rel=0.4)
    assert 0 < last["doppler_spread"] < 30
    assert 0.04 < fields(evm()[-1])["evm"] < 0.14
    assert [fields(event)["event"] for event in sync()] == ["lock"]


@pytest.mark.parametrize("name", ["wifi", "gr-ofdm"])
def test_burst_standards_give_the_same_ports_tags_and_messages(name):
    waveform = sparsechan.load_waveform(name)
    graph, receiver = Graph(), sparsechan.receiver(waveform, 2, stock_tag=True)
    graph.feed(receiver, over_the_air(waveform, frames=3, snr_db=35, profile="flat"))
    cells, tagged, frames = graph.sink(receiver, 0, 64), graph.sink(receiver, 3, 64), graph.listen(receiver, "frames")
    graph.run()
    assert [fields(pmt.car(frame))["crc_ok"] for frame in frames()] == [True] * 3
    assert list(tagged.tags("cfr")) == list(cells.tags("frame"))
    assert set(tagged.tags("cfr")) < set(tagged.tags("ofdm_sync_chan_taps"))
    assert sum(sparsechan.read_cfr([value]).symbols for value in tagged.tags("cfr").values()) == len(cells.values)


def test_simulated_link_carries_bits_to_the_demapper():
    graph, demapper = Graph(), sparsechan.soft_demapper(COMB)
    transmitter, receiver = sparsechan.transmitter(COMB, frames=5, seed=3), sparsechan.receiver(COMB, 4)
    channel = sparsechan.fading_channel(COMB, 4, ([0, 2e-6], [1, 1]), 20, 30, 500)
    graph.join(transmitter, channel, 2)
    graph.join(channel, receiver, 4)
    graph.connect((receiver, 1), (demapper, 0))
    graph.connect((receiver, 3), (demapper, 1))
    ratios = graph.sink(demapper, 0, real=True)
    graph.run()

    again = Transmitter(COMB, 3)
    sent = np.concatenate([soft_bits(again.frame()[1][COMB.data], 1.0, "qpsk") > 0 for _ in range(5)])
    received = ratios.values[:, 0] > 0
    assert len(received) >= 0.98 * len(sent)  # The channel's lag cuts off the last symbol.
    np.testing.assert_array_equal(received, sent[: len(received)])
    assert list(ratios.tags("frame")) == [frame * len(sent) // 5 for frame in range(5)]


def test_settings_change_while_running_and_a_locked_flowgraph_recovers():
    graph, receiver = Graph(), sparsechan.receiver(COMB, 2, method="linear", report_interval=0)
    transmitter, channel = sparsechan.transmitter(COMB), sparsechan.fading_channel(COMB, 2, "flat", snr_db=30)
    graph.join(transmitter, channel, 2)
    graph.join(channel, receiver, 2)

    def wait_for(condition):
        while not condition(receiver.summary(recent=True)):
            assert receiver.error is None
            time.sleep(0.02)

    graph.start()
    try:
        wait_for(lambda summary: summary["snr_db"][0] is not None)
        before = receiver.summary(recent=True)["snr_db"][0]
        with pytest.raises(ValueError, match="unknown method"):
            receiver.set_method("nonesuch")
        receiver.set_method("auto")
        receiver.set_equalizer("zf")
        graph.lock()
        frames = receiver.summary()["frames"]["found"]
        graph.unlock()
        wait_for(lambda summary: summary["frames"]["found"] > frames + 100)
        assert receiver.summary()["gaps"] == 1  # GNU Radio empties the buffers.
        assert receiver.summary(recent=True)["evm"] < 0.2
        channel.set_snr_db(10)
        wait_for(lambda summary: summary["paths"] and summary["snr_db"][0] < before - 15)
    finally:
        graph.stop()
        graph.wait()


def test_a_fault_ends_the_flowgraph_with_its_cause():
    graph, equalizer = Graph(), sparsechan.equalizer(COMB, 1)
    wrong = tag(0, "cfr", pmt.init_c32vector(100, [1] * 100))
    graph.connect(blocks.vector_source_c([1] * 128, True, 128, [wrong]), equalizer)
    for stream in range(2):
        graph.sink(equalizer, stream, 128)
    graph.run()
    assert "holds 2 x 50 values" in str(equalizer.error)


def test_a_finished_sink_ends_an_endless_flowgraph():
    graph, sync = Graph(), sparsechan.synchroniser(COMB, 2)
    graph.join(sparsechan.transmitter(COMB), sync, 2)
    heads = [blocks.head(8 * 128, 30) for _ in range(2)]
    sinks = [graph.sink(head, 0, 128) for head in heads]
    for port, head in enumerate(heads):
        graph.connect((sync, port), head)
    graph.run()
    assert [len(sink.values) for sink in sinks] == [30, 30]


def test_blocks_live_as_long_as_their_flowgraph():
    graph, receiver = Graph(), sparsechan.receiver(COMB, 2, method="linear")
    graph.join(sparsechan.transmitter(COMB, frames=3), receiver, 2)
    cells, alive = graph.sink(receiver, 0, 128), weakref.ref(receiver)
    del receiver
    gc.collect()
    graph.run()
    assert len(cells.values) == 60
    del graph
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sparsechan.receiver("lte", 2), "must be a Waveform"),
        (lambda: sparsechan.synchroniser(COMB, 0), "from 1 to 256"),
        (lambda: sparsechan.synchroniser(COMB, 1, input_rate=5e5), "does not cover"),
        (lambda: sparsechan.channel_estimator(COMB, 1, "lineer"), "did you mean 'linear'"),
        (lambda: sparsechan.channel_estimator(COMB, 1, report_interval=-1), "report_interval"),
        (lambda: sparsechan.equalizer(COMB, 1, "zf"), "at least 2 receive antennas"),
        (lambda: sparsechan.soft_demapper(sparsechan.load_waveform("lte", prb=6)), "names no constellation"),
        (lambda: sparsechan.fading_channel(COMB, 1, snr_db=float("nan")), "snr_db"),
        (lambda: sparsechan.transmitter(COMB, frames=0), "frames"),
    ],
)
def test_bad_arguments_are_refused_at_once(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_users_own_block_with_default_buffers_fits_before_the_equalizer():
    class copier(gr.sync_block):
        def __init__(self):
            super().__init__("copier", [(np.complex64, 2048)], [(np.complex64, 2048)])

        def work(self, inputs, outputs):
            outputs[0][:] = inputs[0]
            return len(outputs[0])

    wide = sparsechan.load_waveform("mimo-comb", transmitters=1, fft_len=2048, sample_rate=16e6)
    graph, receiver, own = Graph(), sparsechan.receiver(wide, 1, method="linear"), copier()
    equalizer = sparsechan.equalizer(wide, 1)
    graph.feed(receiver, over_the_air(wide, antennas=1, frames=2))
    graph.connect((receiver, 2), own, equalizer)
    inside, outside = graph.sink(receiver, 0, 2048), graph.sink(equalizer, 0, 2048)
    graph.run()
    assert len(inside.values) == 40
    np.testing.assert_array_equal(outside.values, inside.values)


def test_bursts_of_a_users_own_waveform_pass_through_the_separate_blocks():
    bursty = sparsechan.Waveform(
        pilots=COMB.pilots[:, :7], sample_rate=1e6, prefixes=8, carriers=COMB.carriers, training_symbols=1, burst=True
    )
    samples = over_the_air(bursty, frames=3)
    cells, tagged = separate_blocks(samples, bursty)
    assert list(tagged.tags("frame")) == [0, 7, 14]
    np.testing.assert_array_equal(cells, np.hstack([batch.cells for batch in without_gnuradio(samples, bursty)]))


def test_the_decoder_block_reads_what_the_receiver_does():
    cell = sparsechan.load_waveform("lte", cell_id=5, prb=6)
    graph, receiver, decoder = Graph(), sparsechan.receiver(cell, 1, method="linear"), sparsechan.frame_decoder(cell)
    graph.feed(receiver, over_the_air(cell, antennas=1, frames=3))
    graph.join(receiver, decoder, 2)
    inside, outside = graph.listen(receiver, "frames"), graph.listen(decoder, "frames")
    graph.run()
    assert [fields(pmt.car(frame))["crc_ok"] for frame in outside()] == [True] * 3
    assert list(map(str, outside())) == list(map(str, inside()))


def test_the_separate_blocks_follow_an_lte_search():
    cell = sparsechan.load_waveform("lte", cell_id=9, prb=6, ports=1, prefix="extended", fft_len=256)
    samples, search = over_the_air(cell, antennas=1, frames=3), sparsechan.load_waveform("lte", fft_len=256)
    cells, _ = separate_blocks(samples, search)
    assert cells.shape[1] == 360
    np.testing.assert_array_equal(cells, np.hstack([batch.cells for batch in without_gnuradio(samples, search)]))


def test_the_manuals_example_runs(capfd):
    page = (Path(__file__).parents[2] / "docs/blocks.md").read_text(encoding="utf-8")
    names = {}
    exec(page.split("```python\n")[1].split("```")[0], names)
    assert names["receiver"].summary()["frames"]["found"] == 50
    assert "warning" not in capfd.readouterr().out


def test_a_source_that_pauses_leaves_no_finished_symbol_behind():
    class pausing(gr.sync_block):
        def __init__(self, samples):
            super().__init__("pausing", None, [np.complex64])
            self.samples = samples

        def work(self, input_items, output_items):
            sent, self.samples = np.split(self.samples, [len(output_items[0])])
            output_items[0][: len(sent)] = sent
            time.sleep(0 if len(sent) else 0.01)
            return len(sent)

    cell = sparsechan.load_waveform("lte", cell_id=77, prb=25, ports=1)
    samples = over_the_air(cell, antennas=1, frames=7)
    expected = sum(batch.channel.symbols for batch in Receiver(cell, 1).push(samples))
    graph, source, receiver = Graph(), pausing(samples[0]), sparsechan.receiver(cell, 1)
    graph.connect(source, receiver)
    cells = graph.sink(receiver, 0, cell.fft_len)
    graph.start()
    deadline = time.monotonic() + 60
    while len(cells.values) < expected and time.monotonic() < deadline:
        time.sleep(0.02)
    received = len(cells.values)
    graph.stop()
    graph.wait()
    assert received == expected > 800


@pytest.mark.parametrize(("preset", "seconds"), [("lte", 0.09), ("dvbt", 0.3)])
def test_a_source_gets_buffers_that_outlast_a_stall(preset, seconds):
    class measuring(gr.sync_block):
        def __init__(self):
            super().__init__("measuring", None, [np.complex64] * 2)

        def work(self, input_items, output_items):
            self.room = len(output_items[0])  # The scheduler offers half of a buffer.
            return -1

    waveform, graph, source = sparsechan.load_waveform(preset), Graph(), measuring()
    graph.join(source, sparsechan.receiver(waveform, 2), 2)
    graph.run()
    assert 2 * source.room >= seconds * waveform.sample_rate
