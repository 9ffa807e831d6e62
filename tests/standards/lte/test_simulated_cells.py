from itertools import cycle, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsechan import load_waveform
from sparsechan.coding.scrambling import qpsk
from sparsechan.link.receiver import Receiver
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments, complex_noise
from sparsechan.simulation.transmitter import Transmitter
from sparsechan.standards.lte import STANDARD, cell_search, survey
from sparsechan.standards.lte.broadcast import BroadcastChannel
from sparsechan.standards.lte.cell import Cell

IDENTITY = ("cell_id", "prb", "ports", "duplex", "prefix")
LAYOUTS = list(product((1, 2, 4), ("FDD", "TDD"), ("normal", "extended")))


def received(frames=4, antennas=1, profile="eva", seed=0, **cell):
    """A cell's signal, at the power that it was sent with."""
    waveform = load_waveform("lte", **{"prb": 6, "ports": 2, **cell})
    sent = Transmitter(waveform, seed).samples(frames)
    samples = FadingChannel(profile, len(sent), antennas, waveform.sample_rate, 10, seed).apply_all(sent)
    return samples * np.sqrt(np.sum(sent.var(axis=1)) / samples.var())


def through_radio(samples, snr_db, offset_hz=0.0, clock_ppm=0.0, rate=1.92e6):
    return Impairments(len(samples), rate, 10 ** (-snr_db / 10), offset_hz, clock_ppm).apply(samples)


def receive(samples, **asked):
    """Return the last symbols, or None, and the numbers of the frames whose MIB passed."""
    receiver = Receiver(load_waveform("lte", **{"fft_len": 128, **asked}), len(samples))
    batches = receiver.push(samples) + receiver.flush()
    numbers = [frame.fields["frame_number"] for batch in batches for frame in batch.frames if frame.crc_ok]
    return batches[-1].symbols if batches else None, numbers


@pytest.mark.parametrize(("layout", "prb"), list(zip(LAYOUTS, cycle((6, 25, 100, 50, 75, 15, 6, 15, 25, 6)))))
def test_every_kind_of_cell_is_found_and_gives_all_its_mibs(layout, prb):
    cell = dict(zip(IDENTITY, (41 * LAYOUTS.index(layout) + 7, prb, *layout), strict=True))
    rate = load_waveform("lte", **cell).sample_rate
    samples = through_radio(received(3, **cell), 10, -23_456, rate=rate)
    symbols, numbers = receive(samples, fft_len=None, sample_rate=rate)
    assert {name: symbols.waveform.parameters[name] for name in IDENTITY} == cell
    assert numbers == [0, 1, 2]


