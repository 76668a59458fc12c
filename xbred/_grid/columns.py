"""The pressure, altitude and depth of the levels in each column, worked out when they are needed.

They come from ``formula_terms``, from the variables in which a model keeps the same terms, or from
the thickness of an ocean's layers. Nothing is added to the data, so no result has to carry them.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._metadata.variables import TIME_LEVEL, WHOLE_COLUMN
from .._state.layout import Field
from .grid_coordinates import GridCoordinates
from .parametric import FORMULAS, Formula, formula_of, formula_terms, to_si

_GRAVITY, _WRF_GRAVITY = 9.80665, 9.81
_EMPTY_LAYER = 0.01  # metres; the values in a thinner layer mean nothing
# The variables in which a family keeps its terms, by a vertical dimension that its files have.
_MODEL_TERMS = {
    "bottom_top(_stag)?": ("P", "PB", "PH", "PH_2", "PHB", "HGT"),
    "s_rho|s_w": ("Cs_r", "Cs_w", "sc_r", "sc_w", "h", "hc", "zeta", "Vtransform"),
    "i?lev": ("hyam", "hybm", "hyai", "hybi", "P0", "PS", "PSDRY"),
    "nVertLevels(P1)?": ("zgrid", "pressure", "pressure_p", "pressure_base"),
}
_MOVING_TERMS = ("P", "PH", "PH_2", "zeta", "PS", "PSDRY", "pressure", "pressure_p")
# The dimensions of the faces that lie between or around the centres, and how many more they are.
_FACES = {
    "west_east": {"west_east_stag": 1},
    "south_north": {"south_north_stag": 1},
    "bottom_top": {"bottom_top_stag": 1},
    "bottom_top_stag": {"bottom_top": -1},
    "nVertLevelsP1": {"nVertLevels": -1},
    "xi_rho": {"xi_u": -1, "xi_v": 0, "xi_psi": -1},
    "eta_rho": {"eta_u": 0, "eta_v": -1, "eta_psi": -1},
    "lat": {"slat": -1},
    "lon": {"slon": 0},
}


@dataclass(frozen=True)
class Recipe:
    """How to work out one ``kind`` of vertical position of a field, in pascals or metres.

    ``reads`` names the variables that it rests on, and ``holds_values`` tells the layers that are
    not empty.
    """

    kind: str
    reads: tuple[str, ...]
    work_out: Callable[[], xr.Variable]
    holds_values: Callable[[], xr.Variable] | None = None


def _thickness_source(thickness: xr.Variable) -> str:
    """The variable from which `standardize` took a thickness."""
    return str(thickness.attrs.get("comment", "")).removeprefix("from ")


def term_names(data: xr.Dataset) -> set[str]:
    """The variables of a Dataset on which its vertical positions rest."""
    names: set[str] = set()
    for variable in data.variables.values():
        if "formula_terms" in variable.attrs or "formula_terms" in variable.encoding:
            names.update(formula_terms(variable).values())
    for pattern, terms in _MODEL_TERMS.items():
        if any(re.fullmatch(pattern, str(dim)) for dim in (*data.dims, *data.coords)):
            names.update(terms)
    if "air_pressure" in data.variables:  # `standardize` has added these up.
        names -= {"P", "PB"}
    return {name for name in names if name in data.variables}


def state_terms(data: xr.Dataset, state: Collection[str]) -> dict[str, xr.Variable]:
    """The state variables that say where the levels lie, or the ground."""
    names = term_names(data) | {
        _thickness_source(item) for item in data.variables.values() if WHOLE_COLUMN in item.attrs
    }
    return {
        name: data.variables[name]
        for name in state
        if name in names
        or data.variables[name].attrs.get("standard_name") == "surface_air_pressure"
    }


def moving_term_names(data: xr.Dataset) -> set[str]:
    """Those of the `term_names` that change with the weather, unlike the ground or a base state."""
    named = [formula_terms(variable) for variable in data.variables.values()]
    surfaces = {terms[key] for terms in named for key in ("ps", "eta") if key in terms}
    return term_names(data) & {*surfaces, *_MOVING_TERMS}


def _on_faces(values: xr.Variable, dim: str, faces: str, size: int, name: str) -> xr.Variable:
    """Values midway between their neighbours along ``dim``, on the dimension ``faces``."""
    surplus = _FACES[dim][faces]
    if size - values.sizes[dim] != surplus:
        raise ValueError(
            f"The levels along {faces!r} are unknown: it has {size} points, and {name!r} has "
            f"{values.sizes[dim]} along {dim!r}. Cut the two dimensions alike."
        )
    array = np.moveaxis(values.values, values.get_axis_num(dim), 0)
    if faces == "slon":  # CAM's staggered longitudes lie to the west, and go round the globe.
        array = np.concatenate([array[-1:], array])
    elif surplus == 1 and faces == "bottom_top_stag" and len(array) > 1:
        array = np.concatenate([2 * array[:1] - array[1:2], array, 2 * array[-1:] - array[-2:-1]])
    elif surplus == 1:  # The outer faces take the values of the cells inside, as in WRF itself.
        array = np.concatenate([array[:1], array, array[-1:]])
    if len(array) > size:
        array = (array[1:] + array[:-1]) / 2
    return xr.Variable((faces, *(other for other in values.dims if other != dim)), array)


def at_points_of(
    grid_coords: GridCoordinates, field: Field, values: xr.Variable, name: str
) -> xr.Variable:
    """Values of the cell centres at the points of a field, which may be staggered."""
    for dim in [str(dim) for dim in values.dims if dim not in field.sizes]:
        labels = grid_coords.variables.get(dim, xr.Variable((), 0))
        is_time_level = labels.attrs.get("long_name") == TIME_LEVEL or dim in ("two", "three")
        if faces := next((other for other in _FACES.get(dim, ()) if other in field.sizes), None):
            values = _on_faces(values, dim, faces, field.sizes[faces], name)
        elif is_time_level or values.sizes[dim] == 1:
            values = values.isel({dim: 0})
        else:
            raise ValueError(
                f"The levels of {field.name!r} are unknown: {name!r} lies along {dim!r}, and "
                f"{field.name!r} does not. Add a coordinate on its dimensions with the "
                "standard_name 'air_pressure', 'altitude' or 'depth'."
            )
    return values


def in_si(grid_coords: GridCoordinates, name: str, units: object = None) -> xr.Variable:
    """A term in pascals or metres. ``units`` are assumed if it states none."""
    return grid_coords.read(name) * to_si(grid_coords.terms[name].attrs.get("units", units))


def _by_formula(
    grid_coords: GridCoordinates,
    field: Field,
    formula: Formula,
    names: Mapping[str, str],
    constants: Mapping[str, xr.Variable] | None = None,
) -> Iterator[Recipe]:
    """What a formula gives. ``names`` has the variable of each term that is no constant."""
    reads = tuple(name for name in names.values() if name in grid_coords.terms)

    def read_terms() -> dict[str, xr.Variable]:
        lacking = [name for name in names.values() if name not in reads]
        lacking += [
            k for k in formula.terms(required=True) if k not in {*names, *(constants or ())}
        ]
        if lacking:
            raise ValueError(
                f"The true positions of the levels of {field.name!r} need {listing(lacking)}, "
                "which the data lack. Keep the formula_terms in the Dataset, or give obs the "
                "state's own vertical coordinate."
            )
        # Pressures without units are taken to be in those of the others.
        pressures = [names[key] for key in ("ps", "p0", "ap", "ptop") if key in names]
        stated = (grid_coords.terms[name].attrs.get("units") for name in pressures)
        units = next(filter(None, stated), None)
        terms = dict(constants or {})
        for key, name in names.items():
            if key in ("a", "b", "b1", "b2", "sigma", "s", "c", "lev") and "orog" not in names:
                # Some files give a coefficient the units of the result.
                terms[key] = grid_coords.read(name)
            else:
                terms[key] = in_si(grid_coords, name, units if name in pressures else None)
        if "eta" in terms:  # Land is NaN, and the faces beside it need a sea level.
            terms["eta"] = terms["eta"].fillna(0)
        if "a" in terms and "ps" in terms and terms["a"].max() > 2:  # CDO writes ap as a
            terms["ap"] = in_si(grid_coords, names["a"], units)
        return terms

    def work_out(kind: str) -> xr.Variable:
        terms = read_terms()
        position = formula(terms)
        if kind == "depth":
            position = terms.get("eta", 0.0) - position
        elif kind == "height":
            position = position - (terms.get("orog", 0.0) + terms.get("zsurf1", 0.0))
            position = position - terms.get("zsurf2", 0.0)
        return at_points_of(grid_coords, field, position, listing(reads))

    kinds = [formula.gives]
    if formula.gives == "altitude":
        kinds.append("depth" if formula.in_sea else "height")
    return (Recipe(kind, reads, partial(work_out, kind)) for kind in kinds)


def _sum_of(
    grid_coords: GridCoordinates, field: Field, kind: str, *names: str, over: float = 1.0
) -> Iterator[Recipe]:
    """A position that is the sum of some variables ``over`` a constant, if the data hold them."""

    def work_out() -> xr.Variable:
        total = sum((in_si(grid_coords, name) for name in names), xr.Variable((), 0.0)) / over
        if kind != "pressure":
            return at_points_of(grid_coords, field, total, names[0])
        # Pressure falls off exponentially, so an interface takes the mean of the logarithms.
        for dim in {"bottom_top"} & set(total.dims) if "bottom_top_stag" in field.sizes else ():
            logs = total.copy(data=np.log(total.where(total > 0).values))
            logs = _on_faces(logs, dim, f"{dim}_stag", field.sizes[f"{dim}_stag"], names[0])
            total = logs.copy(data=np.exp(logs.values))
        return at_points_of(grid_coords, field, total, names[0])

    if all(name in grid_coords.terms for name in names):
        yield Recipe(kind, names, work_out)


def _wrf(grid_coords: GridCoordinates, field: Field) -> Iterator[Recipe]:
    """WRF keeps the pressure and the geopotential as a perturbation and a base state."""
    yield from _sum_of(grid_coords, field, "pressure", "air_pressure")
    yield from _sum_of(grid_coords, field, "pressure", "P", "PB")
    for name in ("PH_2", "PH"):
        yield from _sum_of(grid_coords, field, "altitude", name, "PHB", over=_WRF_GRAVITY)


def _mpas(grid_coords: GridCoordinates, field: Field) -> Iterator[Recipe]:
    """MPAS-Atmosphere has the altitude of its interfaces, and may have the pressure."""
    if "nCells" in field.sizes:
        yield from _sum_of(grid_coords, field, "altitude", "zgrid")
    if {"nCells", "nVertLevels"} <= set(field.sizes) and "zgrid" in grid_coords.terms:
        yield from _sum_of(grid_coords, field, "pressure", "pressure")
        yield from _sum_of(grid_coords, field, "pressure", "pressure_p", "pressure_base")


def _cam(grid_coords: GridCoordinates, field: Field, level: str) -> Iterator[Recipe]:
    """CAM's hybrid levels, for a file without ``formula_terms``."""
    suffix, terms = "i" if level == "ilev" else "m", grid_coords.terms
    names = {"a": f"hya{suffix}", "b": f"hyb{suffix}"}
    if not all(name in terms for name in names.values()):
        return
    names["ps"] = next((name for name in ("PS", "PSDRY", "ps", "aps") if name in terms), "PS")
    names |= {"p0": "P0"} if "P0" in terms else {}
    formula = FORMULAS["atmosphere_hybrid_sigma_pressure_coordinate"]
    yield from _by_formula(grid_coords, field, formula, names, {"p0": xr.Variable((), 1e5)})


