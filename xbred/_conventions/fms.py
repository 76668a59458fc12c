"""FV3 and MOM6, which write their restart files through FMS.

Checked against github.com/NOAA-GFDL: GFDL_atmos_cubed_sphere's tools/fv_io.F90,
tools/fv_diagnostics.F90 and model/fv_arrays.F90; MOM6's src/core/MOM.F90,
MOM_dynamics_split_RK2.F90, src/framework/MOM_io.F90 and MOM_restart.F90; and FMS's
fms2_io/fms_netcdf_domain_io.F90.
"""

import numpy as np
import xarray as xr

from .._metadata.units import in_kilometres
from .declaration import DEPTH, MASS, Convention, Mark, Stagger, matching
from .recipes import ZerosIfAny, elapsed, product
from .source import Absent, Recipe, Source

_GRAVITY = 9.80665
_TRACERS = "sphum|liq_wat|ice_wat|rainwat|snowwat|graupel|hailwat|o3mr|sgs_tke|(ice|rain|water)_nc"


def _supergrid(name: str, row: int, column: int) -> Recipe:
    """A recipe for positions from a supergrid, which holds corners, edges and centres alike.

    It takes every other point from ``row`` and ``column`` on. (1, 1) gives the centres.
    """

    def points(source: Source) -> xr.Variable:
        if source[name].dims != ("nyp", "nxp"):
            raise Absent(name)
        return source[name][row::2, column::2]

    return points


def _area(source: Source) -> xr.Variable:
    """The cell areas. On a supergrid, each cell is the sum of four quarters."""
    area = source["area"]
    if area.dims != ("ny", "nx"):
        return area
    return area[::2, ::2] + area[1::2, ::2] + area[::2, 1::2] + area[1::2, 1::2]


def _edges(name: str, variables: str, row: int, column: int, suffix: str) -> Stagger:
    """The grid of an FV3 wind component, which lies on the edges of the cells."""
    return Stagger(
        name=name,
        variables=variables,
        latitude=[f"geolat{suffix}", _supergrid("y", row, column)],
        longitude=[f"geolon{suffix}", _supergrid("x", row, column)],
    )


FV3 = Convention(
    names=["fv3", "fms"],
    marks=[
        Mark(dims=["xaxis_1", "yaxis_[12]"], variables=["delp|DZ|phis|sphum|u_srf"]),
        Mark(dims=["lonp", "latp"], variables=["u_w", "u_s"]),
    ],
    prognostic=f"u|v|W|DZ|T|delp|{_TRACERS}|ps|t|w|zh|[uv]_[sw]",
    staggers=[
        Stagger(
            name="centre",
            variables=f"W|DZ|T|delp|phis|ua|va|[uv]_srf|ps|t|{_TRACERS}",
            latitude=["grid_latt", "geolat", _supergrid("y", 1, 1)],
            longitude=["grid_lont", "geolon", _supergrid("x", 1, 1)],
            area=[_area],
            thickness=[product("delp", times=1 / _GRAVITY)],
        ),
        _edges("u", "u|[uv]_s", 0, 1, "_s"),
        _edges("v", "v|[uv]_w", 1, 0, "_w"),
    ],
    levels=r"zaxis_\d|levp?",
    layers=MASS,
    # Time only counts the records. The date is in the file coupler.res.
    counters=lambda data: matching("Time", data.variables),
    meanings={
        "u|u_s": ("x_wind", "m s-1"),
        "v|v_w": ("y_wind", "m s-1"),
        "W": ("upward_air_velocity", "m s-1"),
        "T|t": ("air_temperature", "K"),
        "ps": ("surface_air_pressure", "Pa"),
        "sphum": ("specific_humidity", "kg kg-1"),
        "delp": ("", "Pa"),
        "DZ": ("", "m"),
    },
    not_negative=f"delp|{_TRACERS}",
)


def _axes(data: xr.Dataset, pattern: str) -> list[xr.Variable]:
    return [data.variables[name] for name in matching(pattern, data.variables)]


def _nominal_axes(data: xr.Dataset) -> list[str]:
    """The axes of a tripolar grid, which are mere labels and not its true positions.

    A grid is taken to be tripolar if it goes round the globe and reaches beyond 65 degrees north.
    """
    far_north = any(axis.max() > 65 for axis in _axes(data, "lath|yh"))
    all_round = any(np.ptp(axis.values) > 350 for axis in _axes(data, "lonh|xh"))
    nominal = far_north and all_round and not _is_cartesian(data)
    return matching("(lat|lon|x|y)[hq]", data.variables) if nominal else []


def _is_cartesian(data: xr.Dataset) -> bool:
    """Whether MOM6 ran on a plane, in which case its axes have units of length."""
    return any(in_kilometres(axis.attrs.get("units")) for axis in _axes(data, "lon[hq]|x[hq]"))


def _point(name: str, y: str, x: str, shift: int, area: Recipe) -> Stagger:
    """The grid of a MOM6 velocity. ``y`` and ``x`` are "h" for centres and "q" for faces."""
    return Stagger(
        name=name,
        dims=[(f"lat{y}", f"lon{x}"), (f"y{y}", f"x{x}")],
        shift=shift,
        latitude=[f"geolat_{name}"],
        longitude=[f"geolon_{name}"],
        x=[f"lon{x}", f"x{x}"],
        y=[f"lat{y}", f"y{y}"],
        area=[f"area_{name}", f"areacello_c{name}", area],
        sea=[f"wet_{name}"],
    )


# What the split time step carries from one step to the next, and the state of the mixing schemes.
_STEPPING = "sfc|p_bot|ave_ssh|[uvh]2|[uv]h|CA[uv]|diff[uv]|[uv]btav|[uv]h?bt_IC"
_MIXING = "MEKE_K[hu]|K[dv]_shear(_Bu)?"

MOM6 = Convention(
    names=["mom6", "fms"],
    marks=[Mark(dims=["lat[hq]", "lon[hq]"]), Mark(dims=["y[hq]", "x[hq]", "zl|z_l|zi"])],
    prognostic="Temp|Salt|h|u|v|temp|salt|thetao|so|uo|vo",
    companions={f"{_STEPPING}|{_MIXING}|MEKE|age": ""},
    staggers=[
        Stagger(
            name="h",
            dims=[("lath", "lonh"), ("yh", "xh")],
            latitude=["geolat", _supergrid("y", 1, 1)],
            longitude=["geolon", _supergrid("x", 1, 1)],
            x=["lonh", "xh"],
            y=["lath", "yh"],
            area=["Ah", "area_t", "areacello", _area],
            sea=["wet", ZerosIfAny("Temp|Salt")],
            thickness=["h", "thkcello"],
        ),
        _point("u", "h", "q", -1, product("dxCu", "dyCu")),
        _point("v", "q", "h", -2, product("dxCv", "dyCv")),
    ],
    levels="Layer|Interface|z_?[li]",
    layers=DEPTH,
    time=[elapsed("Time")],
    counters=_nominal_axes,
    meanings={
        "Temp|temp|thetao": ("sea_water_potential_temperature", "degC"),
        "Salt|salt|so": ("sea_water_practical_salinity", "1"),
        "u|uo": ("sea_water_x_velocity", "m s-1"),
        "v|vo": ("sea_water_y_velocity", "m s-1"),
    },
    thicknesses="h",
    not_negative=f"h|h2|age|{_MIXING}",
    has_land=True,
    periods=lambda source: {"x": 0, "y": 0} if _is_cartesian(source.data) else None,
)
