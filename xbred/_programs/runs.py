"""Make runs side by side, and none that is finished already."""

import os
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from .._common import checks
from .._common.errors import BlowUpError
from .._common.messages import QUOTED, message_of
from .._common.progress import Tick, no_tick
from .._files import atomic
from .._kernels.hashing import short_digest
from . import supervisor
from .command import Command, Dependency, changed_files
from .run import Run, key_of
from .timeline import Span

_LOCK = ".xbred-runs.lock"
_POLL_SECONDS = 0.05
_HOPELESS = 3  # No further run is begun once so many have failed, and none has succeeded.
_TRIES = 3  # On a cluster, a run is begun so often if the batch system keeps ending it.
_STOP_SECONDS = 3.0  # So long at most is waited for runs that were called off.
_SHARED_DISK_SECONDS = 60  # A network file system may take this long to show a new file.


@dataclass(frozen=True)
class Request:
    """A run that is wanted.

    Attributes
    ----------
    source : A digest that stands for the content of the input.
    suffix : That of the names of the input and the output.
    write_input : Writes the input of a new run.
    check : Raises ValueError if the output is unsound, and else returns what to record of it.
    is_enough : Whether a run that was accepted earlier still holds all that is needed of it.
    notes : What to record with a new run.
    """

    source: str
    span: Span
    suffix: str
    write_input: Callable[[Run], None]
    check: Callable[[Run], Mapping[str, Any]]
    is_enough: Callable[[Run], bool]
    notes: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class _Fault:
    run: Run
    clause: str
    kind: type[ValueError] = ValueError
    is_from_outside: bool = False  # It was a signal to stop, and no fault of the program's.


class RunFailure(Exception):
    """Runs have failed, the first of them for the request ``index``. The caller knows its name."""

    def __init__(self, index: int, fault: _Fault, others: int) -> None:
        super().__init__(index, fault, others)
        self.index, self._fault, self._others = index, fault, others

    def error(self, name: str) -> ValueError:
        """The error for the user."""
        run, log = self._fault.run, self._fault.run.end_of_log()
        others = f" So did {self._others} more." if self._others else ""
        return self._fault.kind(
            f"The run of {name} from {run.span.start} to {run.span.end} failed: "
            f"{self._fault.clause}.{others} Finished runs are kept. Its folder is {run.folder}, "
            + (
                f"and its log ends:\n{textwrap.indent(log, QUOTED, bool)}"
                if log
                else "and its log is empty."
            )
        )


def supervised(folder: str, *parent: str) -> None:
    """Make a prepared run, and wait for it. This is what an executor gets."""
    # Its own session keeps Ctrl-C from the supervisor, which must outlive it to end the program.
    # This is not subprocess.run, which would kill it when Ctrl-C reaches the worker of a pool.
    process = subprocess.Popen(
        [sys.executable, "-P", supervisor.__file__, folder, *parent],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        start_new_session=True,
    )
    _, complaints = process.communicate()
    if process.returncode == supervisor.NO_FOLDER:
        raise OSError("the worker does not see its folder, which must be on a shared file system")
    if process.returncode < 0:
        raise InterruptedError(f"the process that watched it got signal {-process.returncode}")
    if process.returncode:
        last_line = complaints.decode(errors="replace").strip().rpartition("\n")[2]
        raise OSError(f"the process that watched it died ({last_line or process.returncode})")


def _pause() -> None:
    """Wait a moment, or raise if the work has been stopped from another thread."""
    no_tick(0)
    time.sleep(_POLL_SECONDS)


