"""Sizes and inner products of vectors of any length, in memory or in any chunks.

A size is found in three steps. Each tile gives a few sums. `Tiling.sum` adds them up over each
field, which makes the *table of sums*: for every vector, a row for each field and a column for each
statistic. `finalize` then turns the table into the size.

All statistics add up over tiles, so no task needs a whole vector. Even the check that members have
the same land is made on sums. The rows are kept apart, so that a verb that changes some fields has
to sum only those again.
"""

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

ROW, COLUMN = f"{CORE}_row", f"{CORE}_column"  # The dimensions of a Gram matrix.
_WIDER = f"{CORE}_wider"  # The columns of a Gram matrix and one more; see `_gram_of_tile`.
_FIELD, _STATISTIC = f"{CORE}_field", f"{CORE}_statistic"  # The dimensions of the table.

# The columns of the table, for values x with weights w and scales s. The kernel `row_sums` fills
# the first five, in this order. All but _LAND are sums over the valid points.
_PLAIN = 0  # x**2, which shows infinite and unwritten values even where w is 0.
_SQUARES = 1  # w (x / s)**2.
_WEIGHT = 2  # w.
_COUNT = 3  # 1.
_LAND = 4  # A hash of the position of each land point, by which the members' land is compared.
_LOGS = 5  # w ln|x / s| where x is not 0. Only a geometric norm fills this and the next.
_LOG_WEIGHT = 6  # w where x is not 0.
_STATISTICS = 7

# NetCDF's default fill value, 9.97e36, has a square of 1e74. A tile whose sum of squares stays
# below this bound holds neither that nor an infinite value, and so needs no second look.
_SUSPECT = 1e70


