"""Run the program of one run folder, and write down how it ended.

This file is run as a script, in a process of its own. So a run that finishes is on record even if
whoever asked for it has been killed, and one that is no longer wanted is ended. It imports nothing
of xbred, which would take longer than a small model runs.

    python supervisor.py FOLDER [PID]

With a PID, the run ends when that process, its parent, does.
"""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

JOB, STATUS, STOP, LOG, WORK = "job.json", "status.json", "stop", "log.txt", "work"
NO_FOLDER = 3  # The exit status of this script if it does not find the run.

_POLL_SECONDS = 0.05
_GRACE_SECONDS = 0.5  # A program gets so long to end by itself before it is killed.

Stamp: TypeAlias = list[int]


def stamp(path: Path, *, follow: bool = False) -> Stamp | None:
    """The size of a file and the time of its last change, or None if it is not there."""
    try:
        status = path.stat(follow_symlinks=follow)
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def inventory(folder: Path) -> dict[str, Stamp | None]:
    """Everything below a folder, without following links. A folder has no stamp."""
    contents: dict[str, Stamp | None] = {}
    for parent, folders, files in os.walk(folder):
        for path in (Path(parent, name) for name in (*folders, *files)):
            is_folder = path.is_dir() and not path.is_symlink()
            contents[str(path.relative_to(folder))] = None if is_folder else stamp(path)
    return contents


def save(content: Any, target: Path) -> None:
    """Write JSON whole or not at all."""
    partial = target.with_name(f"{target.name}.partial")
    partial.write_text(json.dumps(content, indent=1), encoding="utf-8")
    partial.replace(target)


@contextmanager
def holding(folder: Path, *, wait: bool) -> Iterator[None]:
    """Lock a run against other supervisors, or without ``wait`` raise BlockingIOError."""
    with (folder / JOB).open("r+b") as job:
        try:
            import fcntl

            fcntl.flock(job, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise
        except (ImportError, OSError):  # Windows and some file systems have no such locks.
            pass
        yield


def _end(program: subprocess.Popen[bytes]) -> None:
    """End a program and all that it started, also in groups of their own, as MPI's ranks are."""
    import psutil

    family = []
    with suppress(psutil.Error):
        family = [psutil.Process(program.pid), *psutil.Process(program.pid).children(True)]
    for number in (signal.SIGTERM, getattr(signal, "SIGKILL", signal.SIGTERM)):
        with suppress(AttributeError, OSError):
            os.killpg(program.pid, number)
        for process in family:
            with suppress(psutil.Error):
                process.send_signal(number)
        _, family = psutil.wait_procs(family, _GRACE_SECONDS / 2)


def _watch(folder: Path, job: dict[str, Any], parent: int | None) -> dict[str, Any]:
    """Run the program until it exits, takes too long, or is no longer wanted."""
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: signals.append(received))
    # A try that was cut off, as when its node went down, has left its scratch files behind.
    work = next(path for n in range(10**6) if not (path := folder / f"{WORK}{n or ''}").exists())
    work.mkdir()
    (folder / job["output"]).unlink(missing_ok=True)
    with (folder / LOG).open("ab") as log:
        try:
            program = subprocess.Popen(
                job["words"],
                cwd=work,
                env=os.environ | {"PWD": str(work)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except OSError as error:
            return {"outcome": "not started", "reason": error.strerror}
    began = time.monotonic()
    while True:
        with suppress(subprocess.TimeoutExpired):
            code = program.wait(_POLL_SECONDS)
            if code:
                # A batch system signals the processes one by one, and this one may be the last.
                time.sleep(_POLL_SECONDS)
            return {"outcome": "stopped" if code and signals else "exited", "code": code}
        is_orphan = parent is not None and os.getppid() != parent
        is_unwanted = bool(signals) or is_orphan or (folder / STOP).exists()
        if is_unwanted or time.monotonic() - began > (job["timeout"] or float("inf")):
            _end(program)
            return {"outcome": "stopped" if is_unwanted else "timed out"}


def supervise(folder: Path, parent: int | None) -> None:
    """Make the run, unless it is made or called off. A cluster may ask for it more than once."""
    with holding(folder, wait=True):
        job = json.loads((folder / JOB).read_text(encoding="utf-8"))
        has_ended = (folder / STATUS).exists()
        if has_ended and json.loads((folder / STATUS).read_bytes())["outcome"] != "stopped":
            return
        if (folder / STOP).exists() or (parent is not None and os.getppid() != parent):
            return
        files = {name: Path(item["path"]) for name, item in job["dependencies"].items()}
        before = {name: stamp(path, follow=True) for name, path in files.items()}
        status: dict[str, Any]
        if (folder / LOG).exists() and stamp(folder / job["input"]) != job["files"][job["input"]]:
            status = {"outcome": "not started", "reason": "an earlier try has changed its input"}
        else:
            status = _watch(folder, job, parent)
        written = [name for name, path in files.items() if stamp(path, follow=True) != before[name]]
        if status.get("code") == 0:
            # The record must not say that the run has finished before its output is on disk.
            with suppress(OSError), (folder / job["output"]).open("rb") as output:
                os.fsync(output.fileno())
        save(status | {"written": written, "files": inventory(folder)}, folder / STATUS)


if __name__ == "__main__":
    run = Path(sys.argv[1])
    if not (run / JOB).is_file():
        sys.exit(NO_FOLDER)
    supervise(run, int(sys.argv[2]) if len(sys.argv) > 2 else None)
