"""Stages in a row, each in a thread of its own, so that the kernel routines of several run on several cores."""

import threading
from collections.abc import Callable, Sequence
from queue import Queue
from typing import Generic, TypeVar

Item = TypeVar("Item")

# Items that may wait before a stage: 20 ms of signal, which rides out the steps in which a tracker learns.
QUEUE_LENGTH = 4


class Pipeline(Generic[Item]):
    """Passes each item through all `stages`, in order.

    Between `start` and `stop` the last `threads` of them have a thread each, and the others run in the caller's.
    What a stage raises there comes out of the next `put` or of `stop`, and no later item goes any further.
    """

    def __init__(self, stages: Sequence[Callable[[Item], None]], threads: int) -> None:
        self._stages, self._thread_count = stages, min(threads, len(stages))
        self._queues: list[Queue[Item | None]] = []
        self._threads: list[threading.Thread] = []
        self._failure: Exception | None = None

    def start(self, prepare_thread: Callable[[], None] = lambda: None) -> None:
        self._queues = [Queue(QUEUE_LENGTH) for _ in range(self._thread_count)]
        stages, outputs = self._stages[len(self._stages) - self._thread_count :], [*self._queues[1:], None]
        # An executor would refuse work once the main thread has ended, which a flowgraph may outlive.
        self._threads = [
            threading.Thread(target=self._serve, args=(prepare_thread, *wiring), daemon=True)
            for wiring in zip(stages, self._queues, outputs, strict=False)
        ]
        for thread in self._threads:
            thread.start()

    def put(self, item: Item) -> None:
        if self._failure:
            raise self._failure
        for stage in self._stages[: len(self._stages) - len(self._queues)]:
            stage(item)
        if self._queues:
            self._queues[0].put(item)

    def stop(self) -> None:
        """Wait until every item is through, and end the threads."""
        if self._queues:
            self._queues[0].put(None)
        for thread in self._threads:
            thread.join()
        self._queues, self._threads = [], []
        if self._failure:
            raise self._failure

    def _serve(
        self, prepare: Callable[[], None], stage: Callable[[Item], None], source: "Queue[Item | None]",
        sink: "Queue[Item | None] | None",
    ) -> None:  # fmt: skip
        prepare()
        failed = False
        while (item := source.get()) is not None:
            if failed:
                continue
            try:
                stage(item)
                if sink:
                    sink.put(item)
            except Exception as error:
                failed, self._failure = True, self._failure or error
        if sink:
            sink.put(None)
