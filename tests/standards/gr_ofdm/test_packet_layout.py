import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan import Receiver, load_waveform
from sparsechan.simulation.transmitter import modulate
from sparsechan.standards.gr_ofdm.packets import packet_format


@given(st.binary(min_size=1, max_size=300), st.sampled_from(["bpsk", "qpsk", "8psk"]), st.booleans())
def test_any_packet_comes_out_with_its_last_sample(packet, payload, scrambled):
    waveform = load_waveform("gr-ofdm", payload=payload, scramble_bits=scrambled)
    receiver = Receiver(waveform, 1)
    (burst,) = receiver.push(modulate(packet_format(waveform).grid(packet, 7), waveform))
    assert (burst.frames[0].crc_ok, burst.frames[0].payload, burst.frames[0].fields["packet_num"]) == (True, packet, 7)


def test_the_parameters_make_the_waveform_again_through_json():
    waveform = load_waveform("gr-ofdm", pilot_symbols=[np.array([1j, -1, 0.5, 1 + 1j])], sync_word2=(), bps_payload=2)
    again = load_waveform("gr-ofdm", **json.loads(json.dumps(waveform.parameters)))
    assert np.array_equal(again.pilots, waveform.pilots)
    assert again.parameters == waveform.parameters


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"payload": "16qam"}, "unknown payload modulation"),
        ({"payload": "qpsk", "bps_payload": 1}, "contradicts"),
        ({"occupied_carriers": [1, 2, 3]}, "list of lists"),
        ({"occupied_carriers": [range(1, 25)]}, "in both"),
        ({"occupied_carriers": [range(1, 5)]}, "length bits"),
        ({"occupied_carriers": [range(60, 90)]}, "from -64 to 64"),
        ({"pilot_carriers": [[-7, 7]]}, "2 pilot_carriers but 4"),
        ({"sync_word1": [1, 0]}, "64 values"),
        ({"sync_word1": [0] * 64, "sync_word2": ()}, "two subcarriers"),
        ({"sync_word2": "word"}, "complex numbers"),
        ({"sample_rate": 0}, "above zero"),
    ],
)
def test_a_bad_link_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        load_waveform("gr-ofdm", **settings)
