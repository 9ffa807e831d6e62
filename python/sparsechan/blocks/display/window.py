"""The Qt sink's widget: a status line, a few choices and the plots, redrawn as often as the receiver can spare."""

import math
import time
from collections import deque

from PyQt5 import QtCore, QtGui, QtWidgets, sip

from sparsechan.blocks.display.history import ROWS, Glimpse, History
from sparsechan.blocks.display.page import COLOURS, colour
from sparsechan.blocks.display.path_plots import PathPlots
from sparsechan.blocks.display.plots import Plots
from sparsechan.link.tallies import snr_db
from sparsechan.recording.channel_snapshots import DelayDopplerMap, Snapshots
from sparsechan.recording.channel_tracks import Tracks
from sparsechan.waveform import Waveform

# Drawing holds Python's lock, which the receiver's blocks need too.
MAX_DRAWING_SHARE = 0.15
SLOWEST_PERIOD_S = 2.0
ROOMY_WINDOW = QtCore.QSize(1240, 720)
PAGES = ("channel", "paths")
MOST_UPDATES, MAP_ANTENNAS = 2000, 4
QUIET_S = 1.5  # With no estimate for this long, the plots are out of date.


class ChannelWindow(QtWidgets.QWidget):
    """Draws the glimpses that another thread appends to `inbox`, which forgets the oldest rather than grow.

    That thread also appends to `updates`, and sets `snapshots` for the delay-Doppler map while it `shows_paths`.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, span: float, update_period: float, page: str = PAGES[0]
    ) -> None:
        super().__init__()
        self.inbox: deque[Glimpse] = deque(maxlen=ROWS)
        self.span, self.update_period = span, update_period
        self.history = History(span, waveform.fft_len, antennas)
        self.latest: Glimpse | None = None
        self._open_settings = [name for name, value in waveform.parameters.items() if value is None]
        self.updates: deque[Tracks] = deque(maxlen=MOST_UPDATES)
        self.snapshots: Snapshots | None = None
        self._map: DelayDopplerMap | None = None
        self.plots, self.path_plots, self.pages = Plots(antennas), PathPlots(), QtWidgets.QTabWidget()
        for name, plots in zip(PAGES, (self.plots, self.path_plots), strict=True):
            self.pages.addTab(plots, name.capitalize())
        self.pages.setCurrentIndex(PAGES.index(page))
        self.pages.currentChanged.connect(self._turn_page)
        self.notes = QtWidgets.QLabel()
        self.notes.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self.status = QtWidgets.QLabel(f"Searching for {waveform.name}")
        self.status.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self.legend = QtWidgets.QLabel()
        for label in (self.status, self.legend, self.notes):
            label.setWordWrap(True)
        self.view = self._choice(["Gain", "Phase"])
        self.tx = self._choice([f"From TX {tx}" for tx in range(waveform.transmitters)])
        self.rx = self._choice([f"Waterfall of RX {rx}" for rx in range(antennas)])
        bar = QtWidgets.QHBoxLayout()
        for choice in (self.view, self.tx, self.rx):
            bar.addWidget(choice)
        bar.setContentsMargins(0, 0, 0, 0)
        choices = QtWidgets.QWidget()
        choices.setLayout(bar)
        self.pages.setCornerWidget(choices)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.status)
        layout.addWidget(self.legend)
        layout.addWidget(self.pages, 1)
        layout.addWidget(self.notes)

        self._turn_page()
        self._heard_at, self._thread_time = time.monotonic(), time.thread_time()
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self._tick)
        self._timer.start(round(1e3 * update_period))

    def refresh(self) -> None:
        """Take in what has come, and draw the newest."""
        if not self.inbox:
            if self.latest is not None and time.monotonic() - self._heard_at > QUIET_S:
                self.status.setText(f"No signal since {self.latest.time:.2f} s; searching")
            return
        self._heard_at = time.monotonic()
        if self.history.span != self.span:
            self.history = History(self.span, self.history.levels.shape[1], self.rx.count())
        for _ in range(len(self.inbox)):
            glimpse = self.inbox.popleft()
            streams = glimpse.response.shape[1]
            # Bursts with more and with fewer streams take turns. Those that lack the chosen one are passed over.
            self._offer_transmitters(max(streams, self.tx.count() if glimpse.waveform.burst else 0))
            if self.tx.currentIndex() < streams:
                self.latest = glimpse
                self.history.add(glimpse, self.rx.currentIndex(), self.tx.currentIndex())
        self._draw()

    def showEvent(self, event: QtGui.QShowEvent | None) -> None:
        """A flowgraph's window opens too small for four plots, unless it has a size from the user or an earlier run."""
        window, screen = self.window(), self.screen()
        if window and screen and not window.testAttribute(QtCore.Qt.WidgetAttribute.WA_Resized):
            window.resize(window.size().expandedTo(ROOMY_WINDOW).boundedTo(screen.availableSize()))

    def _tick(self) -> None:
        # This thread's CPU time includes the painting, which Qt does after this returns.
        before, self._thread_time = self._thread_time, time.thread_time()
        affordable = min((self._thread_time - before) / MAX_DRAWING_SHARE, SLOWEST_PERIOD_S)
        self._timer.setInterval(round(1e3 * max(self.update_period, affordable)))
        if self.isVisible():
            self.refresh()

    def _turn_page(self) -> None:
        if sip.isdeleted(self.plots) or sip.isdeleted(self.path_plots):  # Deleting a page at exit turns to the other.
            return
        self.shows_paths = self.pages.currentWidget() is self.path_plots
        for widget in (self.view, self.rx):
            widget.setEnabled(not self.shows_paths)
        self.notes.hide()
        self._draw()

    def _draw(self) -> None:
        if self.latest is None or self.tx.currentIndex() >= self.latest.response.shape[1]:
            return
        if self.shows_paths:
            self._draw_paths(self.latest)
        else:
            self.plots.draw(self.latest, self.history, self.tx.currentIndex(), self.view.currentText() == "Phase")
        self.status.setText(_status(self.latest, self._open_settings))
        self.legend.setText(_legend(self.latest))

    def _draw_paths(self, latest: Glimpse) -> None:
        snapshots, self.snapshots = self.snapshots, None
        if snapshots:
            self._map = snapshots.of_antennas(MAP_ANTENNAS).delay_doppler_map(oversampling=2)
        updates = self.updates.copy()  # In one step, since another thread appends.
        recent = [own for own in updates if 0 <= updates[-1].time[0] - own.time[0] <= self.span]
        self.path_plots.draw(self.history, self._map, recent, latest.waveform.burst)
        self.notes.setText("\n".join(dict.fromkeys(f"Note: {note}" for own in recent for note in own.notes)))
        self.notes.setVisible(bool(self.notes.text()))

    def _offer_transmitters(self, count: int) -> None:
        """The signal as found may have more or fewer than the waveform that was searched for."""
        while self.tx.count() > count:
            self.tx.removeItem(self.tx.count() - 1)
        self.tx.addItems([f"From TX {tx}" for tx in range(self.tx.count(), count)])

    def _choice(self, items: list[str]) -> QtWidgets.QComboBox:
        box = QtWidgets.QComboBox()
        box.addItems(items)
        box.activated.connect(lambda _: self._draw())
        return box


