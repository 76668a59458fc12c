"""``xbred breed``: the loop of runs and rescalings, which resumes where it was stopped."""

import itertools
import secrets
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, replace
from functools import partial
from io import StringIO
from pathlib import Path

import numpy as np

from .._breeding.measures import dimension, norm
from .._common.checks import listing
from .._files import atomic
from .._files.inputs import Reading
from .._files.lock import locked
from .._files.outputs import VECTORS
from .._files.reading import open_netcdf
from .._files.record import ELSEWHERE_OR_OVERWRITE, Outputs, claim_outputs
from .._files.series import Record, copy_whole, expanded
from .._kernels.arrays import Array
from .._kernels.hashing import digest, file_blocks
from .._programs.command import Command, changed_files
from .._programs.run import Run, suffix_for
from .._programs.runs import Runs
from . import breed_flags, growth, history, reading, summary
from .control import Control
from .forecasts import CONTROL, Forecasts
from .ledger import Entry, Ledger, settings_of
from .one_cycle import Cycle, CycleFiles, do_cycle
from .screen import say

_LATEST, _RUNS, _HISTORY, _FIGURE = "latest", "runs", "history.nc", "growth.png"


def define(parser: ArgumentParser) -> None:
    """Add the arguments of ``xbred breed``."""
    breed_flags.define(parser)
    parser.set_defaults(run=_run)


