"""What a burst's training symbols offer a receiver: their samples, and the stretches of them that repeat."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from sparsechan.arrays import BoolArray, ComplexArray, IntArray
from sparsechan.waveform import Waveform

SYMBOL_PARTS = (2, 3, 4, 8, 16)  # A comb of this spacing makes a symbol of as many equal parts.
MIN_RUN = 2  # Samples. A single one may repeat by chance.
HOPS_PER_RUN = 8  # Places that the trigger tests along the longest run, so that one is near its peak.


@dataclass(frozen=True)
class Repeats:
    """In `runs[run, 2]`, counted in hops of `hop` samples, the sample `lag` later is `factor` times this one."""

    lag: int
    factor: complex
    hop: int
    runs: IntArray

    @property
    def products(self) -> int:
        return int(np.diff(self.runs).sum()) * self.hop

    @property
    def longest(self) -> int:
        """In hops."""
        return int(np.diff(self.runs).max())

    @property
    def reach(self) -> int:
        """How many samples the test of one place takes."""
        return int(self.runs.max()) * self.hop + self.lag


def shortest_prefix(waveform: Waveform) -> int:
    """In samples. A symbol without one continues the one before."""
    return int(min(waveform.prefixes[waveform.prefixes > 0], default=waveform.fft_len // 8))


class Training:
    """samples[tx, time] of a waveform's training, and their `repeats`.

    guard  the prefix within which paths may spread, in samples
    fill   the share of the sampled band that the training spans
    """

    def __init__(self, waveform: Waveform) -> None:
        count, size = waveform.training_symbols, waveform.fft_len
        grid, prefixes = waveform.pilots[:, :count], waveform.prefixes[:count]
        if not grid.any():
            raise ValueError(
                f"bursts are found by their training, but {waveform.name} has no pilots in training symbols; set "
                "training_symbols to the number of known symbols that start a burst"
            )
        bodies = fft.ifft(fft.ifftshift(grid.astype(complex), axes=2), norm="ortho")
        silences = np.r_[waveform.silences[: count - 1], 0]
        self.samples: ComplexArray = np.hstack([
            np.pad(bodies[:, symbol, np.arange(-prefix, size)], ((0, 0), (0, silences[symbol])))
            for symbol, prefix in enumerate(prefixes)
        ])  # fmt: skip
        self.length = self.samples.shape[1]
        self.guard = shortest_prefix(waveform)
        self.fill = float(np.ptp(np.flatnonzero(grid.any(axis=(0, 1)))) + 1) / size
        sent = np.repeat(np.c_[grid.any(axis=(0, 2)), np.zeros(count, bool)], np.c_[prefixes + size, silences].ravel())
        self.repeats = self._best_repeats(waveform, sent)

    def _best_repeats(self, waveform: Waveform, sent: BoolArray) -> Repeats:
        size = waveform.fft_len
        trials = [(size // parts, parts) for parts in SYMBOL_PARTS if size % parts == 0]
        trials += [(size, 2), (size + self.guard, 2)]
        found = [
            self._repeats(lag, np.exp(2j * np.pi * n / roots), sent) for lag, roots in trials for n in range(roots)
        ]
        # A long lag measures the CFO better, but data symbols too repeat after one FFT, in their prefix.
        best = max(found, key=lambda each: each.products * each.lag**0.25 * (1 if each.lag == size else 2))
        if not best.products:
            raise ValueError(
                f"nothing repeats in the training of {waveform.name}, so its bursts cannot be found; give it a "
                f"prefix of at least {MIN_RUN} samples, or send a training symbol twice"
            )
        return best

    def _repeats(self, lag: int, factor: complex, sent: BoolArray) -> Repeats:
        errors = abs(self.samples[:, lag:] - factor * self.samples[:, :-lag]).max(axis=0)
        same = (errors < 1e-4 * abs(self.samples).max()) & sent[:-lag]
        runs = np.flatnonzero(np.diff(np.r_[False, same, False])).reshape(-1, 2)
        lengths = np.diff(runs)[:, 0]
        hop = max(int(lengths.max(initial=0)) // HOPS_PER_RUN, 1)
        return Repeats(lag, factor, hop, np.rint(runs[lengths >= max(MIN_RUN, 3 * hop)] / hop).astype(np.int64))
