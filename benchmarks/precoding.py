"""`auto` with a new precoder in each block, beside a Wiener filter that is told the profile, Doppler and noise."""

import numpy as np
from scipy.special import j0

from sparsechan import Waveform, estimate_grid
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.link import SimulatedGrid, simulate_grid
from sparsechan.waveform.sequences import pilot_sequence

SLOT, BLOCK, PILOT_SYMBOLS = 14, 48, (2, 11)
CASES = (("EPA", 5, 20), ("EVA", 70, 0), ("EVA", 70, 20), ("EVA", 70, 30), ("ETU", 70, 20), ("ETU", 300, 20))


def two_layers(shared: bool = True, blocks: int = 6, fft_len: int = 512, precoded: bool = True) -> Waveform:
    """Pilots on every other subcarrier of two symbols a slot: one comb with cover codes as in NR, or a comb each."""
    carriers, pilots = np.arange(blocks * BLOCK) - blocks * BLOCK // 2, np.zeros((2, 10 * SLOT, fft_len), complex)
    comb = carriers[::2] + fft_len // 2
    for symbol in np.flatnonzero(np.isin(np.arange(10 * SLOT) % SLOT, PILOT_SYMBOLS)).tolist():
        values = pilot_sequence(symbol, len(comb))
        pilots[0, symbol, comb] = values
        pilots[1, symbol, comb + (not shared)] = values * (-1) ** np.arange(len(comb))
    return Waveform(
        pilots=pilots, sample_rate=15e3 * fft_len, prefixes=fft_len * 9 // 128, carriers=carriers, constellation="qpsk",
        delay_window=(-0.5e-6, 5.5e-6), precoding_block=(SLOT, BLOCK) if precoded else None,
    )  # fmt: skip


def wiener_response(waveform: Waveform, link: SimulatedGrid, channel: FadingChannel, doppler_hz: float) -> np.ndarray:
    """Each block's channel from its own pilots, with all layers solved together."""
    response = np.zeros_like(link.response)
    for start in range(0, response.shape[2], SLOT):
        slot = np.arange(start, start + SLOT)
        times = waveform.symbol_times(slot)
        for block in waveform.columns.reshape(-1, BLOCK):
            grid = waveform.pilots[:, waveform.rows(slot)][..., block]
            rows, columns = np.nonzero(grid.any(axis=0))
            lags = np.subtract.outer(np.arange(BLOCK), columns)[..., None] * waveform.carrier_spacing
            in_time = j0(2 * np.pi * doppler_hz * np.subtract.outer(times, times[rows]))
            cross = in_time[:, None] * (np.exp(-2j * np.pi * lags * channel.delays) @ channel.powers)
            sent = grid[:, rows, columns]
            covariance = sent.T @ sent.conj() * cross[rows, columns] + link.noise_variance * np.eye(len(rows))
            solved = np.linalg.solve(covariance, link.received[:, slot[rows], block[columns]].T)
            response[:, :, slot[:, None], block] = np.einsum("skp,pr,tp->rtsk", cross, solved, sent.conj())
    return response


def errors(
    waveform: Waveform, profile: str, doppler_hz: float, snr_db: float, slots: int = 40, seed: int = 0
) -> dict[str, float]:
    """In dB of the channel's power, after the first four slots."""
    channel = FadingChannel(profile, 2, 2, waveform.sample_rate, doppler_hz, seed=seed)
    link = simulate_grid(waveform, channel, slots * SLOT, snr_db, seed)
    found, linear = (estimate_grid(link.received, waveform, method=method) for method in ("auto", "linear"))
    others = linear.response, wiener_response(waveform, link, channel, doppler_hz)
    squares = [abs(response - link.response) ** 2 for response in (found.response, *others)] + [found.error_variance]
    power = np.sum(abs(link.response[:, :, 4 * SLOT :]) ** 2)
    figures = (float(10 * np.log10(own[:, :, 4 * SLOT :].sum() / power)) for own in squares)
    return dict(zip(("auto", "linear", "wiener", "reported"), figures, strict=True))


def main() -> None:
    print("| Pilots | Channel | SNR | `linear` | `auto` | It reports | Wiener |\n|---|---|--:|--:|--:|--:|--:|")
    for shared in (True, False):
        for profile, doppler_hz, snr_db in CASES:
            runs = [errors(two_layers(shared), profile, doppler_hz, snr_db, seed=seed) for seed in range(3)]
            means = (np.mean([run[name] for run in runs]) for name in ("linear", "auto", "reported", "wiener"))
            names = f"{'cover codes' if shared else 'a comb each'} | {profile}, {doppler_hz} Hz | {snr_db}"
            print(f"| {names} | {' | '.join(f'{mean:.1f}' for mean in means)} |", flush=True)


if __name__ == "__main__":
    main()
