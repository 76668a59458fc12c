"""Line one Dataset up with another by label, or say which coordinate prevents it."""

from collections.abc import Collection, Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

from .._common.checks import listing
from .._kernels.arrays import Array
from .labels import Labels
from .values import kind_of, positions, rounding, show
from .variables import POSITIONS, THICKNESSES, position_evidence


def find_labels(have: Array, wanted: Array, dim: str, what: str) -> Array:
    """The positions in ``have``, the labels of ``what``, of every label ``wanted``."""
    if pd.Index(have.astype(have.dtype.newbyteorder("="))).has_duplicates:
        raise ValueError(f"{what} has repeated labels in {dim!r}, so they cannot be matched.")
    found = positions(have, wanted)
    if (found < 0).any():
        raise ValueError(
            f"{what} does not line up in {dim!r}: it lacks {show(np.asarray(wanted)[found < 0])}; "
            f"its own labels are {show(have)}. Select or relabel so that they agree."
        )
    return found


def _same(left: Array, right: Array) -> bool:
    if left.shape != right.shape or kind_of(left) != kind_of(right):
        return False
    if left.dtype.kind == "f" or right.dtype.kind == "f":
        return np.allclose(left, right, rtol=0, atol=rounding(left, right), equal_nan=True)
    return bool((left == right).all())


def _match_dim(
    other: xr.Dataset, reference: xr.Dataset, dim: str, what: str, *, superset: bool
) -> xr.Dataset:
    labelled = dim in other.variables and dim in reference.variables
    if other.sizes[dim] != reference.sizes[dim] and not (superset and labelled):
        raise ValueError(
            f"{what} does not line up in {dim!r}: it has {other.sizes[dim]} values where "
            f"{reference.sizes[dim]} are needed."
        )
    if not labelled:
        return other
    have, wanted = other.variables[dim].values, reference.variables[dim].values
    if have.dtype == wanted.dtype and np.array_equal(have, wanted):
        return other
    other = other.isel({dim: find_labels(have, wanted, dim, what)})
    return other.assign_coords({dim: reference.variables[dim]})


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
        other = _match_dim(other, reference, dim, what, superset=superset)
    for name in set(other.coords) & set(reference.coords) - set(shared):
        ours, theirs = reference.variables[name], other.variables[name]
        on_grid = ours.ndim and set(ours.dims) == set(theirs.dims) <= set(shared)
        # Each state of a model has thicknesses and pressures of its own.
        standard = ours.attrs.get("standard_name")
        fixed = standard not in THICKNESSES and (standard != "air_pressure" or ours.ndim == 1)
        if on_grid and fixed and not _same(ours.values, theirs.transpose(*ours.dims).values):
            raise ValueError(f"{what} is on another grid: its coordinate {name!r} differs.")
    return other


def check_same_place(other: xr.Dataset, reference: xr.Dataset, what: str) -> None:
    """Refuse positions that differ at matching times, as those of two moving nests may."""
    for name in map(str, set(other.coords) & set(reference.coords)):
        ours, theirs = reference.variables[name], other.variables[name]
        placed = ours.ndim > 1 and any(position_evidence(name, ours, key) for key in POSITIONS)
        comparable = placed and ours.sizes == theirs.sizes and not (ours.chunks or theirs.chunks)
        if comparable and not _same(ours.values, theirs.transpose(*ours.dims).values):
            raise ValueError(f"{what} is on another grid: its coordinate {name!r} differs.")


def match_scalars(other: xr.Dataset, reference: Labels, what: str) -> xr.Dataset:
    """Honour the scalar coordinates of ``reference``, such as one delta or one level."""
    free = reference.time_names | set(reference.roles.names["member"])
    for name in set(reference.data.coords) & set(other.coords) - free:
        ours, theirs = reference.data.variables[name], other.variables[name]
        if ours.ndim or name in ("scheme", "lyapunov_index"):
            continue
        if theirs.dims == (name,):
            other = other.isel({name: find_labels(theirs.values, ours.values, str(name), what)})
        elif not theirs.ndim and not _same(ours.values, theirs.values):
            raise ValueError(
                f"{what} has {name} {show(theirs.values)} where {show(ours.values)} is needed. "
                f"If that is intended, use .drop_vars({name!r})."
            )
    return other


def _check_lead(name: str, reference: Labels, other: xr.Dataset, what: str) -> None:
    """Refuse to take what may be a forecast's start, ``name``, for its valid time."""
    data, starts = reference.data, reference.roles.names["init"]
    leads = [lead for lead in reference.roles.names["lead"] if lead in data.variables]
    if name in starts and not leads and name not in other.variables:
        raise ValueError(
            f"{what} is taken at {name} + lead, but the data have no lead. Select one without "
            "drop=True, or assign it with .assign_coords(lead=...)."
        )
    stated = starts or name == "valid_time" or "standard_name" in data[name].attrs
    for lead in () if stated else leads:
        ours = data.variables[lead].values
        if ours.astype(bool).any() and not (
            lead in other.coords and _same(ours, other[lead].values)
        ):
            raise ValueError(
                f"Is {name!r} the start of the forecast or its valid time? It has a {lead!r} "
                "beside it. Rename it to 'init' or to 'valid_time'."
            )


def match_time(other: Labels, reference: Labels, what: str) -> xr.Dataset:
    """Take ``other`` at the valid times of ``reference``, where both tell them."""
    data, ours, theirs = other.data, reference.time, other.time
    if ours is None or theirs is None:
        return data
    _check_lead(ours.name, reference, data, what)
    found = theirs.locate(ours.labels, what)
    if theirs.dim is None:
        return data
    data = data.drop_vars(other.time_names, errors="ignore")
    if ours.dim is None:
        return data.isel({theirs.dim: int(found)}, missing_dims="ignore")
    if theirs.dim in data.dims and not np.array_equal(found, np.arange(theirs.labels.size)):
        data = data.isel({theirs.dim: found})
    renamed = theirs.dim != ours.dim and theirs.dim in data.dims
    return data.rename_dims({theirs.dim: ours.dim}) if renamed else data


def match_batch(
    other: Labels, reference: Labels, dims: Iterable[str], what: str, *, own: Collection[str] = ()
) -> xr.Dataset:
    """Select from ``other`` the times and other batch labels of ``reference``.

    The dimensions ``own`` belong to ``other`` alone.
    """
    data, frame = match_scalars(match_time(other, reference, what), reference, what), reference.data
    for dim in dims:
        if dim in data.dims and dim in frame.dims and dim not in own:
            data = _match_dim(data, frame, dim, what, superset=True)
    if not reference.time:  # a forecast along lead: its scalar start must agree as well
        for name in set(reference.roles.names["init"]) & set(map(str, data.coords)):
            if name not in frame.dims:
                ours = frame.variables[name].values
                find_labels(np.ravel(data.variables[name].values), ours, name, what)
    return data


def refuse_extra_dims(dims: Iterable[Hashable], allowed: Collection[Hashable], what: str) -> None:
    """Refuse the outer product that a dimension outside ``allowed`` would give."""
    if extra := [dim for dim in dims if dim not in allowed]:
        raise ValueError(
            f"{what} has the dimension {listing(extra)}, which the data lack. Select one value "
            "of it, or rename it to the dimension that it stands for."
        )
