"""Cut an argument that covers more than the data to their points.

`match_grid` does that along a dimension that has labels on both sides. This module finds the
points that other coordinates identify: one selected level, stations by name or by position, and
a window of a curvilinear grid.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .._kernels.arrays import Array
from .._metadata.values import indices_of, rounding
from .._metadata.variables import POSITIONS
from .grid_matching import find_labels, is_same, on_one_scale
from .labels import Labels
from .synonyms import LEVELS, meaning_of

# A forecast that is itself a quantile has such a scalar, which is no place.
_NO_PLACES = ("quantile", "threshold")


def _nearest_within_rounding(
    have: Sequence[Array], wanted: Sequence[Array], is_longitude: Sequence[bool]
) -> Array:
    """The one point that has all the coordinates of each point ``wanted``, or else -1."""
    from scipy.spatial import KDTree

    # In units of each coordinate's rounding, points are the same if they lie within 1.
    periods = 360.0 * np.array(is_longitude)
    units = np.array(
        [
            rounding(first, second, np.array([period])) or 1.0
            for first, second, period in zip(have, wanted, periods, strict=True)
        ]
    )
    points, sought = (np.stack(arrays, axis=-1).astype(float) / units for arrays in (have, wanted))
    usable = np.flatnonzero(np.isfinite(points).all(axis=-1))
    if not usable.size or not np.isfinite(sought).all():
        return np.full(len(sought), -1)
    points, box = points[usable], periods / units
    for axis in np.flatnonzero(box):
        # The remainder of a tiny negative number rounds up to the period, so it is taken twice.
        points[:, axis] = points[:, axis] % box[axis] % box[axis]
    distances, nearest = KDTree(points, boxsize=box).query(sought, k=2, p=np.inf)
    return np.where((distances[:, 0] <= 1) & (distances[:, 1] > 1), usable[nearest[:, 0]], -1)


def _look_up(
    other: xr.Dataset, reference: xr.Dataset, keys: Sequence[str], what: str
) -> dict[Hashable, xr.Variable] | None:
    """Where ``other`` has the values that the coordinates ``keys`` have in ``reference``.

    The result has the indices along each of their dimensions. It is None unless every point is
    there just once.
    """
    have = [other.variables[key].to_base_variable() for key in keys]
    wanted = [reference.variables[key].to_base_variable() for key in keys]
    sizes = have[0].sizes
    wanted_sizes = {dim: size for item in wanted for dim, size in item.sizes.items()}
    scaled = [
        on_one_scale(key, first.transpose(*sizes), second.set_dims(wanted_sizes), what)
        for key, first, second in zip(keys, have, wanted, strict=True)
    ]
    available, needed = ([np.ravel(pair[side]) for pair in scaled] for side in (0, 1))
    if all(array.dtype.kind in "fiu" for array in (*available, *needed)):
        wraps = [meaning_of(key, reference.variables[key]) == "longitude" for key in keys]
        flat = _nearest_within_rounding(available, needed, wraps)
    else:
        flat = indices_of(available[0], needed[0])
        flat = np.where(pd.Index(available[0]).duplicated(keep=False)[flat], -1, flat)
    if (flat < 0).any():
        return None
    indices = np.unravel_index(flat.reshape(tuple(wanted_sizes.values())), tuple(sizes.values()))
    return {
        dim: _without_repeats(xr.Variable(tuple(wanted_sizes), index), len(sizes) > 1)
        for dim, index in zip(sizes, indices, strict=True)
    }


def _without_repeats(indices: xr.Variable, has_partner: bool) -> xr.Variable:
    """Indices without the dimensions along which they stay the same.

    A window of a grid is then cut along each dimension, which is much quicker than point by point.
    """
    for dim in indices.dims if has_partner and indices.ndim > 1 else ():
        if indices.sizes[dim] > 1 and indices.broadcast_equals(first := indices.isel({dim: 0})):
            indices = first
    return indices


def _identifying(other: xr.Dataset, names: Sequence[str]) -> Iterator[list[str]]:
    """The sets of these coordinates that may identify points, with the most telling first."""
    meanings = {name: meaning_of(name, other.variables[name]) for name in names}
    kinds = {name: other.variables[name].dtype.kind for name in names}
    yield from ([name] for name in names if kinds[name] in "OUS")
    if positions := [name for name in names if meanings[name] in POSITIONS]:
        yield positions
    for name in names:
        is_key = meanings[name] in LEVELS or kinds[name] in "iu" or name in other.dims
        if is_key and name not in positions and other.variables[name].ndim == 1:
            yield [name]


def _shared_by_dims(
    other: Labels, reference: Labels, dims: Collection[str]
) -> dict[frozenset[Hashable], list[str]]:
    """The shared coordinates that have to be looked up, by their dimensions in ``other``."""
    data, frame = other.data, reference.data
    exempt = {*reference.time_names, *reference.roles.names["member"], *_NO_PLACES}
    labelled = {dim for dim in dims if dim in data.variables and dim in data.dims and dim in frame}
    groups: dict[frozenset[Hashable], list[str]] = {}
    for name in sorted(map(str, set(data.coords) & set(frame.coords) - exempt)):
        have, wanted = (frozenset(item.variables[name].dims) for item in (data, frame))
        in_space = wanted <= set(dims) and not have & other.roles.batch()
        if have and in_space and not have & labelled and have & set(dims) <= wanted:
            groups.setdefault(have, []).append(name)
    return groups


def _cut(data: xr.Dataset, frame: xr.Dataset, names: Sequence[str], what: str) -> xr.Dataset:
    """``data`` at the points of ``frame``, along the dimensions of the coordinates ``names``."""
    have, wanted = data.variables[names[0]], frame.variables[names[0]]
    if not wanted.ndim and (axis := next((name for name in names if name in data.dims), None)):
        return data.isel({axis: find_labels(data[axis].variable, frame[axis].variable, axis, what)})
    if have.sizes == wanted.sizes:
        renamed: xr.Dataset | None = data
    elif have.shape == wanted.shape and not set(data.dims) & set(wanted.dims) - set(have.dims):
        new_dims = {a: b for a, b in zip(have.dims, wanted.dims, strict=True) if a != b}
        is_free = not {*new_dims.values()} & {*data.dims, *data.variables}
        renamed = (
            data.rename_dims(new_dims).drop_indexes(new_dims, errors="ignore") if is_free else None
        )
    else:
        renamed = None
    # The same points in the same order need no search, and may be repeated or missing.
    if renamed is not None and all(
        is_same(n, frame.variables[n], renamed.variables[n]) for n in names
    ):
        return renamed
    for keys in _identifying(data, names):
        if indices := _look_up(data, frame, keys, what):
            # Labels of the old dimensions mean nothing along the new ones.
            old = [*keys, *(dim for dim in indices if dim in data.variables)]
            cut = data.drop_vars(old).isel(indices)
            return cut.assign_coords({key: frame.variables[key] for key in keys})
    return data


def cut_to(other: Labels, reference: Labels, dims: Collection[str], what: str) -> xr.Dataset:
    """``other`` at the points that ``reference`` has along ``dims``, or has selected.

    Where the points cannot be found, ``other`` stays as it is, and matching then says what differs.
    """
    data = other.data
    # Axes come first, since they may leave nothing to look up for the positions on them.
    groups = sorted(_shared_by_dims(other, reference, dims).items(), key=lambda item: len(item[0]))
    for along, names in groups:
        if names := [n for n in names if n in data.coords and set(data[n].dims) == along]:
            data = _cut(data, reference.data, names, what)
    return data