@dataclass(frozen=True)
class _Breeding:
    """One call of the command, in a folder that it has locked."""

    options: Namespace
    reading: Reading
    control: Control
    runs: Runs
    ledger: Ledger

    @property
    def out(self) -> Path:
        return Path(self.options.out)

    @property
    def now(self) -> str:
        """The time of the last cycle that is done, in words."""
        return self.control.timeline.with_unit(self.ledger.entries[-1].time)

    @contextmanager
    def _latest(self, analysis: Path, inputs: Sequence[Path]) -> Iterator[Outputs]:
        """Take ``latest`` for a new cycle, which begins with a copy of its analysis."""
        folder, overwrite = self.out / _LATEST, self.options.overwrite
        with claim_outputs(folder, "cycle", overwrite=overwrite, sealed=VECTORS) as outputs:
            outputs.check([CONTROL, VECTORS], inputs)
            copy_whole(analysis, outputs.stage(CONTROL))
            yield outputs

    def _step(self, files: CycleFiles) -> AbstractContextManager[Cycle]:
        # The cold start has the seed itself, and so the vectors that `xbred cycle` would make.
        number, seed = len(self.ledger.entries), self.ledger.seed
        rng = np.random.default_rng([seed, number]) if number else seed
        folder = partial(self._latest, files.analysis)
        return do_cycle(self.options, self.reading, files, folder, rng)

    def _commit(self, cycle: Cycle, entry: Entry) -> None:
        """Make a cycle count as done."""
        self.ledger.entries.append(entry)
        self.ledger.starts, self.ledger.names = dict(cycle.digests), cycle.analysis.names
        self.control.note_seen(self.ledger)
        self.ledger.save(self.out)

    def cold_start(self) -> None:
        """Make the first vectors, and say how the files are read."""
        record = self.control.records[0]
        earlier = expanded(self.options.earlier, "--from") if self.options.earlier else []
        time = self.control.timeline.text(self.control.time_of(record))
        with (
            record.alone(self.runs.folder) as analysis,
            self._step(
                CycleFiles(analysis, cold_start=self.options.members, earlier=earlier)
            ) as cycle,
        ):
            summary.of_reading(replace(cycle.analysis, path=record.path))
            summary.of_zeros(cycle.analysis, cycle.changed, cycle.norm, white_noise=not earlier)
            summary.of_variables(cycle.analysis, cycle.changed)
            with open_netcdf(self.out / _LATEST / VECTORS) as stored:
                vectors = (
                    stored.chunk(member=1) if cycle.analysis.reading.in_slabs else cycle.vectors
                )
                sizes = norm(vectors, cycle.norm).values.ravel()
                spanned = (
                    growth.dimension_of(vectors) or dimension(vectors, cycle.norm).values.item()
                )
        self.ledger.earlier = _digests(earlier)
        self._commit(
            cycle, Entry(time, record.digest(), sizes.tolist(), [0.0] * sizes.size, spanned)
        )
        source = "differences" if earlier else "white noise (--from gives one by differences)"
        say(f"Cold start at {self.now} from {source}, dimension {spanned:.2f}.")

    def cycle(self, end: float, record: Record | None) -> None:
        """Run the model up to ``end``, and rescale. Without a record the control run goes on."""
        ledger, timeline = self.ledger, self.control.timeline
        span = timeline.span(timeline.number(ledger.entries[-1].time), end)
        suffix = suffix_for(self.control.records[0].path)
        runs = Forecasts(
            self.runs, self.out / _LATEST, ledger, self.reading, timeline, span, suffix
        ).make()
        control, *members = (run.output for run in runs)
        with (
            (record or Record(control)).alone(self.runs.folder) as analysis,
            redirect_stdout(StringIO()),  # One line is printed for a cycle, and no summary.
            self._step(CycleFiles(analysis, control, members)) as cycle,
        ):
            grown, sizes = growth.sizes_of(cycle.vectors)
        factors = grown / ledger.entries[-1].sizes
        spanned = growth.dimension_of(cycle.vectors) or 0.0
        ledger.used = {name: content for run in runs for name, content in run.used.items()}
        identity = record.digest() if record else None
        self._commit(cycle, Entry(span.end, identity, sizes.tolist(), _logs(factors), spanned))
        print(
            f"Cycle {ledger.cycles} to {self.now}: median growth {np.median(factors):.2f} "
            f"({factors.min():.2f} to {factors.max():.2f}), dimension {spanned:.2f} of "
            f"{factors.size}",
            flush=True,
        )
        growth.warn_of_extremes(factors)

    def remove_old_runs(self) -> None:
        """Remove all runs but those of the cycle to come."""
        now = self.ledger.entries[-1].time if self.ledger.entries else None
        for run in map(Run, self.runs.folders()):
            if run.is_ours and run.span.start != now and not run.is_running:
                run.remove()

    def note_changes(self, others: Sequence[str] = ()) -> None:
        """Refuse to go on if the command's files or ``others`` have changed, unless accepted."""
        files = changed_files(self.ledger.used, self.runs.command.dependencies())
        if not (changes := [*others, *files]):
            return
        what = listing(changes, quoted=False)
        if not self.options.accept_changes:
            raise ValueError(
                f"Since cycle {self.ledger.cycles} of {self.out}, this has changed: "
                f"{what}. Pass --accept-changes to go on from there, or --overwrite to begin anew."
            )
        self.ledger.used = {}  # The next cycle records the files as they are now.
        self.ledger.changes.append(f"After cycle {self.ledger.cycles} this was changed: {what}.")
        say(self.ledger.changes[-1])

    def _claim(self, name: str) -> AbstractContextManager[Outputs]:
        """Take the folder for one file. Each has its own record, so that the other stays."""
        return claim_outputs(self.out, f"breed {name}", overwrite=self.options.overwrite)

    def write_history(self) -> None:
        """Write the growth and the dimension of all cycles that are done."""
        with self._claim(_HISTORY) as outputs:
            outputs.stage_netcdf(_HISTORY, history.history(self.ledger, self.control.timeline))
            outputs.publish()

    def write_figure(self) -> None:
        """Draw them, and the latest vector."""
        data = history.history(self.ledger, self.control.timeline)
        with self._claim(_FIGURE) as outputs:
            picture = history.figure(data, self.out / _LATEST, self.options.measure or [])
            outputs.stage_bytes(_FIGURE, picture)
            outputs.publish()


def _logs(factors: Array) -> list[float]:
    with np.errstate(divide="ignore"):  # A member that has died grew by minus infinity.
        return list(map(float, np.log(factors)))


def _digests(paths: Sequence[Path]) -> dict[str, str]:
    return {str(path.absolute()): digest(file_blocks(path)) for path in paths}


