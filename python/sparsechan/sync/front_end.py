"""The front end: takes a real radio's DC, steady tones and IQ imbalance out of its samples."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.kernel.cancel_tones import cancel_tones
from sparsechan.sync.interface import Note, prefix_start
from sparsechan.sync.spurs import BLOCK, SpurFinder
from sparsechan.waveform import Waveform

# A window is long enough to measure an image at -34 dB and to tell a tone from a subcarrier, unless it takes too long.
WINDOW_SAMPLES, WINDOW_FFTS, LONGEST_WINDOW_S = 1 << 15, 32, 0.05
SHORTEST_WINDOW, LONGEST_WINDOW = 1 << 12, 1 << 18
INTERVAL_S, INTERVAL_WINDOWS = 0.25, 16  # The least time between an antenna's windows, so that they cost little.
TONE_MEMORY = 0.5  # Windows. The notch is then at most about a hundredth of a subcarrier wide.
LONG_BLOCK = 256  # Samples between the tone loops' steps where there are no gaps to use, since that is cheaper.
IMAGE_MEMORY = 8  # Windows.
FIRST_EXAMINED = 2048  # Samples of a window that is not held. Each later time it is twice as many.
GLANCE = 256  # Independent samples in which a tone must stand out at once, unless a burst may be shorter.
CLEAR_TONE = 20.0  # Times the band's mean. Noise has such a line in under one glance in a million.

Rows = Sequence[ComplexArray]  # [rx][time]


class _Correction:
    """What is being taken out of one antenna's samples."""

    def __init__(self) -> None:
        self.tones: FloatArray = np.zeros((0, 4))
        self.weight, self.image, self.images = 0.0, 0j, 0.0
        self.told_of_tone = False

    @property
    def active(self) -> bool:
        return bool(len(self.tones) or self.image)


