"""The Qt sink's page of the channel's response."""

import math

import numpy as np

from sparsechan.blocks.display.page import COLOURS, INK, Page, colour

# isort: split
import pyqtgraph as pg

from sparsechan.arrays import FloatArray
from sparsechan.blocks.display.history import ROWS, Glimpse, History, gain_db
from sparsechan.link.tallies import decibels

RESPONSE_RANGE_DB = 40
PROFILE_RANGE_DB = 40
FLOOR_DB = -80
AXIS_STEP_DB = 10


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


class Plots(Page):
    """Response and waterfall over frequency on the left; delay profile and SNR on the right."""

    def __init__(self, antennas: int) -> None:
        super().__init__()
        self._response = self._plot(0, 0, "Response", "Frequency offset (MHz)", "Gain (dB)")
        self._profile = self._plot(0, 2, "Delay profile and paths", "Delay (µs)", "Share of power (dB)")
        self.waterfall = self._picture(1, "Gain over time", "Frequency offset (MHz)", "Time (s)", "Gain (dB)")
        self._snr = self._plot(1, 2, "SNR", "Time (s)", "SNR (dB)")
        pens = [pg.mkPen(colour(rx), width=2 if antennas <= len(COLOURS) else 1) for rx in range(antennas)]
        self.responses = [self._response.plot(pen=pen, connect="finite") for pen in pens]
        self.snrs = [self._snr.plot(pen=pen, connect="finite") for pen in pens]
        self.profile = self._profile.plot(pen="#777777", fillLevel=FLOOR_DB, brush="#dddddd")
        self.stems = self._profile.plot(pen=INK, connect="pairs")
        self.paths = pg.ScatterPlotItem(size=7, pen=None, brush=INK)
        self._profile.addItem(self.paths)
        self.image = self.waterfall.image
        self._gain_ceiling, self._snr_ceiling = _Ceiling(), _Ceiling()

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

        self.waterfall.draw(history.levels[:, used], band, (-history.span, 0), gains)
        self._show(self.waterfall.plot, band, (-history.span, 0))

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
