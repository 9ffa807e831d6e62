import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.equalization.alamouti import pair_layout
from sparsechan.estimation.results import ChannelBatch
from sparsechan.kernel import native
from sparsechan.kernel.equalize import MATCHED, MMSE, ZERO_FORCING, equalize, equalize_numpy

needs_native = pytest.mark.skipif(native is None, reason="the C++ kernel is not built")


def problem(antennas=2, transmitters=2, symbols=3, rank=2, fft_len=150, alamouti=False, whiten=False, seed=0):
    rng = np.random.default_rng(seed)

    def gaussian(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)

    def levels(*shape):
        return rng.uniform(0.1, 1, shape).astype(np.float32)

    band = fft_len // 10, fft_len - fft_len // 7
    data = np.zeros((symbols, fft_len), bool)
    data[:, slice(*band)] = rng.random((symbols, band[1] - band[0])) < 0.7
    off_diagonal = gaussian(antennas, antennas, fft_len) * (1 - np.eye(antennas, dtype=np.float32)[..., None])
    weights = gaussian(antennas, transmitters, symbols, rank)
    weights[:, :, ::2].imag = 0
    return {
        "symbols": gaussian(antennas, symbols, fft_len),
        "rows": gaussian(antennas, transmitters, rank, fft_len),
        "weights": weights,
        "error_profile": levels(antennas, transmitters, fft_len),
        "error_scale": levels(antennas, transmitters, symbols),
        "noise_variance": levels(antennas, fft_len),
        "whitening": np.eye(antennas, dtype=np.complex64)[..., None] * 1.1 + off_diagonal / 8
        if whiten
        else None,
        "layout": pair_layout(data, transmitters) if alamouti else data.astype(np.int32),
        "band": band,
        "detector": MMSE,
        "alamouti": alamouti,
    }


def run(routine, arguments):
    shape = (1 if arguments["alamouti"] else arguments["rows"].shape[1], *arguments["layout"].shape)
    cells, noise = np.full(shape, 7, np.complex64), np.full(shape, 7, np.float32)
    symbols, *arrays, whitening, layout, band, detector, alamouti = arguments.values()
    whitenings = [None if whitening is None else (whitening, arguments["noise_variance"])]
    routine(symbols, [ChannelBatch(*arrays)], whitenings, layout, band, detector, alamouti, cells, noise)
    return cells, noise


def assert_twins_agree(arguments):
    expected_cells, expected_noise = run(equalize_numpy, arguments)
    for cells, noise in (run(equalize, arguments), run(native.equalize_anywhere, arguments)):
        np.testing.assert_allclose(noise, expected_noise, rtol=5e-3)
        np.testing.assert_allclose(cells, expected_cells, rtol=5e-3, atol=1e-3)


@needs_native
@pytest.mark.parametrize("detector", [MATCHED, ZERO_FORCING, MMSE])
@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize(
    ("antennas", "transmitters", "alamouti"),
    [(1, 1, False), (3, 2, False), (5, 3, False), (6, 4, False), (8, 6, False), (1, 2, True), (2, 2, True),
     (3, 2, True), (2, 4, True)],
)  # fmt: skip
def test_native_matches_its_twin(antennas, transmitters, alamouti, whiten, detector):
    assert_twins_agree(problem(antennas, transmitters, alamouti=alamouti, whiten=whiten) | {"detector": detector})


@needs_native
@given(st.integers(0, 3), st.integers(0, 3), st.integers(0, 140), st.booleans(), st.integers(1, 3))
def test_empty_and_tiny_shapes_match(symbols, rank, fft_len, alamouti, antennas):
    assert_twins_agree(problem(antennas, 2, symbols, rank, fft_len, alamouti))


@pytest.mark.parametrize("routine", [equalize, equalize_numpy])
def test_strided_and_double_precision_input_gives_the_same(routine):
    arguments = problem()
    expected = run(routine, arguments)
    arguments["symbols"] = [np.repeat(own, 2, axis=1).astype(complex)[:, ::2] for own in arguments["symbols"]]
    arguments["rows"] = np.asfortranarray(arguments["rows"])
    np.testing.assert_allclose(run(routine, arguments), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("routine", [equalize, equalize_numpy])
@pytest.mark.parametrize("alamouti", [False, True])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 3e38])
@pytest.mark.parametrize("name", ["symbols", "rows", "weights", "error_profile", "error_scale", "noise_variance"])
def test_an_antenna_that_is_not_finite_is_left_out(routine, alamouti, bad, name):
    arguments = problem(antennas=3, alamouti=alamouti)
    without = arguments | {key: arguments[key][1:] for key in list(arguments)[:6]}
    arguments[name][0] = bad
    np.testing.assert_allclose(run(routine, arguments), run(routine, without), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("routine", [equalize, equalize_numpy])
def test_zero_forcing_gives_up_on_streams_that_cannot_be_told_apart(routine):
    arguments = problem(antennas=1, rank=1) | {"detector": ZERO_FORCING}
    arguments["rows"][:, 1], arguments["weights"][:, 1] = arguments["rows"][:, 0], arguments["weights"][:, 0]
    cells, noise = run(routine, arguments)
    assert not cells.any()
    assert np.isinf(noise[:, arguments["layout"] != 0]).all()


@needs_native
def test_partners_outside_the_band_make_cells_unusable():
    arguments = problem(alamouti=True)
    arguments["layout"] = np.where(arguments["layout"] != 0, np.int32([[-(2**31) + 1], [2**31 - 3], [4001]]), 0)
    assert np.isinf(run(equalize, arguments)[1][0, arguments["layout"] != 0]).all()


@needs_native
@pytest.mark.parametrize(
    "change",
    [
        {"symbols": np.zeros((1, 3, 150))},
        {"symbols": np.zeros((2, 3, 149))},
        {"weights": np.zeros((2, 2, 3, 1))},
        {"error_profile": np.zeros((2, 2))},
        {"error_scale": np.zeros((2, 2, 4))},
        {"noise_variance": np.zeros(150)},
        {"whitening": np.zeros((2, 2, 10))},
        {"band": (-1, 10)},
        {"band": (0, 151)},
        {"detector": 3},
    ],
)
def test_arguments_that_do_not_fit_are_refused(change):
    with pytest.raises(ValueError):
        run(equalize, problem() | change)
