"""What LTE's physical channels share: scrambled QPSK with transmit diversity, on a list of resource elements."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.coding.scrambling import qpsk
from sparsechan.estimation.joint.known import Elements


class PhysicalChannel:
    """The `rows` of the frame and the signed `carriers` on which a cell's `ports` send something, in order."""

    def __init__(self, rows: IntArray, carriers: IntArray, scrambling: IntArray, ports: int) -> None:
        self.rows, self.carriers, self._scrambling, self._ports = rows, carriers, scrambling, ports
        self._signs = 2 * scrambling.astype(np.float32) - 1

    def __len__(self) -> int:
        return len(self._scrambling)

    def part(self, start: int, stop: int) -> "PhysicalChannel":
        """The one that holds only those bits."""
        own = slice(start // 2, stop // 2)
        return PhysicalChannel(self.rows[own], self.carriers[own], self._scrambling[start:stop], self._ports)

    def soft_bits(self, cells: ComplexArray, noise: FloatArray, first: int) -> FloatArray:
        """Read it from equalized `cells[symbol, fft_len]`, which start at row `first`. What they lack is zero."""
        half = cells.shape[1] // 2
        places = self.rows - first, np.clip(self.carriers, -half, half - 1) + half
        return weighted(cells[places] * (abs(self.carriers) < half), noise[places]) * self._signs

    def elements(self, bits: IntArray) -> Elements:
        """What the ports send for these bits."""
        return precoded(self.rows, self.carriers, qpsk(bits ^ self._scrambling), self._ports)


def weighted(cells: ComplexArray, noise: FloatArray) -> FloatArray:
    """The real and imaginary part of each element over its noise, or zeros where that is not finite."""
    with np.errstate(all="ignore"):
        values = (cells / noise).astype(np.complex128)
    return np.where(np.isfinite(values), values, 0).view(np.float64)


def precoded(rows: IntArray, carriers: IntArray, cells: ComplexArray, ports: int) -> Elements:
    """What the ports send for `cells`, which go to those resource elements in turn (TS 36.211, 6.3.4.3)."""
    if ports == 1:
        return Elements(rows, carriers, cells[:, None])
    pairs, values = cells.reshape(-1, 2) * np.float32(0.5**0.5), np.zeros((len(cells) // 2, 2, ports), np.complex64)
    for turn in range(step := ports // 2):  # Four ports take turns in twos.
        values[turn::step, :, turn] = pairs[turn::step]
        values[turn::step, :, turn + step] = pairs[turn::step, ::-1].conj() * (-1, 1)
    return Elements(rows, carriers, values.reshape(-1, ports))
