"""The four plots of the Qt sink."""

import math

import numpy as np
from PyQt5 import QtCore  # Before pyqtgraph, which takes whichever Qt binding is already loaded.

# isort: split
import pyqtgraph as pg

from sparsechan.arrays import FloatArray
from sparsechan.blocks.display.history import ROWS, Glimpse, History, gain_db
from sparsechan.link.tallies import decibels

INK = "#222222"
# Okabe and Ito's colours, which stay apart for colour-blind eyes.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
RESPONSE_RANGE_DB = 40
PROFILE_RANGE_DB = 40
FLOOR_DB = -80
AXIS_STEP_DB = 10
AXIS_WIDTH = 52  # Pixels; the same for all, so that the waterfall lines up with the response.


def colour(antenna: int) -> str:
    return COLOURS[antenna % len(COLOURS)]


def _shares_db(powers: FloatArray) -> FloatArray:
    return np.fmax(decibels(powers / (powers.sum() or 1.0)), FLOOR_DB)


class _Ceiling:
    """The top of a decibel axis. It moves only when it must, since a restless axis is hard to read and slow to draw."""

    def __init__(self) -> None:
        self.top = 0.0

    def follow(self, levels: FloatArray) -> float:
        peak = float(np.max(levels, initial=-np.inf, where=np.isfinite(levels)))
        if math.isfinite(peak) and not self.top - 2 * AXIS_STEP_DB < peak <= self.top:
            self.top = AXIS_STEP_DB * math.ceil(peak / AXIS_STEP_DB)
        return self.top


class Plots(pg.GraphicsLayoutWidget):
    """Response and waterfall over frequency on the left; delay profile and SNR on the right."""

    def __init__(self, antennas: int) -> None:
        super().__init__()
        self.setBackground("w")
        self.setMinimumSize(640, 400)
        self.ci.layout.setHorizontalSpacing(24)
        self._response = self._plot(0, 0, "Response", "Frequency offset (MHz)", "Gain (dB)")
        self._profile = self._plot(0, 1, "Delay profile and paths", "Delay (µs)", "Share of power (dB)")
        self._waterfall = self._plot(1, 0, "Gain over time", "Frequency offset (MHz)", "Time (s)", grid=False)
        self._snr = self._plot(1, 1, "SNR", "Time (s)", "SNR (dB)")
        pens = [pg.mkPen(colour(rx), width=2 if antennas <= len(COLOURS) else 1) for rx in range(antennas)]
        self.responses = [self._response.plot(pen=pen, connect="finite") for pen in pens]
        self.snrs = [self._snr.plot(pen=pen, connect="finite") for pen in pens]
        self.profile = self._profile.plot(pen="#777777", fillLevel=FLOOR_DB, brush="#dddddd")
        self.stems = self._profile.plot(pen=INK, connect="pairs")
        self.paths = pg.ScatterPlotItem(size=7, pen=None, brush=INK)
        self._profile.addItem(self.paths)
        self.image = pg.ImageItem(axisOrder="row-major", lut=pg.colormap.get("viridis").getLookupTable(nPts=256))
        self._waterfall.addItem(self.image)
        self._gain_ceiling, self._snr_ceiling = _Ceiling(), _Ceiling()
        self._ranges: dict[pg.PlotItem, tuple[tuple[float, float], tuple[float, float]]] = {}

    def draw(self, glimpse: Glimpse, history: History, tx: int, phase: bool) -> None:
        waveform = glimpse.waveform
        used = slice(waveform.columns[0], waveform.columns[-1] + 1)
        megahertz = np.arange(waveform.carriers[0], waveform.carriers[-1] + 1) * waveform.carrier_spacing / 1e6
        band = (float(megahertz[0]), float(megahertz[-1]))
        response = glimpse.response[:, tx, used]
        levels = gain_db(response)
        top = self._gain_ceiling.follow(levels)
        gains = (top - RESPONSE_RANGE_DB, top)
        shown = np.where(np.isnan(levels), np.nan, np.angle(response, deg=True)) if phase else levels
        for curve, values in zip(self.responses, shown, strict=True):
            curve.setData(megahertz, values)
        if self._show(self._response, band, (-180, 180) if phase else gains):
            self._response.getAxis("left").setLabel("Phase (°)" if phase else "Gain (dB)", color=INK)

        self.image.setImage(history.levels[:, used], levels=gains)
        self.image.setRect(QtCore.QRectF(band[0], -history.span, band[1] - band[0], history.span))
        self._show(self._waterfall, band, (-history.span, 0))

        for curve, values in zip(self.snrs, history.snr.T, strict=True):
            curve.setData(np.linspace(-history.span, 0, ROWS), values)
        top = self._snr_ceiling.follow(history.snr + AXIS_STEP_DB / 2)
        self._show(self._snr, (-history.span, 0), (min(0, top - 3 * AXIS_STEP_DB), top))
        self._draw_profile(glimpse)

    def _draw_profile(self, glimpse: Glimpse) -> None:
        start, stop = glimpse.waveform.delay_window
        self._show(self._profile, (start * 1e6, stop * 1e6), (-PROFILE_RANGE_DB, 2))
        statistics = glimpse.statistics
        if statistics is None:
            return
        self.profile.setData(statistics.profile_delays * 1e6, _shares_db(statistics.profile_powers))
        delays, powers = statistics.delays * 1e6, _shares_db(statistics.powers)
        self.paths.setData(delays, powers)
        self.stems.setData(np.repeat(delays, 2), np.column_stack([np.full_like(powers, FLOOR_DB), powers]).ravel())

    def _show(self, plot: pg.PlotItem, x: tuple[float, float], y: tuple[float, float]) -> bool:
        """Set a plot's ranges if they are new, so that the user's zoom lasts until then."""
        if self._ranges.get(plot) == (x, y):
            return False
        self._ranges[plot] = (x, y)
        plot.setRange(xRange=x, yRange=y, padding=0)
        return True

    def _plot(self, row: int, column: int, title: str, x: str, y: str, grid: bool = True) -> pg.PlotItem:
        plot = self.addPlot(row, column)
        plot.setTitle(title, color=INK)
        plot.showGrid(x=grid, y=grid, alpha=0.12)
        plot.disableAutoRange()
        plot.getAxis("left").setWidth(AXIS_WIDTH)
        for side, label in (("bottom", x), ("left", y)):
            axis = plot.getAxis(side)
            axis.enableAutoSIPrefix(False)
            axis.setPen(INK)
            axis.setTextPen(INK)
            axis.setLabel(label, color=INK)
        return plot
