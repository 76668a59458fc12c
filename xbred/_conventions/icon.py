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

# Restart files append the time level to a name, as in vn.TL1.
_TIME_LEVEL = r"(\.TL\d+)?"
_WATER = "q[vcirsg]|hus|clw|cli"
_TRACERS = f"(to|so|t|s|T|S){_TIME_LEVEL}"
_PRISMS = "prism_thick_c", "prism_thick_flat_sfc_c"
_VELOCITY = f"(vn|normal_velocity){_TIME_LEVEL}"


def _time(source: Source) -> xr.Variable:
    """The time of a file that writes it as the number YYYYMMDD, with a fraction of the day."""
    time = source["time"].compute()
    if "time" not in source.data.variables or "%Y%m%d" not in str(time.attrs.get("units")):
        raise Absent("time")
    calendar = str(time.attrs.get("calendar", "standard"))
    # The attribute is preferred, since the fraction of the day may be too coarse.
    if "tc_startdate" in source.data.attrs and time.size == 1:
        return dates(time, [stamp_parts(source.attr("tc_startdate"))], calendar)
    days = time.values.astype(np.float64).ravel()
    return dates(time, [date_number(day, day % 1 * 86400) for day in days], calendar)


def _air_mass(source: Source) -> xr.Variable:
    """The mass of air in each layer: the density times the distance between the interfaces."""
    density = source.either(*matching(f"rho{_TIME_LEVEL}", source.data.variables), "rho")
    heights = differences(source["z_ifc"], source["z_ifc"].dims[-2])
    return density * renamed(
        heights, dict(zip(map(str, heights.dims[-2:]), map(str, density.dims[-2:]), strict=True))
    )


def _on_edges(recipe: Recipe, *, sea: bool = False) -> Recipe:
    """A recipe for edges from one for cells: the mean of both sides, or wet if both are."""

    def edges(source: Source) -> xr.Variable:
        cells = source[recipe] if isinstance(recipe, str) else recipe(source)
        table = renamed(source["adjacent_cell_of_edge"], {"nc": "_side", "edge": "_edge"})
        sides = at_cells(cells, table, str(cells.dims[-1]))
        return (sides > 0).all("_side") if sea else sides.mean("_side")

    return edges


def _periods(source: Source) -> dict[str, float] | None:
    """The periods of a planar grid, or None on the sphere."""
    # The codes are 1 for the sphere, 2 for a torus and 3 for a channel. Others do not wrap.
    geometry = source.attr("grid_geometry", 1)
    if geometry == 1:
        return None
    return {
        "x": float(source.attr("domain_length", 0)) * (geometry in (2, 3)),
        "y": float(source.attr("domain_height", 0)) * (geometry == 2),
    }


def _marks(*variables: str) -> list[Mark]:
    """The marks of an ICON file that also holds these ``variables``."""
    return [
        Mark(dims=["ncells|cells?"], variables=["clon", *variables]),
        Mark(dims=["ncells|cells?"], attrs={"uuidOfHGrid": ""}, variables=variables),
        Mark(dims=["cells|edges", r"layers_\d+"], variables=variables),
    ]


# Output numbers its dimensions in the order of writing, so the variables tell which is which.
_CELLS = Stagger(
    name="cell",
    variables=f"(to|so|zos|t|s|T|S|u|v|w|rho|theta_v|exner|temp|{_WATER}){_TIME_LEVEL}",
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
    prognostic=f"(vn|w|rho|theta_v|exner|tke|{_WATER}){_TIME_LEVEL}|u|v|temp",
    unless={"u|v": _VELOCITY, "temp": f"theta_v{_TIME_LEVEL}"},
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
        f"w{_TIME_LEVEL}": ("upward_air_velocity", "m s-1"),
        f"rho{_TIME_LEVEL}": ("air_density", "kg m-3"),
        f"(qv|hus){_TIME_LEVEL}": ("specific_humidity", "kg kg-1"),
    },
    twins={r"(.+)\.TL2": r"\1.TL1"},
    not_negative=f"(rho|tke|{_WATER}){_TIME_LEVEL}",
    periods=_periods,
)
ICON_OCEAN = Convention(
    names=["icon"],
    marks=_marks(f"(to|so|zos|S|normal_velocity){_TIME_LEVEL}|wet_c"),
    prognostic=f"{_TRACERS}|{_VELOCITY}|(zos|h|ELEV|stretch_c){_TIME_LEVEL}",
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
        f"(to|t|T){_TIME_LEVEL}": ("sea_water_potential_temperature", "degC"),
        f"(so|s|S){_TIME_LEVEL}": ("sea_water_practical_salinity", "1"),
        f"zos{_TIME_LEVEL}": ("sea_surface_height_above_geoid", "m"),
    },
    twins={r"(.+)\.TL2": r"\1.TL1"},
    has_land=True,
    periods=_periods,
)
