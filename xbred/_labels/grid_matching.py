"""Line one Dataset up with another by label, or say which coordinate prevents it."""

from collections.abc import Collection, Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

from .._common.checks import listing
from .._kernels.arrays import Array
from .._metadata.conversion import between_units
from .._metadata.roles import VECTOR_INDICES
from .._metadata.values import calendar_of, indices_of, kind_of, rounding, show_labels
from .._metadata.variables import POSITIONS, THICKNESSES, position_evidence
from .._time.calendars import has_epoch
from .._time.instants import Instants
from .labels import Labels


def _is_longitude(name: str, *versions: xr.Variable) -> bool:
    in_degrees = not any(str(item.attrs.get("units")).startswith("rad") for item in versions)
    numbers = all(item.dtype.kind in "fiu" for item in versions)
    return (
        numbers
        and in_degrees
        and any(position_evidence(name, item, "longitude") for item in versions)
    )


def _on_one_scale(
    name: str, have: xr.Variable, wanted: xr.Variable, what: str
) -> tuple[Array, Array]:
    """Two versions of a coordinate in the same units."""
    ours, theirs = (str(item.attrs.get("units", "")) for item in (have, wanted))
    kinds = {have.dtype.kind, wanted.dtype.kind}
    if kinds & set("MO") or has_epoch(have.attrs) or has_epoch(wanted.attrs):
        times = Instants.of(name, have), Instants.of(name, wanted)
        if any(calendar_of(item.decoded) for item in times):
            return times[0].comparable(times[1], what)
    elif "m" in kinds:
        return Instants.of(name, have).decoded, Instants.of(name, wanted).decoded
    elif (
        ours
        and theirs
        and ours != theirs
        and kinds <= set("fiu")
        and (change := between_units(ours, theirs))
    ):
        return change(have.to_base_variable(), theirs).values, wanted.values
    return have.values, wanted.values


def find_labels(have: xr.Variable, wanted: xr.Variable, dim: str, what: str) -> Array:
    """The positions in ``have``, the labels of ``what``, of every label ``wanted``."""
    own, needed = _on_one_scale(dim, have, wanted, what)
    own = np.atleast_1d(own)
    if pd.Index(own.astype(own.dtype.newbyteorder("="))).has_duplicates:
        if (
            pd.Index(own).equals(pd.Index(np.ravel(needed))) and needed.ndim == 1
        ):  # as the ids of stations that report twice
            return np.arange(own.size)
        raise ValueError(f"{what} has repeated labels in {dim!r}, so they cannot be matched.")
    found = indices_of(own, needed)
    for turn in (360, -360) if _is_longitude(dim, have, wanted) else ():
        floating = needed.astype(np.result_type(needed, np.float32))
        found = np.where(found < 0, indices_of(own, floating + turn), found)
    if (found < 0).any():
        raise ValueError(
            f"{what} does not line up in {dim!r}: it lacks "
            f"{show_labels(np.asarray(needed)[found < 0])}; "
            f"its own labels are {show_labels(own)}. Select or relabel so that they agree."
        )
    return found


def is_same(name: str, ours: xr.Variable, theirs: xr.Variable) -> bool:
    """Whether two versions of a coordinate agree, within rounding and whatever their units."""
    if ours.sizes != theirs.sizes:
        return False
    right, left = _on_one_scale(name, theirs.transpose(*ours.dims), ours, "The argument")
    if kind_of(left) != kind_of(right):
        return False
    if left.dtype.kind != "f" and right.dtype.kind != "f" and not _is_longitude(name, ours, theirs):
        return bool((left == right).all())
    slack = rounding(left, right)
    if _is_longitude(name, ours, theirs):
        right = right + 360 * np.nan_to_num(np.rint((left.astype(float) - right) / 360))
    return np.allclose(left, right, rtol=0, atol=slack, equal_nan=True)


