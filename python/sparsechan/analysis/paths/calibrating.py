"""Measuring a calibration from one source, whose strongest path reaches every antenna with a known phase."""

import numpy as np

from sparsechan.analysis.paths.calibration import Calibration
from sparsechan.analysis.paths.sampling import Window
from sparsechan.arrays import ComplexArray, FloatArray

NEWTON_STEPS = 4
STEADY = 0.9  # The least coherence over time between two channels of one clock and oscillator.
ALIKE = 0.98  # The likeness of two channels' responses, under which more than a splitter or one path lies between.
DEAD_DB = 30.0  # A channel this far under the best is not connected.


class Calibrator:
    """Takes windows of snapshots. Echoes more than two resolution cells from the strongest path have no effect."""

    def __init__(self) -> None:
        self._windows: list[Window] = []

    def add(self, windows: list[Window]) -> None:
        self._windows += windows

    def result(self, steering: ComplexArray, frequency: float | None) -> tuple[Calibration, FloatArray, list[str]]:
        """The calibration, for a source that gives `steering[rx]`; the phases' rms scatter over time; and notes."""
        responses, frequencies = self._responses()
        powers = np.mean(abs(responses) ** 2, axis=(0, 2))
        if len(dead := np.flatnonzero(powers <= powers.max() * 10 ** (-DEAD_DB / 10))):
            raise ValueError(f"antenna {dead[0]} receives next to nothing; check its cable and its gain")
        taper = np.sin(np.pi * (np.arange(len(frequencies)) + 1) / (len(frequencies) + 1)) ** 2
        peaks = _peak_delays(responses * taper, frequencies)
        delays = np.median(peaks - peaks[:, :1], axis=0)
        peaks = np.median(peaks - delays, axis=1, keepdims=True) + delays
        values = np.sum(responses * taper * np.exp(2j * np.pi * peaks[..., None] * frequencies), axis=2)
        products, energies = values * values[:, :1].conj(), np.sum(abs(values) ** 2, axis=0)
        coherences = abs(products.sum(axis=0)) / np.sqrt(energies * energies[0])
        if coherences.min() < STEADY:
            raise ValueError(
                f"the phase of antenna {coherences.argmin()} wanders against antenna 0's; the channels must share a "
                f"clock and an oscillator, and the source and its surroundings must keep still"
            )
        means = products.sum(axis=0)
        scatter = np.sqrt(np.average(np.angle(products / means) ** 2, axis=0, weights=abs(products)))
        measured = Calibration(np.sqrt(energies / energies[0]), np.angle(means), delays, frequency)

        even = responses / measured.response(frequencies)
        energies = np.sum(abs(even) ** 2, axis=(0, 2))
        likeness = abs(np.sum(even * even[:, :1].conj(), axis=(0, 2))) / np.sqrt(energies * energies[0])
        notes = [
            f"antenna {likeness.argmin()}'s response is unlike antenna 0's, so echoes, noise or unequal filters may "
            f"have biased this calibration; use a splitter, or a nearer source in the open"
        ] * bool(likeness.min() < ALIKE)
        phases = np.angle(means * steering[0] / steering)
        return Calibration(measured.gains, phases, delays, frequency), scatter, notes

    def _responses(self) -> tuple[ComplexArray, FloatArray]:
        """[snapshot, rx, carrier] from the first transmit antenna, and the subcarriers' frequencies."""
        frames = [window.frame for window in self._windows]
        if not frames:
            raise ValueError("the signal is too short to calibrate with; record at least 50 ms of it")
        if not all(frame.shared_clock for frame in frames):
            raise ValueError("the antennas do not share a clock, so no calibration can hold")
        if len({(frame.retunes, frame.frequency_hz) for frame in frames}) > 1:
            raise ValueError("the radio was retuned in this recording; pick one tuning with --start and --duration")
        if len(senders := {window.sender for window in self._windows} - {""}) > 1 and frames[0].waveform.beams is None:
            raise ValueError(f"{len(senders)} senders were heard; a calibration needs one source alone")
        carriers = self._windows[0].snapshots.carriers
        alike = [own.snapshots for own in self._windows if np.array_equal(own.snapshots.carriers, carriers)]
        return np.nan_to_num(np.concatenate([own.response[:, :, 0] for own in alike])), alike[0].frequencies


def _peak_delays(responses: ComplexArray, frequencies: FloatArray) -> FloatArray:
    """Where each impulse response [snapshot, rx] peaks, within half a period of antenna 0's."""
    period = 1 / np.diff(frequencies).min()
    places = np.rint((frequencies - frequencies[0]) * period).astype(int)
    padded = np.zeros((*responses.shape[:2], 4 * (places[-1] + 1)), np.complex64)
    padded[..., places] = responses
    delays = period * np.array([abs(np.fft.ifft(own)).argmax(axis=1) for own in padded]) / padded.shape[2]
    delays -= period * np.rint((delays - delays[:, :1]) / period)
    rates, cell = 2j * np.pi * frequencies, 1 / np.ptp(frequencies)
    for _ in range(NEWTON_STEPS):
        turned = responses * np.exp(delays[..., None] * rates)
        at, slope, bend = turned.sum(axis=2), turned @ rates, turned @ rates**2
        curvature = np.minimum(abs(slope) ** 2 + (at.conj() * bend).real, -1e-30)
        delays -= np.clip((at.conj() * slope).real / curvature, -cell / 4, cell / 4)
    return delays
