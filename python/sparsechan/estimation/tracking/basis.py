"""A profile's modes as one antenna sees them through one lane's pilots."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.tracking.schedule import Lane
from sparsechan.kernel.tracking import Projector, Synthesiser
from sparsechan.waveform import Waveform

# A mode is dropped if its power, over that of the noise it collects in the filter's whole memory, is under this.
WEAKEST_MODE = 0.1
# Modes are measured in each symbol alone if that raises their noise by no more than this.
MAX_NOISE_RISE = 1.3
SMALLEST_EIGENVALUE = 1e-7


class Basis:
    """The modes, turned so that the lane's pilots on average measure each one alone, in noise of unit variance.

    powers[mode]      each one's variance, in units of the noise
    sizes[mode]       the mean squared response per carrier that a unit of it stands for
    scales[row]       how strongly a row's pilots see the modes
    couplings         None if each slot gives every mode's gain times its scale; else a matrix [pattern, output, mode]
    ranks[row], spare[row]  how many dimensions of a row's pilots the modes take, and how many hold noise alone
    power             the channel's mean power per carrier
    left[carrier]     the variance that the modes leave out
    """

    def __init__(
        self, waveform: Waveform, lane: Lane, modes: ComplexArray, left: FloatArray, noise: FloatArray, averaging: float
    ) -> None:
        """`modes[mode, carrier]` and `left` are as from `profile_modes`, and `noise[carrier]` is that of a cell."""
        places = [np.searchsorted(waveform.carriers, pattern.carriers) for pattern in lane.patterns]
        whitenings = [each.amplitudes / np.sqrt(noise[own]) for each, own in zip(lane.patterns, places, strict=True)]
        precision = np.zeros(len(waveform.carriers))
        for share, own, whitening in zip(lane.shares, places, whitenings, strict=True):
            precision[own] += share * whitening**2
        seen = modes[:, precision > 0] * np.sqrt(precision[precision > 0])
        powers, rotation = np.linalg.eigh(seen @ seen.conj().T)
        kept = powers * averaging > WEAKEST_MODE
        kept[-1] = True
        modes = rotation.conj().T @ modes
        self.left = left + (abs(modes[~kept]) ** 2).sum(axis=0)
        self.powers = np.maximum(powers[kept], 1e-12)
        modes = modes[kept] / np.sqrt(self.powers)[:, None]

        shapes = [modes[:, own] * whitening for own, whitening in zip(places, whitenings, strict=True)]
        grams = [np.linalg.eigh(each @ each.conj().T) for each in shapes]
        strengths = np.array([values.mean() for values, _ in grams])
        rise = max(np.mean(1 / np.maximum(values, SMALLEST_EIGENVALUE)) * values.mean() for values, _ in grams)
        row_strengths = np.maximum(strengths[lane.pattern_of].mean(axis=0), SMALLEST_EIGENVALUE)
        alike = np.all(abs(strengths[lane.pattern_of] / row_strengths - 1)[:, lane.holds] < MAX_NOISE_RISE - 1)
        # Rounded, so that rows which are nearly alike share their time filter.
        self.scales: FloatArray = (2 ** (np.round(4 * np.log2(row_strengths)) / 8)).astype(np.float32)
        self.couplings: ComplexArray | None = None
        if rise <= MAX_NOISE_RISE and alike:
            pairs = self._separate(lane, shapes, grams)
            ranks = np.full(len(shapes), len(modes))
        else:
            pairs, ranks = self._coupled(shapes, grams)
        self.ranks: IntArray = ranks[lane.pattern_of].sum(axis=0)
        self.spare: IntArray = np.array([len(own) for own in places])[lane.pattern_of].sum(axis=0) - self.ranks
        self.modes, self.squares = modes, abs(modes) ** 2
        self.sizes: FloatArray = self.squares.mean(axis=1)
        self.power = float(self.powers @ self.sizes + self.left.mean())
        self._make_kernels(waveform, lane, whitenings, pairs)

    def _separate(
        self, lane: Lane, shapes: list[ComplexArray], grams: list[tuple[FloatArray, ComplexArray]]
    ) -> list[tuple[ComplexArray, ComplexArray]]:
        """Least squares in each slot. A pattern has one scale, so all rows that hold it must agree on theirs."""
        scale_of = np.ones(len(shapes), np.float32)
        scale_of[lane.pattern_of[:, lane.holds]] = self.scales[lane.holds]
        if np.any(scale_of[lane.pattern_of[:, lane.holds]] != self.scales[lane.holds]):
            scale_of[:], self.scales[:] = 1, 1
        return [
            (each.conj().T @ (vectors * (scale / values)) @ vectors.conj().T, each / scale)
            for each, (values, vectors), scale in zip(shapes, grams, scale_of, strict=True)
        ]

    def _coupled(
        self, shapes: list[ComplexArray], grams: list[tuple[FloatArray, ComplexArray]]
    ) -> tuple[list[tuple[ComplexArray, ComplexArray]], IntArray]:
        """Each slot's coordinates along the directions that its pilots see, the strongest first."""
        pairs, couplings, ranks = [], [], []
        for each, (values, vectors) in zip(shapes, grams, strict=True):
            values, vectors = values[::-1], vectors[:, ::-1]
            seen = values > SMALLEST_EIGENVALUE * max(values[0], 1e-30)
            roots = np.sqrt(np.where(seen, values, 1))
            directions = (vectors * (seen / roots)).conj().T @ each
            pairs.append((directions.conj().T, directions))
            couplings.append((vectors * (seen * roots)).T)
            ranks.append(np.count_nonzero(seen))
        self.couplings = np.array(couplings)
        return pairs, np.array(ranks)

    def _make_kernels(
        self,
        waveform: Waveform,
        lane: Lane,
        whitenings: list[FloatArray],
        pairs: list[tuple[ComplexArray, ComplexArray]],
    ) -> None:
        # Spectra of different patterns add up, so all are laid out on the finest one's grid.
        step = min((int(np.diff(each.carriers).min()) for each in lane.patterns if len(each.carriers) > 1), default=1)
        span = int(waveform.carriers[-1] - waveform.carriers[0])
        self.bins = 1 << int(np.ceil(np.log2(1.25 * (span / step + 2))))
        places = [((each.carriers - each.carriers[0] + step // 2) // step).astype(np.int32) for each in lane.patterns]
        patterns = [
            (whitening.astype(np.float32), analysis.astype(np.complex64), shapes.astype(np.complex64), own)
            for whitening, (analysis, shapes), own in zip(whitenings, pairs, places, strict=True)
        ]
        self.projector = Projector(patterns, lane.pattern_of, lane.offsets, self.bins)
        band = np.zeros((len(self.modes), span + 1), np.complex64)
        band[:, waveform.carriers - waveform.carriers[0]] = self.modes
        self.synthesiser = Synthesiser(band, int(waveform.columns[0]))
