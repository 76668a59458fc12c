"""MPAS-Atmosphere and MPAS-Ocean: initial, restart and mesh files.

Checked against github.com/MPAS-Dev/MPAS-Model: src/core_atmosphere/Registry.xml and
mpas_atm_core.F, and src/core_ocean/Registry.xml; and against planar_hex.py of MPAS-Tools.
"""

from dataclasses import replace

import xarray as xr

from .declaration import DEPTH, MASS, Convention, Mark, Stagger, matching
from .recipes import between_levels, differences, product, stamps
from .source import Recipe, Source
from .staggering import at_cells, renamed

_WATER = "q[vcrisgh]|n[icr]"


def _on_edges(recipe: Recipe, *, sea: bool = False) -> Recipe:
    """A recipe for edges from one for cells: the mean of both sides, or wet if both are."""

    def edges(source: Source) -> xr.Variable:
        cells = source[recipe] if isinstance(recipe, str) else recipe(source)
        sides = at_cells(cells, source["cellsOnEdge"], "nCells")
        return (sides > 0).all("TWO") if sea else sides.mean("TWO")

    return edges


def _air_mass(source: Source) -> xr.Variable:
    """The mass of air in each layer: the density times the distance between the interfaces.

    A restart file may hold only ``rho_zz``, which is the density divided by the metric ``zz``.
    """
    heights = renamed(differences(source["zgrid"], "nVertLevelsP1"), {"level": "nVertLevels"})
    return heights * (source["rho"] if "rho" in source else source["rho_zz"] * source["zz"])


def _wet(source: Source) -> xr.Variable:
    """The sea mask, from the first and the last active level of each column."""
    top, bottom = source.get("minLevelCell", 1), source["maxLevelCell"]
    count = source.most_levels("nVertLevels")
    wet = between_levels(top, bottom, count)
    fields = matching("layerThickness|salinity|temperature", source.data.data_vars)
    if not fields or source.data.sizes.get("nVertLevels") != count:
        return wet
    # A floor below the last level shows that the file was cut. Its levels carry no labels, so only
    # the values of a field tell which are wet. The choice is made by `where` to keep dask lazy.
    field = source.data.variables[fields[0]].to_base_variable()
    columns = {dim: 0 for dim in field.dims if dim not in ("nCells", "nVertLevels")}
    field = renamed(field.isel(columns), {"nVertLevels": "level"})
    is_filled = (field > -1e30) & (field != 0) & (bottom > 0)
    return wet.where(bottom.max() <= count, is_filled).astype(bool)


def _above_the_floor(name: str) -> Recipe:
    """A recipe for a sea mask from a field, whose inactive levels hold -1e34."""
    return lambda source: source[name] > -1e30


def _periods(source: Source) -> dict[str, float] | None:
    """The periods of a planar mesh, or None on the sphere."""
    if source.attr("on_a_sphere", "YES") != "NO":
        return None
    wraps = source.attr("is_periodic", "NO") == "YES"
    return {axis: float(source.attr(f"{axis}_period", 0)) * wraps for axis in "xy"}


def _mesh(point: str, dim: str, area: Recipe) -> Stagger:
    """The cells, edges or vertices of the mesh, whose variables end in ``point``."""
    return Stagger(
        name=point.lower(),
        dims=[(dim,)],
        rank=1,
        latitude=[f"lat{point}"],
        longitude=[f"lon{point}"],
        x=[f"x{point}"],
        y=[f"y{point}"],
        area=[area],
    )


def _calendar(source: Source) -> str:
    return "noleap" if "noleap" in source.attr("config_calendar_type", "") else "standard"


def _caution(data: xr.Dataset) -> str | None:
    if "theta_m" not in data.variables:
        return None
    return "Restart MPAS with config_do_DAcycling = true, so that it rebuilds its coupled fields."


_CELLS = _mesh("Cell", "nCells", "areaCell")
# An edge stands for the rhombus whose diagonals join its two cells and its two vertices.
_EDGES = _mesh("Edge", "nEdges", product("dcEdge", "dvEdge", times=0.5))
_VERTICES = _mesh("Vertex", "nVertices", "areaTriangle")

MPAS_ATMOSPHERE = Convention(
    names=["mpas"],
    marks=[Mark(dims=["nCells|nEdges"])],
    prognostic=f"u|w|rho|theta|rho_zz|theta_m|{_WATER}",
    staggers=[
        replace(_CELLS, thickness=[_air_mass]),
        replace(_EDGES, thickness=[_on_edges(_air_mass)]),
        _VERTICES,
    ],
    levels="nVertLevels(P1)?",
    interfaces="nVertLevelsP1",
    layers=MASS,
    radians=True,
    time=[stamps("xtime", _calendar)],
    meanings={
        "w": ("upward_air_velocity", "m s-1"),
        "theta": ("air_potential_temperature", "K"),
        "qv": ("humidity_mixing_ratio", "kg kg-1"),
    },
    twins={"theta_m": "theta", "rho_zz": "rho"},
    not_negative=f"rho(_zz)?|{_WATER}",
    periods=_periods,
    caution=_caution,
)
MPAS_OCEAN = Convention(
    names=["mpas"],
    marks=[
        Mark(
            dims=["nCells|nEdges"],
            variables=["layerThickness|normalVelocity|salinity|maxLevelCell"],
        ),
        Mark(dims=["nCells"], variables=["temperature"]),
    ],
    prognostic="temperature|salinity|layerThickness|normalVelocity",
    staggers=[
        replace(
            _CELLS,
            sea=[_wet, *map(_above_the_floor, ("temperature", "salinity", "layerThickness"))],
            thickness=["layerThickness", "restingThickness"],
        ),
        replace(
            _EDGES,
            sea=[_on_edges(_wet, sea=True), _above_the_floor("normalVelocity")],
            thickness=[_on_edges("layerThickness"), _on_edges("restingThickness")],
        ),
        _VERTICES,
    ],
    levels="nVertLevels(P1)?",
    interfaces="nVertLevelsP1",
    layers=DEPTH,
    radians=True,
    time=[stamps("xtime", _calendar)],
    meanings={
        "temperature": ("sea_water_potential_temperature", "degC"),
        "salinity": ("sea_water_practical_salinity", "1"),
    },
    thicknesses="layerThickness",
    not_negative="layerThickness",
    periods=_periods,
)
