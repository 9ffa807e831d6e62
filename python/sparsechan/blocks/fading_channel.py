"""The fading channel block."""

import threading

import numpy as np
from numpy.typing import ArrayLike

from gnuradio import gr
from sparsechan.blocks.base import Block, checked_antennas, checked_waveform, samples_in_buffer
from sparsechan.checks import quantity, real_number
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments, quick_noise
from sparsechan.waveform import Waveform

MAX_SNR_DB = 200


class fading_channel(Block, gr.sync_block):
    """Passes each transmit antenna's samples to each of `antennas` through paths that share their delays, with noise.

    `profile` is flat, epa, eva, etu, tdl-a, tdl-c, tu6, vehicular-b, sfn, or (delays in seconds, powers). `snr_db` is
    that of one transmit antenna's resource elements of unit power. The output lags by `channel.latency` samples.
    """

    def __init__(
        self,
        waveform: Waveform,
        antennas: int,
        profile: str | tuple[ArrayLike, ArrayLike] = "eva",
        doppler_hz: float = 0.0,
        snr_db: float = 30.0,
        carrier_offset_hz: float = 0.0,
        seed: int | None = 0,
    ) -> None:
        transmitters, antennas = checked_waveform(waveform).transmitters, checked_antennas(antennas)
        super().__init__("fading_channel", [np.complex64] * transmitters, [np.complex64] * antennas)
        self.size_buffers(samples_in_buffer(transmitters + antennas) // 4)  # Short, so that a slider acts at once.
        self.channel = FadingChannel(profile, transmitters, antennas, waveform.sample_rate, doppler_hz, seed)
        self._impairments = Impairments(antennas, waveform.sample_rate)
        self._rng = np.random.Generator(np.random.SFC64(None if seed is None else seed + 1))  # NumPy's fastest.
        self._lock = threading.Lock()
        self.set_snr_db(snr_db)
        self.set_carrier_offset_hz(carrier_offset_hz)

    def set_doppler_hz(self, doppler_hz: float) -> None:
        with self._lock:
            self.channel.doppler_hz = doppler_hz

    def set_snr_db(self, snr_db: float) -> None:
        self._noise_power = 10 ** (-real_number("snr_db", snr_db, -MAX_SNR_DB, MAX_SNR_DB) / 10)

    def set_carrier_offset_hz(self, carrier_offset_hz: float) -> None:
        self._impairments.carrier_offset_hz = quantity("carrier_offset_hz", carrier_offset_hz, "Hz")

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        count = min(map(len, input_items + output_items))
        with self._lock:
            faded = self.channel.apply([samples[:count] for samples in input_items])
        noise = quick_noise(self._rng, (count, len(faded)), self._noise_power)
        for output, samples, own in zip(output_items, self._impairments.apply(faded), noise.T, strict=True):
            np.add(samples, own, out=output[:count])
        return count
