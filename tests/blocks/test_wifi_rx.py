import json
import shutil
import struct
import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import resample_poly

from benchmarks.stock import gr_ofdm
from benchmarks.stock.wifi import at_receiver, faded, random_frames, transmit
from benchmarks.stock.wifi_air import Room, noisy
from gnuradio import blocks, gr, sparsechan
from sparsechan.analysis.probe import waveform_in
from sparsechan.recording import open_recording
from sparsechan.standards.wifi.coding import RATES
from tests.blocks.test_one_chain import library, one_block, separate_blocks
from tests.standards.wifi import reference

needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")


def dissect(path, *fields):
    command = [
        "tshark",
        "-n",
        "-r",
        path,
        "-o",
        "wlan.check_checksum:TRUE",
        "-T",
        "fields",
        *(f"-e{f}" for f in fields),
    ]
    return [line.split() for line in subprocess.check_output(command, text=True).splitlines()]


def replay(*words):
    return json.loads(
        subprocess.check_output([sys.executable, "-m", "sparsechan", "replay", "--json", *map(str, words)])
    )


@needs_tshark
def test_tshark_reads_every_rate_and_each_frame_has_its_estimate(tmp_path):
    bursts = [transmit(random_frames(1, 200), mbps)[0] for mbps in RATES]
    samples = at_receiver(faded(bursts, 0, antennas=2), 30)
    graph, receiver, sink = gr.top_block(), sparsechan.wifi_rx(2, tmp_path / "a.pcap"), blocks.vector_sink_c(64)
    for port, own in enumerate(samples):
        graph.connect(blocks.vector_source_c(own), (receiver, port))
    graph.connect(receiver, sink)
    graph.run()
    rows = dissect(tmp_path / "a.pcap", "radiotap.datarate", "wlan.fcs.status", "wlan.ta", "frame.time_epoch")
    assert [row[:3] for row in rows] == [[str(mbps), "1", "02:00:00:00:00:01"] for mbps in RATES]
    starts = np.cumsum([160] + [burst.shape[1] for burst in bursts[:-1]]) / 20e6
    assert [float(row[3]) for row in rows] == pytest.approx(starts, abs=3e-7)
    assert sum(str(tag.key) == "cfr" for tag in sink.tags()) == len(RATES)


def test_an_existing_pcap_is_kept(tmp_path):
    (path := tmp_path / "a.pcap").write_text("mine")
    with pytest.raises(ValueError, match="exists"):
        sparsechan.wifi_rx(1, path)
    assert path.read_text() == "mine"


@needs_tshark
def test_replay_writes_a_real_recordings_frames(shared, tmp_path):
    summary = replay(shared / "data/wifi/dot11a_48mbps.ci16", "--waveform", "wifi", "--rate", "20e6", "--out", tmp_path)
    assert summary["frames"] == {"found": 17, "crc_ok": 17}
    assert dissect(tmp_path / "frames.pcap", "wlan.fcs.status") == [["1"]] * 17


def test_replay_counts_the_stock_links_packets(tmp_path):
    np.concatenate(gr_ofdm.transmit(gr_ofdm.random_packets(5), bps_payload=2)).tofile(path := tmp_path / "a.cf32")
    summary = replay(path, "--waveform", "gr-ofdm", "--set", "payload=qpsk", "--rate", "2e6")
    assert summary["frames"] == {"found": 5, "crc_ok": 5}


FRAMES = random_frames(12, 90)


def mixed_traffic():
    """On two antennas: an aggregate on two streams, enough single frames for their sender's prior, and VHT."""
    sent = [reference.ht(reference.a_mpdu(FRAMES[:3]), 12, short=True, aggregate=True), reference.vht(3)]
    sent += [*transmit(FRAMES[:1], 24), *(reference.ht(frame, 4) for frame in FRAMES[3:])]
    return noisy([Room(2, len(each))(each) for each in sent], 28)


