"""The runs of one cycle of ``xbred breed``: the control and each member, from file to file."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from .._common.checks import listing
from .._common.errors import BlowUpError
from .._common.progress import progress_bar
from .._conventions.land import is_valid
from .._files.choosing import Wishes
from .._files.inputs import AnalysisFile, Reading
from .._files.reading import loaded, open_netcdf
from .._files.record import file_digest
from .._files.series import copy_whole
from .._programs.run import Run
from .._programs.runs import Request, RunFailure, Runs
from .._programs.timeline import Span, Timeline
from .ledger import Ledger

CONTROL = "control.nc"  # The copy of the last analysis, from which the next control run starts.


def _gaps(path: Path, names: list[str], group: str | None) -> dict[str, tuple[int, int]]:
    """How many values of each variable are missing, and how many infinite."""
    with open_netcdf(path, group, numbers=names) as data:
        gaps = {}
        for name in (name for name in names if name in data.variables):
            values = loaded(data[name], path).variable
            missing = values.isnull() | ~is_valid(values)
            gaps[name] = int(missing.sum()), int(np.isinf(values.values).sum())
        return gaps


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
    def _gaps_at_start(self) -> dict[str, tuple[int, int]]:
        return _gaps(self.latest / CONTROL, self.ledger.names, self.reading.group)

    def _check(self, run: Run) -> dict[str, str]:
        """Refuse an output of the wrong time, or one without a number at a valid point."""
        self.timeline.check_output(run.output, self.reading, self.span)
        gaps = _gaps(run.output, self.ledger.names, self.reading.group)
        # An output may mark its land otherwise than the input, so new gaps are only a suspicion.
        if suspects := [name for name in gaps if gaps[name] != self._gaps_at_start.get(name)]:
            reading = replace(self.reading, variables=self.ledger.names, in_slabs=True)
            start = AnalysisFile.read(self.latest / CONTROL, reading, Wishes())
            end = start.read_like(run.output).data.variables
            if broken := [
                name
                for name in suspects
                if (start.state.variables[name].notnull() & ~np.isfinite(end[name])).any()
            ]:
                raise BlowUpError(
                    f"its output has NaN, infinite or missing values in {listing(broken)}"
                )
        return {}
