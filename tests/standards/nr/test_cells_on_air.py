"""Finding and following generated cells, whose modulator shares nothing with the receiver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.nr.air import Cell, with_noise
from sparsechan import Receiver, load_waveform
from sparsechan.simulation.transmitter import Transmitter
from sparsechan.standards.nr import STANDARD

RATE = 7.68e6


def receive(samples, rate=RATE, chunk=1 << 30, method="auto", **chosen):
    receiver = Receiver(load_waveform("nr", **chosen), len(samples), method, input_rate=rate)
    batches = [own for at in range(0, samples.shape[1], chunk) for own in receiver.push(samples[:, at : at + chunk])]
    return batches + receiver.flush(), receiver.summary()


def decoded(batches):
    """The half frame and the index of each good block."""
    fields = [frame.fields for batch in batches for frame in batch.frames if frame.crc_ok]
    return [(2 * own["frame_number"] + own["half_frame"], own["ssb_index"]) for own in fields]


def sent(cell, seconds):
    return [block[1:] for block in cell.blocks(seconds)]


@settings(max_examples=6)
@given(st.integers(0, 1007), st.sampled_from("ABC"), st.integers(0, 7), st.floats(-1, 1), st.floats(8e6, 13e6))
def test_one_block_is_found_anywhere_at_any_rate(cell_id, case, index, place, rate):
    cell = Cell(cell_id, case, {index: 1.0}, frequency=5e3 * (400_000 + cell_id), seed=cell_id)
    cell.offset = place * (rate / 2 - 120 * cell.spacing)
    start = cell.blocks(0.005)[0][0]
    skipped = max(round((start - 1e-4) * rate), 0)
    (batch,), summary = receive(with_noise(cell.samples(rate, start + 4e-4), 10, cell_id)[:, skipped:], rate)
    assert decoded([batch]) == [(0, index)]
    assert (summary["waveform"]["cell_id"], summary["waveform"]["carrier_spacing"]) == (cell_id, cell.spacing)
    found = summary["waveform"]["ssb_offset"] + summary["carrier_offset_hz"]
    assert found == pytest.approx(cell.offset, abs=0.02 * cell.spacing)
    assert (batch.symbols.sample + skipped) / rate == pytest.approx(start, abs=cell.prefix / 20)
    assert summary["snr_db"] == pytest.approx([10], abs=1)


@pytest.mark.parametrize(
    "cell",
    [
        Cell(case="A", gains={0: 0.5, 3: 1}, room=4, period=1, offset=-1.3e6),
        Cell(case="B", gains={0: 0.5, 1: 0.5, 2: 1, 7: 0.5}, period=2, first=1),
        Cell(case="C", gains={1: 0.5, 2: 0.5, 4: 1, 5: 0.5}, period=1),
        Cell(case="B", gains={1: 1, 2: 0.5}, room=4, first=3),
    ],
)
def test_every_block_of_every_pattern_is_decoded_in_either_half_frame(cell):
    batches, summary = receive(with_noise(cell.samples(RATE, 0.04), 10), method="linear")
    assert decoded(batches) == sent(cell, 0.04)
    assert summary["frames"]["found"] == len(batches) == len(decoded(batches))


def test_each_beam_has_its_own_channel_and_power():
    cell = Cell(gains={0: 1.0, 1: 0.1, 6: 0.3}, profile="tdl-c", doppler_hz=30, offset=100e3)
    batches, summary = receive(with_noise(cell.samples(RATE, 0.07, antennas=3), 30))
    frequencies, delays = np.arange(-120, 120) * 30e3, np.arange(0, 1e-6, 1e-9)
    powers = {index: [] for index in cell.gains}
    for batch, (start, _, index) in zip(batches, cell.blocks(0.07), strict=True):
        true = cell.gains[index] * cell.channel(index, 3).response([start + 7e-5], frequencies)[:, 0, 0]
        found = batch.channel.response()[:, 0, 2, 8:248] * np.sqrt(RATE / 30e3 / 256)
        # The timing and the phase are the receiver's own.
        fits = np.exp(-2j * np.pi * np.outer(delays, frequencies)) @ np.sum(found * true.conj(), axis=0)
        error = np.sum(abs(found) ** 2 + abs(true) ** 2) - 2 * abs(fits).max()
        assert error / true.size < 0.2e-3  # A fifth of the noise.
        powers[index].append(np.mean(abs(true) ** 2) / 256)
    assert [beam["beam"] for beam in summary["beams"]] == [0, 1, 6]
    for beam in summary["beams"]:
        assert beam["rsrp_db"] == pytest.approx(10 * np.log10(np.mean(powers[beam["beam"]])), abs=0.5)
        assert beam["frames"] == {"found": 4, "crc_ok": 4}


@pytest.mark.parametrize(("clock_ppm", "period"), [(-80, 4), (40, 32)])
def test_a_poor_crystal_is_followed(clock_ppm, period):
    cell, seconds = Cell(case="A", gains={0: 1, 3: 1}, offset=71e3, period=period), period * 0.017 + 0.05
    batches, summary = receive(with_noise(cell.samples(3.84e6, seconds, clock_ppm=clock_ppm), 5), 3.84e6)
    assert decoded(batches) == sent(cell, seconds)
    assert summary["clock_offset_ppm"] == pytest.approx(clock_ppm, abs=2)
    assert summary["waveform"]["ssb_offset"] + summary["carrier_offset_hz"] == pytest.approx(71e3, abs=150)


def test_how_the_stream_is_cut_changes_nothing():
    samples = with_noise(Cell(gains={0: 1, 5: 0.5}, profile="eva").samples(RATE, 0.025, 2), 10)
    (whole, summary), (chunks, again) = receive(samples), receive(samples, chunk=4099)
    assert summary == again and len(whole) == 4
    for one, other in zip(whole, chunks, strict=True):
        np.testing.assert_array_equal(one.cells, other.cells)


@pytest.mark.parametrize("told", ["how many", "that some", "nothing"])
def test_it_goes_on_after_samples_are_lost(told):
    cell, rate = Cell(case="A", gains={1: 1}), 3.84e6
    samples, receiver = with_noise(cell.samples(rate, 0.2), 10), Receiver(load_waveform("nr"), 1, input_rate=rate)
    batches = receiver.push(samples[:, :170_000])
    if told != "nothing":
        batches += receiver.interrupt(77_777 if told == "how many" else None)
    batches += receiver.push(samples[:, 247_777:]) + receiver.flush()
    missed = {12, 16, 20, 24} if told == "nothing" else {12}
    assert {half for half, _ in set(sent(cell, 0.2)) - set(decoded(batches))} <= missed
    assert len({id(batch.symbols.waveform) for batch in batches}) == 1


def test_a_beam_that_appears_later_is_picked_up_within_80_ms():
    first, second = Cell(case="A"), Cell(case="A", gains={2: 1.0}, first=36)
    batches, _ = receive(
        with_noise(first.samples(3.84e6, 0.27) + second.samples(3.84e6, 0.27), 10), 3.84e6, method="linear"
    )
    assert set(sent(first, 0.27) + sent(second, 0.27)[4:]) <= set(decoded(batches))


def test_a_dead_antenna_a_tone_and_broken_samples_do_no_harm():
    cell = Cell(gains={0: 1, 1: 1}, offset=-90e3, profile="tdl-c")
    samples = with_noise(cell.samples(RATE, 0.045, 3), 10) + 2 + 2 * np.exp(0.3j * np.arange(round(0.045 * RATE)))
    samples[0], samples[1, 5::9973] = 0, np.nan
    batches, summary = receive(1e-6 * samples)
    assert decoded(batches) == sent(cell, 0.045) and summary["snr_db"][0] is None


def test_a_block_far_above_the_noise_is_no_spike():
    cell = Cell(first=1)
    assert decoded(receive(with_noise(cell.samples(RATE, 0.02), 70))[0]) == [(1, 0)]


def test_two_fading_paths_stay_where_they_are():
    cell = Cell(case="A", profile="sfn", doppler_hz=20)
    batches, summary = receive(with_noise(cell.samples(3.84e6, 0.4), 30), 3.84e6)
    late = [batch.symbols.sample - 3.84e6 * start for batch, (start, *_) in zip(batches, cell.blocks(0.4), strict=True)]
    assert np.ptp(late[8:]) < 0.5 and abs(summary["clock_offset_ppm"]) < 1  # They are 15 samples apart.
    assert summary["delay_spread_s"] == pytest.approx(2e-6, rel=0.15)


def test_a_block_under_the_noise_is_found():
    cell = Cell(gains={3: 1.0}, offset=-61e3)
    assert decoded(receive(with_noise(cell.samples(RATE, 0.045, 2), -6))[0]) == sent(cell, 0.045)


@pytest.mark.parametrize("kind", ["noise", "zeros", "lte", "mirrored"])
def test_other_signals_hold_no_cell(kind):
    samples = {
        "noise": lambda: with_noise(np.zeros((2, 60_000)), 0),
        "zeros": lambda: np.zeros((1, 200_000)),
        "lte": lambda: Transmitter(load_waveform("lte", prb=25, ports=1)).samples(1),
        "mirrored": lambda: Cell().samples(RATE, 0.002).conj(),
    }[kind]()
    batches, summary = receive(samples)
    assert not batches and not summary["found"] and summary["beams"] == []


def test_cells_are_listed_strongest_first_and_each_can_be_asked_for():
    cells = [Cell(7, "A", {1: 0.5}, -3.9e6), Cell(500, "B", {0: 1.0}, 2.4e6), Cell(501, "B", {0: 0.7}, 2.4e6, seed=1)]
    samples = with_noise(sum(cell.samples(15.36e6, 0.002) for cell in cells), 20)
    search = STANDARD.cell_search(load_waveform("nr"), 1, 15.36e6)
    assert [own.parameters["cell_id"] for own in search.search(samples, ())] == [500, 501, 7]
    assert [own.parameters["cell_id"] for own in search.search(samples, {501})] == [500, 7]
    for chosen, wanted in (
        ({}, 500),
        ({"cell_id": 501}, 501),
        ({"carrier_spacing": 15e3}, 7),
        ({"ssb_offset": -4e6}, 7),
    ):
        summary = receive(samples, 15.36e6, method="linear", **chosen)[1]
        assert (summary["waveform"]["cell_id"], summary["frames"]["crc_ok"]) == (wanted, 1)
    assert summary["carrier_offset_hz"] == pytest.approx(100e3, abs=200)


@pytest.mark.parametrize(("method", "cell_id"), [("linear", 0), ("fri-perk", 3), ("ra-ormp", 4), ("irregular-cg", 1)])
def test_other_methods_take_the_blocks_too(method, cell_id):
    cell = Cell(cell_id, gains={0: 1, 1: 1}, profile="tdl-c")
    assert decoded(receive(with_noise(cell.samples(RATE, 0.001, 2), 10), method=method)[0]) == [(0, 0), (0, 1)]
