"""The streaming form of each method but `auto`."""

from functools import partial
from typing import Any

from sparsechan.checks import one_of, whole_number
from sparsechan.estimation.interface import BatchByBatch, StreamEstimator
from sparsechan.estimation.methods import fri_perk
from sparsechan.estimation.methods.lookup import Method, check_options, find_method, has_state, is_built_in, method_name
from sparsechan.estimation.methods.own import CheckedEstimator
from sparsechan.estimation.per_symbol import PerSymbolEstimator
from sparsechan.estimation.precoded.edges import BlockByBlock, in_blocks
from sparsechan.estimation.runs import one_by_one
from sparsechan.estimation.symbol import symbol_method
from sparsechan.waveform import Waveform

DEFAULT_RADIUS = 4  # Symbols: the R of Gao et al.
MAX_RADIUS = 256


def method_estimator(
    waveform: Waveform, antennas: int, method: Method, lookahead: int, **options: Any
) -> StreamEstimator:
    """Make the estimator. It raises ValueError at once if the method cannot use the pilots."""
    estimator = _unbroken_estimator(waveform, antennas, method, lookahead, options)
    return BlockByBlock(estimator, waveform.precoding_block[0]) if waveform.precoding_block else estimator


def _unbroken_estimator(
    waveform: Waveform, antennas: int, method: Method, lookahead: int, options: dict[str, Any]
) -> StreamEstimator:
    name, code, radius = method_name(method), find_method(method), 0
    if has_state(code):
        check_options(name, code, options)
        make = code if is_built_in(method) else partial(CheckedEstimator, name, code)
        return BatchByBatch(make(waveform, antennas, lookahead, **options))
    if name == "esprit-mimo":
        for option in options:
            one_of(f"option of {name}:", option, ("paths", "radius"))
        radius = whole_number("radius", options.pop("radius", DEFAULT_RADIUS), 0, MAX_RADIUS)
    solve = partial(symbol_method(method, options), **options)
    prepare = partial(fri_perk.prepare, **options) if name == "fri-perk" else partial(one_by_one, solve)
    if waveform.subcarrier_blocks.max():
        prepare = partial(in_blocks, prepare, waveform)
    return PerSymbolEstimator(waveform, antennas, lookahead, prepare, radius)
