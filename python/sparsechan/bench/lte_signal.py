"""The signal that speed is measured on: a busy two-port LTE cell through paths that come and go, as ci16 files."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sparsechan.recording import Recording, open_recording
from sparsechan.recording.stream import Run
from sparsechan.simulation.impairments import Impairments
from sparsechan.simulation.moving import MovingPaths
from sparsechan.simulation.transmitter import Transmitter, modulate
from sparsechan.standards import load_waveform

# The files are played in a loop. The channel, the carrier frequency offset and the MIB's scrambling all repeat in that
# time, so there is no seam.
FRAMES, FRAME_S = 32, 0.01
CARRIER_OFFSET_HZ, SNR_DB = 1000.0, 20.0
SPEED, FREQUENCY_HZ = 30.0, 2e9  # 108 km/h, and so 200 Hz of Doppler.
PORTS, MOST_ANTENNAS = 2, 4
LEVEL = 2000  # Of 32767.


class LteSignal:
    """Writes one file for each of four antennas to `folder`."""

    def __init__(self, folder: Path, prb: int = 100) -> None:
        self.waveform = waveform = load_waveform("lte", cell_id=301, prb=prb, ports=PORTS)
        self.paths = [folder / f"prb{prb}-antenna{antenna}.ci16" for antenna in range(MOST_ANTENNAS)]
        transmitter, used = Transmitter(waveform), waveform.columns
        channel = MovingPaths(PORTS, MOST_ANTENNAS, SPEED, FREQUENCY_HZ, FRAMES * FRAME_S)
        radio = Impairments(MOST_ANTENNAS, waveform.sample_rate, 10 ** (-SNR_DB / 10), CARRIER_OFFSET_HZ)
        grid = np.zeros((MOST_ANTENNAS, waveform.symbols, waveform.fft_len), np.complex64)
        for frame in range(FRAMES):
            times = frame * FRAME_S + waveform.symbol_times(np.arange(waveform.symbols))
            response = channel.response(times, waveform.carriers * waveform.carrier_spacing)
            grid[..., used] = np.sum(response * transmitter.frame().take(used, axis=2), axis=1)
            samples = radio.apply(np.vstack([modulate(pair, waveform) for pair in np.split(grid, 2)]))
            for path, own in zip(self.paths, samples, strict=True):
                with path.open("ab" if frame else "wb") as file:
                    np.rint(LEVEL * own.view(np.float32)).astype("<i2").tofile(file)

    def recording(self, antennas: int, seconds: float) -> Recording:
        """The first `antennas` files, repeated for the whole frames of that long."""
        once = open_recording(self.paths[:antennas], self.waveform.sample_rate, "ci16_le")
        total = max(round(seconds / FRAME_S), 1) * self.waveform.frame_len
        starts = range(0, total, once.samples)
        return replace(once, runs=[Run(0, min(once.samples, total - start), start, None) for start in starts])


def check_decoded(decoded: int, seconds: float) -> None:
    """A time means nothing unless the work was done: all frames but one of that long a signal must be `decoded`."""
    if decoded < (sent := round(seconds / FRAME_S)) - 1:
        raise RuntimeError(f"only {decoded} of the benchmark's {sent} frames were decoded")