def match_dim(
    other: xr.Dataset, reference: xr.Dataset, dim: str, what: str, *, superset: bool
) -> xr.Dataset:
    """Put ``other`` at the labels of ``reference`` along one dimension."""
    labelled = dim in other.variables and dim in reference.variables
    if other.sizes[dim] != reference.sizes[dim] and not (superset and labelled):
        raise ValueError(
            f"{what} does not line up in {dim!r}: it has {other.sizes[dim]} values where "
            f"{reference.sizes[dim]} are needed."
        )
    if not labelled:
        return other
    have, wanted = other.variables[dim], reference.variables[dim]
    alike = have.dtype == wanted.dtype and have.attrs.get("units") == wanted.attrs.get("units")
    if alike and np.array_equal(have.values, wanted.values):
        return other
    other = other.isel({dim: find_labels(have, wanted, dim, what)})
    return other.assign_coords({dim: wanted})


def match_grid(
    other: xr.Dataset,
    reference: xr.Dataset,
    dims: Iterable[str],
    what: str,
    *,
    superset: bool = False,
) -> xr.Dataset:
    """Put ``other`` in the label order of ``reference`` along those ``dims`` that both have.

    Auxiliary coordinates on them, such as a 2-D latitude, must then agree.
    """
    shared = [dim for dim in dims if dim in other.dims and dim in reference.dims]
    for dim in shared:
        other = match_dim(other, reference, dim, what, superset=superset)
    for name in map(str, set(other.coords) & set(reference.coords) - set(shared)):
        ours, theirs = reference.variables[name], other.variables[name]
        on_grid = ours.ndim and set(ours.dims) == set(theirs.dims) <= set(shared)
        # Each state of a model has thicknesses and pressures of its own.
        standard = ours.attrs.get("standard_name")
        fixed = standard not in THICKNESSES and (standard != "air_pressure" or ours.ndim == 1)
        if on_grid and fixed and name != "delta" and not is_same(name, ours, theirs):
            raise ValueError(f"{what} is on another grid: its coordinate {name!r} differs.")
    return other


def check_same_place(other: xr.Dataset, reference: xr.Dataset, what: str) -> None:
    """Refuse positions that differ at matching times, as those of two moving nests may."""
    for name in map(str, set(other.coords) & set(reference.coords)):
        ours, theirs = reference.variables[name], other.variables[name]
        placed = ours.ndim > 1 and any(position_evidence(name, ours, key) for key in POSITIONS)
        comparable = placed and ours.sizes == theirs.sizes and not (ours.chunks or theirs.chunks)
        if comparable and not is_same(name, ours, theirs):
            raise ValueError(f"{what} is on another grid: its coordinate {name!r} differs.")


def match_scalars(other: xr.Dataset, reference: Labels, what: str) -> xr.Dataset:
    """Honour the scalar coordinates of ``reference``, such as one delta or one level."""
    free = reference.time_names | set(reference.roles.names["member"])
    for name in map(str, set(reference.data.coords) & set(other.coords) - free):
        ours, theirs = reference.data.variables[name], other.variables[name]
        if ours.ndim or name in ("scheme", *VECTOR_INDICES):
            continue
        if theirs.dims == (name,):
            other = other.isel({name: find_labels(theirs, ours, name, what)})
        elif not theirs.ndim and not is_same(name, ours, theirs):
            raise ValueError(
                f"{what} has {name} {show_labels(theirs.values)} where {show_labels(ours.values)} "
                "is needed. "
                f"If that is intended, use .drop_vars({name!r})."
            )
    return other


def refuse_extra_dims(dims: Iterable[Hashable], allowed: Collection[Hashable], what: str) -> None:
    """Refuse the outer product that a dimension outside ``allowed`` would give."""
    if extra := [dim for dim in dims if dim not in allowed]:
        raise ValueError(
            f"{what} has the dimension {listing(extra)}, which the data lack. Select one value "
            "of it, or rename it to the dimension that it stands for."
        )
