"""Set the land of a state to NaN, however a file marks it."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from operator import and_
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.evidence import Fact
from .._common.messages import Argument
from .._kernels.arrays import Array
from .._labels.grid_matching import match_grid
from .._labels.labels import read_argument
from .._metadata.decoding import DEFAULT_FILL, is_ordinary
from .geometry import HorizontalGrid
from .source import Source
from .staggering import renamed, resized

Mask: TypeAlias = str | xr.DataArray
Masks: TypeAlias = Mask | Sequence[Mask] | Mapping[str, Mask] | None


def mask_names(masks: Masks) -> list[str]:
    """The variables that a ``mask=`` argument names."""
    if isinstance(masks, Mapping):
        masks = list(masks.values())
    listed = masks if isinstance(masks, list | tuple) else [masks]
    return [mask for mask in listed if isinstance(mask, str)]


def valid_range(variable: xr.Variable) -> tuple[float, float]:
    """The least and the greatest valid value that a variable states, in its decoded units."""
    attrs, coding = variable.attrs, variable.encoding
    stated = attrs.get(
        "valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    )
    limits = np.ravel(stated)
    if limits.shape != (2,) or limits.dtype.kind not in "fiu":
        return -np.inf, np.inf
    keys = [key for key in ("valid_range", "valid_min", "valid_max") if key in attrs]
    stored = np.dtype(coding.get("dtype", variable.dtype))
    # The limits of packed values are packed too, unless their type shows otherwise.
    if stored.kind == "f" or all(np.asarray(attrs[key]).dtype.kind in "iu" for key in keys):
        if coding.get("_Unsigned") == "true" and stored.kind == "i":
            limits = np.where(limits < 0, limits + 2.0 ** (8 * stored.itemsize), limits)
        step = float(coding.get("scale_factor", 1))
        # Unpacking rounds, so the limits of integers are widened by half a step.
        slack = np.array([-0.5, 0.5]) * (stored.kind in "iu")
        limits = np.sort((limits + slack) * step + float(coding.get("add_offset", 0)))
    low, high = limits.astype(variable.dtype).tolist()
    return low, high


def _is_within(values: Any, low: float, high: float) -> Any:
    # The factor allows for a fill value that was rounded to single precision.
    unwritten = abs(values) >= np.float32(0.999 * DEFAULT_FILL)
    # Infinities count as valid: they are a fault of the state, and must not pass for land.
    return ~(((values < low) | (values > high) | unwritten) & (abs(values) < np.inf))


def is_valid(variable: xr.Variable) -> xr.Variable:
    """Where a variable holds neither NetCDF's default fill value nor one outside its range."""
    return _is_within(variable, *valid_range(variable))


def _invalid_as_nan(limits: tuple[float, float], values: Array) -> Array:
    # Two passes over the values show that nearly every block is fine as it is.
    if limits == (-np.inf, np.inf) and is_ordinary(values):
        return values
    return np.where(_is_within(values, *limits), values, values.dtype.type(np.nan))


def with_nan_for_invalid(variable: xr.Variable) -> xr.Variable:
    """A floating variable that is NaN wherever it is not `is_valid`. It may share its values."""
    mask, values = partial(_invalid_as_nan, valid_range(variable)), variable.data
    if variable.chunks:
        return variable.copy(data=values.map_blocks(mask, meta=np.empty(0, variable.dtype)))
    return variable.copy(data=mask(np.asarray(values)))


def _as_sea(mask: Mask, source: Source) -> Fact[xr.Variable]:
    """A mask, given as an array or by name, as booleans that are true over water.

    A mask whose standard name begins with ``land_`` has the opposite sense, and may be a fraction.
    """
    if isinstance(mask, xr.DataArray):
        shared = [str(dim) for dim in mask.dims if dim in source.data.dims]
        dataset = read_argument(mask, ["_"], "mask").data
        name = str(mask.name or "mask")
        values = match_grid(dataset, source.data, shared, "mask").variables["_"]
    elif isinstance(mask, str) and mask in source:
        name, values = mask, source[mask]
    else:
        known = [name for file in (source.data, *source.grids) for name in file.variables]
        raise ValueError(
            Argument("mask") + f" names {mask!r}, but the variables are {listing(known)}."
        )
    if str(values.attrs.get("standard_name")).startswith("land_"):
        return Fact(values < 0.5, name)
    return Fact(values.fillna(0) != 0, name)


