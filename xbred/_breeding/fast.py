"""The fast part of a vector: some variables, or the small scales of a field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from .._common import checks
from .._grid.description import describe
from .._grid.sites import Sites
from .._kernels import neighbours
from .._kernels.arrays import Array
from .._labels.arguments import Data
from .._labels.metadata import finish
from .._labels.roles import Dims
from .._norms.gauge import Gauge
from .._norms.metric import FlatMetric
from .._norms.norm import Norm
from .._state.blocks import OncePerSea, apply
from .._state.land import Sea

Projection: TypeAlias = Callable[[Array], Array]

_PURPOSE = "A scale separation"


@dataclass(frozen=True)
class ScaleSeparation:
    r"""A ``fast=`` for gridded fields: the fast part is what a smooth fit leaves over.

    .. math:: s = B (B^T W B)^{-1} B^T W b, \qquad f = b - s

    The columns of :math:`B` are smooth bumps about half a ``length`` apart, and :math:`W` holds
    the norm's weights. Each level of each variable is fitted on its own, without land, with
    distances along the grid's surface. The fit is a projection, so the slow part of an SPBV is
    exactly its parent's.

    Parameters
    ----------
    length : float
        The wavelength of the cut: in the grid's unit of length: the kilometre on the sphere.
    variables : sequence of str, optional
        Split only these; the others are slow as a whole.

    Examples
    --------
    >>> wave = np.arange(96) * 2 * np.pi / 96
    >>> field = xr.DataArray(np.sin(wave) + np.sin(24 * wave), dims="sector")
    >>> slow, fast = xbred.ScaleSeparation(16).split(field)
    >>> bool(abs(slow - np.sin(wave)).max() < 0.1)
    True
    """

    length: float
    variables: Sequence[str] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checks.positive("length", self.length)

    def split(
        self,
        fields: Data,
        *,
        norm: Norm | None = None,
        dim: Dims = None,
        member_dim: str | None = None,
    ) -> tuple[Data, Data]:
        """The slow and the fast part, as `spbv` sees them with the same ``norm``."""
        found = describe(fields, dim, member_dim)
        layout, matrix = found.layout, found.matrix
        project = OncePerSea(FastPart.of(self, Gauge(norm, found.grid)).projection)
        fast = apply(lambda sea, values: project(sea)(values), layout, matrix)
        slow_part = layout.unstack(matrix - fast)
        return (
            finish(fields, slow_part, "split", part="slow", length=self.length),
            finish(fields, layout.unstack(fast), "split", part="fast", length=self.length),
        )


Fast: TypeAlias = str | Sequence[str] | ScaleSeparation | None


def _fitter(sites: Sites, used: Array, weights: Array, length: float) -> Projection:
    from scipy.sparse.linalg import splu

    spacing = 0.4 * length  # thinning leaves nodes about a quarter further apart than this
    basis = neighbours.normalise_rows(sites.bumps(used, spacing, 1.7 * spacing))
    weights = weights / weights.max() + 1e-12 if weights.any() else np.ones_like(weights)
    weighted = basis.T.multiply(weights).tocsr()
    solver = splu((weighted @ basis).tocsc())
    return lambda rows: np.array([basis @ solver.solve(weighted @ row) for row in rows])


@dataclass(frozen=True)
class FastPart:
    """A ``fast=`` argument worked out for one layout."""

    names: list[str]
    mask: Array
    length: float | None = None
    everywhere: Gauge | None = None  # gives a scale separation its grid and its weights

    @classmethod
    def of(cls, fast: Fast, gauge: Gauge) -> "FastPart":
        """Check the argument and find the fast variables."""
        layout = gauge.grid.layout
        separation = fast if isinstance(fast, ScaleSeparation) else None
        given: Any = (separation.variables or layout.names) if separation else fast
        if given is None:
            given = layout.fast_names
        if not isinstance(given, str | Sequence | set) or not given:
            raise ValueError(
                "Which part is fast? No variable has a dimension 'fast', so pass fast= with some "
                f"of {checks.listing(layout.names)}, or fast=xbred.ScaleSeparation(length)."
            )
        names = [given] if isinstance(given, str) else list(given)
        mask = layout.mask(names, "fast")
        if separation is None:
            return cls(names, mask)
        if gauge.norm.kind == "geometric":
            raise ValueError("A scale separation needs a Euclidean or an RMS norm.")
        for item in layout.only(names).fields:
            gauge.grid.coordinates(item, _PURPOSE)
        return cls(names, mask, separation.length, gauge.without_region())

    def projection(self, sea: Sea) -> Projection:
        """The function that takes (row, value) arrays to their fast part, in float64."""
        mask = self.mask[sea.index]
        if self.length is None:
            return lambda rows: np.where(mask, rows, np.float64(0))
        layers = self._layers(sea)

        def project(rows: Array) -> Array:
            fast = np.zeros(rows.shape)
            for columns, fit in layers:
                fast[:, columns] = rows[:, columns] - fit(rows[:, columns])
            return fast

        return project

    def _layers(self, sea: Sea) -> list[tuple[Array, Projection]]:
        """The columns of each horizontal layer and their smooth fit; like layers share one."""
        assert self.everywhere
        assert self.length
        sites = self.everywhere.grid.at(sea.moment).sites(_PURPOSE, self.names)
        factors = np.nan_to_num(self.everywhere.on(sea).factors)
        column = np.full(sea.layout.size, -1)
        column[sea.index] = np.arange(sea.size)
        layers, fitters = [], {}
        for item in (item for item in sea.layout.fields if item.name in self.names):
            own = sites.of_field[item.name]
            order = np.argsort(item.spread(own), kind="stable") + item.span.start
            for places in order.reshape(own.size, -1).T:
                wet = column[places] >= 0
                if not wet.any():
                    continue
                used, columns = own.values.ravel()[wet], column[places[wet]]
                weights = factors[columns]
                key = used.tobytes(), np.round(weights / (weights.max() or 1), 12).tobytes()
                if key not in fitters:
                    fitters[key] = _fitter(sites, used, weights, self.length)
                layers.append((columns, fitters[key]))
        return layers

    def recombine(
        self, sea: Sea, metric: FlatMetric, parents: Array, old: Array, new: Array
    ) -> Array:
        """Put a multiple of ``new`` in place of the fast part ``old``, keeping each size."""
        mask = self.mask[sea.index]
        local = metric.within(mask)
        blur = 0 if self.length is None else 1e3 * np.finfo(float).eps + np.finfo(parents.dtype).eps
        if not local.weights.any() or not (
            (local.size(old) > blur * local.size(parents)).all() and local.size(new).all()
        ):
            raise ValueError(
                f"A vector has a zero fast part ({checks.listing(self.names)}) where the norm "
                "measures, so there is nothing to perturb. Choose another fast= or norm="
                + (", or a length of several grid spacings." if self.length else ".")
            )
        slow = parents - old
        if metric.kind == "geometric":
            share = ((new != 0) @ metric.weights) / ((slow + new != 0) @ metric.weights)
            factor = (metric.size(parents) / metric.size(slow + new)) ** (1 / share)
        elif self.length is None:
            factor = local.size(old) / local.size(new)
        else:
            factor = _size_keeping_factor(metric.factors, slow, old, new)
        return np.where(mask, slow + factor[:, None] * new, parents)


def _size_keeping_factor(factors: Array, slow: Array, old: Array, new: Array) -> Array:
    """Solve |slow + c new| = |slow + old|. The cross terms vanish unless there is a region."""
    square, cross = (factors * new * new).sum(-1), (factors * slow * new).sum(-1)
    excess = (factors * (2 * slow + old) * old).sum(-1)
    if (excess <= 0).any():
        raise ValueError(
            "Inside the norm's region, the slow part of a vector is larger than the vector, so "
            "no fast part keeps its size. Use a region of many lengths, or none."
        )
    return (np.sqrt(cross**2 + square * excess) - cross) / square
