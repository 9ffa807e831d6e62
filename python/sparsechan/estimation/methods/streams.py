"""The streaming form of each method but `auto`."""

from functools import partial
from typing import Any

from sparsechan.checks import one_of, whole_number
from sparsechan.estimation.interface import BatchByBatch, StreamEstimator
from sparsechan.estimation.methods import fri_perk, symbol_method
from sparsechan.estimation.methods.irregular_cg import IrregularCg
from sparsechan.estimation.per_symbol import PerSymbolEstimator
from sparsechan.estimation.runs import one_by_one
from sparsechan.estimation.symbol import check_options
from sparsechan.waveform import Waveform

DEFAULT_RADIUS = 4  # Symbols: the R of Gao et al.
MAX_RADIUS = 256


def method_estimator(waveform: Waveform, antennas: int, method: str, lookahead: int, **options: Any) -> StreamEstimator:
    """Make the estimator. It raises ValueError at once if the method cannot use the pilots."""
    if method == "irregular-cg":
        check_options(method, IrregularCg, options)
        return BatchByBatch(IrregularCg(waveform, antennas, lookahead, **options))
    solve, radius = symbol_method(method), 0
    if method == "esprit-mimo":
        for name in options:
            one_of(f"option of {method}:", name, ("paths", "radius"))
        radius = whole_number("radius", options.pop("radius", DEFAULT_RADIUS), 0, MAX_RADIUS)
    check_options(method, solve, options)
    if method == "fri-perk":
        return PerSymbolEstimator(waveform, antennas, lookahead, partial(fri_perk.prepare, **options))
    return PerSymbolEstimator(waveform, antennas, lookahead, partial(one_by_one, partial(solve, **options)), radius)
