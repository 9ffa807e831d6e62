"""Selva: 28 pilots on 433 carriers of a 512-point FFT, at 30 dB, on the ITU indoor channel A within 340 ns."""

from typing import Any

import numpy as np

import sparsechan
from benchmarks.papers.common import Claim, Outcome, Panel, decibels, gaussian
from sparsechan.analysis.pilot_design import chebyshev_places
from sparsechan.arrays import FloatArray, IntArray
from sparsechan.checks import MAX_ANTENNAS

FFT_LEN, STEP, SPREAD, SNR_DB = 512, 16, 340e-9, 30
CARRIERS = np.arange(40, 473)
DELAYS, POWERS_DB = np.array([20, 70, 130, 190, 310, 330]) * 1e-9, np.array([0, -3, -10, -18, -26, -32])
PUBLISHED = {2: (19, 0.36), 4: (15, 1.83), 8: (13, 3.54)}  # By oversampling: ML's taps, and the gain over it in dB.
MATCH_DB = 0.3
CEILING_DB = -31.5
EDGE = 8  # The paper leaves the band's limits out of its ceiling; here that is half a mean pilot spacing.
AUTO_SHARE = 25  # `auto` takes one trial at a time, and so only one in this many.


def _errors(rng: np.random.Generator, trials: int, pilots: IntArray, oversampling: int) -> dict[str, FloatArray]:
    """Each estimator's error on each carrier, and the bound, in decibels."""
    spacing, powers = 1 / (oversampling * SPREAD * STEP), 10 ** (POWERS_DB / 10)
    paths = np.exp(-2j * np.pi * spacing * np.outer(DELAYS, CARRIERS))
    truth = gaussian(rng, trials, len(DELAYS)) * np.sqrt(powers / powers.sum()) @ paths
    observed = truth[:, pilots - CARRIERS[0]] + 10 ** (-SNR_DB / 20) * gaussian(rng, trials, len(pilots))

    def error(count: int, together: int, **settings: Any) -> FloatArray:
        found = [
            sparsechan.estimate(
                observed[first : first + together], pilots, CARRIERS, carrier_spacing=spacing, delay_window=(0, SPREAD),
                **settings,
            ).response
            for first in range(0, count, together)
        ]  # fmt: skip
        return decibels(np.mean(abs(np.concatenate(found) - truth[:count]) ** 2, axis=0))

    return {
        "ml-taps": error(trials, MAX_ANTENNAS, method="ml-taps", taps=PUBLISHED[oversampling][0], fft_len=FFT_LEN),
        "spectral": error(trials, MAX_ANTENNAS, method="spectral", snr_db=SNR_DB),
        "auto": error(max(trials // AUTO_SHARE, 1), 1),
    }


def even_pilots(rng: np.random.Generator, trials: int) -> Outcome:
    claims, panels = {}, []
    for oversampling, (_, published) in PUBLISHED.items():
        errors = _errors(rng, trials, CARRIERS[::STEP], oversampling)
        gain = float(np.mean(errors["ml-taps"] - errors["spectral"]))
        overall = np.subtract(*(decibels(np.mean(10 ** (errors[name] / 10))) for name in ("ml-taps", "spectral")))
        claims[f"gain at {oversampling}"] = Claim(
            f"It gains {published} dB on ML at an oversampling of {oversampling}",
            f"{gain:.2f} dB as the mean over carriers; {overall:.2f} dB between the mean errors",
            abs(gain - published) <= MATCH_DB,
        )  # fmt: skip
        panels.append(Panel(f"Even pilots, oversampling {oversampling}", "carrier", "error (dB)", CARRIERS, errors))
    return Outcome(claims, panels)


def chebyshev_pilots(rng: np.random.Generator, trials: int) -> Outcome:
    errors = _errors(rng, trials, CARRIERS[chebyshev_places(len(CARRIERS[::STEP]), len(CARRIERS))], 4)
    inside, anywhere = errors["spectral"][EDGE:-EDGE].max(), errors["spectral"].max()
    claim = Claim(
        f"With Chebyshev pilots the error stays under {CEILING_DB} dB",
        f"at most {inside:.1f} dB, and {anywhere:.1f} dB with the outer {EDGE} carriers", inside < CEILING_DB,
    )  # fmt: skip
    panel = Panel("Chebyshev pilots, oversampling 4", "carrier", "error (dB)", CARRIERS, errors)
    return Outcome({"ceiling": claim}, [panel])


EXPERIMENTS = ((even_pilots, 10_000), (chebyshev_pilots, 10_000))
