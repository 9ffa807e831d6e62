import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsechan.sync.buffer import SampleBuffer

WINDOW = 8


def stream(start, stop):
    return (np.arange(start, stop) + np.array([[1j], [2j]])).astype(np.complex64)


def check_windows(buffer):
    starts = np.arange(buffer.start, buffer.end - WINDOW + 1)
    samples, places, later = buffer.windows(starts, WINDOW)
    for start, place in zip(starts, places, strict=True):
        rows, place = (samples, place) if place < samples.shape[1] else (later, place - samples.shape[1])
        np.testing.assert_array_equal([row[place : place + WINDOW] for row in rows], stream(start, start + WINDOW))


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(1, 40), st.integers(0, 50), st.integers(0, 30), st.booleans()), max_size=12))
def test_the_stream_stays_whole_though_its_owner_reuses_what_it_lent(steps):
    buffer = SampleBuffer(2)
    for count, discarded, viewed, gap in steps:
        buffer.borrow(lent := stream(buffer.end, buffer.end + count))
        check_windows(buffer)
        buffer.discard(buffer.start + discarded)
        stop = min(buffer.start + viewed, buffer.end)
        np.testing.assert_array_equal(buffer.view(stop), stream(buffer.start, stop))
        check_windows(buffer)
        buffer.give_back()
        lent[:] = np.nan
        check_windows(buffer)
        if gap and viewed < 8:
            buffer.skip(viewed)
