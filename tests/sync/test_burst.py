import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan import Waveform
from sparsechan.simulation.impairments import Impairments, complex_noise
from sparsechan.simulation.transmitter import Transmitter
from sparsechan.sync.bursts.synchroniser import BurstSynchroniser
from sparsechan.waveform.sequences import pilot_sequence


def bursty(fft_len=64, prefix=16, training=2, transmitters=1):
    """One sample a second for each subcarrier, so that CFOs read in subcarriers. Antennas train in turn."""
    carriers = np.arange(-fft_len * 3 // 8, fft_len * 3 // 8)
    pilots = np.zeros((transmitters, training * transmitters + 3, fft_len), complex)
    for symbol in range(training * transmitters):
        pilots[symbol // training, symbol, carriers + fft_len // 2] = pilot_sequence(symbol, len(carriers))
    return Waveform(
        pilots=pilots, sample_rate=fft_len, prefixes=prefix, carriers=carriers, burst=True,
        training_symbols=training * transmitters,
    )  # fmt: skip


def heard(waveform, gap, frames=6, offset=1.3):
    sent = Transmitter(waveform).samples(frames, gap).sum(axis=0)
    return Impairments(2, waveform.sample_rate, 0.02, offset).apply([sent, 0.5j * sent])


def synchronise(waveform, samples, cuts=()):
    synchroniser = BurstSynchroniser(waveform, len(samples))
    chunks = np.split(samples, sorted(cuts), axis=1)
    return [burst for chunk in chunks for burst in synchroniser.push(chunk)] + synchroniser.flush()


@pytest.mark.parametrize("gap", [0, 500])
@pytest.mark.parametrize("shape", [(64, 16, 1, 1), (256, 32, 2, 1), (1024, 72, 1, 1), (64, 16, 2, 3), (75, 15, 2, 1)])
def test_each_burst_is_found_with_its_time_and_offset(shape, gap):
    waveform = bursty(*shape)
    bursts = synchronise(waveform, heard(waveform, gap))
    assert [burst.sample for burst in bursts] == pytest.approx(gap + np.arange(6) * (gap + waveform.frame_len), abs=2)
    assert [burst.carrier_offset_hz for burst in bursts] == pytest.approx([1.3] * 6, abs=0.05)
    assert {burst.values.shape for burst in bursts} == {(2, waveform.symbols, waveform.fft_len)}


@given(st.lists(st.integers(0, 3000), max_size=40))
def test_the_result_does_not_depend_on_how_the_stream_is_cut(cuts):
    waveform = bursty()
    samples = heard(waveform, 100)
    for whole, cut in zip(synchronise(waveform, samples), synchronise(waveform, samples, cuts), strict=True):
        assert whole.sample == cut.sample
        assert np.array_equal(whole.values, cut.values)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30, 1e9])
def test_a_bad_sample_costs_no_other_burst(bad):
    waveform = bursty()
    samples = heard(waveform, 300)
    clean = synchronise(waveform, samples)
    samples[0, [10, 350]] = bad
    bursts = synchronise(waveform, samples)
    assert all(np.isfinite(burst.values).all() for burst in bursts)
    assert all(np.array_equal(a.values, b.values) for a, b in zip(clean[1:], bursts[-5:], strict=True))


@pytest.mark.parametrize("kind", ["silence", "noise", "dc", "tone"])
def test_nothing_is_found_where_there_is_no_burst(kind):
    noise, times = complex_noise(np.random.default_rng(0), (1, 100_000)), np.arange(100_000)
    samples = {"silence": 0 * noise, "noise": noise, "dc": noise + 30, "tone": noise + 30 * np.exp(0.7j * times)}[kind]
    assert synchronise(bursty(), samples) == []


def test_samples_count_across_a_gap():
    waveform = bursty()
    samples, synchroniser = heard(waveform, 300, frames=1), BurstSynchroniser(waveform, 2)
    bursts = (
        synchroniser.push(samples) + synchroniser.interrupt(1000) + synchroniser.push(samples) + synchroniser.flush()
    )
    assert bursts[1].sample - bursts[0].sample == samples.shape[1] + 1000


def test_training_that_cannot_be_found_is_refused():
    with pytest.raises(ValueError, match="nothing repeats"):
        BurstSynchroniser(bursty(prefix=0), 1)
    untrained = Waveform(pilots=bursty().pilots, sample_rate=1, prefixes=16, carriers=bursty().carriers, burst=True)
    with pytest.raises(ValueError, match="set training_symbols"):
        BurstSynchroniser(untrained, 1)
