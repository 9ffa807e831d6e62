import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsechan import load_waveform
from sparsechan.waveform.yaml_format import GROUP_KEYS, OPTIONAL_KEYS, REQUIRED_KEYS

GROUP = {"symbols": [0, 2], "carriers": {"from": -20, "step": 4}}
BASE = {
    "version": 1,
    "fft_len": 64,
    "carrier_spacing": 15000,
    "symbols": 4,
    "prefix": [10, 8],
    "carriers": {"from": -20, "to": 20, "except": 0},
    "pilots": [GROUP],
}


def load(folder, **changes):
    (folder / "link.yaml").write_text(yaml.safe_dump(BASE | changes))
    return load_waveform(folder / "link.yaml")


def pilot_carriers(waveform, symbol, antenna=0):
    return (np.flatnonzero(waveform.pilots[antenna, symbol]) - 32).tolist()


def test_a_file_gives_the_grid_that_it_describes(tmp_path):
    second = {"antenna": 1, "cells": [[1, -3], [3, 5]], "values": ["1j", "-0.5 + 2i"], "boost_db": 20}
    waveform = load(tmp_path, pilots=[GROUP | {"values": 1, "signs": [1, -1]}, second], constellation="QPSK")
    assert (waveform.name, waveform.sample_rate, waveform.constellation) == ("link", 960e3, "qpsk")
    assert waveform.prefixes.tolist() == [10, 8, 10, 8]
    assert pilot_carriers(waveform, 0) == [-20, -16, -12, -8, -4, 4, 8, 12, 16, 20]
    assert waveform.pilots[0, :, 12].tolist() == [1, 0, -1, 0]
    assert waveform.pilots[1][waveform.pilots[1] != 0].tolist() == [10j, -5 + 20j]


@given(st.integers(-20, 0), st.integers(15, 20), st.integers(1, 5), st.integers(-1, 1), st.integers(-20, 20))
def test_a_shifted_comb_wraps_within_its_range_and_skips_unused_carriers(
    tmp_path_factory, start, stop, step, shift, skip
):
    group = {"carriers": {"from": start, "to": stop, "step": step, "except": skip}, "shift": shift}
    waveform = load(tmp_path_factory.getbasetemp(), pilots=[group])
    for symbol in range(4):
        comb = [k for k in range(start, stop + 1) if (k - start - symbol * shift) % step == 0]
        assert pilot_carriers(waveform, symbol) == [k for k in comb if k not in (0, skip)]


@pytest.mark.parametrize("spacing", ["15e3", "15E+3", "15k", "15 kHz", "15_000", "'15000'", "1.5e4"])
def test_numbers_are_read_as_people_type_them(tmp_path, spacing):
    (tmp_path / "w.yaml").write_text(yaml.safe_dump(BASE).replace("15000", spacing).replace("64", "6.4e1"))
    assert load_waveform(tmp_path / "w.yaml").sample_rate == 960e3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"fft_length": 64}, "'fft_length'; did you mean 'fft_len'"),
        ({"pilots": [{"carrier": 3}]}, "pilot group 1: 'carrier'; did you mean 'carriers'"),
        ({"carriers": {"form": 1}}, "did you mean 'from'"),
        ({"prefix": None}, "needs the key 'prefix'"),
        ({"version": 3, "new_key": 1}, "reads version 1"),
        ({"fft_len": 10**9}, "from 8 to 65536"),
        ({"fft_len": 65536, "symbols": 16384}, "limit of 33554432 cells"),
        ({"sample_rate": "1M"}, "give one only"),
        ({"pilots": [{"antenna": 64}]}, "from 0 to 63"),
        ({"pilots": [GROUP | {"values": [1, 2, 3]}]}, "3 values for 10 pilots"),
        ({"pilots": [GROUP | {"boost_db": True}]}, "boost_db"),
        ({"pilots": [GROUP, GROUP | {"antenna": 1}]}, "several transmit antennas"),
        ({"name": ["a"]}, "name must be text"),
    ],
)
def test_a_mistake_is_named_with_the_file(tmp_path, changes, cause):
    with pytest.raises(ValueError, match=rf"link\.yaml: .*{cause}"):
        load(tmp_path, **changes)


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-70, 70)
    | st.just(10**400)
    | st.floats()
    | st.sampled_from(["all", "1j", ""]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["from", "to", "step", "except"]), inner)
    ),
    max_leaves=4,
)


@settings(max_examples=settings().max_examples * 8)
@given(st.sampled_from([*REQUIRED_KEYS, *OPTIONAL_KEYS, *(f"-{key}" for key in GROUP_KEYS)]), VALUES)
def test_any_value_of_any_key_loads_or_is_refused_in_one_line(tmp_path_factory, key, value):
    changes = {"pilots": [GROUP | {key[1:]: value}]} if key.startswith("-") else {key: value}
    try:
        assert str(load(tmp_path_factory.getbasetemp(), **changes))
    except ValueError as error:
        assert "link.yaml" in str(error) and "\n" not in str(error)
