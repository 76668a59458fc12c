"""The verb `standardize`."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.messages import Argument
from .._labels.grid_matching import match_grid
from .._labels.labels import read_argument
from .._labels.trees import by_node
from .._metadata.arguments import Data
from .._metadata.attributes import finish
from .._metadata.quantities import with_twins
from .._metadata.variables import (
    CONTENT,
    HAS_THICKNESS,
    NO_LABEL,
    OTHER_CONTENT,
    POSITIONS,
    STATE_CONTENT,
    THICKNESSES,
    Variables,
    linked_names,
    position_evidence,
)
from .declaration import Convention
from .families import find_convention
from .geometry import HorizontalGrid, with_staggered_dims
from .land import Masks, mask_names, without_land
from .marking import twin_attrs
from .periods import with_periods
from .source import Source
from .translation import translated

Grids = xr.Dataset | Sequence[xr.Dataset] | None


def _grids(grid: Grids) -> list[xr.Dataset]:
    """The argument ``grid`` as a list of Datasets."""
    if grid is None:
        return []
    files = grid if isinstance(grid, list | tuple) else [grid]
    return [read_argument(file, [], "grid").data for file in files]


def is_stored_as_integer(variable: xr.Variable) -> bool:
    """Whether a file holds a variable as plain integers, which are no state.

    xarray reads integers with a fill value as floats, so the type in memory does not tell. Packed
    integers stand for floats, and do not count.
    """
    coding = variable.attrs | variable.encoding
    packed = "scale_factor" in coding or "add_offset" in coding
    return np.dtype(coding.get("dtype", variable.dtype)).kind in "iub" and not packed


def choose_state(
    data: xr.Dataset, family: Convention | None, variables: str | Sequence[str] | None, masks: Masks
) -> list[str]:
    """The names of the state variables: the user's, or else the defaults less any masks."""
    if variables is not None:
        names = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables))
        floating = [str(name) for name in data.data_vars if data.variables[name].dtype.kind == "f"]
        if family:  # The model may read a twin of the variable that was named.
            names = with_twins(twin_attrs(family, floating), names)
        if not names or set(names) - set(floating):
            raise ValueError(
                Argument("variables")
                + f" names {listing(n for n in names if n not in floating)}, but the "
                f"floating variables are {listing(floating)}."
            )
        return names
    names = family.state_of(data) if family else Variables.of(data).state
    return [
        name
        for name in names
        if not is_stored_as_integer(data.variables[name])
        and name not in mask_names(masks)
        and not str(data.variables[name].attrs.get("standard_name")).endswith("_binary_mask")
    ]


def _with_cf_grid(data: xr.Dataset, source: Source) -> xr.Dataset:
    """Add the positions and sizes that the data lack and grid files state in CF's own terms."""
    measures = {n for item in data.variables.values() for n in linked_names(item, "cell_measures")}
    for grid in source.grids:
        wanted = [
            str(name)
            for name, variable in grid.variables.items()
            if name not in data.variables
            and variable.ndim
            and set(variable.dims) <= set(data.dims)
            and (
                name in measures
                or variable.attrs.get("standard_name") in ("cell_area", *THICKNESSES)
                or any(position_evidence(str(name), variable, key) for key in POSITIONS)
            )
        ]
        wanted += [
            n for name in wanted for n in linked_names(grid.variables[name], "bounds") if n in grid
        ]
        aligned = match_grid(grid, data, map(str, data.dims), "grid") if wanted else grid
        data = data.assign_coords({name: aligned.variables[name] for name in wanted})
        source.read_from_grids.update(wanted)
    return data


def _with_standard_names(data: xr.Dataset, standard_names: Mapping[str, str]) -> xr.Dataset:
    """``data`` with the user's standard names, which other data variables lose."""
    if unknown := [name for name in standard_names if name not in data.variables]:
        raise ValueError(
            Argument("standard_names") + f" names {listing(unknown)}, but the variables are "
            f"{listing(data.variables)}."
        )
    data, assigned = data.copy(), set(standard_names.values())
    for name, variable in data.variables.items():
        if name in standard_names:
            variable.attrs["standard_name"] = standard_names[str(name)]
            # A position keeps its units only if they are those of an angle.
            if standard_names[str(name)] in POSITIONS and not re.match(
                "deg|rad", str(variable.attrs.get("units"))
            ):
                variable.attrs.pop("units", None)
        elif name in data.data_vars and variable.attrs.get("standard_name") in assigned:
            del variable.attrs["standard_name"]
    return data


def _with_state_marked(data: xr.Dataset, state: Sequence[str]) -> xr.Dataset:
    """Mark each variable as state or auxiliary, unless the verbs would tell them apart anyway."""
    if not state:
        return data.set_coords(list(data.data_vars))
    data, plain = data.copy(), set(Variables.of(data).state) == set(state)
    for name in () if plain else data.data_vars:
        data.variables[name].attrs[CONTENT] = STATE_CONTENT if name in state else OTHER_CONTENT
    return data


