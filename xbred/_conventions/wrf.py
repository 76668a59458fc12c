"""WRF-ARW: wrfinput, wrfout and wrfrst.

Checked against github.com/wrf-model/WRF: Registry/Registry.EM_COMMON for the state,
Registry/Registry.EM and registry.new3d_wif for tracers and aerosols, dyn_em/start_em.F and
Registry/registry.hyb_coord for the layers and for what a start reads, and
share/module_model_constants.F.
"""

import numpy as np
import xarray as xr

from .declaration import MASS, Convention, Mark, Stagger
from .levels import Selection, within_layers
from .recipes import differences, stamps
from .source import Recipe, Source
from .staggering import Misfit, midway, renamed

_GRAVITY = 9.81
_TWO_LEVELS = "U|V|W|PH|T|THM|MU|TKE"
_WATER = (
    "Q(VAPOR|CLOUD|RAIN|ICE[23]?|SNOW|GRAUP|HAIL)"
    "|QN(DROP|ICE[23]?|SNOW|RAIN|GRAUPEL|HAIL|CCN|CLOUD)"
)
# The further amounts that WRF carries on: the volumes and rime of ice, reflectivities, aerosols,
# and the turbulent energy of the boundary layer. Files spell some of these in lower case.
_SCALARS = (
    "(?i:QV(GRAUPEL|HAIL|OLI[23]?)|QAOLI[23]?|QI[RB]2?|QZ(I|RAIN|GRAUPEL|HAIL)|QN([WI]FA|BCA|IN)"
    "|CWM|QRIMEF|QKE(_ADV)?|TKE_PBL)"
)
_TRACERS = r"(?i:TR1[78]_\d|SMOKE)"


def _area(point: str) -> Recipe:
    """A recipe for the cell areas at the M, U or V points: DX DY over the two map factors."""

    def area(source: Source) -> xr.Variable:
        along, across = (source.either(f"MAPFAC_{point}{axis}", f"MAPFAC_{point}") for axis in "XY")
        factors = along * across
        return (source.attr("DX") * source.attr("DY") / factors.where(factors > 0)).fillna(0)

    return area


def _axis(dim: str, spacing: str) -> Recipe:
    """A recipe for the cell centres of an idealised run, from the attribute ``spacing``."""
    return lambda source: xr.Variable(
        dim, source.attr(spacing) * (np.arange(source.data.sizes[dim]) + 0.5)
    )


def _pressure(source: Source) -> xr.Variable:
    """The full pressure, which WRF stores as a perturbation and a base state."""
    return source["P"] + source["PB"]


def _layers_of_levels(source: Source) -> Selection | None:
    """Between which of the interfaces ``ZNW`` each level lies, if the file has ``ZNU`` to tell."""
    if "ZNU" not in source or "ZNW" not in source:
        return None
    centres, interfaces = (
        np.ravel(source[name].isel(Time=0, missing_dims="ignore")) for name in ("ZNU", "ZNW")
    )
    # A file that was written before the model had set its levels holds zeros.
    return within_layers(centres, interfaces) if centres.any() else None


def _find_levels(source: Source, level: str) -> None:
    """Raise a `Misfit` if the interfaces of a cut file are not those of its layers.

    No selection is ever needed, because ``DNW`` is cut along with the levels.
    """
    layers = _layers_of_levels(source) if level == "bottom_top_stag" else None
    if layers and not np.array_equal(layers.indices, np.arange(layers.count)):
        raise Misfit("the file lacks the layers beside some of its interfaces")


def _is_cut(source: Source) -> bool:
    """Whether the file has lost levels, as far as its dimensions show."""
    sizes = source.data.sizes
    return sizes.get("bottom_top_stag", sizes["bottom_top"] + 1) != sizes["bottom_top"] + 1


def _dry_mass(source: Source) -> xr.Variable:
    """The mass of dry air in each layer: the column's, in pascals, times d(eta) / g."""
    column = source.either("MU", "MU_2") + source["MUB"]
    # With the hybrid coordinate, the column mass is weighted differently at each level.
    if "C1H" in source:
        column = source["C1H"] * column + source["C2H"]
    if "DNW" in source:
        return -source["DNW"] * column / _GRAVITY
    eta = renamed(differences(source["ZNW"], "bottom_top_stag"), {"level": "bottom_top"})
    if selection := _layers_of_levels(source):
        eta = eta.isel(bottom_top=selection.indices)
    return eta * column / _GRAVITY


