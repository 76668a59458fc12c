"""The folder of one run of the program.

It has these files, in the order in which they appear:

- ``job.json``: what is to be run. It marks the folder as xbred's.
- ``input.nc``, the restart that the program gets.
- ``work``, the folder in which the program runs, ``log.txt``, and ``output.nc``.
- ``status.json``: how the program ended. The supervisor writes it.
- ``result.json``: that the output is sound.

A run for a verb in Python also keeps its last state as ``end.npy``, and as ``start.npy`` its first
one if that is not in the restart from which its input was made.

Each of the JSON files lists what the folder held when it was written. Only those files are ever
removed, and only if they have not changed since.
"""

import json
import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from signal import SIGTERM
from typing import Any

from .._files import atomic
from .command import Command, Dependency
from .supervisor import JOB, LOG, STATUS, STOP, WORK, holding, inventory, save, stamp
from .timeline import Span

START_STATE, END_STATE, _RESULT = "start.npy", "end.npy", "result.json"
_FORMAT = 1
# The name has the start, the key of the run, and random digits that tell its tries apart.
_NAME = re.compile(r".*_(?P<key>[0-9a-f]{16})-[0-9a-f]{6}")
_LOG_LINES, _LOG_BYTES = 12, 1500  # An error shows so much of the log at most.


def key_of(folder: Path) -> str | None:
    """The key in the name of a run's folder, or None if it is not named like one."""
    return parts["key"] if (parts := _NAME.fullmatch(folder.name)) else None


def suffix_for(restart: Path) -> str:
    """The suffix for a run's input and output: that of the user's files, if they have one."""
    return restart.suffix if re.fullmatch(r"\.[a-zA-Z]\w{0,4}", restart.suffix) else ".nc"


def _read(path: Path) -> dict[str, Any]:
    """The content of one of the JSON files; nothing if it is absent or damaged."""
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


