"""The whole receiver without GNU Radio: samples in; channel, equalized cells and decoded frames out."""

from typing import Any

from sparsechan.arrays import ComplexArray
from sparsechan.checks import one_of
from sparsechan.equalization.equalizer import EQUALIZERS, Equalizer
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.methods import GRID_METHODS
from sparsechan.standards import standard_named
from sparsechan.standards.bursts import Burst, burst_receiver
from sparsechan.standards.chain import Chain, Reception, Started
from sparsechan.sync.continuous import ContinuousSynchroniser
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform


class Receiver:
    """Synchronises, estimates, equalizes and decodes a stream at the waveform's sample rate, as the blocks do.

    `equalizer` names the equalizer's method. The other arguments are those of `estimate_grid`.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, method: str = "auto", equalizer: str = "auto", **options: Any
    ) -> None:
        self._synchroniser = standard_named(waveform.standard).synchroniser(waveform, antennas)
        self._bursts = burst_receiver(waveform, antennas, method, equalizer=equalizer, **options)
        self._antennas, self._equalizer = antennas, one_of("equalizer", equalizer, EQUALIZERS)
        self._options = {"method": one_of("method", method, GRID_METHODS), **options}
        self._chain: Chain | None = None

    def set_method(self, method: str, **options: Any) -> None:
        """Estimate the next batches by another method, which learns afresh. The lookahead and the decisions stay."""
        kept = {name: value for name, value in self._options.items() if name in ("lookahead", "decision_directed")}
        settings: dict[str, Any] = {**kept, "method": one_of("method", method, GRID_METHODS), **options}
        if self._bursts:
            self._bursts.set_method(method, **options)
        if self._chain:
            self._chain.estimator = make_estimator(self._chain.waveform, self._antennas, **settings)
        self._options = settings

    def set_equalizer(self, equalizer: str) -> None:
        """Equalize the next batches by another method."""
        if self._bursts:
            self._bursts.set_equalizer(equalizer)
        if self._chain:
            self._chain.equalizer = Equalizer(self._chain.waveform, self._antennas, equalizer)
        self._equalizer = one_of("equalizer", equalizer, EQUALIZERS)

    def push(self, samples: ComplexArray) -> list[Reception]:
        """Take the next `samples[rx, time]`, and return the batches that they complete."""
        if self._bursts:
            return _of_bursts(self._bursts.push(samples))
        return self.receive(self._synchroniser.push(samples))

    def interrupt(self, lost: int | None) -> list[Reception]:
        """Say that `lost` samples are missing here, or None after a retune or a gap of unknown length."""
        if self._bursts:
            return _of_bursts(self._bursts.interrupt(lost))
        return self.receive(self._synchroniser.interrupt(lost), ended=True)

    def flush(self) -> list[Reception]:
        """Say that the stream has ended, and return what is left."""
        return self.interrupt(None)

    def receive(self, pieces: list[Symbols], ended: bool = False) -> list[Reception]:
        """Take symbols that are synchronised already. `ended` says that none follow on from them."""
        return [batch.finish() for batch in self._start(pieces, ended)]

    def _start(self, pieces: list[Symbols], ended: bool = False) -> list[Started]:
        started = []
        for symbols in pieces:
            if self._chain is None or self._chain.waveform is not symbols.waveform:
                started += self._chain.finish() if self._chain else []
                self._chain = Chain(symbols.waveform, self._antennas, self._equalizer, self._options)
            elif symbols.resumed or not self._chain.continues_at(symbols.first):
                started += self._chain.finish()
                self._chain.estimator.interrupt()
            started += self._chain.push(symbols)
        return started + (self._chain.finish() if ended and self._chain else [])


class OverlappedReceiver(Receiver):
    """Gives the same batches, but up to two stretches later, so that no stage waits for another.

    This thread estimates one stretch while helper threads demodulate the next and equalize the last. Call `drain`
    whenever no more samples are at hand.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._found: list[Symbols] = []
        self._started: list[Started] = []
        self._finished: list[Reception] = []
        self._overlaps = False
        if isinstance(self._synchroniser, ContinuousSynchroniser):
            self._synchroniser.meanwhile, self._overlaps = self._advance, True

    def push(self, samples: ComplexArray) -> list[Reception]:
        if not self._overlaps:
            return super().push(samples)
        self._found += self._synchroniser.push(samples)
        finished, self._finished = self._finished, []
        return finished

    def interrupt(self, lost: int | None) -> list[Reception]:
        if not self._overlaps:
            return super().interrupt(lost)
        self._found += self._synchroniser.interrupt(lost)
        return self.drain() + self.receive([], ended=True)

    def drain(self) -> list[Reception]:
        """Return the batches that were held back."""
        while self._found or self._started:
            self._advance([])
        finished, self._finished = self._finished, []
        return finished

    def _advance(self, found: list[Symbols]) -> None:
        earlier, self._started = self._started, self._start(self._found + found)
        self._found.clear()  # In place, since `push` and `interrupt` are about to add to this list.
        self._finished += [batch.finish() for batch in earlier]


def _of_bursts(bursts: list[Burst]) -> list[Reception]:
    return [Reception(burst.symbols, burst.channel, burst.cells, burst.noise, [burst.frame]) for burst in bursts]
