"""The report's plots of paths: the impulse response, the delay-Doppler map, and the tracks."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sparsechan.arrays import FloatArray
from sparsechan.recording.channel_reader import Channels
from sparsechan.recording.channel_snapshots import DelayDopplerMap, occupied
from sparsechan.recording.channel_tracks import Tracks
from sparsechan.report.plotting import HALF_WIDTH, HEIGHT, WIDTH, decibels, even_in_time, record_times

RANGE_DB, TRACK_RANGE_DB = 40, 25
SHOWN_DB = 33  # The axes reach as far as anything within this of the peak.
MOST_ANTENNAS, MOST_UPDATES = 8, 400
COLOURS = np.array([f"C{number}" for number in range(10)])


def path_figures(channels: Channels, latest: DelayDopplerMap | None) -> dict[str, Figure]:
    drawn = {"impulse": _impulse(channels)}
    if latest is not None:
        drawn["map"] = _map(latest)
    if len(tracks := _thinned(channels.tracks)):
        drawn["tracks"] = _tracks(channels, tracks)
        if np.isfinite(tracks.azimuth).any():
            drawn["directions"] = _directions(tracks)
    return drawn


def _picture(power: FloatArray, extent: tuple[float, ...], x_label: str) -> Figure:
    """Draw power[delay, x] against its peak."""
    figure = Figure(figsize=(HALF_WIDTH, HEIGHT))
    axes = figure.add_axes((0.14, 0.14, 0.68, 0.83), xlabel=x_label, ylabel="Delay (µs)")
    level = decibels(np.maximum(power / (np.nanmax(power, initial=0) or 1), 1e-12))
    image = axes.imshow(level, aspect="auto", origin="lower", extent=extent, vmin=-RANGE_DB, vmax=0)
    figure.colorbar(image, cax=figure.add_axes((0.84, 0.14, 0.025, 0.83)), label="Power against the peak (dB)")
    return figure


def _impulse(channels: Channels) -> Figure:
    values, delays = channels._snapshots().thinned().of_antennas(MOST_ANTENNAS).impulse_response()
    power = np.mean(abs(np.nan_to_num(values)) ** 2, axis=(1, 2))
    shown, (times, label) = occupied(power.mean(axis=0), SHOWN_DB), record_times(channels)
    records, missing = even_in_time(times)
    delays = delays[shown] * 1e6
    return _picture(np.where(missing, np.nan, power[records, shown].T), (0, times[-1] or 1, *delays[[0, -1]]), label)


def _map(found: DelayDopplerMap) -> Figure:
    power, delays, dopplers = found
    rows, columns = occupied(power.max(axis=0), SHOWN_DB), occupied(power.max(axis=1), SHOWN_DB)
    extent = *dopplers[columns][[0, -1]], *delays[rows][[0, -1]] * 1e6
    return _picture(power[columns, rows].T, extent, "Doppler shift (Hz)")


def _thinned(tracks: Tracks) -> Tracks:
    updates = np.unique(tracks.time)
    return tracks[np.isin(tracks.time, updates[:: len(updates) // MOST_UPDATES + 1])]


def _marks(tracks: Tracks) -> dict[str, Any]:
    """A colour for each identity, and a size for each power."""
    level = decibels(tracks.power / tracks.power.max())
    sizes = 2 + 34 * np.clip(1 + level / TRACK_RANGE_DB, 0, 1) ** 2
    return {"c": COLOURS[tracks.id % len(COLOURS)], "s": sizes, "linewidths": 0}


def _tracks(channels: Channels, tracks: Tracks) -> Figure:
    # The radios' clocks give all paths a drift and a shift, which a constant rate and a constant CFO take out.
    elapsed, delays = tracks.time - channels.time[0], tracks.delay
    if not channels.waveform.burst and len(channels.time) > 1:
        delays = delays - np.polyval(np.polyfit(channels.time - channels.time[0], channels.timing, 1), elapsed)
    panels = {
        "Delay (µs)": delays * 1e6,
        "Doppler shift (Hz)": tracks.doppler - channels.carrier_offset.mean(),
        "Azimuth (°)": np.degrees(tracks.azimuth),
        "Elevation (°)": np.degrees(tracks.elevation),
    }
    panels = {label: values for label, values in panels.items() if np.isfinite(values).any()} or {"Delay (µs)": delays}
    figure, (times, label) = Figure(figsize=(WIDTH, HEIGHT)), record_times(channels)
    grid = figure.add_gridspec(1, len(panels), left=0.07, right=0.99, bottom=0.14, top=0.97, wspace=0.32)
    elapsed, marks = elapsed * (1e3 if "ms" in label else 1), _marks(tracks)
    for place, (name, values) in zip(grid, panels.items(), strict=False):
        axes = figure.add_subplot(place, xlabel=label, ylabel=name, axisbelow=True, xlim=(0, times[-1] or 1))
        axes.grid(color="0.9")
        axes.scatter(elapsed, values, **marks)
        axes.ticklabel_format(useOffset=False)
    return figure


def _directions(tracks: Tracks) -> Figure:
    figure, level = Figure(figsize=(HALF_WIDTH, HEIGHT)), decibels(tracks.power / tracks.power.max())
    axes: Any = figure.add_axes((0.1, 0.08, 0.8, 0.84), projection="polar", axisbelow=True)
    axes.scatter(tracks.azimuth, level, **_marks(tracks))
    first = tracks.direct
    axes.scatter(tracks.azimuth[first], level[first], s=70, facecolors="none", edgecolors="0.2", linewidths=0.6)
    axes.set(theta_offset=np.pi / 2, ylim=(-TRACK_RANGE_DB - 5, 2), rlabel_position=200)
    angles = np.arange(0, 360, 30)
    axes.set_thetagrids(angles, [f"{180 - (180 - angle) % 360}°".replace("-", "−") for angle in angles])
    axes.set_rgrids([-20, -10, 0], ["−20", "−10", "0 dB"], fontsize=8)
    axes.grid(color="0.9")
    return figure
