"""What the Qt sink's pages of plots share."""

import atexit

import numpy as np
from PyQt5 import QtCore, QtWidgets, sip  # Before pyqtgraph, which takes whichever Qt binding is already loaded.

# isort: split
import pyqtgraph as pg

from sparsechan.arrays import FloatArray

INK = "#222222"
# Okabe and Ito's colours, which stay apart for colour-blind eyes.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
AXIS_WIDTH = 64  # Pixels; the same for all, so that a plot lines up with the one above it.

Range = tuple[float, float]


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


class Picture:
    """An `image` in a `plot`, and its colour `bar`."""

    def __init__(self, plot: pg.PlotItem, label: str) -> None:
        self.plot, self.image = plot, pg.ImageItem(axisOrder="row-major")
        plot.addItem(self.image)
        self.bar = pg.ColorBarItem(width=12, colorMap=pg.colormap.get("viridis"), interactive=False)
        self.bar.setImageItem(self.image)
        self.bar.getAxis("left").setWidth(0)
        self.bar.axis.setPen(INK)
        self.bar.axis.setTextPen(INK)
        self.bar.axis.setLabel(label, color=INK)
        self.bar.axis.setWidth(AXIS_WIDTH)
        self.bar.setTitle(" ")  # With this and a bottom margin, it is as high as its plot.
        self.bar.layout.setContentsMargins(0, 0, 0, 40)

    def draw(self, levels: FloatArray, x: Range, y: Range, limits: Range) -> None:
        """Show `levels[y, x]` over those ranges, with colours between the `limits`."""
        self.image.setImage(np.asarray(levels, np.float32), levels=limits)
        self.image.setRect(QtCore.QRectF(x[0], y[0], x[1] - x[0], y[1] - y[0]))
        if tuple(self.bar.levels()) != limits:
            self.bar.setLevels(limits)


class Page(pg.GraphicsLayoutWidget):
    """Plots in the columns 0 and 2, with the colour bars of the first between them."""

    def __init__(self) -> None:
        super().__init__()
        self.setBackground("w")
        self.setMinimumSize(640, 400)
        for column in (0, 2):
            self.ci.layout.setColumnStretchFactor(column, 1)
        self._ranges: dict[pg.PlotItem, tuple[Range, Range]] = {}

    def _show(self, plot: pg.PlotItem, x: Range, y: Range) -> bool:
        """Set a plot's ranges if they are new, so that the user's zoom lasts until then."""
        if self._ranges.get(plot) == (x, y):
            return False
        self._ranges[plot] = (x, y)
        plot.setRange(xRange=x, yRange=y, padding=0)
        return True

    def _picture(self, row: int, title: str, x: str, y: str, level: str) -> Picture:
        picture = Picture(self._plot(row, 0, title, x, y, grid=False), level)
        self.addItem(picture.bar, row, 1)
        return picture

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


@atexit.register
def _delete_pages() -> None:
    """After this, PyQt deletes what is left while it walks its table of wrappers.

    Plots call Python as they are deleted, which may change that table and crash the walk. So they go first.
    """
    for page in [widget for widget in QtWidgets.QApplication.allWidgets() if isinstance(widget, Page)]:
        sip.delete(page)
