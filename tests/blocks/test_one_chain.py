"""`receiver`, the separate blocks and the library give the same results, and all honour or refuse each option."""

from functools import cache

import numpy as np
import pmt
import pytest

from gnuradio import sparsechan
from sparsechan.standards import PRESETS
from tests.blocks.graphs import Graph, fields, over_the_air

ANTENNAS = 2
SIGNALS = {
    "lte": {"cell_id": 7, "prb": 6, "ports": 2},
    "dvbt": {"mode": "2k", "guard": "1/8", "constellation": "16qam", "code_rate": "1/2"},
    "nr": {"carrier_spacing": 15e3, "ssb_offset": 0, "beams": [1]},
    "nr-pdsch": {"prb": 6, "carrier_spacing": 15e3, "layers": 2},
    "mimo-comb": {"fft_len": 128, "sample_rate": 1e6},
}
# The last of each must make a difference. For bursts, `auto` learns from decisions in any case.
OPTIONS = [{"method": "linear"}, {"lookahead": 2}, {"method": "linear", "decision_directed": True}, {"nonesuch": 1}]


@cache
def signal(preset):
    waveform = sparsechan.load_waveform(preset, **SIGNALS.get(preset, {}))
    paths = [0, 1.5 / waveform.sample_rate], [1, 0.3]
    return waveform, over_the_air(waveform, ANTENNAS, frames=3, snr_db=30, profile=paths)


def responses(channels):
    """The first antenna's, symbol by symbol. Each burst may have another number of streams."""
    return np.concatenate([channel.response()[0].swapaxes(0, 1).ravel() for channel in channels])


def facts(frames):
    return {
        "facts": [[own.get(name) for name in ("sender", "power_db", "snr_db", "carrier_offset_hz")] for own in frames],
        "reasons": [own["not_decoded"] for own in frames if "not_decoded" in own],
    }


def library(waveform, samples, **options):
    receiver = sparsechan.Receiver(waveform, len(samples), **options)
    batches = receiver.push(samples) + receiver.flush()
    return {
        "cells": np.concatenate([batch.cells[0] for batch in batches]),
        "noise": np.concatenate([batch.noise[0] for batch in batches]),
        "response": responses([batch.channel for batch in batches]),
        **facts([frame.fields for batch in batches for frame in batch.frames]),
        "frames": [(frame.crc_ok, frame.payload) for batch in batches for frame in batch.frames],
    }


def one_block(waveform, samples, **options):
    graph, receiver = Graph(), sparsechan.receiver(waveform, len(samples), **options)
    graph.feed(receiver, samples)
    return results(graph, waveform, receiver, (receiver, 2 * receiver.streams), receiver)


def separate_blocks(waveform, samples, **options):
    graph, antennas = Graph(), len(samples)
    estimator = sparsechan.channel_estimator(waveform, antennas, **options)
    sync, pilots = sparsechan.synchroniser(waveform, antennas), sparsechan.pilot_extractor(waveform, antennas)
    equalizer, decoder = sparsechan.equalizer(waveform, antennas), sparsechan.frame_decoder(waveform)
    graph.feed(sync, samples)
    for source, sink in ((sync, pilots), (sync, estimator), (estimator, equalizer)):
        graph.join(source, sink, antennas)
    graph.join(pilots, estimator, antennas, first=antennas)
    graph.join(equalizer, decoder, 2 * equalizer.streams)
    return results(graph, waveform, equalizer, (estimator, 0), decoder)


def results(graph, waveform, equalizer, tagged, decoder):
    size, frames = waveform.fft_len, graph.listen(decoder, "frames")
    cells, noise = graph.sink(equalizer, 0, size), graph.sink(equalizer, equalizer.streams, size, real=True)
    symbols = graph.sink(*tagged, size)
    graph.run()
    channels = [sparsechan.read_cfr([value]) for value in symbols.tags("cfr").values()]
    return {
        "cells": cells.values,
        "noise": noise.values,
        "response": responses(channels),
        **facts([fields(pmt.car(pdu)) for pdu in frames()]),
        "frames": [(fields(pmt.car(pdu))["crc_ok"], bytes(pmt.u8vector_elements(pmt.cdr(pdu)))) for pdu in frames()],
    }


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_gives_the_same_in_all_three(preset):
    expected = library(*signal(preset))
    if preset not in ("mimo-comb", "nr-pdsch"):
        assert sum(crc_ok for crc_ok, _ in expected["frames"]) >= 2
    for way in (one_block, separate_blocks):
        np.testing.assert_equal(way(*signal(preset)), expected)


@pytest.mark.parametrize(("mbps", "frames"), [(24, 19), (48, 17)])
def test_a_real_wifi_recording_gives_the_same_frames_in_all_three(shared, mbps, frames):
    values = np.fromfile(shared / f"data/wifi/dot11a_{mbps}mbps.ci16", "<i2") / np.float32(32768)
    received = sparsechan.load_waveform("wifi"), values.view(np.complex64)[None]
    expected = library(*received)
    assert [crc_ok for crc_ok, _ in expected["frames"]] == [True] * frames
    for way in (one_block, separate_blocks):
        np.testing.assert_equal(way(*received), expected)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("preset", [preset for preset in PRESETS if preset not in ("dvbt", "nr-pdsch")])  # Slow.
def test_an_option_is_honoured_or_refused_alike(preset, options):
    try:
        expected = library(*signal(preset), **options)
    except ValueError:
        for way in (one_block, separate_blocks):
            with pytest.raises(ValueError):
                way(*signal(preset), **options)
        return
    others = dict(list(options.items())[:-1])
    assert not np.array_equal(expected["response"], library(*signal(preset), **others)["response"])
    for way in (one_block, separate_blocks):
        np.testing.assert_equal(way(*signal(preset), **options), expected)
