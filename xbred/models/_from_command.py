"""A model from a program that advances a restart file."""

from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from os import PathLike
from pathlib import Path

import numpy as np

from .._common import checks
from .._common.errors import warn
from .._common.progress import Tick, no_tick
from .._conventions.land import Masks
from .._files.inputs import GridFiles, Reading
from .._files.series import Files, Record, expanded, in_time_order, records_of
from .._grid.description import Description
from .._kernels.arrays import Array
from .._labels.labels import Labels
from .._metadata.roles import Dims
from .._programs.command import Command, CommandLine
from .._programs.flat_states import FlatStates
from .._programs.pruning import Pruner
from .._programs.restarts import Restart, Restarts
from .._programs.run import Run
from .._programs.runs import Request, RunFailure, Runs
from .._programs.timeline import Timeline
from .._state.valid_points import ValidPoints
from .._time.clock import Clock
from .._time.instants import Instants
from ._protocol import Model, RowFailure, Stepper

_LEGS_WITH_RESTARTS = 2  # The restarts of so many of a verb's latest legs are kept.


class _CommandStepper:
    """The `Stepper` that makes one run of the program for each row."""

    # A program has no kernel and no exact derivative, and its time step is not known.
    compiled = linear = dt = None

    def __init__(self, restarts: Restarts, clock: Clock, pruner: Pruner) -> None:
        self._restarts, self._clock, self._pruner = restarts, clock, pruner
        # The outputs of this call's latest legs, and the folders of all its runs.
        self._legs: deque[list[Restart]] = deque([[]])
        self._folders: set[Path] = set()

    def steps(self, durations: Array, what: str) -> Array:
        """Any duration is one step."""
        return np.ones(np.shape(durations), np.int64)

    def _in_files_time(self, time: float) -> float:
        """A time of the verb's clock, as the model's files count it."""
        label = Instants("time", (), self._clock.labels(time), self._clock.scale, zoned=None)
        return self._restarts.timeline.count(label)

    def advance(
        self, states: Array, starts: Array | float, duration: float, tick: Tick = no_tick
    ) -> None:
        if not duration:
            return
        starts, restarts = np.full(len(states), starts), self._restarts
        with restarts.runs.turn():
            requests: dict[int, Request] = {}
            for start in np.unique(starts):
                rows = np.flatnonzero(starts == start)
                requests |= self._requests(states, rows, start, duration)
            try:
                runs = restarts.runs.make(
                    [requests[row] for row in range(len(states))], lambda n: tick(n * duration)
                )
            except RunFailure as failure:
                end = starts[failure.index] + duration
                raise RowFailure(failure.index, end, error=failure.error) from None
            for row, run in enumerate(runs):
                states[row] = restarts.end_state(run)
            self._tidy(runs)

    def _requests(
        self, states: Array, rows: Array, start: float, duration: float
    ) -> dict[int, Request]:
        """The runs of those rows that start at one time, each from the restart that suits it.

        A state that a file or a run holds as it is goes on from there, with its own hidden fields.
        Any other takes those of the nearest such state beside it, which is its control. Without
        one, all take those of the user's file, of the last leg, or else of an unperturbed run.
        """
        restarts = self._restarts
        first, last = self._in_files_time(start), self._in_files_time(start + duration)
        span = restarts.timeline.span(first, last)
        slack = restarts.timeline.slack(first, last - first)
        file = restarts.file_at(first, slack)
        last_leg = [restart for restart in self._legs[-1] if abs(restart.time - first) <= slack]
        others = [restart for restart in restarts.earlier() if abs(restart.time - first) <= slack]
        by_state: dict[str, Restart] = {}
        for restart in filter(None, [*last_leg, file, *others]):
            by_state.setdefault(restart.state, restart)
        unchanged = {
            row: by_state[state]
            for row in rows.tolist()
            if (state := restarts.states.digest(states[row])) in by_state
        }
        requests = {row: restarts.request(unchanged[row], None, span) for row in unchanged}
        shared = file or next(iter(last_leg), None)
        for row in (row for row in rows.tolist() if row not in unchanged):
            if unchanged:
                nearest = min(unchanged, key=lambda n: float(abs(states[n] - states[row]).sum()))
                shared = unchanged[nearest]
            shared = shared or restarts.control_at(first, slack)
            requests[row] = restarts.request(shared, states[row], span)
        return requests

    def _tidy(self, runs: Sequence[Run]) -> None:
        """Note the leg that these runs have made, and remove what is no longer needed."""
        restarts = self._restarts
        self._legs.append([restarts.of_run(run) for run in runs])
        self._folders.update(run.folder for run in runs)
        old = self._legs.popleft() if len(self._legs) > _LEGS_WITH_RESTARTS else []
        needed = {r.source.folder for leg in self._legs for r in leg if isinstance(r.source, Run)}
        for restart in old:
            # Later calls write their states into the restarts of an unperturbed run.
            is_control = restart.root and restarts.file_number(restart.time, 0) is None
            run = restart.source
            if isinstance(run, Run) and run.folder not in needed and not is_control:
                run.remove_output()
        if self._folders.intersection(self._pruner.prune(needed)):
            warn(
                f"The runs of this call have outgrown keep_gb, so {restarts.runs.folder} loses the "
                "oldest. The result is the same, but a call that is repeated makes them all again."
            )


