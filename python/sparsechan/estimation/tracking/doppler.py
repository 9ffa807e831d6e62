"""How the channel moves: the most likely of a family of Doppler spectra. Frequencies are in turns per sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import special

from sparsechan.arrays import ComplexArray, FloatArray, IntArray

# Each shape's correlation against time x its edge frequency, and its root mean square width as a share of that edge.
SHAPES: dict[str, tuple[Callable[[FloatArray], FloatArray], float]] = {
    "jakes": (lambda x: special.j0(2 * np.pi * x), 0.5**0.5),
    "bell": (lambda x: np.exp(-0.5 * (np.pi * x) ** 2), 0.5),
    "steady with scatter": (lambda x: 0.9 + 0.1 * np.sinc(2 * x), (0.1 / 3) ** 0.5),
    "steady with faint scatter": (lambda x: 0.997 + 0.003 * np.sinc(2 * x), (0.003 / 3) ** 0.5),
    # A random walk has no finite width; this is the width of its smooth part.
    "rough": (lambda x: 0.99 * np.exp(-0.5 * (np.pi * x) ** 2) + 0.01 * np.exp(-2 * np.pi * abs(x)), 0.5),
}
STEPS_PER_OCTAVE = 8
# The edge frequency in turns per slot: its limits, and the guess before anything is known.
SLOWEST, FASTEST, FIRST_GUESS = 2e-4, 0.7, 0.02
# A spectrum that is too narrow does far more harm than one too wide, so take the widest within this log-likelihood.
CAUTION = 4.0
# What the data must gain in log-likelihood for a shape other than the first, an offset centre, and each followed phase.
SHAPE_PRICE, CENTRE_PRICE, PHASE_PRICE = 4.0, 6.0, 1.0
# An offset that turns the slots by fewer radians is too uncertain to extrapolate, and a wider spectrum covers it.
MIN_CENTRE_TURN = 0.2
# Interference comes and goes, so a series may hold up to this many times the noise stated. Else it would look fast.
MAX_NOISE_FACTOR = 6.0
# A squared turn of phase this many times the median is a jump.
JUMP_RATIO = 20.0
# This many slots fit any spectrum.
FEW_SLOTS = 3


@dataclass(frozen=True)
class Spectrum:
    """A symmetric Doppler spectrum whose edge is at 2 ** (step / STEPS_PER_OCTAVE)."""

    shape: str
    step: int

    @property
    def spread(self) -> float:
        return SHAPES[self.shape][1] * 2 ** (self.step / STEPS_PER_OCTAVE)

    def correlation(self, times: IntArray, others: IntArray) -> FloatArray:
        return SHAPES[self.shape][0](np.subtract.outer(times, others) * 2 ** (self.step / STEPS_PER_OCTAVE))

    def basis(self, times: IntArray, scales: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The falling eigenvalues and the eigenvectors [slot, shape] of a gain seen at those times and scales."""
        return _basis(self, (times - times[0]).tobytes(), scales.astype(np.float32).tobytes())


@lru_cache(maxsize=256)
def _basis(spectrum: Spectrum, packed_times: bytes, packed_scales: bytes) -> tuple[FloatArray, FloatArray]:
    times, scales = np.frombuffer(packed_times, np.int64), np.frombuffer(packed_scales, np.float32).astype(float)
    strengths, vectors = np.linalg.eigh(spectrum.correlation(times, times) * np.outer(scales, scales))
    kept = np.flatnonzero(strengths > 1e-13 * strengths[-1])[::-1]
    return strengths[kept], np.ascontiguousarray(vectors[:, kept])


@dataclass(frozen=True)
class Doppler:
    """A spectrum about `centre`. With `wander`, in rad² per sample, each slot's common phase is measured and undone."""

    spectrum: Spectrum
    centre: float = 0.0
    wander: float | None = None
    slots: int = 0  # How many it was learned from.

    @classmethod
    def first_guess(cls, interval: float) -> "Doppler":
        return cls(Spectrum("jakes", _step(FIRST_GUESS / interval)))


@dataclass(frozen=True)
class Series:
    """Gains `values[slot, series]` times `scales[slot]`, in noise of unit variance, and each slot's common phase."""

    times: IntArray
    scales: FloatArray
    values: ComplexArray
    phases: FloatArray | None


def _step(edge: float) -> int:
    return round(STEPS_PER_OCTAVE * np.log2(edge))


