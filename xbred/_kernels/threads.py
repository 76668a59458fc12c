"""Spread kernels over cores.

Kernels release the GIL and run on plain Python threads. Unlike numba's ``parallel=True``,
that survives callers on several threads and forked children.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")

_limit: ContextVar[int | None] = ContextVar("xbred_threads", default=None)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """The number of threads that a kernel may use."""
    if (limit := _limit.get()) is not None:
        return limit
    for name in ("XBRED_NUM_THREADS", "NUMBA_NUM_THREADS"):
        if setting := os.environ.get(name):
            if not setting.isdecimal() or int(setting) < 1:
                raise ValueError(f"{name} must be a positive whole number, not {setting!r}.")
            return int(setting)
    return _cores()


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Set the number of threads that xbred uses inside a ``with`` block.

    The default is ``XBRED_NUM_THREADS``, else ``NUMBA_NUM_THREADS``, else every core.
    Results do not depend on it.

    Parameters
    ----------
    count : int
        Number of threads.

    Examples
    --------
    >>> with xbred.threads(1):
    ...     state = xbred.models.Lorenz63().initial_state(rng=0)
    """
    if not hasattr(count, "__index__") or count < 1:
        raise ValueError(f"The number of threads must be a positive whole number, not {count!r}.")
    token = _limit.set(int(count))
    try:
        yield
    finally:
        _limit.reset(token)


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="xbred")


def split(count: int, parts: int, multiple: int = 1) -> list[slice]:
    """Cut ``range(count)`` into at most ``parts`` even slices that start on a ``multiple``."""
    units = -(-count // multiple)
    parts = max(1, min(parts, units))
    edges = [min(count, multiple * -(-units * part // parts)) for part in range(parts + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def run_parallel(task: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """Run ``task`` on every part at once, the first on the calling thread."""
    if len(parts) == 1:
        return [task(parts[0])]
    pool = _pool(max(1, thread_count() - 1))
    futures = [pool.submit(task, part) for part in parts[1:]]
    try:
        results = [task(parts[0])]
        for part, future in zip(parts[1:], futures, strict=True):
            # Other callers may hold the pool; then do the work rather than wait.
            results.append(task(part) if future.cancel() else future.result())
    except BaseException:
        wait([future for future in futures if not future.cancel()])
        raise
    return results


def for_each(task: Callable[[Part], object], parts: Sequence[Part]) -> None:
    """Run ``task`` on every part, on all cores. An error or Ctrl-C stops each at its next."""
    pending = deque(parts)

    def work(thread: int) -> None:
        try:
            for _ in parts:
                try:
                    part = pending.popleft()
                except IndexError:
                    return
                task(part)
        finally:
            pending.clear()

    with serial_blas():
        run_parallel(work, range(max(1, min(thread_count(), len(parts)))))


def _set_threads(library: Any, count: int) -> None:
    # threadpoolctl 3.8 ignores all threads but the one that holds a limit, which may be the user's.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _SerialBlas:
    """Hold BLAS to one thread while any caller is inside.

    That is faster for small matrices, and makes the bits independent of the core count.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._before = [library.num_threads for library in _blas_libraries()]
                for library in _blas_libraries():
                    _set_threads(library, 1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for library, count in zip(_blas_libraries(), self._before, strict=True):
                    _set_threads(library, count)


_serial_blas = _SerialBlas()


def serial_blas() -> _SerialBlas:
    """A context in which BLAS and LAPACK use one thread."""
    return _serial_blas


def _forget_threads() -> None:
    _pool.cache_clear()
    _serial_blas._lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
