"""The least-squares fit of paths with known delays, and their response."""

import numpy as np
from scipy.linalg import solve_triangular

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native

RIDGE = 1e-10  # Keeps the fit finite when two delays coincide.
MAX_CARRIER = 1 << 20  # Subcarriers from DC. It bounds the C++ routine's tables.


def _fit_paths(
    observed: ComplexArray, pilots: IntArray, carriers: IntArray, turns: FloatArray
) -> tuple[ComplexArray, ComplexArray, ComplexArray, FloatArray]:
    """Fit `observed[link, pilot]` with paths that contribute exp(-2πj · subcarrier · turns[path]).

    Return gains[link, path], residual[link, pilot], response[link, subcarrier] and leverage[subcarrier]: the share
    of a pilot's noise that reaches the response.
    """
    observed, pilots, carriers, turns = map(np.asarray, (observed, pilots, carriers, turns))
    if (
        observed.ndim != 2
        or pilots.shape != observed.shape[1:]
        or not pilots.size
        or {carriers.ndim, turns.ndim} != {1}
    ):
        raise ValueError("observed must be [link, pilot], with one or more pilots, and the rest one-dimensional")
    if not np.isfinite(turns).all() or (abs(np.r_[pilots, carriers].astype(float)) > MAX_CARRIER).any():
        raise ValueError("turns must be finite, and carriers within 2**20 of DC")
    at_pilots, at_carriers = (np.exp(-2j * np.pi * np.outer(turns % 1, places)) for places in (pilots, carriers))
    lower = np.linalg.cholesky(at_pilots @ at_pilots.conj().T + RIDGE * len(pilots) * np.eye(len(turns)))
    inverse = solve_triangular(lower, np.eye(len(turns)), lower=True) if len(turns) else lower
    with np.errstate(invalid="ignore", over="ignore"):
        gains = observed @ (inverse @ at_pilots).conj().T @ inverse
        residual, response = observed - gains @ at_pilots, gains @ at_carriers
    return gains, residual, response, np.sum(abs(inverse @ at_carriers) ** 2, axis=0)


fit_paths = with_native("fit_paths", _fit_paths)
