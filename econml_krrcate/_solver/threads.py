"""Our own threads, with BLAS held to one thread each.

NumPy and SciPy load separate BLAS pools, whose idle threads spin and starve each other. Running one
single-threaded task per core avoids that, and makes results independent of the thread count.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import islice
from typing import Any, TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """The limit is process-wide, so the last of any concurrent users restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @contextmanager
    def hold(self) -> Iterator[int]:
        """Yield the number of threads that BLAS had; joblib lowers it in its workers."""
        with self._lock:
            allowed = min((pool["num_threads"] for pool in _blas().info()), default=cpu_count())
            if not self._users:
                self._limit = _blas().limit(limits=1)
            self._users += 1
        try:
            yield allowed
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


_SERIAL_BLAS = _SerialBlas()


class Threads:
    def __init__(self, count: int, pool: ThreadPoolExecutor) -> None:
        self._count, self._pool = count, pool

    def stream(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Yield results in order, holding only a few at a time."""
        if self._count == 1:
            yield from map(task, items)
            return
        waiting = iter(items)
        running = [self._pool.submit(task, item) for item in islice(waiting, 2 * self._count)]
        while running:
            yield running.pop(0).result()
            running += [self._pool.submit(task, item) for item in islice(waiting, 1)]

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return list(self.stream(task, items))


@contextmanager
def use_threads(n_jobs: int | None) -> Iterator[Threads]:
    with _SERIAL_BLAS.hold() as allowed:
        count = allowed if n_jobs is None else n_jobs if n_jobs > 0 else cpu_count() + 1 + n_jobs
        with ThreadPoolExecutor(max(count, 1)) as pool:
            yield Threads(max(count, 1), pool)
