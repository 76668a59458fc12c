"""The ``delta=`` argument: a sweep of sizes, or an amplitude for each part of the state."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import Numbers, listing
from .._grid.grid import Grid
from .._kernels import status
from .._kernels.arrays import Array
from .._norms.gauge import Gauge
from .._norms.metric import FlatMetric
from .._state.blocks import numbered
from .._state.land import Sea
from .._state.layout import Layout
from .._state.partners import ByVariable, by_variable
from .schemes import SCHEMES, Rescaler, Scheme, as_scheme

Delta: TypeAlias = Numbers | xr.Dataset | Mapping[str, float | xr.DataArray]


def _group_sizes(metric: FlatMetric, groups: Array, vector: Array) -> Array:
    """The size of each group of a vector's values, measured alone."""
    scaled, weights = vector / metric.scale, metric.weights
    if metric.kind == "geometric":
        weights = weights * (scaled != 0)
        totals = np.bincount(groups, weights)
        logs = np.bincount(groups, weights * np.log(np.abs(np.where(weights > 0, scaled, 1))))
        return np.where(totals > 0, np.exp(logs / np.where(totals > 0, totals, 1)), 0)
    squares = np.bincount(groups, weights * scaled**2)
    return np.sqrt(
        squares if metric.kind == "euclidean" else squares / np.bincount(groups, weights)
    )


@dataclass(frozen=True)
class InGroups(Scheme):
    """Applies a scheme to each group of values on its own, and then multiplies by ``amplitude``.

    ``groups`` and ``amplitude`` have one entry for each value of the flat state.
    """

    inner: Scheme
    groups: Array
    amplitude: Array
    _sums_variables: bool

    def _prepare(self, grid: Grid, sea: Sea, metric: FlatMetric, members: int) -> Rescaler:
        _, groups = np.unique(self.groups[sea.index], return_inverse=True)
        amplitude = self.amplitude[sea.index]
        if not (amplitude > 0).all():
            raise ValueError("delta must be positive wherever the state is not land.")
        if not (measured := np.bincount(groups, metric.weights) > 0).all():
            name = sea.name_at(int(np.argmin(measured[groups])))
            raise ValueError(
                f"A part of {name!r} is to get a size of its own, but the norm does not measure "
                "it. Use a norm with no region and no zero weights."
            )
        if self.inner is SCHEMES["each"]:
            return Rescaler(partial(_each_group, metric, groups, amplitude))
        parts = []
        for columns in np.split(
            np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1]
        ):
            own = FlatMetric(metric.kind, metric.weights[columns], metric.scale[columns])
            parts.append((columns, own, self.inner._prepare(grid, sea, own, members)))
        return Rescaler(partial(_part_by_part, parts, amplitude))


def _each_group(
    metric: FlatMetric, groups: Array, amplitude: Array, vectors: Array, delta: float, *_: Array
) -> int:
    for vector in vectors:
        if not (sizes := _group_sizes(metric, groups, vector)).all():
            return status.ZERO_VECTOR
        vector *= delta * amplitude / sizes[groups]
    return status.DONE


def _part_by_part(
    parts: list[tuple[Array, FlatMetric, Rescaler]],
    amplitude: Array,
    vectors: Array,
    delta: float,
    *_: Array,
) -> int:
    for columns, metric, rescaler in parts:
        own = np.ascontiguousarray(vectors[:, columns])
        if (code := rescaler.run(own, delta, metric.factors, metric.powers)) != status.DONE:
            return code
        vectors[:, columns] = own * amplitude[columns]
    return status.DONE


def _lies_on(delta: object, layout: Layout) -> bool:
    if isinstance(delta, xr.DataArray):
        own = {*layout.state_sizes, *layout.batch} - {"delta"}
        return bool(delta.dims) and set(delta.dims) <= own
    return isinstance(delta, Mapping)


def _groups(layout: Layout, maps: Mapping[str, xr.Variable], by_variable: bool) -> Array:
    """For each value of the flat state, the number of the part that shares its amplitude."""
    parts, first = [], 0
    for field in layout.fields:
        dims = [str(dim) for dim in maps[field.name].dims if dim not in layout.batch]
        if lacking := [dim for dim in dims if dim not in field.sizes]:
            raise ValueError(
                f"delta lies along {listing(lacking)}, which {field.name!r} lacks. Give a mapping "
                "with a delta for each variable."
            )
        numbers = numbered({dim: field.sizes[dim] for dim in dims})
        parts.append(field.spread(numbers) + first)
        first += numbers.size * by_variable
    return np.concatenate(parts)


@dataclass(frozen=True)
class Sizing:
    """A ``delta=`` and a ``how=`` worked out for one input.

    Attributes
    ----------
    deltas : What the scheme is to bring each ensemble to.
    label : The coordinate ``delta`` of the result, if it has one.
    by_case : Amplitudes that vary along batch dimensions, which multiply the scheme's result.
    least : The smallest size asked for.
    """

    scheme: Scheme
    deltas: xr.Variable
    label: xr.Variable | None
    by_case: xr.Variable | None
    least: float

    @classmethod
    def of(cls, delta: Delta, how: object, gauge: Gauge) -> "Sizing":
        """Tell a sweep from amplitudes, and warn if the norm then sums different units."""
        scheme, layout = as_scheme(how), gauge.grid.layout
        if _lies_on(delta, layout):
            sizing = cls._of_amplitudes(delta, scheme, gauge)  # type: ignore[arg-type]
        else:
            deltas = gauge.deltas(delta)
            sizing = cls(scheme, deltas, deltas, None, float(deltas.min()))
        gauge.warn_if_mixed(None if sizing.scheme._sums_variables else ())
        return sizing

    @classmethod
    def _of_amplitudes(cls, delta: ByVariable, scheme: Scheme, gauge: Gauge) -> "Sizing":
        layout = gauge.grid.layout
        if "delta" in layout.batch:
            raise ValueError("The input already has a dimension 'delta'. Select one delta first.")
        by_name = scheme is SCHEMES["variable"]
        if scheme._needs_whole_state and not by_name:
            raise ValueError(
                "This how= sizes the regions itself, so it takes no delta on the data's own "
                "dimensions. Pass one number, and give the norm a scale= instead."
            )
        separate = by_name or isinstance(delta, Mapping)
        in_own_units = True if separate and gauge.norm.scale is None else None
        maps = by_variable(delta, layout, "delta", difference=in_own_units)
        groups, amplitudes = _groups(layout, maps, separate), layout.stack(maps).compute()
        if (amplitudes <= 0).any() or np.isinf(amplitudes).any():
            raise ValueError("delta must be positive and finite.")
        by_case = amplitudes if amplitudes.ndim > 1 else None
        fixed = amplitudes.values if by_case is None else np.ones(layout.size)
        label = None
        if isinstance(delta, xr.DataArray):
            first = maps[layout.names[0]]
            label = xr.Variable(first.dims, first.values, gauge.attrs("perturbation size"))
        grouped = InGroups(SCHEMES["each"] if by_name else scheme, groups, fixed, not separate)
        return cls(grouped, xr.Variable((), 1.0), label, by_case, float(amplitudes.min()))

    @property
    def is_sweep(self) -> bool:
        """Whether ``deltas`` are the sizes of whole vectors."""
        return self.label is self.deltas

    def labelled(self, frame: xr.Dataset) -> xr.Dataset:
        """A frame with the result's ``delta``, or with none."""
        if self.label is None:
            return frame.drop_vars("delta", errors="ignore")
        return frame.assign_coords(delta=self.label)
