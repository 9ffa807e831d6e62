"""Holding BLAS to one thread while blocks run. Its idle threads spin, and would compete with the scheduler's."""

import threading
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limit:
    """Lasts while any block needs it. It has its own thread, since threadpoolctl obeys only the one that came first."""

    def __init__(self) -> None:
        self._lock, self._over = threading.Lock(), threading.Event()
        self._users: set[int] = set()
        self._keeper = threading.Thread()

    def take(self, user: object, blas: ThreadpoolController) -> None:
        with self._lock:
            if not self._users:
                self._over.clear()
                self._keeper = threading.Thread(target=self._keep, args=(blas, ready := threading.Event()), daemon=True)
                self._keeper.start()
                ready.wait()
            self._users.add(id(user))

    def release(self, user: object) -> None:
        with self._lock:
            self._users.discard(id(user))
            if not self._users and self._keeper.is_alive():
                self._over.set()
                self._keeper.join()

    def _keep(self, blas: ThreadpoolController, ready: threading.Event) -> None:
        try:
            with blas.limit(limits=1):
                ready.set()
                self._over.wait()
        finally:
            ready.set()


_limit = _Limit()


class OneBlasThread:
    """Mix in before Block."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Looking for the libraries takes the loader's lock, which is not safe in the scheduler's threads.
        self._blas = ThreadpoolController().select(user_api="blas")

    def start(self) -> bool:
        _limit.take(self, self._blas)
        self.limit_blas_in_thread()
        return super().start()  # type: ignore[misc]

    def limit_blas_in_thread(self) -> None:
        """A BLAS on OpenMP has a limit for each thread that calls it."""
        self._blas.select(threading_layer="openmp").limit(limits=1)

    def stop(self) -> bool:
        stopped = super().stop()  # type: ignore[misc]
        _limit.release(self)
        return stopped
