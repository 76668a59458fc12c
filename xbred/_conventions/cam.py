"""CAM's finite-volume and spectral-element grids: initial and history files.

Checked against github.com/ESCOMP/CAM: dyn_comp.F90 and dyn_grid.F90 in src/dynamics/fv and
src/dynamics/se, and src/utils/hycoef.F90.
"""

import numpy as np
import xarray as xr

from .declaration import MASS, Convention, Mark, Stagger
from .levels import Selection, within_layers
from .recipes import date_number, dates, differences, product
from .source import Absent, Recipe, Source

# These are the model's gravity in m s-2 and its radius of the Earth in metres.
_GRAVITY, _RADIUS = 9.80616, 6.37122e6
_WATER = "Q|CLDLIQ|CLDICE|NUMLIQ|NUMICE|RAINQM|SNOWQM|NUMRAI|NUMSNO"


def _mass(source: Source) -> xr.Variable:
    """The mass of air in each layer: dp / g, where p = hyai P0 + hybi PS at the interfaces."""
    reference = source.get("P0", 1e5)  # This is the model's default, in pascals.
    interfaces = source["hyai"] * reference + source["hybi"] * source.either("PS", "PSDRY")
    return differences(interfaces, source["hyai"].dims[-1]) / _GRAVITY


def _find_levels(source: Source, level: str) -> Selection | None:
    """Find the layer of each level that is left in the file.

    The sum of the hybrid coefficients rises steadily down the column, so it serves as a label.
    Without them ``lev`` does, unless ``ilev`` only numbers the interfaces.
    """
    if level != "lev":
        return None
    files = [source.data]
    centres, interfaces = source.profiles("hy[ab]m", files), source.profiles("hy[ab]i", files)
    if len(centres) == len(interfaces) == 2:
        return within_layers(np.sum(centres, axis=0), np.sum(interfaces, axis=0))
    centres, interfaces = source.profiles("lev", files), source.profiles("ilev", files)
    if centres and interfaces and not (np.diff(interfaces[0]) == 1).all():
        return within_layers(centres[0], interfaces[0])
    return None


def _band(weights: str) -> Recipe:
    """A recipe for cell areas from the ``weights`` of the latitudes, which sum to 2."""
    return lambda source: source[weights] * 2 * np.pi * _RADIUS**2 / source.data.sizes["lon"]


def _time(source: Source) -> xr.Variable:
    """The time from ``date`` and ``datesec``, for a file whose time is not decoded already."""
    time = source.data.variables.get("time")
    if time is not None and time.dtype.kind in "MO":
        raise Absent("a need for it")
    days, seconds = source["date"].compute(), source["datesec"].values
    parts = [date_number(*pair) for pair in zip(days.values.flat, seconds.flat, strict=True)]
    return dates(days, parts, "noleap" if time is None else time.attrs.get("calendar", "noleap"))


def _columns(suffix: str) -> Stagger:
    """A grid of spectral-element columns. The suffix ``_d`` marks that of the dynamics."""

    def mass(source: Source) -> xr.Variable:
        if f"ncol{suffix}" not in (layers := _mass(source)).dims:
            raise Absent("PS")
        return layers

    return Stagger(
        name=f"column{suffix}",
        dims=[(f"ncol{suffix}",)],
        rank=1,
        latitude=[f"lat{suffix}"],
        longitude=[f"lon{suffix}"],
        area=[product(f"area{suffix}", times=_RADIUS**2)],
        thickness=[mass],
    )


CAM = Convention(
    names=["cam"],
    marks=[
        Mark(attrs={"source": r"^CAM\b"}),
        Mark(variables=["hyai", "hybi", "PS|PSDRY", "T|U|US|Q"]),
    ],
    prognostic=f"U|V|US|VS|T|PS|PSDRY|{_WATER}",
    # The finite-volume core reads the staggered winds US and VS.
    unless={"U|V": "US|VS", "PSDRY": "PS"},
    staggers=[
        Stagger(name="centre", dims=[("lat", "lon")], area=[_band("gw")], thickness=[_mass]),
        Stagger(name="us", dims=[("slat", "lon")], area=[_band("w_stag")]),
        Stagger(name="vs", dims=[("lat", "slon")]),
        _columns(""),
        _columns("_d"),
    ],
    levels="i?lev",
    interfaces="ilev",
    find_levels=_find_levels,
    layers=MASS,
    time=[_time],
    meanings={
        "US": ("eastward_wind", "m s-1"),
        "VS": ("northward_wind", "m s-1"),
        "U": ("eastward_wind", "m s-1"),
        "V": ("northward_wind", "m s-1"),
        "T": ("air_temperature", "K"),
        "PS|PSDRY": ("surface_air_pressure", "Pa"),
        "Q": ("specific_humidity", "kg kg-1"),
    },
    not_negative=_WATER,
)
