import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.coding.crc import crc24
from sparsechan.coding.interleavers import turbo_buffer
from sparsechan.coding.turbo import BLOCK_SIZES, LINEAR, QUADRATIC, interleaver, turbo_encode, turbo_guesses
from sparsechan.kernel.turbo import turbo_extrinsic, turbo_extrinsic_numpy
from sparsechan.standards.lte.grant import SIZES_1A, SIZES_1C


@given(st.integers(0, 999), st.integers(6, 60))
def test_the_kernel_agrees_with_its_twin(seed, steps):
    soft = np.random.default_rng(seed).standard_normal((2, steps), np.float32)
    np.testing.assert_allclose(turbo_extrinsic(*soft), turbo_extrinsic_numpy(*soft), atol=1e-4)


def test_every_size_of_system_information_has_an_interleaver():
    assert len(BLOCK_SIZES) == len(LINEAR) == len(QUADRATIC)
    for size in {*SIZES_1A[0], *SIZES_1A[1], *SIZES_1C}:
        assert sorted(interleaver(size + 24)) == list(range(size + 24))


@pytest.mark.parametrize("version", range(4))
def test_the_buffer_holds_each_coded_bit_once(version):
    assert sorted(turbo_buffer(204, version)) == list(range(3 * 204))


def test_a_long_block_decodes_within_two_decibels_of_capacity():
    rng, noise = np.random.default_rng(0), 1.5 / 10**0.13  # Eb/N0 is 1.3 dB, and rate 1/3 needs -0.5 dB.
    for bits in rng.integers(2, size=(3, 1024), dtype=np.uint8):
        soft = 2.0 * turbo_encode(bits) - 1 + np.sqrt(noise) * rng.standard_normal(3 * 1024 + 12)
        assert any(np.array_equal(guess, bits) for guess in turbo_guesses(soft))


def test_the_checksum_has_its_catalogued_value():
    assert crc24(b"123456789") == 0xCDE703
