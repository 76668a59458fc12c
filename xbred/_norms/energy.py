"""The total-energy metric of the atmosphere."""

from dataclasses import dataclass

import numpy as np

from .._common.checks import listing
from .._grid.grid import Grid
from .._grid.regions import Region
from .._grid.weights import flat_weights, volume_weights
from .._labels.units import spelling
from .._state.layout import Field
from .metric import FlatMetric

HEAT_CAPACITY = 1005.7  # J/(kg K), dry air at constant pressure
GAS_CONSTANT = 287.04  # J/(kg K), dry air
LATENT_HEAT = 2.5104e6  # J/kg, of condensation

_WIND = {"m s-1": 1.0, "cm s-1": 0.01, "knot": 1852 / 3600, "knots": 1852 / 3600}
# One unit of each variable in SI units; a perturbation in degrees Celsius is one in kelvins.
_IN_SI = {
    "eastward_wind": _WIND,
    "northward_wind": _WIND,
    "air_temperature": dict.fromkeys(("K", "degC"), 1.0),
    "surface_air_pressure": {"Pa": 1.0, "hPa": 100.0, "mbar": 100.0, "mb": 100.0, "kPa": 1e3},
    "specific_humidity": {"1": 1.0, "kg kg-1": 1.0, "g kg-1": 1e-3},
}


def _in_si(field: Field, standard_name: str) -> float:
    if "units" not in field.attrs:
        return 1.0
    units, known = spelling(str(field.attrs["units"])), _IN_SI[standard_name]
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
        humidity = {"specific_humidity": LATENT_HEAT**2 / (HEAT_CAPACITY * self.temperature)}
        return {
            "eastward_wind": 1.0,
            "northward_wind": 1.0,
            "air_temperature": HEAT_CAPACITY / self.temperature,
            "surface_air_pressure": GAS_CONSTANT * self.temperature / self.pressure**2,
        } | (humidity if self.moist else {})

    def metric(self, grid: Grid, region: Region) -> FlatMetric:
        """The mass of each cell as its weight, and scales that turn each term into m/s."""
        layout, terms = grid.layout, []
        weights, scale = np.zeros(layout.size), np.full(layout.size, np.inf)
        for name, coefficient in self._coefficients().items():
            found = [field for field in layout.fields if field.attrs.get("standard_name") == name]
            if not found and name == "surface_air_pressure":
                continue
            if len(found) != 1:
                raise ValueError(
                    f"The energy norm needs one variable with the standard_name {name!r}, and "
                    f"{len(found)} of {listing(layout.names)} have it. Set the attribute."
                )
            (field,) = found
            (mass,) = volume_weights(grid, [field], by_mass=True)
            weights[field.span] = flat_weights(grid, field, mass, region)
            terms.append(field.span)
            scale[field.span] = 1 / (np.sqrt(coefficient) * _in_si(field, name))
        return FlatMetric("euclidean", weights, scale, tuple(terms))