@dataclass(frozen=True)
class Runs:
    """A command, the folder of its runs, and the way to start them. Use it within `turn`."""

    command: Command
    folder: Path
    jobs: int | None = None
    executor: Executor | None = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None:
            checks.count("jobs", self.jobs)
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {self.executor!r}. A dask "
                "client gives one by client.get_executor()."
            )

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Have the folder alone. Threads and processes that share it take turns."""
        from filelock import FileLock, Timeout

        atomic.make_folder(self.folder)
        lock = FileLock(self.folder / _LOCK)
        while not lock.is_locked:
            no_tick(0)  # This raises if the work has been stopped.
            with suppress(Timeout):
                lock.acquire(_POLL_SECONDS)
        try:
            atomic.remove_partial_files(self.folder)
            yield
        finally:
            lock.release()

    def folders(self) -> list[Path]:
        """The folders that are named like runs."""
        return [folder for folder in self.folder.iterdir() if key_of(folder)]

    def key(self, source: str, span: Span) -> str:
        """What names a run: the command, its input and its times."""
        return short_digest(repr((self.command.typed, source, asdict(span))))

    def make(self, requests: Sequence[Request], tick: Tick = no_tick) -> list[Run]:
        """An accepted run for each request. If one fails, the others are still seen through."""
        keys = [self.key(request.source, request.span) for request in requests]
        wanted = dict(zip(keys, requests, strict=True))  # Equal members share a run.
        dependencies, tries = self.command.dependencies(), self._tries(wanted)
        done = {
            key: run
            for key, earlier in tries.items()
            if (run := _finished(earlier, wanted[key], dependencies))
        }
        tick(sum(key in done for key in keys))
        faults: dict[str, _Fault] = {}

        def prepared(missing: Sequence[str]) -> Iterator[Run]:
            for key in missing:
                if len(faults) >= _HOPELESS and not done:
                    return
                yield self._prepared(key, wanted[key], dependencies)

        for _ in range(_TRIES if self.executor else 1):
            for key in [key for key, fault in faults.items() if fault.is_from_outside]:
                faults.pop(key).run.remove()
            missing = [key for key in wanted if key not in done and key not in faults]
            # Closing the iterator calls off the runs that are under way when this is interrupted.
            with closing(self._side_by_side(prepared(missing), len(missing))) as ended:
                for run, trouble in ended:
                    key = run.job["key"]
                    if fault := _judged(run, wanted[key], trouble):
                        faults[key] = fault
                    else:
                        done[key] = run
                        tick(keys.count(key))
        for index, key in enumerate(keys):
            if key in faults:
                raise RunFailure(index, faults[key], len(faults) - 1)
        return [done[key] for key in keys]

    def _tries(self, keys: Collection[str]) -> dict[str, list[Run]]:
        """The runs in the folder that have one of these keys, in whatever stage they are."""
        tries: dict[str, list[Run]] = {}
        for folder in self.folders():
            if (key := key_of(folder)) and key in keys and Run(folder).is_ours:
                tries.setdefault(key, []).append(Run(folder))
        return tries

    def _prepared(self, key: str, request: Request, files: Mapping[str, Dependency]) -> Run:
        return Run.prepare(
            self.folder,
            key,
            self.command,
            files,
            request.span,
            request.suffix,
            self.timeout,
            request.notes,
            request.write_input,
        )

    def _side_by_side(
        self, runs: Iterator[Run], count: int
    ) -> Generator[tuple[Run, BaseException | None], None, None]:
        """Start the runs, and give each as it ends, with any error of the executor."""
        if self.executor is None:
            # One more than can run is kept ready, so that no core waits for a file to be written.
            executor: Executor = ThreadPoolExecutor(self.jobs or 1)
            most, parent = (self.jobs or 1) + 1, [str(os.getpid())]
        else:
            executor, most, parent = self.executor, self.jobs or count, []
        started: dict[Future[None], Run] = {}
        try:
            while True:
                while len(started) < most and (run := next(runs, None)):
                    started[executor.submit(supervised, str(run.folder), *parent)] = run
                if not started:
                    return
                no_tick(0)  # This raises if the work has been stopped.
                for future in wait(started, _POLL_SECONDS, FIRST_COMPLETED).done:
                    trouble = CancelledError("it was cancelled") if future.cancelled() else None
                    yield started.pop(future), trouble or future.exception()
        finally:
            _call_off(started)
            if self.executor is None:
                executor.shutdown(wait=False)


def _call_off(started: Mapping[Future[None], Run]) -> None:
    """End these runs, and wait a moment until they have."""
    for future, run in started.items():
        run.call_off()
        future.cancel()
    deadline = time.monotonic() + _STOP_SECONDS
    while time.monotonic() < deadline and any(run.is_running for run in started.values()):
        time.sleep(_POLL_SECONDS)


def _judged(run: Run, request: Request, trouble: BaseException | None = None) -> _Fault | None:
    """Accept a run that has ended, or say what is wrong with it."""
    if trouble and not run.status:
        run.call_off()
        clause = str(trouble) or type(trouble).__name__
        return _Fault(run, clause, is_from_outside=isinstance(trouble, InterruptedError))
    deadline = time.monotonic() + _SHARED_DISK_SECONDS
    while not run.status and run.folder.is_dir() and time.monotonic() < deadline:
        _pause()
    if fault := run.fault():
        return _Fault(run, fault, is_from_outside=run.was_told_to_stop)
    try:
        run.accept(request.check(run))
    except ValueError as error:
        kind = BlowUpError if isinstance(error, BlowUpError) else ValueError
        return _Fault(run, message_of(error).rstrip("."), kind)
    return None


def _serves(run: Run, request: Request, files: Mapping[str, Dependency]) -> bool:
    """Whether a run has ended well, with the ``files`` that the command names as they are now."""
    if not run.status or changed_files(run.used, files):
        return False
    # Without a result, its caller was killed before it had looked at the output.
    return request.is_enough(run) if run.result else _judged(run, request) is None


def _finished(
    tries: Sequence[Run], request: Request, files: Mapping[str, Dependency]
) -> Run | None:
    """An earlier try that serves the request, if there is one. All others are removed."""
    chosen = None
    for run in tries:
        while run.is_running:  # It is on a cluster, and has outlived the call that began it.
            _pause()
        if chosen is None and _serves(run, request, files):
            chosen = run
        else:
            run.remove()
    return chosen
