"""The runs of one cycle of ``xbred breed``: the control and each member, from file to file."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import BlowUpError
from .._common.progress import progress_bar
from .._files import streaming
from .._files.analysis import AnalysisFile
from .._files.choosing import Wishes
from .._files.inputs import Reading
from .._files.reading import value_counts
from .._files.record import file_digest
from .._files.series import copy_whole
from .._programs.run import Run
from .._programs.runs import Request, RunFailure, Runs
from .._programs.timeline import Span, Timeline
from .ledger import Ledger

CONTROL = "control.nc"  # The copy of the last analysis, from which the next control run starts.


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
    def _start(self) -> AnalysisFile:
        """The control at the start, with the variables that are bred."""
        reading = replace(self.reading, variables=self.ledger.names)
        # As many states are counted as the cycle will read, so that large ones stay in slabs.
        wishes = Wishes(new_states=len(self.ledger.entries[-1].sizes))
        return AnalysisFile.read(self.latest / CONTROL, reading, wishes)

    def _check(self, run: Run) -> dict[str, str]:
        """Refuse an output of the wrong time, or one without a number at a valid point."""
        start = self._start
        with streaming.streaming():
            if (end := self.timeline.check_output(run.output, start, self.span)) is None:
                start = self._start_for(run.output)
                end = start.read_like(run.output).data
            broken = [name for name in start.names if _has_gaps(start, end, name)]
        if broken:
            raise BlowUpError(
                f"its output has NaN, infinite or missing values in {listing(broken)}"
            )
        return {}

    def _start_for(self, output: Path) -> AnalysisFile:
        """`_start` without the companions that an output lacks. It must have all of the state."""
        names, control = self.ledger.names, self.latest / CONTROL
        if len(present := value_counts(output, self.reading.group, names)) == len(names):
            return self._start
        reading = replace(self.reading, in_slabs=True)
        state = AnalysisFile.read(control, reading, Wishes()).choice.state
        names = [name for name in names if name in present or name in state]
        return AnalysisFile.read(control, replace(reading, variables=names), Wishes())


def _has_gaps(start: AnalysisFile, end: xr.Dataset, name: str) -> bool:
    """Whether a variable lacks a number at the end where it had one at the start."""
    start.description.layout.check_sizes(end.variables[name], "its output")
    gaps = ~np.isfinite(end.variables[name])
    # The start is read only if there are any.
    return bool(gaps.any() and (gaps & start.state.variables[name].notnull()).any())
