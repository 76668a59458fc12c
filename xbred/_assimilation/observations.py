"""Observations as flat vectors, and what each member predicts for them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeAlias, cast

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._grid.description import Description
from .._grid.grid import Grid
from .._kernels.arrays import Array
from .._labels.batch_matching import match_batch
from .._labels.grid_matching import find_labels, match_grid, match_scalars, refuse_extra_dims
from .._labels.labels import Labels, read, read_argument
from .._metadata.arguments import as_dataset, from_numbers
from .._metadata.conversion import Conversion, conversion
from .._metadata.decoding import checked_for_unwritten
from .._metadata.variables import Variables, as_floats
from .._observing.interpolation import Interpolate, Stencil, stencil_of
from .._observing.sampling import OBSERVED
from .._observing.table_of_state import read_table
from .._observing.tables import Table, find_table
from .._state.align import ByVariable, by_variable
from .._state.layout import STATE, Field, Layout
from .._time.instants import Instants
from .row_times import at_times_of, warn_if_times_differ
from .screening import without_report
from .table_arguments import (
    error_columns,
    errors_of_rows,
    keeps_its_dimensions,
    warn_of_dropped,
    with_a_row,
    with_columns,
)

Function: TypeAlias = Callable[[xr.Dataset], xr.Dataset]
Operator: TypeAlias = Function | Interpolate
Errors: TypeAlias = ByVariable | str | Mapping[str, float | str | xr.DataArray]

# What errors call the result of the user's operator, and the observations.
_PREDICTED = "The operator's result"
_WHAT = "obs"


def _columns_of(observed: Field, obs: xr.Dataset, source: Layout, what: str) -> Array:
    """Where one observed variable's values lie in the flat state of ``source``."""
    field = next(field for field in source.fields if field.name == observed.name)
    column = xr.Variable((), 0)
    for dim, size in field.sizes.items():
        if dim in obs.variables and dim in source.frame.variables:
            labels = obs.variables[dim]
            positions = find_labels(source.frame.variables[dim], labels, dim, what)
            index = xr.Variable(labels.dims, positions)
        elif observed.sizes.get(dim) == size:
            # Without labels to look up, the observations must cover the whole dimension.
            match_grid(
                obs, source.frame, [dim, *(d for d in field.sizes if d not in obs.indexes)], _WHAT
            )
            index = xr.Variable(dim, np.arange(size))
        else:
            raise ValueError(
                f"{_WHAT} of {field.name!r} does not say where it lies along {dim!r}. Give it "
                "that coordinate, or pass operator=xbred.Interpolate() or a function."
            )
        column = column * size + index
    refuse_extra_dims(observed.sizes, column.dims, f"The observed {field.name!r}")
    return field.span.start + observed.spread(column)


