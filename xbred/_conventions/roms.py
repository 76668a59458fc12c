"""ROMS and CROCO: initial, history and restart files.

Checked against github.com/myroms/roms: ROMS/Utility/def_rst.F, ROMS/Nonlinear/set_depth.F and the
templates in Data/ROMS/CDL; and against CROCO's OCEAN/def_rst.F, put_global_atts.F and set_depth.F,
in the copy github.com/yoyor00/MyCROCO.
"""

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .declaration import DEPTH, Convention, Mark, Stagger
from .levels import Selection, within_layers
from .recipes import ZerosIfAny, differences, elapsed, not_zero
from .source import Absent, Source
from .staggering import Misfit

_TURBULENCE = "tke|gls|Lscale|AK[vtskp]"
_TRACERS = r"(dye|mud|sand)_\d+"


def _setting(source: Source, *names: str) -> Array:
    """The values of a setting that has one of these ``names``.

    ROMS keeps its settings in variables, and CROCO in global attributes.
    """
    if any(name in source for name in names):
        return np.ravel(source.either(*names).values).astype(float)
    stated = [name for name in names if name in source.data.attrs]
    return np.ravel(source.attr((stated or names)[0])).astype(float)


def _at_interfaces(source: Source, interfaces: list[str], centres: list[str]) -> xr.Variable:
    """A profile at the interfaces, from -1 at the bottom to 0 at the surface."""
    try:
        return xr.Variable("s", _setting(source, *interfaces))
    except Absent:
        # CROCO's initial files have only the centres, so the interfaces are put midway.
        values = _setting(source, *centres)
        return xr.Variable("s", [-1, *(values[1:] + values[:-1]) / 2, 0])


def _transform(source: Source) -> float:
    """Which of the two vertical transformations the model uses: 1 or 2."""
    try:
        return float(_setting(source, "Vtransform")[0])
    except Absent:
        return 2 if source.attr("VertCoordType", "") == "NEW" else 1


def _stretching(source: Source) -> xr.Variable:
    """The stretching function C(s) at the interfaces."""
    return _at_interfaces(source, ["Cs_w"], ["Cs_r", "Cs_rho"])


def _s_labels(source: Source, dim: str) -> Array | None:
    """The values of s along a dimension, unless the file lacks them or only numbers the levels."""
    labels = source.profiles(dim, [source.data], along=dim)
    return labels[0] if labels and ((labels[0] >= -1) & (labels[0] <= 0)).all() else None


def _s_of_interfaces(source: Source) -> Array:
    """The s of each value of `_stretching`. In a full column it runs evenly from -1 to 0."""
    stretching, labels = _stretching(source).values, _s_labels(source, "s_w")
    if labels is not None and source.profiles("Cs_w", [source.data], along="s_w"):
        return labels.astype(float)
    if not np.allclose(stretching[[0, -1]], [-1, 0], atol=1e-4):
        raise Misfit("Cs_w does not span the column, and no s_w says which part it holds")
    return np.linspace(-1, 0, stretching.size)


def _find_levels(source: Source, level: str) -> Selection | None:
    """Find the levels that are left in the file, by their s or else by their stretching."""
    try:
        interfaces = _s_of_interfaces(source)
    except Absent:
        return None
    labels = _s_labels(source, level)
    if labels is not None and level == "s_rho":
        return within_layers(labels, interfaces)
    if labels is not None and level == "s_w":
        equal = np.isclose(labels[:, None], interfaces, atol=1e-5)
        return Selection(equal.argmax(axis=1), interfaces.size) if equal.any(axis=1).all() else None
    centres = source.profiles("Cs_r", [source.data], along=level)
    if centres and centres[0].size < interfaces.size - 1:
        return within_layers(centres[0], _stretching(source).values, centred=False)
    return None


