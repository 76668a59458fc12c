"""Find the restart file into which a state is written, and keep the runs that give such files.

A restart holds more than the state: the model's clock, and *hidden* fields such as soil moisture or
old tendencies. It is one of the user's files or the output of a run. A run is known by the restart
that it began from and the state that was written into it, so the runs form a tree with the user's
files at its roots. Old restarts are removed to save room, and the tree tells how to make them anew.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._common.errors import warn
from .._files.analysis import AnalysisFile
from .._files.reading import NETCDF_LOCK
from .._files.series import Record
from .._kernels.arrays import Array
from .._kernels.hashing import digest
from .._metadata.values import kind_of
from .command import changed_files
from .flat_states import FlatStates
from .run import END_STATE, START_STATE, Run, suffix_for
from .runs import Request, RunFailure, Runs
from .timeline import Span, Timeline


@dataclass(frozen=True)
class Restart:
    """One of the user's files, or the output of a run.

    Attributes
    ----------
    identity : Stands for its content.
    state : The digest of its state.
    root : The identity of the user's file from which it follows without any perturbation, if any.
    made : When its run was accepted, in nanoseconds.
    """

    source: Record | Run
    time: float
    identity: str
    state: str
    root: str | None
    made: int = 0


@dataclass
class Restarts:
    """The restarts that one call of a verb can use. Its methods need the turn of the ``runs``."""

    runs: Runs
    records: Sequence[Record]
    timeline: Timeline
    states: FlatStates
    # What has been read so far: the user's files by number, the runs by folder with the digests of
    # the files that they used (None if they do not fit this call), and the last restart opened.
    _of_files: dict[int, Restart] = field(default_factory=dict)
    _of_runs: dict[Path, tuple[Restart, Mapping[str, str]] | None] = field(default_factory=dict)
    _opened: tuple[str, AnalysisFile] | None = None

    @cached_property
    def _file_times(self) -> Array:
        times = [self.timeline.count(record.time) for record in self.records if record.time]
        return np.array(times)

    def _of_file(self, number: int) -> Restart:
        if number not in self._of_files:
            record = self.records[number]
            with record.alone(self.runs.folder) as path:
                state = self.states.digest(self.states.read(self.states.open(path).state, path))
            identity = record.digest()
            moment = self._file_times[number] if record.time else np.nan
            self._of_files[number] = Restart(record, moment, identity, state, identity)
        return self._of_files[number]

    def file_number(self, moment: float, slack: float) -> int | None:
        """Which record is valid at this time. A file that states no time serves for any."""
        if self.timeline.axis is None:
            return 0
        numbers = np.flatnonzero(abs(self._file_times - moment) <= slack)
        return int(numbers[0]) if numbers.size else None

    def file_at(self, moment: float, slack: float) -> Restart | None:
        """The user's file of this time."""
        number = self.file_number(moment, slack)
        return None if number is None else self._of_file(number)

    def of_run(self, run: Run) -> Restart:
        """The output of an accepted run."""
        findings, end = run.result["findings"], self.timeline.number(run.span.end)
        state, root = findings["state"], run.job["notes"]["root"]
        return Restart(run, end, digest([run.job["key"], state]), state, root, findings["made"])

    def earlier(self) -> list[Restart]:
        """The outputs of all runs in the folder that fit this call, the oldest first."""
        known, files = {}, self.runs.command.dependencies()
        for folder in self.runs.folders():
            if folder in self._of_runs:
                known[folder] = self._of_runs[folder]
            elif (run := Run(folder)).is_ours and run.result:
                fits = run.job["notes"].get("kind") == self._kind
                known[folder] = (self.of_run(run), run.used) if fits else None
        self._of_runs = known
        current = [
            restart
            for restart, used in filter(None, known.values())
            if not changed_files(used, files)
        ]
        return sorted(current, key=lambda restart: restart.made)

    def control_at(self, moment: float, slack: float) -> Restart:
        """The restart that the model reaches from the latest file, without any perturbation."""
        before = np.flatnonzero(self._file_times < moment)
        if not before.size:
            raise ValueError(
                f"The model is to start at {self.timeline.text(moment)}, but its files= begin at "
                f"{self.timeline.text(self._file_times[0])}. Give a restart of that time or an "
                "earlier one, or give the states the time of a file."
            )
        file = self._of_file(int(before[-1]))
        on_the_way = [
            restart
            for restart in self.earlier()
            if restart.root == file.identity and restart.time <= moment + slack
        ]
        latest = max([file, *on_the_way], key=lambda restart: restart.time)
        if latest.time >= moment - slack:
            return latest
        request = self.request(latest, None, self.timeline.span(latest.time, moment))
        return self._made(request, "the control, which gives the hidden fields,")

    def _made(self, request: Request, name: str) -> Restart:
        try:
            return self.of_run(self.runs.make([request])[0])
        except RunFailure as failure:
            raise failure.error(name) from None

    @cached_property
    def _example(self) -> AnalysisFile:
        """One of the user's files, which tells what an output need be read of."""
        with self.records[0].alone(self.runs.folder) as path:
            return self.states.open(path)

    @cached_property
    def _kind(self) -> str:
        """A digest of all that runs must share for one to continue another."""
        times = kind_of(self.timeline.clock.labels(0.0))
        return digest(repr((self.runs.command.typed, self.states.signature, times)))

    def request(
        self, parent: Restart, state: Array | None, span: Span, *, for_restart: bool = False
    ) -> Request:
        """A run from a restart, with ``state`` written into it unless that is None.

        With ``for_restart``, an earlier run serves only if its output is still there.
        """
        start = parent.state if state is None else self.states.digest(state)

        def write_input(run: Run) -> None:
            source = self._present(parent)
            if state is None:
                source.copy(run.input)
                return
            with self._open(parent.identity, source) as like:
                self.states.write(state, like, run.input)
            np.save(run.folder / START_STATE, self.states.stored(state))

        def check(run: Run) -> dict[str, Any]:
            with NETCDF_LOCK:
                alike = self.timeline.check_output(run.output, self._example, span)
            end = self.states.read_output(run.output, self._example, alike)
            np.save(run.folder / END_STATE, self.states.stored(end))
            return {"state": self.states.digest(end), "made": time.time_ns()}

        def is_enough(run: Run) -> bool:
            return run.has(run.folder / END_STATE) and (not for_restart or run.has(run.output))

        notes = {
            "kind": self._kind,
            "parent": parent.identity,
            "is_perturbed": state is not None,
            "root": parent.root if state is None else None,
        }
        source = digest([parent.identity, start])
        suffix = suffix_for(self.records[0].path)
        return Request(source, span, suffix, write_input, check, is_enough, notes)

    def end_state(self, run: Run) -> Array:
        """The state with which a run has ended."""
        return self.states.restored(np.load(run.folder / END_STATE))

    @contextmanager
    def _open(self, identity: str, record: Record) -> Iterator[AnalysisFile]:
        """A restart, ready to be written into. The members of one start share the reading of it."""
        with record.alone(self.runs.folder) as path:
            if not self._opened or (self._opened[0], self._opened[1].path) != (identity, path):
                self._opened = identity, self.states.open(path)
            yield self._opened[1]

    def _present(self, restart: Restart) -> Record:
        """The file of a restart. If it has been removed, the runs that led to it are made again."""
        wanted, earlier, lost = restart, None, list[Run]()
        while isinstance(run := restart.source, Run) and not run.has(run.output):
            earlier = earlier or {other.identity: other for other in self.earlier()}
            # The run may have been made again since this restart was noted.
            if (current := earlier.get(restart.identity, restart)).source == run:
                lost.append(run)
                current = self._parent_of(run, earlier)
            restart = current
        for step, run in enumerate(reversed(lost)):
            parent, restart = restart, self._made_again(run, restart)
            if step and isinstance(parent.source, Run):  # It was made only on the way to this one.
                parent.source.remove_output()
        if restart.state != wanted.state:
            warn(
                "An old restart was made again, and differs from the first: the program does not "
                "repeat itself exactly. The run goes on from the new one."
            )
        source = restart.source
        return source if isinstance(source, Record) else Record(source.output)

    def _parent_of(self, run: Run, earlier: Mapping[str, Restart]) -> Restart:
        """The restart from which a run can be made again. ``earlier`` is by identity."""
        notes = run.job["notes"]
        start, end = self.timeline.number(run.span.start), self.timeline.number(run.span.end)
        file = self.file_at(start, self.timeline.slack(start, end - start))
        parent = file if file and file.identity == notes["parent"] else earlier.get(notes["parent"])
        if not parent or (notes["is_perturbed"] and not run.has(run.folder / START_STATE)):
            raise ValueError(
                f"The state continues the run in {run.folder}, whose restart is gone, as is what "
                f"it was made from. Start again from one of the model's files, or use another "
                "folder= to go on with the hidden fields of the control."
            )
        return parent

    def _made_again(self, run: Run, parent: Restart) -> Restart:
        state = None
        if run.job["notes"]["is_perturbed"]:
            state = self.states.restored(np.load(run.folder / START_STATE))
        return self._made(self.request(parent, state, run.span, for_restart=True), "an earlier leg")
