"""A whole link in the frequency domain: what a perfect synchroniser would hand to the estimator."""

from dataclasses import dataclass

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.transmitter import build_grid, random_cells, random_precoders
from sparsechan.waveform import Waveform


@dataclass(frozen=True)
class SimulatedGrid:
    """received[rx, symbol, fft_len], the true response[rx, tx, symbol, fft_len], and cells[stream, symbol, fft_len]."""

    received: ComplexArray
    response: ComplexArray
    cells: ComplexArray
    noise_variance: float


def simulate_grid(
    waveform: Waveform, channel: FadingChannel, symbols: int, snr_db: float, seed: int | None = 0
) -> SimulatedGrid:
    """Send random data through `channel`, without inter-carrier interference. `snr_db` is that of a unit pilot.

    Each of a waveform's precoding blocks gets a random precoder, and the response is then that from its layers.
    """
    if channel.transmitters != waveform.transmitters:
        raise ValueError(
            f"the waveform has {waveform.transmitters} transmit antennas, the channel {channel.transmitters}"
        )
    rng, noise_variance = np.random.default_rng(seed), 10 ** (-snr_db / 10)
    cells, response = random_cells(waveform, symbols, rng), channel.grid_response(waveform, symbols)
    if waveform.precoding_block:
        response = np.einsum("rask,alsk->rlsk", response, random_precoders(waveform, symbols, rng))
    received = complex_noise(rng, (channel.antennas, symbols, waveform.fft_len), noise_variance)
    for antenna, sent in enumerate(build_grid(cells, waveform)):
        received += response[:, antenna] * sent
    return SimulatedGrid(received, response, cells, noise_variance)
