"""A norm on flat arrays."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._kernels.arrays import Array
from .._state.valid_points import ValidPoints

NOTHING_MEASURED = "The norm measures nothing: its region or weights leave no point."


def bad_scale(name: str) -> ValueError:
    """The error for a scale that is not positive at a valid point."""
    return ValueError(f"The norm's scale must be positive, and is not for {name!r}.")


class Metric(ABC):
    """A `Norm` worked out for one grid, as a rescaling scheme of your own receives it.

    Its methods take plain arrays whose last axis is the flat state, without land.
    You do not build one yourself.

    See Also
    --------
    rescale : Passes it to a function that is given as ``how=``.

    Examples
    --------
    >>> def mean_size(vectors, delta, metric):
    ...     return vectors * delta / metric.size(vectors).mean()
    >>> vectors = xr.DataArray([[3.0, 4.0], [0.0, 15.0]], dims=("member", "x"))
    >>> vectors.bred.rescale(2.0, how=mean_size).bred.norm().values
    array([1., 3.])
    """

    @abstractmethod
    def size(self, vectors: Array) -> Array:
        """The size of each vector, in float64."""

    @abstractmethod
    def inner(self, left: Array, right: Array) -> Array:
        """The inner product of each row of ``left`` with each row of ``right``, in float64."""


@dataclass(frozen=True)
class FlatMetric(Metric):
    """A `Metric` with the arrays behind it, which are no part of the public interface.

    Attributes
    ----------
    kind, weights, scale : As for `Norm`, with one weight and one scale for each value.
    terms : The spans of the fields of an energy norm. `on` makes the weights of each sum to one
        half over its valid points.
    """

    kind: str
    weights: Array
    scale: Array
    terms: tuple[slice, ...] = ()

    def size(self, vectors: Array) -> Array:
        """The size of each vector, in float64."""
        from .._kernels.sizes import sizes

        rows = np.ascontiguousarray(vectors).reshape(-1, vectors.shape[-1])
        return sizes(rows, self.factors, self.powers).reshape(vectors.shape[:-1])

    def inner(self, left: Array, right: Array) -> Array:
        """The inner product of each row of ``left`` with each row of ``right``, in float64."""
        return (left * self.factors) @ np.swapaxes(right, -1, -2)

    @cached_property
    def factors(self) -> Array:
        """What multiplies the square of each value, in the squared size and in inner products."""
        factors = self.weights / self.scale**2
        return factors if self.kind == "euclidean" else factors / self.weights.sum()

    @cached_property
    def powers(self) -> Array:
        """What multiplies each logarithm of a geometric norm; empty for any other."""
        return self.weights / self.weights.sum() if self.kind == "geometric" else np.empty(0)

    @property
    def amplitude(self) -> Array:
        """The natural size of each value, for random vectors; zero where there is none."""
        return np.where(np.isfinite(self.scale), self.scale, 0.0)

    def on(self, valid: ValidPoints) -> "FlatMetric":
        """The metric for flat states without their land. It must have something to measure."""
        weights = self.weights
        if self.terms:
            # The spans count the land too, so it stays in for now, with a weight of zero.
            weights = np.nan_to_num(valid.expand(weights[valid.index]))
            for term in (term for term in self.terms if weights[term].any()):
                weights[term] /= 2 * weights[term].sum()
        weights, scale = weights[valid.index], self.scale[valid.index]
        if not weights.any():
            raise ValueError(NOTHING_MEASURED)
        if not (scale > 0).all():
            raise bad_scale(valid.name_at(int(np.argmin(scale > 0))))
        return FlatMetric(self.kind, weights, scale)

    def within(self, part: Array) -> "FlatMetric":
        """The metric that measures only where ``part`` is true."""
        return replace(self, weights=self.weights * part)