@dataclass(frozen=True)
class Observations:
    """Observations lined up with an ensemble.

    Attributes
    ----------
    layout : The map between the flat vector and the Dataset ``obs``.
    values, std : Along their batch dimensions and `OBSERVED`.
    """

    layout: Layout
    values: xr.Variable
    std: xr.Variable

    @classmethod
    def of(cls, obs: xr.Dataset, error_std: ByVariable, batch: set[str]) -> "Observations":
        """Flatten and check the observations and their errors."""
        dims = [str(dim) for dim in obs.dims if dim not in batch]
        layout = Description.of(Labels.of(obs), dim=dims).layout
        deviations = by_variable(error_std, layout, "error_std")
        for field in layout.fields:
            deviation, values = deviations[field.name], obs.variables[field.name]
            what = f"error_std of {field.name!r}"
            refuse_extra_dims(deviation.dims, [*field.sizes, *layout.batch], what)
            bad = ~((deviation > 0) & (deviation < np.inf))
            if bad.any() and (not deviation.ndim or (bad & values.notnull()).any()):
                raise ValueError(f"{what} must be positive wherever there is an observation.")
            if values.chunks is None and np.isinf(values.values).any():
                raise ValueError(
                    f"{_WHAT} of {field.name!r} has infinite values. Mark gaps with NaN."
                )
        values, std = (
            xr.Variable((*matrix.dims[:-1], OBSERVED), matrix.data.astype(np.float64, copy=False))
            for matrix in (layout.stack(obs), layout.stack(deviations))
        )
        return cls(layout, checked_for_unwritten(values, _WHAT), std)

    @property
    def groups(self) -> Array:
        """The number of each observation's variable."""
        sizes = [field.size for field in self.layout.fields]
        return np.repeat(np.arange(len(sizes)), sizes)

    def _check_names(self, source: Layout, what: str) -> None:
        """Refuse observed variables that ``source`` lacks."""
        if unknown := [name for name in self.layout.names if name not in source.names]:
            raise ValueError(
                f"{what} lacks the observed variables {listing(unknown)}; it has "
                f"{listing(source.names)}. Drop them, or pass an operator= that makes them."
            )

    def columns(self, source: Layout, what: str = "The state") -> Array:
        """Where the observed values lie in the flat state of ``source``."""
        self._check_names(source, what)
        frame, fixed = self.layout.frame, Labels.of(source.fixed)
        match_scalars(frame.drop_vars(source.state_sizes, errors="ignore"), fixed, _WHAT)
        return np.concatenate([_columns_of(f, frame, source, what) for f in self.layout.fields])

    def in_units_of(self, source: Layout) -> "Observations":
        """The observations and their errors in the units of the state, or of what is predicted."""
        attrs = {field.name: field.attrs for field in source.fields}
        conversions = [
            conversion(field.name, field.attrs, attrs[field.name], _WHAT, difference=False)
            or Conversion()
            for field in self.layout.fields
        ]
        if set(conversions) == {Conversion()}:
            return self
        factor = xr.Variable(OBSERVED, np.array([item.factor for item in conversions])[self.groups])
        offset = xr.Variable(OBSERVED, np.array([item.offset for item in conversions])[self.groups])
        fields = tuple(
            replace(field, attrs=field.attrs | {"units": attrs[field.name].get("units", "1")})
            for field in self.layout.fields
        )
        layout = replace(self.layout, fields=fields)
        return Observations(layout, self.values * factor + offset, self.std * factor)

    def predicted_columns(self, predicted: Layout) -> Array:
        """Where the observed values lie in what an operator gave."""
        # An operator may take the nearest grid point, whose position is not the station's.
        frame = predicted.frame
        positions = [name for name in frame.coords if name not in frame.dims and frame[name].ndim]
        without_positions = replace(predicted.labels, data=frame.drop_vars(positions))
        return self.columns(replace(predicted, labels=without_positions), _PREDICTED)

    def predict(
        self, operator: Function, ensemble: xr.Dataset, member: str, batch: dict[str, int]
    ) -> tuple[xr.Variable, Layout]:
        """What the operator gives for each observation, and the layout of all that it gave."""
        what = _PREDICTED
        # The operator gets a copy, since it may change its argument in place.
        labels = read_argument(operator(ensemble.copy(deep=True)), self.layout.names, what)
        result = labels.data
        if member not in result.dims:
            raise ValueError(f"{what} lacks the dimension {member!r}.")
        result = match_grid(result, ensemble, batch, what)
        dims = [str(dim) for dim in result.dims if dim not in batch]
        result = as_floats(result, self.layout.names)
        layout = Description.of(replace(labels, data=result), dim=dims, member=member).layout
        matrix = layout.stack(result).isel({STATE: self.predicted_columns(layout)})
        return xr.Variable((*matrix.dims[:-1], OBSERVED), matrix.data), layout

    def stencil(self, grid: Grid, operator: Operator | None) -> Stencil | None:
        """The columns that each observation sees; None if the user's operator decides that."""
        if operator is None:
            return Stencil(self.columns(grid.layout))
        if not isinstance(operator, Interpolate):
            return None
        self._check_names(grid.layout, "The state")
        return stencil_of(grid, self.layout)


@dataclass(frozen=True)
class ObservationArguments:
    """The arguments ``obs`` and ``error_std``. A table's times, one for each row, stand apart."""

    labels: Labels
    error_std: ByVariable
    table: Table | None

    @property
    def row_times(self) -> Instants | None:
        """The time of each row, if ``obs`` is a table with times."""
        if self.table and not self.table.rows.count:
            raise ValueError("obs has no rows, so it has no times. Use forecast to run without.")
        return self.table.times if self.table else None


