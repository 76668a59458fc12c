"""Run pieces on dask, and store each as it finishes."""

import itertools
import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import xarray as xr

from .._common.progress import is_watched, progress_bar, stop_signal
from .._kernels.threads import thread_count, threads
from ._folder import RunFolder

log = logging.getLogger("xbred")


@dataclass(frozen=True)
class Task:
    """A piece of work, and its cost in any unit that all tasks share."""

    run: Callable[[], xr.Dataset]
    cost: float = 1.0


# Finished pieces are kept by their names, on disk or in memory.
Store = RunFolder | dict[str, xr.Dataset]
# ``done(name, piece)`` stores a finished piece and reports the progress.
Done = Callable[[str, xr.Dataset], None]


def _on_local_cores(tasks: Mapping[str, Task], done: Done) -> None:
    """Run tasks on threads that share the cores, and call ``done`` for one piece at a time.

    Dask does not wait for running tasks after an error or an interrupt. The stop signal ends them,
    and keeps them from writing to a folder that is no longer locked.
    """
    from dask.threaded import get

    workers, stop = min(len(tasks), thread_count()), threading.Event()
    threads_each, finishing = thread_count() // workers, threading.Lock()

    def work(name: str) -> None:
        token = stop_signal.set(stop)
        try:
            with threads(threads_each):
                piece = tasks[name].run()
            with finishing:
                if not stop.is_set():
                    done(name, piece)
        finally:
            stop_signal.reset(token)

    # Dask starts independent tasks from the highest key down, and the costliest should go first,
    # so that no long task is left to run alone at the end.
    graph = {
        f"piece-{n:06}": (partial(work, name),) for n, name in enumerate(reversed(list(tasks)))
    }
    try:
        get(graph, list(graph), num_workers=workers)
    finally:
        with finishing:
            stop.set()


def _alone(run: Callable[[], xr.Dataset]) -> xr.Dataset:
    with threads(1):  # A cluster runs one task on each core.
        return run()


def _on_cluster(tasks: Mapping[str, Task], done: Done, client: Any) -> None:
    """Run tasks on a dask cluster, given by its client or address, in the order of ``tasks``."""
    from distributed import Client, as_completed

    with ExitStack() as stack:
        if not isinstance(client, Client):
            client = stack.enter_context(Client(client, set_as_default=False, timeout=15))
        # A cluster takes tasks of equal keys for the same, so the keys of each call are new.
        call_id = uuid4().hex[:8]
        names = {
            client.submit(
                partial(_alone, task.run), key=f"xbred-{name}-{call_id}", priority=-rank
            ): name
            for rank, (name, task) in enumerate(tasks.items())
        }
        stack.callback(lambda: client.cancel(list(names)))
        # Pieces come back to be written here, so workers need no shared file system.
        for future in as_completed(list(names), loop=client.loop):
            done(names[future], future.result())
            del names[future]
            future.release()


def complete(
    tasks: Mapping[str, Task],
    store: Store,
    client: Any,
    progress: bool | None,
    *,
    announce: bool = True,
) -> None:
    """Run the tasks that ``store`` lacks, the costliest first, and put their pieces into it.

    ``client`` is a dask client or its address, or None for this machine's cores. ``progress`` says
    whether to show a bar, and None leaves that to `is_watched`. ``announce`` logs each piece.
    """
    names = sorted((name for name in tasks if name not in store), key=lambda n: -tasks[n].cost)
    if not names:
        return
    pending = {name: tasks[name] for name in names}
    finished = itertools.count(len(tasks) - len(names) + 1)
    shown = is_watched() if progress is None else progress
    with progress_bar("pieces", sum(task.cost for task in pending.values()), shown) as tick:

        def done(name: str, piece: xr.Dataset) -> None:
            store[name] = piece
            tick(tasks[name].cost)
            if announce:
                log.info("Finished %s: %d of %d pieces.", name, next(finished), len(tasks))

        if client is None:
            _on_local_cores(pending, done)
        else:
            _on_cluster(pending, done, client)
