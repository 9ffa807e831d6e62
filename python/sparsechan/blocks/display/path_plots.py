"""The Qt sink's page of paths."""

import math
from collections.abc import Sequence

import numpy as np

from sparsechan.blocks.display.page import INK, Page, Range, colour

# isort: split
import pyqtgraph as pg

from sparsechan.arrays import FloatArray
from sparsechan.blocks.display.history import History
from sparsechan.link.tallies import decibels
from sparsechan.recording.channel_snapshots import DelayDopplerMap, occupied
from sparsechan.recording.channel_tracks import Tracks

RANGE_DB, TRACK_RANGE_DB = 40.0, 30.0
MOST_UPDATES = 50  # Of the history, since each mark is drawn by itself.
LEVEL = "Level (dB)"


class PathPlots(Page):
    """Impulse response over time and delay-Doppler map on the left; the directions now and over time on the right."""

    def __init__(self) -> None:
        super().__init__()
        self.impulse = self._picture(0, "Impulse response over time", "Delay (µs)", "Time (s)", LEVEL)
        self.map = self._picture(1, "Delay-Doppler map", "Delay (µs)", "Doppler (Hz)", LEVEL)
        self._compass = self._plot(0, 2, "Directions: connect a Path Tracker", "", "", grid=False)
        self._history = self._plot(1, 2, "Azimuth over time", "Time (s)", "Azimuth (°)")
        self._history.getAxis("left").setTicks([[(degrees, str(degrees)) for degrees in range(-180, 181, 45)]])
        self._draw_compass()
        self.directions, self.azimuths = pg.ScatterPlotItem(), pg.ScatterPlotItem(pen=None)
        self._compass.addItem(self.directions)
        self._history.addItem(self.azimuths)
        self._brushes = [pg.mkBrush(colour(number)) for number in range(8)]
        self._delays: Range = (0.0, 0.0)

    def draw(self, history: History, found: DelayDopplerMap | None, updates: Sequence[Tracks], burst: bool) -> None:
        if len(delays := history.delays * 1e6):
            top = float(np.max(history.impulses, initial=-np.inf, where=np.isfinite(history.impulses)))
            levels = history.impulses - (top if math.isfinite(top) else 0)
            self.impulse.draw(levels, _edges(delays), (-history.span, 0), (-RANGE_DB, 0))
            self._follow(delays[occupied(10 ** (np.nan_to_num(levels, nan=-999).max(axis=0) / 10), RANGE_DB - 10)])
            self._show(self.impulse.plot, self._delays, (-history.span, 0))
        if found is not None:
            levels = decibels(np.maximum(found.power / (found.power.max() or 1), 1e-12))
            self.map.draw(levels, _edges(found.delays * 1e6), _edges(found.dopplers), (-RANGE_DB, 0))
            reach = float(f"{found.dopplers[-1]:.2g}")
            self._show(self.map.plot, self._delays, (-reach, reach))
        elif burst:
            self.map.plot.setTitle("No delay-Doppler map: bursts have unrelated phases", color=INK)
        if updates:
            self._draw_tracks(updates, history.span)

    def _follow(self, delays: FloatArray) -> None:
        """Move the delay axis only when the paths leave it or fill little of it. A restless one is hard to read."""
        (low, high), first, last = self._delays, float(delays[0]), float(delays[-1])
        if first < low or last > high or 3 * (last - first) < high - low:
            self._delays = first - (last - first) / 10, last + (last - first) / 10

    def _draw_tracks(self, updates: Sequence[Tracks], span: float) -> None:
        latest = updates[-1]
        known = np.isfinite(latest.azimuth)
        self._compass.setTitle("Directions" if known.any() else "Directions: not known", color=INK)
        shares = _shares(latest)[known]
        self.directions.setData(
            -shares * np.sin(latest.azimuth[known]),
            shares * np.cos(latest.azimuth[known]),
            size=11,
            brush=[self._brushes[number % len(self._brushes)] for number in latest.id[known]],
            pen=[pg.mkPen(INK, width=3) if first else pg.mkPen(None) for first in latest.direct[known]],
        )
        tracks = Tracks.joined(list(updates)[:: -(len(updates) // MOST_UPDATES + 1)])
        tracks = tracks[np.isfinite(tracks.azimuth)]
        degrees = np.degrees(tracks.azimuth)
        self.azimuths.setData(
            tracks.time - latest.time[0],
            degrees,
            size=np.rint(2 + 7 * _shares(tracks) ** 2),
            brush=[self._brushes[number % len(self._brushes)] for number in tracks.id],
        )
        reach = 185 if np.any(abs(degrees) > 90.1) else 95
        self._show(self._history, (-span, span / 50), (-reach, reach))

    def _draw_compass(self) -> None:
        """Seen from above, with the x axis up. The radius is the power."""
        compass, turns = self._compass, np.linspace(0, 2 * np.pi, 73)
        compass.hideAxis("left")
        compass.hideAxis("bottom")
        compass.setAspectLocked()
        compass.setRange(xRange=(-1.2, 1.2), yRange=(-1.25, 1.25), padding=0)
        labels = []
        for level in (0, -10, -20):
            radius = 1 + level / TRACK_RANGE_DB
            compass.plot(radius * np.sin(turns), radius * np.cos(turns), pen="#cccccc")
            labels += [(f"{level} dB", 0.0, -radius)] * bool(level)
        for degrees in range(-135, 181, 45):
            x, y = -math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
            compass.plot([0, x], [0, y], pen="#e4e4e4")
            labels.append((f"{degrees}°", 1.25 * x, 1.12 * y))
        for text, x, y in labels:
            item = pg.TextItem(text, color="#666666", anchor=(0.5, 0.5))
            item.setPos(x, y)
            compass.addItem(item)


def _edges(centres: FloatArray) -> Range:
    half = (centres[-1] - centres[0]) / max(len(centres) - 1, 1) / 2
    return float(centres[0] - half), float(centres[-1] + half)


def _shares(tracks: Tracks) -> FloatArray:
    """Each path's level, from 1 for the strongest down to 0."""
    return np.clip(1 + decibels(tracks.power / tracks.power.max(initial=1e-30)) / TRACK_RANGE_DB, 0, 1)
