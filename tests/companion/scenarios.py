"""What to do with each example while it runs, and what it must give."""

import os
from pathlib import Path

import numpy as np
import pmt
import pytest

from gnuradio import blocks
from sparsechan import load_waveform, read_channels
from sparsechan.analysis import demo_link
from sparsechan.cli import demo
from sparsechan.link.receiver import Receiver
from sparsechan.recording.sigmf_writer import SigmfWriter
from tests.player import Player
from tests.player.air import ECHO_S, heard, station

OVERFLOW_AT, LOST = 700_000, 123_457
SHORT_WAIT_S = 0.1


def sinks(run):
    return [block for block in run.blocks if type(block).__name__ == "channel_sink"]


def on_screen(run, condition=lambda glimpse: True):
    """Wait until the Qt sink has drawn a glimpse that meets `condition`, and return it."""
    window = sinks(run)[0].widget
    return run.until(lambda: window.legend.text() and condition(glimpse := window.latest) and glimpse)


def later(run, port, time, **matching):
    """Wait for the first such message about the signal after `time`."""
    return run.until(lambda: [each for each in run.messages(port, **matching) if each["time"] > time])[0]


def assert_finds_the_echo(delays, powers, **_):
    strongest = np.sort(delays[np.argsort(-powers)[:2]])
    assert strongest[1] - strongest[0] == pytest.approx(ECHO_S, abs=0.1e-6)


def plug_in(run, stations, channels=2, rate=None, **options):
    """Give the example a radio that hears each of {frequency: station}, and overflows once."""
    radio = Player("radio", channels, {OVERFLOW_AT: ("overflow", LOST)}, **options)
    for frequency, sent in {None: None, **stations}.items():
        radio.play(heard(sent, channels, sent and rate), frequency)
    run.arguments += ["--device", radio.args()]
    return radio


def assert_survives_an_overflow(run, radio, rate):
    """The gap is reported at the radio's time and to the sample. Return that time."""
    gap = later(run, "sync", 0, event="gap")
    [start] = radio.setting("start")
    assert radio.setting("timed_start") == [1], "only a timed start aligns the channels"
    assert gap["lost_samples"] == LOST
    assert gap["time"] == pytest.approx(start + (OVERFLOW_AT + LOST) / rate, abs=0.5 / rate)
    return gap["time"]


def any_example(run):
    """One with no scenario of its own must decode a frame with a good checksum, and draw what it has to."""
    yield
    run.until(lambda: run.messages("frames", crc_ok=True))
    if sinks(run):
        assert np.abs(on_screen(run).response).max() > 0
    yield


def dvbt_link(run):
    run.taps["count"] = wrong_bytes = blocks.vector_sink_f()
    yield
    on_screen(run)
    run.until(lambda: 0 in wrong_bytes.data())
    yield


def ofdm_packets(run):
    run.taps = {name: blocks.vector_sink_b() for name in ("source", "stock", "ours")}
    yield
    run.until(run.ended.is_set)
    yield
    shape = (-1, run.flowgraph.packet_bytes)
    sent, stock, ours = ({tuple(packet) for packet in np.reshape(sink.data(), shape)} for sink in run.taps.values())
    assert ours <= sent and len(ours) > len(stock)


def simulated_link(run):
    yield
    assert later(run, "evm", 0.05)["evm"] < 0.15
    before = on_screen(run, lambda glimpse: glimpse.time > 0.1)
    assert before.response.shape == (4, 2, run.flowgraph.waveform.fft_len)
    assert np.log10(before.statistics.noise_variance) == pytest.approx(-2.5, abs=0.15)
    run.flowgraph.set_snr(10)
    run.flowgraph.set_speed(100)
    largest = 100 / 3.6 * run.flowgraph.carrier / 3e8  # The rms is 0.71 of that.
    on_screen(
        run,
        lambda glimpse: (
            0.44 < glimpse.statistics.doppler_spread / largest < 1.1 and glimpse.statistics.noise_variance.min() > 0.07
        ),
    )
    run.flowgraph.set_method("linear")
    on_screen(run, lambda glimpse: not len(glimpse.statistics.delays))
    yield


def separate_blocks(run):
    yield
    assert later(run, "frames", 0.1, crc_ok=True)["prb"] == 6
    assert on_screen(run).response.shape == (2, 2, 128)
    run.flowgraph.set_snr(0)
    on_screen(run, lambda glimpse: glimpse.statistics.noise_variance.min() > 0.5)
    yield


