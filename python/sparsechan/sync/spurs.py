"""Finding a radio's DC, steady tones and IQ imbalance in a window of one antenna's samples."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.kernel.demodulate import LARGEST_SAMPLE
from sparsechan.kernel.reference_profile import peak_place
from sparsechan.waveform import Waveform

BLOCK = 64  # Samples that are weighed together: fewer than in the gaps between most bursts.
FALSE_TONE_RATE = 1e-6  # The share of windows of noise in which a tone is found.
MOST_TONES = 6
FLOOR_BINS = 256  # A line is compared with the median of so many bins round it.
OWN_LINES, OWN_LINE_RATIO = 12, 4.0  # A signal that repeats has many lines alike. A tone is this far above the twelfth.
PILOT_LINE_RATIO = 10.0  # Times the line that a steady pilot makes, which allows for fading.
HARMLESS_SUBCARRIERS = 0.03  # A tone within the band is left alone if it is weaker than this many subcarriers.
HARMLESS_SHARE = 0.01  # Outside the band: than this share of the power.
IMAGE_RATIO = 1.5  # By which the samples' mean square must exceed its other lines. Noise does so once in 1e9 windows.
LARGEST_IMAGE = 0.25  # -12 dB. More is no radio's fault, but a real-valued signal.


class Spurs(NamedTuple):
    """The tones' `frequencies` in turns a sample and `amplitudes` at the first sample, the mean inverse power of the
    blocks that are left, and the share of its own conjugate that the signal holds, if that is clear."""

    frequencies: list[float]
    amplitudes: list[complex]
    weight: float
    image: complex | None


class SpurFinder:
    """Tells a radio's faults from what a `waveform` holds by itself, in samples at `sample_rate`."""

    def __init__(self, waveform: Waveform, sample_rate: float) -> None:
        self._spacing = waveform.carrier_spacing / sample_rate
        self._band = self._spacing * (float(abs(waveform.carriers).max()) + 1)
        self._harmless = HARMLESS_SUBCARRIERS / len(waveform.carriers)
        pilots = waveform.pilots[:, :, waveform.pilots.any(axis=(0, 1))]
        power = (np.sum(abs(pilots) ** 2) + np.count_nonzero(waveform.data)) / waveform.symbols
        self._pilot_line = float(abs(fft.fft(pilots, axis=1, norm="forward")).max() ** 2 / power)
        # Pilots on mirrored subcarriers give the squared samples a mean, in a flat channel or in a random one.
        grid = waveform.pilots.sum(axis=0)[:, 1 - waveform.fft_len % 2 :]
        pairs = np.mean(grid * grid[:, ::-1], axis=0) / power
        self._own_square = max(abs(pairs.sum()), math.sqrt(2 * np.vdot(pairs, pairs).real))
        # The tracking loop removes DC from a continuous signal at no cost.
        self._takes_dc = waveform.burst

    def find(self, window: ComplexArray) -> Spurs:
        """`window` is whole blocks."""
        with np.errstate(all="ignore"):
            if not np.vdot(window, window).real < LARGEST_SAMPLE**2:
                window = np.where(abs(window) < LARGEST_SAMPLE / len(window), window, 0)
            scale = math.sqrt(float(np.vdot(window, window).real) / len(window))
        if not scale > 1 / LARGEST_SAMPLE:
            return Spurs([], [], 0.0, None)
        frequencies: list[float] = []
        amplitudes: list[complex] = []
        left = window * np.float32(1 / scale)
        mean = left.mean()
        left -= mean
        for frequency in self._lines(left):
            frequency, amplitude, rest = _fit(left, frequency)
            if self._matters(frequency, amplitude, rest):
                left, frequencies, amplitudes = rest, [*frequencies, frequency], [*amplitudes, scale * amplitude]
        if self._takes_dc:
            _, amplitude, left = _fit(left + mean, 0.0)
            if self._matters(0.0, amplitude, left):
                frequencies, amplitudes = [*frequencies, 0.0], [*amplitudes, scale * amplitude]
        weight = float(_weights(left).mean()) / scale**2 if frequencies else 0.0
        return Spurs(frequencies, amplitudes, weight, self._image(left))

    def _lines(self, samples: ComplexArray) -> list[float]:
        """The frequencies of the strongest spectral lines, if they are few."""
        size = len(samples)
        if size < 4 * FLOOR_BINS:
            return []
        spectrum = fft.fft(samples)
        # A Hann window, applied in frequency, so that a strong tone's skirts are no lines.
        powers = _powers(2 * spectrum - np.roll(spectrum, 1) - np.roll(spectrum, -1))
        groups = powers[: size // FLOOR_BINS * FLOOR_BINS].reshape(-1, FLOOR_BINS)
        medians = np.partition(groups[:, ::4], FLOOR_BINS // 8)[:, FLOOR_BINS // 8]
        floors = np.max([np.roll(medians, shift) for shift in (-1, 0, 1)], axis=0) / math.log(2)
        peaks = np.flatnonzero(groups > math.log(size / FALSE_TONE_RATE) * floors[:, None])
        peaks = peaks[(powers[peaks] > powers[peaks - 1]) & (powers[peaks] >= powers[(peaks + 1) % size])]
        peaks = peaks[np.argsort(-powers[peaks])]
        if len(peaks) >= OWN_LINES:
            peaks = peaks[powers[peaks] > OWN_LINE_RATIO * powers[peaks[OWN_LINES - 1]]]
        return [each for each in fft.fftfreq(size)[peaks[:MOST_TONES]].tolist() if abs(each) * size > 1.5]

    def _matters(self, frequency: float, amplitude: complex, rest: ComplexArray) -> bool:
        """Whether a tone is surely there in the quietest blocks, is no pilot, and does harm."""
        power, quiet = abs(amplitude) ** 2, 1 / float(_weights(rest).mean())
        least = max(math.log(1 / FALSE_TONE_RATE) / len(rest), PILOT_LINE_RATIO * self._pilot_line)
        harmless = self._harmless if abs(frequency) < self._band else HARMLESS_SHARE
        return power > least * quiet and power > harmless * float(np.vdot(rest, rest).real) / len(rest)

    def _image(self, samples: ComplexArray) -> complex | None:
        """An image gives the squared samples a mean. So do pilots or data that repeat, but with other lines as well."""
        squares = fft.fft(samples * samples, overwrite_x=True)
        near = max(round(self._spacing / 2 * len(samples)), 1)  # The bursts' envelope has its lines within these.
        ratio = complex(squares[0]) / (float(np.vdot(samples, samples).real) + 1e-30)
        if abs(squares[0]) ** 2 <= IMAGE_RATIO**2 * _powers(squares[near:-near]).max(initial=0):
            return None
        if not IMAGE_RATIO * self._own_square < abs(ratio) < 1:
            return None
        image = ratio / (1 + math.sqrt(1 - abs(ratio) ** 2))
        return image if abs(image) < LARGEST_IMAGE else None


def _fit(samples: ComplexArray, frequency: float) -> tuple[float, complex, ComplexArray]:
    """Return the exact frequency and the amplitude of a tone that is within half a bin, and the samples without it."""
    size, blocks = len(samples), samples.reshape(-1, BLOCK)
    starts, within = _tone(frequency, len(blocks))
    means = blocks @ within.conj() * starts.conj() / BLOCK
    times, weights = BLOCK * np.arange(len(means)) + (BLOCK - 1) / 2, _weights(samples)
    others = np.maximum(1 / weights - abs(means) ** 2, 1e-9)  # Each block's power at other frequencies.
    offset, amplitude, turned = 0.0, 0j, means
    # The peak of the weighted periodogram, by parabolas through ever closer points. Each round weighs the blocks by
    # what the one before left.
    for step in (0.3 / size, 0.1 / size, 0.03 / size):
        if frequency:
            turn = np.exp(-2j * np.pi * step * times)
            trials = np.array([turn.conj() ** 2, turn.conj(), np.ones_like(turn), turn, turn**2])
            sizes = abs(trials @ (turned * weights))
            offset += step * (peak_place(sizes, int(sizes[1:-1].argmax()) + 1) - 2)
            turned = means * np.exp(-2j * np.pi * offset * times)
        amplitude = complex(weights @ turned / weights.sum())
        weights = 1 / (others + abs(turned - amplitude) ** 2)
    starts, within = _tone(frequency + offset, len(blocks))
    rest = (-amplitude * starts).astype(np.complex64)[:, None] * within
    rest += blocks
    return frequency + offset, amplitude, rest.ravel()


def _tone(frequency: float, blocks: int) -> tuple[ComplexArray, ComplexArray]:
    """A tone at the start of each block, and within the first."""
    starts, within = (np.exp(2j * np.pi * frequency * times) for times in (BLOCK * np.arange(blocks), np.arange(BLOCK)))
    return starts, within.astype(np.complex64)


def _weights(samples: ComplexArray) -> FloatArray:
    """Each block's inverse power. The samples' own is about one."""
    parts = samples.view(np.float32).reshape(-1, 2 * BLOCK)
    return 1 / (np.einsum("bn,bn->b", parts, parts).astype(float) / BLOCK + 1e-9)


def _powers(values: ComplexArray) -> FloatArray:
    return values.real**2 + values.imag**2
