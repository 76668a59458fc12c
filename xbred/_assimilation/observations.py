"""Observations as flat vectors, and what each member predicts for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._grid.description import Description
from .._grid.grid import Grid
from .._grid.sites import Sites
from .._kernels.arrays import Array
from .._labels.arguments import as_dataset, from_numbers
from .._labels.conversion import Conversion, conversion
from .._labels.decoding import written
from .._labels.labels import Labels, read, read_partner
from .._labels.matching import find_labels, match_grid, match_scalars, refuse_extra_dims
from .._labels.timing import match_batch
from .._labels.variables import Variables, as_floats
from .._state.layout import STATE, Field, Layout
from .._state.partners import ByVariable, by_variable

Operator: TypeAlias = Callable[[xr.Dataset], xr.Dataset]

OBSERVED = "_observed"
_PREDICTED = "The operator's result"
_WHAT = "obs"


def _columns_of(observed: Field, obs: xr.Dataset, source: Layout, what: str) -> Array:
    """Where one observed variable's values lie in the flat state of ``source``."""
    field = next(field for field in source.fields if field.name == observed.name)
    column = xr.Variable((), 0)
    for dim, size in field.sizes.items():
        if dim in obs.variables and dim in source.frame.variables:
            labels = obs.variables[dim]
            found = find_labels(source.frame.variables[dim], labels, dim, what)
            index = xr.Variable(labels.dims, found)
        elif observed.sizes.get(dim) == size:
            match_grid(
                obs, source.frame, [dim, *(d for d in field.sizes if d not in obs.indexes)], _WHAT
            )
            index = xr.Variable(dim, np.arange(size))
        else:
            raise ValueError(
                f"{_WHAT} of {field.name!r} does not say where it lies along {dim!r}. Give it "
                "that coordinate, or pass an operator= that maps the state to it."
            )
        column = column * size + index
    refuse_extra_dims(observed.sizes, column.dims, f"The observed {field.name!r}")
    return field.span.start + observed.spread(column)


@dataclass(frozen=True)
class Observations:
    """Observations lined up with an ensemble.

    Attributes
    ----------
    layout : Their own layout.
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
        return cls(layout, written(values, _WHAT), std)

    @property
    def groups(self) -> Array:
        """The number of each observation's variable."""
        sizes = [field.size for field in self.layout.fields]
        return np.repeat(np.arange(len(sizes)), sizes)

    def columns(self, source: Layout, what: str = "The state") -> Array:
        """Where the observed values lie in the flat state of ``source``."""
        if unknown := [name for name in self.layout.names if name not in source.names]:
            raise ValueError(
                f"{what} lacks the observed variables {listing(unknown)}; it has "
                f"{listing(source.names)}. Drop them, or pass an operator= that makes them."
            )
        frame, fixed = self.layout.frame, Labels.of(source.fixed)
        match_scalars(frame.drop_vars(source.state_sizes, errors="ignore"), fixed, _WHAT)
        return np.concatenate([_columns_of(f, frame, source, what) for f in self.layout.fields])

    def in_units_of(self, source: Layout) -> "Observations":
        """The observations and their errors in the units of the state, or of what is predicted."""
        attrs = {field.name: field.attrs for field in source.fields}
        found = [
            conversion(field.name, field.attrs, attrs[field.name], _WHAT, difference=False)
            or Conversion()
            for field in self.layout.fields
        ]
        if set(found) == {Conversion()}:
            return self
        factor = xr.Variable(OBSERVED, np.array([item.factor for item in found])[self.groups])
        offset = xr.Variable(OBSERVED, np.array([item.offset for item in found])[self.groups])
        return replace(self, values=self.values * factor + offset, std=self.std * factor)

    def _predicted_columns(self, predicted: Layout) -> Array:
        # An operator may take the nearest grid point, whose position is not the station's.
        frame = predicted.frame
        places = [name for name in frame.coords if name not in frame.dims and frame[name].ndim]
        placeless = replace(predicted.labels, data=frame.drop_vars(places))
        return self.columns(replace(predicted, labels=placeless), _PREDICTED)

    def predict(
        self, operator: Operator, ensemble: xr.Dataset, member: str, batch: dict[str, int]
    ) -> tuple[xr.Variable, Layout]:
        """What the operator gives for each observation, and the layout of all that it gave."""
        what = _PREDICTED
        labels = read_partner(operator(ensemble.copy(deep=True)), self.layout.names, what)
        result = labels.data
        if member not in result.dims:
            raise ValueError(f"{what} lacks the dimension {member!r}.")
        result = match_grid(result, ensemble, batch, what)
        dims = [str(dim) for dim in result.dims if dim not in batch]
        result = as_floats(result, self.layout.names)
        layout = Description.of(replace(labels, data=result), dim=dims, member=member).layout
        matrix = layout.stack(result).isel({STATE: self._predicted_columns(layout)})
        return xr.Variable((*matrix.dims[:-1], OBSERVED), matrix.data), layout

    def positions(self, grid: Grid, sites: Sites, predicted: Layout | None) -> Array:
        """Where each observation lies, in the coordinates of the state's ``sites``."""
        if predicted is None:
            return sites.points[sites.at(self.columns(grid.layout))]
        # Interpolation leaves the stations' coordinates on its result; else the user has them.
        try:
            own = grid.sites_of(predicted, "Localization")
            return own.points[own.of_value[self._predicted_columns(predicted)]]
        except ValueError:
            own = grid.sites_of(self.layout, "Localization")
            return own.points[own.of_value]


def read_observations(obs: object, state: Description, operator: Operator | None) -> Labels:
    """Read the ``obs`` argument. Its integers count if the state or the operator has them."""
    if operator is not None and not callable(operator):
        raise TypeError(f"operator must be a function from Dataset to Dataset, not {operator!r}.")
    names = state.layout.names
    named = isinstance(obs, xr.DataArray) and (operator or obs.name in names)
    labels = read_partner(from_numbers(obs, names), [] if named else names, "obs")
    labels = labels.with_state(list(state.layout.state_sizes))
    variables = Variables.of(labels.data)
    whole = variables.whole_numbers
    if whole and variables.state:
        predicted = (
            as_dataset(operator(state.data.copy(deep=True)), _PREDICTED) if operator else state.data
        )
        whole = [name for name in whole if name in predicted.data_vars]
    return replace(labels, data=as_floats(labels.data, whole))


def read_ensemble(ensemble: object, obs: object) -> Labels:
    """Read the ensemble. Its integers are state if they are observed, or if it has nothing else."""
    labels = read(ensemble)
    variables = Variables.of(labels.data)
    observed = list(obs.data_vars) if isinstance(obs, xr.Dataset) else [getattr(obs, "name", None)]
    whole = [name for name in variables.whole_numbers if name in observed or not variables.state]
    return replace(labels, data=as_floats(labels.data, whole)) if whole else labels


def line_up(
    obs: Labels, state: Layout, error_std: ByVariable, *, time: str | None = None
) -> Observations:
    """Observations at the ensemble's batch labels; with ``time``, at all their own times."""
    dims = [dim for dim in state.batch if dim != state.member]
    if time:
        data = match_grid(obs.data, state.frame, dims, _WHAT, superset=True)
    else:
        data = match_batch(obs, state.labels, dims, _WHAT, member=state.member)
    batch = obs.roles.batch() - set(state.state_sizes) | set(dims)
    observations = Observations.of(data, error_std, batch)
    refuse_extra_dims(observations.values.dims, [*dims, time or OBSERVED, OBSERVED], "obs")
    return observations
