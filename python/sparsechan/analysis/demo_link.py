"""The demo's simulated link, and how an estimate is scored against its true channel."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.equalization.demapper import nearest_points
from sparsechan.recording.sigmf_writer import SigmfWriter
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments
from sparsechan.simulation.transmitter import Transmitter, modulate
from sparsechan.standards import load_waveform

ANTENNAS, FRAMES, CONSTELLATION = 4, 40, "16qam"
SNR_DB, DOPPLER_HZ, CARRIER_OFFSET_HZ = 16.0, 50.0, 1200.0
DELAYS_S, POWERS_DB = (0.0, 0.45e-6, 1.3e-6, 2.15e-6, 3.4e-6), (0.0, -2.0, -4.0, -7.0, -10.0)
SEED = 1
LEVEL = 0.1  # Of the recording's full scale.
FINEST_DELAY = 1 / 256  # Of a sample, in the search for the receiver's timing.


@dataclass(frozen=True)
class Score:
    """An estimate beside the truth, as [rx, tx, symbol, used carrier], and the data cells that it gave.

    error_db is the squared error over the channel's power, from the first symbol to the last.
    """

    times: FloatArray
    truth: ComplexArray
    estimate: ComplexArray
    cells: ComplexArray
    error_db: float
    evm: float
    symbol_errors: float


class DemoLink:
    """Two streams on `mimo-comb`, through five moving paths, to four antennas."""

    flags = f"--waveform mimo-comb --set constellation={CONSTELLATION}"

    def __init__(self) -> None:
        self.waveform = waveform = load_waveform("mimo-comb", constellation=CONSTELLATION)
        transmitter, profile = Transmitter(waveform, SEED), (DELAYS_S, 10 ** (np.array(POWERS_DB) / 10))
        self._sent = np.hstack([transmitter.frame() for _ in range(FRAMES)])
        self._channel = FadingChannel(profile, waveform.transmitters, ANTENNAS, waveform.sample_rate, DOPPLER_HZ, SEED)

    def save(self, path: Path, description: str) -> None:
        """Write what the antennas receive as SigMF."""
        rate = self.waveform.sample_rate
        faded = self._channel.apply_all(modulate(self._sent, self.waveform))
        received = Impairments(ANTENNAS, rate, 10 ** (-SNR_DB / 10), CARRIER_OFFSET_HZ, seed=SEED).apply(faded)
        with SigmfWriter(path, rate, ANTENNAS, datatype="ci16_le", description=description, force=True) as writer:
            writer.write(LEVEL * received)

    def score(self, times: FloatArray, response: ComplexArray, cells: ComplexArray) -> Score:
        """Score response[rx, tx, symbol, fft_len] and cells[stream, symbol, fft_len] of the symbols at `times`."""
        waveform = self.waveform
        numbers = np.rint(times * waveform.sample_rate * waveform.symbols / waveform.frame_len).astype(int)
        truth = self._channel.grid_response(waveform, numbers.max() + 1)[:, :, numbers][..., waveform.columns]
        estimate = self._aligned(response[..., waveform.columns] / LEVEL, truth)
        error = np.sum(abs(estimate - truth) ** 2) / np.sum(abs(truth) ** 2)
        data = waveform.data[waveform.rows(numbers)]
        received, sent = cells[:, data].T.ravel(), self._sent[:, numbers][:, data].T.ravel()
        evm = np.sqrt(np.mean(abs(received - sent) ** 2))
        wrong = np.mean(~np.isclose(nearest_points(received, CONSTELLATION), sent, atol=1e-3))
        return Score(times, truth, estimate, received, float(10 * np.log10(error)), float(evm), float(wrong))

    def _aligned(self, estimate: ComplexArray, truth: ComplexArray) -> ComplexArray:
        """Take out each symbol's common delay and phase: the synchroniser chooses them, and they are not errors."""
        carriers, fft_len = self.waveform.carriers, self.waveform.fft_len
        products = np.sum(estimate * truth.conj(), axis=(0, 1))
        reach = self.waveform.prefixes.max()
        delays = np.arange(-reach, reach, 0.25)
        typical = delays[np.argmax(abs(products[-1] @ _turns(carriers, delays / fft_len)))]
        ramps = _turns(carriers, (typical + np.arange(-2, 2, FINEST_DELAY)) / fft_len)
        matches = products @ ramps
        best = abs(matches).argmax(axis=1)
        phases = np.exp(-1j * np.angle(matches[np.arange(len(best)), best]))
        return estimate * (ramps[:, best] * phases).T.astype(np.complex64)


def _turns(carriers: np.ndarray, slopes: FloatArray) -> ComplexArray:
    return np.exp(2j * np.pi * np.outer(carriers, slopes)).astype(np.complex64)