def replay_recording(run):
    sent = station(load_waveform("mimo-comb", constellation=demo_link.CONSTELLATION), 30)
    for folder in ("demo", "examples"):
        Path(folder).mkdir()
    with SigmfWriter(Path("demo", demo.RECORDING), 5e6, demo_link.ANTENNAS, frequency=1e9) as writer:
        writer.write(heard(sent, writer.antennas))
    os.chdir("examples")  # Companion runs a flowgraph in its own folder.
    yield
    assert_finds_the_echo(**later(run, "paths", 0.05))
    assert on_screen(run, lambda glimpse: glimpse.locks > 1).frequency_hz == 1e9
    yield


def lte_cells(prb):
    cells = {1815e6: 301, 806e6: 77, 1842e6: 150}
    return {at: station(load_waveform("lte", cell_id=cell, prb=prb, ports=2), 4) for at, cell in cells.items()}


def assert_decodes_lte(run, radio, rate):
    gap = assert_survives_an_overflow(run, radio, rate)
    after = later(run, "frames", gap, crc_ok=True)["time"]  # The decoder may be well behind the synchroniser.
    assert run.messages("frames", crc_ok=True)[0]["time"] < gap < after < gap + 0.04
    assert_finds_the_echo(**later(run, "paths", gap))


def lte_on_a_200_mhz_clock(run):
    radio = plug_in(run, lte_cells(25), rate=200e6 / 26, clock=200e6)
    yield
    assert_decodes_lte(run, radio, 200e6 / 26)
    yield


def lte_with_retunes(run):
    radio = plug_in(run, lte_cells(25))
    yield
    assert_decodes_lte(run, radio, 7.68e6)

    def shows(cell):
        glimpse = on_screen(run, lambda glimpse: glimpse.waveform.parameters["cell_id"] == cell)
        assert later(run, "frames", glimpse.time, crc_ok=True)["prb"] == 25
        return glimpse

    shows(301)
    run.flowgraph.set_frequency(806e6)
    assert shows(77).frequency_hz == run.messages("sync", event="retune")[0]["frequency_hz"] == 806e6

    def retune_with_no_tag(frequency):
        run.flowgraph.usrp.to_basic_block()._post(pmt.intern("command"), pmt.to_pmt({"freq": frequency}))

    retune_with_no_tag(1e9)
    run.until(lambda: run.messages("sync", event="loss"))
    retune_with_no_tag(1842e6)
    shows(150)
    yield


def soapy_lte(run):
    radio = plug_in(run, lte_cells(6), channels=1, stamps=0)
    run.arguments = ["--driver", "player", "--device", radio.args("soapy").removeprefix("driver=player,")]
    yield
    # gr-soapy does not tag an overflow, so the receiver must notice it, and find the cell again.
    assert_finds_the_echo(**later(run, "paths", later(run, "frames", OVERFLOW_AT / 1.92e6, crc_ok=True)["time"] + 0.1))
    on_screen(run, lambda glimpse: glimpse.waveform.parameters["cell_id"] == 77)
    run.flowgraph.set_frequency(1842e6)
    run.flowgraph.set_gain(21)
    on_screen(run, lambda glimpse: glimpse.waveform.parameters["cell_id"] == 150)
    assert radio.setting("gain") == [21]
    yield


def usrp_mimo_rx_4ch(run):
    sent = station(load_waveform("mimo-comb"), 20)
    radio = plug_in(run, {2.45e9: sent, 5.8e9: sent}, channels=4)
    yield
    assert radio.setting("clock_source") == radio.setting("time_source") == ["external"]
    gap = assert_survives_an_overflow(run, radio, 5e6)
    assert gap < 100, "the radio's time was not set at a pulse per second"
    assert_finds_the_echo(**later(run, "paths", gap))
    assert later(run, "evm", gap)["evm"] < 0.1
    run.flowgraph.set_frequency(5.8e9)
    run.flowgraph.set_gain(31)
    glimpse = on_screen(run, lambda glimpse: glimpse.frequency_hz == 5.8e9)
    assert glimpse.response.shape == (4, 2, 512) and later(run, "evm", glimpse.time)["evm"] < 0.1
    assert (radio.setting("frequency"), radio.setting("gain")) == ([5.8e9] * 4, [31] * 4)
    yield


