"""Finding bursts in two steps: a cheap trigger on the training's repeats, then a match with its known samples."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel.burst_match import match_training, phases_alone
from sparsechan.kernel.repeats import repeat_strength
from sparsechan.sync.bursts.training import Training
from sparsechan.sync.interface import DEFAULT_MAX_CFO_HZ, DEFAULT_MAX_CFO_SHARE
from sparsechan.waveform import Waveform

# The chance that noise passes the trigger at one place, and that noise or data then pass the match. A short training
# cannot be that strict and still find bursts, so one antenna never has to show more than these squared correlations.
FALSE_TRIGGER, FALSE_MATCH = 1e-5, 1e-6
MAX_TRIGGER_LEVEL, MAX_MATCH_LEVEL = 0.2, 0.45
# All CFOs within so many subcarriers are tried, and of those beyond only the few that a cheaper test likes best.
NEAR_SUBCARRIERS, FAR_TRIALS = 32, 8
# A chirp at another CFO looks like the same chirp at another time, so the smaller CFO wins a near tie.
CFO_HANDICAP, MAX_HANDICAP = 0.02, 0.15
ALIAS_MARGIN = 2.0  # A match this many times better than the training's own at a wrong CFO needs no other CFO tried.
# Of the prefix that the paths leave free, this share goes before them: unseen paths are more often late than early.
EARLY_MARGIN = 0.4


class Detections(NamedTuple):
    """Bursts whose first paths start at the samples `start`, found by a trigger at `place`.

    cfo      in cycles per sample
    spread   the samples from the first path to the last
    score    how well the training matched on the best antenna; noise and data stay under 1
    share    of the training's energy that the match explains, as a mean over the antennas
    """

    place: IntArray
    start: IntArray
    cfo: FloatArray
    spread: IntArray
    score: FloatArray
    share: FloatArray


class Detector:
    """Holds no state. Testing a place takes the samples from `before` it to `after` it."""

    def __init__(self, waveform: Waveform, antennas: int, max_cfo_hz: float | None = None) -> None:
        self.training = training = Training(waveform)
        repeats = training.repeats
        self.hop, self._radius = repeats.hop, max(repeats.longest // 2, 1)
        self._trigger_level = min(
            special.gammainccinv(antennas, FALSE_TRIGGER) / (repeats.products * training.fill),
            MAX_TRIGGER_LEVEL * antennas**0.5 + (antennas - 1) / repeats.products,
        )
        self.before = self._radius * self.hop + training.guard
        self.after = max(training.length + self.before, repeats.reach + (self._radius + 1) * self.hop)
        self._delays = 2 * self.before + 1
        self._width = min(training.guard, int(waveform.delay_window.stop * waveform.sample_rate + 0.5)) + 1

        # The trigger leaves the CFO open by whole steps of 1 / lag, and each step is a whole number of bins.
        self._step_bins = 1 << (-(-(self.before + self.after) // repeats.lag) - 1).bit_length()
        sent = training.samples[training.samples.any(axis=1)]
        spectra = fft.fft(sent, self._step_bins * repeats.lag)
        self._filters = _flattened(spectra, training).conj().astype(np.complex64)
        reach = _cfo_reach(waveform, max_cfo_hz) * repeats.lag
        steps = np.arange(-(repeats.lag // 2), (repeats.lag + 1) // 2)
        steps = steps[abs(steps) <= reach + 0.5]
        is_near = abs(steps) <= NEAR_SUBCARRIERS * repeats.lag / waveform.fft_len
        self._near, self._far = steps[is_near], steps[~is_near]

        trials = len(steps) * antennas * self._delays / self._width
        self._match_level = min(self._chance_share(len(sent), FALSE_MATCH / trials), MAX_MATCH_LEVEL)
        self._decisive_share = math.inf if len(self._far) else self._match_level + ALIAS_MARGIN * self._alias(sent)

    def detect(self, samples: ComplexArray, places: int) -> Detections:
        """Test that many places, a hop apart, from `before` into `samples[rx, time]`, and count from there."""
        found, cfos = self._triggers(samples, places)
        shares, paths = self._match(samples, found, cfos, np.zeros((len(found), 1), int))
        if len(again := np.flatnonzero(shares[:, 0] < self._decisive_share)):
            steps = np.array([self._likely_steps(samples[:, found[at] :], cfos[at]) for at in again])
            shares[again], paths[again] = self._match(samples, found[again], cfos[again], steps)
        passed = shares[:, 0] > self._match_level
        (best, mean), (shift, first, last), found = shares[passed].T, paths[passed].T, found[passed]
        cfos = cfos[passed] + shift / self._filters.shape[1]
        return Detections(found, found - self.before + first, cfos, last - first, best / self._match_level, mean)

    def backoff(self, spread: IntArray) -> IntArray:
        """How many samples early each FFT should be taken, to keep all paths within the prefix."""
        return np.rint(EARLY_MARGIN * (self._width - 1 - spread)).astype(int)

    def _triggers(self, samples: ComplexArray, places: int) -> tuple[IntArray, FloatArray]:
        repeats, radius = self.training.repeats, self._radius
        start = self.before - radius * self.hop
        tested = samples[:, start : start + (places + 2 * radius - 1) * self.hop + repeats.reach]
        strength, turn = repeat_strength(tested, repeats.lag, self.hop, repeats.runs)
        high = np.flatnonzero(strength[radius : radius + places] > self._trigger_level)
        peaks = high[strength[high[:, None] + np.arange(2 * radius + 1)].argmax(axis=1) == radius]
        angles = np.angle(turn[peaks + radius].astype(complex) / repeats.factor)
        return peaks * self.hop, angles / (2 * np.pi * repeats.lag)

    def _match(
        self, samples: ComplexArray, places: IntArray, cfos: FloatArray, steps: IntArray
    ) -> tuple[FloatArray, IntArray]:
        handicaps = 1 - np.minimum(CFO_HANDICAP * np.sqrt(abs(steps)), MAX_HANDICAP)
        return match_training(
            samples, places, self.before + self.after, cfos, self._filters, steps * self._step_bins, handicaps,
            self._delays, self._width,
        )  # fmt: skip

    def _likely_steps(self, samples: ComplexArray, cfo: float) -> IntArray:
        """The product of neighbouring bins hardly depends on the delay, so one correlation of such tests all CFOs."""
        if len(self._far) <= FAR_TRIALS:
            return np.concatenate([self._near, self._far])
        heard = fft.fft(phases_alone(samples[:, : self.before + self.after], cfo), self._filters.shape[1])
        ours, theirs = (
            fft.fft(np.sum(np.roll(each, self._step_bins, axis=1) * each.conj(), axis=0))
            for each in (self._filters.conj(), heard)
        )
        likeness = abs(fft.ifft(theirs * ours.conj()))[self._far * self._step_bins]
        return np.concatenate([self._near, self._far[np.argsort(-likeness)[:FAR_TRIALS]]])

    def _chance_share(self, transmitters: int, chance: float) -> float:
        """What a random signal with the training's own spectrum, the worst that data can be, explains that seldom."""
        training = self.training
        freedom = max(self._width * training.fill, 1) * transmitters
        # The floor that is taken off is a median, which is under the mean, and is itself a matter of chance.
        median = special.gammaincinv(transmitters, 0.5) / transmitters
        spread = math.sqrt(1 + self._width / self._delays)
        excess = freedom * (1 - median) + spread * (special.gammainccinv(freedom, chance) - freedom)
        return float(excess) / (training.length * training.fill)

    def _alias(self, sent: ComplexArray) -> float:
        """The best that the training itself matches at a wrong CFO."""
        wrong = np.setdiff1d(self._near, 0)[:, None]
        samples = np.pad(sent.sum(axis=0, keepdims=True), ((0, 0), (self.before, self.after)))
        shares, _ = self._match(samples.astype(np.complex64), 0 * wrong[:, 0], np.zeros(len(wrong)), wrong)
        return float(shares.max(initial=0))


def _cfo_reach(waveform: Waveform, max_cfo_hz: float | None) -> float:
    """In cycles per sample. A wide empty edge of the band widens the default search."""
    if max_cfo_hz is not None:
        return max_cfo_hz / waveform.sample_rate
    empty = max(waveform.columns[0], waveform.fft_len - 1 - waveform.columns[-1])
    usual = min(DEFAULT_MAX_CFO_HZ / waveform.sample_rate, DEFAULT_MAX_CFO_SHARE)
    return max(min(empty, NEAR_SUBCARRIERS) / waveform.fft_len, usual)


def _flattened(spectra: ComplexArray, training: Training) -> ComplexArray:
    """Hold down the lines in the training's `spectra[tx, frequency]`, whose echoes in time would pass for paths."""
    powers = abs(spectra) ** 2
    flat = spectra / (powers + powers.mean(axis=-1, keepdims=True) / training.fill)
    return flat * np.sqrt(training.fill / training.length / np.mean(abs(flat) ** 2, axis=-1, keepdims=True))