@dataclass(frozen=True)
class Run:
    """A run, in any stage."""

    folder: Path

    @classmethod
    def prepare(
        cls,
        parent: Path,
        key: str,
        command: Command,
        dependencies: Mapping[str, Dependency],
        span: Span,
        suffix: str,
        timeout: float | None,
        notes: Mapping[str, Any],
        write_input: Callable[["Run"], None],
    ) -> "Run":
        """Make the folder of a new run, with all that the supervisor needs."""
        folder = parent / f"{span.start.replace(':', '')}_{key}-{uuid.uuid4().hex[:6]}"
        files = {"input": f"input{suffix}", "output": f"output{suffix}"}
        paths = {name: str(folder / file) for name, file in files.items()}
        job = {
            "xbred_run": _FORMAT,
            "key": key,
            "words": command.filled(paths | asdict(span)),
            "span": asdict(span),
            **files,
            "timeout": timeout,
            "dependencies": {name: asdict(item) for name, item in dependencies.items()},
            "notes": dict(notes),
        }
        folder.mkdir()
        # The mark is written at once: an unfinished file of another name would prove nothing.
        (folder / JOB).write_text(json.dumps(job), encoding="utf-8")
        try:
            write_input(cls(folder))
        except BaseException:
            cls(folder).remove()
            raise
        save(job | {"files": inventory(folder)}, folder / JOB)
        return cls(folder)

    @cached_property
    def job(self) -> dict[str, Any]:
        """What is to be run."""
        return _read(self.folder / JOB)

    @property
    def is_ours(self) -> bool:
        """Whether xbred made this folder."""
        has_record = self.job.get("xbred_run") == _FORMAT
        return (
            has_record and self.job["key"] == key_of(self.folder) and not self.folder.is_symlink()
        )

    @property
    def span(self) -> Span:
        """Its times."""
        return Span(**self.job["span"])

    @property
    def input(self) -> Path:
        """The file from which the program starts."""
        return self.folder / str(self.job["input"])

    @property
    def output(self) -> Path:
        """The file that the program writes."""
        return self.folder / str(self.job["output"])

    @property
    def status(self) -> dict[str, Any]:
        """How the program ended; empty if it has not."""
        return _read(self.folder / STATUS)

    @property
    def result(self) -> dict[str, Any]:
        """What `accept` has recorded; empty before that."""
        return _read(self.folder / _RESULT)

    @property
    def is_running(self) -> bool:
        """Whether a supervisor is at work here, such as one that has outlived its caller."""
        try:
            with suppress(FileNotFoundError), holding(self.folder, wait=False):
                pass
        except BlockingIOError:
            return True
        return False

    @property
    def was_told_to_stop(self) -> bool:
        """Whether a signal ended it, as at the end of a batch job. A shell adds 128 to a signal."""
        status = self.status
        return status.get("outcome") == "stopped" or status.get("code") in (-SIGTERM, 128 + SIGTERM)

    @property
    def used(self) -> dict[str, str]:
        """The digests of the files that the command names and has not written to itself."""
        written = self.status.get("written", ())
        return {
            name: item["digest"]
            for name, item in self.job["dependencies"].items()
            if item["is_script"] or name not in written
        }

    def has(self, file: Path) -> bool:
        """Whether a file is there, just as it was when the run was accepted."""
        recorded = self.result.get("files", {}).get(file.name)
        return recorded is not None and stamp(file) == recorded

    def fault(self) -> str | None:
        """What went wrong with the program, as a clause of a sentence."""
        status = self.status
        match status.get("outcome"), status.get("code"):
            case "exited", 0:
                is_written = self.output.is_file() and self.output.stat().st_size
                return None if is_written else f"it wrote nothing to {self.output.name}"
            case "exited", int(code) if code < 0:
                return f"it was killed by signal {-code}"
            case "exited", code:
                return f"it exited with status {code}"
            case "timed out", _:
                return f"it timed out after {self.job['timeout']:g} s"
            case "not started", _:
                return f"{self.job['words'][0]} could not be started ({status['reason']})"
        return "it was stopped before it had finished"

    def end_of_log(self) -> str:
        """The last lines that the program has printed."""
        with suppress(OSError), (self.folder / LOG).open("rb") as log:
            log.seek(max(0, log.seek(0, 2) - _LOG_BYTES))
            return "\n".join(log.read().decode(errors="replace").rstrip().split("\n")[-_LOG_LINES:])
        return ""

    def call_off(self) -> None:
        """Tell the supervisor, wherever it runs, to end the program or not to start it."""
        with suppress(OSError):
            (self.folder / STOP).touch()

    def accept(self, findings: Mapping[str, Any]) -> None:
        """Record that the output is sound, and remove the input and the program's scratch files."""
        # The check may have cut the output down to its last record, and stored its state.
        checked = (self.output, self.folder / END_STATE)
        files = self.status["files"] | {path.name: stamp(path) for path in checked if path.exists()}
        save({"findings": dict(findings), "files": files}, self.folder / _RESULT)
        self._remove(name for name in files if name.startswith((WORK, self.input.name)))

    def remove_output(self) -> None:
        """Remove the restart that the program wrote."""
        self._remove([self.output.name])

    def _remove(self, names: Iterable[str]) -> None:
        """Remove those of these files that are as recorded, and folders that are then empty."""
        recorded = (self.result or self.status or self.job).get("files", {})
        # The reverse order puts the content of a folder before the folder.
        for name in sorted(set(names) & set(recorded), reverse=True):
            path = self.folder / name
            if not path.parent.resolve().is_relative_to(self.folder.resolve()):
                continue
            with suppress(OSError):
                if recorded[name] is None:
                    path.rmdir()
                elif stamp(path) == recorded[name]:
                    path.unlink()

    def remove(self) -> None:
        """Remove all that is provably the run's, and then the folder if nothing else is in it."""
        records = [_RESULT, STATUS, JOB]
        with suppress(OSError):
            atomic.remove_partial_files(self.folder)
        self._remove(set(inventory(self.folder)) - set(records))
        # A kill may have kept these from being listed. Their names were given by xbred, in a
        # folder that it made for them.
        unlisted = [] if self.status else [self.input.name, self.output.name, LOG, START_STATE]
        for name in [*unlisted, STOP, *(f"{name}.partial" for name in records), *records]:
            with suppress(OSError):
                (self.folder / name).unlink()
        for folder in (self.folder / WORK, self.folder):
            with suppress(OSError):
                folder.rmdir()

    def size(self) -> int:
        """The bytes that the folder holds."""
        return sum(entry[0] for entry in inventory(self.folder).values() if entry)
