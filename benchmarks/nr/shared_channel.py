"""`auto` on the shared channel's DM-RS, beside a Wiener filter that is told the statistics, and py3gpp's estimator."""

import time
from typing import Any

import numpy as np
from scipy.special import j0

from sparsechan import Waveform, estimate_grid, load_waveform
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.link import SimulatedGrid, simulate_grid

SLOT, SETTLING_SLOTS = 14, 4
CASES: list[tuple[dict[str, Any], float, float]] = [  # The settings, the Doppler shift and the SNR.
    ({"prg": 4}, 100, 0),
    ({"prg": 4}, 100, 20),
    ({"prg": 2, "additional_positions": 0}, 10, 20),
    ({"prg": 2, "layers": 4}, 100, 20),
    ({"prg": 4, "layers": 4, "dmrs_type": 2}, 100, 20),
    ({"prg": 4, "layers": 2, "dmrs_type": 2, "additional_positions": 3}, 800, 20),
    ({"prg": 4, "layers": 2, "carrier_spacing": 15e3, "dmrs_length": 2}, 100, 10),
    ({}, 100, 0),
    ({}, 100, 20),
    ({"layers": 4}, 100, 20),
    ({"layers": 2}, 500, 20),
    ({"prb": 106}, 100, 0),
    ({"layers": 2, "prb": 273}, 100, 20),
]


def wiener_response(waveform: Waveform, link: SimulatedGrid, channel: FadingChannel) -> np.ndarray:
    """Each precoding block's channel from its own pilots. The unknowns are every path's gain in each pilot symbol."""
    response, layers = np.zeros_like(link.response), waveform.transmitters
    for start in range(0, response.shape[2], SLOT):
        slot = np.arange(start, start + SLOT)
        grid, times = waveform.pilots[:, waveform.rows(slot)], waveform.symbol_times(slot)
        symbols = np.flatnonzero(grid.any(axis=(0, 2)))
        in_time = j0(2 * np.pi * channel.doppler_hz * np.subtract.outer(times, times[symbols]))
        prior = np.kron(np.kron(np.eye(layers), in_time[symbols]), np.diag(channel.powers))
        for number in range(waveform.subcarrier_blocks.max() + 1):
            block = np.flatnonzero(waveform.subcarrier_blocks == number)
            steering = np.exp(-2j * np.pi * waveform.carrier_spacing * np.outer(block, channel.delays))
            rows, columns = np.nonzero(grid[..., block].any(axis=0))
            sent = grid[:, rows, block[columns]].T[:, :, None] * (rows[:, None] == symbols)[:, None]
            model = (sent[..., None] * steering[columns, None, None]).reshape(len(rows), -1)
            received = link.received[:, slot[rows], block[columns]].T
            if len(rows) < len(prior):
                covariance = model @ prior @ model.conj().T + link.noise_variance * np.eye(len(rows))
                matched = model.conj().T @ np.linalg.solve(covariance, received)
            else:
                normal = model.conj().T @ model @ prior + link.noise_variance * np.eye(len(prior))
                matched = np.linalg.solve(normal, model.conj().T @ received)
            gains = matched.T.reshape(-1, layers, len(symbols), len(channel.delays)) * channel.powers
            response[:, :, slot[:, None], block] = in_time @ gains @ steering.T
    return response


def py3gpp_response(waveform: Waveform, link: SimulatedGrid) -> np.ndarray:
    """`nrChannelEstimate` takes one port and one antenna. It is given each precoding block by itself."""
    from py3gpp import nrChannelEstimate

    response = np.zeros_like(link.response)
    for start in range(SETTLING_SLOTS * SLOT, response.shape[2], SLOT):
        for number in range(waveform.subcarrier_blocks.max() + 1):
            slot, block = np.arange(start, start + SLOT)[:, None], np.flatnonzero(waveform.subcarrier_blocks == number)
            for antenna, received in enumerate(link.received[:, slot, block]):
                with np.errstate(all="ignore"):
                    found, _ = nrChannelEstimate(received.T, refGrid=waveform.pilots[0, waveform.rows(slot), block].T)
                response[antenna, 0, slot, block] = found.T
    return response


def errors(
    settings: dict[str, Any], doppler_hz: float, snr_db: float, slots: int = 20, seed: int = 0, others: bool = False
) -> dict[str, float]:
    """In dB of the channel's power, on TDL-C with two antennas, or one for each layer."""
    waveform = load_waveform("nr-pdsch", **settings)
    layers = waveform.transmitters
    channel = FadingChannel("tdl-c", layers, max(layers, 2), waveform.sample_rate, doppler_hz, seed=seed)
    link, start = simulate_grid(waveform, channel, slots * SLOT, snr_db, seed), time.process_time()
    found = estimate_grid(link.received, waveform)
    figures = {"seconds": time.process_time() - start}
    responses = {"auto": found.response, "wiener": wiener_response(waveform, link, channel)}
    if others:
        responses["linear"] = estimate_grid(link.received, waveform, method="linear").response
    if others and layers == 1:
        responses["py3gpp"] = py3gpp_response(waveform, link)
    squares = {name: abs(own - link.response) ** 2 for name, own in responses.items()}
    power = np.sum(abs(link.response[:, :, SETTLING_SLOTS * SLOT :]) ** 2)
    for name, own in (squares | {"reported": found.error_variance}).items():
        figures[name] = float(10 * np.log10(own[:, :, SETTLING_SLOTS * SLOT :].sum() / power))
    return figures


def main() -> None:
    print("| Settings | Doppler | SNR | py3gpp | `linear` | `auto` | It reports | Wiener |\n|---|" + "--:|" * 7)
    for settings, doppler_hz, snr_db in CASES:
        runs = [errors(settings, doppler_hz, snr_db, seed=seed, others=True) for seed in range(2)]
        names = "py3gpp", "linear", "auto", "reported", "wiener"
        means = [f"{np.mean([run[name] for run in runs]):.1f}" if name in runs[0] else "–" for name in names]
        label = ", ".join(f"`{key}={value:g}`" for key, value in settings.items()) or "The defaults"
        print(f"| {label} | {doppler_hz} Hz | {snr_db} | {' | '.join(means)} |", flush=True)


if __name__ == "__main__":
    main()
