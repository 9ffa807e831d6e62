"""Finding bursts in two steps: a cheap trigger on the training's repeats, then a match with its known samples."""

import cmath
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from sparsechan.arrays import ComplexArray
from sparsechan.kernel.burst_match import match_training
from sparsechan.kernel.repeats import repeat_strength
from sparsechan.sync.burst_training import Training
from sparsechan.waveform import Waveform

# The chance that noise passes each step at one place. A short training cannot be that strict and still find bursts,
# so one antenna never has to show more than these squared correlation coefficients.
FALSE_TRIGGER, FALSE_MATCH = 1e-5, 1e-7
MAX_TRIGGER_LEVEL, MAX_MATCH_LEVEL = 0.2, 0.45
# Offsets are searched as far as the band has empty carriers at either edge, but within these limits, in carriers.
MIN_OFFSET_REACH, MAX_OFFSET_REACH = 2, 32
# A chirp at another offset looks like the same chirp at another time, so the smaller offset wins a near tie.
OFFSET_HANDICAP = 0.02
# Of the prefix that the paths leave free, this share goes before them: unseen paths are more often late than early.
EARLY_MARGIN = 0.4


@dataclass(frozen=True)
class Sighting:
    """A burst whose first path starts at sample `start`.

    offset   the carrier offset, in cycles per sample
    backoff  how many samples early each FFT should be taken, to keep all paths within the prefix
    score    how well the training matched; noise stays under 1
    """

    start: int
    offset: float
    backoff: int
    score: float


class Detector:
    """Holds no state. Testing a place takes the samples from `before` it to `after` it."""

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self.training = training = Training(waveform)
        repeats, size = training.repeats, waveform.fft_len
        self.hop, self._radius = repeats.hop, max(repeats.longest // 2, 1)
        self._trigger_level = min(
            special.gammainccinv(antennas, FALSE_TRIGGER) / (repeats.products * training.fill),
            MAX_TRIGGER_LEVEL * antennas**0.5 + (antennas - 1) / repeats.products,
        )
        self.before = self._radius * self.hop + training.guard
        self.after = max(training.length + self.before, repeats.reach + (self._radius + 1) * self.hop)

        spare = max(waveform.columns[0], size - 1 - waveform.columns[-1])
        steps = int(np.clip(spare, MIN_OFFSET_REACH, MAX_OFFSET_REACH) * repeats.lag / size)
        self._offsets = [step / repeats.lag for step in range(-steps, steps + 1)]
        self._handicaps = 1 - OFFSET_HANDICAP * np.sqrt(abs(np.arange(-steps, steps + 1)))
        sent = training.samples[training.samples.any(axis=1)]
        shifted = sent[:, None] * np.exp(2j * np.pi * np.outer(self._offsets, np.arange(training.length)))
        spectra = fft.fft(shifted, 1 << (self.before + self.after).bit_length())
        self._filters = _flattened(spectra, training).conj().astype(np.complex64)

        self._width = min(training.guard, int(waveform.delay_window.stop * waveform.sample_rate + 0.5)) + 1
        # The floor that is taken off is a median, which is only ln 2 of the noise's mean.
        freedom = max(self._width * training.fill, 1) * len(sent)
        excess = special.gammainccinv(freedom, FALSE_MATCH) - freedom * np.log(2)
        self._match_level = min(float(excess) / (training.length * training.fill), MAX_MATCH_LEVEL)

    def triggers(self, samples: ComplexArray, places: int) -> list[tuple[int, float]]:
        """Test that many places, a hop apart, from `before` into `samples[rx, time]`. Return each peak and offset."""
        repeats, radius = self.training.repeats, self._radius
        tested = samples[:, self.before - radius * self.hop :][
            :, : (places + 2 * radius - 1) * self.hop + repeats.reach
        ]
        strength, turn = repeat_strength(tested, repeats.lag, self.hop, repeats.runs)
        found, own = [], strength[radius : radius + places]
        rising, falling = own > strength[radius - 1 :][:places], own >= strength[radius + 1 :][:places]
        for place in np.flatnonzero((own > self._trigger_level) & rising & falling).tolist():
            if strength[place : place + 2 * radius + 1].argmax() == radius:
                angle = cmath.phase(turn[place + radius] / repeats.factor)
                found.append((place * self.hop, angle / (2 * np.pi * repeats.lag)))
        return found

    def match(self, samples: ComplexArray, place: int, offset: float) -> Sighting | None:
        """Look for the training in the `samples[rx, before + after]` round a trigger at sample `place`."""
        delays = 2 * self.before + 1
        excess, best, first, last = match_training(samples, offset, self._filters, self._handicaps, delays, self._width)
        if excess <= self._match_level:
            return None
        backoff = round(EARLY_MARGIN * (self._width - 1 - last + first))
        return Sighting(place - self.before + first, offset + self._offsets[best], backoff, excess / self._match_level)


def _flattened(spectra: ComplexArray, training: Training) -> ComplexArray:
    """Hold down the lines in the training's `spectra[..., frequency]`, whose echoes in time would pass for paths."""
    powers = abs(spectra) ** 2
    flat = spectra / (powers + powers.mean(axis=-1, keepdims=True) / training.fill)
    return flat * np.sqrt(training.fill / training.length / np.mean(abs(flat) ** 2, axis=-1, keepdims=True))
