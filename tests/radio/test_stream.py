"""Whatever a radio does and however slow the reader, each sample that is given is where the gaps say."""

import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.radio import current
from sparsechan.radio.device import Device, Read, Status
from sparsechan.radio.stream import Stream
from sparsechan.recording import Gap
from tests.radio.recordings import ramp

RATE, TOTAL = 1e5, 100_000
LOSSES = st.dictionaries(
    st.integers(1, 9).map(lambda n: n * 9973), st.tuples(st.integers(0, 5), st.integers(1, 9000)), max_size=5
)


class Scripted(Device):
    """Gives packets of a ramp. `losses` is {sample: (how many reads report it, how many samples it takes)}."""

    driver, name, sample_rate, frequency, gain = "test", "radio", RATE, 1e9, 0

    def __init__(self, packet, losses):
        self.channels, self.notes, self.starts = ["channel 0"], [], 0
        self._packet, self._losses, self._next, self._reports = packet, losses, 0, 0

    def start(self, delay_s):
        self.starts += 1

    def read(self, samples, timeout_s):
        reports, lost = self._losses.get(self._next, (0, 0))
        if self._reports < reports:
            self._reports += 1
            return Read(0, None, Status.OVERFLOW)
        first, self._reports = self._next + lost, 0
        count = min(self._packet, samples.shape[1], *(at - first for at in self._losses if at > first))
        samples[:, :count], self._next = ramp([0], first, count), first + count
        return Read(count, 1_700_000_000 * 10**9 + round(first / RATE * 1e9), Status.OK)

    def stop(self): ...
    def close(self): ...


def gaps_in(stream, after_each=lambda: None):
    position, gaps = 0, {}
    with stream:
        for chunk in stream.chunks():
            if isinstance(chunk, Gap):
                gaps[position] = chunk.lost
            else:
                np.testing.assert_array_equal(chunk, ramp([0], position, chunk.shape[1]))
            position += chunk.lost if isinstance(chunk, Gap) else chunk.shape[1]
            after_each()
    stream.raise_fault()
    return position, gaps


@given(st.integers(200, 3000), LOSSES)
def test_every_loss_is_marked_with_its_length_and_none_restarts_the_stream(packet, losses):
    radio = Scripted(packet, losses)
    assert gaps_in(Stream(radio, TOTAL / RATE)) == (TOTAL, {at: lost for at, (_, lost) in losses.items()})
    assert radio.starts == 1


@given(st.integers(200, 3000), LOSSES, st.integers(100, 5000))
def test_a_slow_reader_is_given_the_latest_samples(monkeypatch, packet, losses, frame):
    monkeypatch.setattr(current, "MAX_LAG_S", 0.1)
    stream = current.CurrentStream(Scripted(packet, losses), TOTAL / RATE, frame / RATE)

    def wait_for_the_radio():
        while stream.received + stream.lost < TOTAL:
            time.sleep(0.001)

    position, gaps = gaps_in(stream, wait_for_the_radio)
    assert position - sum(gaps.values()) <= 0.1 * RATE + frame + 2 * 3000 and stream.skipped % frame == 0
    assert "skipped" in stream.overload()


def test_a_reader_that_may_lag_gets_all_of_a_short_stream(monkeypatch):
    monkeypatch.setattr(current, "MAX_LAG_S", 0.1)
    stream = current.CurrentStream(Scripted(1000, {}), TOTAL / RATE, 0.01, may_lag=True)

    def wait_for_the_radio():
        while stream.received < TOTAL:
            time.sleep(0.001)

    position, gaps = gaps_in(stream, wait_for_the_radio)
    assert (position, sum(gaps.values()), stream.overload()) == (TOTAL, 0, None)


def test_a_radio_that_only_reports_errors_is_given_up():
    with pytest.raises(ValueError, match="sends no samples"):
        gaps_in(Stream(Scripted(1000, {0: (10**9, 1)})))
