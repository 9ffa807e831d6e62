"""The Wi-Fi receiver."""

from collections.abc import Generator
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.equalization.demapper import evm, soft_bits
from sparsechan.estimation.burst import Content
from sparsechan.estimation.burst_prior import TrainingFit
from sparsechan.standards.bursts import CERTAIN_SCORE, Attempt, Burst, BurstReceiver
from sparsechan.standards.interface import Frame
from sparsechan.standards.wifi.coding import BASE_RATE, DATA_COLUMNS, HEAD_SYMBOLS, Signal, descramble, fcs_passes
from sparsechan.standards.wifi.layout import BANDWIDTHS, SHORT_SYMBOLS, TRAINING_SYMBOLS
from sparsechan.sync.burst_capture import Capture
from sparsechan.sync.burst_stream import Reading

SAFE_NOISE = 0.6  # Of the distance to a decision boundary. Noise of that amplitude crosses it once in a hundred.
REPEATED_SIGNAL = 0.75  # Random data agree this well with the SIGNAL field once in ten million frames.


class WifiReceiver(BurstReceiver):
    """A frame's payload includes its FCS. Its fields are `format`, and `rate_mbps` and `length` as SIGNAL gives them.

    The format is legacy, ht, vht, he or eht, or unknown if SIGNAL could not be read. Only legacy frames are decoded,
    and have an `evm`.
    """

    settling = SHORT_SYMBOLS

    def read(self, capture: Capture) -> Reading[Burst]:
        if not (yield HEAD_SYMBOLS):
            return None
        head = capture.head(HEAD_SYMBOLS)
        fit = self.fit(head)
        signal = Signal.read(self.matched(head, TRAINING_SYMBOLS, fit)[DATA_COLUMNS].real)
        if signal is None:
            return self.header_only(capture, fit, self._content(None), Frame(False, b"", {"format": "unknown"}))
        kind = yield from self._format(capture, fit, signal)
        rate = signal.rate.mbps * self.waveform.sample_rate / BANDWIDTHS[0]
        fields: dict[str, Any] = {"format": kind, "rate_mbps": rate, "length": signal.length}
        if kind != "legacy" or not (yield signal.symbols):
            return self.header_only(capture, fit, self._content(signal), Frame(False, b"", fields), signal.symbols)
        attempt, frame = self._decode(capture.values(signal.symbols), fit, signal)
        passed = fcs_passes(frame)
        if not passed and capture.sighting.score < CERTAIN_SCORE:
            return None
        error = evm(*_payload(attempt), signal.rate.constellation)
        fields |= {"evm": error} if np.isfinite(error) else {}
        return self.outcome(capture, attempt, Frame(passed, frame, fields))

    def _format(self, capture: Capture, fit: TrainingFit, signal: Signal) -> Generator[int, bool, str]:
        """Later generations pose as 6 Mbit/s frames, and show what they are in the next two symbols."""
        count = HEAD_SYMBOLS + 2
        if signal.rate is not BASE_RATE or signal.symbols < count or not (yield count):
            return "legacy"
        values = capture.values(count)
        first, second = (self.matched(values, symbol, fit)[DATA_COLUMNS] for symbol in range(HEAD_SYMBOLS, count))
        if np.sign(first.real) @ signal.cells().real > REPEATED_SIGNAL * len(first):
            return "he" if signal.length % 3 else "eht"
        if _is_rotated(second):
            return "ht" if _is_rotated(first) else "vht"
        return "legacy"

    def _content(self, signal: Signal | None, count: int = HEAD_SYMBOLS) -> Content:
        known = self.known(count)
        data = np.zeros(known.shape, bool)
        data[HEAD_SYMBOLS:, DATA_COLUMNS] = True
        if signal:
            known[TRAINING_SYMBOLS, DATA_COLUMNS] = signal.cells()
        return Content(known, data, (signal.rate if signal else BASE_RATE).points)

    def _decode(self, values: ComplexArray, fit: TrainingFit, signal: Signal) -> tuple[Attempt, bytes]:
        """Return the first attempt whose FCS passes, or else the one that fits the symbols best, with its bytes."""
        failures = []
        for attempt in self.attempts(values, fit, self._content(signal, signal.symbols)):
            scrambled = _decoded_bits(attempt, signal)
            passed = fcs_passes(frame := descramble(scrambled))
            if passed and _decisions_are_safe(attempt, signal):
                return attempt, frame
            # The decoded bits are right, or most of them, and serve as pilots for a better estimate.
            decided = self._content(signal, signal.symbols)
            decided.known[HEAD_SYMBOLS:, DATA_COLUMNS], decided.data[:] = signal.data_cells(scrambled), False
            better = self.improved(attempt, fit, decided)
            if passed:
                return better or attempt, frame
            failures.append((attempt, frame))
            if better and fcs_passes(frame := descramble(_decoded_bits(better, signal))):
                return better, frame
        return min(failures, key=lambda failure: np.log(failure[0].estimate.noise).sum())


def _decisions_are_safe(attempt: Attempt, signal: Signal) -> bool:
    """Whether even the weakest cell was clear enough for the estimate that was made from decisions."""
    return bool(attempt.noise.max() < (SAFE_NOISE * abs(signal.rate.points.real).min()) ** 2)


def _decoded_bits(attempt: Attempt, signal: Signal) -> IntArray:
    return signal.rate.decode(soft_bits(*_payload(attempt), signal.rate.constellation), signal.bits)


def _payload(attempt: Attempt) -> tuple[ComplexArray, FloatArray]:
    cells, noise = (each[0, HEAD_SYMBOLS:].take(DATA_COLUMNS, axis=1) for each in (attempt.cells, attempt.noise))
    return cells, noise


def _is_rotated(cells: ComplexArray) -> bool:
    """Whether BPSK cells lie on the imaginary axis."""
    return bool(abs(cells.imag).sum() > abs(cells.real).sum())
