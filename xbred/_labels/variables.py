"""Which variables are the state."""

import xarray as xr

from .._common.checks import listing

_LINKS = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")
_GRID_STANDARD_NAMES = ("cell_area", "cell_thickness", "ocean_volume", "latitude", "longitude")


def linked_names(variable: xr.Variable, link: str) -> list[str]:
    """The variables that a CF attribute such as ``cell_measures`` names."""
    text = variable.attrs.get(link, variable.encoding.get(link, ""))
    words = str(text).replace(":", ": ").split()
    return [word for word in words if not word.endswith(":")]


def _grid_names(data: xr.Dataset) -> set[str]:
    """Bounds, grid mappings and cell measures, whether or not an attribute links to them."""
    names: set[str] = set()
    for key, variable in data.variables.items():
        name = str(key)
        for link in _LINKS:
            names.update(
                linked
                for linked in linked_names(variable, link)
                if link != "formula_terms" or _is_coefficient(data, linked, variable)
            )
        if (
            name.endswith(("_bnds", "_bounds"))
            or "grid_mapping_name" in variable.attrs
            or variable.attrs.get("standard_name") in _GRID_STANDARD_NAMES
        ):
            names.add(name)
    return names


def _is_coefficient(data: xr.Dataset, name: str, level: xr.Variable) -> bool:
    # Hybrid coefficients describe the grid; surface pressure, in the same formula, is state.
    return name in data.variables and set(data.variables[name].dims) <= set(level.dims)


def state_names(data: xr.Dataset, along: str | None = None) -> list[str]:
    """The floating data variables that are no grid description, and that vary ``along``."""
    grid = _grid_names(data)
    variables = {str(name): data.variables[name] for name in data.data_vars if name not in grid}
    if raw := [
        name
        for name, variable in variables.items()
        if {"scale_factor", "add_offset"} & set(variable.attrs)
        or (variable.dtype.kind == "f" and abs(variable.attrs.get("_FillValue", 0)) > 0)
    ]:
        raise ValueError(
            f"{listing(raw)} still hold packed or fill values. Open the file with "
            "mask_and_scale=True, or call xr.decode_cf."
        )
    names = [
        name
        for name, variable in variables.items()
        if variable.dtype.kind == "f" and (along is None or along in variable.dims)
    ]
    if not names:
        raise ValueError(
            f"No state variable: none of the data variables ({listing(data.data_vars)}) is "
            f"floating{f' and has the dimension {along!r}' if along else ''}. "
            "Convert integers with .astype(float)."
        )
    for name in names:
        if empty := [dim for dim, size in variables[name].sizes.items() if size == 0]:
            raise ValueError(f"The input is empty: {name!r} has no values along {listing(empty)}.")
    return names
