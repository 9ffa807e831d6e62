from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsechan import load_waveform
from sparsechan.equalization.demapper import evm
from sparsechan.link.chain import Chain
from sparsechan.link.receiver import Receiver
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments
from sparsechan.simulation.transmitter import Transmitter

WAVEFORM = load_waveform("mimo-comb")


@pytest.fixture(scope="module")
def samples():
    faded = FadingChannel("eva", 2, 4, WAVEFORM.sample_rate, 30).apply_all(Transmitter(WAVEFORM).samples(8))
    return Impairments(4, WAVEFORM.sample_rate, 0.01, 1234, 10).apply(faded)[:, 3000:]


def receive(pieces, **options):
    receiver = Receiver(WAVEFORM, 4, **options)
    return [batch for piece in pieces for batch in receiver.push(piece)] + receiver.flush()


@pytest.mark.parametrize("lookahead", [None, 0, 6])
def test_every_symbol_comes_out_once_and_equalized(samples, lookahead):
    batches = receive([samples], lookahead=lookahead)
    ends = [batch.symbols.sample + 544 * batch.channel.symbols for batch in batches]
    np.testing.assert_allclose([batch.symbols.sample for batch in batches[1:]], ends[:-1], atol=0.2)
    assert batches[0].symbols.sample < 544
    assert ends[-1] > samples.shape[1] - 544
    assert evm(batches[-2].cells, batches[-2].noise, "qpsk") < 0.12


def test_how_the_stream_is_cut_changes_nothing(samples):
    for whole, cut in zip(receive([samples]), receive(np.array_split(samples, 37, axis=1)), strict=True):
        np.testing.assert_array_equal(whole.cells, cut.cells)


def test_it_carries_on_after_a_gap(samples):
    receiver = Receiver(WAVEFORM, 4)
    before = receiver.push(samples[:, :40_000]) + receiver.interrupt(7777)
    after = receiver.push(samples[:, 47_777:]) + receiver.flush()
    assert [batch.symbols.resumed for batch in before + after].count(True) == 2
    assert after[0].symbols.sample == pytest.approx(47_777, abs=544)
    assert evm(after[1].cells, after[1].noise, "qpsk") < 0.12


@settings(max_examples=6)
@given(pieces=st.integers(1, 40), gap=st.integers(0, 39), lookahead=st.sampled_from([None, 2, 6, 50]))
def test_threads_and_cuts_change_nothing(samples, pieces, gap, lookahead):
    runs, plain = [], Receiver(WAVEFORM, 4, lookahead=lookahead)
    chain = Chain(WAVEFORM, 4, runs.append, lambda *_: None, lookahead=lookahead)
    before, after = samples[:, : 1000 * gap], samples[:, 1000 * gap + 777 :]
    chain.pipeline.start()
    chain.stream.push(before)
    chain.stream.skip(777)
    for piece in np.array_split(after, pieces, axis=1):
        chain.stream.push(piece)
    chain.flush()
    chain.pipeline.stop()
    expected = plain.push(before) + plain.interrupt(777) + plain.push(after) + plain.flush()
    np.testing.assert_array_equal(*(np.hstack([each.cells for each in got]) for got in (runs, expected)))
    assert chain.summary() == plain.summary()


def test_an_unknown_method_is_refused_before_any_signal_is_found():
    with pytest.raises(ValueError, match="did you mean 'linear'"):
        Receiver(WAVEFORM, 1, "lineal")


def test_an_option_of_the_blocks_alone_is_refused():
    with pytest.raises(ValueError, match="sends no messages"):
        Receiver(load_waveform("mimo-comb"), 1, report_interval=1)


def test_a_standard_with_its_own_burst_receiver_gives_its_frames():
    waveform = load_waveform("wifi")
    sent = np.pad(Transmitter(waveform).samples(3), ((0, 0), (0, 500)))
    receiver = Receiver(waveform, 1)
    batches = receiver.push(Impairments(1, waveform.sample_rate, 1e-3).apply(sent)) + receiver.flush()
    assert [frame.crc_ok for batch in batches for frame in batch.frames] == [True] * 3


def test_the_methods_may_change_while_it_runs(samples):
    receiver = Receiver(WAVEFORM, 4, lookahead=4)
    before = receiver.push(samples[:, :50_000])
    receiver.set_method("linear")
    receiver.set_equalizer("mrc")
    with pytest.raises(ValueError, match="unknown method"):
        receiver.set_method("best")
    after = receiver.push(samples[:, 50_000:])
    plain = {batch.symbols.sample: batch for batch in receive([samples], method="linear", equalizer="mrc", lookahead=4)}
    np.testing.assert_allclose(after[-1].cells, plain[after[-1].symbols.sample].cells, atol=0.05)
    assert evm(before[-1].cells, before[-1].noise, "qpsk") < evm(after[-1].cells, after[-1].noise, "qpsk") / 2


def test_the_manuals_example_decodes_every_frame(capsys):
    page = (Path(__file__).parents[2] / "docs/python-api.md").read_text(encoding="utf-8")
    exec(page.split("## The whole receiver")[1].split("```python\n")[1].split("```")[0], {})
    assert capsys.readouterr().out == "301 True (2, 2, 14, 128)\n" * 4


@pytest.mark.parametrize("samples", [np.zeros(100), np.zeros((3, 100)), [["a"]] * 4, None])
def test_samples_of_another_shape_are_refused(samples):
    with pytest.raises(ValueError, match=r"shape \[4, time\]"):
        Receiver(WAVEFORM, 4).push(samples)
