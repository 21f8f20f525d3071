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
from typing import TypeVar

from joblib import cpu_count
from threadpoolctl import LibController, ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _blas() -> list[LibController]:
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return [pool for pool in pools if pool.get_num_threads()]


def _set_limit(pool: LibController, count: int) -> None:
    # Recent threadpoolctl hands OpenBLAS to the first thread that limits it, and ignores all
    # others. Our fits begin and end in different threads, and must not take it from the user's.
    getattr(pool, "_real_set_num_threads", pool.set_num_threads)(count)


def _limit_in_another_thread(pool: LibController) -> int:
    with ThreadPoolExecutor(1) as other:
        return other.submit(pool.get_num_threads).result()


class _SerialBlas:
    """The last of any concurrent users restores a process-wide limit; each, its own thread's.

    Which kind a library has depends on its build and on threadpoolctl's version, so it is observed.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._shared: dict[LibController, int] = {}
        self._is_per_thread: dict[LibController, bool] = {}

    def _lower(self, pool: LibController, count: int, own: dict[LibController, int]) -> None:
        _set_limit(pool, 1)
        if pool not in self._is_per_thread:
            self._is_per_thread[pool] = _limit_in_another_thread(pool) > 1
        (own if self._is_per_thread[pool] else self._shared)[pool] = count

    @contextmanager
    def hold(self) -> Iterator[int]:
        """Yield the number of threads that BLAS had; joblib lowers it in its workers."""
        own: dict[LibController, int] = {}
        try:
            with self._lock:
                self._users += 1
                counts = {pool: pool.get_num_threads() for pool in _blas()}
                for pool, count in counts.items():
                    if count > 1:
                        self._lower(pool, count, own)
            yield min(counts.values(), default=cpu_count())
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    own, self._shared = own | self._shared, {}
                for pool, count in own.items():
                    if pool.get_num_threads() == 1:  # else someone has since chosen another limit
                        _set_limit(pool, count)

    def enter_worker(self) -> None:
        """Our workers end with the hold, so their own limits need no restoring."""
        for pool in _blas():
            if self._is_per_thread.get(pool):
                _set_limit(pool, 1)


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
        with ThreadPoolExecutor(max(count, 1), initializer=_SERIAL_BLAS.enter_worker) as pool:
            yield Threads(max(count, 1), pool)
