"""Pair each forecast variable with its truth, or say why that cannot be done."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._grid.description import Description
from .._grid.weights import Weights, weights_everywhere
from .._kernels.arrays import Array
from .._kernels.threads import run_parallel, split, thread_count
from .._labels.arguments import Data
from .._labels.clock import lead_offsets, shifted
from .._labels.labels import Labels, read, read_partner
from .._labels.matching import match_batch, match_grid, match_scalars, refuse_extra_dims
from .._labels.metadata import derived_attrs, finish
from .._labels.roles import Dims
from .._labels.values import calendar_of
from .._state.layout import Field, Layout, in_whole_chunks
from .._state.partners import on_grid

_TRUTH = "The truth"
_WORTH_A_THREAD = 2**20  # values


def _valid_times(labels: Labels, lead: str) -> xr.Variable | None:
    """``init + lead``, for a forecast along ``lead``."""
    forecast, names = labels.data, labels.roles.names
    starts = [name for name in names["init"] if name in forecast.coords]
    if starts and lead in forecast.coords:
        init, leads = forecast.variables[starts[0]], forecast.variables[lead]
        offsets = lead_offsets(leads, lead, dates=bool(calendar_of(init.values)))
        return xr.Variable((*init.dims, lead), shifted(init.values[..., None], offsets))
    valid = [forecast.variables.get(name) for name in names["time"]]
    return next((times for times in valid if times is not None and lead in times.dims), None)


def _at_forecast_times(truth: Labels, layout: Layout) -> xr.Dataset:
    forecast, axis, lead = layout.labels, truth.time, layout.labels.roles.dim("lead")
    if lead is None or axis is None:
        return match_batch(truth, forecast, layout.batch, _TRUTH)
    valid = _valid_times(forecast, lead)
    if valid is None:
        raise ValueError(
            f"The truth is taken at init + lead, but the forecast has no start time among "
            f"{listing(layout.frame.coords)}. Rename its start to 'init'."
        )
    found = xr.Variable(valid.dims, axis.locate(valid.values, _TRUTH))
    data = truth.data.drop_vars(truth.time_names, errors="ignore")
    data = data.isel({axis.dim: found}, missing_dims="ignore") if axis.dim else data
    data = match_scalars(data, forecast, _TRUTH)
    return match_grid(data, layout.frame, layout.batch, _TRUTH, superset=True)


def line_up_truth(truth: object, layout: Layout) -> xr.Dataset:
    """The truth at the forecast's variables, points and valid times."""
    labels = read_partner(truth, layout.names, _TRUTH)
    data = labels.data
    for name in layout.names:
        alike = [other for other in data.data_vars if str(other).lower() == name.lower()]
        if name not in data.data_vars and len(alike) == 1 and alike[0] not in layout.names:
            data = data.rename_vars({alike[0]: name})
    data = on_grid(replace(labels, data=data), layout, _TRUTH).data
    data = data.drop_vars(set(data.data_vars) - set(layout.names))
    data = _at_forecast_times(replace(labels, data=data), layout)
    for field in layout.fields:
        variable = data.variables[field.name]
        refuse_extra_dims(variable.dims, set(field.order) - {layout.member}, _TRUTH)
        layout.check_sizes(variable, _TRUTH)
    return data


@dataclass(frozen=True)
class Pair:
    """One variable's forecast and truth, and how its points are to be averaged."""

    field: Field
    member: str | None
    forecast: xr.Variable
    truth: xr.Variable | None
    weights: xr.Variable | None
    dims: list[str]

    def pointwise(
        self, function: Callable[..., Array], *others: xr.Variable, along: bool = False
    ) -> xr.Variable:
        """``function(members, truth, *others)`` at each point, with the members last.

        Its arguments are checked and broadcast. With ``along`` it returns members again.
        """
        name, member = self.field.name, self.member or "_member"

        def score(members: Array, truth: Array, *rest: Array) -> Array:
            _check(name, members, truth)
            return np.asarray(function(members, truth, *rest), np.float64)

        def on_all_cores(members: Array, truth: Array, *rest: Array) -> Array:
            shape = np.broadcast_shapes(members.shape[:-1], *map(np.shape, (truth, *rest)))
            arguments = [np.broadcast_to(members, (*shape, members.shape[-1]))]
            arguments += [np.broadcast_to(array, shape) for array in (truth, *rest)]
            if arguments[0].size < _WORTH_A_THREAD or not shape:
                return score(*arguments)
            axis = int(np.argmax(np.array(shape) >= 4 * thread_count()))
            parts = [(*[slice(None)] * axis, part) for part in split(shape[axis], thread_count())]
            return np.concatenate(
                run_parallel(lambda at: score(*(a[at] for a in arguments)), parts), axis
            )

        forecast = (
            self.forecast if self.member else self.forecast.set_dims((*self.forecast.dims, member))
        )
        return xr.apply_ufunc(
            on_all_cores,
            in_whole_chunks(forecast, [member]) if forecast.chunks else forecast,
            xr.Variable((), 0.0) if self.truth is None else self.truth,
            *others,
            input_core_dims=[[member]] + [[]] * (1 + len(others)),
            output_core_dims=[[member] if along else []],
            dask="parallelized",
            keep_attrs=False,
            dask_gufunc_kwargs={"allow_rechunk": True, "meta": np.empty((0,))},
        )

    def mean(self, values: xr.Variable, dims: list[str] | None = None) -> xr.Variable:
        """The weighted mean, in which NaN counts for nothing."""
        dims = self.dims if dims is None else dims
        weights = self.weights_of(values)
        total = weights.sum(dims)
        self.check_some(total)
        products = values if self.weights is None else values * weights
        return products.sum(dims, skipna=True) / total.where(total > 0)

    def check_some(self, totals: xr.Variable) -> None:
        """Refuse counts or total weights that are all zero, unless they are lazy."""
        if totals.chunks is None and not totals.any():
            raise ValueError(
                f"Nothing is left to score for {self.field.name!r}: at every point the truth or "
                "the forecast is NaN, or the weight is zero."
            )

    def weights_of(self, values: xr.Variable) -> xr.Variable:
        """The weight of each point; zero where it has no value."""
        return values.notnull() if self.weights is None else values.notnull() * self.weights


