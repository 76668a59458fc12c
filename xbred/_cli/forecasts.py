"""The runs of one cycle of ``xbred breed``: the control and each member, from file to file."""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import BlowUpError
from .._common.progress import progress_bar
from .._conventions.land import is_valid
from .._files import streaming
from .._files.analysis import AnalysisFile
from .._files.choosing import Wishes
from .._files.inputs import Reading
from .._files.reading import loaded, open_netcdf
from .._files.record import file_digest
from .._files.series import copy_whole
from .._programs.run import Run
from .._programs.runs import Request, RunFailure, Runs
from .._programs.timeline import Span, Timeline
from .ledger import Ledger

CONTROL = "control.nc"  # The copy of the last analysis, from which the next control run starts.


def _gaps(path: Path, names: list[str], group: str | None) -> dict[str, tuple[int, int, int]]:
    """How many values each of these variables has, how many are missing, and how many infinite."""
    gaps = {}
    with open_netcdf(path, group, numbers=names) as data:
        for name in (name for name in names if name in data.variables):
            variable, missing, infinite = data.variables[name], 0, 0
            for box in _slabs(variable):
                values = loaded(xr.DataArray(variable[box]), path).variable
                missing += int((values.isnull() | ~is_valid(values)).sum())
                infinite += int(np.isinf(values.values).sum())
            gaps[name] = variable.size, missing, infinite
    return gaps


def _slabs(variable: xr.Variable) -> Iterator[tuple[slice, ...]]:
    """The slices that cut a variable into parts that fit in memory."""
    steps = streaming.slab_sizes(variable, streaming.SLAB_BYTES)
    cuts = [
        [slice(first, first + steps[dim]) for first in range(0, size, steps[dim])]
        for dim, size in variable.sizes.items()
    ]
    return itertools.product(*cuts)


@dataclass(frozen=True)
class Forecasts:
    """The runs from the files in ``latest``, which the ``ledger`` describes."""

    runs: Runs
    latest: Path
    ledger: Ledger
    reading: Reading
    timeline: Timeline
    span: Span
    suffix: str

    def make(self) -> list[Run]:
        """The finished run of the control, and then those of the members."""
        numbers = range(len(self.ledger.entries[-1].sizes))
        files = {"the control": CONTROL} | {f"member {n}": f"member_{n:03}.nc" for n in numbers}
        requests = [
            Request(
                # With its name, even a member that has become equal to another has its own run.
                f"{file} {self.ledger.starts[file]}",
                self.span,
                self.suffix,
                partial(self._copy_start, file),
                self._check,
                lambda run: run.has(run.output),
            )
            for file in files.values()
        ]
        try:
            with progress_bar("runs", len(requests), None) as tick:
                return self.runs.make(requests, tick)
        except RunFailure as failure:
            raise failure.error(list(files)[failure.index]) from None

    def _copy_start(self, file: str, run: Run) -> None:
        if file_digest(self.latest / file) != self.ledger.starts[file]:
            raise ValueError(
                f"{self.latest / file} is gone or has changed since xbred wrote it, and the next "
                "cycle starts from it. Put it back, or pass --overwrite to begin anew."
            )
        copy_whole(self.latest / file, run.input)

    @cached_property
    def _gaps_at_start(self) -> dict[str, tuple[int, int, int]]:
        return _gaps(self.latest / CONTROL, self.ledger.names, self.reading.group)

    def _check(self, run: Run) -> dict[str, str]:
        """Refuse an output of the wrong time, or one without a number at a valid point."""
        self.timeline.check_output(run.output, self.reading, self.span)
        gaps = _gaps(run.output, self.ledger.names, self.reading.group)
        # An output may mark its land otherwise than the input, so new gaps are only a suspicion.
        if gaps != self._gaps_at_start:
            self._check_valid_points(run.output, gaps)
        return {}

    def _check_valid_points(self, output: Path, present: Collection[str]) -> None:
        """Refuse an output that lacks a value which the control had at the start."""
        control, reading = self.latest / CONTROL, replace(self.reading, in_slabs=True)
        # An output may leave out a companion, but no variable of the state.
        state = AnalysisFile.read(control, reading, Wishes()).choice.state
        names = [name for name in self.ledger.names if name in present or name in state]
        start = AnalysisFile.read(control, replace(reading, variables=names), Wishes())
        end = start.read_like(output).data.variables
        for name in names:
            start.description.layout.check_sizes(end[name], "its output")
        broken = [
            name
            for name in names
            if (start.state.variables[name].notnull() & ~np.isfinite(end[name])).any()
        ]
        if broken:
            raise BlowUpError(
                f"its output has NaN, infinite or missing values in {listing(broken)}"
            )
