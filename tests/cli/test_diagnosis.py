"""When few frames pass, a note names the flag that helps, and only one that does."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from scipy.io import wavfile

from sparsechan import load_waveform
from sparsechan.cli import main, replay
from sparsechan.recording import open_recording
from sparsechan.recording.blind import repetition_lags
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.transmitter import Transmitter


def advice(capfd, words):
    main(["replay", *words.split(), "--json"])
    return [note for note in json.loads(capfd.readouterr().out)["notes"] if "trial" in note]


@pytest.mark.parametrize(
    ("words", "flags"),
    [
        ("lte/f806_s1.92_bw1.2_0.08s_rtlsdr.bin --waveform lte --rate 1.92M --datatype ci16", "with --datatype cu8"),
        ("lte/f806_s1.92_bw1.2_0.08s_rtlsdr.bin --waveform lte --rate 2.048M --datatype cu8", "with --rate 1.92M"),
        ("wifi/dot11a_24mbps.ci16 --waveform wifi --rate 25M", "with --rate 20M"),
        ("wifi/dot11a_24mbps.ci16 --waveform wifi --rate 20M --swap-iq", "without --swap-iq"),
    ],
)
def test_real_recordings_with_a_wrong_flag(shared, capfd, monkeypatch, words, flags):
    monkeypatch.chdir(shared / "data")
    [note] = advice(capfd, words)
    assert f": {flags}, " in note


@pytest.mark.parametrize(
    ("spoil", "given_flags", "flags"),
    [
        (np.conj, "--rate 5M", "with --swap-iq"),
        (lambda x: signal.resample_poly(x, 5, 4), "--rate 5M", "with --rate 6.25M"),
        (lambda x: signal.resample_poly(x, 4, 1) * 1j ** np.arange(4 * len(x)), "--rate 20M", "with --offset 5M"),
    ],
)
def test_a_waveform_without_a_checksum(tmp_path, capfd, monkeypatch, spoil, given_flags, flags):
    monkeypatch.chdir(tmp_path)
    sent = spoil(Transmitter(load_waveform("mimo-comb", transmitters=1)).samples(10)[0])
    np.save("x.npy", sent + complex_noise(np.random.default_rng(0), sent.shape, 0.01))
    [note] = advice(capfd, f"x.npy --waveform mimo-comb --set transmitters=1 {given_flags}")
    assert f": {flags}, " in note


@pytest.mark.parametrize(("up", "down", "own"), [(2, 1, "2500000"), (5, 2, "2000000"), (10, 1, "500000")])
def test_an_oversampled_link_that_takes_the_recordings_rate(tmp_path, capfd, monkeypatch, up, down, own):
    monkeypatch.chdir(tmp_path)
    sent = signal.resample_poly(Transmitter(load_waveform("gr-ofdm")).samples(20)[0], up, down)
    np.save("x.npy", sent + complex_noise(np.random.default_rng(0), sent.shape, 1e-3))
    [note] = advice(capfd, "x.npy --waveform gr-ofdm --rate 5M")
    assert f": with --set sample_rate={own}, " in note


def test_the_rate_of_a_standard_that_may_use_a_shorter_fft(tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    waveform = load_waveform("dvbt", mode="2k", guard="1/8", constellation="qpsk")
    np.save("x.npy", signal.resample_poly(Transmitter(waveform).samples(2)[0], 35, 32))
    [note] = advice(capfd, f"x.npy --waveform dvbt --rate {waveform.sample_rate}")
    assert ": with --rate 10M, " in note


def test_a_modem_in_a_mono_wav_decodes_at_the_offset_that_is_named(tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    layout = {"fft_len": 64, "sample_rate": 3000, "prefix": 16, "symbols": 12, "constellation": "qpsk"}
    layout |= {"carriers": {"from": -20, "to": 20}, "pilots": [{"carriers": list(range(-20, 21, 4))}]}
    (tmp_path / "modem.yaml").write_text(json.dumps({"version": 1, **layout}))
    sent = signal.resample_poly(Transmitter(load_waveform("modem.yaml")).samples(10)[0], 4, 1)
    audio = (sent * np.exp(2j * np.pi * 1500 / 12000 * np.arange(len(sent)))).real
    wavfile.write("modem.wav", 12000, (4000 * audio + np.random.default_rng(0).normal(0, 30, len(sent))).astype("i2"))
    [note] = advice(capfd, "modem.wav --waveform modem.yaml")
    assert ": with --offset 1500, " in note
    assert main(["replay", "modem.wav", "--waveform", "modem.yaml", "--offset", "1500", "--json"]) == 0
    summary = json.loads(capfd.readouterr().out)
    assert summary["frames"]["found"] == 10 and summary["evm"] < 0.05


@pytest.mark.parametrize(("level", "runs"), [(1, 1), (0, 2)])
def test_a_good_signal_costs_no_trial_and_noise_one(tmp_path, capfd, monkeypatch, level, runs):
    monkeypatch.chdir(tmp_path)
    sent = Transmitter(load_waveform("lte", cell_id=5, prb=6, ports=1)).samples(4)
    (level * sent + complex_noise(np.random.default_rng(0), sent.shape, 0.01)).astype("c8").tofile("x.cf32")
    built, build = [], replay.replay_from
    monkeypatch.setattr(replay, "replay_from", lambda *arguments: built.append(1) or build(*arguments))
    assert advice(capfd, "x.cf32 --waveform lte --rate 1.92M") == [] and len(built) == runs


@given(st.integers(32, 1024), st.floats(0, 1), st.integers(0, 99))
def test_a_cyclic_prefix_shows_the_fft_size_beside_dc_and_a_tone(fft_len, cycles, seed):
    symbols = complex_noise(np.random.default_rng(seed), (60_000 // fft_len, fft_len))
    sent = np.hstack([symbols[:, -fft_len // 8 :], symbols]).ravel()
    assert repetition_lags(sent + 0.3 + 0.3 * np.exp(2j * np.pi * cycles * np.arange(len(sent))))[0] == pytest.approx(
        fft_len, abs=0.3
    )


@given(st.sampled_from([8, 16]), st.sampled_from(["iu", "ui"]), st.floats(0.03, 0.4), st.floats(0.001, 5))
def test_the_wrong_signedness_is_named_and_the_right_one_never(tmp_path, bits, kinds, level, any_level):
    def notes(rms, kind):
        half, values = 2 ** (bits - 1), np.random.default_rng(0).normal(0, rms, 20_000)
        stored = (values * half).round().clip(-half, half - 1) + half * (kinds[0] == "u")
        stored.astype(f"<{kinds[0]}{bits // 8}").tofile(tmp_path / "x.bin")
        return " ".join(open_recording(tmp_path / "x.bin", "1M", f"c{kind}{bits}").notes)

    assert f"looks like c{kinds[0]}{bits}" in notes(level, kinds[1])
    assert "looks like" not in notes(any_level, kinds[0])
