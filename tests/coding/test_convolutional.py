import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnuradio import blocks, fec, gr
from sparsechan.coding.convolutional import DECISION_DEPTH, ConvolutionalCode, EndlessDecoder, depunctured
from sparsechan.kernel.viterbi import OPEN, TAIL_BITING, TERMINATED, viterbi, viterbi_numpy

HALF, THIRD = ConvolutionalCode(2), ConvolutionalCode(3)


@given(st.sampled_from([HALF, THIRD]), st.sampled_from([TERMINATED, OPEN, TAIL_BITING]), st.integers(0, 999))
def test_the_kernel_agrees_with_its_twin(code, ends, seed):
    rng = np.random.default_rng(seed)
    ratios = rng.choice([1e-3, 1, 1e4]) * rng.standard_normal((6, 26)).astype(np.float32)[:, ::2]
    ratios[rng.random(ratios.shape) < 0.05] = rng.choice([np.nan, -np.inf])
    paths = rng.choice([1, 20]) if ends == TAIL_BITING else 1
    words = np.column_stack([rng.integers(10, size=3), rng.integers(6 * (paths > 1), 27, size=3)])
    arguments = ratios, rng.integers(14, size=18), words, code.outputs, ends, paths
    np.testing.assert_array_equal(viterbi(*arguments), viterbi_numpy(*arguments))


@pytest.mark.parametrize("count", [1, 10, 12])
def test_it_finds_the_tail_biting_word_that_trying_all_of_them_does(count):
    soft = np.random.default_rng(0).standard_normal((6, count, 3))
    words = np.arange(1 << count)[:, None] >> np.arange(count) & 1
    registers = sum(np.roll(words, age, axis=1) << 6 - age for age in range(7))
    parities = np.array([bin(value).count("1") % 2 for value in range(128)])
    matches = np.einsum("wbo,sbo->sw", 2 * parities[registers[..., None] & (0o133, 0o171, 0o165)] - 1, soft)
    bits, metrics = THIRD.decode_tail_biting(soft.reshape(6, -1))
    np.testing.assert_array_equal(bits, words[matches.argmax(axis=1)])
    np.testing.assert_allclose(metrics, matches.max(axis=1), atol=1e-4)


@given(st.sampled_from([HALF, THIRD]), st.integers(6, 13), st.integers(1, 64), st.integers(0, 999))
def test_the_list_is_the_top_of_an_exhaustive_search(code, count, paths, seed):
    soft = np.random.default_rng(seed).uniform(-1, 1, (3, count * code.outputs))
    every = np.arange(1 << count)[:, None] >> np.arange(count) & 1
    matches = soft @ (2 * code.encode(every, tail_biting=True) - 1).T
    metrics = code.decode_tail_biting(soft, paths)[1]
    np.testing.assert_allclose(metrics.reshape(3, paths), -np.sort(-matches)[:, :paths], atol=1e-4)


@pytest.mark.parametrize("routine", [viterbi, viterbi_numpy])
@pytest.mark.parametrize(
    ("count", "ends", "paths"), [(5, TAIL_BITING, 2), (40, TAIL_BITING, 65), (40, TAIL_BITING, 0), (40, OPEN, 2)]
)
def test_a_list_that_cannot_be_made_is_refused(routine, count, ends, paths):
    with pytest.raises(ValueError, match="a list is"):
        routine(np.zeros((1, 120), np.float32), np.arange(120), np.array([[0, count]]), 3, ends, paths)


@given(st.lists(st.integers(0, 1), min_size=1, max_size=60), st.lists(st.integers(0, 999), max_size=4))
def test_any_four_wrong_bits_are_corrected(bits, wrong):
    sent = np.array(bits + [0] * 6, np.uint8)
    ratios = HALF.encode(sent) - 0.5
    ratios[np.array(wrong, int) % len(ratios)] *= -1
    found = HALF.decode(ratios[None], np.arange(len(ratios)), np.zeros(1, int), np.array([len(sent)]))
    assert np.array_equal(found[: len(sent)], sent)


def test_gnu_radios_endless_code_is_decoded_through_puncturing_and_noise():
    rng, graph, sink = np.random.default_rng(0), gr.top_block(), blocks.vector_sink_b()
    sent = rng.integers(2, size=6000, dtype=np.uint8)
    encoder = fec.cc_encoder_make(600, 7, 2, [109, 79], 0, fec.CC_STREAMING, False)
    graph.connect(blocks.vector_source_b(sent.tolist()), fec.encoder(encoder, 1, 1), sink)
    graph.run()
    coded = np.array(sink.data())[np.resize([True, True, False, True], 12000)].reshape(10, 900)
    decoder = EndlessDecoder(HALF, depunctured(np.arange(900), "1101", 900), 900)
    ratios = 2.0 * coded - 1 + rng.normal(0, 0.45, coded.shape)
    assert np.any((ratios > 0) != coded)
    assert np.array_equal(np.concatenate([decoder.push(ratios[:3]), decoder.push(ratios[3:])]), sent[:-DECISION_DEPTH])


def test_a_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="shape"):
        THIRD.decode_tail_biting(np.ones((2, 40)))
