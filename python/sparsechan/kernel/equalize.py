"""Linear detection of the data resource elements, from a channel in its compact form."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Protocol

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native

MATCHED, ZERO_FORCING, MMSE = range(3)

# A resource element's role: 0 without data, or else DATA, plus SECOND_ANTENNAS where antennas 1 and 3 of four send it.
DATA, SECOND_ANTENNAS = 1, 2
ROLE_BITS, ROLE_MASK = 2, 3

# Single precision cannot separate streams if the noise is under this share of the signal, so none is taken to be.
MIN_NOISE_SHARE = 1e-6
# A stream that keeps less than this share of its power once the others are taken out is lost in rounding.
MIN_PIVOT_SHARE = 5e-7
# A resource element with more noise than this says nothing.
MAX_NOISE = 1e5


class CompactChannel(Protocol):
    """The arrays of a ChannelBatch."""

    @property
    def rows(self) -> ComplexArray: ...
    @property
    def weights(self) -> ComplexArray: ...
    @property
    def error_profile(self) -> FloatArray: ...
    @property
    def error_scale(self) -> FloatArray: ...
    @property
    def noise_variance(self) -> FloatArray: ...


# matrix[rx, rx, fft_len] is lower triangular, with a real diagonal. It makes the antennas' noises independent, and
# leaves them noise_variance[rx, fft_len].
Whitening = tuple[ComplexArray, FloatArray]
Planes = np.ndarray | Sequence[np.ndarray]


def spans(channels: Sequence[CompactChannel]) -> Iterator[slice]:
    """The symbols that each batch of a run covers."""
    stop = 0
    for channel in channels:
        start, stop = stop, stop + channel.weights.shape[2]
        yield slice(start, stop)


def equalize_numpy(
    symbols: Planes, channels: Sequence[CompactChannel], whitenings: Sequence[Whitening | None], layout: IntArray,
    band: tuple[int, int], detector: int, alamouti: bool, cells: Planes, noise: Planes,
) -> None:  # fmt: skip
    """Fill `cells[stream][symbol, fft_len]` and `noise` likewise, for a run of batches that may each be whitened.

    `layout[symbol, fft_len]` holds each resource element's role, and above ROLE_BITS how many subcarriers up its
    Alamouti partner is. Only the columns from `band`'s first to before its second can hold data.
    """
    for span, channel, whitening in zip(spans(channels), channels, whitenings, strict=True):
        received, values, variances = ([own[span] for own in planes] for planes in (symbols, cells, noise))
        _equalize_batch(received, channel, whitening, layout[span], band, detector, alamouti, values, variances)


def _equalize_batch(
    symbols: Planes, channel: CompactChannel, whitened: Whitening | None, layout: IntArray, band: tuple[int, int],
    detector: int, alamouti: bool, cells: Planes, noise: Planes,
) -> None:  # fmt: skip
    rows, weights = channel.rows, channel.weights
    whitening, noise_variance = whitened or (None, channel.noise_variance)
    if not len(cells) == len(noise) == (1 if alamouti else rows.shape[1]):
        raise ValueError("out needs one array per stream")
    used = slice(*band)
    data = layout[:, used] & ROLE_MASK != 0
    with np.errstate(all="ignore"):
        received, response = np.array([own[:, used] for own in symbols], np.complex64), weights @ rows[..., used]
        if whitening is not None:
            received, response = (_whiten(whitening[..., used], values) for values in (received, response))
        errors = channel.error_scale[..., None] * channel.error_profile[:, :, None, used]
        if alamouti:
            values, variances = _solve_pairs(
                received, response, errors, noise_variance[:, used], layout[:, used], detector
            )
        else:
            disturbance = noise_variance[:, None, used] + errors.sum(axis=1)
            values, variances = _solve(*_normal_equations(received, response, disturbance), detector)
        usable = data & (variances > 0) & (variances < MAX_NOISE) & np.isfinite(values)
    for stream, good in enumerate(usable):
        cells[stream][:], noise[stream][:] = 0, 0
        np.copyto(cells[stream][:, used], values[stream], where=good)
        noise[stream][:, used] = np.where(good, variances[stream], np.where(data, np.inf, 0))


def alamouti_pairs(layout: IntArray, transmitters: int) -> tuple[IntArray, IntArray, IntArray]:
    """Return the symbol[pair] of each pair in a layout, its columns[2, pair], and its sending antennas[2, pair]."""
    symbol, early = np.nonzero(layout >> ROLE_BITS > 0)
    entries = layout[symbol, early]
    leading = (entries & SECOND_ANTENNAS != 0) * (transmitters == 4) * 1
    return symbol, np.array([early, early + (entries >> ROLE_BITS)]), np.array([leading, leading + transmitters // 2])


def _whiten(whitening: ComplexArray, values: ComplexArray) -> ComplexArray:
    return np.array([sum(whitening[rx, other] * values[other] for other in range(rx + 1)) for rx in range(len(values))])


def _power(values: ComplexArray) -> FloatArray:
    return values.real**2 + values.imag**2


def _normal_equations(
    received: ComplexArray, response: ComplexArray, variance: FloatArray
) -> tuple[ComplexArray, ComplexArray]:
    """Return gram[tx, tx, ...] and matched[tx, ...]. An antenna is left out wherever it is not finite."""
    variance = variance + _power(response).sum(axis=1) * np.float32(MIN_NOISE_SHARE)
    trust = 1 / variance
    sound = (trust > 0) & np.isfinite(trust * _power(received))
    if not sound.all():
        trust, received = np.where(sound, trust, 0), np.where(sound, received, 0)
        response = np.where(sound[:, None], response, 0)
    weighted = response.conj() * trust[:, None]
    gram: ComplexArray = reduce(np.add, (w[:, None] * h for w, h in zip(weighted, response, strict=True)))
    return gram, (weighted * received[:, None]).sum(0)


def _solve(gram: ComplexArray, matched: ComplexArray, detector: int) -> tuple[ComplexArray, FloatArray]:
    """Return unbiased values[stream, ...] and their variances."""
    streams = np.arange(len(gram))
    own = gram[streams, streams].real
    if detector == MATCHED or len(gram) == 1:
        leaked = _power(gram / own[:, None])
        leaked[streams, streams] = 0
        return matched / own, 1 / own + leaked.sum(axis=1)
    # Gauss-Jordan elimination, on all resource elements at once.
    loading = int(detector == MMSE)
    inverse = gram.copy()
    inverse[streams, streams] += loading
    for stream in streams:
        pivot = inverse[stream, stream].real
        scale = 1 / (
            np.maximum(pivot, 1) if loading else np.where(pivot > MIN_PIVOT_SHARE * own[stream], pivot, np.nan)
        )
        column, row = inverse[:, stream].copy(), inverse[stream] * scale
        inverse -= column[:, None] * row
        inverse[stream], inverse[:, stream], inverse[stream, stream] = row, -column * scale, scale
    values, variances = (inverse * matched).sum(axis=1), inverse[streams, streams].real
    gain = 1 - loading * variances
    return values / gain, variances / gain


def _solve_pairs(
    received: ComplexArray,
    response: ComplexArray,
    errors: FloatArray,
    noise: FloatArray,
    layout: IntArray,
    detector: int,
) -> tuple[ComplexArray, FloatArray]:
    """A pair's two elements are one system in its first value and the conjugate of its second, each at half power."""
    symbol, columns, antennas = alamouti_pairs(layout, response.shape[1])
    (early, early_matched), (late, late_matched) = (
        _normal_equations(
            received[:, symbol, column],
            response[:, antennas, symbol, column] * np.float32(np.sqrt(0.5)),
            noise[:, column] + errors[:, antennas, symbol, column].sum(axis=1) / 2,
        )
        for column in columns
    )
    cross = late[0, 1] - early[0, 1]
    gram = np.array([[early[0, 0] + late[1, 1], cross], [cross.conj(), early[1, 1] + late[0, 0]]])
    matched = np.array([early_matched[0] + late_matched[1].conj(), late_matched[0].conj() - early_matched[1]])
    solved, solved_variances = _solve(gram, matched, detector)
    values, variances = np.zeros((1, *layout.shape), np.complex64), np.zeros((1, *layout.shape), np.float32)
    values[0, symbol, columns], variances[0, symbol, columns] = (solved[0], solved[1].conj()), solved_variances
    return values, variances


equalize = with_native("equalize", equalize_numpy)
