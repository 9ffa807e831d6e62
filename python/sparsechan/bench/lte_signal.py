"""The signal that speed is measured on: a busy two-port LTE cell through a moving channel, as ci16 files."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.recording import Recording, open_recording
from sparsechan.recording.stream import Run
from sparsechan.simulation.impairments import Impairments, complex_noise
from sparsechan.simulation.profiles import delay_profile
from sparsechan.simulation.transmitter import Transmitter, modulate
from sparsechan.standards import load_waveform
from sparsechan.waveform import Waveform

# The files are played in a loop. Every frequency in them is a multiple of one over their length, so there is no seam.
FRAMES, LOOP_S = 8, 0.08
CARRIER_OFFSET_HZ, DOPPLER_HZ, SNR_DB = 1000.0, 70.0, 20.0
RAYS = 16
PORTS, MOST_ANTENNAS = 2, 4
LEVEL = 2000  # Of 32767.


class LteSignal:
    """Writes one file for each of four antennas to `folder`. The channel is EVA."""

    def __init__(self, folder: Path, prb: int = 100) -> None:
        self.waveform = waveform = load_waveform("lte", cell_id=301, prb=prb, ports=PORTS)
        self.paths = [folder / f"prb{prb}-antenna{antenna}.ci16" for antenna in range(MOST_ANTENNAS)]
        transmitter, fading = Transmitter(waveform), _LoopedFading(waveform)
        radio = Impairments(MOST_ANTENNAS, waveform.sample_rate, 10 ** (-SNR_DB / 10), CARRIER_OFFSET_HZ)
        for frame in range(FRAMES):
            cells = np.sum(fading.response(frame) * transmitter.frame(), axis=1)
            samples = radio.apply(np.vstack([modulate(pair, waveform) for pair in np.split(cells, 2)]))
            for path, own in zip(self.paths, samples, strict=True):
                with path.open("ab" if frame else "wb") as file:
                    np.rint(LEVEL * own.view(np.float32)).astype("<i2").tofile(file)

    def recording(self, antennas: int, seconds: float) -> Recording:
        """The first `antennas` files, repeated for that long."""
        once = open_recording(self.paths[:antennas], self.waveform.sample_rate, "ci16_le")
        loops = max(round(seconds / LOOP_S), 1)
        return replace(once, runs=[Run(0, once.samples, loop * once.samples, None) for loop in range(loops)])


class _LoopedFading:
    def __init__(self, waveform: Waveform) -> None:
        rng, (delays, powers) = np.random.default_rng(0), delay_profile("eva")
        shape = MOST_ANTENNAS, PORTS, len(delays), RAYS
        self._waveform = waveform
        self._shifts = np.rint(DOPPLER_HZ * LOOP_S * np.cos(np.pi * rng.random(shape))) / LOOP_S
        self._rays = complex_noise(rng, shape) * np.sqrt(powers / powers.sum() / RAYS)[:, None]
        frequencies = (np.arange(waveform.fft_len) - waveform.fft_len // 2) * waveform.carrier_spacing
        self._steering = np.exp(-2j * np.pi * np.outer(delays, frequencies)).astype(np.complex64)

    def response(self, frame: int) -> ComplexArray:
        """Return response[rx, tx, symbol, fft_len]."""
        times = self._waveform.symbol_times(np.arange(self._waveform.symbols) + frame * self._waveform.symbols)
        gains = np.einsum("rtpk,rtpks->rtsp", self._rays, np.exp(2j * np.pi * self._shifts[..., None] * times))
        return gains.astype(np.complex64) @ self._steering