def _thickness(source: Source) -> xr.Variable:
    """The thickness of each layer, from the heights z of its interfaces.

    With the depth h, the critical depth hc and the surface height zeta, transformation 1 has z = z0
    + zeta (1 + z0 / h), where z0 = hc (s - C) + C h. Transformation 2 has z = zeta + (zeta + h) (hc
    s + C h) / (hc + h).
    """
    stretching, s = _stretching(source), xr.Variable("s", _s_of_interfaces(source))
    critical, depth = _setting(source, "hc")[0], source["h"]
    # A restart file may hold three time levels of zeta, and the first is taken.
    surface = source.get("zeta", 0.0).fillna(0).isel(three=0, missing_dims="ignore")
    if _transform(source) == 1:
        rest = critical * (s - stretching) + stretching * depth
        return differences(rest + surface * (1 + rest / depth), "s")
    share = (critical * s + stretching * depth) / (critical + depth)
    return differences(surface + (surface + depth) * share, "s")


def _periods(source: Source) -> dict[str, float] | None:
    """Periods of 0 if the model runs on a plane, and None on the sphere."""
    flag = source["spherical"].values.ravel()[0] if "spherical" in source else "lat_rho" in source
    flat = flag in (0, b"F", b"f", "F", "f") and "x_rho" in source
    return {"x": 0, "y": 0} if flat else None


def _unmasked(source: Source) -> xr.Variable:
    """The sea of a model that was built without MASKING, and so is known to need no mask."""
    if "MASKING" in str(source.attr("CPP_options")):
        raise Absent("mask_rho")
    return not_zero("temp|salt")(source)


def _faces(name: str, *dims: tuple[str, str]) -> Stagger:
    """A staggered grid, whose dimensions are spelt as in ROMS and then as in CROCO."""
    return Stagger(
        name=name,
        dims=dims,
        latitude=[f"lat_{name}"],
        longitude=[f"lon_{name}"],
        x=[f"x_{name}"],
        y=[f"y_{name}"],
        sea=[f"mask_{name}"],
    )


ROMS = Convention(
    names=["roms", "croco"],
    marks=[Mark(dims=["eta_(rho|u|v)", "xi_(rho|u|v)"])],
    prognostic="zeta|ubar|vbar|u|v|temp|salt",
    # Only a perfect restart has the right-hand sides. The model then works out nothing anew.
    companions={_TRACERS: "", f"r(zeta|ubar|vbar|u|v)|{_TURBULENCE}": "rzeta|ru"},
    staggers=[
        Stagger(
            name="rho",
            dims=[("eta_rho", "xi_rho")],
            latitude=["lat_rho"],
            longitude=["lon_rho"],
            x=["x_rho"],
            y=["y_rho"],
            # pm and pn are the inverse widths of a cell.
            area=[lambda source: 1 / (source["pm"] * source["pn"])],
            sea=["mask_rho", _unmasked, ZerosIfAny("temp|salt")],
            thickness=[_thickness],
        ),
        _faces("u", ("eta_u", "xi_u"), ("eta_rho", "xi_u")),
        _faces("v", ("eta_v", "xi_v"), ("eta_v", "xi_rho")),
        _faces("psi", ("eta_psi", "xi_psi"), ("eta_v", "xi_u")),
    ],
    levels="s_rho|s_w|N",
    interfaces="s_w",
    find_levels=_find_levels,
    layers=DEPTH,
    counts_upwards=True,
    time=[elapsed("scrum_time"), elapsed("ocean_time"), elapsed("time")],
    meanings={
        "zeta": ("sea_surface_height_above_geoid", "m"),
        "ubar": ("barotropic_sea_water_x_velocity", "m s-1"),
        "vbar": ("barotropic_sea_water_y_velocity", "m s-1"),
        "u": ("sea_water_x_velocity", "m s-1"),
        "v": ("sea_water_y_velocity", "m s-1"),
        "temp": ("sea_water_potential_temperature", "degC"),
        "salt": ("sea_water_practical_salinity", "1"),
    },
    time_levels=["two", "three"],
    depth_means={"ubar": "u", "vbar": "v"},
    not_negative=f"{_TURBULENCE}|{_TRACERS}",
    has_halo=True,
    has_land=True,
    periods=_periods,
)