class _FromCommand:
    """The `Model` that `from_command` returns. It accepts any variables that its files hold."""

    def __init__(
        self, runs: Runs, records: Sequence[Record], reading: Reading, most_bytes: float
    ) -> None:
        self._runs, self._records, self._reading = runs, records, reading
        self._most_bytes = most_bytes

    def __repr__(self) -> str:
        # Run folders store this, so it leaves out where and how many at once the runs are made.
        return f"from_command({str(self._runs.command)!r})"

    def _describe(
        self, labels: Labels, *, dim: Dims, member: str | None, along: str | None
    ) -> Description:
        return Description.of(labels, dim=dim, member=member, along=along)

    def _stepper(self, valid: ValidPoints, clock: Clock) -> Stepper:
        timeline = Timeline.of(self._records, self._reading, clock)
        restarts = Restarts(self._runs, self._records, timeline, FlatStates(valid, self._reading))
        return _CommandStepper(restarts, clock, Pruner(self._runs, self._most_bytes))


def from_command(
    command: CommandLine,
    *,
    files: Files,
    folder: str | PathLike[str] = "runs",
    jobs: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
    keep_gb: float = 20,
    convention: str | None = None,
    variables: str | Sequence[str] | None = None,
    grid: GridFiles = None,
    mask: Masks = None,
    standard_names: Mapping[str, str] | None = None,
    periodic: Mapping[str, float] | None = None,
    group: str | None = None,
) -> Model:
    r"""Make a model of a program that advances a restart file: :math:`x(t + \tau) = M_\tau(x(t))`.

    Each state is written into a restart of its own time, and the program runs on that in a folder
    of its own. A run that has finished is not made again, unless the command, a file that it
    names, or the input has changed. So a call that was killed resumes when it is repeated.

    Parameters
    ----------
    command : str or sequence of str
        Such as ``"./forecast.sh {input} {output} {seconds}"``. The program must read the restart
        ``{input}`` and write the one at the end to ``{output}``. ``{start}`` and ``{end}`` are ISO
        times or plain numbers. No shell runs it, and relative paths count from the present folder.
    files : path or sequence of paths
        The model's own restarts, such as the analyses; a name may be a pattern. One must be valid
        at or before the first start.
    folder : path
        Where the runs are made. With an ``executor``, all workers must see it.
    jobs : int, optional
        How many run at once. By default one, or with an ``executor`` as many as that takes.
    executor : concurrent.futures.Executor, optional
        Starts the runs, such as ``client.get_executor()`` of a dask cluster.
    timeout : float, optional
        The seconds after which a run is ended, and counts as failed.
    keep_gb : float
        The gigabytes beyond which the oldest runs are removed from ``folder``.
    convention, variables, grid, mask, standard_names, periodic, group
        How the files are read, as for `xbred.open_states`. All variables of the states that a verb
        passes are written, whatever ``variables`` says.

    Returns
    -------
    Model
        For every verb but `xbred.singular_vectors`, which needs an adjoint.

    See Also
    --------
    xbred.open_states, xbred.to_restarts : Read and write the program's files.
    from_step : A model that runs in Python.

    Examples
    --------
    >>> import sys
    >>> folder = getfixture("tmp_path")
    >>> state = xr.Dataset({"y": ("time", [8.0])}, {"time": [0.0]})
    >>> state.to_netcdf(folder / "start.nc")
    >>> halving = '''
    ... import shutil, sys, netCDF4
    ... with netCDF4.Dataset(shutil.copy(*sys.argv[1:3]), "a") as file:
    ...     file["y"][0] *= 0.5 ** float(sys.argv[3])
    ...     file["time"][0] += float(sys.argv[3])
    ... '''
    >>> command = [sys.executable, "-c", halving, "{input}", "{output}", "{seconds}"]
    >>> model = xbred.models.from_command(command, files=folder / "start.nc", folder=folder)
    >>> state.bred.integrate(model, duration=3).y.item()
    1.0
    """
    reading = Reading.of(convention, variables, grid, mask, standard_names, periodic, group)
    runs = Runs(
        Command.of(command, is_local=executor is None),
        Path(folder).absolute(),
        jobs,
        executor,
        None if timeout is None else checks.positive("timeout", timeout),
    )
    if isinstance(executor, ProcessPoolExecutor):
        # A pool forks its workers at its first task. Were that to happen within a verb, they would
        # inherit the lock on the folder, and keep it after this process has been killed.
        executor.submit(int)
    records = [record for path in expanded(files, "files") for record in records_of(path, reading)]
    if len(records) == 1 and records[0].time is None:
        warn(f"{records[0].path} states no time, so that of the program's output is not checked.")
    else:
        records = in_time_order(records)
    return _FromCommand(runs, records, reading, checks.positive("keep_gb", keep_gb) * 1e9)