def usrp_mimo_tx_2ch(run):
    radio, waveform = plug_in(run, {}), load_waveform("mimo-comb")
    yield
    run.until(lambda: run.flowgraph.usrp.nitems_read(0) > 10 * waveform.frame_len)
    assert not radio.sent().size, "it must be silent until the user says so"
    assert radio.setting("timed_start") == [1], "only a timed start aligns the channels"
    run.flowgraph.set_amplitude(0.2)
    run.until(lambda: radio.sent().shape[1] >= 30 * waveform.frame_len)
    yield
    sent = np.ascontiguousarray(radio.sent()[:, : 30 * waveform.frame_len])
    assert np.mean(np.abs(sent.view(np.float32)) > 1) < 1e-6
    statistics = Receiver(waveform, 4).push(heard((sent / 0.2, 5e6), 4))[-1].channel.statistics
    assert_finds_the_echo(**vars(statistics))
    assert min(statistics.signal_power / statistics.noise_variance) > 100


def usrp_channel_sounder(run):
    sent = station(load_waveform("mimo-comb"), 20)
    radio = plug_in(run, {915e6: sent})
    run.arguments += ["--frequency", "915M"]
    yield
    gap = assert_survives_an_overflow(run, radio, 5e6)
    later(run, "paths", gap + SHORT_WAIT_S)
    if shown := sinks(run):  # The first release's had no window.
        plots = shown[0].widget.path_plots
        run.until(lambda: len(plots.directions.data) >= 2 and plots.map.image.image is not None)
        assert "no calibration" in run.until(shown[0].widget.notes.text)
    yield
    [path] = Path().glob("channel-*.h5")
    log = read_channels(path)
    times = log.epoch + log.time
    assert log.response.shape[1:] == (2, 2, 400) and set(log.frequency) == {915e6}
    assert times[0] == pytest.approx(radio.setting("start")[0], abs=0.01) and times[-1] > gap + SHORT_WAIT_S / 2
    assert not np.any((gap - LOST / 5e6 < times) & (times < gap)) and log.resumed[np.searchsorted(times, gap)]
    assert_finds_the_echo(log.path_delays[-1], log.path_powers[-1])
    if shown:
        first = log.tracks[log.tracks.time == log.tracks.time[0]]
        assert np.ptp(first.delay) == pytest.approx(ECHO_S, abs=0.1e-6)


def link_label(run):
    return run.flowgraph._status_label.text()


def simulated_packet_link(run):
    content = np.random.default_rng(0).bytes(100_001)
    Path("sent").write_bytes(content)
    run.arguments += ["--source", "sent", "--copy", "copy"]
    yield
    assert "packets 67/67  PER 0 %" in run.until(lambda: "payload whole" in (text := link_label(run)) and text)
    assert on_screen(run).response.shape == (3, 2, 512)
    run.until(lambda: Path("copy").read_bytes() == content)
    yield


def usrp_packet_tx(run):
    radio, waveform = plug_in(run, {}), load_waveform("mimo-link")
    yield
    run.until(lambda: run.flowgraph.usrp.nitems_read(0) > 10 * waveform.frame_len)
    assert not radio.sent().size and radio.setting("timed_start") == [1]
    run.flowgraph.set_amplitude(0.2)
    run.until(lambda: radio.sent().shape[1] >= 20 * waveform.frame_len)
    yield
    receiver = Receiver(waveform, 2)
    receiver.push(radio.sent()[:, : 20 * waveform.frame_len])
    packets = receiver.summary()["packets"]
    assert packets["received"] > 15 and packets["lost"] == packets["bit_error_rate_before"] == 0


def usrp_packet_rx(run):
    radio = plug_in(run, {2.45e9: station(load_waveform("mimo-link"), 100)})
    yield
    assert_survives_an_overflow(run, radio, 5e6)
    run.until(lambda: "Mbit/s  BER" in link_label(run) and "PER 0 %" not in link_label(run))
    assert run.flowgraph.receiver.summary()["packets"]["lost_packets"] == [[64, 75]]  # The overflow's frames.
    assert on_screen(run).response.shape == (2, 2, 512)
    yield


SCENARIOS = {
    "simulated_packet_link": [simulated_packet_link],
    "usrp_packet_tx": [usrp_packet_tx],
    "usrp_packet_rx": [usrp_packet_rx],
    "dvbt_link": [dvbt_link],
    "ofdm_packets": [ofdm_packets],
    "simulated_link": [simulated_link],
    "separate_blocks": [separate_blocks],
    "replay_recording": [replay_recording],
    "usrp_lte_2ch": [lte_with_retunes, lte_on_a_200_mhz_clock],
    "soapy_lte": [soapy_lte],
    "usrp_mimo_rx_4ch": [usrp_mimo_rx_4ch],
    "usrp_mimo_tx_2ch": [usrp_mimo_tx_2ch],
    "usrp_channel_sounder": [usrp_channel_sounder],
}


def scenarios_of(example):
    return SCENARIOS.get(example, [any_example])
