"""Links as cheap radios make them, on pilot layouts that invite a wrong alias."""

import numpy as np

import sparsechan
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.simulation.impairments import complex_noise

SYMBOLS = 18  # In a frame.
FRAMES = 6


def comb(rng, used):
    step = rng.choice([2, 3, 4, 6, 8])
    return np.arange(len(used)) % step == rng.integers(step)


def split_comb(rng, used):
    """Each side of DC starts afresh, so the comb has no exact alias."""
    return abs(used) % rng.choice([4, 5, 7]) == 1


def rounded_comb(rng, used):
    return np.isin(np.arange(len(used)), np.linspace(0, len(used) - 1, rng.integers(7, 15)).round())


def scattered(rng, used):
    return np.isin(np.arange(len(used)), rng.choice(len(used), len(used) // rng.choice([3, 6]), replace=False))


def four_pilots(rng, used):
    return np.isin(used, used.max() * np.array([-21, -7, 7, 21]) // 26)


def every_subcarrier(rng, used):
    return used != 0


ROWS = [comb, split_comb, rounded_comb, scattered, four_pilots, every_subcarrier]  # Each gives one symbol's pilots.
ROW = np.arange(SYMBOLS)[:, None]
LAYOUTS = {  # Each gives a frame's pilots [tx, symbol, subcarrier].
    **{row.__name__: lambda rng, used, row=row: [np.tile(row(rng, used), (SYMBOLS, 1))] for row in ROWS[:-1]},
    "staggered": lambda rng, used: [(ROW % 3 == 0) & ((used + ROW) % 6 == 0)],
    "diagonal": lambda rng, used: [(used + 2 * ROW) % 12 == 0],
    "two_combs": lambda rng, used: [(used + 0 * ROW) % 6 == 3 * tx for tx in range(2)],
    "block": lambda rng, used: [(ROW % 6 == 0) & (used != 0)],
    "training": lambda rng, used: [(ROW < 2) | four_pilots(rng, used)],
    "in_turn": lambda rng, used: [(tx == ROW // 3) & (ROW % 3 > 0) & (used != 0) for tx in range(6)],
}


def waveform_of(rng, layout, burst=False):
    """With the default delay window."""
    size = rng.choice([64, 128])
    used = np.setdiff1d(np.arange(-size * 13 // 32, size * 13 // 32 + 1), 0)
    holds = np.array(layout(rng, used))
    pilots = np.zeros((*holds.shape[:2], size))
    pilots[..., used + size // 2] = holds
    return sparsechan.Waveform(pilots=pilots, sample_rate=size * 15e3, prefixes=size // 4, carriers=used, burst=burst)


def response(rng, waveform, links, droop):
    """response[..., fft_len] of one to four paths behind a filter that droops as a CIC of that order does."""
    count, window = rng.integers(1, 5), waveform.delay_window
    delays = rng.uniform(window.start / 2, window.stop / 5) + np.r_[0, rng.uniform(0, 0.6 * window.stop, count - 1)]
    powers = 10 ** -np.r_[0, rng.uniform(0, 2, count - 1)]
    gains = complex_noise(rng, (*links, count)) * np.sqrt(powers / powers.sum())
    return gains @ delayed(waveform, delays * waveform.sample_rate) * np.sinc(frequencies(waveform)) ** droop


def frequencies(waveform):
    return np.arange(waveform.fft_len) / waveform.fft_len - 0.5


def delayed(waveform, samples):
    return np.exp(-2j * np.pi * np.multiply.outer(samples, frequencies(waveform)))


def symbol_errors(seed, row, snr_db, droop, jitter):
    """The mean squared errors of `auto` and `linear` on one symbol, whose antennas are `jitter` samples apart."""
    rng = np.random.default_rng(seed)
    waveform, antennas = waveform_of(rng, lambda rng, used: [[row(rng, used)]]), rng.choice([1, 2, 4])
    held, errors = np.flatnonzero(waveform.pilots[0, 0]), np.zeros(2)
    for _ in range(4):  # On a few pilots, one draw of the noise can favour either.
        truth = response(rng, waveform, [antennas], droop) * delayed(waveform, jitter * rng.random(antennas))
        observed = truth[:, held] + complex_noise(rng, (antennas, len(held)), 10 ** (-snr_db / 10))
        for place, method in enumerate(("auto", "linear")):
            found = sparsechan.estimate(
                observed, held - waveform.fft_len // 2, waveform.carriers, carrier_spacing=waveform.carrier_spacing,
                delay_window=waveform.delay_window, method=method,
            )  # fmt: skip
            errors[place] += np.mean(abs(found.response - truth[:, waveform.columns]) ** 2) / 4
    return errors


def stream_errors(seed, layout, burst, snr_db, droop, phase_noise, clock_ppm):
    """The same over some frames. `phase_noise` is in radians a symbol. Each burst has its own phase and timing."""
    rng = np.random.default_rng(seed)
    waveform, antennas = waveform_of(rng, LAYOUTS[layout], burst), rng.choice([1, 2, 4])
    links, times = (antennas, waveform.transmitters, 1), np.arange(FRAMES * SYMBOLS)
    phases = np.cumsum(rng.normal(0, phase_noise, len(times)))
    timing = 1e-6 * clock_ppm * 1.25 * waveform.fft_len * (times % SYMBOLS if burst else times)
    if burst:
        phases += np.repeat(rng.uniform(0, 2 * np.pi, FRAMES), SYMBOLS)
        timing += np.repeat(rng.uniform(0, 0.5, FRAMES), SYMBOLS)
    truth = response(rng, waveform, links, droop) * delayed(waveform, timing) * np.exp(1j * phases)[:, None]
    received = np.sum(truth * np.tile(waveform.pilots, (1, FRAMES, 1)), axis=1)
    received = (received + complex_noise(rng, received.shape, 10 ** (-snr_db / 10))).astype(np.complex64)
    errors, pilots = [], PilotLayout(waveform)
    for method in ("auto", "linear"):
        estimator, found = make_estimator(waveform, antennas, method, SYMBOLS - 1), []
        for frame in np.split(received, FRAMES, axis=1):
            if burst:
                estimator.interrupt()
            found += [batch.response() for batch in estimator.update(pilots.extract(frame, 0), frame, 0)]
        errors.append(np.mean(abs(np.concatenate(found, axis=2) - truth)[..., waveform.columns] ** 2))
    return np.array(errors)