def read_observations(
    obs: object, error_std: Errors, state: Description, operator: Operator | None
) -> ObservationArguments:
    """Read ``obs`` and ``error_std``, and bring a table into the form of the state.

    Beside floating variables, one of integers is observed only if the state or the operator's
    result has it too. Otherwise it is taken for something like a station number.
    """
    if not (callable(operator) or isinstance(operator, Interpolate | None)) or isinstance(
        operator, type
    ):
        raise TypeError(
            "operator must be xbred.Interpolate() or a function from Dataset to Dataset, not "
            f"{operator!r}."
        )

    @cache
    def predicted_names() -> list[Hashable]:
        """The variables that can be predicted. Finding them may cost a call of the operator."""
        predicted = operator(state.data.copy(deep=True)) if callable(operator) else state.data
        return list(as_dataset(predicted, _PREDICTED).data_vars)

    layout = state.layout
    # A DataArray keeps its name if that may be predicted. Else it takes the state's name.
    named = isinstance(obs, xr.DataArray) and (callable(operator) or obs.name in layout.names)
    labels = read_argument(from_numbers(obs, layout.names), [] if named else layout.names, "obs")
    errors, data = with_columns(error_std, labels.data), labels.data
    table = None
    if not callable(operator):
        table = read_table(data, layout)
    elif _has_rows(labels, layout):
        table = read_table(data, layout, predicted=list(map(str, predicted_names())))
    if table:
        columns, is_flat = error_columns(errors), not keeps_its_dimensions(table, layout)
        data = with_a_row(table, layout) if is_flat else cast(xr.Dataset, table.as_stored)
        if not callable(operator):
            warn_of_dropped(table, layout, columns)
        data = data.drop_vars(
            [name for name in columns if name in data.data_vars and name not in layout.names]
        )
        errors, table = errors_of_rows(errors, table, is_flat), table if is_flat else None
    variables = Variables.of(data)
    integers = variables.whole_numbers
    if integers and variables.state:
        integers = [name for name in integers if name in predicted_names()]
    labels = Labels.of(as_floats(data, integers)).with_state(list(layout.state_sizes))
    return ObservationArguments(labels, errors, table)


def _has_rows(labels: Labels, state: Layout) -> bool:
    """Whether what a user's operator predicts is a table.

    The times of one platform are none, since the operator gives one value for each time.
    """
    data = labels.data
    if len(data.dims) != 1 or set(data.dims) & set(labels.roles.dims["time"]):
        return False
    return find_table(data, {name: {} for name in state.names}, (), state.state_sizes) is not None


def read_ensemble(ensemble: object, obs: object) -> Labels:
    """Read the ensemble. Its integers are state if they are observed, or if it has nothing else."""
    labels = read(ensemble)
    labels = Labels.of(without_report(labels.data))
    variables = Variables.of(labels.data)
    observed = list(obs.data_vars) if isinstance(obs, xr.Dataset) else [getattr(obs, "name", None)]
    integers = [name for name in variables.whole_numbers if name in observed or not variables.state]
    return replace(labels, data=as_floats(labels.data, integers)) if integers else labels


def line_up(
    arguments: ObservationArguments, state: Layout, *, cycling: bool = False
) -> Observations:
    """Flatten the observations at the ensemble's batch labels.

    With ``cycling`` they keep all their times. Otherwise those at the ensemble's times are taken.
    """
    obs, dims = arguments.labels, [dim for dim in state.batch if dim != state.member]
    time = obs.time.dim if cycling and obs.time else None
    table = arguments.table
    if table and table.has_times and table.rows.count and not cycling:
        if state.labels.time is None:
            warn_if_times_differ(table)
        elif table.times:
            obs = at_times_of(obs, table.times, state)
    if cycling or (table and table.has_times):
        data = match_grid(obs.data, state.frame, dims, _WHAT, superset=True)
    else:
        data = match_batch(obs, state.labels, dims, _WHAT, member=state.member)
    batch = obs.roles.batch() - set(state.state_sizes) | set(dims)
    observations = Observations.of(data, arguments.error_std, batch)
    refuse_extra_dims(observations.values.dims, [*dims, time or OBSERVED, OBSERVED], "obs")
    return observations
