"""The demo's plot."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sparsechan.analysis.demo_link import ANTENNAS, DELAYS_S, DOPPLER_HZ, SNR_DB, DemoLink, Score
from sparsechan.arrays import ComplexArray

OURS, LINEAR, TRUTH = "#1668b8", "#e8853a", "#1c1c1c"
LOWEST_DB, HIGHEST_DB = -24, 10
LEGEND_DB = 2.5  # Room below the curves.
SHOWN_CELLS, SHOWN_MS, CUT_MS = 9000, 45, 34


def draw_demo(link: DemoLink, ours: Score, linear: Score) -> Figure:
    """One link's true and estimated response, at one instant and over time, and both methods' constellations."""
    figure = Figure(figsize=(11, 6.2), dpi=100, constrained_layout=True)
    figure.suptitle(
        f"{link.waveform.transmitters}×{ANTENNAS} MIMO-OFDM, 16-QAM, {len(DELAYS_S)} moving paths "
        f"({DOPPLER_HZ:g} Hz Doppler), {SNR_DB:g} dB SNR for each stream",
        fontweight="bold",
    )
    grid = figure.add_gridspec(2, 4, width_ratios=[1, 1, 1, 1.15])
    megahertz = link.waveform.carriers * link.waveform.carrier_spacing / 1e6
    _draw_cut(figure.add_subplot(grid[0, :3]), megahertz, ours, linear)
    panels = (("True channel", ours.truth), ("sparsechan", ours.estimate), ("Linear interpolation", linear.estimate))
    for column, (title, response) in enumerate(panels):
        axes = figure.add_subplot(grid[1, column])
        _draw_waterfall(axes, megahertz, 1e3 * ours.times, response[0, 0])
        axes.set_title(title, fontsize=10)
        axes.set_ylabel("" if column else "Time (ms)")
        axes.tick_params(labelleft=not column)
    _draw_cells(figure.add_subplot(grid[0, 3]), "sparsechan", ours, OURS)
    _draw_cells(figure.add_subplot(grid[1, 3]), "Linear interpolation", linear, LINEAR)
    return figure


def _draw_cut(axes: Axes, megahertz: np.ndarray, ours: Score, linear: Score) -> None:
    symbol = int(np.searchsorted(1e3 * ours.times, CUT_MS))
    lines = (
        (linear.estimate, f"Linear interpolation: error {linear.error_db:.1f} dB", LINEAR, 1.2, "-"),
        (ours.estimate, f"sparsechan: error {ours.error_db:.1f} dB", OURS, 2.6, "-"),
        (ours.truth, "True channel", TRUTH, 1.0, (0, (3, 2))),
    )
    for response, label, colour, width, style in lines:
        axes.plot(megahertz, _decibels(response[0, 0, symbol]), label=label, color=colour, lw=width, ls=style)
    axes.set(xlim=megahertz[[0, -1]], xlabel="Frequency (MHz)", ylabel="Gain (dB)")
    axes.set_ylim(bottom=axes.get_ylim()[0] - LEGEND_DB)
    axes.set_title(f"One of the eight links, at {1e3 * ours.times[symbol]:.0f} ms", fontsize=10)
    handles, labels = axes.get_legend_handles_labels()
    axes.legend(handles[::-1], labels[::-1], loc="lower center", ncol=3, fontsize=9, framealpha=1, edgecolor="white")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_waterfall(axes: Axes, megahertz: np.ndarray, milliseconds: np.ndarray, response: ComplexArray) -> None:
    shown = np.count_nonzero(milliseconds < SHOWN_MS)
    extent = megahertz[0], megahertz[-1], milliseconds[shown - 1], milliseconds[0]
    axes.imshow(_decibels(response[:shown]), "magma", aspect="auto", extent=extent, vmin=LOWEST_DB, vmax=HIGHEST_DB)
    axes.set_xlabel("Frequency (MHz)")


def _draw_cells(axes: Axes, title: str, score: Score, colour: str) -> None:
    cells = score.cells[:: len(score.cells) // SHOWN_CELLS | 1]
    axes.scatter(cells.real, cells.imag, s=2, color=colour, alpha=0.4, linewidths=0)
    axes.set(xlim=(-1.45, 1.45), ylim=(-1.45, 1.45), xticks=[], yticks=[], aspect="equal")
    axes.set_title(title, fontsize=10)
    axes.set_xlabel(f"{100 * score.symbol_errors:.2f} % wrong symbols")


def _decibels(response: ComplexArray) -> np.ndarray:
    return 20 * np.log10(np.maximum(abs(response), 1e-6))