def _roms(grid_coords: GridCoordinates, field: Field, level: str) -> Iterator[Recipe]:
    """The s-levels of ROMS without ``formula_terms``, and of CROCO, which has global attributes."""
    terms, attrs, suffix = grid_coords.terms, grid_coords.layout.frame.attrs, level[2]
    if "h" not in terms:
        return
    names, constants = {"depth": "h"} | ({"eta": "zeta"} if "zeta" in terms else {}), {}
    has_s = level in terms and bool((abs(grid_coords.read(level) + 0.5) <= 0.5).all())
    settings = {
        "s": [level] * has_s + [f"sc_{suffix}"],
        "c": [f"Cs_{suffix}", f"Cs_{level[2:]}"],
        "depth_c": ["hc"],
    }
    size = field.sizes.get(level)
    for key, spellings in settings.items():
        stated = [np.ravel(attrs[name]).astype(float) for name in spellings if name in attrs]
        if name := next((name for name in spellings if name in terms), None):
            names[key] = name
        elif stated and key == "depth_c":
            constants[key] = xr.Variable((), stated[0][0])
        elif stated and stated[0].size == size:
            constants[key] = xr.Variable(level, stated[0])
        elif key == "s" and size and _is_whole_roms_column(grid_coords):
            edges = np.linspace(-1, 0, size + (suffix == "r"))
            centres = (edges[1:] + edges[:-1]) / 2
            constants[key] = xr.Variable(level, centres if suffix == "r" else edges)
        else:
            names[key] = spellings[0]  # An error will name it as lacking.
    if "Vtransform" in terms:
        transform = int(grid_coords.read("Vtransform").values.flat[0])
    else:
        is_new = str(attrs.get("VertCoordType", "")).strip(" \0") == "NEW"
        transform = int(np.ravel(attrs.get("Vtransform", 1 + is_new))[0])
    formula = FORMULAS[f"ocean_s_coordinate_g{2 if transform == 2 else 1}"]
    yield from _by_formula(grid_coords, field, formula, names, constants)


