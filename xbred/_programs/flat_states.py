"""Move a verb's flat states into and out of a model's files."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from .._common.errors import BlowUpError
from .._files import atomic
from .._files.analysis import AnalysisFile
from .._files.choosing import Wishes
from .._files.inputs import Reading
from .._files.outputs import unpacked_for, write_state
from .._files.reading import NETCDF_LOCK
from .._files.to_restarts import fitted
from .._kernels.arrays import Array
from .._kernels.hashing import digest
from .._labels.labels import Labels
from .._state.align import on_grid
from .._state.layout import STATE, Layout
from .._state.valid_points import ValidPoints


@dataclass(frozen=True)
class FlatStates:
    """The flat states of one verb, which have these ``valid`` points, and the way to read files."""

    valid: ValidPoints
    reading: Reading

    @cached_property
    def _layout(self) -> Layout:
        """The layout of one state, without the input's times and members."""
        layout = self.valid.layout
        stale = {*layout.labels.time_names, *layout.labels.roles.names["member"], "delta"}
        fields = tuple(replace(field, order=()) for field in layout.fields)
        frame = layout.fixed.drop_vars(stale, errors="ignore")
        return replace(layout, fields=fields).with_frame(frame, {}, None)

    @cached_property
    def signature(self) -> str:
        """A digest of what the values of a stored state stand for."""
        fields = sorted(
            (field.name, sorted(field.sizes.items()), str(field.attrs.get("units")))
            for field in self._layout.fields
        )
        return digest(repr((fields, self._layout.dtype.name)))

    def stored(self, state: Array) -> Array:
        """A state with its land, in an order that does not depend on that of the user's data."""
        values = np.empty(self._layout.size, self._layout.dtype)
        values[self._layout.canonical_rank] = self.valid.expand(state)
        return values

    def restored(self, values: Array) -> Array:
        """The state that `stored` was given."""
        return self.valid.select(values[self._layout.canonical_rank])

    def digest(self, state: Array) -> str:
        """Stands for a state's values. Adding zero makes -0.0 the same as 0.0."""
        return digest([self.signature, self.stored(state + 0)])

    def open(self, path: Path) -> AnalysisFile:
        """A file of one record."""
        with NETCDF_LOCK:
            return AnalysisFile.read(
                path, replace(self.reading, variables=self._layout.names), Wishes()
            )

    def read(self, state: xr.Dataset, path: Path) -> Array:
        """The flat state of a file's standardized state."""
        with NETCDF_LOCK:
            data = on_grid(Labels.of(state), self._layout, str(path), difference=False).data
            return self.valid.select(self._layout.stack(data).values.ravel())

    def read_output(self, path: Path, like: AnalysisFile, alike: xr.Dataset | None) -> Array:
        """The state that a run has written, which must be finite.

        ``alike`` is what ``like.read_if_alike`` has made of the file.
        """
        if alike is None:
            labelled = self.open(path).state
        else:
            labelled = like.state.copy()
            for name in like.names:
                labelled.variables[name].data = alike.variables[name].data
        state = self.read(labelled, path)
        if not (is_finite := np.isfinite(state)).all():
            name = self.valid.name_at(int(np.argmin(is_finite)))
            raise BlowUpError(f"its output has NaN, infinite or missing values in {name!r}")
        return state

    def write(self, state: Array, like: AnalysisFile, target: Path) -> None:
        """Write a state into a copy of a file."""
        labelled = self._layout.unstack(xr.Variable(STATE, self.valid.expand(state)))
        with NETCDF_LOCK:
            values = fitted(labelled, like)
            with atomic.writing(target, like.stored.nbytes):
                write_state(like, values, target, unpacked_for(like, [values]))
