"""ICON's atmosphere and ocean: restart and output files, with their grid files.

Checked against ICON's src/atm_dyn_iconam/mo_nonhydro_state.f90,
src/ocean/dynamics/mo_ocean_state.f90 and src/io/restart, in the copy github.com/leuty/icon-model;
and against the grid reader of github.com/C2SM/icon4py.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from .declaration import DEPTH, MASS, Convention, Mark, Stagger, matching
from .levels import with_equal_labels
from .recipes import date_number, dates, differences, not_zero, product, stamp_parts
from .source import Absent, Recipe, Source
from .staggering import at_cells, renamed

_LEVEL = r"(\.TL\d+)?"  # restart files name the time level
_WATER = "q[vcirsg]|hus|clw|cli"
_TRACERS = f"(to|so|t|s|T|S){_LEVEL}"
_PRISMS = "prism_thick_c", "prism_thick_flat_sfc_c"
_VELOCITY = f"(vn|normal_velocity){_LEVEL}"


def _time(source: Source) -> xr.Variable:
    time = source["time"].compute()
    if "time" not in source.data.variables or "%Y%m%d" not in str(time.attrs.get("units")):
        raise Absent("time")
    calendar = str(time.attrs.get("calendar", "standard"))
    if "tc_startdate" in source.data.attrs and time.size == 1:  # the number may be too coarse
        return dates(time, [stamp_parts(source.attr("tc_startdate"))], calendar)
    days = time.values.astype(np.float64).ravel()
    return dates(time, [date_number(day, day % 1 * 86400) for day in days], calendar)


def _air_mass(source: Source) -> xr.Variable:
    density = source.either(*matching(f"rho{_LEVEL}", source.data.variables), "rho")
    heights = differences(source["z_ifc"], source["z_ifc"].dims[-2])
    return density * renamed(
        heights, dict(zip(map(str, heights.dims[-2:]), map(str, density.dims[-2:]), strict=True))
    )


def _on_edges(recipe: Recipe, *, sea: bool = False) -> Recipe:
    def edges(source: Source) -> xr.Variable:
        cells = source[recipe] if isinstance(recipe, str) else recipe(source)
        table = renamed(source["adjacent_cell_of_edge"], {"nc": "_side", "edge": "_edge"})
        sides = at_cells(cells, table, str(cells.dims[-1]))
        return (sides > 0).all("_side") if sea else sides.mean("_side")

    return edges


def _periods(source: Source) -> dict[str, float] | None:
    geometry = source.attr("grid_geometry", 1)  # sphere, torus, channel or plane
    if geometry == 1:
        return None
    return {
        "x": float(source.attr("domain_length", 0)) * (geometry in (2, 3)),
        "y": float(source.attr("domain_height", 0)) * (geometry == 2),
    }


def _marks(*variables: str) -> list[Mark]:
    return [
        Mark(dims=["ncells|cells?"], variables=["clon", *variables]),
        Mark(dims=["ncells|cells?"], attrs={"uuidOfHGrid": ""}, variables=variables),
        Mark(dims=["cells|edges", r"layers_\d+"], variables=variables),
    ]


# Output numbers its dimensions in the order of writing, so the variables tell which is which.
_CELLS = Stagger(
    name="cell",
    variables=f"(to|so|zos|t|s|T|S|u|v|w|rho|theta_v|exner|temp|{_WATER}){_LEVEL}",
    dims=[("ncells",), ("cells",), ("cell",)],
    rank=1,
    latitude=["clat"],
    longitude=["clon"],
    x=["cell_circumcenter_cartesian_x"],
    y=["cell_circumcenter_cartesian_y"],
    area=["cell_area"],
)
_EDGES = Stagger(
    name="edge",
    variables=_VELOCITY,
    rank=1,
    latitude=["elat"],
    longitude=["elon"],
    x=["edge_middle_cartesian_x"],
    y=["edge_middle_cartesian_y"],
    area=[product("edge_length", "dual_edge_length", times=0.5)],
)

ICON_ATMOSPHERE = Convention(
    names=["icon"],
    marks=_marks(),
    prognostic=f"(vn|w|rho|theta_v|exner|tke|{_WATER}){_LEVEL}|u|v|temp",
    unless={"u|v": _VELOCITY, "temp": f"theta_v{_LEVEL}"},
    staggers=[
        replace(_CELLS, thickness=[_air_mass]),
        replace(_EDGES, thickness=[_on_edges(_air_mass)]),
    ],
    levels=r"layers_\d+|(height|lev|plev|alt)(_\d+)?",
    layers=MASS,
    radians=True,
    time=[_time],
    meanings={
        "u": ("eastward_wind", "m s-1"),
        "v": ("northward_wind", "m s-1"),
        "temp": ("air_temperature", "K"),
        f"w{_LEVEL}": ("upward_air_velocity", "m s-1"),
        f"rho{_LEVEL}": ("air_density", "kg m-3"),
        f"(qv|hus){_LEVEL}": ("specific_humidity", "kg kg-1"),
    },
    twins={r"(.+)\.TL2": r"\1.TL1"},
    not_negative=f"(rho|{_WATER}){_LEVEL}",
    periods=_periods,
)
ICON_OCEAN = Convention(
    names=["icon"],
    marks=_marks(f"(to|so|zos|S|normal_velocity){_LEVEL}|wet_c"),
    prognostic=f"{_TRACERS}|{_VELOCITY}|(zos|h|ELEV|stretch_c){_LEVEL}",
    staggers=[
        replace(
            _CELLS,
            sea=["wet_c", not_zero(_TRACERS)],
            thickness=_PRISMS,
        ),
        replace(
            _EDGES,
            sea=[
                "wet_e",
                _on_edges("wet_c", sea=True),
                _on_edges(not_zero(_TRACERS), sea=True),
                not_zero(_VELOCITY),
            ],
            thickness=["prism_thick_e", "prism_thick_flat_sfc_e", *map(_on_edges, _PRISMS)],
        ),
    ],
    levels=r"layers_\d+|depth(_\d+)?",
    find_levels=with_equal_labels(r"depth(_\d+)?"),
    layers=DEPTH,
    radians=True,
    time=[_time],
    meanings={
        f"(to|t|T){_LEVEL}": ("sea_water_potential_temperature", "degC"),
        f"(so|s|S){_LEVEL}": ("sea_water_practical_salinity", "1"),
        f"zos{_LEVEL}": ("sea_surface_height_above_geoid", "m"),
    },
    twins={r"(.+)\.TL2": r"\1.TL1"},
    has_land=True,
    periods=_periods,
)
