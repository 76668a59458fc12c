"""Write down, as attributes, what a model family knows about the constraints of its state."""

from collections.abc import Sequence

import xarray as xr

from .._metadata.quantities import (
    BOUNDARY_FACES,
    DEPTH_MEAN,
    HALO,
    NOISE_SPARES,
    OTHER_NAME,
    SAME_QUANTITY,
)
from .declaration import Convention, matching
from .geometry import HorizontalGrid


def twin_attrs(convention: Convention, names: Sequence[str]) -> dict[str, dict[str, str]]:
    """For each of these variables, the attributes that name its leader and its other name."""
    leaders, attrs = convention.leaders(names), {}
    # A leader names itself too, so that its twins still find it if the user renames it.
    leaders |= {leader: leader for leader in leaders.values()}
    for name in names:
        links = {SAME_QUANTITY: leaders.get(name), OTHER_NAME: convention.other_name(name)}
        attrs[name] = {key: value for key, value in links.items() if value}
    return attrs


def _boundary_attrs(
    convention: Convention, grids: Sequence[HorizontalGrid], variable: xr.Variable
) -> dict[str, str]:
    """The dimensions of a variable that end on the edge of the domain, or in ghost cells."""
    centres = next((grid for grid in grids if grid.stagger is convention.staggers[0]), None)
    grid = next((grid for grid in grids if grid.holds(variable)), None)
    if centres is None or grid is None or len(grid.sizes) != 2:
        return {}
    # N cells have N + 1 faces. Where the centres include two ghost cells, that is one fewer.
    surplus = -1 if convention.has_halo else 1
    dims: dict[str, list[str]] = {BOUNDARY_FACES: [], HALO: []}
    for (dim, size), cells in zip(grid.sizes.items(), centres.sizes.values(), strict=True):
        if size == cells + surplus:
            dims[BOUNDARY_FACES].append(dim)
        elif size == cells and convention.has_halo:
            dims[HALO].append(dim)
    return {key: " ".join(names) for key, names in dims.items() if names}


def with_constraints(
    data: xr.Dataset, convention: Convention, grids: Sequence[HorizontalGrid], state: Sequence[str]
) -> xr.Dataset:
    """``data`` with the attributes of `_metadata.quantities` on its state variables."""
    data = data.copy()
    for name, attrs in twin_attrs(convention, state).items():
        attrs |= _boundary_attrs(convention, grids, data.variables[name])
        if name in convention.depth_means:
            attrs[DEPTH_MEAN] = convention.depth_means[name]
        if matching(convention.thicknesses, [name]):
            attrs[NOISE_SPARES] = "all"
        elif matching(convention.not_negative, [name]):
            attrs[NOISE_SPARES] = "zeros"
        data.variables[name].attrs.update(attrs)
    return data
