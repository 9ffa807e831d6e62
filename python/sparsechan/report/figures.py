"""The report's plots, as PNG images in base 64. No text from a user is drawn in them."""

import base64
import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.recording.channel_reader import Channels
from sparsechan.recording.channel_snapshots import DelayDopplerMap
from sparsechan.report.path_figures import path_figures
from sparsechan.report.plotting import WIDTH, decibels, even_in_time, plot, record_times

DPI = 130
PROFILE_RANGE_DB, RESPONSE_RANGE_DB = 45, 35
MOST_PANELS, MOST_LEGEND_ENTRIES, MOST_CARRIERS = 16, 8, 600


def figures(channels: Channels, cells: ComplexArray, latest: DelayDopplerMap | None) -> dict[str, str]:
    """Draw each plot that there is anything to show in."""
    drawn = {"profile": _profile(channels), "snr": _snr(channels), "response": _response(channels)}
    drawn |= {"latest": _latest(channels), **path_figures(channels, latest)}
    if len(cells):
        drawn["constellation"] = _constellation(cells)
    return {name: _encoded(figure) for name, figure in drawn.items()}


def _encoded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=DPI, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()


def _legend(axes: Any, antennas: int) -> None:
    if 1 < antennas <= MOST_LEGEND_ENTRIES:
        labels = [f"antenna {antenna}" for antenna in range(antennas)]
        axes.legend(axes.lines[:antennas], labels, fontsize=8, ncol=min(antennas, 4), loc="lower center")


def _profile(channels: Channels) -> Figure:
    figure, axes = plot("Delay (µs)", "Share of the power (dB)")
    totals = channels.profile_powers.sum(axis=1, dtype=float)
    known = np.isfinite(totals) & (totals > 0)
    if known.any():
        level = np.nan_to_num(decibels((channels.profile_powers[known] / totals[known, None]).mean(axis=0)), nan=-999)
        axes.fill_between(channels.profile_delays * 1e6, level, -999, step="mid", alpha=0.6, lw=0, label="mean profile")
        powers = channels.path_powers[-1]
        if np.nansum(powers) > 0:
            shares = decibels(powers / np.nansum(powers))
            axes.plot(channels.path_delays[-1] * 1e6, shares, "o", color="C3", markersize=4, label="latest paths")
        axes.legend(fontsize=8, loc="upper right")
    axes.set(xlim=np.array(channels.waveform.delay_window) * 1e6, ylim=(-PROFILE_RANGE_DB, 2))
    return figure


def _snr(channels: Channels) -> Figure:
    times, label = record_times(channels)
    figure, axes = plot(label, "SNR (dB)")
    snr = np.where(np.isfinite(channels.snr_db), channels.snr_db, np.nan)
    axes.plot(times, snr, ".", markersize=4)
    low, high = axes.get_ylim()
    axes.set_ylim(low - 3, high + 2)
    _legend(axes, snr.shape[1])
    return figure


def _on_all_carriers(channels: Channels, response: ComplexArray) -> tuple[FloatArray, FloatArray]:
    """Return frequencies in MHz and the level of `response[..., carrier]` on them, with NaN on unused carriers."""
    carriers = channels.waveform.carriers
    level = np.full((*response.shape[:-1], carriers[-1] - carriers[0] + 1), np.nan, np.float32)
    level[..., carriers - carriers[0]] = 2 * decibels(np.abs(response))
    return np.arange(carriers[0], carriers[-1] + 1) * channels.waveform.carrier_spacing / 1e6, level


def _latest(channels: Channels) -> Figure:
    figure, axes = plot("Frequency from the centre (MHz)", "Gain (dB)")
    frequencies, level = _on_all_carriers(channels, channels.response[-1, :MOST_PANELS, 0])
    axes.plot(frequencies, level.T, linewidth=1)
    low, high = axes.get_ylim()
    axes.set_ylim(max(low - 3, high - 60), high + 1)
    _legend(axes, len(level))
    return figure


def _response(channels: Channels) -> Figure:
    _, antennas, transmitters, _ = channels.response.shape
    links = [(rx, tx) for rx in range(antennas) for tx in range(transmitters)]
    if len(links) > MOST_PANELS:
        links = [(rx, 0) for rx in range(min(antennas, MOST_PANELS))]
    columns = min(len(links), 4 if len(links) > 4 else 2)
    rows = -(-len(links) // columns)
    frequencies, level = _on_all_carriers(channels, np.array([channels.response[:, rx, tx] for rx, tx in links]))
    top = np.nanpercentile(level[..., ::7], 99.5) if np.isfinite(level[..., ::7]).any() else 0.0
    low = max(top - RESPONSE_RANGE_DB, min(top - 6, np.nanmin(level, initial=top)))
    times, label = record_times(channels)
    shown, missing = even_in_time(times)
    height = 0.9 + rows * (2.6 if rows == 1 else 1.9)
    figure = Figure(figsize=(WIDTH, height))
    margins = {"left": 0.075, "right": 0.9, "bottom": 0.55 / height, "top": 1 - 0.3 / height}
    grid = figure.add_gridspec(rows, columns, wspace=0.06, hspace=0.22, **margins)
    half = channels.waveform.carrier_spacing / 2e6
    extent = (0, times[-1] or 1, frequencies[0] - half, frequencies[-1] + half)
    for index, (rx, tx) in enumerate(links):
        axes = figure.add_subplot(grid[index])
        picture = np.where(missing, np.nan, level[index, shown, :: len(frequencies) // MOST_CARRIERS + 1].T)
        image = axes.imshow(
            picture, aspect="auto", origin="lower", extent=extent, vmin=low, vmax=top, interpolation="nearest"
        )
        axes.set_title(f"antenna {rx}" + f", transmitter {tx}" * (transmitters > 1), fontsize=9)
        axes.set(xlabel=label, ylabel="Frequency (MHz)")
        axes.label_outer()
    bar = figure.add_axes((0.915, margins["bottom"], 0.015, margins["top"] - margins["bottom"]))
    figure.colorbar(image, cax=bar, label="Gain (dB)")
    return figure


def _constellation(cells: ComplexArray) -> Figure:
    figure, axes = plot("In phase", "Quadrature")
    axes.plot(cells.real, cells.imag, ".", markersize=2, markeredgewidth=0, alpha=0.5)
    reach = np.clip(1.25 * np.percentile(np.maximum(np.abs(cells.real), np.abs(cells.imag)), 99), 1.5, 3)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    return figure