def _is_whole_roms_column(grid_coords: GridCoordinates) -> bool:
    """Whether the stretching shows that no level was cut, so that s runs evenly from -1 to 0."""
    if "Cs_w" not in grid_coords.terms:
        return False
    stretching = grid_coords.read("Cs_w").values.ravel()
    layers = grid_coords.layout.state_sizes.get("s_rho", stretching.size - 1)
    return stretching.size == layers + 1 and np.allclose(stretching[[0, -1]], [-1, 0], atol=1e-4)


def _from_thickness(grid_coords: GridCoordinates, field: Field, level: str) -> Iterator[Recipe]:
    """The depth of the middle of each layer, where `standardize` has found the whole column."""
    candidates = [
        name
        for name, variable in grid_coords.on(field).items()
        if WHOLE_COLUMN in variable.attrs and level in variable.dims
    ]
    if not candidates:
        return
    name = max(candidates, key=lambda name: len(grid_coords.dims(name)))
    count = grid_coords.variables[name].attrs[WHOLE_COLUMN]
    # A thickness that is state is newer than its copy, and each member has its own.
    source = _thickness_source(grid_coords.variables[name])
    if source in grid_coords.state_terms and {*grid_coords.dims(source)} == {
        *grid_coords.dims(name)
    }:
        name = source

    def work_out() -> xr.Variable:
        labels = grid_coords.read(level).values if level in grid_coords.variables else np.zeros(1)
        if field.sizes[level] != count or labels[0] > labels[-1]:
            raise ValueError(
                f"The depths of {field.name!r} are unknown, since its layers along {level!r} were "
                "cut or reordered. Use all of them, or add a coordinate with the standard_name "
                "'depth'."
            )
        thickness = in_si(grid_coords, name).fillna(0)
        return thickness.cumsum(level) - thickness / 2

    yield Recipe("depth", (name,), work_out, lambda: in_si(grid_coords, name) >= _EMPTY_LAYER)