def weights_and_factors(
    name: str, values: Array, scale: Array, weights: Collection[Array]
) -> tuple[Array, Array]:
    """The weights w of a tile, and the factors w / s**2 of its squares, in one shape.

    ``weights`` are the factors of w. The scale s must be positive, except on land.
    """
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
    """A tile's share of the table, as (case, statistic).

    ``rest`` has an array for each dimension of the points, whose sum is a point's position in the
    flattened field, and then the factors of the weights.
    """
    from .._kernels.sums import row_sums

    offsets, weights = rest[: len(tiling.points)], rest[len(tiling.points) :]
    # A single weight stays a single value, for which the kernel has a faster loop.
    weight, factors = (
        np.array(tiling.rows(array, values if array.size > 1 else None), order="C")
        for array in weights_and_factors(name, values, scale, weights)
    )
    rows = tiling.rows(values)
    sums = np.zeros((len(rows), _STATISTICS))
    # The position of the tile goes into the hash, so that equal land in two tiles counts apart.
    first_position = sum(int(offset.flat[0]) for offset in offsets)
    row_sums(rows, factors, weight, first_position, sums)
    if not (sums[:, _PLAIN] < _SUSPECT).all():
        check_tile(values, name, "The input")
    if geometric:
        counted = (weight > 0) & (np.abs(rows) > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = weight * np.log(np.abs(rows) * np.sqrt(factors / weight))  # The root is 1 / s.
        sums[:, _LOGS] = np.where(counted, logs, 0).sum(axis=1)
        sums[:, _LOG_WEIGHT] = np.where(counted, weight, 0).sum(axis=1)
    return sums


def _gram_of_tile(tiling: Tiling, name: str, values: Array, scale: Array, *weights: Array) -> Array:
    """A tile's share of the inner products of all members, as (case, member, member + 1).

    The extra column is 1 if the member has any number in the tile. Summed over the tiles, it shows
    a state that is all NaN.
    """
    from .._kernels.sums import grams

    axis = values.ndim - len(tiling.points) - 1
    factors = weights_and_factors(name, values, scale, weights)[1]
    first_member = values[(slice(None),) * axis + (slice(1),)]
    roots = np.array(tiling.rows(np.sqrt(factors), first_member))
    ensembles = values.reshape(-1, values.shape[axis], roots.shape[1])
    gram, counts = grams(ensembles, roots), np.ones(ensembles.shape[:2])
    # Land makes the diagonal NaN, which fails this test too. The products are then taken again,
    # with zeros on land.
    if not (gram.diagonal(axis1=1, axis2=2) <= _SUSPECT * factors.max()).all():
        check_tile(values, name, "The input", member_axis=axis)
        gram = grams(np.nan_to_num(ensembles), roots)
        counts[:] = (~np.isnan(ensembles)).any(axis=-1)
    return np.concatenate([gram, counts[..., None]], axis=-1)


def _checked_gram(names: list[str], gram: Array) -> Array:
    """The Gram matrix without the extra column of `_gram_of_tile`, which must have no zero."""
    if not gram[..., -1].all():
        raise all_land_error(names)
    return gram[..., :-1]


def _products_of_tile(
    tiling: Tiling, name: str, terms: Callable[..., list[Array]], count: int, *arrays: Array
) -> Array:
    """A tile's share of `TiledNorm.products`.

    ``arrays`` has the tiles of ``count`` vectors, then the scale, then the factors of the weights.
    """
    vectors, (scale, *weights) = arrays[:count], arrays[count:]
    factors = weights_and_factors(name, vectors[0], scale, weights)[1]
    products = np.broadcast_arrays(*terms(*(vector.astype(np.float64) for vector in vectors)))
    return np.stack([np.nansum(tiling.rows(factors * item), axis=1) for item in products], axis=-1)


def _checked(names: list[str], table: Array, first: Array) -> Array:
    """Return the table, unless it shows a fault that no single tile can.

    Those are a state that is all NaN, land that differs from that in ``first``, the table of the
    first member, and a norm without any weight.
    """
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
    """The shares that make each field's weights sum to one half, or 0 where it has no weight."""
    weight = table[..., _WEIGHT]
    return 0.5 / np.where(weight > 0, weight, np.inf)


def _size(kind: str, table: Array, shares: Array) -> Array:
    """The sizes that follow from a table, by the formulas of `Norm`."""
    total = (table * shares[..., None]).sum(axis=-2)
    if kind == "euclidean":
        return np.sqrt(total[..., _SQUARES])
    weight = total[..., _WEIGHT if kind == "rms" else _LOG_WEIGHT]
    mean = total[..., _SQUARES if kind == "rms" else _LOGS] / np.where(weight > 0, weight, 1)
    return np.sqrt(mean) if kind == "rms" else np.where(weight > 0, np.exp(mean), 0)


@dataclass(frozen=True)
class NormSums:
    """The table of sums of some vectors, from which their sizes follow.

    Attributes
    ----------
    kind : The kind of the norm.
    of_field : The row of each field, along the cases and the statistics.
    shares : What multiplies each row before the rows are added. It is 1 but in an energy norm.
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
    """One variable for each field, broadcast and stacked along a last dimension."""
    sizes = {dim: size for part in parts for dim, size in part.sizes.items()}
    stacked = np.stack([part.set_dims(sizes).data for part in parts], axis=-1)
    return xr.Variable((*sizes, _FIELD), stacked)


def _table(of_field: Mapping[str, xr.Variable]) -> xr.Variable:
    """The rows of the fields as one variable, along (*cases, field, statistic)."""
    return _along_fields(list(of_field.values())).transpose(..., _FIELD, _STATISTIC)


@dataclass(frozen=True)
class TiledNorm:
    """A norm that measures the fields of one layout, in memory or in any chunks."""

    weighting: Weighting
    layout: Layout

    def within(self, masks: Fields) -> "TiledNorm":
        """The same norm, measuring only where the mask of each field is true."""
        weights = {
            name: (*factors, masks[name]) for name, factors in self.weighting.weights.items()
        }
        return replace(self, weighting=replace(self.weighting, weights=weights))

    def operands(self, name: str) -> list[xr.Variable]:
        """A variable's scale, and then the factors of its weights."""
        return [self.weighting.scale[name], *self.weighting.weights[name]]

    def read(self, values: xr.Variable) -> xr.Variable:
        """The values to take a sum of. Large ones on dask are read apart; see `chunks.reread`."""
        is_large = self.layout.ensemble_bytes > chunks.LARGE_BYTES
        return chunks.reread(values) if is_large else values

    def _row(self, field: Field, values: xr.Variable) -> xr.Variable:
        """One field's row of the table. Its land is not yet compared between the members."""
        tiling, (scale, *weights) = self.layout.tiling(field), self.operands(field.name)
        sizes = list(field.sizes.values())
        offsets = [
            xr.Variable(dim, np.arange(sizes[axis]) * math.prod(sizes[axis + 1 :]))
            for axis, dim in enumerate(field.sizes)
        ]
        function = partial(_sums_of_tile, tiling, field.name, self.weighting.kind == "geometric")
        return tiling.sum(
            function, self.read(values), scale, *offsets, *weights, out={_STATISTIC: _STATISTICS}
        )

    def of_parts(self, fields: Fields, reference: NormSums) -> NormSums:
        """The sums of some fields, with the shares of ``reference``.

        ``reference`` holds the `sums` of whole vectors that have the same land, which is therefore
        not checked again.
        """
        rows = {
            f.name: self._row(f, fields[f.name]) for f in self.layout.fields if f.name in fields
        }
        return replace(reference, of_field=rows)

    def sums(self, fields: Fields) -> NormSums:
        """The sums of whole vectors, whose values and land are checked."""
        names, member = self.layout.names, self.layout.member
        table = _table({f.name: self._row(f, fields[f.name]) for f in self.layout.fields})
        first = table.isel({member: 0}) if member in table.dims else table
        out = {_FIELD: len(names), _STATISTIC: _STATISTICS}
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

        They are not divided by the total weight, as those of an rms norm would be.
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
            if self.weighting.by_term:  # All members have the same land, and so the same shares.
                sums = self._row(field, values.isel({member: 0}))
                gram = gram * finalize(_halves, sums)
            total = total + renamed(gram, member, ROW)
        out = dict.fromkeys((ROW, COLUMN), total.sizes[ROW])
        return finalize(
            partial(_checked_gram, list(fields)), total.transpose(..., ROW, _WIDER), out=out
        )

    def products(
        self, terms: Callable[..., list[Array]], count: int, reference: NormSums, *vectors: Fields
    ) -> list[xr.Variable]:
        """Sums of products of vectors, weighted as the norm weights squares.

        ``terms`` gets a tile of each of the ``vectors`` and returns ``count`` products. The sums
        run over the fields of the last vector, with the shares of ``reference``, and are not
        divided by the total weight.
        """
        total = xr.Variable((), 0.0)
        for field in (field for field in self.layout.fields if field.name in vectors[-1]):
            tiling = self.layout.tiling(field)
            sums = tiling.sum(
                partial(_products_of_tile, tiling, field.name, terms, len(vectors)),
                *(self.read(vector[field.name]) for vector in vectors),
                *self.operands(field.name),
                out={_STATISTIC: count},
            )
            total = total + sums * reference.shares[field.name]
        return [total.isel({_STATISTIC: number}) for number in range(count)]
