"""Numbers with their intervals, and tables of them in Markdown."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr


@dataclass(frozen=True)
class Measured:
    """A value and its 95% interval."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, resamples: xr.DataArray) -> "Measured":
        """From the plain value followed by its bootstrap resamples."""
        value, *others = resamples.squeeze().values
        return cls(float(value), *map(float, np.quantile(others, [0.025, 0.975])))

    @classmethod
    def of_mean(cls, samples: xr.DataArray) -> "Measured":
        """From a few independent samples, by Student's t."""
        from scipy.stats import sem, t

        values = samples.squeeze().values
        mean, reach = float(values.mean()), float(sem(values) * t.ppf(0.975, values.size - 1))
        return cls(mean, mean - reach, mean + reach)

    def __str__(self) -> str:
        reach = (self.high - self.low) / 2
        if not reach > 1e-4 * abs(self.value):
            return f"{self.value:.4g}"
        digits = (
            0
            if all(float(x).is_integer() for x in (self.value, self.low, self.high))
            else max(0, 1 - math.floor(math.log10(reach)))
        )
        return f"{self.value:.{digits}f} ({self.low:.{digits}f} to {self.high:.{digits}f})"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table in Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
