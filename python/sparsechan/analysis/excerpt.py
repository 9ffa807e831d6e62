"""The start of a recording's signal, synchronised once and held in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.recording import Recording
from sparsechan.recording.track import Gap
from sparsechan.standards import standard_named
from sparsechan.sync.interface import Symbols
from sparsechan.sync.resampler import Resampler
from sparsechan.waveform import Waveform

CHUNK = 1 << 16
MAX_VALUES = 1 << 25  # Samples and cells together: a quarter of a gigabyte.


@dataclass(frozen=True)
class Excerpt:
    """Symbols in `stretches` that each lie within one frame.

    `whole` says whether that is all of the recording.
    """

    waveform: Waveform
    stretches: list[Symbols]
    whole: bool

    @property
    def antennas(self) -> int:
        return len(self.stretches[0].values)

    @property
    def symbols(self) -> int:
        return sum(stretch.values.shape[1] for stretch in self.stretches)

    @property
    def seconds(self) -> float:
        """How long its symbols last."""
        return self.symbols * self.waveform.frame_len / (self.waveform.symbols * self.waveform.sample_rate)


def read_excerpt(recording: Recording, waveform: Waveform, max_symbols: int) -> Excerpt | None:
    """Read until that many symbols of the first signal are found, or memory is short. None means no signal."""
    standard, antennas = standard_named(waveform.standard), recording.antennas
    if standard.tuner:
        synchroniser, chunks = standard.tuner(waveform, antennas, recording.sample_rate), recording.chunks(CHUNK)
    else:
        synchroniser, chunks = standard.synchroniser(waveform, antennas), _resampled(recording, waveform)
    pieces: list[Symbols] = []
    symbols, whole = 0, True
    for chunk in chunks:
        found = synchroniser.interrupt(chunk.lost) if isinstance(chunk, Gap) else synchroniser.push(chunk)
        pieces += found
        symbols += sum(piece.values.shape[1] for piece in found)
        held = symbols * waveform.fft_len * recording.antennas
        if symbols >= max_symbols or held > MAX_VALUES:
            whole = False
            break
    pieces += synchroniser.flush()
    if not pieces:
        return None
    if pieces[0].header:  # Each such burst has a waveform of its own.
        return Excerpt(waveform, pieces, whole)
    first = pieces[0].waveform
    return Excerpt(first, _joined([piece for piece in pieces if piece.waveform.parameters == first.parameters]), whole)


def _resampled(recording: Recording, waveform: Waveform) -> Iterator[ComplexArray | Gap]:
    ratio = waveform.sample_rate / recording.sample_rate
    if abs(ratio - 1) < 1e-9:
        yield from recording.chunks(CHUNK)
        return
    bandwidth = (2 * int(abs(waveform.carriers).max()) + 2) * waveform.carrier_spacing
    resampler = Resampler(recording.sample_rate, waveform.sample_rate, recording.antennas, bandwidth)
    for chunk in recording.chunks(max(int(CHUNK / ratio), 1)):
        if isinstance(chunk, Gap):
            yield resampler.flush()
            yield chunk if chunk.lost is None else replace(chunk, lost=round(chunk.lost * ratio))
        else:
            yield resampler.push(chunk)
    yield resampler.flush()


def _joined(pieces: list[Symbols]) -> list[Symbols]:
    """Join the pieces that follow on within a frame."""
    runs: list[list[Symbols]] = []
    for piece in pieces:
        if runs and not piece.resumed and piece.first == runs[-1][-1].first + runs[-1][-1].values.shape[1]:
            runs[-1].append(piece)
        else:
            runs.append([piece])
    return [replace(run[0], values=np.concatenate([piece.values for piece in run], axis=1)) for run in runs]
