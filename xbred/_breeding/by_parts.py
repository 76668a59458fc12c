"""Rescaling by part: each variable, level, hemisphere or point gets a size of its own.

`ByParts` does the work for `Separately`, for ``how="variable"`` and ``how="hemisphere"``, and for
a ``delta`` that varies over the state. These differ only in the `Parts` that they ask for.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._common.messages import Argument
from .._grid.grid import Grid
from .._grid.weights import along_moving_dims
from .._kernels import status
from .._kernels.arrays import Array
from .._metadata.variables import has_text_labels
from .._norms.bound_norm import BoundNorm
from .._norms.metric import FlatMetric
from .._state.algebra import multiplied
from .._state.layout import Field, Fields, Layout
from .._state.valid_points import ValidPoints
from .._state.whole_states import flat_index
from .chunked import factor_to
from .rescaler import ChunkedForm, Needs, Rescaler, RescalingScheme

_WORDS = ("variable", "level", "hemisphere")
_TROPIC = 20.0  # A hemisphere is measured poleward of this latitude, in degrees.
_BY_HEMISPHERE = Argument("how", "hemisphere")


@dataclass(frozen=True)
class Parts:
    """A division of the state into parts that are measured alone.

    Attributes
    ----------
    dims : For each variable, the dimensions along which it is cut.
    by_variable : Whether variables are kept apart. If not, those that are cut along the same
        dimensions share their parts.
    by_hemisphere : Whether each part is measured in two zones, the north and the south, and not
        in one. Zones are not parts, because the tropics get a blend of both their factors.
    """

    dims: Mapping[str, frozenset[str]]
    by_variable: bool
    by_hemisphere: bool = False

    def cut_by(self, other: "Parts") -> "Parts":
        """Return the division that has the cuts of both."""
        return Parts(
            {name: dims | other.dims[name] for name, dims in self.dims.items()},
            self.by_variable or other.by_variable,
            self.by_hemisphere or other.by_hemisphere,
        )

    def numbers(self, valid: ValidPoints) -> Array:
        """Return the number of the part of each valid point, counting from 0 without gaps."""
        by_field, firsts, count = [], dict[object, int](), 0
        for field in valid.layout.fields:
            dims = self.dims[field.name]
            in_field = flat_index({dim: field.sizes[dim] for dim in sorted(dims)})
            first = firsts.setdefault(field.name if self.by_variable else dims, count)
            by_field.append(field.spread(in_field) + first)
            count += in_field.size
        numbers = np.concatenate(by_field)[valid.index]
        # Shared parts, and parts that are all land, have left numbers unused.
        return (np.cumsum(np.bincount(numbers) > 0) - 1)[numbers]


@dataclass(frozen=True)
class ByParts(RescalingScheme):
    """A scheme that rescales each of the ``parts`` of one input on its own.

    Attributes
    ----------
    amplitude : For each value of the flat state, what multiplies ``delta``. None stands for 1.
    inner : The scheme that each part gets. None stands for classical rescaling, which is done for
        all parts in one pass, since every point may be a part. Only that can blend hemispheres.
    """

    parts: Parts
    amplitude: Array | None = None
    inner: RescalingScheme | None = None

    @property
    def _needs(self) -> Needs:
        needs = self.inner._needs if self.inner else Needs(independent=True)
        return replace(needs, positions=True, sums_variables=not self.parts.by_variable)

    def _prepare(
        self, grid: Grid, valid: ValidPoints, metric: FlatMetric, members: int
    ) -> Rescaler:
        numbers = self.parts.numbers(valid)
        amplitude = np.ones(valid.size) if self.amplitude is None else self.amplitude[valid.index]
        if not (amplitude > 0).all():
            raise ValueError("delta must be positive wherever the state is not land.")
        zones = _flat_hemispheres(grid, valid, metric) if self.parts.by_hemisphere else [(True, 1)]
        weights = np.array([metric.weights * is_measured for is_measured, _ in zones])
        totals = np.array([np.bincount(numbers, of_zone) for of_zone in weights])
        if not (has_weight := np.asarray((totals > 0).all(axis=0))).all():
            raise _unmeasured(valid.name_at(int(np.argmin(has_weight[numbers]))))
        if self.inner is not None:
            return _part_after_part(self.inner, numbers, amplitude, grid, valid, metric, members)

        from .._kernels.schemes import each_part

        # These are the factors and powers of a `FlatMetric`, with means taken within each part.
        if metric.kind != "euclidean":
            weights /= totals[:, numbers]
        factors = weights / metric.scale**2
        powers = weights if metric.kind == "geometric" else np.empty((len(zones), 0))
        blend, count = np.array([amplitude * share for _, share in zones]), totals.shape[1]

        def run(vectors: Array, delta: float, *_: Array) -> int:
            return int(each_part(vectors, delta, numbers, count, factors, powers, blend))

        return Rescaler(run, independent=True)

    def _chunked_form(self) -> ChunkedForm | None:
        # Sums over chunks are kept by variable, so they cannot tell the levels of one apart.
        is_plain = self.inner is None and self.amplitude is None
        return self._in_chunks if is_plain and not any(self.parts.dims.values()) else None

    def _in_chunks(self, bound_norm: BoundNorm, vectors: Fields, delta: xr.Variable) -> Fields:
        """Do what the kernel `each_part` does, for parts that consist of whole variables."""
        grid, tiled_norm = bound_norm.grid, bound_norm.tiled_norm
        layout, sums = grid.layout, tiled_norm.sums(vectors)
        parts = [[name] for name in vectors] if self.parts.by_variable else [list(vectors)]
        for names in parts:
            if not any(map(tiled_norm.weighting.measures, names)):
                raise _unmeasured(names[0])
        # A zone is the sums that are measured in it, and each variable's share of its factor.
        zones = [(sums, dict.fromkeys(vectors, xr.Variable((), 1.0)))]
        if self.parts.by_hemisphere:
            zones = [
                (tiled_norm.within(masks).of_parts(vectors, sums), shares)
                for masks, shares in _hemispheres_by_field(bound_norm)
            ]
        factors = dict.fromkeys(vectors, xr.Variable((), 0.0))
        for zone_sums, shares in zones:
            for names in parts:
                factor = factor_to(delta, zone_sums.only(names).size)
                factors |= {name: factors[name] + factor * shares[name] for name in names}
        return multiplied(layout, vectors, factors)


def _part_after_part(
    scheme: RescalingScheme,
    numbers: Array,
    amplitude: Array,
    grid: Grid,
    valid: ValidPoints,
    metric: FlatMetric,
    members: int,
) -> Rescaler:
    """Return a rescaler that hands each part to ``scheme`` as if it were a whole state."""
    prepared, ends = [], np.cumsum(np.bincount(numbers))
    for columns in np.split(np.argsort(numbers, kind="stable"), ends[:-1]):
        part_metric = FlatMetric(metric.kind, metric.weights[columns], metric.scale[columns])
        prepared.append((columns, part_metric, scheme._prepare(grid, valid, part_metric, members)))

    def run(vectors: Array, delta: float, *_: Array) -> int:
        for columns, part_metric, rescaler in prepared:
            part = np.ascontiguousarray(vectors[:, columns])
            code = rescaler.run(part, delta, part_metric.factors, part_metric.powers)
            if code != status.DONE:
                return code
            vectors[:, columns] = part * amplitude[columns]
        return status.DONE

    return Rescaler(run)


def _unmeasured(name: str) -> ValueError:
    return ValueError(
        f"A part of {name!r} is to get a size of its own, but the norm does not measure "
        "it. Use a norm with no region and no zero weights, which measures all variables."
    )


def _hemispheres(latitude: Any) -> list[tuple[Any, Any]]:
    """Return for the north and for the south where it is measured, and its factor's share.

    The two shares sum to 1, and change linearly across the tropics.
    """
    northern_share = ((latitude + _TROPIC) / (2 * _TROPIC)).clip(0, 1)
    return [(latitude >= _TROPIC, northern_share), (latitude <= -_TROPIC, 1 - northern_share)]


def _flat_hemispheres(grid: Grid, valid: ValidPoints, metric: FlatMetric) -> list[tuple[Any, Any]]:
    """Return `_hemispheres` at the valid points, and refuse a norm that misses one of them."""
    by_field = [field.spread(grid.latitude(field, _BY_HEMISPHERE)) for field in valid.layout.fields]
    zones = _hemispheres(np.concatenate(by_field)[valid.index])
    if not all(metric.weights[is_measured].any() for is_measured, _ in zones):
        raise _one_sided()
    return zones


def _hemispheres_by_field(bound_norm: BoundNorm) -> list[tuple[Any, Any]]:
    """Do as `_flat_hemispheres` does, but return mappings that hold each variable's arrays."""
    grid, weights = bound_norm.grid, bound_norm.tiled_norm.weighting.weights
    zones: list[tuple[Any, Any]] = [({}, {}), ({}, {})]
    for field in grid.layout.fields:
        for (masks, shares), zone in zip(zones, _hemispheres(_latitude(grid, field)), strict=True):
            masks[field.name], shares[field.name] = zone

    def has_weight(name: str, mask: xr.Variable) -> bool:
        # A factor along other dimensions is reduced first, since the full product may be large.
        for factor in weights[name]:
            mask = mask & (factor > 0 if set(factor.dims) <= set(mask.dims) else factor.any())
        return bool(mask.any())

    if not all(any(has_weight(*item) for item in masks.items()) for masks, _ in zones):
        raise _one_sided()
    return zones


