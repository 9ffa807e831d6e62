import numpy as np
import pytest
from scipy.signal import resample_poly

from gnuradio import blocks, sparsechan
from sparsechan.recording.sigmf_writer import SigmfWriter
from tests.blocks.graphs import COMB, Graph, fields, over_the_air, rx_time, tag

EPOCH, FRAME_S = 1_700_000_000, COMB.frame_len / COMB.sample_rate


def receive(samples, tags=(), **options):
    """Return the summary, the `frame` tags, the `cfr` tags and the `sync` messages."""
    graph, receiver = Graph(), sparsechan.receiver(COMB, len(samples), **options)
    graph.feed(receiver, samples, tags)
    tagged, events = graph.sink(receiver, 4, COMB.fft_len), graph.listen(receiver, "sync")
    graph.run()
    assert receiver.error is None
    read = [{at: fields(value) for at, value in tagged.tags(key).items()} for key in ("frame", "cfr")]
    assert sum(value["symbols"] for value in read[1].values()) == len(tagged.values)
    return receiver.summary(), *read, [fields(event) for event in events()]


def seconds(value):
    whole, fraction = value["time"]
    return whole - EPOCH + fraction


@pytest.mark.parametrize(("up", "down"), [(1, 1), (5, 4), (9, 10)])
def test_lost_samples_are_counted_and_estimates_keep_the_radios_time(up, down):
    rate = COMB.sample_rate * up / down
    whole = resample_poly(over_the_air(antennas=4, frames=12), up, down, axis=1, window=("kaiser", 3)).astype("c8")
    cut, lost = round(4.3 * FRAME_S * rate), round(2.4 * FRAME_S * rate)
    tags = [rx_time(0, EPOCH, 0.25), tag(0, "rx_rate", rate), rx_time(cut, EPOCH, 0.25 + (cut + lost) / rate)]
    summary, frames, cfr, events = receive(np.delete(whole, np.s_[cut : cut + lost], axis=1), tags)

    assert (summary["gaps"], summary["lost_samples"], summary["sample_rate_hz"]) == (1, lost, rate)
    assert [event["lost_samples"] for event in events if event["event"] == "gap"] == [lost]
    assert [frame["lost"] for frame in frames.values() if frame["resumed"]] == [0, lost]
    starts = [(seconds(frame) - 0.25) / FRAME_S for frame in frames.values() if frame["first"] == 0]
    assert starts == pytest.approx([0, 1, 2, 3, 4, 7, 8, 9, 10, 11], abs=1e-3)
    assert all(cfr[at]["time"] == frame["time"] for at, frame in frames.items())
    assert summary["evm"] < 0.2


def test_a_time_tag_that_follows_on_changes_nothing():
    tags = [rx_time(0, EPOCH, 0.999), rx_time(5000, EPOCH + 1, 0.004)]
    summary, frames, *_ = receive(over_the_air(), tags, method="linear")
    assert (summary["gaps"], summary["locks"]) == (0, 1)
    assert seconds(frames[100]) == pytest.approx(0.999 + 5 * FRAME_S, abs=2e-6)


def test_a_retune_is_followed_and_reported():
    samples = np.hstack([over_the_air(frames=4)[:, :-700], over_the_air(frames=4, offset_hz=-2000)])
    tags = [tag(0, "rx_freq", 1e9), tag(4 * COMB.frame_len - 700, "rx_freq", 2e9)]
    summary, frames, _, events = receive(samples, tags, method="linear")
    assert [event["event"] for event in events] == ["lock", "retune", "lock"]
    assert [frame["frequency_hz"] for frame in frames.values()] == [1e9] * 4 + [2e9] * 4
    assert summary["carrier_offset_hz"] == pytest.approx(-2000, abs=50)


def test_a_clock_that_is_set_back_is_a_gap_of_unknown_length():
    tags = [rx_time(0, EPOCH + 9, 0.0), rx_time(3 * COMB.frame_len, EPOCH, 0.0)]
    summary, frames, *_ = receive(over_the_air(), tags, method="linear")
    assert (summary["gaps"], summary["lost_samples"]) == (1, 0)
    assert seconds(list(frames.values())[-1]) == pytest.approx(2 * FRAME_S, abs=2e-6)


def test_a_signal_that_vanishes_is_reported_lost():
    noise = np.random.default_rng(0).normal(size=(2, 12 * COMB.frame_len)).astype("c8") * 0.05
    summary, *_, events = receive(np.hstack([over_the_air(), noise]), method="linear")
    assert [event["event"] for event in events] == ["lock", "loss"]
    assert summary["found"] and not summary["locked"]


def test_recording_source_tags_as_a_radio_does(tmp_path):
    samples = over_the_air(frames=1)[:, :300]
    with SigmfWriter(tmp_path / "air", 1e6, 2, frequency=2e9, start_time=EPOCH) as writer:
        writer.write(samples[:, :100])
        writer.gap(50)
        writer.write(samples[:, 100:])
    graph, source = Graph(), sparsechan.recording_source(writer.meta_path, antennas=2)
    sinks = [graph.sink(source, port) for port in range(2)]
    graph.run()
    np.testing.assert_array_equal([sink.values[:, 0] for sink in sinks], samples)
    times = {at: fields(value) for at, value in sinks[1].tags("rx_time").items()}
    assert times == {0: (EPOCH, 0), 100: (EPOCH, pytest.approx(150e-6, abs=1e-9))}
    assert [fields(sinks[1].tags(key)[100]) for key in ("rx_rate", "rx_freq")] == [1e6, 2e9]
    with pytest.raises(ValueError, match="has 2 antenna"):
        sparsechan.recording_source(writer.meta_path, antennas=3)


def test_a_repeated_recording_is_locked_again_at_each_start(tmp_path):
    over_the_air(antennas=1, frames=6)[0, :-900].tofile(tmp_path / "air.cf32")
    graph, receiver = Graph(), sparsechan.receiver(COMB, 1, method="linear")
    source = sparsechan.recording_source(tmp_path / "air.cf32", repeat=True, rate=1e6, datatype="cf32_le")
    graph.connect(source, blocks.head(8, 3 * source.recording.samples), receiver)
    graph.run()
    assert {"locks": 3, "gaps": 2, "frames": {"found": 18, "crc_ok": None}}.items() <= receiver.summary().items()
