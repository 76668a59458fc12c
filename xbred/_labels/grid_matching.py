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
    """Whether the versions of a coordinate are a longitude in degrees, which wraps at 360."""
    in_degrees = not any(str(item.attrs.get("units")).startswith("rad") for item in versions)
    numbers = all(item.dtype.kind in "fiu" for item in versions)
    return (
        numbers
        and in_degrees
        and any(position_evidence(name, item, "longitude") for item in versions)
    )


def as_text(labels: Array) -> Array:
    """Labels with strings in place of bytes, as which NetCDF may store names."""
    return np.char.decode(labels, errors="replace") if labels.dtype.kind == "S" else labels


def on_one_scale(
    name: str, have: xr.Variable, wanted: xr.Variable, what: str
) -> tuple[Array, Array]:
    """Two versions of a coordinate in the same units."""
    units, wanted_units = (str(item.attrs.get("units", "")) for item in (have, wanted))
    kinds = {have.dtype.kind, wanted.dtype.kind}
    if kinds & set("MO") or has_epoch(have.attrs) or has_epoch(wanted.attrs):
        times = Instants.of(name, have), Instants.of(name, wanted)
        if any(calendar_of(item.decoded) for item in times):
            return times[0].comparable(times[1], what)
    elif "m" in kinds:
        return Instants.of(name, have).decoded, Instants.of(name, wanted).decoded
    elif (
        units
        and wanted_units
        and units != wanted_units
        and kinds <= set("fiu")
        and (change := between_units(units, wanted_units))
    ):
        return change(have.to_base_variable(), wanted_units).values, wanted.values
    return as_text(have.values), as_text(wanted.values)


def find_labels(have: xr.Variable, wanted: xr.Variable, dim: str, what: str) -> Array:
    """The positions in ``have``, the labels of ``what``, of every label ``wanted``."""
    available, needed = on_one_scale(dim, have, wanted, what)
    available = np.atleast_1d(available)
    # pandas cannot hash big-endian numbers, which some files hold.
    if pd.Index(available.astype(available.dtype.newbyteorder("="))).has_duplicates:
        # Repeated labels, such as those of stations that report twice, match only in one order.
        if pd.Index(available).equals(pd.Index(np.ravel(needed))) and needed.ndim == 1:
            return np.arange(available.size)
        raise ValueError(f"{what} has repeated labels in {dim!r}, so they cannot be matched.")
    positions = indices_of(available, needed)
    # One longitude may run from 0 to 360, and the other from -180 to 180.
    for turn in (360, -360) if _is_longitude(dim, have, wanted) else ():
        floating = needed.astype(np.result_type(needed, np.float32))
        positions = np.where(positions < 0, indices_of(available, floating + turn), positions)
    if (positions < 0).any():
        raise ValueError(
            f"{what} does not line up in {dim!r}: it lacks "
            f"{show_labels(np.asarray(needed)[positions < 0])}; "
            f"its own labels are {show_labels(available)}. Select or relabel so that they agree."
        )
    return positions


def is_same(name: str, first: xr.Variable, second: xr.Variable) -> bool:
    """Whether two versions of a coordinate agree, within rounding and whatever their units."""
    if first.sizes != second.sizes:
        return False
    second_values, first_values = on_one_scale(
        name, second.transpose(*first.dims), first, "The argument"
    )
    if kind_of(first_values) != kind_of(second_values):
        return False
    if (
        first_values.dtype.kind != "f"
        and second_values.dtype.kind != "f"
        and not _is_longitude(name, first, second)
    ):
        both_missing = pd.isnull(first_values) & pd.isnull(second_values)
        return bool(np.all((first_values == second_values) | both_missing))
    slack = rounding(first_values, second_values)
    if _is_longitude(name, first, second):
        # Move each longitude by the whole turns that bring it nearest to its counterpart.
        second_values = second_values + 360 * np.nan_to_num(
            np.rint((first_values.astype(float) - second_values) / 360)
        )
    return np.allclose(first_values, second_values, rtol=0, atol=slack, equal_nan=True)


def match_dim(
    other: xr.Dataset, reference: xr.Dataset, dim: str, what: str, *, superset: bool
) -> xr.Dataset:
    """Put ``other`` at the labels of ``reference`` along one dimension.

    With ``superset``, ``other`` may have further labels. Without labels, the sizes must agree.
    """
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
        wanted, have = reference.variables[name], other.variables[name]
        on_grid = wanted.ndim and set(wanted.dims) == set(have.dims) <= set(shared)
        # Each state of a model has thicknesses and pressures of its own.
        standard = wanted.attrs.get("standard_name")
        fixed = standard not in THICKNESSES and (standard != "air_pressure" or wanted.ndim == 1)
        if on_grid and fixed and name != "delta" and not is_same(name, wanted, have):
            raise ValueError(f"{what} is on another grid: its coordinate {name!r} differs.")
    return other


def check_same_place(other: xr.Dataset, reference: xr.Dataset, what: str) -> None:
    """Refuse positions that differ at matching times, as those of two moving nests may."""
    for name in map(str, set(other.coords) & set(reference.coords)):
        wanted, have = reference.variables[name], other.variables[name]
        is_position = wanted.ndim > 1 and any(
            position_evidence(name, wanted, key) for key in POSITIONS
        )
        comparable = (
            is_position and wanted.sizes == have.sizes and not (wanted.chunks or have.chunks)
        )
        if comparable and not is_same(name, wanted, have):
            raise ValueError(f"{what} is on another grid: its coordinate {name!r} differs.")


def match_scalars(other: xr.Dataset, reference: Labels, what: str) -> xr.Dataset:
    """Match ``other`` with the scalar coordinates of ``reference``, such as one level.

    Where ``other`` has a dimension of that name, the label is selected. Where it has a scalar too,
    they must agree. Times, members, schemes and the indices of vectors are exempt.
    """
    exempt = reference.time_names | set(reference.roles.names["member"])
    for name in map(str, set(reference.data.coords) & set(other.coords) - exempt):
        wanted, have = reference.data.variables[name], other.variables[name]
        if wanted.ndim or name in ("scheme", *VECTOR_INDICES):
            continue
        if have.dims == (name,):
            other = other.isel({name: find_labels(have, wanted, name, what)})
        elif not have.ndim and not is_same(name, wanted, have):
            raise ValueError(
                f"{what} has {name} {show_labels(have.values)} where {show_labels(wanted.values)} "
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