def _one_sided() -> ValueError:
    return ValueError(
        _BY_HEMISPHERE + f" needs points that the norm measures beyond {_TROPIC:g} degrees, "
        "both north and south."
    )


def _latitude(grid: Grid, field: Field) -> xr.Variable:
    """Return a variable's latitude, on all the grids of a nest that moves."""
    if not (moving := grid.layout.moving_dims):
        return grid.latitude(field, _BY_HEMISPHERE)
    grids = map(grid.at, range(math.prod(moving.values())))
    return along_moving_dims([each.latitude(field, _BY_HEMISPHERE) for each in grids], moving)


@dataclass(frozen=True, init=False, repr=False)
class Separately(RescalingScheme):
    r"""A ``how=`` that brings each part of a vector to the size ``delta`` on its own.

    .. math:: b'_p = \delta_p\, b_p / \|b_p\|

    A ``delta`` by variable or by level gives each part :math:`p` a size of its own.

    Parameters
    ----------
    *by : str
        Any of ``"variable"``, ``"level"``, ``"hemisphere"`` and the names of state dimensions.
        A hemisphere is measured poleward of 20 degrees, and the two factors are blended linearly
        across the tropics.

    See Also
    --------
    rescale, breed, cycle : The verbs that take it.
    Regional : Cap the amplitude at a map.

    Examples
    --------
    >>> vector = xr.Dataset({"u": ("z", [3.0, -1.0]), "q": ("z", [1e-3, 4e-3])})
    >>> vector.bred.rescale(2, how=xbred.Separately("variable", "z")).u.values
    array([ 2., -2.])
    """

    by: tuple[str, ...]

    def __init__(self, *by: str) -> None:
        if not by or not all(isinstance(word, str) for word in by):
            raise TypeError(f"Separately takes some of {listing(_WORDS)}, or dimensions; not {by}.")
        object.__setattr__(self, "by", by)

    def __repr__(self) -> str:
        return f"Separately({', '.join(map(repr, self.by))})"

    @property
    def _needs(self) -> Needs:
        return Needs(independent=True, positions=True, sums_variables="variable" not in self.by)

    def _for_input(self, bound_norm: BoundNorm) -> ByParts:
        return ByParts(self._parts(bound_norm.grid))

    def _prepare(
        self, grid: Grid, valid: ValidPoints, metric: FlatMetric, members: int
    ) -> Rescaler:
        return ByParts(self._parts(grid))._prepare(grid, valid, metric, members)

    def _parts(self, grid: Grid) -> Parts:
        """Look the words of ``by`` up among the dimensions of a grid."""
        layout = grid.layout
        if unknown := [word for word in self.by if word not in (*_WORDS, *layout.state_sizes)]:
            raise ValueError(
                f"Separately names {listing(unknown)}, which is none of {listing(_WORDS)} and none "
                f"of the state dimensions {listing(layout.state_sizes)}."
            )
        cut_dims = set(self.by)
        if "variable" in self.by:
            cut_dims |= set(layout.stacked_names)
        if "level" in self.by:
            levels = {vertical.value for vertical in map(grid.vertical, layout.fields) if vertical}
            if not levels and "level" not in layout.state_sizes:
                raise ValueError(
                    f"Separately('level') found no vertical dimension among "
                    f"{listing(layout.state_sizes)}. Pass the dimension's own name."
                )
            cut_dims |= levels
        return Parts(
            {field.name: frozenset(cut_dims & set(field.sizes)) for field in layout.fields},
            by_variable="variable" in self.by,
            by_hemisphere="hemisphere" in self.by,
        )


class EachVariable(Separately):
    """The scheme ``how="variable"``: ``Separately("variable")``, with advice that names it."""

    def __init__(self) -> None:
        super().__init__("variable")

    def _for_input(self, bound_norm: BoundNorm) -> ByParts:
        layout, weighting = bound_norm.grid.layout, bound_norm.tiled_norm.weighting
        _warn_if_one_variable(layout)
        if unmeasured := [name for name in layout.names if not weighting.measures(name)]:
            raise ValueError(
                Argument("how", "variable")
                + f" needs a norm that measures {listing(unmeasured)} too."
            )
        return super()._for_input(bound_norm)


def _warn_if_one_variable(layout: Layout) -> None:
    """Warn of a lone variable with named parts, which may be fields or may be stations."""
    named = [dim for dim in layout.state_sizes if has_text_labels(layout.frame, dim)]
    if named and len(layout.fields) == 1 and not layout.stacked_names:
        warn(
            Argument("how", "variable")
            + f" finds only the variable {layout.names[0]!r}. If {named[0]!r} runs "
            f"over variables, pass how=xbred.Separately({named[0]!r})."
        )
