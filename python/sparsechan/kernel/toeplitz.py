"""The inverse of a Hermitian Toeplitz matrix, held as Levinson's predictor and applied by FFTs (Gohberg-Semencul)."""

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray
from sparsechan.kernel import with_native


class ToeplitzInverseTwin:
    """The inverse of the positive definite matrix with that first `column`, in memory that grows as its size."""

    def __init__(self, column: ComplexArray) -> None:
        if np.ndim(column) != 1 or not len(column):
            raise ValueError("the column must be a vector of 1 to 2^20 lags")
        size = len(column)
        predictor, errors = np.zeros(size, complex), np.empty(size)
        predictor[0], errors[0] = 1, column[0].real
        with np.errstate(all="ignore"):
            for order in range(1, size):
                step = -np.dot(predictor[:order], column[order:0:-1]) / errors[order - 1]
                predictor[: order + 1] += step * predictor[order::-1].conj()
                errors[order] = errors[order - 1] * (1 - abs(step) ** 2)
        if not np.all((errors > 0) & np.isfinite(errors)):
            raise ValueError("the covariance is not positive definite")
        self.log_det = float(np.log(errors).sum())
        self._predictor, self._error = predictor, errors[-1]
        self._spectra = fft.fft([predictor, np.r_[0, predictor[:0:-1].conj()]], fft.next_fast_len(2 * size))

    def solve(self, vectors: ComplexArray) -> ComplexArray:
        """Apply the inverse to each of `vectors[vector, size]`."""
        size, padded = len(self._predictor), self._spectra.shape[1]
        if np.ndim(vectors) != 2 or vectors.shape[1] != size:
            raise ValueError("vectors must be [vector, size]")
        spectra = self._spectra[:, None]
        halfway = fft.ifft(fft.fft(np.asarray(vectors, complex), padded) * spectra.conj())[..., :size]
        parts = fft.fft(halfway, padded) * spectra
        return fft.ifft(parts[0] - parts[1])[:, :size] / self._error

    def lag_sums(self) -> ComplexArray:
        """The sum of each of the inverse's diagonals, from the main one down."""
        size = len(self._predictor)
        weighted = fft.fft(self._predictor * (size / 2 - np.arange(size)), self._spectra.shape[1])
        return fft.ifft(2 * (weighted * self._spectra[0].conj()).real)[:size] / self._error


ToeplitzInverse = with_native("ToeplitzInverse", ToeplitzInverseTwin)
