import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.stock import gr_ofdm
from benchmarks.stock.wifi import at_receiver, faded, random_frames, transmit
from gnuradio import blocks, gr, sparsechan
from sparsechan.standards.wifi.coding import RATES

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
