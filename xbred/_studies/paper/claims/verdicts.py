"""How a measurement is judged against a claim."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import xarray as xr

from ...tables import Measured


@dataclass(frozen=True)
class Expected:
    """What the paper says, as the range of values that would make it true.

    ``near`` is for a bare number, which no interval can lie within: the range that the interval
    must not leave.
    """

    text: str
    low: float
    high: float
    near: tuple[float, float] | None = None

    def verdict(self, measured: Measured) -> str:
        """Judge a measurement. To agree, its interval must rule out that the claim is false."""
        if math.isnan(measured.value + measured.low + measured.high):
            return "not measured"
        low, high = self.near or (self.low, self.high)
        reaches = measured.high > self.low and measured.low < self.high
        if low < measured.low and measured.high < high:
            return "agrees" if reaches else "within 5%"
        return "undecided" if reaches else "differs"


def exactly(text: str) -> Expected:
    """A number, to the digits that the paper gives."""
    value, half = float(text), 0.5 * 10.0 ** -len(text.partition(".")[2])
    slack = max(half, 0.05 * abs(value))
    return Expected(text, value - half, value + half, (value - slack, value + slack))


def about(value: float) -> Expected:
    """A number that the paper calls approximate, which is taken as within a tenth."""
    return Expected(f"about {value:g}", value - 0.1 * abs(value), value + 0.1 * abs(value))


def same() -> Expected:
    """The ratio of two values that the paper calls the same, which is taken as within 2%."""
    return Expected("1, within 2%", 0.98, 1.02)


def above(value: float) -> Expected:
    """A lower bound."""
    return Expected(f"above {value:.3g}", value, math.inf)


def below(value: float) -> Expected:
    """An upper bound."""
    return Expected(f"below {value:.3g}", -math.inf, value)


Claim = tuple[str, Expected, Measured]
Results = Mapping[str, xr.Dataset]


def claim(text: str, paper: Expected, resamples: xr.DataArray) -> Claim:
    """A claim that is measured by a value and its bootstrap resamples."""
    return text, paper, Measured.of(resamples)


def gap(values: xr.DataArray, first: str, second: str) -> xr.DataArray:
    """One scheme minus another."""
    return values.sel(scheme=first, drop=True) - values.sel(scheme=second, drop=True)
