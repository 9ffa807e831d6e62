import numpy as np
import pytest

from sparsechan import load_waveform
from sparsechan.link.receiver import Receiver
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments, complex_noise
from sparsechan.simulation.transmitter import Transmitter
from sparsechan.standards.dvbt import STANDARD
from sparsechan.standards.dvbt.layout import GUARDS, MODES

SILENCE = 5000


def signal(mode="2k", guard="1/4", frames=3):
    waveform = load_waveform("dvbt", mode=mode, guard=guard, constellation="16qam", code_rate="3/4")
    return waveform, Transmitter(waveform).samples(frames)


def echoed(samples, delay, gain):
    both = np.pad(samples, ((0, 0), (SILENCE, delay + 30))) + gain * np.pad(samples, ((0, 0), (SILENCE + delay, 30)))
    return both / both.std()


def found_in(samples, **settings):
    synchroniser = STANDARD.synchroniser(load_waveform("dvbt", **settings), len(samples))
    return synchroniser.push(samples) + synchroniser.flush()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("guard", GUARDS)
def test_open_settings_are_found_and_the_timing_follows_the_earlier_weaker_echo(mode, guard):
    waveform, sent = signal(mode, guard, frames=2)
    radio = Impairments(1, waveform.sample_rate, 0.3, carrier_offset_hz=-41_000, clock_ppm=60 if mode == "2k" else 0)
    found = found_in(radio.apply(echoed(sent, int(0.8 * waveform.prefixes[0]), 1.5j)))
    assert found[0].waveform.parameters == waveform.parameters
    starts = [symbols.sample / (1 + 1e-6 * symbols.clock_offset_ppm) for symbols in found if symbols.first == 0]
    np.testing.assert_allclose(starts, SILENCE + waveform.frame_len * np.arange(2), atol=2)
    assert found[-1].carrier_offset_hz == pytest.approx(-41_000, abs=20)


@pytest.mark.parametrize("guard", ["1/32", "1/4"])
def test_the_estimate_holds_both_ends_of_a_long_echo(guard):
    waveform, sent = signal(guard=guard)
    delay = int(0.95 * waveform.prefixes[0])
    receiver = Receiver(waveform, 1)
    got = receiver.push(Impairments(1, waveform.sample_rate, 0.03).apply(echoed(sent, delay, 1))) + receiver.flush()
    assert [frame.fields["frame"] for batch in got for frame in batch.frames if frame.crc_ok] == [0, 1, 2]
    statistics = got[-1].channel.statistics
    strongest = np.sort(statistics.delays[np.argsort(statistics.powers)[-2:]])
    np.testing.assert_allclose(strongest * waveform.sample_rate, [0, delay], atol=1)


@pytest.mark.parametrize("guard", ["1/32", "1/4"])
def test_every_tps_passes_on_a_moving_channel(guard):
    waveform, sent = signal("8k", guard)
    faded = FadingChannel("tu6", 1, 1, waveform.sample_rate, 50).apply_all(sent)
    receiver = Receiver(waveform, 1)
    got = receiver.push(Impairments(1, waveform.sample_rate, 0.1).apply(faded)) + receiver.flush()
    assert [frame.crc_ok for batch in got for frame in batch.frames] == [True] * 3


def test_a_gap_that_nobody_announces_costs_two_frames_at_most():
    waveform, sent = signal(frames=7)
    length, lost = waveform.frame_len, 54_321
    found = found_in(np.delete(sent, np.s_[3 * length + 9000 : 3 * length + 9000 + lost], axis=1), mode="2k")
    starts = [symbols.sample for symbols in found if symbols.first == 0]
    np.testing.assert_allclose(starts[-2:], length * np.arange(5, 7) - lost, atol=2)


def test_nothing_is_found_in_noise_in_another_signal_or_with_the_wrong_settings():
    assert found_in(complex_noise(np.random.default_rng(0), (1, 500_000))) == []
    assert found_in(Transmitter(load_waveform("mimo-comb", transmitters=1, fft_len=2048)).samples(8)) == []
    sent = signal(frames=2)[1]
    assert found_in(sent, mode="8k") == found_in(sent[:, :100_000]) == found_in(sent[:, :9000]) == []


def test_a_setting_that_the_tps_overrules_is_named():
    found = found_in(signal(frames=2)[1], mode="2k", constellation="16qam", code_rate="7/8")[0]
    assert [note.text for note in found.notes] == [
        "the TPS says that the code_rate is 3/4, which was used in place of 7/8"
    ]