def _check_new(options: Namespace) -> None:
    """Refuse a folder without a ledger whose files a new breeding run would replace."""
    needed = [options.out / name for name in (_HISTORY, _FIGURE, f"{_LATEST}/{VECTORS}")]
    if taken := [path for path in needed if path.exists()]:
        raise ValueError(
            f"{options.out} holds {listing(taken)}, but no breeding to resume. "
            + ELSEWHERE_OR_OVERWRITE
        )


def _present_earlier(options: Namespace) -> dict[str, str]:
    """The digests of the files of --from. They may be deleted once the cold start is made."""
    paths: list[Path] = []
    for name in options.earlier or ():
        with suppress(ValueError):
            paths += expanded(name, "--from")
    return _digests(paths)


def _resumed(options: Namespace, reading: Reading, runs: Runs, ledger: Ledger) -> _Breeding | None:
    """The breeding that a ledger describes, or None if its cold start is to be made anew."""
    control = Control.of(options, reading, ledger if ledger.cycles else None)
    settings, earlier = settings_of(options), _present_earlier(options)
    analyses = control.changed_analyses(ledger)
    changes = [
        *ledger.changed_flags(settings, options.out),
        *map(str, dict.fromkeys(analyses.values())),
        # More files may match the pattern of --from by now, but the cold start is long made.
        *(path for path in earlier if ledger.earlier.get(path, earlier[path]) != earlier[path]),
    ]
    # Before the first cycle is done, nothing is lost by a new cold start.
    is_other_start = earlier != ledger.earlier and bool(earlier or not options.earlier)
    if not ledger.cycles and (changes or is_other_start):
        return None
    breeding = _Breeding(options, reading, control, runs, ledger)
    breeding.note_changes(changes)
    ledger.settings = settings
    ledger.accepted += analyses
    ledger.earlier |= {path: earlier[path] for path in ledger.earlier if path in earlier}
    return breeding


def _breeding(options: Namespace, reading: Reading, runs: Runs) -> _Breeding:
    """The breeding that the folder holds if it is that of these flags, or else a new one."""
    stored = None if options.overwrite else Ledger.read(options.out)
    if stored is None and not options.overwrite:
        _check_new(options)
    if stored and stored.entries and (resumed := _resumed(options, reading, runs, stored)):
        return resumed
    control = Control.of(options, reading, None)
    # A seed that was drawn stays, so that the runs which are finished stay of use.
    drawn = stored.seed if stored else secrets.randbits(32)
    ledger = Ledger(settings_of(options), drawn if options.seed is None else options.seed)
    ledger.save(options.out)
    return _Breeding(options, reading, control, runs, ledger)


def _executor(address: str | None, stack: ExitStack) -> Executor | None:
    if address is None:
        return None
    from distributed import Client

    client = stack.enter_context(Client(address, set_as_default=False, timeout=15))
    return client.get_executor()


def _run(options: Namespace) -> None:
    breed_flags.check(options)
    command = Command.of(options.command, is_local=options.scheduler is None)
    how_to_read = replace(reading.reading_of(options), times_are_checked=True)
    atomic.make_folder(options.out)
    with ExitStack() as stack:
        stack.enter_context(locked(options.out))
        executor, folder = _executor(options.scheduler, stack), options.out.absolute() / _RUNS
        runs = Runs(command, folder, options.jobs, executor, options.timeout)
        stack.enter_context(runs.turn())
        breeding = _breeding(options, how_to_read, runs)
        ledger, control = breeding.ledger, breeding.control
        if ledger.entries:
            say(f"Resuming at {breeding.now}, after cycle {ledger.cycles}.")
        else:
            breeding.cold_start()
        breeding.remove_old_runs()
        breeding.write_history()
        ends = control.after(control.timeline.number(ledger.entries[-1].time))
        most = None if options.cycles is None else max(options.cycles - ledger.cycles, 0)
        for end, record in itertools.islice(ends, most):
            breeding.note_changes()
            breeding.cycle(end, record)
            breeding.remove_old_runs()
            breeding.write_history()
        ledger.save(options.out)
        breeding.write_figure()
    say(
        f"Cycles done: {ledger.cycles}. {options.out} has {_HISTORY}, {_FIGURE}, and in "
        f"{_LATEST}/ the members at {breeding.now}."
    )