def model_level_dim(field: Field) -> str | None:
    """A field's dimension that has the name of some model's levels."""
    patterns = "|".join(_MODEL_TERMS)
    return next((dim for dim in field.sizes if re.fullmatch(patterns, dim)), None)


def layered_dim(grid_coords: GridCoordinates, field: Field) -> str | None:
    """The dimension along which `standardize` has stated a thickness of the whole column."""
    for name, variable in grid_coords.on(field).items():
        if WHOLE_COLUMN in variable.attrs:
            return next((dim for dim in field.sizes if name.endswith(f"_{dim}")), None)
    return None


def recipes_for(
    grid_coords: GridCoordinates, field: Field, level: str, *, by_thickness: bool
) -> list[Recipe]:
    """The best recipe for each kind of position. ``level`` is a dimension, or a selected label."""
    recipes: list[Recipe] = []
    for name, variable in grid_coords.on(field).items():
        is_label = name == level or grid_coords.dims(name) == (level,)
        if is_label and (formula := formula_of(variable)) and (names := formula_terms(variable)):
            recipes += _by_formula(grid_coords, field, formula, names)
    if level in ("bottom_top", "bottom_top_stag"):
        recipes += _wrf(grid_coords, field)
    elif level in ("s_rho", "s_w") and not recipes:
        recipes += _roms(grid_coords, field, level)
    elif level in ("lev", "ilev") and not _has_all_terms(grid_coords, level):
        recipes[:0] = _cam(grid_coords, field, level)
    elif level.startswith("nVertLevels"):
        recipes += _mpas(grid_coords, field)
    if by_thickness and level in field.sizes:
        recipes += _from_thickness(grid_coords, field, level)
    best: dict[str, Recipe] = {}
    for recipe in recipes:
        best.setdefault(recipe.kind, recipe)
    return list(best.values())


def _has_all_terms(grid_coords: GridCoordinates, level: str) -> bool:
    """Whether a level has a formula, and the data hold all that it names."""
    labels = grid_coords.variables.get(level, xr.Variable((), 0))
    names = set(formula_terms(labels).values())
    return bool(names and formula_of(labels)) and names <= set(grid_coords.terms)


def ground_altitude(grid_coords: GridCoordinates, field: Field) -> Callable[[], xr.Variable] | None:
    """A function that gives the altitude of the ground under a field, if the data hold it."""
    for name, variable in grid_coords.terms.items():
        standard_name, dims = variable.attrs.get("standard_name"), grid_coords.dims(name)
        fits = all({dim, *_FACES.get(dim, ())} & set(field.sizes) for dim in dims)
        is_geopotential = standard_name == "surface_geopotential" or name in ("PHIS", "phis")
        is_altitude = standard_name == "surface_altitude" or name in ("HGT", "orog", "ter")
        if fits and (is_altitude or is_geopotential):
            over = _GRAVITY if is_geopotential else 1.0
            return next(_sum_of(grid_coords, field, "altitude", name, over=over)).work_out
    return None
