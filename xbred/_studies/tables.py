"""Numbers with their intervals, and tables of them in Markdown."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import xarray as xr

from ..experiment._intervals import estimate_of


@dataclass(frozen=True)
class Measured:
    """A value and its 95% interval."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, resamples: xr.DataArray) -> "Measured":
        """From the plain value followed by its bootstrap resamples."""
        return cls(*estimate_of(resamples).squeeze().values.tolist())

    def __str__(self) -> str:
        reach = (self.high - self.low) / 2
        # An interval that is unknown, or too narrow to show in four digits, is left out.
        if not reach > 1e-4 * abs(self.value):
            return f"{self.value:.4g}"
        if all(float(number).is_integer() for number in (self.value, self.low, self.high)):
            digits = 0
        else:
            digits = max(0, 1 - math.floor(math.log10(reach)))  # two digits of the reach
        return f"{self.value:.{digits}f} ({self.low:.{digits}f} to {self.high:.{digits}f})"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table in Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
