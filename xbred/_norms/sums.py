"""Sizes and inner products of vectors of any length: sums by piece, combined, then finalized."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._state.algebra import renamed
from .._state.layout import Field, Fields, Layout
from .._state.valid_points import all_land_error, check_tile, uneven_land_error
from .._tiles import chunks
from .._tiles.tiling import CORE, Tiling, finalize
from .metric import NOTHING_MEASURED, bad_scale
from .weighting import Weighting

ROW, COLUMN = f"{CORE}_row", f"{CORE}_column"
_FIELD, _STATISTIC, _WIDER = f"{CORE}_field", f"{CORE}_statistic", f"{CORE}_wider"
_PLAIN, _SQUARES, _WEIGHT, _COUNT, _LAND, _LOGS, _LOG_WEIGHT = range(7)
_SUSPECT = 1e70  # a sum of squares that may hold an infinite or an unwritten value


def weights_and_factors(
    name: str, values: Array, scale: Array, weights: Collection[Array]
) -> tuple[Array, Array]:
    """The weights of a piece, and what multiplies its squares."""
    if not (usable := scale > 0).all():
        if (~usable & ~np.isnan(values)).any():
            raise bad_scale(name)
        scale = np.where(usable, scale, np.inf)
    weight = np.asarray(math.prod(weights), np.float64)
    factors = weight / np.square(scale, dtype=np.float64)
    return np.broadcast_to(weight, factors.shape), factors


def _sums_of_tile(
    tiling: Tiling, name: str, geometric: bool, values: Array, scale: Array, *rest: Array
) -> Array:
    from .._kernels.sums import row_sums

    places, weights = rest[: len(tiling.points)], rest[len(tiling.points) :]
    weight, factors = (
        np.array(tiling.rows(array, values if array.size > 1 else None), order="C")
        for array in weights_and_factors(name, values, scale, weights)
    )
    rows = tiling.rows(values)
    sums = np.zeros((len(rows), 7))
    row_sums(rows, factors, weight, sum(int(at.flat[0]) for at in places), sums)
    if not (sums[:, _PLAIN] < _SUSPECT).all():
        check_tile(values, name, "The input")
    if geometric:
        counted = (weight > 0) & (np.abs(rows) > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = weight * np.log(np.abs(rows) * np.sqrt(factors / weight))
        sums[:, _LOGS] = np.where(counted, logs, 0).sum(axis=1)
        sums[:, _LOG_WEIGHT] = np.where(counted, weight, 0).sum(axis=1)
    return sums


def _gram_of_tile(tiling: Tiling, name: str, values: Array, scale: Array, *weights: Array) -> Array:
    from .._kernels.sums import grams

    axis = values.ndim - len(tiling.points) - 1
    factors = weights_and_factors(name, values, scale, weights)[1]
    roots = np.array(tiling.rows(np.sqrt(factors), values[(slice(None),) * axis + (slice(1),)]))
    ensembles = values.reshape(-1, values.shape[axis], roots.shape[1])
    gram, counts = grams(ensembles, roots), np.ones(ensembles.shape[:2])
    if not (gram.diagonal(axis1=1, axis2=2) <= _SUSPECT * factors.max()).all():
        check_tile(values, name, "The input", member_axis=axis)
        gram = grams(np.nan_to_num(ensembles), roots)
        counts[:] = (~np.isnan(ensembles)).any(axis=-1)
    return np.concatenate([gram, counts[..., None]], axis=-1)


def _checked_gram(names: list[str], gram: Array) -> Array:
    """Without the last column, which says whether a member has any number."""
    if not gram[..., -1].all():
        raise all_land_error(names)
    return gram[..., :-1]


def _products_of_tile(
    tiling: Tiling, name: str, terms: Callable[..., list[Array]], count: int, *arrays: Array
) -> Array:
    vectors, (scale, *weights) = arrays[:count], arrays[count:]
    factors = weights_and_factors(name, vectors[0], scale, weights)[1]
    products = np.broadcast_arrays(*terms(*(vector.astype(np.float64) for vector in vectors)))
    return np.stack([np.nansum(tiling.rows(factors * item), axis=1) for item in products], axis=-1)


def _checked(names: list[str], table: Array, first: Array) -> Array:
    """Refuse what a sum over one piece cannot show. ``first`` is the table of the first member."""
    if not table[..., _COUNT].any(axis=-1).all():
        raise all_land_error(names)
    differs = (
        (table != first)[..., [_COUNT, _LAND]].any(axis=-1).reshape(-1, len(names)).any(axis=0)
    )
    if differs.any():
        raise uneven_land_error("The input", names[int(np.argmax(differs))])
    if not table[..., _WEIGHT].any(axis=-1).all():
        raise ValueError(NOTHING_MEASURED)
    return table


def _halves(table: Array) -> Array:
    weight = table[..., _WEIGHT]
    return 0.5 / np.where(weight > 0, weight, np.inf)


def _size(kind: str, table: Array, shares: Array) -> Array:
    total = (table * shares[..., None]).sum(axis=-2)
    if kind == "euclidean":
        return np.sqrt(total[..., _SQUARES])
    weight = total[..., _WEIGHT if kind == "rms" else _LOG_WEIGHT]
    mean = total[..., _SQUARES if kind == "rms" else _LOGS] / np.where(weight > 0, weight, 1)
    return np.sqrt(mean) if kind == "rms" else np.where(weight > 0, np.exp(mean), 0)


@dataclass(frozen=True)
class NormSums:
    """The sums over each variable of some vectors, from which their sizes follow.

    Attributes
    ----------
    of_field : For each variable, its statistics.
    shares : What multiplies the sums of each variable.
    """

    kind: str
    of_field: Mapping[str, xr.Variable]
    shares: Mapping[str, xr.Variable]

    def only(self, names: Collection[str]) -> "NormSums":
        """The sums of some variables."""
        return replace(self, of_field={n: s for n, s in self.of_field.items() if n in names})

    def updated(self, other: "NormSums") -> "NormSums":
        """The sums of the vectors in which the variables of ``other`` are replaced."""
        return replace(self, of_field={**self.of_field, **other.of_field})

    @property
    def size(self) -> xr.Variable:
        """The size of each vector."""
        shares = _along_fields([self.shares[name] for name in self.of_field])
        return finalize(partial(_size, self.kind), _table(self.of_field), shares)

    @property
    def weight(self) -> xr.Variable:
        """The total weight of the values that count: in a geometric norm, those that are not 0."""
        column = _LOG_WEIGHT if self.kind == "geometric" else _WEIGHT
        return _table(self.of_field).isel({_STATISTIC: column}).sum(_FIELD, skipna=False)


def _along_fields(parts: Collection[xr.Variable]) -> xr.Variable:
    sizes = {dim: size for part in parts for dim, size in part.sizes.items()}
    stacked = np.stack([part.set_dims(sizes).data for part in parts], axis=-1)
    return xr.Variable((*sizes, _FIELD), stacked)


def _table(of_field: Mapping[str, xr.Variable]) -> xr.Variable:
    return _along_fields(list(of_field.values())).transpose(..., _FIELD, _STATISTIC)


@dataclass(frozen=True)
class TiledNorm:
    """A norm at work on the variables of one layout, in memory or in any chunks."""

    weighting: Weighting
    layout: Layout

    def within(self, masks: Fields) -> "TiledNorm":
        """The same, measuring only where the mask of each variable is true."""
        weights = {name: (*own, masks[name]) for name, own in self.weighting.weights.items()}
        return replace(self, weighting=replace(self.weighting, weights=weights))

    def operands(self, name: str) -> list[xr.Variable]:
        """A variable's scale, and then the factors of its weights."""
        return [self.weighting.scale[name], *self.weighting.weights[name]]

    def read(self, values: xr.Variable) -> xr.Variable:
        """Values that go into a sum."""
        is_large = self.layout.ensemble_bytes > chunks.LARGE_BYTES
        return chunks.reread(values) if is_large else values

    def _raw(self, field: Field, values: xr.Variable) -> xr.Variable:
        tiling, (scale, *weights) = self.layout.tiling(field), self.operands(field.name)
        sizes = list(field.sizes.values())
        places = [
            xr.Variable(dim, np.arange(sizes[axis]) * math.prod(sizes[axis + 1 :]))
            for axis, dim in enumerate(field.sizes)
        ]
        function = partial(_sums_of_tile, tiling, field.name, self.weighting.kind == "geometric")
        return tiling.sum(
            function, self.read(values), scale, *places, *weights, out={_STATISTIC: 7}
        )

    def of_parts(self, fields: Fields, whole: NormSums) -> NormSums:
        """The sums of some variables of vectors that have the land of those behind ``whole``."""
        own = {f.name: self._raw(f, fields[f.name]) for f in self.layout.fields if f.name in fields}
        return replace(whole, of_field=own)

    def sums(self, fields: Fields) -> NormSums:
        """The sums of whole vectors, whose values and land are checked."""
        names, member = self.layout.names, self.layout.member
        table = _table({f.name: self._raw(f, fields[f.name]) for f in self.layout.fields})
        first = table.isel({member: 0}) if member in table.dims else table
        out = {_FIELD: len(names), _STATISTIC: 7}
        table = finalize(partial(_checked, names), table, first, out=out)
        shares = xr.Variable(_FIELD, np.ones(len(names)))
        if self.weighting.by_term:
            shares = finalize(_halves, table, out={_FIELD: len(names)})
        return NormSums(
            self.weighting.kind,
            {name: table.isel({_FIELD: number}) for number, name in enumerate(names)},
            {name: shares.isel({_FIELD: number}) for number, name in enumerate(names)},
        )

    def gram(self, fields: Fields) -> xr.Variable:
        """The inner products of all members, along `ROW` and `COLUMN`.

        They lack the one factor by which a mean differs from a sum.
        """
        member, total = str(self.layout.member), xr.Variable((), 0.0)
        for field in (field for field in self.layout.fields if field.name in fields):
            tiling, values = self.layout.tiling(field).keeping(member), fields[field.name]
            gram = tiling.sum(
                partial(_gram_of_tile, tiling, field.name),
                self.read(values).transpose(..., member, *field.sizes),
                *self.operands(field.name),
                out={_WIDER: values.sizes[member] + 1},
            )
            if self.weighting.by_term:  # all members have the same land, and so the same shares
                sums = self._raw(field, values.isel({member: 0}))
                gram = gram * finalize(_halves, sums)
            total = total + renamed(gram, member, ROW)
        out = dict.fromkeys((ROW, COLUMN), total.sizes[ROW])
        return finalize(
            partial(_checked_gram, list(fields)), total.transpose(..., ROW, _WIDER), out=out
        )

    def products(
        self, terms: Callable[..., list[Array]], count: int, whole: NormSums, *vectors: Fields
    ) -> list[xr.Variable]:
        """The weighted sums of the ``count`` products that ``terms`` makes of pieces of vectors."""
        total = xr.Variable((), 0.0)
        for field in (field for field in self.layout.fields if field.name in vectors[-1]):
            tiling = self.layout.tiling(field)
            sums = tiling.sum(
                partial(_products_of_tile, tiling, field.name, terms, len(vectors)),
                *(self.read(own[field.name]) for own in vectors),
                *self.operands(field.name),
                out={_STATISTIC: count},
            )
            total = total + sums * whole.shares[field.name]
        return [total.isel({_STATISTIC: number}) for number in range(count)]
