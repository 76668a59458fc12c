"""A norm on flat arrays."""

from dataclasses import dataclass, replace

import numpy as np

from .._common.checks import listing
from .._common.errors import warn
from .._kernels.arrays import Array
from .._labels.units import spelling
from .._state.land import Sea
from .._state.layout import Layout


@dataclass(frozen=True)
class Metric:
    """A `Norm` worked out for one grid, as a rescaling scheme of your own receives it.

    Its methods take plain arrays whose last axis is the flat state, without land.
    You do not build one yourself.

    Examples
    --------
    >>> def mean_size(vectors, delta, metric):
    ...     return vectors * delta / metric.size(vectors).mean()
    >>> vectors = xr.DataArray([[3.0, 4.0], [0.0, 15.0]], dims=("member", "x"))
    >>> vectors.bred.rescale(2.0, how=mean_size).bred.norm().values
    array([1., 3.])
    """

    _kind: str
    _weights: Array
    _scale: Array

    def size(self, vectors: Array) -> Array:
        """The size of each vector, in float64."""
        from .._kernels.sizes import sizes

        rows = np.ascontiguousarray(vectors).reshape(-1, vectors.shape[-1])
        return sizes(rows, *self._arguments()).reshape(vectors.shape[:-1])

    def inner(self, left: Array, right: Array) -> Array:
        """The inner product of each row of ``left`` with each row of ``right``, in float64."""
        return (left * self._factors()) @ np.swapaxes(right, -1, -2)

    def _factors(self) -> Array:
        """What multiplies each square."""
        factors = self._weights / self._scale**2
        return factors if self._kind == "euclidean" else factors / self._weights.sum()

    def _arguments(self) -> tuple[Array, Array]:
        """The metric in the form that kernels take."""
        geometric = self._kind == "geometric"
        return self._factors(), self._weights / self._weights.sum() if geometric else np.empty(0)

    def _amplitude(self) -> Array:
        """The natural size of each value, for random vectors; zero where there is none."""
        return np.where(np.isfinite(self._scale), self._scale, 0.0)

    def _on(self, sea: Sea) -> "Metric":
        """The metric without the land."""
        weights, scale = self._weights[sea.index], self._scale[sea.index]
        if not weights.any():
            raise ValueError("The norm measures nothing: its region or weights leave no point.")
        if not (scale > 0).all():
            name = sea.name_at(int(np.argmin(scale > 0)))
            raise ValueError(f"The norm's scale must be positive, and is not for {name!r}.")
        return replace(self, _weights=weights, _scale=scale)

    def _within(self, part: Array) -> "Metric":
        """The metric that measures only where ``part`` is true."""
        return replace(self, _weights=self._weights * part)


def measured_units(layout: Layout, metric: Metric) -> dict[str, str]:
    """The units of the variables that a metric measures, where they state any."""
    return {
        field.name: str(field.attrs["units"])
        for field in layout.fields
        if "units" in field.attrs and metric._weights[field.span].any()
    }


def common_units(units: dict[str, str]) -> str | None:
    """The units that all variables share, if they do."""
    return next(iter(units.values())) if len(set(map(spelling, units.values()))) == 1 else None


def warn_if_mixed(units: dict[str, str]) -> None:
    """Warn that variables of different units are being summed."""
    if units and common_units(units) is None:
        described = listing(f"{name} [{unit}]" for name, unit in units.items())
        warn(
            f"The norm sums variables of different units ({described}), so the one with the "
            "largest numbers decides. Pass norm=xbred.Norm(scale={name: typical size, ...})."
        )
