"""How well a waveform's pilots can serve a channel of which only the delay and the Doppler spread are known."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from sparsechan.arrays import FloatArray
from sparsechan.waveform import Waveform

# The band is rated in tiles. Leaving out distant pilots can only raise the bound, and does so by little.
TILE = 480
OVERLAP = 120
MAX_RATED_SYMBOLS = 16


@dataclass(frozen=True)
class Conditions:
    """The time from the first path to the last, the largest Doppler shift, the SNR of a pilot of unit power, and the
    number of symbols from a frame's start that an estimator may use together."""

    delay_spread: float
    doppler: float
    snr_db: float
    symbols: int


@dataclass(frozen=True)
class Rating:
    """The error[symbol, carrier] as a share of the channel's power, at some of the symbols after the training."""

    error: FloatArray

    @property
    def mean_db(self) -> float:
        return float(10 * np.log10(self.error.mean()))

    @property
    def worst_db(self) -> float:
        return float(10 * np.log10(self.error.max()))


def rate(waveform: Waveform, conditions: Conditions, tx: int) -> Rating:
    """Selva's error bound for one transmit antenna, with a second sinc kernel for time."""
    indices = np.arange(conditions.symbols)
    grid = waveform.pilots[tx, waveform.rows(indices)]
    columns, symbols = np.nonzero(grid.T)
    start = min(waveform.training_symbols, conditions.symbols - 1)
    rated = np.unique(np.linspace(start, conditions.symbols - 1, MAX_RATED_SYMBOLS).round().astype(int))
    error = np.ones((len(rated), len(waveform.carriers)))
    if not len(columns):
        return Rating(error)
    times = 2 * conditions.doppler * waveform.symbol_times(indices)
    noise = 10 ** (-conditions.snr_db / 10) / 10 ** np.log10(abs(grid[symbols, columns]).astype(float) ** 2).round(3)
    starts = [*range(0, len(columns) - TILE, TILE - 2 * OVERLAP), max(len(columns) - TILE, 0)]
    owners = np.searchsorted(columns[[first + OVERLAP for first in starts[1:]]], waveform.columns, side="right")
    for number, first in enumerate(starts):
        part, owned = slice(first, first + TILE), np.flatnonzero(owners == number)
        if len(owned):
            pilots = np.array([columns[part] - columns[first], symbols[part], noise[part]], float)
            wanted = (waveform.columns[owned] - columns[first]).tobytes()
            width = conditions.delay_spread * waveform.carrier_spacing
            error[:, owned] = _tile_error(pilots.tobytes(), wanted, times.tobytes(), rated.tobytes(), width)
    return Rating(error)


@lru_cache(maxsize=256)  # A regular pattern has only a few different tiles.
def _tile_error(pilots: bytes, wanted: bytes, times: bytes, rated: bytes, width: float) -> FloatArray:
    places, symbols, noise = np.frombuffer(pilots).reshape(3, -1)
    carriers, instants = np.frombuffer(wanted, np.int64), np.frombuffer(times)
    over_time = _sincs(instants, instants)[:, symbols.astype(int)]
    gram = _sincs(width * places, width * places) * over_time[symbols.astype(int)] + np.diag(noise)
    whitening = solve_triangular(cholesky(gram, lower=True), np.eye(len(gram)), lower=True)
    over_band = _sincs(width * carriers, width * places)
    explained = [np.sum(((over_band * over_time[at]) @ whitening.T) ** 2, axis=1) for at in np.frombuffer(rated, int)]
    return np.maximum(1 - np.array(explained), 1e-12)


def _sincs(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.sinc(np.subtract.outer(first, second))