def _fitted(sea: xr.Variable, variable: xr.Variable, slack: int) -> xr.Variable | None:
    """A mask on a variable's dimensions, or None if it does not fit.

    Dimensions are matched by name, and the others in order by their sizes, the variable's last ones
    first. With a ``slack`` of 1, a size may differ by one, as on a staggered grid.
    """
    sea = sea.squeeze(
        [dim for dim, size in sea.sizes.items() if size == 1 and dim not in variable.dims]
    )
    foreign = [str(dim) for dim in sea.dims if dim not in variable.dims]
    free = [str(dim) for dim in variable.dims if dim not in sea.dims and variable.sizes[dim] > 1]
    for chosen in reversed(list(itertools.combinations(free, len(foreign)))):
        fitted = renamed(sea, dict(zip(foreign, chosen, strict=True)))
        if all(abs(size - variable.sizes[dim]) <= slack for dim, size in fitted.sizes.items()):
            for dim in map(str, fitted.dims):
                fitted = resized(fitted, dim, variable.sizes[dim], "sea")
            return fitted
    return None


def _users_sea(
    masks: Sequence[Fact[xr.Variable]], name: str, variable: xr.Variable
) -> Fact[xr.Variable]:
    """The one of the ``masks`` that fits a variable best, on that variable's dimensions.

    Masks of the right size come before those that lie half a cell away. Within each group, a mask
    as it is comes before one seen from above, which is wet where any of its levels is.
    """
    by_name = sorted(masks, key=lambda mask: len(set(mask.value.dims) - set(variable.dims)))
    for from_above, slack in ((False, 0), (True, 0), (False, 1), (True, 1)):
        for mask in by_name:
            foreign = [
                dim for dim, n in mask.value.sizes.items() if dim not in variable.dims and n > 1
            ]
            views = [mask.value.any([dim]) for dim in foreign] if from_above else [mask.value]
            for view in views:
                if (fitted := _fitted(view, variable, slack)) is not None and fitted.ndim:
                    return Fact(fitted, mask.evidence)
    raise ValueError(
        f"No mask ({listing(mask.evidence for mask in masks)}) fits {name!r}, which has the shape "
        f"{dict(variable.sizes)}. Give a mask for each variable, as in "
        + Argument("mask", f"{name}=NAME", text=f"mask={{{name!r}: ...}}")
        + "."
    )


def _masks_for(masks: Masks, name: str, source: Source) -> list[Mask]:
    """The masks that may apply to the state variable ``name``.

    They are the user's. Without any, an ocean variable gets those that CF marks as sea masks.
    """
    if isinstance(masks, Mapping):
        return [masks[name]] if name in masks else []
    if masks is not None:
        return [masks] if isinstance(masks, str | xr.DataArray) else list(masks)
    if not str(source.data[name].attrs.get("standard_name")).startswith(("sea_", "ocean_")):
        return []
    return [
        str(key)
        for file in (source.data, *source.grids)
        for key, variable in file.variables.items()
        if variable.attrs.get("standard_name") == "sea_binary_mask"
    ]


def without_land(
    data: xr.Dataset,
    state: Sequence[str],
    source: Source,
    grids: Sequence[HorizontalGrid],
    masks: Masks,
) -> tuple[xr.Dataset, list[str]]:
    """``data`` with NaN over the land of each state variable, and the names of the masks used.

    A mask that may miss some land is applied, but is not named.
    """
    masked, evidence = {}, []
    for name in state:
        variable = data.variables[name]
        seas = [
            Fact(grid.sea_at(variable), grid.sea.evidence if grid.knows_land else "")
            for grid in grids
            if grid.holds(variable) and grid.sea
        ]
        if user_masks := [_as_sea(mask, source) for mask in _masks_for(masks, name, source)]:
            seas.append(_users_sea(user_masks, name, variable))
        valid = with_nan_for_invalid(variable)
        if seas:
            valid = valid.where(reduce(and_, (sea.value for sea in seas)))
        elif not valid.chunks and np.may_share_memory(valid.data, variable.data):
            valid = valid.copy(deep=True)  # A result must not change with the user's input.
        masked[name] = variable.copy(data=valid.transpose(*variable.dims).data)
        evidence += [sea.evidence for sea in seas if sea.evidence]
    return data.assign(masked), list(dict.fromkeys(evidence))