@pytest.mark.parametrize("options", [{}, {"method": "ml-taps"}])
def test_frames_of_every_kind_come_alike_from_the_library_the_receiver_and_the_separate_blocks(options):
    waveform, samples = sparsechan.load_waveform("wifi", streams=2), mixed_traffic()
    expected = library(waveform, samples, **options)
    assert [payload for crc_ok, payload in expected["frames"] if crc_ok] == FRAMES[:3] + FRAMES[:1] + FRAMES[3:]
    for way in (one_block, separate_blocks):
        np.testing.assert_equal(way(waveform, samples, **options), expected)


def test_only_the_separate_blocks_need_ports_for_each_stream():
    waveform, samples = sparsechan.load_waveform("wifi"), mixed_traffic()
    whole, separate = (way(waveform, samples) for way in (one_block, separate_blocks))
    assert separate["frames"] == [(False, b""), *whole["frames"][3:]]
    assert (whole["reasons"], separate["reasons"]) == (["vht"], ["too few ports", "vht"])


@needs_tshark
def test_each_frame_has_its_power_snr_offset_and_sender_in_the_pcap_and_the_channel_file(tmp_path):
    samples = mixed_traffic() / 10
    files = [tmp_path / f"{antenna}.cf32" for antenna in range(2)]
    for own, path in zip(samples, files, strict=True):
        own.tofile(path)
    summary = replay(*files, "--waveform", "wifi", "--rate", "20e6", "--out", out := tmp_path / "out")
    assert (summary["frames"], summary["not_decoded"]) == ({"found": 13, "crc_ok": 13}, {"vht": 1})
    (sender,) = summary["senders"]
    assert (sender["address"], sender["frames"]) == ("02:00:00:00:00:01", 13)
    assert [sender["power_db"], sender["snr_db"]] == pytest.approx([-20, 28.6], abs=1)
    assert sender["carrier_offset_hz"] == pytest.approx(70e3, abs=300)

    fields = (
        "wlan.fcs.status",
        "radiotap.datarate",
        "wlan_radio.signal_dbm",
        "wlan_radio.snr",
        "radiotap.ampdu.flags.last",
    )
    rows = dissect(out / "frames.pcap", *fields)
    assert [[row[0], round(float(row[1])), *row[4:]] for row in rows] == [
        ["1", 87, "0"], ["1", 87, "0"], ["1", 87, "1"], ["1", 24], *[["1", 39]] * 9
    ]  # fmt: skip
    np.testing.assert_allclose([[int(row[2]), int(row[3])] for row in rows], [[-20, 28.6]] * 13, atol=2)
    stored = (out / "frames.pcap").read_bytes()
    address, *figures = struct.unpack_from("<6sfff", stored, stored.index(b"\x02SC\x01") + 6)
    assert (address.hex(":"), figures) == (sender["address"], pytest.approx([-20, 28.6, 70e3], rel=0.05))

    channels = sparsechan.read_channels(out, sender=sender["address"])
    assert (channels.response.shape[1:], int(channels.resumed.sum())) == ((2, 1, 56), 9)
    np.testing.assert_allclose(channels.carrier_offset, 70e3, atol=1e3)
    shapes = {sparsechan.read_channels(out, part=part).response.shape[1:] for part in range(channels.parts)}
    assert shapes == {(2, 2, 56), (2, 3, 56), (2, 1, 52), (2, 1, 56)}


@pytest.mark.parametrize("channels", [1, 2])
def test_a_wide_recording_is_read_as_one_channel_or_two_as_its_frames_say(tmp_path, channels):
    sent = np.hstack([Room(1, 1)(reference.ht(frame, 3, channels), 20e6 * channels) for frame in FRAMES[:2]])
    noisy([resample_poly(sent, 5, 2 * channels, axis=1)], 25, 50e6).tofile(path := tmp_path / "a.cf32")
    recording = open_recording([path], 50e6)
    assert waveform_in(recording, "wifi", {}).sample_rate == 20e6 * channels
    assert waveform_in(recording, "wifi", {"bandwidth": 10e6}).sample_rate == 10e6
