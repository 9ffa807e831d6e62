"""From resource elements that several antennas share to least-squares observations of each."""

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.waveform import Waveform
from sparsechan.waveform.covers import Cover

NEIGHBOURS = 3  # Codes: as many as a parabola has terms.


class Despreader:
    """Correlating with a code is exact only if the channel is flat across it: a slope leaks into the other antennas.

    So each channel is taken as a parabola over the neighbouring codes, and all are solved together.
    `variances[sender, group]` is each observation's noise, for a unit of noise in a resource element.
    """

    def __init__(self, cover: Cover, waveform: Waveform) -> None:
        self.cover = cover
        sent = waveform.pilots[np.ix_(cover.senders, cover.rows)][..., cover.columns].astype(complex)
        groups, senders = len(cover.places), len(cover.senders)
        size = NEIGHBOURS * senders
        codes = sent.transpose(2, 1, 3, 0).reshape(groups, -1, senders)  # [group, element, sender]
        weights = np.linalg.pinv(codes)
        self._neighbours, exists = _neighbours(waveform.subcarrier_blocks[cover.places])
        near, shares = self._neighbours, np.tile(_parabolas(cover, self._neighbours, exists), (len(cover.rows), 1))
        # What the channel of sender b at neighbour n adds to the correlation of sender a at neighbour m.
        seen = np.einsum("gmae,gmeb,gmen->gmanb", weights[near], codes[near], shares).reshape(groups, -1, size)
        absent = np.eye(size) * ~exists.repeat(senders, axis=1)[:, None]
        undone = np.linalg.pinv(seen + absent).reshape(groups, NEIGHBOURS, senders, NEIGHBOURS, senders)
        mixing = undone[np.arange(groups), np.arange(groups) - near[:, 0]]
        plain = np.sum(abs(weights) ** 2, axis=2)
        self.variances: FloatArray = np.einsum("ganb,gnb->ag", abs(mixing) ** 2, plain[self._neighbours])
        # In double precision, so that the order of the sums, which varies with the antennas in a call, cannot show.
        self._weights, self._mixing = weights.reshape(groups, senders, len(cover.rows), -1), mixing

    def __call__(self, symbols: ComplexArray) -> ComplexArray:
        """Return observed[rx, sender, group] from the cover's `symbols[rx, row, fft_len]`. Zero if one is silent."""
        values = symbols[..., self.cover.columns]
        with np.errstate(invalid="ignore", over="ignore"):
            plain = np.einsum("gatf,rtgf->rga", self._weights, values)
            observed = np.einsum("ganb,rgnb->rag", self._mixing, plain[:, self._neighbours]).astype(np.complex64)
        observed[~values.any(axis=(2, 3)).all(axis=1)] = 0
        return observed


def _neighbours(blocks: IntArray) -> tuple[IntArray, BoolArray]:
    """Each group's neighbours[group, n] in its precoding block, itself among them, and which of those exist."""
    first, stop = np.searchsorted(blocks, blocks), np.searchsorted(blocks, blocks, side="right")
    start = np.maximum(np.minimum(np.arange(len(blocks)) - NEIGHBOURS // 2, stop - NEIGHBOURS), first)
    neighbours = start[:, None] + np.arange(NEIGHBOURS)
    return np.minimum(neighbours, stop[:, None] - 1), neighbours < stop[:, None]


def _parabolas(cover: Cover, neighbours: IntArray, exists: BoolArray) -> FloatArray:
    """The shares[group, m, element, n] that the value at neighbour n has in the resource elements of neighbour m."""
    places, columns = cover.places[neighbours][..., None, None], cover.columns[neighbours]
    shares = np.ones((*columns.shape, NEIGHBOURS)) * (exists[:, :, None, None] & exists[:, None, None])
    for own, other in np.argwhere(~np.eye(NEIGHBOURS, dtype=bool)):
        both = exists[:, own] & exists[:, other]
        shares[both, :, :, own] *= (columns[both] - places[both, other]) / (places[both, own] - places[both, other])
    return shares
