"""Taking the pilots out of received symbols."""

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.kernel import with_native


def extract_pilots_twin(
    symbols: ComplexArray, rows: IntArray, counts: IntArray, columns: IntArray, inverses: ComplexArray
) -> ComplexArray:
    """Return pilots[rx, symbol, width]: a row's first `counts` of `columns`, times its `inverses`, and then zeros."""
    pilots = np.zeros((*symbols.shape[:2], columns.shape[1]), np.complex64)
    with np.errstate(invalid="ignore", over="ignore"):
        for symbol in np.flatnonzero(counts[rows]):
            own = rows[symbol], slice(counts[rows[symbol]])
            pilots[:, symbol, own[1]] = symbols[:, symbol].take(columns[own], axis=1) * inverses[own]
    return pilots


extract_pilots = with_native("extract_pilots", extract_pilots_twin)
