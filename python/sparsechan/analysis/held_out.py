"""Estimating with some pilot symbols hidden. Whole symbols are hidden, so that the combs stay as they are."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparsechan.analysis.excerpt import Excerpt
from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.estimation.bursts.estimator import BurstEstimator
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.interface import batch_length
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.standards import burst_format, has_headers
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

HIDDEN = 5  # One pilot symbol in this many. It shares no factor with the usual patterns of two, four and six.


class Trial(NamedTuple):
    """Some `symbols`, the `seconds` that estimating them took, and the hidden pilots' summed error, noise and power."""

    symbols: int
    seconds: float
    sums: list[float]


def trials(excerpt: Excerpt, method: str) -> Iterator[Trial]:
    """Go through the excerpt with the estimator that its receiver would use."""
    return (_on_bursts if has_headers(excerpt.waveform) else _on_stream)(excerpt, method)


class _Chooser:
    """Picks the symbols to hide, from their places in the frame, counting on from one call to the next."""

    def __init__(self, excerpt: Excerpt) -> None:
        waveform = self._waveform = excerpt.waveform
        later = np.arange(waveform.symbols) >= waveform.training_symbols
        self._eligible = waveform.pilots.any(axis=(0, 2)) & later & _dispensable(waveform)
        rows = (waveform.rows(own.first + np.arange(own.values.shape[1])) for own in excerpt.stretches)
        count = sum(np.count_nonzero(self._eligible[own]) for own in rows)
        self._seen = HIDDEN - count if 1 < count < HIDDEN else 0  # Of so few, the last is hidden.

    def __call__(self, places: IntArray) -> BoolArray:
        eligible = self._eligible[self._waveform.rows(places)]
        numbers = self._seen + np.cumsum(eligible)
        self._seen = int(numbers[-1])
        return eligible & (numbers % HIDDEN == 0)


def _on_stream(excerpt: Excerpt, method: str) -> Iterator[Trial]:
    waveform, layout, choose = excerpt.waveform, PilotLayout(excerpt.waveform), _Chooser(excerpt)
    estimator = make_estimator(waveform, excerpt.antennas, method)
    for values, first, resumed in _batches(excerpt.stretches, estimator.lookahead):
        places = first + np.arange(values.shape[1])
        hidden = choose(places) | _spare_training(waveform, places)
        shown = values * ~hidden[:, None]
        pilots, start = layout.extract(shown, first), time.process_time()
        if resumed:
            estimator.interrupt()
        channels = estimator.update(pilots, shown, first)
        seconds = time.process_time() - start
        response = np.concatenate([channel.response() for channel in channels], axis=2)[:, :, hidden]
        sent = waveform.pilots[:, waveform.rows(places[hidden])]
        yield Trial(len(places), seconds, _misses(values[:, hidden], response, sent, channels[-1].noise_variance))


def _on_bursts(excerpt: Excerpt, method: str) -> Iterator[Trial]:
    """A hidden symbol's data are not decided either."""
    formats = {own: burst_format(own) for own in {burst.waveform for burst in excerpt.stretches}}
    estimators = {own: BurstEstimator(each.training, excerpt.antennas, method) for own, each in formats.items()}
    seen = 0
    for burst in excerpt.stretches:
        waveform, places = burst.waveform, np.arange(burst.values.shape[1])
        sent, start = formats[waveform].pilots(places), time.process_time()
        eligible = sent.any(axis=(0, 2)) & (places >= waveform.training_symbols)
        hidden, seen = eligible & ((seen + np.cumsum(eligible)) % HIDDEN == 0), seen + int(eligible.sum())
        edges = np.array([0, len(places)])
        held = formats[waveform].allocate(formats[waveform].headers([burst.header or b""], edges[1:]), edges)
        held.known[:, hidden], held.data[hidden] = 0, False
        found = estimators[waveform].estimate(burst.values, held)
        seconds, (channel,) = time.process_time() - start, found.channels
        received, response = found.values[:, hidden], channel.response()[:, :, hidden]
        yield Trial(len(places), seconds, _misses(received, response, sent[:, hidden], channel.noise_variance))


def _batches(stretches: list[Symbols], lookahead: int) -> Iterator[tuple[ComplexArray, int, bool]]:
    """Yield values[rx, symbol, fft_len], their place in the frame, and whether they come after a break."""
    for stretch in stretches:
        frame_symbols, done = None if stretch.waveform.burst else stretch.waveform.symbols, 0
        while done < stretch.values.shape[1]:
            length = batch_length(stretch.first + done, frame_symbols, lookahead)
            yield stretch.values[:, done : done + length], stretch.first + done, stretch.resumed and not done
            done += length


def _dispensable(waveform: Waveform) -> BoolArray:
    """The symbols of a frame without which every layer is still observed in their precoding block or burst."""
    if not (waveform.precoding_block or waveform.burst):
        return np.ones(waveform.symbols, bool)
    observed, blocks = waveform.pilot_places.any(axis=2), waveform.symbol_blocks(np.arange(waveform.symbols))
    others = np.array([np.bincount(blocks, own)[blocks] for own in observed]) - 1
    return ((others > 0) | ~waveform.pilots.any(axis=2)).all(axis=0)


def _spare_training(waveform: Waveform, places: IntArray) -> BoolArray:
    """A burst's few later pilots say little about the rest of the band, so a repeated training symbol is held out."""
    last = waveform.training_symbols - 1
    spare = waveform.burst and last > 0 and np.array_equal(*(waveform.pilots[:, row] != 0 for row in (last - 1, last)))
    return (places == last) & (spare and _dispensable(waveform)[last])


def _misses(received: ComplexArray, response: ComplexArray, sent: ComplexArray, noise: FloatArray) -> list[float]:
    """The summed squared error, noise and power of the pilots `sent[tx, symbol, fft_len]`.

    Each symbol's prediction is first turned to its common phase, which oscillator noise moves and no method can know.
    """
    cells = sent.any(axis=0)
    received, predicted = received.astype(complex) * cells, np.sum(response * sent, axis=1)
    predicted = predicted * np.exp(1j * np.angle(np.sum(received * predicted.conj(), axis=(0, 2))))[:, None]
    return [np.sum(abs(received - predicted) ** 2), np.sum(noise[:, None] * cells), np.sum(abs(received) ** 2)]
