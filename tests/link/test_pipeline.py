import threading

import pytest

from sparsechan.kernel.threads import thread_count
from sparsechan.link.pipeline import Pipeline


@pytest.mark.parametrize("threads", [0, 1, 2, 9])
def test_every_item_passes_every_stage_in_order_across_restarts(threads):
    done, workers = [], set()
    pipeline = Pipeline([lambda item: item.append("seen"), done.append, lambda _: None], threads)
    for start in (0, 50):
        pipeline.start(lambda: workers.add(threading.current_thread()))
        for number in range(start, start + 50):
            pipeline.put([number])
        pipeline.stop()
    assert done == [[number, "seen"] for number in range(100)]
    assert len(workers) == 2 * min(threads, 3)
    assert not any(worker.is_alive() for worker in workers)


@pytest.mark.parametrize("count", [4, 1000])
def test_a_fault_comes_out_and_what_came_before_it_is_kept(count):
    done = []
    pipeline = Pipeline([lambda number: 1 / (number - 3), done.append], 2)
    pipeline.start()
    with pytest.raises(ZeroDivisionError):
        try:
            for number in range(count):
                pipeline.put(number)
        finally:
            pipeline.stop()
    assert done == [0, 1, 2]


def test_the_environment_sets_the_threads(monkeypatch):
    monkeypatch.setenv("SPARSECHAN_THREADS", "1")
    assert thread_count() == 1
    monkeypatch.setenv("SPARSECHAN_THREADS", "many")
    with pytest.raises(ValueError, match="SPARSECHAN_THREADS"):
        thread_count()