def _check(name: str, members: Array, truth: Array) -> None:
    if np.isinf(truth).any():
        raise ValueError(f"{_TRUTH} has infinite values in {name!r}. Mark gaps with NaN.")
    if np.isfinite(members).all():
        return
    if np.isinf(members).any():
        raise ValueError(f"The forecast has infinite values in {name!r}: a member has blown up.")
    missing = np.isnan(members)
    if (missing != missing[..., :1]).any():
        raise ValueError(
            f"The forecast has NaN in {name!r} for some members only. Drop those members, or "
            "mask the points in all of them."
        )


def _floating(variable: xr.Variable) -> xr.Variable:
    dtype = variable.dtype.newbyteorder("=") if variable.dtype.kind == "f" else np.float64
    return xr.Variable(variable.dims, variable.data.astype(dtype, copy=False))


@dataclass(frozen=True)
class Comparison:
    """A forecast that is ready to be scored."""

    layout: Layout
    member: str | None
    reduced: list[str]
    pairs: list[Pair]

    @classmethod
    def of(
        cls,
        forecast: object,
        truth: object,
        dim: Dims,
        weights: Weights,
        member_dim: str | None,
        *,
        least: int = 1,
    ) -> "Comparison":
        """Line everything up. ``truth`` is Ellipsis for none; ``least=0`` allows no members."""
        labels = read(forecast)
        data, roles = labels.data, labels.roles
        if all(data[name].dtype.kind in "iu" for name in data.data_vars):
            data = data.astype(np.float64)
        member = (
            roles.require_members(member_dim, least=least) if least else roles.members(member_dim)
        )
        found = Description.of(replace(labels, data=data), member=member)
        layout = found.layout
        cases = [
            name
            for name in (*roles.dims["init"], *roles.dims["time"])
            if name not in roles.dims["lead"]
        ]
        reduced = [*layout.state_sizes, *cases] if dim is None else roles.named(dim)
        if member in reduced:
            raise ValueError(f"dim= names what is averaged, so it cannot include {member!r}.")
        observed = None if truth is ... else line_up_truth(truth, layout)
        weighted = None if weights is None else weights_everywhere(found.grid, weights)
        pairs = []
        for number, field in enumerate(layout.fields):
            own = weighted[number] if weighted else None
            if own is not None:
                refuse_extra_dims(
                    own.dims, {*layout.state_sizes, *layout.batch} - {member}, "weights"
                )
                own = own.sum([name for name in own.dims if name not in field.order])
            actual = None if observed is None else _floating(observed.variables[field.name])
            dims = [name for name in field.order if name in reduced]
            pairs.append(
                Pair(field, member, _floating(data.variables[field.name]), actual, own, dims)
            )
        return cls(layout, member, reduced, pairs)

    def result(
        self,
        original: Data,
        verb: str,
        quantity: str,
        scores: list[xr.Variable],
        *,
        units: str | None = None,
        coords: Mapping[str, xr.Variable] | None = None,
        **parameters: Any,
    ) -> Data:
        """Label one score for each variable."""
        gone = [*self.reduced, *filter(None, [self.member])]
        frame = self.layout.frame.drop_dims(gone, errors="ignore")
        bounds = {variable.attrs.get("bounds") for variable in frame.coords.values()}
        frame = frame.drop_vars(set(frame.data_vars) - bounds).assign_coords(coords)
        variables = {}
        for field, score in zip(self.layout.fields, scores, strict=True):
            dtype = field.dtype if score.dtype.kind == "f" else score.dtype
            attrs = derived_attrs(field.name, field.attrs, quantity, units)
            variables[field.name] = xr.Variable(score.dims, score.data.astype(dtype), attrs)
        return finish(original, frame.assign(variables), verb, **parameters)
