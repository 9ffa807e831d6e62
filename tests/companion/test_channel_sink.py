import dataclasses
import subprocess
import sys
import time

import numpy as np
import pytest

from gnuradio import blocks, gr, sparsechan
from sparsechan.blocks.display import window as display
from sparsechan.blocks.display.history import ROWS, Glimpse, History
from tests.analysis.paths import air
from tests.player.air import ECHO_S, heard, station

WAVEFORM = sparsechan.load_waveform("mimo-comb", fft_len=128, prefix=32)


def receive(sink, frames, method="auto"):
    flowgraph, receiver = gr.top_block(), sparsechan.receiver(WAVEFORM, 3, method=method)
    for antenna, samples in enumerate(heard(station(WAVEFORM, frames), 3)):
        flowgraph.connect(blocks.vector_source_c(samples), (receiver, antenna))
        flowgraph.connect((receiver, 4 + antenna), (sink, antenna))
    flowgraph.run()
    assert sink.error is None
    return sink.widget


def glimpse(time, level=1.0, locks=1, waveform=WAVEFORM):
    response = np.full((3, waveform.transmitters, 128), level, np.complex64)
    return Glimpse(time, waveform, response, None, None, 0.0, locks)


def test_the_plots_show_the_channel(application):
    window = receive(sparsechan.channel_sink(WAVEFORM, 3, history=0.1), 60)
    window.refresh()
    for curve in window.plots.responses:  # A path of gain 0.1, and its echo at half of that.
        assert np.nanmax(curve.yData) == pytest.approx(20 * np.log10(0.15), abs=0.5)
        assert np.nanmin(curve.yData) == pytest.approx(20 * np.log10(0.05), abs=1)
    delays, shares = window.plots.paths.getData()
    first, echo = np.argsort(-shares)[:2]
    assert delays[echo] - delays[first] == pytest.approx(ECHO_S * 1e6, abs=0.05)
    assert (shares[first], shares[echo]) == pytest.approx(10 * np.log10([0.8, 0.2]), abs=0.7)
    assert [curve.yData[-1] for curve in window.plots.snrs] == pytest.approx([29] * 3, abs=1)
    np.testing.assert_allclose(window.plots.image.image[-1], window.plots.responses[0].yData, atol=1e-4)
    assert not window.grab().isNull()


def test_the_waterfalls_colour_bar_spans_its_levels(application):
    window = display.ChannelWindow(WAVEFORM, 3, 1.0, 0.1)
    window.inbox.append(glimpse(0, 50))
    window.refresh()
    assert window.plots.waterfall.bar.levels() == tuple(window.plots.image.levels) == (0, 40)


def test_the_page_of_paths_shows_an_echos_delay_doppler_shift_and_direction(application):
    flowgraph, receiver = gr.top_block(), sparsechan.receiver(air.CELL, 3)
    sink, tracker = (
        sparsechan.channel_sink(air.CELL, 3, 0.2, page="paths"),
        sparsechan.path_tracker(air.CELL, 3, "line", wait=True),
    )
    for antenna, samples in enumerate(air.received([air.DIRECT, air.ECHO], 15)):
        flowgraph.connect(blocks.vector_source_c(samples), (receiver, antenna))
        for block in (sink, tracker):
            flowgraph.connect((receiver, 2 + antenna), (block, antenna))
    store = blocks.message_debug()  # The sink's own stream may end before the last message comes.
    flowgraph.msg_connect(tracker, "tracks", store, "store")
    flowgraph.run()
    sink.take_tracks(store.get_message(0))
    sink.widget.refresh()
    plots = sink.widget.path_plots

    def peak(picture):
        row, column = np.unravel_index(np.nanargmax(picture.image.image), picture.image.image.shape)
        return picture.image.mapToParent(column + 0.5, row + 0.5)

    assert (peak(plots.impulse).x(), peak(plots.map).x()) == pytest.approx((2.5, 2.5), abs=0.3)
    assert peak(plots.map).y() + sink.widget.latest.carrier_offset_hz == pytest.approx(60, abs=5)
    x, y = plots.directions.getData()
    assert np.degrees(np.arctan2(-x, y)) == pytest.approx([-35, 20], abs=1)
    assert "no calibration" in sink.widget.notes.text() and not sink.widget.grab().isNull()


