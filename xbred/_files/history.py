"""Read states of any times onto the analysis's grid, for a cold start from their differences."""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._labels.grid_matching import check_same_place
from .._labels.labels import Labels
from .._state.align import on_grid
from .analysis import AnalysisFile


@dataclass(frozen=True)
class _Record:
    """One state of a file. Its valid time is None if the file does not state one."""

    path: Path
    time: Any
    fields: dict[str, xr.Variable]

    def digest(self, names: Sequence[str]) -> bytes:
        """Tell states apart in single precision, which is all that a history file may keep."""
        digest = hashlib.sha256()
        for name in names:
            # One level at a time is read, so that the order does not depend on a file's chunks.
            field = self.fields[name]
            for part in field if field.ndim > 2 else [field]:
                digest.update(np.nan_to_num(part.values.astype(np.float32) + 0).tobytes())
        return digest.digest()


def _records(analysis: AnalysisFile, path: Path, labels: Labels) -> Iterator[_Record]:
    """Each state that lies along the batch dimensions of a file, with the analysis's land."""
    layout, data, last = analysis.description.layout, labels.data, last_state(analysis)
    batch = {
        str(dim): size
        for field in layout.fields
        for dim, size in data.variables[field.name].sizes.items()
        if dim not in field.sizes
    }
    times = labels.time
    for position in itertools.product(*map(range, batch.values())):
        index = dict(zip(batch, position, strict=True))
        fields = {
            field.name: data.variables[field.name]
            .isel(index, missing_dims="ignore")
            .where(last.variables[field.name].notnull())
            .transpose(*field.sizes)
            for field in layout.fields
        }
        time = np.ravel(times.labels)[index.get(str(times.dim), 0)] if times else None
        yield _Record(path, time, fields)


def last_state(analysis: AnalysisFile) -> xr.Dataset:
    """The last state of the analysis, without any time."""
    labels, batch = analysis.description.layout.labels, analysis.description.layout.batch
    timeless = analysis.state.drop_vars(labels.time_names, errors="ignore")
    return timeless.isel(dict.fromkeys(batch, -1), drop=True)


def states_with_analysis(analysis: AnalysisFile, paths: Sequence[Path]) -> xr.Dataset:
    """The different states of these files and the analysis, along a ``time`` that numbers them.

    They are in the order of their valid times if all have one, and else in the order given.
    """
    layout = analysis.description.layout
    records: list[_Record] = []
    for path in paths:
        labels = on_grid(analysis.read_like(path), layout, str(path), difference=False)
        check_same_place(labels.data, layout.frame, str(path))
        records += _records(analysis, path, labels)
    records += _records(analysis, analysis.path, Labels.of(analysis.state))
    # Of equal states the last stays, which is the analysis if that is among them.
    records = list({record.digest(analysis.choice.state): record for record in records}.values())
    if len(records) < 2:
        raise ValueError(
            "The files of --from hold only the state of the analysis, so there is no difference "
            "to start from. Give states of other times."
        )
    with suppress(TypeError):  # Absent times, and dates of two calendars, have no order.
        records = sorted(records, key=lambda record: record.time)
    last = last_state(analysis)
    data = last.assign_coords(time=np.arange(len(records), dtype=float))
    for field in layout.fields:
        parts = [(record.path, record.fields[field.name]) for record in records]
        data[field.name] = xr.Variable(
            ("time", *field.sizes), analysis.reading.stacked(parts), last[field.name].attrs
        )
    return data
