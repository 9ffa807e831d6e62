"""`estimate_grid`: the channel over many symbols, through the same streaming estimators as the block."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.checks import MAX_ANTENNAS, one_of, whole_number
from sparsechan.estimation.decisions.estimator import DecisionDirected
from sparsechan.estimation.interface import BatchByBatch, StreamEstimator, frames
from sparsechan.estimation.joint.estimator import JointEstimator
from sparsechan.estimation.method_streams import method_estimator
from sparsechan.estimation.methods.lookup import Method
from sparsechan.estimation.nulling import Nulling
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.precoded.edges import BeamByBeam, BlockByBlock
from sparsechan.estimation.precoded.faint_paths import FaintPaths
from sparsechan.estimation.precoded.wideband import BetweenTwoPilots, is_wideband
from sparsechan.estimation.precoded.wiener import BlockWiener
from sparsechan.estimation.results import GridEstimate
from sparsechan.estimation.tracking.tracker import Tracker
from sparsechan.waveform import Waveform
from sparsechan.waveform.description import MAX_SYMBOLS


def make_estimator(
    waveform: Waveform,
    antennas: int,
    method: Method = "auto",
    lookahead: int | None = None,
    decision_directed: bool = False,
    **options: Any,
) -> StreamEstimator:
    """Make the streaming estimator of that name. The arguments are those of `estimate_grid`."""
    antennas = whole_number("the number of receive antennas", antennas, 1, MAX_ANTENNAS)
    lookahead = waveform.lookahead if lookahead is None else whole_number("lookahead", lookahead, 0, MAX_SYMBOLS)
    make = partial(_one_channel_estimator, waveform, antennas, method, lookahead, decision_directed, options)
    return make() if waveform.beams is None else BeamByBeam(make, waveform)


def _one_channel_estimator(
    waveform: Waveform, antennas: int, method: Method, lookahead: int, decision_directed: bool, options: dict[str, Any]
) -> StreamEstimator:
    if decision_directed and waveform.precoding_block:
        raise ValueError("decision_directed cannot follow a precoder that changes; leave it off")
    if decision_directed:
        from_pilots = _one_channel_estimator(waveform, antennas, method, lookahead, False, options)
        return BatchByBatch(DecisionDirected(from_pilots, waveform, antennas))
    if method != "auto":
        return method_estimator(waveform, antennas, method, lookahead, **options)
    for name in options:
        one_of("option of auto:", name, ())
    if waveform.precoding_block:
        within: StreamEstimator
        if is_wideband(waveform):
            within = FaintPaths(BetweenTwoPilots(Tracker(waveform, antennas, lookahead), waveform), waveform)
        else:
            within = BlockWiener(waveform, antennas, lookahead)
        return BatchByBatch(BlockByBlock(within, waveform.precoding_block[0]))
    if waveform.neighbours or waveform.optional_pilots:
        return JointEstimator(waveform, antennas, lookahead)
    tracker = Tracker(waveform, antennas, lookahead)
    return tracker if antennas == 1 or waveform.burst else Nulling(tracker, waveform)


def estimate_grid(
    received: ArrayLike,
    waveform: Waveform,
    *,
    method: Method = "auto",
    lookahead: int | None = None,
    decision_directed: bool = False,
    **options: Any,
) -> GridEstimate:
    """Estimate the channel in every cell of `received[rx, symbol, fft_len]`, whose first symbol starts a frame.

    A symbol's estimate uses earlier symbols and at most `lookahead` later ones; the waveform sets the default.
    `decision_directed` also learns from the data cells, for which the waveform must name its constellation.
    `options` go to the method.
    """
    if not isinstance(waveform, Waveform):
        raise ValueError(f"waveform must be a Waveform from load_waveform, not a {type(waveform).__name__}")
    try:
        with np.errstate(over="ignore"):
            symbols = np.asarray(received, dtype=np.complex64)
    except (TypeError, ValueError):
        raise ValueError("received must be an array of complex numbers, as [rx, symbol, fft_len]") from None
    if symbols.ndim != 3 or symbols.shape[2] != waveform.fft_len or not symbols.size:
        raise ValueError(f"received must have the shape [rx, symbol, {waveform.fft_len}], not {symbols.shape}")
    antennas, count, _ = symbols.shape
    estimator = make_estimator(waveform, antennas, method, lookahead, decision_directed, **options)
    layout = PilotLayout(waveform)

    shape = (antennas, waveform.transmitters, count, waveform.fft_len)
    response, error_variance = np.empty(shape, np.complex64), np.empty(shape, np.float32)
    done = 0
    for frame in frames(waveform, count):
        for channel in estimator.update(layout.extract(symbols[:, frame], 0), symbols[:, frame], 0):
            response[:, :, done : done + channel.symbols] = channel.response()
            error_variance[:, :, done : done + channel.symbols] = channel.error_variance()
            done += channel.symbols
    assert channel.statistics is not None
    return GridEstimate(response, error_variance, channel.statistics)
