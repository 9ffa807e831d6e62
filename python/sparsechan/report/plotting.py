"""What the report's plots share."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sparsechan.arrays import FloatArray
from sparsechan.recording.channel_reader import Channels

WIDTH, HALF_WIDTH, HEIGHT = 10.4, 5.1, 3.4
# A step between records of this many times the usual one is drawn as a gap.
GAP_STEPS = 2.5


def plot(x_label: str, y_label: str) -> tuple[Figure, Any]:
    # Fixed margins take half the time of a layout engine.
    figure = Figure(figsize=(HALF_WIDTH, HEIGHT))
    axes = figure.add_axes((0.16, 0.14, 0.82, 0.83), xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.grid(color="0.9")
    return figure, axes


def decibels(power: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(power > 0, 10 * np.log10(power), np.nan)


def record_times(channels: Channels) -> tuple[FloatArray, str]:
    """Times from the first record, which keep rising even if the radio's clock was set back, and their label."""
    times = np.cumsum(np.maximum(np.diff(channels.time, prepend=channels.time[0]), 0))
    return (times * 1e3, "Time (ms)") if times[-1] < 2 else (times, "Time (s)")


def even_in_time(times: FloatArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the record to show at each of many evenly spaced times, and whether that time lies in a gap."""
    instants = np.linspace(0, times[-1], 2 * len(times) + 200)
    shown = np.searchsorted((times[1:] + times[:-1]) / 2, instants)
    usual = max(np.median(np.diff(times)), instants[1]) if len(times) > 1 else 0
    return shown, np.abs(instants - times[shown]) > usual * GAP_STEPS / 2