def test_a_window_that_never_draws_drops_frames_and_holds_nothing_up(application):
    window = receive(sparsechan.channel_sink(WAVEFORM, 3, history=0.01), 130, "linear")
    assert len(window.inbox) == ROWS and window.inbox[-1].time > 128 * WAVEFORM.frame_len / 5e6


def test_costly_drawing_is_done_less_often(application, monkeypatch):
    window = display.ChannelWindow(WAVEFORM, 3, 1.0, 0.1)
    for cost, period in ((0.003, 0.1), (0.09, 0.09 / display.MAX_DRAWING_SHARE)):
        now = window._thread_time + cost
        monkeypatch.setattr(time, "thread_time", lambda now=now: now)
        window._tick()
        assert window._timer.interval() == round(1e3 * period)


def test_history_holds_between_estimates_and_is_blank_in_a_gap():
    history = History(ROWS, 128, 3)
    for each in (glimpse(10), glimpse(12, 10), glimpse(15, 100, locks=2)):
        history.add(each, 0, 0)
    np.testing.assert_allclose(history.levels[-7:, 0], [np.nan, 0, 20, 20, np.nan, np.nan, 40])
    history.add(glimpse(0, locks=2), 0, 0)  # The radio's clock was set back.
    assert np.isfinite(history.levels[:, 0]).sum() == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [0, np.nan, np.inf, 1e-30, 1e30])
def test_odd_estimates_are_drawn_without_a_fault(application, level):
    window = display.ChannelWindow(WAVEFORM, 3, 1.0, 0.1, "paths")
    window.inbox.append(glimpse(0, level))
    window.refresh()
    window.grab()
    window.pages.setCurrentIndex(0)
    window.grab()
    window.inbox.append(glimpse(0.1))
    window.refresh()
    low, high = window.plots.image.levels
    assert low < 0 <= high


def test_the_choices_follow_the_signal_as_found(application, monkeypatch):
    window = display.ChannelWindow(WAVEFORM, 3, 1.0, 0.1)
    found = sparsechan.load_waveform("mimo-comb", fft_len=128, transmitters=4)
    found.name = "<b>mine</b>"
    window.inbox.append(dataclasses.replace(glimpse(0, 1j, waveform=found), frequency_hz=8e8))
    window.view.setCurrentText("Phase")
    window.refresh()
    assert window.tx.count() == 4 and np.all(window.plots.responses[0].yData == 90)
    assert window.status.text().startswith("<b>mine</b>") and window.status.textFormat() == 0
    window.tx.setCurrentIndex(3)
    window.inbox.append(glimpse(0.1))
    window.refresh()
    assert (window.tx.count(), window.tx.currentIndex()) == (2, 1)
    monkeypatch.setattr(display, "QUIET_S", 0)
    window.refresh()
    assert window.status.text().startswith("No signal")


def test_the_chosen_stream_stays_while_frames_with_fewer_come_between(application):
    two, one = (sparsechan.load_waveform("wifi", streams=streams) for streams in (2, 1))
    window = sparsechan.channel_sink(one, 1).widget
    for step, waveform in enumerate([two, one] * 2):
        response = np.full((1, waveform.transmitters, 64), 0.1, np.complex64)
        window.inbox.append(Glimpse(0.1 * step, waveform, response, None, None, 0.0, step))
        window.refresh()
        if not step:
            window.tx.setCurrentIndex(1)
    assert (window.tx.currentIndex(), window.latest.time) == (1, 0.2)


def test_bad_settings_are_refused(application):
    with pytest.raises(ValueError, match="history must be a number from"):
        sparsechan.channel_sink(WAVEFORM, 2, history=0)


LEFT_OPEN = """
import atexit, sys
from PyQt5 import QtWidgets
atexit.register(sys.setprofile, lambda frame, *_: "pyqtgraph" in frame.f_code.co_filename and print(frame))
from gnuradio import sparsechan
application = QtWidgets.QApplication(["", "-platform", "offscreen"])
sink = sparsechan.channel_sink(sparsechan.load_waveform("mimo-comb"), 2)
sink.widget.show()
application.processEvents()
"""


def test_no_plot_runs_during_pyqts_last_clean_up_which_that_can_crash():
    done = subprocess.run([sys.executable, "-c", LEFT_OPEN], stdout=subprocess.PIPE, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (0, "")
