"""Gao et al.: 4096 carriers in 10 MHz at 1 GHz, a guard of 256 samples, and the ITU Vehicular B channel.

The channel is 20 µs long, so pilots must be at most 20 carriers apart. Every comb here has a step of 16. The 64 pilots
then cover the middle quarter of the band, and the error is given for that quarter and for the whole band.
"""

from typing import Any

import numpy as np

import sparsechan
from benchmarks.papers.common import Claim, Outcome, Panel, decibels, gaussian, listed, mean_square
from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.profiles import delay_profile

FFT_LEN, RATE, GUARD, STEP, PATHS, RADIUS = 4096, 10e6, 256, 16, 6, 4
CARRIERS, WINDOW = np.arange(FFT_LEN) - FFT_LEN // 2, (-2.8e-6, 22.8e-6)
SYMBOLS = 2 * RADIUS + 1
COVERED = abs(CARRIERS) < 32 * STEP
DOPPLER_HZ = 90 / 3.6 * 1e9 / 299_792_458
SNRS = [10, 20, 30]


def _waveform(transmitters: int) -> sparsechan.Waveform:
    pilots = np.zeros((transmitters, SYMBOLS, FFT_LEN))
    for tx in range(transmitters):
        pilots[tx, :, FFT_LEN // 2 + tx + STEP * np.arange(-32, 32)] = 1
    return sparsechan.Waveform(pilots=pilots, sample_rate=RATE, prefixes=GUARD, carriers=CARRIERS, delay_window=WINDOW)


def _truth(rng: np.random.Generator, waveform: sparsechan.Waveform, doppler: float) -> ComplexArray:
    size, seed = waveform.transmitters, int(rng.integers(1 << 31))
    return FadingChannel("vehicular-b", size, size, RATE, doppler, seed).grid_response(waveform, SYMBOLS)


def _grid_errors(
    rng: np.random.Generator, waveform: sparsechan.Waveform, truth: ComplexArray, snr_db: float, **settings: Any
) -> list[float]:
    """The middle symbol's error in the covered quarter and in the whole band."""
    received = (truth * waveform.pilots).sum(axis=1)
    received += 10 ** (-snr_db / 20) * gaussian(rng, *received.shape)
    miss = sparsechan.estimate_grid(received, waveform, **settings).response[:, :, RADIUS] - truth[:, :, RADIUS]
    return [mean_square(miss[..., COVERED]), mean_square(miss)]


def _comb_error(observed: ComplexArray, truth: ComplexArray, **settings: Any) -> float:
    """The error from `observed[link, pilot]` on a comb that starts at the lowest carrier."""
    found = sparsechan.estimate(
        observed, CARRIERS[::STEP][: observed.shape[1]], CARRIERS, carrier_spacing=RATE / FFT_LEN, delay_window=WINDOW,
        **settings,
    )  # fmt: skip
    return mean_square(found.response - truth)


def _baselines(rng: np.random.Generator, truth: ComplexArray, snr_db: float, training: int) -> list[float]:
    """Lowpass interpolation of 256 pilots in one symbol, and of 64 in each of `training` symbols, taken as still."""
    links = truth.reshape(-1, SYMBOLS, FFT_LEN)
    comb = links[..., ::STEP] + 10 ** (-snr_db / 20) * gaussian(rng, len(links), SYMBOLS, FFT_LEN // STEP)
    trained = np.zeros_like(comb[:, 0])
    for turn, symbol in enumerate(range(RADIUS - training // 2, RADIUS + training // 2)):
        trained[:, turn % 4 :: 4] += comb[:, symbol, turn % 4 :: 4] * 4 / training
    return [_comb_error(observed, links[:, RADIUS], method="lowpass") for observed in (comb[:, RADIUS], trained)]


def _four_by_four(rng: np.random.Generator, trials: int, doppler: float, training: int) -> dict[str, FloatArray]:
    waveform = _waveform(4)
    names = "esprit-mimo", "esprit-mimo, whole band", "auto", "auto, whole band", "comb, 256", "time-orthogonal"
    errors = np.zeros((len(names), len(SNRS)))
    for at, _ in np.ndindex(len(SNRS), trials):
        truth = _truth(rng, waveform, doppler)
        errors[:, at] += [
            *_grid_errors(rng, waveform, truth, SNRS[at], method="esprit-mimo", paths=PATHS, radius=RADIUS),
            *_grid_errors(rng, waveform, truth, SNRS[at]), *_baselines(rng, truth, SNRS[at], training),
        ]  # fmt: skip
    return dict(zip(names, decibels(errors / trials), strict=True))


def _against_baselines(errors: dict[str, FloatArray], motion: str) -> Outcome:
    claims = {}
    for rival, title, least in (("comb, 256", "256 on a comb", 5), ("time-orthogonal", "time-orthogonal training", 2)):
        whole, covered = (errors[rival] - errors[name] for name in ("esprit-mimo, whole band", "esprit-mimo"))
        claims[rival] = Claim(
            f"4x4, {motion}: 64 pilots are over {least} dB better than {title}",
            f"{listed(whole)} dB at {listed(SNRS, 'd')} dB SNR; in the covered quarter {listed(covered)} dB",
            bool((whole > least).all()),
        )
    return Outcome(claims, [Panel(f"4x4, {motion}", "SNR (dB)", "error (dB)", SNRS, errors)])


def still(rng: np.random.Generator, trials: int) -> Outcome:
    return _against_baselines(_four_by_four(rng, trials, 0, training=8), "still")


def moving(rng: np.random.Generator, trials: int) -> Outcome:
    return _against_baselines(_four_by_four(rng, trials, DOPPLER_HZ, training=4), "90 km/h")


def more_antennas(rng: np.random.Generator, trials: int) -> Outcome:
    sizes, snr_db = [4, 8, 12], 20
    errors = np.zeros((4, len(sizes)))
    for at, size in enumerate(sizes):
        waveform = _waveform(size)
        for _ in range(trials):
            truth = _truth(rng, waveform, 0)
            ours = _grid_errors(rng, waveform, truth, snr_db, method="esprit-mimo", paths=PATHS, radius=RADIUS)
            errors[:, at] += [*ours, *_grid_errors(rng, waveform, truth, snr_db)]
    covered, whole, *auto = decibels(errors / trials)
    limit = decibels(PATHS / (64 * SYMBOLS)) - snr_db
    claim = Claim(
        "12x12 gains about 5 dB on 8x8",
        f"{whole[1] - whole[2]:.1f} dB; in the covered quarter {covered[1] - covered[2]:.1f} dB, where 8x8 is "
        f"{covered[1] - limit:.1f} dB from the error with known delays",
        abs(whole[1] - whole[2] - 5) <= 1.5,
    )
    curves = {"esprit-mimo": covered, "esprit-mimo, whole band": whole, "auto": auto[0], "auto, whole band": auto[1]}
    return Outcome({"gain": claim}, [Panel("Still, 20 dB", "antennas at each end", "error (dB)", sizes, curves)])


def _shifted(rng: np.random.Generator, samples: float) -> ComplexArray:
    delays, powers = delay_profile("vehicular-b")
    paths = np.exp(-2j * np.pi * np.outer(delays * RATE + samples, CARRIERS) / FFT_LEN)
    return gaussian(rng, 16, PATHS) * np.sqrt(powers) @ paths


def between_samples(rng: np.random.Generator, trials: int) -> Outcome:
    """Vehicular B's delays are whole samples at 10 MHz, so they are shifted. All methods get 256 pilots at 20 dB."""
    shifts = [0, 0.05, 0.1, 0.25, 0.5]
    methods: dict[str, dict[str, Any]] = {
        "on the sample grid": {"method": "ra-ormp", "paths": PATHS, "oversampling": 1},
        "esprit-mimo": {"method": "esprit-mimo", "paths": PATHS}, "auto": {},
    }  # fmt: skip
    errors = np.zeros((len(methods), len(shifts)))
    for at, _ in np.ndindex(len(shifts), trials):
        truth = _shifted(rng, shifts[at])
        observed = truth[:, ::STEP] + 0.1 * gaussian(rng, 16, FFT_LEN // STEP)
        errors[:, at] += [_comb_error(observed, truth, **settings) for settings in methods.values()]
    grid, ours, _ = curves = decibels(errors / trials)
    claim = Claim(
        "On-grid recovery fails between samples",
        f"{grid[0]:.1f} dB on the grid and {grid[-1]:.1f} dB half a sample off; ESPRIT {listed(ours[[0, -1]])} dB",
        grid[-1] > ours[-1] + 10,
    )
    panel = Panel(
        "Delays between samples", "shift (samples)", "error (dB)", shifts, dict(zip(methods, curves, strict=True))
    )
    return Outcome({"off grid": claim}, [panel])


def fewest_pilots(rng: np.random.Generator, trials: int) -> Outcome:
    """One link alone is the hardest case: it has no other snapshots."""
    worst = np.zeros(2)
    for _ in range(trials):
        truth = _shifted(rng, rng.random())
        errors = [_comb_error(own[:, ::STEP][:, : 2 * PATHS], own, method="esprit-mimo", paths=PATHS)
                  for own in (truth, truth[:1])]  # fmt: skip
        worst = np.maximum(worst, errors)
    many, one = decibels(worst)
    measured = f"12 pilots give the whole band to {many:.0f} dB on 4x4, and to {one:.0f} dB on one link, at worst"
    return Outcome({"2P": Claim("2P pilots suffice without noise", measured, max(many, one) < -60)}, [])


EXPERIMENTS = ((still, 20), (moving, 20), (more_antennas, 12), (between_samples, 4), (fewest_pilots, 20))
