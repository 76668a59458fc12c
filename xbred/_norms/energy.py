"""The total-energy metric of the atmosphere."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._common.messages import READ_GRID_FILE, Argument
from .._grid.areas import cell_measure
from .._grid.grid import Grid
from .._grid.regions import Region
from .._grid.weights import Factors, volume_weights, within_region
from .._metadata.conversion import between_units
from .._metadata.units import spelling
from .._state.layout import Field, Layout
from .weighting import Weighting

HEAT_CAPACITY = 1005.7  # J/(kg K), dry air at constant pressure
GAS_CONSTANT = 287.04  # J/(kg K), dry air
LATENT_HEAT = 2.5104e6  # J/kg, of condensation

_POTENTIAL = "air_potential_temperature"
# The standard names that may stand for each term, best first.
_STANDARD_NAMES = {
    "eastward_wind": ("eastward_wind", "x_wind", "grid_eastward_wind"),
    "northward_wind": ("northward_wind", "y_wind", "grid_northward_wind"),
    "air_temperature": ("air_temperature", _POTENTIAL),
    "surface_air_pressure": ("surface_air_pressure",),
    "specific_humidity": ("specific_humidity", "humidity_mixing_ratio"),
}
_WIND = {"m s-1": 1.0, "cm s-1": 0.01, "knot": 1852 / 3600, "knots": 1852 / 3600}
# One unit of each variable in SI units; a perturbation in degrees Celsius is one in kelvins.
_IN_SI = {
    "eastward_wind": _WIND,
    "northward_wind": _WIND,
    "air_temperature": dict.fromkeys(("K", "degC"), 1.0),
    "surface_air_pressure": {"Pa": 1.0, "hPa": 100.0, "mbar": 100.0, "mb": 100.0, "kPa": 1e3},
    "specific_humidity": {"1": 1.0, "kg kg-1": 1.0, "g kg-1": 1e-3},
}


def _find(layout: Layout, term: str) -> Field | None:
    """The variable of one term. Only the surface pressure may be absent."""
    matches: list[Field] = []
    for name in _STANDARD_NAMES[term]:
        matches = matches or [f for f in layout.fields if f.attrs.get("standard_name") == name]
    if len(matches) == 1 or (not matches and term == "surface_air_pressure"):
        return next(iter(matches), None)
    raise ValueError(
        f"The energy norm needs one variable with the standard_name {term!r}, and "
        f"{len(matches)} of {listing(layout.names)} have it. Set it with "
        + Argument("standard_names", "VAR=NAME", text=".bred.standardize(standard_names=...)")
        + "."
    )


def _masses(grid: Grid, field: Field) -> Factors:
    """The mass of each cell, as factors.

    A tile of FV3's cubed sphere may state the mass of its layers but neither areas nor positions.
    The layers alone then serve, with a warning.
    """
    stated = cell_measure(grid.grid_coords, field, "volume") or grid.horizontal_dims(field)
    if not stated and (layers := grid.layers(field, by_mass=True)) and layers.value.ndim > 1:
        warn(
            "The cell areas are unknown, so the energy norm weighs by the mass of the layers "
            "alone. For the areas, " + READ_GRID_FILE + "."
        )
        return (layers.value,)
    (masses,) = volume_weights(grid, [field], by_mass=True)
    return masses


def _exner(grid: Grid, field: Field) -> xr.Variable:
    """The factor from a perturbation of this field to one of temperature, at fixed pressure.

    It is the Exner function, with a reference of 1000 hPa, for potential temperature, and else 1.
    """
    if field.attrs.get("standard_name") != _POTENTIAL:
        return xr.Variable((), 1.0)
    return (grid.pressure(field).compute() / 1e5) ** (GAS_CONSTANT / HEAT_CAPACITY)


def _in_si(field: Field, standard_name: str) -> float:
    """One unit of the field in SI units. A field without units is taken to be in those."""
    if "units" not in field.attrs:
        return 1.0
    units, known = spelling(str(field.attrs["units"])), _IN_SI[standard_name]
    if units not in known and (change := between_units(units, next(iter(known)))):
        return change.factor
    if units not in known:
        raise ValueError(
            f"The energy norm does not know the units {units!r} of {field.name!r}. "
            f"Convert it to one of {listing(known)}."
        )
    return known[units]


@dataclass(frozen=True)
class Energy:
    """The settings of `Norm.total_energy`."""

    moist: bool
    temperature: float
    pressure: float

    def _coefficients(self) -> dict[str, float]:
        """What multiplies each variable's square, in SI units, in twice the energy per mass."""
        humidity = {"specific_humidity": LATENT_HEAT**2 / (HEAT_CAPACITY * self.temperature)}
        return {
            "eastward_wind": 1.0,
            "northward_wind": 1.0,
            "air_temperature": HEAT_CAPACITY / self.temperature,
            "surface_air_pressure": GAS_CONSTANT * self.temperature / self.pressure**2,
        } | (humidity if self.moist else {})

    def weighting(self, grid: Grid, region: Region) -> Weighting:
        """The mass of each cell as its weight, and scales that turn each term into m/s."""
        weights, scale = {}, {}
        for term, coefficient in self._coefficients().items():
            if field := _find(grid.layout, term):
                weights[field.name] = within_region(grid, field, _masses(grid, field), region)
                factor = _exner(grid, field) * (np.sqrt(coefficient) * _in_si(field, term))
                scale[field.name] = 1 / factor
        return Weighting.of_some(grid.layout, "euclidean", weights, scale, by_term=True)