class FrontEnd:
    """Examines a window of each antenna's samples now and then, and corrects the samples that follow.

    The first window is held back, and corrected too. But no more samples may follow a burst, so bursts are held only
    if a tone or DC stands out at once. If none does, their first window is examined several times as it grows.

    Samples that need nothing are passed on without a copy. How the stream is cut changes nothing. It calls `report`
    with a note the first time that it corrects each kind of fault.
    """

    def __init__(self, waveform: Waveform, antennas: int, sample_rate: float, report: Callable[[Note], None]) -> None:
        self._finder, self._sample_rate, self._report = SpurFinder(waveform, sample_rate), sample_rate, report
        fft_len = sample_rate / waveform.carrier_spacing
        wanted = max(WINDOW_FFTS * fft_len, min(WINDOW_SAMPLES, LONGEST_WINDOW_S * sample_rate))
        self.window = min(max(1 << round(math.log2(wanted)), SHORTEST_WINDOW), LONGEST_WINDOW)
        interval = max(INTERVAL_S * sample_rate / self.window, INTERVAL_WINDOWS)
        self._turn = self.window * max(math.ceil(interval / antennas), 2)  # Antennas take turns, to spread the work.
        self._block = BLOCK if waveform.burst else LONG_BLOCK
        self._memory = TONE_MEMORY * self.window / self._block
        self._oversampling = fft_len / len(waveform.carriers)
        shortest = prefix_start(waveform, min(waveform.training_symbols + 1, waveform.symbols)) / waveform.fft_len
        glance = BLOCK * max(int(min(GLANCE * self._oversampling, shortest * fft_len) / BLOCK), 1)
        self._glance = min(glance, self.window) if waveform.burst else self.window
        self._corrections = [_Correction() for _ in range(antennas)]
        self._examined = np.zeros(self.window, np.complex64)
        self._restart()

    def push(self, samples: Rows) -> list[Rows]:
        """Take the next `samples[rx][time]`, and return the chunks that are ready, which may share their memory."""
        chunks, done = [], 0
        while done < len(samples[0]):
            count = len(samples[0]) - done
            if young := self._position < self.window:
                count = min(count, self._due - self._position)
                self._first.append(np.array([row[done : done + count] for row in samples], np.complex64))
            elif count > (left := self._turn - self._position % self._turn) - self.window:
                count = min(count, left)
                self._keep(samples[self._antenna][done : done + count], left)
            self._position += count
            chunks += self._correct([row[done : done + count] for row in samples]) if self._started else []
            done += count
            if young and self._position == self._due:
                chunks += self._examine_start()
            elif self._position % self._turn == 0:
                self._examine((self._antenna - 1) % len(samples), self._examined, self.window)
        return chunks

    def flush(self, retuned: bool = False) -> list[Rows]:
        """Return what is held back. The next samples do not follow on, and if `retuned` have other faults."""
        held = self._take_held() if self._started or not self._first else np.hstack(self._first)
        count = held.shape[1]
        padded = np.pad(held, ((0, 0), (0, -count % self._block)))
        if not self._started and count >= self._block:
            self._examine_all(held[:, : count // self._block * self._block], 0)
        chunks: list[Rows] = [[row[:count] for row in self._cancel(list(padded))]] if count else []
        for correction in self._corrections:
            correction.tones = np.zeros((0, 4))
            if retuned:
                correction.image, correction.images = 0j, 0.0
        self._restart()
        return chunks

    @property
    def _antenna(self) -> int:
        return self._position // self._turn % len(self._corrections)

    def _restart(self) -> None:
        self._position, self._started, self._due = 0, False, self._glance
        self._first: list[ComplexArray] = []
        self._held: list[ComplexArray] = []

    def _keep(self, row: ComplexArray, left: int) -> None:
        """Copy what lies in the last window of this turn, of a `row` that starts `left` samples before its end."""
        start = self.window - left
        self._examined[max(start, 0) : max(start + len(row), 0)] = row[max(-start, 0) :]

    def _correct(self, rows: Rows) -> list[Rows]:
        if not any(correction.active for correction in self._corrections):
            return [rows]
        # The kernel takes whole blocks, so one is completed from the samples held, and the next is begun.
        chunks, count = [], len(rows[0])
        head = min((count - self._position) % self._block, count)
        stop = head + (count - head) // self._block * self._block
        if head:
            self._held.append(np.array([row[:head] for row in rows], np.complex64))
            if (self._position - count + head) % self._block == 0:
                chunks.append(self._cancel(list(self._take_held())))
        if stop > head:
            chunks.append(self._cancel([row[head:stop] for row in rows]))
        if stop < count:
            self._held.append(np.array([row[stop:] for row in rows], np.complex64))
        return chunks

    def _take_held(self) -> ComplexArray:
        held, self._held = self._held, []
        return np.hstack(held) if held else np.zeros((len(self._corrections), 0), np.complex64)

    def _cancel(self, rows: list[ComplexArray]) -> Rows:
        for antenna, own in enumerate(self._corrections):
            if own.active:
                rows[antenna], own.tones, own.weight = cancel_tones(
                    rows[antenna], self._block, own.tones, own.weight, self._memory, own.image
                )
        return rows

    def _examine_start(self) -> list[Rows]:
        """Examine what there is of the first window, and return that if it was held until now."""
        first, held, whole = np.hstack(self._first), not self._started, self._position == self.window
        self._first = [] if whole else [first]
        if held and not whole and _has_clear_tone(first, self._oversampling):
            self._due = self.window
            return []
        if whole or not held:
            self._examine_all(first, 0 if held else self._position)
        self._started, self._due = True, min(max(2 * self._position, FIRST_EXAMINED), self.window)
        return [self._cancel(list(first))] if held else []

    def _examine_all(self, windows: ComplexArray, ahead: int) -> None:
        for antenna, window in enumerate(windows):
            self._examine(antenna, window, ahead)

    def _examine(self, antenna: int, window: ComplexArray, ahead: int) -> None:
        """Set an antenna's correction, which goes on `ahead` samples after the start of the `window`."""
        spurs, own = self._finder.find(window), self._corrections[antenna]
        radians = 2 * np.pi * np.array(spurs.frequencies)
        amplitudes = np.array(spurs.amplitudes) * np.exp(1j * radians * ahead)
        own.tones = np.column_stack([amplitudes.real, amplitudes.imag, radians, 0 * radians])
        own.weight = spurs.weight * min(len(window) / self._block, self._memory)
        if any(spurs.frequencies) and not own.told_of_tone:
            own.told_of_tone, hertz = True, spurs.frequencies[0] * self._sample_rate
            self._report(Note(f"antenna {antenna}: a steady tone at {hertz / 1e3:+.1f} kHz was removed", antenna))
        if spurs.image is not None:
            if not own.images:
                level = f"{20 * math.log10(abs(spurs.image)):.0f} dB"
                self._report(Note(f"antenna {antenna}: IQ imbalance with an image at {level} was corrected", antenna))
            own.images = min(own.images + (share := len(window) / self.window), IMAGE_MEMORY)
            own.image += (spurs.image - own.image) * share / own.images


def _has_clear_tone(samples: ComplexArray, oversampling: float) -> bool:
    known = np.nan_to_num(samples).astype(complex)
    lines = abs(np.fft.fft(known, 4 * known.shape[1])).max(axis=1) ** 2 / oversampling
    return bool(np.any(lines > CLEAR_TONE * np.sum(abs(known) ** 2, axis=1)))
