"""CF's parametric vertical coordinates, whose ``formula_terms`` give the position of each level.

The formulas are those of appendix D of the CF conventions. They are not taken from cf-xarray, which
in version 0.11 converts no units, and departs from CF in ``ocean_s_coordinate`` and in ``g1``.
"""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._metadata.units import in_kilometres, in_pascals


def _hybrid_pressure(b: Any, ps: Any, a: Any = None, p0: Any = None, ap: Any = None) -> Any:
    if ap is None and (a is None or p0 is None):
        raise ValueError("Hybrid levels need the formula_terms 'ap', or else 'a' and 'p0'.")
    return (a * p0 if ap is None else ap) + b * ps


def _s(s: Any, depth: Any, a: Any, b: Any, depth_c: Any, eta: Any = 0.0) -> Any:
    surface = np.sinh(a * s) / np.sinh(a)
    bottom = np.tanh(a * (s + 0.5)) / (2 * np.tanh(0.5 * a)) - 0.5
    return eta * (1 + s) + depth_c * s + (depth - depth_c) * ((1 - b) * surface + b * bottom)


def _s_g1(s: Any, c: Any, depth: Any, depth_c: Any, eta: Any = 0.0) -> Any:
    at_rest = depth_c * s + (depth - depth_c) * c
    return at_rest + eta * (1 + at_rest / depth)


def _s_g2(s: Any, c: Any, depth: Any, depth_c: Any, eta: Any = 0.0) -> Any:
    return eta + (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)


def _level_numbers(profile: xr.Variable) -> xr.Variable:
    """CF's k, which counts the levels from 1."""
    return profile.copy(data=np.arange(1, profile.size + 1).reshape(profile.shape))


def _sigma_z(
    sigma: Any, depth: Any, depth_c: Any, zlev: Any, eta: Any = 0.0, nsigma: Any = None
) -> Any:
    # Since CF 1.9, missing values tell the two kinds of level apart. Before that, nsigma did.
    is_marked = nsigma is None or sigma.isnull().any() or zlev.isnull().any()
    is_sigma = sigma.notnull() if is_marked else _level_numbers(sigma) <= nsigma
    return xr.where(is_sigma, eta + sigma * (np.minimum(depth_c, depth) + eta), zlev)


def _double_sigma(sigma: Any, depth: Any, z1: Any, z2: Any, a: Any, href: Any, k_c: Any) -> Any:
    split = 0.5 * (z1 + z2) + 0.5 * (z1 - z2) * np.tanh(2 * a / (z1 - z2) * (depth - href))
    is_upper = _level_numbers(sigma) <= k_c
    # With depth and sigma positive, CF's expression grows downwards.
    return -abs(xr.where(is_upper, sigma * split, split + (sigma - 1) * (depth - split)))


@dataclass(frozen=True)
class Formula:
    """A function of the terms that gives a pressure in Pa, or else an altitude in metres."""

    function: Callable[..., Any]
    gives: str = "altitude"
    in_sea: bool = False

    def terms(self, *, required: bool = False) -> list[str]:
        """The keys of its terms, in lower case."""
        parameters = inspect.signature(self.function).parameters.values()
        return [term.name for term in parameters if not required or term.default is term.empty]

    def __call__(self, terms: Mapping[str, xr.Variable]) -> xr.Variable:
        """The position of each level, from terms in SI units."""
        with np.errstate(all="ignore"):  # The depth of land may be zero.
            return self.function(**{key: terms[key] for key in self.terms() if key in terms})  # type: ignore[no-any-return]


FORMULAS = {
    "atmosphere_ln_pressure_coordinate": Formula(lambda p0, lev: p0 * np.exp(-lev), "pressure"),
    "atmosphere_sigma_coordinate": Formula(
        lambda sigma, ps, ptop=0.0: ptop + sigma * (ps - ptop), "pressure"
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": Formula(_hybrid_pressure, "pressure"),
    "atmosphere_hybrid_height_coordinate": Formula(lambda a, b, orog: a + b * orog),
    "atmosphere_sleve_coordinate": Formula(
        lambda a, b1, b2, ztop, zsurf1, zsurf2: a * ztop + b1 * zsurf1 + b2 * zsurf2
    ),
    "ocean_sigma_coordinate": Formula(
        lambda sigma, depth, eta=0.0: eta + sigma * (depth + eta), in_sea=True
    ),
    "ocean_s_coordinate": Formula(_s, in_sea=True),
    "ocean_s_coordinate_g1": Formula(_s_g1, in_sea=True),
    "ocean_s_coordinate_g2": Formula(_s_g2, in_sea=True),
    "ocean_sigma_z_coordinate": Formula(_sigma_z, in_sea=True),
    "ocean_double_sigma_coordinate": Formula(_double_sigma, in_sea=True),
}


def formula_terms(variable: xr.Variable) -> dict[str, str]:
    """The variable that a coordinate names for each term, by the term's key in lower case."""
    text = variable.attrs.get("formula_terms", variable.encoding.get("formula_terms", ""))
    return {key.lower(): name for key, name in re.findall(r"(\w+)\s*:\s*(\S+)", str(text))}


def formula_of(variable: xr.Variable) -> Formula | None:
    """The formula of a coordinate, by its standard name or else by the keys of its terms."""
    if formula := FORMULAS.get(str(variable.attrs.get("standard_name"))):
        return formula
    keys = set(formula_terms(variable))
    fitting = [
        formula
        for formula in FORMULAS.values()
        if set(formula.terms(required=True)) <= keys <= set(formula.terms())
    ]
    return fitting[0] if len(fitting) == 1 else None


def to_si(units: object) -> float:
    """The factor that turns a term into pascals or metres; 1 for a term of any other kind."""
    length = in_kilometres(units)
    centimetres = 0.01 if str(units).lower().startswith(("cm", "centimet")) else None
    return in_pascals(units) or centimetres or (1000 * length if length else 1.0)
