"""Spread kernels over cores.

Kernels release the GIL and run on plain Python threads. Unlike numba's ``parallel=True``, that
stays safe when xbred is called from several threads at once, or in a forked child.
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
    """The number of cores that this process may run on, which a batch system may have limited."""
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
    # -(-a // b) divides and rounds up.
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
            # A task that can be cancelled has not begun, since other callers fill the pool. Doing
            # it here is quicker than waiting, and keeps nested calls from blocking each other.
            results.append(task(part) if future.cancel() else future.result())
    except BaseException:
        # No thread may still write to the caller's arrays when the error arrives there.
        wait([future for future in futures if not future.cancel()])
        raise
    return results


def for_each(task: Callable[[Part], object], parts: Sequence[Part]) -> None:
    """Run ``task`` on every part, with each thread taking the next part as it becomes free.

    After an error or Ctrl-C, the threads finish the parts that they have begun and take no more.
    BLAS is held to one thread meanwhile.
    """
    if len(parts) == 1:
        with serial_blas():
            task(parts[0])
        return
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
            # After an error, this leaves the other threads nothing to take.
            pending.clear()

    with serial_blas():
        run_parallel(work, range(max(1, min(thread_count(), len(parts)))))


def _set_threads(library: Any, count: int) -> None:
    """Set the number of threads of one BLAS library, from whichever thread this runs on.

    While one thread holds a limit on OpenBLAS, threadpoolctl 3.8 ignores ``set_num_threads`` from
    all others, and that one may be the user's. Its private method has no such rule. Other libraries
    and earlier versions lack the method, and their public one serves.
    """
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@cache
def _blas_libraries() -> list[Any]:
    """The controls of the loaded BLAS libraries. They are cached, as the search is slow."""
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _SerialBlas:
    """Hold BLAS to one thread while any caller is inside.

    That is faster for small matrices, and makes the bits independent of the core count. The limit
    holds for the whole process, so the first caller to enter sets it and the last to leave lifts
    it.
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
    """Start afresh in a forked child, which inherits pools and locks but not their threads."""
    _pool.cache_clear()
    _serial_blas._lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