def _mass_from_pressure(source: Source) -> xr.Variable:
    """The mass of each layer as dp / g, for output that lacks the dry mass.

    The interfaces are put midway between the levels, and extrapolated at both ends.
    """
    pressure = _pressure(source)
    if _is_cut(source):
        raise Misfit("the file lacks the dry mass, and the pressures of some levels")
    inner = midway(pressure, "bottom_top")
    ground, top = (2 * pressure.isel(bottom_top=[n]) - inner.isel(bottom_top=[n]) for n in (0, -1))
    if "PSFC" in source:
        # The ground bounds the first layer only if no level below it was cut off. It then lies
        # about half a spacing below the first level, and otherwise more than a whole one.
        # Adding to zero gives PSFC the dimensions of an interface.
        surface = 0 * ground + source["PSFC"]
        spacing = pressure.isel(bottom_top=[0]) - pressure.isel(bottom_top=[1])
        is_lowest = (surface - pressure.isel(bottom_top=[0])).mean() < spacing.mean()
        ground = surface.where(is_lowest, ground)
    interfaces = xr.Variable.concat([ground, inner, top.clip(min=0)], "bottom_top")
    return differences(interfaces, "bottom_top") / _GRAVITY


WRF = Convention(
    names=["wrf"],
    marks=[Mark(dims=["west_east(_stag)?", "south_north(_stag)?"])],
    prognostic=f"({_TWO_LEVELS})(_[12])?|{_WATER}",
    # A start from wrfinput works out the pressure and the inverse density; a restart reads them.
    companions={f"{_SCALARS}|{_TRACERS}": "", "P|AL|ALT": f"({_TWO_LEVELS})_2"},
    staggers=[
        Stagger(
            name="mass",
            dims=[("south_north", "west_east")],
            latitude=["XLAT", "XLAT_M"],
            longitude=["XLONG", "XLONG_M"],
            x=[_axis("west_east", "DX")],
            y=[_axis("south_north", "DY")],
            area=[_area("M")],
            thickness=[_dry_mass, _mass_from_pressure],
        ),
        Stagger(
            name="u",
            dims=[("south_north", "west_east_stag")],
            latitude=["XLAT_U"],
            longitude=["XLONG_U"],
            area=[_area("U")],
        ),
        Stagger(
            name="v",
            dims=[("south_north_stag", "west_east")],
            latitude=["XLAT_V"],
            longitude=["XLONG_V"],
            area=[_area("V")],
        ),
    ],
    levels="bottom_top(_stag)?",
    interfaces="bottom_top_stag",
    find_levels=_find_levels,
    layers=MASS,
    pressure=[_pressure],
    time=[stamps("Times"), "XTIME"],
    meanings={
        "U(_2)?": ("x_wind", "m s-1"),
        "V(_2)?": ("y_wind", "m s-1"),
        "W(_2)?": ("upward_air_velocity", "m s-1"),
        # These and MU are stored less a constant or a base state, which differences do not feel.
        "T(_2)?": ("air_potential_temperature", "K"),
        "THM(_2)?": ("air_potential_temperature", "K"),
        "PSFC": ("surface_air_pressure", "Pa"),
        "MU(_2)?": ("surface_air_pressure", "Pa"),
        "QVAPOR": ("humidity_mixing_ratio", "kg kg-1"),
    },
    # Version 4 starts from THM, and writes T beside it.
    twins={r"(\w+)_1": r"\1_2", "THM(_2)?": "T"},
    # A restart has two time levels of these, where wrfinput and wrfout have one.
    other_names={f"({_TWO_LEVELS})_[12]": r"\1", f"({_TWO_LEVELS})": r"\1_2"},
    not_negative=f"{_WATER}|{_SCALARS}|{_TRACERS}|TKE(_[12])?",
    # An idealised run has the map projection 0.
    periods=lambda source: {"x": 0, "y": 0} if source.attr("MAP_PROJ", None) == 0 else None,
)
