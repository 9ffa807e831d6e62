"""What version 2 of the waveform file can say, from the file through the air to the bits."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml

from sparsechan import Receiver, estimate_grid, load_waveform, read_channels
from sparsechan.cli import main
from sparsechan.equalization.demapper import nearest_points, soft_bits
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments
from sparsechan.simulation.link import simulate_grid
from sparsechan.simulation.transmitter import Transmitter, modulate, random_precoders
from sparsechan.waveform.constellation import points

BASE = {
    "version": 2, "fft_len": 256, "carrier_spacing": "30k", "symbols": 28, "prefix": 18, "constellation": "qpsk",
    "carriers": {"from": -96, "to": 95},
}  # fmt: skip
COMB = {"carriers": {"step": 2}, "seed": 1, "symbols": [2, 11, 16, 25]}
PLAIN = {"carriers": {"step": 4}, "symbols": {"step": 2}}
ACROSS = [COMB, COMB | {"antenna": 1, "cover": [1, -1]}]
ONCE = [own | {"symbols": [2, 16]} for own in ACROSS]
TWICE = COMB | {"symbols": [2, 3, 9, 10, 16, 17, 23, 24]}
FOUR = [TWICE | {"antenna": tx, "cover": [1, (-1) ** tx], "signs": [1, (-1) ** (tx // 2)]} for tx in range(4)]
TRAINING = {"symbols": [0, 1, 14, 15], "root": 25}
EIGHT_PSK = [str(np.exp(2j * np.pi * place / 8).round(4)).strip("()") for place in (0, 1, 3, 2, 7, 6, 4, 5)]
SIGNALS = {
    "codes across subcarriers": {"pilots": ACROSS},
    "codes across symbols": {"pilots": [FOUR[0], FOUR[2] | {"antenna": 1}]},
    "codes across both": {"pilots": FOUR},
    "precoding blocks": {"pilots": ACROSS, "precoding_block": [14, 48]},
    "one pilot symbol a block": {"pilots": ONCE, "precoding_block": [14, 24]},
    "silence": {"pilots": [PLAIN], "silence": 40},
    "uneven silence": {"pilots": [PLAIN], "silence": [0, 0, 0, 0, 0, 0, 1000]},
    "own constellation": {"pilots": [PLAIN], "constellation": EIGHT_PSK},
    "allocations": {"symbols": None, "allocations": [
        {"symbols": 7, "repeat": 2, "pilots": [PLAIN]},
        {"symbols": 3, "data": []},
        {"symbols": 11, "pilots": [{"symbols": [0, 5, 10], "carriers": {"from": -47, "to": 47, "step": 3}}],
         "data": [{"carriers": {"from": -48, "to": 47}}]},
    ]},
    "burst": {"burst": True, "training_symbols": [0, 1, 14, 15], "silence": 8,
              "pilots": [TRAINING, TRAINING | {"antenna": 1, "signs": [1, -1]}]},
}  # fmt: skip


def load(folder, **changes):
    (folder / "link.yaml").write_text(yaml.safe_dump(BASE | changes))
    return load_waveform(folder / "link.yaml")


@pytest.mark.parametrize("name", SIGNALS)
def test_is_found_and_its_data_come_through(tmp_path, name):
    waveform, frames = load(tmp_path, **SIGNALS[name]), 16
    antennas, rate = waveform.transmitters + 2, waveform.sample_rate
    sent = Transmitter(waveform, 1).frame
    grids = np.array([sent() for _ in range(frames)])
    if waveform.precoding_block:  # The same seed then gives other data, so the precoders are drawn apart.
        rng = np.random.default_rng(2)
        on_air = [np.sum(random_precoders(waveform, waveform.symbols, rng) * grid, axis=1) for grid in grids]
    else:
        on_air = grids
    gap = np.zeros((waveform.transmitters, 3000 * waveform.burst))
    samples = np.hstack([part for grid in on_air for part in (gap, modulate(grid, waveform))])
    channel = FadingChannel(([0, 0.2e-6, 0.7e-6], [1, 0.6, 0.3]), waveform.transmitters, antennas, rate, 20, seed=3)
    received = Impairments(antennas, rate, 0.003, 41e3).apply(channel.apply_all(samples))[:, 777:]
    receiver = Receiver(waveform, antennas)
    batches = receiver.push(received) + receiver.flush()
    starts = [number for number, batch in enumerate(batches) if batch.symbols.first == 0]
    cells = np.concatenate([batch.cells for batch in batches[starts[0] : starts[-1]]], axis=1)
    whole = cells.reshape(len(cells), -1, waveform.symbols, waveform.fft_len).swapaxes(0, 1)[..., waveform.data]
    assert len(whole) >= frames - 4 and receiver.summary()["locks"] <= 1 + frames * waveform.burst
    decided, right = nearest_points(whole, waveform.constellation), grids[..., waveform.data]
    offset = int(np.argmin(np.mean(abs(right - decided[0]) ** 2, axis=(1, 2))))
    assert np.mean(abs(decided - right[offset : offset + len(whole)]) > 0.01) < 2e-3
    if not waveform.burst:
        assert batches[-1].symbols.carrier_offset_hz == pytest.approx(41e3, abs=60)


@pytest.mark.parametrize("name", ["codes across both", "precoding blocks"])
def test_the_separate_blocks_give_the_librarys_result_when_buffers_cut_the_codes(tmp_path, name):
    pytest.importorskip("gnuradio.gr")
    from tests.blocks.graphs import over_the_air
    from tests.blocks.test_receiver import separate_blocks, without_gnuradio

    waveform = load(tmp_path, **SIGNALS[name], lookahead=2)
    samples = over_the_air(waveform, waveform.transmitters, frames=4, profile=([0, 0.7e-6], [1, 0.5]))
    expected = np.hstack([batch.cells for batch in without_gnuradio(samples, waveform, method="linear")])
    assert expected.shape[1] >= 84 and expected[:, -1].any()
    np.testing.assert_array_equal(separate_blocks(samples, waveform, 1, method="linear")[0], expected)


@pytest.mark.parametrize("name", ["codes across subcarriers", "own constellation"])
def test_decisions_improve_the_estimate(tmp_path, name):
    waveform = load(tmp_path, **SIGNALS[name])
    channel = FadingChannel("EPA", waveform.transmitters, 4, waveform.sample_rate, 100)
    link = simulate_grid(waveform, channel, 56, 20)
    plain, decided = (estimate_grid(link.received, waveform, decision_directed=own).response for own in (False, True))
    assert np.sum(abs(decided - link.response) ** 2) < 0.7 * np.sum(abs(plain - link.response) ** 2)


def test_the_manuals_files_load(tmp_path):
    page = (Path(__file__).parents[2] / "docs/waveforms.md").read_text(encoding="utf-8")
    found = []
    for text in re.findall(r"```yaml\n(version.*?)```", page, re.DOTALL):
        (tmp_path / "page.yaml").write_text(text)
        found.append(load_waveform(tmp_path / "page.yaml"))
    assert [bool(waveform.covers) for waveform in found] == [False, True] and "*" in str(found[1])


def test_allocations_follow_one_another(tmp_path):
    waveform = load(tmp_path, **SIGNALS["allocations"])
    assert np.flatnonzero(waveform.pilots.any(axis=(0, 2))).tolist() == [0, 2, 4, 6, 7, 9, 11, 13, 17, 22, 27]
    assert waveform.data.sum(axis=1)[12:19].tolist() == [192, 144, 0, 0, 0, 64, 96]


def test_the_data_before_an_allocations_first_pilots_wait_for_them(tmp_path):
    halves = [({"to": -1}, 3), ({"from": 0}, 1)]
    allocations = [
        {"symbols": 14, "repeat": repeat, "pilots": [{"symbols": 9, "carriers": half}], "data": [{"carriers": half}]}
        for half, repeat in halves
    ]
    waveform = load(tmp_path, symbols=None, allocations=allocations)
    link = simulate_grid(waveform, FadingChannel("eva", 1, 2, waveform.sample_rate, 5, seed=1), 56, 20)
    squares = abs(estimate_grid(link.received, waveform).response - link.response) ** 2
    assert squares[:, :, 42:][:, :, waveform.data[42:]].mean() < 0.01


def test_training_may_come_in_the_middle(tmp_path):
    waveform = load(tmp_path, pilots=[PLAIN], training_symbols=[0, 1, 14], burst=True)
    assert waveform.training_symbols == 2 and np.flatnonzero(~waveform.data.any(axis=1)).tolist() == [0, 1, 14]


def test_silence_follows_its_symbol(tmp_path):
    waveform = load(tmp_path, pilots=[PLAIN], silence=[0, 5])
    samples = Transmitter(waveform).samples()[0]
    assert len(samples) == waveform.frame_len == 28 * 274 + 70
    assert waveform.symbol_starts([0, 1, 2, 28]).tolist() == [18, 292, 571, 7760]
    assert np.flatnonzero(samples == 0)[:6].tolist() == [548, 549, 550, 551, 552, 1101]


@pytest.mark.parametrize("root", [25, 29, 34])
def test_a_punctured_zadoff_chu_sequence_is_ltes_synchronisation_signal(tmp_path, root):
    group = {"symbols": 0, "carriers": {"from": -31, "to": 31, "except": 0}, "root": root, "length": 63}
    pilots = load(tmp_path, pilots=[group]).pilots[0, 0]
    n = np.arange(62)  # As 3GPP TS 36.211 writes it, in two halves.
    expected = np.exp(-1j * np.pi * root * np.where(n < 31, n * (n + 1), (n + 1) * (n + 2)) / 63)
    np.testing.assert_allclose(pilots[pilots != 0], expected, atol=1e-6)


@pytest.mark.parametrize("length", [None, 47])
def test_a_zadoff_chu_sequence_is_orthogonal_to_its_shifts_and_repeats_to_fill_the_comb(tmp_path, length):
    own = load(tmp_path, pilots=[PLAIN | {"root": 5, "length": length}]).pilots[0, 2]
    own, count = own[own != 0], length or 48
    np.testing.assert_allclose(abs(np.fft.fft(own[:count])), np.sqrt(count), rtol=1e-5)
    np.testing.assert_array_equal(own[count:], own[: 48 - count])


@pytest.mark.parametrize("name", ["bpsk", "16qam", "256qam"])
def test_a_named_constellation_given_as_points_has_the_same_soft_bits(name):
    rng = np.random.default_rng(0)
    cells, noise = rng.normal(size=(2, 900, 2)) @ [0.7, 0.7j], rng.uniform(0.01, 1, 900)
    cells[0, 0], noise[1] = np.nan, np.inf
    np.testing.assert_allclose(soft_bits(cells, noise, points(name)), soft_bits(cells, noise, name), atol=1e-3)
    np.testing.assert_allclose(nearest_points(cells[1], points(name)), nearest_points(cells[1], name), atol=1e-6)


def test_a_channel_file_keeps_all_of_the_waveform(tmp_path):
    waveform = load(tmp_path, **SIGNALS["precoding blocks"], silence=[0, 5], constellation=EIGHT_PSK)
    np.save(tmp_path / "air.npy", Transmitter(waveform, precode=True).samples(8))
    flags = ["--waveform", tmp_path / "link.yaml", "--rate", "7.68M", "--out", tmp_path / "out"]
    pytest.importorskip("gnuradio.gr")
    assert main(list(map(str, ["replay", tmp_path / "air.npy", *flags]))) == 0
    stored = read_channels(tmp_path / "out").waveform
    for name in ("precoding_block", "silences", "constellation", "pilots"):
        np.testing.assert_array_equal(getattr(stored, name), getattr(waveform, name))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": 1}, "cover needs version: 2"),
        ({"version": 1, "pilots": [PLAIN], "constellation": [1, -1]}, "constellation as a list needs version: 2"),
        ({"pilots": [COMB, ACROSS[1] | {"seed": 2}]}, r"antennas \(0, 1\), which are not orthogonal"),
        ({"precoding_block": [14, 2]}, "not orthogonal .* within each precoding block"),
        ({"precoding_block": [4, 48]}, "symbol 4 holds data, but its precoding block lacks a pilot"),
        ({"precoding_block": 14}, r"must be \(symbols, subcarriers\)"),
        ({"delay_window": [0, 10e-6]}, "pilots 4 carriers apart resolve 8.33 µs"),
        ({"pilots": [PLAIN | {"root": 3}]}, "pilot group 1: .*3 and 48 do"),
        ({"pilots": [COMB | {"root": 5}]}, "not both"),
        ({"constellation": [1, -1, "1j"]}, "2, 4, 8 and so on"),
        ({"constellation": [1, 1]}, "must all differ"),
        ({"silence": -1}, "a silence must be"),
        ({"allocations": [{"symbols": 2}]}, "each of them has its own"),
        ({"symbols": None, "pilots": None, "allocations": [{"symbols": 2, "pilots": [COMB]}]}, "allocation 1: pilot"),
        ({"symbols": None, "pilots": None, "allocations": [{"symbols": 999, "repeat": 999}]}, "number of symbols"),
    ],
)
def test_a_mistake_is_named(tmp_path, changes, cause):
    with pytest.raises(ValueError, match=rf"link\.yaml: .*{cause}"):
        load(tmp_path, **{"pilots": ACROSS} | changes)
