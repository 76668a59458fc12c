"""The background check, and the report of what became of each observation."""

from typing import Any

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._kernels.arrays import Array
from .._metadata.attributes import derived_attrs
from .._state.layout import STATE, Layout
from .._tiles.tiling import CORE

# The status of an observation. Results store these numbers, with the CF flags below.
MISSING, USED, REJECTED, OUTSIDE = range(4)
FINDING = f"{CORE}_finding"  # along which lie the status, the innovation and its expected size
PADDING = "_padding"  # a coordinate that marks the row of gaps which stands for an empty table
_FLAGS = {
    "flag_values": np.arange(4, dtype=np.int8),
    "flag_meanings": "missing used rejected outside",
}


def screened(
    predicted: Array, values: Array, std: Array, inflation: float, reject: float | None
) -> Array:
    """The findings of the background check: status, innovation and expected innovation.

    ``predicted`` is (..., member, observation), and the result (..., finding, observation).
    """
    innovation = values - predicted.mean(axis=-2, dtype=np.float64)
    expected = np.sqrt(inflation * predicted.var(axis=-2, dtype=np.float64, ddof=1) + std**2)
    is_gross = np.abs(innovation) > (reject or np.inf) * expected
    status = np.select(
        [np.isnan(values), np.isnan(innovation), is_gross], [MISSING, OUTSIDE, REJECTED], USED
    )
    return np.stack(np.broadcast_arrays(status, innovation, expected), axis=-2)


def counted(status: Array) -> dict[str, int]:
    """How many observations were used, rejected and outside."""
    codes = {"used": USED, "rejected": REJECTED, "outside": OUTSIDE}
    return {name: int(np.count_nonzero(status == code)) for name, code in codes.items()}


def warn_if_unused(status: Array) -> None:
    """Warn where so many observations were passed over that the input is likely at fault."""
    counts = counted(status)
    if counts["outside"] and not counts["used"] + counts["rejected"]:
        warn(
            f"All {counts['outside']} observations lie outside the grid or over land. Check the "
            "units of their positions and their levels."
        )
    elif counts["rejected"] > max(5, counts["used"]):
        warn(
            f"{counts['rejected']} observations are rejected, and only {counts['used']} used. "
            "Check their units and error_std, and the ensemble's spread."
        )


def report(findings: xr.Variable, layout: Layout) -> xr.Dataset:
    """For each observed variable its status, innovation and expected innovation."""
    findings = xr.Variable((*findings.dims[:-1], STATE), findings.data)
    status, innovation, expected = (layout.split(findings.isel({FINDING: n})) for n in range(3))
    variables: dict[str, Any] = {}
    for field in layout.fields:
        name, attrs = field.name, field.attrs
        flags = _FLAGS | {"long_name": f"use of the observations of {name}"}
        variables[f"{name}_status"] = status[name].dims, status[name].data.astype(np.int8), flags
        for key, values in (("innovation", innovation), ("expected_innovation", expected)):
            described = derived_attrs(name, attrs, key.replace("_", " "))
            variables[f"{name}_{key}"] = values[name].dims, values[name].data, described
    result = xr.Dataset(variables, layout.frame.coords)
    if PADDING in result.coords:
        return result.isel(dict.fromkeys(result[PADDING].dims, slice(0))).drop_vars(PADDING)
    return result


def beside_state(findings: xr.Dataset, state: Layout) -> dict[str, xr.Variable]:
    """Turn a report into coordinates of the analysis ensemble.

    The positions of the observations get the prefix ``obs_`` and lose the direction in their units.
    Otherwise the next verb could take them for the latitude and longitude of the grid.
    """
    findings = findings.drop_vars(
        [n for n, coord in findings.coords.items() if set(coord.dims) <= set(state.batch)]
    )
    taken = {*state.frame.variables, *state.state_sizes}
    dims = {
        dim: f"obs_{dim}" if dim in taken and dim not in state.batch else dim
        for dim in findings.dims
    }
    coords = {}
    for name, variable in findings.variables.items():
        attrs = variable.attrs
        if name in findings.coords:
            units = str(attrs.get("units", "")).replace("_north", "").replace("_east", "")
            attrs = {"long_name": f"{name} of the observations"} | (
                {"units": units} if units else {}
            )
            name = dims.get(name, f"obs_{name}")
        coords[str(name)] = xr.Variable([dims[dim] for dim in variable.dims], variable.data, attrs)
    return coords


def without_report(ensemble: xr.Dataset) -> xr.Dataset:
    """An ensemble without the report of an earlier analysis."""
    flags = [
        n
        for n, variable in ensemble.coords.items()
        if variable.attrs.get("flag_meanings") == _FLAGS["flag_meanings"]
    ]
    needed = {dim for variable in ensemble.data_vars.values() for dim in variable.dims}
    dims = {dim for name in flags for dim in ensemble[name].dims} - needed
    return ensemble.drop_vars(flags).drop_dims(dims, errors="ignore") if flags else ensemble
