"""NEMO 3.6 and 4: restart files and XIOS output, with mesh_mask.nc or domain_cfg.nc.

Checked against NEMO's IOM/restart.F90, IOM/iom_nf90.F90, DOM/domwri.F90, DOM/dommsk.F90,
DOM/daymod.F90 and ZDF/zdftke.F90, in the copies github.com/pmlmodelling/NEMO4.0-FABM and
github.com/antoine-182/staircaseNEMO.
"""

import xarray as xr

from .declaration import DEPTH, Convention, Mark, Stagger, matching
from .levels import with_equal_labels
from .recipes import between_levels, date_number, dates, not_zero, product
from .source import Absent, Recipe, Source

_TEMPERATURE, _SALINITY = "tn|thetao|toce|votemper", "sn|so|soce|vosaline"
_U, _V, _HEIGHT = "un|uo|uoce|vozocrtx", "vn|vo|voce|vomecrty", "sshn|zos|ssh|sossheig"
_LEVELS = "nav_lev|z|depth[tuvw]?|olevel"


def _restart_time(source: Source) -> xr.Variable:
    """The valid time of a restart file.

    ``ndastp`` is the date as YYYYMMDD, ``adatrj`` the days since the run began, and ``ntime`` the
    time of day at which it began, as HHMM. The date is that of the middle of the last step, so a
    run that ends at midnight is valid at the start of the next day.
    """
    day, days, start = (
        float(source[name].values.item()) if name == "ndastp" or name in source.data else 0.0
        for name in ("ndastp", "adatrj", "ntime")
    )
    seconds = round(days % 1 * 86400 + start // 100 * 3600 + start % 100 * 60) % 86400
    parts = [date_number(day, seconds or 86400 * (days > 0))]
    record = [dim for dim in ("time_counter", "t") if source.data.sizes.get(dim) == 1]
    like = xr.Variable(record, [0] if record else 0)
    try:
        return dates(like, parts)
    except Absent:
        # The file does not name its calendar, but a date such as 30 February shows it.
        return dates(like, parts, "360_day")


def _wet_levels(source: Source) -> xr.Variable:
    """The sea mask, from the first and the last wet level of each column in domain_cfg.nc."""
    wet = between_levels(source["top_level"], source["bottom_level"], source.most_levels(_LEVELS))
    return wet.transpose("level", ...)


def _without_tracers(name: str) -> Recipe:
    """A recipe for the position ``name``, if the file holds velocities alone.

    Only then do ``nav_lat`` and ``nav_lon`` belong to the velocity points.
    """

    def position(source: Source) -> xr.Variable:
        if matching(f"{_TEMPERATURE}|{_SALINITY}|{_HEIGHT}|ndastp", source.data.variables):
            raise Absent(name)
        return source[name]

    return position


def _faces(name: str, variables: str, shift: int) -> Stagger:
    """The grid of the velocity component ``name``."""
    return Stagger(
        name=name,
        variables=f"{variables}|{name}b|{name}os",
        shift=shift,
        latitude=[f"gphi{name}", f"nav_lat_grid_{name.upper()}", _without_tracers("nav_lat")],
        longitude=[f"glam{name}", f"nav_lon_grid_{name.upper()}", _without_tracers("nav_lon")],
        area=[product(f"e1{name}", f"e2{name}")],
        sea=[f"{name}mask"],
        thickness=[f"e3{name}", f"e3{name}_0"],
    )


NEMO = Convention(
    names=["nemo"],
    marks=[
        Mark(variables=["ndastp|glamt"]),
        Mark(dims=["time_counter|t"], variables=[r"nav_lat(_grid_\w)?", r"nav_lon(_grid_\w)?"]),
    ],
    prognostic=(
        f"{_TEMPERATURE}|{_SALINITY}|{_U}|{_V}|{_HEIGHT}|[tsuv]b|sshb|[tsuv]os|sosstsst|sosaline"
    ),
    unless={"tos|sosstsst": _TEMPERATURE, "sos|sosaline": _SALINITY, "uos": _U, "vos": _V},
    # A restart also holds the turbulent kinetic energy.
    companions={"en": "ndastp"},
    staggers=[
        Stagger(
            name="t",
            variables=f"{_TEMPERATURE}|{_SALINITY}|{_HEIGHT}|tos|sos|sosstsst|sosaline",
            dims=[("y", "x"), ("y_grid_T", "x_grid_T")],
            latitude=["gphit", "nav_lat_grid_T", "nav_lat"],
            longitude=["glamt", "nav_lon_grid_T", "nav_lon"],
            area=[product("e1t", "e2t"), "area"],
            sea=["tmask", _wet_levels, not_zero("tn|sn|votemper|vosaline")],
            thickness=["e3t_n", "fse3t_n", "e3t", "e3t_0", "e3t_1d"],
        ),
        _faces("u", _U, -1),
        _faces("v", _V, -2),
    ],
    levels=_LEVELS,
    # No dimension has an extra level, since depthw is as long as deptht.
    interfaces="",
    find_levels=with_equal_labels(f"{_LEVELS}|gdept_(1d|0)"),
    layers=DEPTH,
    time=[_restart_time],
    meanings={
        _TEMPERATURE: ("sea_water_potential_temperature", "degC"),
        _SALINITY: ("sea_water_practical_salinity", "1"),
        _U: ("sea_water_x_velocity", "m s-1"),
        _V: ("sea_water_y_velocity", "m s-1"),
        _HEIGHT: ("sea_surface_height_above_geoid", "m"),
    },
    # The leapfrog scheme keeps each field before (b) and now (n).
    twins={"([tsuv]|ssh)b": r"\1n"},
    not_negative="en",
    has_halo=True,
    has_land=True,
)
