import json

import numpy as np
import pytest

from sparsechan import load_waveform
from sparsechan.standards.lte.preset import rate_settings


def gold(seed, count):
    """TS 36.211, 7.2, bit by bit."""
    first, second = [1] + [0] * 30, [seed >> bit & 1 for bit in range(31)]
    for n in range(1600 + count):
        first.append((first[n + 3] + first[n]) % 2)
        second.append(sum(second[n : n + 4]) % 2)
    return np.array(first[1600:][:count]) ^ second[1600:][:count]


@pytest.mark.parametrize(("prefix", "per_slot"), [("normal", 7), ("extended", 6)])
@pytest.mark.parametrize(("port", "slot", "late"), [(0, 0, 0), (0, 7, 1), (1, 4, 0), (1, 19, 1), (2, 3, 0), (3, 3, 0)])
def test_the_pilots_are_those_of_the_specification(prefix, per_slot, port, slot, late):
    cell, prb = 301, 25
    symbol = 1 if port > 1 else late * (per_slot - 3)
    bits = gold(2**10 * (7 * (slot + 1) + symbol + 1) * (2 * cell + 1) + 2 * cell + (per_slot == 7), 440)
    sequence = ((1 - 2 * bits[0::2]) + 1j * (1 - 2 * bits[1::2])) / np.sqrt(2)
    v = [3 * late, 3 - 3 * late, 3 * (slot % 2), 3 + 3 * (slot % 2)][port]
    k = 6 * np.arange(2 * prb) + (v + cell % 6) % 6
    expected = np.zeros(512, complex)
    expected[256 - 6 * prb + k + (k >= 6 * prb)] = sequence[110 - prb : 110 + prb]
    waveform = load_waveform("lte", cell_id=cell, prb=prb, ports=4, prefix=prefix)
    np.testing.assert_allclose(waveform.pilots[port, slot * per_slot + symbol], expected, atol=1e-6)


def test_20_mhz_has_the_usual_numbers():
    waveform = load_waveform("lte", cell_id=301, prb=100, ports=2)
    assert (waveform.fft_len, waveform.symbols, waveform.frame_len, waveform.lookahead) == (2048, 140, 307200, 13)
    assert list(waveform.prefixes[:8]) == [160] + [144] * 6 + [160]


def test_a_tdd_cell_is_silent_in_the_uplink():
    waveform = load_waveform("lte", prb=6, tdd_config=2, dwpts=9)
    sent = (waveform.pilots.any(axis=0) | waveform.data).any(axis=1).reshape(10, 14)
    assert list(sent.any(axis=1)) == [kind != "U" for kind in "DSUDDDSUDD"]
    assert sent[1, 8]
    assert not sent[1, 9:].any()


@pytest.mark.parametrize(
    ("rate", "fft_len", "carriers"),
    [
        (1.92e6, 128, 96),
        (2.4e6, 256, 120),
        (10e6, 768, 600),
        (19.2e6, 1280, 1200),
        (20e6, 1536, 1200),
        (56e6, 2048, 1200),
    ],
)
def test_a_recordings_rate_sets_the_fft_and_the_part_of_the_cell_that_is_used(rate, fft_len, carriers):
    waveform = load_waveform("lte", **rate_settings(rate, {"cell_id": 3}))
    assert (waveform.fft_len, len(waveform.carriers), waveform.parameters["cell_id"]) == (fft_len, carriers, 3)
    again = load_waveform("lte", **json.loads(json.dumps(waveform.parameters)))
    np.testing.assert_array_equal(again.pilots, waveform.pilots)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cell_id": 504}, "0 to 503"),
        ({"prb": 20}, "6, 15, 25"),
        ({"ports": [2]}, "1, 2, 4"),
        ({"duplex": "both"}, "FDD, TDD"),
        ({"fft_len": 1000}, "multiple of 128"),
        ({"sample_rate": "20M"}, "use 19.2 MS/s"),
        ({"sample_rate": 1.92e6, "fft_len": 256}, "only one"),
        ({"duplex": "FDD", "tdd_config": 1}, "do not apply"),
        ({"fft_len": 128, "usable_prb": 11}, "6 to 10"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        load_waveform("lte", **settings)
