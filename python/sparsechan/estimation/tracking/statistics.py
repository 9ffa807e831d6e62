"""What goes out with each batch but changes only now and then: the error's shape, the noise, and the statistics."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import FloatArray
from sparsechan.estimation.delay_statistics import SPARSE_POWER_SHARE, listed_paths, rms_width
from sparsechan.estimation.results import ChannelStatistics
from sparsechan.estimation.tracking.schedule import Schedule
from sparsechan.estimation.tracking.track import Report
from sparsechan.waveform import Waveform

PROFILE_BINS = 256
SAME_PATH = 0.5  # Resolution cells. The tracker's paths within this of a stronger one are listed as part of it.
# A listed path has this SNR, on the best antenna, in the pilots of so many symbols together, or of all there have been.
LISTED_SNR, LISTED_SYMBOLS = 16.0, 16
SPARSE_FILL = 0.125  # A sparse channel's paths number at most this share of the window's resolution cells, or...
FEW_PATHS = 4  # ...this many where that is under half of them.


class Description(NamedTuple):
    """The fields of a ChannelBatch that have these names."""

    error_profile: FloatArray
    noise_variance: FloatArray
    statistics: ChannelStatistics


def describe(
    waveform: Waveform, schedule: Schedule, reports: Sequence[tuple[list[int], Report]], samples: int,
    earlier: Description | None = None,
) -> Description:  # fmt: skip
    """Join the latest reports of the tracks, each of which comes with its antennas, so many `samples` into a stream.

    Of an `earlier` description, only the signal's and the noise's power are renewed, which is far quicker.
    """
    antennas, columns = sum(len(own) for own, _ in reports), waveform.columns
    noise_variance, (levels, noise) = np.zeros((antennas, waveform.fft_len), np.float32), np.zeros((2, antennas))
    for own, report in reports:
        levels[own], noise[own] = report.levels, report.noise
        for antenna, usual, excess in zip(own, report.noise, report.excess, strict=True):
            shape = np.interp(waveform.carriers, schedule.pilot_subcarriers, excess) if excess.max() > 1 else 1
            noise_variance[antenna][columns] = usual * shape
    if earlier:
        statistics = replace(earlier.statistics, signal_power=levels * waveform.transmitters, noise_variance=noise)
        return Description(earlier.error_profile, noise_variance, statistics)
    symbols, motions, parts = min(samples / schedule.interval, LISTED_SYMBOLS), [], []
    error_profile = np.zeros((antennas, waveform.transmitters, waveform.fft_len), np.float32)
    for own, report in reports:
        shape = np.zeros(waveform.fft_len, np.float32)
        shape[columns] = report.error_profile
        error_profile[own] = shape
        if np.isfinite(report.doppler).all() and report.levels.sum() > 0:
            shift, spread = report.doppler * waveform.sample_rate
            motions += [(shift - spread, report.levels.sum()), (shift + spread, report.levels.sum())]
        snr = np.max(report.levels / np.maximum(report.noise, 1e-300)) * schedule.coverage.sum()
        parts.append([report.delays, report.powers * report.levels.sum() / antennas, report.powers * snr * symbols])
    turns, powers, snrs = np.hstack(parts)
    window, cell = waveform.delay_window, schedule.cell / waveform.carrier_spacing
    delays = turns / waveform.carrier_spacing
    listed_delays, listed_powers = listed_paths(*_paths(delays, powers, snrs, cell), window, cell)
    few = few_paths(window.width / cell)
    profile, edges = np.histogram(delays.clip(*window), PROFILE_BINS, window, weights=powers)
    statistics = ChannelStatistics(
        delays=listed_delays,
        powers=listed_powers,
        sparse=bool(np.sort(listed_powers)[-few:].sum() > SPARSE_POWER_SHARE * powers.sum()),
        signal_power=levels * waveform.transmitters,
        noise_variance=noise,
        delay_spread=rms_width(listed_delays, listed_powers),
        doppler_spread=rms_width(*np.transpose(motions)) if motions else np.nan,
        profile_delays=(edges[1:] + edges[:-1]) / 2,
        profile_powers=profile.astype(float),
    )
    return Description(error_profile, noise_variance, statistics)


def few_paths(cells: float) -> int:
    """How many paths may hold a sparse channel's power, in a window of so many resolution cells."""
    return int(max(SPARSE_FILL * cells, min(cells / 2, FEW_PATHS), 1))


def _paths(delays: FloatArray, powers: FloatArray, snrs: FloatArray, cell: float) -> tuple[FloatArray, FloatArray]:
    """Join each path with the strongest near it, and return the rising delays and the powers of the clear ones."""
    if not len(delays):
        return delays, powers
    leaders = np.where(abs(np.subtract.outer(delays, delays)) < SAME_PATH * cell, powers, -1).argmax(axis=1)
    moments, joined, clearness = (np.bincount(leaders, each) for each in (delays * powers, powers, snrs))
    clear = (clearness > LISTED_SNR) & (joined > 0)
    order = np.argsort(means := moments[clear] / joined[clear])
    return means[order], joined[clear][order]
