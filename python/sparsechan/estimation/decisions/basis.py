"""Orthonormal taps, each near one delay, that span all channels within a waveform's delay window."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.waveform import Waveform

MAX_BAND_CARRIERS = 512  # A wider band is cut into parts with their own taps, which keeps the cost linear.
WEAKEST_MODE = 1e-5  # Leaves under -50 dB of a path out.


class TapBasis:
    """Converts between responses [..., carrier] on the used carriers and taps [..., tap]."""

    def __init__(self, waveform: Waveform) -> None:
        bands = np.array_split(waveform.carriers, -(-len(waveform.carriers) // MAX_BAND_CARRIERS))
        width, centre = (
            span * waveform.carrier_spacing for span in (waveform.delay_window.width, waveform.delay_window.centre)
        )
        self._shapes = [_shapes(carriers, width, centre) for carriers in bands]
        self._duals = [shapes.conj().T for shapes in self._shapes]
        self._squares = [abs(shapes) ** 2 for shapes in self._shapes]
        self._tap_edges, self._carrier_edges = (
            np.cumsum([0, *sizes]) for sizes in zip(*(shapes.shape for shapes in self._shapes), strict=True)
        )
        self.size = int(self._tap_edges[-1])

    def taps(self, response: ComplexArray) -> ComplexArray:
        return _by_band(response, self._carrier_edges, self._duals)

    def response(self, taps: ComplexArray) -> ComplexArray:
        return _by_band(taps, self._tap_edges, self._shapes)

    def tap_means(self, values: FloatArray) -> FloatArray:
        """The mean of real values [..., carrier] as each tap sees them."""
        return _by_band(values, self._carrier_edges, [squares.T for squares in self._squares])

    def carrier_variance(self, variances: FloatArray) -> FloatArray:
        """The error variance [..., carrier] that independent errors [..., tap] add up to."""
        return _by_band(variances, self._tap_edges, self._squares)


def _by_band(values: ComplexArray, edges: IntArray, matrices: list[ComplexArray]) -> ComplexArray:
    flat = values.reshape(-1, values.shape[-1])
    parts = [flat[:, start:stop] @ matrix for start, stop, matrix in zip(edges, edges[1:], matrices, strict=False)]
    return np.concatenate(parts, axis=1).reshape(*values.shape[:-1], -1)


def _shapes(carriers: IntArray, width: float, centre: float) -> ComplexArray:
    """Return shapes[tap, carrier]: the window's Slepian sequences, turned so that each has a delay of its own."""
    lags = np.subtract.outer(carriers, carriers)
    strengths, modes = np.linalg.eigh(np.sinc(width * lags))
    modes = modes[:, strengths > WEAKEST_MODE * strengths[-1]]
    # A difference across carriers is, in delay, a product with a rising function.
    _, rotation = np.linalg.eigh(1j * modes.T @ (lags * (abs(lags) == 1)) @ modes)
    return (modes @ rotation).T * np.exp(-2j * np.pi * centre * carriers)
