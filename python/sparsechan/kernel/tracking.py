"""The tracker's work on every batch: pilots onto modes, modes through time, and back onto carriers."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native

# A whitened pilot beyond this is a fault, and its square would soon overflow single precision.
LARGEST_PILOT = 1e12


class ProjectorTwin:
    """Splits each symbol's pilots into what the modes explain and what is left.

    Each pattern of pilots is (whitening[pilot], analysis[pilot, mode], shapes[mode, pilot], places[pilot]). The modes'
    gains are (pilots x whitening) @ analysis, and they explain gains @ shapes. The residual is laid out at `places`
    for an FFT of `bins`. `pattern_of[tx, row]` and `offsets[tx, row]` say what each row's pilot vector holds.
    """

    def __init__(
        self,
        patterns: Sequence[tuple[FloatArray, ComplexArray, ComplexArray, IntArray]],
        pattern_of: IntArray,
        offsets: IntArray,
        bins: int,
    ) -> None:
        self._patterns, self._pattern_of, self._offsets, self._bins = patterns, pattern_of, offsets, bins

    def project(
        self, pilots: ComplexArray, picks: IntArray, rows: IntArray, gains: ComplexArray, spectra: FloatArray
    ) -> FloatArray:
        """Write `gains[slot, tx, mode]` and the residual's `spectra[slot, bin]`, of mean one, for `pilots[picks]`.

        Returns [slot, 4]: the energy left, the energy of the gains, the spectrum's peak, and the squared correlation
        of neighbouring residuals. Pilots that are not finite count as zero.
        """
        left, neighbours = np.zeros(len(picks)), np.zeros(len(picks), complex)
        spectra[:] = 0
        for tx, pattern_of in enumerate(self._pattern_of[:, rows]):
            for pattern in set(pattern_of.tolist()):
                whitening, analysis, shapes, places = self._patterns[pattern]
                slots = np.flatnonzero(pattern_of == pattern)
                columns = self._offsets[tx, rows[slots], None] + np.arange(len(places))
                with np.errstate(invalid="ignore", over="ignore"):
                    values = pilots[picks[slots, None], columns] * whitening
                    values[~(abs(values.real) + abs(values.imag) < LARGEST_PILOT)] = 0
                gains[slots, tx] = found = values @ analysis
                residual = values - found @ shapes
                left[slots] += np.einsum("sp,sp->s", residual.conj(), residual).real
                neighbours[slots] += np.einsum("sp,sp->s", residual[:, :-1].conj(), residual[:, 1:])
                spread = np.zeros((len(slots), self._bins), np.complex64)
                spread[:, places] = residual
                spectra[slots] += abs(fft.ifft(spread, norm="forward")) ** 2
        scale = 1 / np.maximum(left, 1e-30)
        spectra *= scale[:, None]
        energy = np.einsum("stm,stm->s", gains.conj(), gains).real
        return np.stack([left, energy, spectra.max(axis=1), abs(neighbours * scale) ** 2], axis=1)


def smooth_twin(
    series: ComplexArray, basis: FloatArray, shrink: FloatArray, strengths: FloatArray, outputs: FloatArray, last: int
) -> tuple[ComplexArray, FloatArray]:
    """Filter each mode of `series[slot, tx, mode]` over time.

    Its coordinates in `basis[slot, shape]` are scaled by `shrink[shape, tx, mode]`. Returns their sums under
    `outputs[row, shape]` as [tx, row, mode], and the energy that each of the `last` slots has beyond its fit, for which
    the coordinates are weighted by `strengths[shape]`.
    """
    slots, transmitters, modes = series.shape
    flat = series.reshape(slots, transmitters * modes).view(np.float32)
    coordinates = ((basis.T @ flat).view(np.complex64) * shrink.reshape(len(shrink), flat.shape[1] // 2)).view(
        np.float32
    )
    misfit = flat[slots - last :] - (basis[slots - last :] * strengths) @ coordinates
    rows = (outputs @ coordinates).view(np.complex64).reshape(len(outputs), transmitters, modes)
    return np.ascontiguousarray(rows.transpose(1, 0, 2)), np.einsum("sk,sk->s", misfit, misfit).astype(float)


class SynthesiserTwin:
    """Turns the gains of `modes[mode, column]` into responses, which start at `first_column` of a full symbol."""

    def __init__(self, modes: ComplexArray, first_column: int) -> None:
        self._modes, self._first = modes, first_column

    def synthesise(self, gains: ComplexArray, transmitters: IntArray, out: ComplexArray) -> None:
        """Write `gains[tx, row, mode]` to `out[transmitters, row, fft_len]`, and zero the rest of those antennas."""
        out[transmitters] = 0
        band = slice(self._first, self._first + self._modes.shape[1])
        for tx, own in zip(transmitters, gains, strict=True):
            out[tx, : len(own), band] = own @ self._modes


Projector = with_native("Projector", ProjectorTwin)
smooth = with_native("smooth", smooth_twin)
Synthesiser = with_native("Synthesiser", SynthesiserTwin)