class _Candidate:
    """The series with one guess at their common phase undone, and what each spectrum costs on them."""

    def __init__(self, series: list[Series], phases: list[FloatArray], price: float, interval: float) -> None:
        self._price, self._limits = price, (_step(SLOWEST / interval), _step(FASTEST / interval))
        self._costs: dict[Spectrum, float] = {}
        joined: dict[bytes, tuple[Series, list[ComplexArray]]] = {}
        for each, phase in zip(series, phases, strict=True):
            key = each.times.tobytes() + each.scales.tobytes()
            joined.setdefault(key, (each, []))[1].append(each.values * np.exp(-1j * phase)[:, None])
        self._sets = []
        for each, parts in joined.values():
            values = np.ascontiguousarray(np.hstack(parts))
            energies = np.linalg.norm(values, axis=0) ** 2
            powers = np.maximum(energies - len(values), 0.1 * len(values)) / (each.scales @ each.scales)
            self._sets.append((each, values.view(float), powers, energies))

    def cost(self, spectrum: Spectrum) -> float:
        """The negative log-likelihood, with the price of the guess."""
        if not self._limits[0] <= spectrum.step <= self._limits[1]:
            return np.inf
        if spectrum not in self._costs:
            total = self._price + (SHAPE_PRICE if spectrum.shape != "jakes" else 0)
            for each, values, powers, energies in self._sets:
                strengths, vectors = spectrum.basis(each.times, each.scales)
                squares, signal = (vectors.T @ values) ** 2, np.outer(strengths, powers)
                explained = (squares[:, 0::2] + squares[:, 1::2]) * signal / (1 + signal)
                left = (energies - explained.sum(axis=0)) / len(values)
                noise = np.clip(left, 1, MAX_NOISE_FACTOR)
                total += len(values) * (left / noise + np.log(noise)).sum() + np.log1p(signal).sum()
            self._costs[spectrum] = total
        return self._costs[spectrum]

    def climb(self, spectrum: Spectrum, strides: tuple[int, ...]) -> Spectrum:
        """Walk downhill in width, by each stride in turn."""
        spectrum = replace(spectrum, step=min(max(spectrum.step, self._limits[0]), self._limits[1]))
        for stride in strides:
            for way in (stride, -stride):
                while self.cost(nearby := Spectrum(spectrum.shape, spectrum.step + way)) < self.cost(spectrum) - 1e-3:
                    spectrum = nearby
        return spectrum

    def best(self, start: Spectrum, shapes: list[str]) -> Spectrum:
        best = self.climb(start, (4, 2, 1))
        for shape in shapes:
            same_width = best.step + round(STEPS_PER_OCTAVE * np.log2(SHAPES[best.shape][1] / SHAPES[shape][1]))
            rival = self.climb(Spectrum(shape, same_width // 4 * 4), (8, 4))
            if shape != best.shape and self.cost(rival) < self.cost(best) + 50:
                best = min(best, self.climb(rival, (2, 1)), key=self.cost)
        return best

    def widened(self, spectrum: Spectrum, slots: int) -> Spectrum:
        """The widest spectrum that the data allow. A few `slots` allow any, so then it stays within an octave."""
        limit, widest = self.cost(spectrum) + CAUTION, spectrum
        for stride in (1, 2, 4, 8, *range(12, 64 if slots > FEW_SLOTS else 0, 4)):
            if self.cost(wider := Spectrum(spectrum.shape, spectrum.step + stride)) > limit:
                break
            widest = wider
        return widest


def learn_doppler(series: list[Series], previous: Doppler, interval: float) -> Doppler:
    """Fit the spectrum, its centre, and whether the common phase wanders. Slots are about `interval` apart."""
    series = [each for each in series if len(each.times) > 1]
    if not series:
        return previous
    centre = _centre(series)
    turned = [2 * np.pi * centre * (each.times - each.times[0]) for each in series]
    guesses: dict[tuple[float, float | None], _Candidate] = {
        (0.0, None): _Candidate(series, [0 * phase for phase in turned], 0, interval)
    }
    if max(abs(phase[-1]) for phase in turned) > MIN_CENTRE_TURN:
        guesses[centre, None] = _Candidate(series, turned, CENTRE_PRICE, interval)
    phases = [each.phases for each in series if each.phases is not None]
    if len(phases) == len(series):
        price = CENTRE_PRICE + PHASE_PRICE * sum(map(len, phases))
        guesses[centre, _wander(series, centre)] = _Candidate(series, phases, price, interval)
    spectra = {guess: candidate.climb(previous.spectrum, (8, 4, 2)) for guess, candidate in guesses.items()}
    guess = min(guesses, key=lambda guess: guesses[guess].cost(spectra[guess]))
    chosen = guesses[guess]
    best, slots = chosen.best(spectra[guess], list(SHAPES)), max(len(each.times) for each in series)
    # A change of paths seldom changes the speed, so what more slots taught stands until these contradict it.
    if slots < previous.slots and chosen.cost(previous.spectrum) < chosen.cost(best) + SHAPE_PRICE + CAUTION:
        return Doppler(previous.spectrum, *guess, previous.slots)
    return Doppler(chosen.widened(best, slots), *guess, slots)


def _centre(series: list[Series]) -> float:
    """The mean frequency: from the turn between near slots, and then again between distant ones if they agree."""
    centre = 0.0
    for lag in (1, 4, 16):
        product, size, weighted_gap = 0j, 1e-300, 0.0
        for each in series:
            if len(each.times) > lag:
                gaps = each.times[lag:] - each.times[:-lag]
                near = gaps <= 1.5 * np.median(gaps)
                pairs = np.einsum("sn,sn->s", each.values[:-lag].conj(), each.values[lag:])[near]
                product += pairs @ np.exp(-2j * np.pi * centre * gaps[near])
                size, weighted_gap = size + abs(pairs).sum(), weighted_gap + abs(pairs) @ gaps[near]
        if abs(product) > (0.9 if lag > 1 else 0) * size:
            centre += float(np.angle(product)) / (2 * np.pi * weighted_gap / size)
    return centre


def _wander(series: list[Series], centre: float) -> float:
    """How fast the common phase strays, apart from the error of its measurement and from single jumps."""
    squares, errors, duration = [], 0.0, 0
    for each in series:
        assert each.phases is not None
        squares.append((np.diff(each.phases) - 2 * np.pi * centre * np.diff(each.times)) ** 2)
        errors += len(squares[-1]) * len(each.values) / float(np.linalg.norm(each.values)) ** 2
        duration += each.times[-1] - each.times[0]
    every = np.concatenate(squares)
    return max(float(np.minimum(every, JUMP_RATIO * np.median(every)).sum() - errors) / duration, 0.0)
