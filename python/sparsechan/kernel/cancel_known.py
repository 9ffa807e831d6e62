"""Taking known resource elements, as their channel passed them, out of received symbols."""

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.kernel import with_native


def cancel_known_numpy(
    symbols: ComplexArray, first: int, rows: ComplexArray, weights: ComplexArray, starts: IntArray, columns: IntArray,
    values: ComplexArray, gains: ComplexArray, fit: bool,
) -> None:  # fmt: skip
    """Subtract `gains[symbol]` times what was heard of `values[element, tx]` from `symbols[rx, first + symbol]`.

    `rows` and `weights` are a ChannelBatch's. Each symbol's elements begin at `starts[symbol]`, and lie in `columns`.
    With `fit`, the gains are first set to those that leave the least, or to zero where that is not finite.
    """
    for symbol in np.flatnonzero(np.diff(starts)):
        own = slice(starts[symbol], starts[symbol + 1])
        heard = np.einsum("atr,atre,et->ae", weights[:, :, symbol], rows[..., columns[own]], values[own])
        with np.errstate(all="ignore"):
            if fit:
                gain = np.vdot(heard, symbols[:, first + symbol, columns[own]]) / np.vdot(heard, heard).real
                gains[symbol] = gain if np.isfinite(gain) else 0
            if gains[symbol]:
                symbols[:, first + symbol, columns[own]] -= gains[symbol] * heard


cancel_known = with_native("cancel_known", cancel_known_numpy)