def _ready_for_arithmetic(data: xr.Dataset) -> xr.Dataset:
    """Prepare a model's file for ``member - control``.

    Text, such as WRF's ``Times``, cannot be subtracted, and so becomes a coordinate. Thicknesses
    follow the state, and xarray drops a coordinate in which the two differ. The labels of the
    levels survive, so they get a note that keeps them from standing in for a thickness unnoticed.
    """
    texts = [name for name in data.data_vars if data.variables[name].dtype.kind in "SUOb"]
    data = data.copy().set_coords(texts)
    for name in texts:
        data.variables[name].attrs[NO_LABEL] = "a data variable in the model's file"
    for name, variable in data.coords.variables.items():
        if variable.attrs.get("standard_name") not in THICKNESSES:
            continue
        for level in map(str, variable.dims):
            if level in data.variables and re.fullmatch(
                f"thickness_.+_{re.escape(level)}", str(name)
            ):
                labels = data.variables[level]
                labels.attrs = labels.attrs | {HAS_THICKNESS: "stated by a coordinate"}
    return data


@by_node
def standardize(
    data: Data,
    convention: str | None = None,
    *,
    variables: str | Sequence[str] | None = None,
    grid: Grids = None,
    mask: Masks = None,
    standard_names: Mapping[str, str] | None = None,
    periodic: Mapping[str, float] | None = None,
) -> Data:
    r"""Turn a model's file into plain CF, which every verb reads.

    The state keeps its names and values, with NaN over land: :math:`x' = x` where the mask is not
    0 and :math:`x` is valid. Each staggered grid gets its positions in degrees, its cell areas and
    its layers as coordinates. The other variables are marked as auxiliary, which verbs
    pass through.

    Parameters
    ----------
    data : Dataset or DataArray
        As ``xr.open_dataset`` gives it.
    convention : str, optional
        ``"wrf"``, ``"roms"``, ``"croco"``, ``"mpas"``, ``"fv3"``, ``"mom6"``, ``"icon"``,
        ``"nemo"`` or ``"cam"``; ``"cf"`` for none. By default it is recognised.
    variables : str or sequence of str, optional
        The state. By default the convention's prognostic variables; without a convention, all
        floating ones that describe no grid. Naming one time level or form of a quantity names all.
    grid : Dataset or sequence of Datasets, optional
        The model's grid files, for what its own file lacks.
    mask : str, DataArray, or a sequence or mapping of them, optional
        Zero over land: a variable of the data or of ``grid``. Of several, each state variable
        takes the one that fits it, or the one that a mapping gives it.
    standard_names : mapping, optional
        CF standard names to give to variables, as in ``{"tmp": "air_temperature"}``.
    periodic : mapping, optional
        ``{"x": length, "y": length}`` makes a plane wrap round. A length is in kilometres or in
        the coordinate's own units, whichever is the shorter that covers the grid.

    Returns
    -------
    Dataset or DataArray

    See Also
    --------
    open_states : Open a series of files in this way.

    Examples
    --------
    >>> rho = ("eta_rho", "xi_rho")
    >>> roms = xr.Dataset({"temp": (rho, [[9.0, 0.0]]), "mask_rho": (rho, [[1.0, 0.0]])})
    >>> ocean = roms.bred.standardize()
    >>> ocean.temp.values, ocean.temp.attrs["standard_name"]
    (array([[ 9., nan]]), 'sea_water_potential_temperature')
    >>> float(ocean.bred.norm())
    9.0
    """
    dataset = read_argument(data, [], "The input").data
    # xarray cannot work with a variable that has one dimension twice.
    dataset = dataset.drop_vars(
        [n for n, v in dataset.variables.items() if len(set(v.dims)) < v.ndim]
    )
    recognised = find_convention(dataset, convention)
    family = recognised.value if recognised else None
    # Standard names are given twice: now, so that they guide the choice of the state and the masks,
    # and at the end, so that they override the convention's and reach what a grid file added.
    named = _with_standard_names(
        dataset, {k: v for k, v in (standard_names or {}).items() if k in dataset.variables}
    )
    state = choose_state(named, family, variables, mask)
    if state:
        Variables(state, {}).require_state(named)
    if isinstance(mask, Mapping) and (unknown := set(mask) - set(state)):
        raise ValueError(
            Argument("mask")
            + f" has an entry for {listing(unknown)}, but the state is {listing(state)}."
        )

    source = Source(with_staggered_dims(named, family) if family else named, _grids(grid))
    grids = HorizontalGrid.all_of(family, source) if family else []
    result = translated(family, source, grids, state) if family else source.data
    if not source.read_from_grids:
        result = _with_cf_grid(result, source)
    result, land = without_land(result, state, source, grids, mask)
    if source.grids and not source.read_from_grids and not _data_repeat_grid(source):
        raise ValueError(
            Argument("grid")
            + " holds no position, cell size or mask that fits these data. Is it the grid of "
            "this model run?"
        )
    result = _with_standard_names(_with_state_marked(result, state), standard_names or {})
    if family:
        result = _ready_for_arithmetic(result)
    return finish(
        data,
        with_periods(result, periodic or {}),
        "standardize",
        convention=f"{recognised.value.names[0]}, by {recognised.evidence}" if recognised else None,
        land=", ".join(land) or None,
        periodic=periodic,
    )


def _data_repeat_grid(source: Source) -> bool:
    """Whether the data hold a variable of the grid files too, so that those were not needed."""
    in_data = source.data.variables
    return any(
        name in in_data
        and variable.ndim
        and variable.shape == in_data[name].shape[-variable.ndim :]
        for grid in source.grids
        for name, variable in grid.variables.items()
    )