def _status(glimpse: Glimpse, open_settings: list[str]) -> str:
    settings = glimpse.waveform.parameters
    found = [f"{name}={settings[name]}" for name in open_settings if settings.get(name) is not None]
    parts = [" ".join([glimpse.waveform.name, *found])]
    if glimpse.frequency_hz:
        parts.append(f"{glimpse.frequency_hz / 1e6:.9g} MHz")
    parts += [f"time {glimpse.time:.2f} s", f"offset {round(glimpse.carrier_offset_hz):+d} Hz"]
    if (statistics := glimpse.statistics) is not None:
        parts.append(f"delay spread {statistics.delay_spread * 1e9:.0f} ns")
        if math.isfinite(statistics.doppler_spread):
            parts.append(f"Doppler spread {statistics.doppler_spread:.0f} Hz")
    parts.append(f"{'bursts' if glimpse.waveform.burst else 'locks'} {glimpse.locks}")
    return "  ·  ".join(part.replace(" ", "\N{NO-BREAK SPACE}") for part in parts)


def _legend(glimpse: Glimpse) -> str:
    """Each antenna's colour and SNR, for as many as there are colours."""
    snrs = [math.nan] * len(glimpse.response) if glimpse.statistics is None else list(snr_db(glimpse.statistics))
    return " &nbsp; ".join(
        f'<span style="color: {colour(rx)}">■</span>&nbsp;RX&nbsp;{rx}'
        + (f":&nbsp;{snr:.1f}&nbsp;dB" if math.isfinite(snr) else "")
        for rx, snr in enumerate(snrs[: len(COLOURS)])
    )