@pytest.mark.parametrize(("prb", "layout"), list(product((6, 15, 25, 50, 75, 100), LAYOUTS[::5] + LAYOUTS[-1:])))
def test_the_broadcast_channel_starts_with_a_whole_diversity_group(prb, layout):
    waveform = load_waveform("lte", **dict(zip(IDENTITY, (prb, prb, *layout), strict=True)))
    rows = waveform.data[waveform.symbols // 20 :][:4]
    centre = rows[:, waveform.fft_len // 2 - 36 : waveform.fft_len // 2 + 37]
    assert centre.sum() == (240 if layout[2] == "normal" else 216)
    assert not np.any(rows[:, : waveform.fft_len // 2 - 36].sum(axis=1) % layout[0])


@settings(max_examples=10)
@given(
    st.integers(0, 503), st.sampled_from(LAYOUTS), st.floats(-200e3, 200e3), st.floats(-100, 100), st.integers(0, 19199)
)
def test_any_identity_offset_clock_and_start_are_found(cell_id, layout, offset_hz, clock_ppm, start):
    cell = dict(zip(IDENTITY, (cell_id, 6, *layout), strict=True))
    symbols, numbers = receive(through_radio(received(6, seed=cell_id, **cell), 5, offset_hz, clock_ppm)[:, start:])
    assert {name: symbols.waveform.parameters[name] for name in IDENTITY} == cell
    assert symbols.carrier_offset_hz == pytest.approx(offset_hz, abs=50)
    assert numbers[-5:] == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(("tdd_config", "dwpts"), [(0, 3), (1, 9), (2, 12), (3, 6), (4, 9), (5, 3), (6, 12)])
def test_the_uplink_subframes_are_found_under_a_phone_nearby(tdd_config, dwpts):
    samples = received(cell_id=200, tdd_config=tdd_config, dwpts=dwpts)
    samples.reshape(4, 10, -1)[:, 2] += complex_noise(np.random.default_rng(0), (4, 1920), 100)
    symbols, numbers = receive(through_radio(samples, 5, 9000))
    assert (symbols.waveform.parameters["tdd_config"], symbols.waveform.parameters["dwpts"]) == (tdd_config, dwpts)
    assert numbers == [0, 1, 2, 3]


@pytest.mark.parametrize(("other", "delay"), [(101, 0), (103, 0), (103, 7000)])
def test_the_strongest_cell_is_taken_unless_another_is_asked_for(other, delay):
    weaker = 0.6 * np.roll(received(antennas=2, cell_id=other, seed=1), delay, axis=1)
    samples = through_radio(received(antennas=2, cell_id=100) + weaker, 20, 5000)
    assert receive(samples)[0].waveform.parameters["cell_id"] == 100
    symbols, numbers = receive(samples, cell_id=other)
    assert symbols.waveform.parameters["cell_id"] == other
    assert len(numbers) >= 3
    assert receive(samples, cell_id=106, prb=6, ports=2)[0] is None


def test_four_antennas_find_a_cell_far_below_the_noise():
    symbols, numbers = receive(through_radio(received(8, 4, cell_id=55), -11, 61e3, 30))
    assert symbols.waveform.parameters["cell_id"] == 55
    assert len(numbers) >= 4


@pytest.mark.parametrize(("delay", "sizes"), [(10, (0.3, 0.6)), (13, (0.5, 1)), (13, (1, 0.4)), (6, (0.2, 1))])
def test_a_cell_is_found_though_its_synchronisation_signals_show_another_path_than_the_strongest(delay, sizes):
    first, second = Transmitter(load_waveform("lte", cell_id=88, prb=6, ports=2)).samples(4)
    samples = sizes[0] * first + sizes[1] * np.roll(first, delay) + np.roll(second, 0 if sizes[1] > sizes[0] else delay)
    assert len(receive(through_radio(samples[None], 20, 2500))[1]) >= 3


@pytest.mark.parametrize(("seed", "duplex", "ports"), [(0, "FDD", 2), (1, "FDD", 1), (2, "TDD", 2), (3, "FDD", 4)])
def test_a_cell_is_found_at_once_with_900_hz_of_doppler(seed, duplex, ports):
    sent = Transmitter(load_waveform("lte", cell_id=40 + seed, prb=6, ports=ports, duplex=duplex)).samples(4)
    samples = through_radio(FadingChannel("eva", ports, 1, 1.92e6, 900, seed).apply_all(sent), 15, 31e3)
    sync = STANDARD.synchroniser(load_waveform("lte", fft_len=128), 1)
    found = sync.push(samples)
    assert (found[0].first, found[0].waveform.parameters["ports"]) == (0, ports)
    assert found[-1].carrier_offset_hz == pytest.approx(31e3, abs=300)


@pytest.mark.parametrize("start_ms", [5, 22, 33])
def test_a_loud_burst_hides_no_cell(start_ms):
    samples = through_radio(received(cell_id=9), 10)
    samples[:, 1920 * start_ms :][:, :1920] += complex_noise(np.random.default_rng(0), (1, 1920), 1e5)
    assert len(receive(samples)[1]) >= 3


def test_a_setting_widens_the_range_of_the_frequency_offset():
    samples = through_radio(received(cell_id=9, fft_len=256), 10, -480e3, rate=3.84e6)
    assert receive(samples, fft_len=256)[0] is None
    symbols, numbers = receive(samples, fft_len=256, max_cfo="500k")
    assert (symbols.carrier_offset_hz, numbers) == (pytest.approx(-480e3, abs=50), [0, 1, 2, 3])
    with pytest.raises(ValueError, match="max_cfo must be from 0 to half the sample rate"):
        load_waveform("lte", prb=6, max_cfo=1e6)


@pytest.mark.parametrize(("prb", "ports", "fft_len"), [(50, 1, 1024), (25, 2, 1024), (15, 4, 256), (6, 1, 512)])
def test_a_test_model_whose_mib_is_all_zeros_is_measured_by_its_reference_signals(monkeypatch, prb, ports, fft_len):
    with monkeypatch.context() as patch:
        patch.setattr(BroadcastChannel, "encode", lambda self, mib: qpsk(self._scrambling[mib.place]))
        samples = through_radio(received(3, cell_id=1, prb=prb, ports=ports, fft_len=fft_len), 20, rate=fft_len * 15e3)
    receiver = Receiver(load_waveform("lte", fft_len=fft_len), 1)
    batches = receiver.push(samples) + receiver.flush()
    assert [batches[0].symbols.waveform.parameters[name] for name in ("prb", "ports")] == [prb, ports]
    assert all(frame.fields.get("prb", prb) == prb for batch in batches for frame in batch.frames)
    assert ("all zeros" in " ".join(receiver.summary()["notes"])) == (prb != 6)


@pytest.mark.parametrize("kind", ["noise", "another cell"])
def test_false_alarms_are_as_rare_as_stated(monkeypatch, kind):
    rng, trials = np.random.default_rng(0), 100
    samples = complex_noise(rng, (1, 38400)) if kind == "noise" else received(2, cell_id=301).astype(np.complex64)
    passed = sum(bool(cell_search._identify(samples, Cell(0), None, time, 0, 0)) for time in rng.uniform(0, 9600, 600))
    assert passed <= 2 * 600 * cell_search.FALSE_SSS_RATE
    monkeypatch.setattr(survey, "FALSE_PILOT_RATE", 0.5)
    if kind == "noise":  # The rate is for what repeats in every frame. Noise that does not passes far less often.
        samples = np.tile(samples[:, :19200], 2)
    candidates = [cell_search.Candidate(Cell(cell_id), rng.uniform(0, 19200), 0, 0) for cell_id in range(trials)]
    assert 0 < sum(survey.Survey(samples, candidate).real for candidate in candidates) <= trials * 0.5


def test_a_strong_tone_in_the_band_hides_no_cell():
    samples = received(cell_id=9)
    tone = 10 * np.exp(2j * np.pi * 0.1037 * np.arange(samples.shape[1]))
    symbols, _ = receive(through_radio(samples + tone, 20, -3000))
    assert symbols.waveform.parameters["cell_id"] == 9
    assert symbols.carrier_offset_hz == pytest.approx(-3000, abs=50)


def test_a_retune_to_another_cell_is_followed_within_three_frames():
    sync = STANDARD.synchroniser(load_waveform("lte", fft_len=128), 1)
    assert sync.push(through_radio(received(cell_id=10), 10, 4000))
    sync.interrupt(None)
    found = sync.push(through_radio(received(3, cell_id=411, prb=50, duplex="TDD", fft_len=128), 10, -9000))
    assert found[0].resumed
    assert [found[0].waveform.parameters[name] for name in ("cell_id", "prb", "duplex")] == [411, 50, "TDD"]


@pytest.mark.parametrize("length", [0, 100, 2000, 9000, 160_000])
@pytest.mark.parametrize("asked", [{}, {"cell_id": 1, "prb": 6, "ports": 1}])
def test_noise_and_silence_hold_no_cell(length, asked):
    noise = complex_noise(np.random.default_rng(length), (1, length))
    for samples in (noise, np.zeros_like(noise), np.ones_like(noise)):
        assert receive(samples, **asked)[0] is None


def test_the_decoder_takes_any_chunks_and_passes_nothing_for_silence():
    waveform = load_waveform("lte", cell_id=7, prb=15, ports=1)
    grid, decoder = STANDARD.frame_grid(waveform, 1023, np.random.default_rng(0)), STANDARD.decoder(waveform)
    noise = np.full(grid.shape, 0.1, np.float32)
    (frame,) = [frame for n in range(140) for frame in decoder.push(grid[:, n : n + 1], noise[:, n : n + 1], n)]
    assert (frame.crc_ok, frame.fields["frame_number"], frame.fields["prb"]) == (True, 1023, 15)
    assert decoder.push(grid[:, :8], noise[:, :8], 0) + decoder.push(grid[:, 9:], noise[:, 9:], 9) == []
    for cells, variances in ((0 * grid, noise), (grid, np.inf * noise), (np.nan * grid, noise)):
        assert [frame.crc_ok for frame in decoder.push(cells, variances, 0)] == [False]


def test_the_evm_does_not_count_a_boost_of_the_broadcast_channel():
    waveform, rng = load_waveform("lte", cell_id=7, prb=6, ports=1), np.random.default_rng(0)
    grid = STANDARD.frame_grid(waveform, 0, rng)
    cells = 1.4 * (grid + complex_noise(rng, grid.shape, 0.01))
    (frame,) = STANDARD.decoder(waveform).push(cells, np.full(grid.shape, 0.02, np.float32), 0)
    assert frame.fields["evm"] == pytest.approx(0.1, rel=0.1)
