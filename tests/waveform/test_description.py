import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan import Waveform, load_waveform
from sparsechan.checks import quantity
from sparsechan.cli import main
from sparsechan.waveform.constellation import BITS_PER_POINT, points
from sparsechan.waveform.sequences import pilot_sequence


def comb(**changes):
    pilots = np.zeros((1, 4, 64), complex)
    pilots[..., 8:57:4] = 1
    return Waveform(**{"pilots": pilots, "sample_rate": 1e6, "prefixes": 8, "carriers": range(-24, 25), **changes})


def test_symbols_start_after_prefixes_that_vary_and_frames_follow_on():
    waveform = comb(prefixes=[10, 8])
    assert waveform.frame_len == 292
    assert waveform.symbol_starts(np.arange(6)).tolist() == [10, 82, 156, 228, 302, 374]


@pytest.mark.parametrize(
    ("places", "step"),
    [
        (np.r_[-546:-355:19, 356:547:19], 19),
        (np.round(np.arange(-500, 500, 18.5)), 18.5),
        (np.r_[-600:0:24, 1:600:24], 24),
        (np.r_[-600:600:24], 24),
        (np.random.default_rng(0).choice(1000, 300, replace=False) - 500, 1),
    ],
    ids=["split", "rounded", "shifted at DC", "even", "random"],
)
def test_the_default_window_stops_short_of_the_pilots_first_alias(places, step):
    pilots = np.zeros((1, 1, 2048))
    pilots[..., places.astype(int) + 1024] = 1
    window = Waveform(pilots=pilots, sample_rate=1, prefixes=112, carriers=range(-600, 600)).delay_window
    assert window.stop == pytest.approx(min(112, 2048 / step / 1.5), rel=0.01)


@pytest.mark.parametrize("count", range(7, 17))
def test_a_few_pilots_spread_over_the_band_have_no_near_alias_in_the_default_window(count):
    used, pilots = np.r_[-26:0, 1:27], np.zeros((1, 1, 64))
    places = used[np.linspace(0, 51, count).round().astype(int)]
    pilots[..., places + 32] = 1
    apart = np.linspace(2, Waveform(pilots=pilots, sample_rate=1, prefixes=16, carriers=used).delay_window.width, 200)
    assert abs(np.exp(2j * np.pi * np.outer(apart, places) / 64).mean(axis=1)).max() < 0.75


def test_a_burst_sends_its_training_once():
    waveform = comb(prefixes=[16, 0, 8, 8], training_symbols=2, burst=True)
    assert waveform.rows(np.arange(7)).tolist() == [0, 1, 2, 3, 2, 3, 2]
    assert np.diff(waveform.symbol_starts(np.arange(7))).tolist() == [64] + [72] * 5
    assert waveform.data.sum(axis=1).tolist() == [0, 0, 36, 36]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pilots": np.ones((4, 64))}, r"shape \[tx, symbol, fft_len\]"),
        ({"pilots": np.ones((2, 4, 64))}, "several transmit antennas"),
        ({"pilots": np.zeros((1, 4, 64))}, "antenna 0 needs pilots"),
        ({"pilots": np.full((1, 4, 64), np.nan)}, "finite"),
        ({"carriers": range(-20, 21)}, "carrier -24 of symbol 0 holds a pilot but is not among the used"),
        ({"carriers": range(64)}, "from -32 to 31, not 63"),
        ({"prefixes": [8, 8, 8]}, "3 prefixes does not repeat evenly over 4 symbols"),
        ({"prefixes": 2.5}, "whole numbers"),
        ({"sample_rate": 0}, "above zero"),
        ({"data": np.ones((4, 64))}, "marked as data"),
        ({"constellation": "qam16"}, "unknown constellation"),
        ({"delay_window": (0, 20e-6)}, "pilots 4 carriers apart resolve 16 µs, but the delay window is 20 µs"),
    ],
)
def test_an_impossible_waveform_names_its_fault(changes, message):
    with pytest.raises(ValueError, match=message):
        comb(**changes)


def test_staggered_combs_resolve_a_wider_window():
    pilots = np.zeros((1, 2, 64), complex)
    pilots[0, 0, 8:57:4] = pilots[0, 1, 10:57:4] = 1
    assert comb(pilots=pilots, delay_window=(0, 20e-6)).delay_window.stop == 20e-6


@given(transmitters=st.integers(1, 12))
def test_mimo_comb_gives_each_antenna_its_own_comb_in_every_symbol(transmitters):
    waveform = load_waveform("mimo-comb", transmitters=transmitters)
    spacing = waveform.parameters["pilot_spacing"]
    for own in waveform.pilots[:, 1:]:
        assert own.any(axis=1).all()
        assert not np.any(np.diff(np.flatnonzero(own.any(axis=0))) % spacing)
    assert waveform.data[1].sum() >= 0.49 * len(waveform.carriers)
    np.testing.assert_array_equal(load_waveform(waveform.standard, **waveform.parameters).pilots, waveform.pilots)


def test_pilot_values_follow_shake_128_as_stored_waveforms_expect():
    # SHAKE-128 of "0" starts with the byte 0x62.
    np.testing.assert_allclose(pilot_sequence(0, 4) * np.sqrt(2), [1 - 1j, -1 + 1j, 1 + 1j, -1 + 1j], atol=1e-6)


@pytest.mark.parametrize("name", BITS_PER_POINT)
def test_constellations_have_unit_power_and_neighbours_differ_by_one_bit(name):
    values = points(name)
    distances = abs(np.subtract.outer(values, values)) + 9 * np.eye(len(values))
    assert np.mean(abs(values) ** 2) == pytest.approx(1)
    assert {int(a ^ b).bit_count() for a, b in np.argwhere(distances < 1.01 * distances.min())} == {1}


@pytest.mark.parametrize(
    "text", ["30.72e6", "30.72M", "30.72 MHz", "30720 kHz", "30.72 MS/s", "30.72mhz", "30_720_000"]
)
def test_rates_are_read_as_people_type_them(text):
    assert quantity("rate", text, "Hz") == 30.72e6


@pytest.mark.parametrize("text", ["", "fast", "nan", "1e999", "30,72M", "3 parsecs", None, True])
def test_what_is_no_number_is_refused(text):
    with pytest.raises(ValueError, match="rate must be a number"):
        quantity("rate", text, "Hz")


def test_the_command_prints_and_plots_but_never_overwrites(tmp_path, capsys):
    words = ["waveform", "mimo-comb", "--set", "transmitters=3", "--plot", str(tmp_path / "grid.png")]
    assert main(words) == 0
    assert "0.1.2..." in capsys.readouterr().out
    drawn = (tmp_path / "grid.png").read_bytes()
    assert drawn.startswith(b"\x89PNG")
    assert main([*words, "--set", "transmitters=1"]) == 2
    assert (tmp_path / "grid.png").read_bytes() == drawn


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["mimo-cmb"], "did you mean 'mimo-comb'"),
        (["missing.yaml"], "missing.yaml: cannot be read"),
        (["mimo-comb", "--set", "transmiters=2"], "did you mean 'transmitters'"),
        (["mimo-comb", "--set", "transmitters=13"], "from 1 to 12, not 13"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(words, message, capsys):
    assert main(["waveform", *words]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
