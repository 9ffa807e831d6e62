"""From resource elements that several antennas share to least-squares observations of each."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.waveform import Waveform
from sparsechan.waveform.covers import Cover

NEIGHBOURS = 7  # Codes. With three, the late paths of TDL-C leak between NR's ports at -35 dB.
DIGITS = 6  # To which the codes of two covers must agree, since scrambling leaves rounding errors in them.


class Despreader:
    """Correlating with a code is exact only if the channel is flat across it: a slope leaks into the other antennas.

    So each channel is interpolated from its values at the neighbouring codes, and all are solved together.
    `variances[sender, group]` is each observation's noise, for a unit of noise in a resource element.
    """

    def __init__(self, cover: Cover, waveform: Waveform) -> None:
        self.cover = cover
        sent = waveform.pilots[np.ix_(cover.senders, cover.rows)][..., cover.columns].astype(complex)
        groups, senders = len(cover.places), len(cover.senders)
        codes = sent.transpose(2, 1, 3, 0).reshape(groups, -1, senders)  # [group, element, sender]
        matched = codes.conj().swapaxes(1, 2)
        weights = np.linalg.solve(matched @ codes, matched)
        # What the channel of sender b on each of a code's subcarriers adds to the correlation of sender a.
        overlaps = (weights[..., None] * codes[:, None]).reshape(groups, senders, len(cover.rows), -1, senders).sum(2)
        places = np.column_stack([cover.places, waveform.subcarrier_blocks[cover.places], cover.columns])
        centre = waveform.delay_window.centre * waveform.carrier_spacing  # In turns from one subcarrier to the next.
        key = (np.round(overlaps, DIGITS) + 0).tobytes(), places.astype(np.int64).tobytes()
        self._neighbours, self._mixing = _unmixing(*key, groups, senders, centre)
        plain = np.sum(abs(weights) ** 2, axis=2)[self._neighbours].reshape(groups, -1)
        self.variances: FloatArray = np.einsum("gan,gn->ag", abs(self._mixing) ** 2, plain)
        # In double precision, so that the order of the sums, which varies with the antennas in a call, cannot show.
        self._weights = weights.reshape(groups, senders, len(cover.rows), -1)

    def __call__(self, symbols: ComplexArray) -> ComplexArray:
        """Return observed[rx, sender, group] from the cover's `symbols[rx, row, fft_len]`. Zero if one is silent."""
        values = symbols.take(self.cover.columns.ravel(), axis=2)
        observed = np.zeros((len(symbols), *self.variances.shape), np.complex64)
        with np.errstate(invalid="ignore", over="ignore"):
            for antenna in np.flatnonzero(values.any(axis=2).all(axis=1)):
                observed[antenna] = (self._matrix @ values[antenna].ravel()).reshape(self.variances.shape)
        return observed

    @cached_property
    def _matrix(self) -> sparse.csr_matrix:
        """From [row, group, subcarrier of a code] to [sender, group]."""
        groups, senders, rows, width = self._weights.shape
        near = self._weights[self._neighbours].reshape(groups, NEIGHBOURS, senders, -1)
        entries = (self._mixing.reshape(groups, senders, NEIGHBOURS, 1, senders) @ near[:, None]).swapaxes(0, 1)
        places = np.arange(rows * groups * width).reshape(rows, groups, width).swapaxes(0, 1)[self._neighbours]
        starts = np.arange(senders * groups + 1) * places[0].size
        return sparse.csr_matrix(
            (entries.ravel(), np.tile(places.ravel(), senders), starts), (senders * groups, rows * groups * width)
        )


@lru_cache(maxsize=8)  # A frame's covers differ in little but their scrambling.
def _unmixing(
    overlaps: bytes, places: bytes, groups: int, senders: int, centre: float
) -> tuple[IntArray, ComplexArray]:
    """Each group's neighbours[group, n], and mixing[group, sender, n and sender] for their correlations."""
    table, size = np.frombuffer(places, np.int64).reshape(groups, -1), NEIGHBOURS * senders
    near, exists = _neighbours(table[:, 1])
    shares = _interpolation(table[near, 0], table[near, 2:], exists, centre)
    added = np.frombuffer(overlaps, complex).reshape(groups, senders, -1, senders)[near]
    seen = np.einsum("gmaeb,gmen->gmanb", added, shares).reshape(groups, size, size)
    undone = np.linalg.pinv(seen + np.eye(size) * ~exists.repeat(senders, axis=1)[:, None])
    return near, undone.reshape(groups, NEIGHBOURS, senders, size)[np.arange(groups), np.arange(groups) - near[:, 0]]


def _neighbours(blocks: IntArray) -> tuple[IntArray, BoolArray]:
    """Each group's neighbours[group, n] in its precoding block, itself among them, and which of those exist."""
    first, stop = np.searchsorted(blocks, blocks), np.searchsorted(blocks, blocks, side="right")
    groups = np.arange(len(blocks))
    # Neighbours on one side alone would raise the noise, so there are fewer towards an edge.
    reach = np.clip(np.minimum(groups - first, stop - 1 - groups), 1, NEIGHBOURS // 2)
    start = np.maximum(np.minimum(groups - reach, stop - 2 * reach - 1), first)
    neighbours, stop = start[:, None] + np.arange(NEIGHBOURS), np.minimum(stop, start + 2 * reach + 1)[:, None]
    return np.minimum(neighbours, stop - 1), neighbours < stop


def _interpolation(places: IntArray, columns: IntArray, exists: BoolArray, centre: float) -> ComplexArray:
    """The shares[group, m, element, n] that the value at `places[group, n]` has in `columns[group, m, element]`.

    It is Lagrange's polynomial. A parabola is exact at delay zero, and a longer one nearer the delay `centre`.
    """
    places = places[..., None, None]
    shares = np.ones((*columns.shape, NEIGHBOURS)) * (exists[:, :, None, None] & exists[:, None, None])
    for own, other in np.argwhere(~np.eye(NEIGHBOURS, dtype=bool)):
        both = exists[:, own] & exists[:, other]
        shares[both, :, :, own] *= (columns[both] - places[both, other]) / (places[both, own] - places[both, other])
    delays = centre * np.maximum(exists.sum(axis=1) - 3, 0)[:, None, None, None] / (NEIGHBOURS - 3)
    turned = shares * np.exp(-2j * np.pi * delays * (columns[..., None] - places.transpose(0, 2, 3, 1)))
    return turned / (turned.sum(axis=3, keepdims=True) + ~exists[..., None, None])  # A flat channel stays exact.
