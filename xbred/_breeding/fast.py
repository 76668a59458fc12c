"""The fast part of a vector: some variables, or the small scales of a field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from .._common import checks
from .._grid.sites import Sites
from .._kernels import neighbours
from .._kernels.arrays import Array
from .._labels.arguments import Data, as_dataset
from .._labels.metadata import finish
from .._labels.roles import Dims, find_members
from .._norms.metric import Metric
from .._norms.norm import Norm, as_norm
from .._state.blocks import apply, once_per_sea
from .._state.land import Sea
from .._state.layout import Layout

Projection: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class ScaleSeparation:
    r"""A ``fast=`` for gridded fields: the fast part is what a smooth fit leaves over.

    .. math:: s = B (B^T W B)^{-1} B^T W b, \qquad f = b - s

    The columns of :math:`B` are smooth bumps about half a ``length`` apart, and :math:`W` holds
    the norm's weights. Each level of each variable is fitted on its own, without land, with
    distances on the sphere. The fit is a projection, so the slow part of an SPBV is exactly its
    parent's.

    Parameters
    ----------
    length : float
        The wavelength of the cut: in kilometres, or in sectors on a ring.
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
        data = as_dataset(fields)
        member = find_members(data, member_dim)
        layout = Layout.of(data, dim=dim, member=member)
        project = once_per_sea(FastPart.of(self, layout, norm).projection)
        matrix = layout.stack(data)
        fast = apply(lambda sea, values: project(sea)(values), layout, matrix, member=member)
        slow_part = layout.unstack(matrix - fast)
        return (
            finish(fields, slow_part, "split", part="slow", length=self.length),
            finish(fields, layout.unstack(fast), "split", part="fast", length=self.length),
        )


Fast: TypeAlias = str | Sequence[str] | ScaleSeparation | None


def default_fast(layout: Layout) -> list[str]:
    """The variables that are fast unless the user says otherwise."""
    return [field.name for field in layout.fields if "fast" in field.sizes]


def _fitter(points: Array, weights: Array, length: float, period: float | None) -> Projection:
    from scipy.sparse.linalg import splu

    spacing = 0.4 * length  # thinning leaves nodes about a quarter further apart than this
    basis = neighbours.normalise_rows(neighbours.bumps(points, spacing, 1.7 * spacing, period))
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
    sites: Sites | None = None
    weights: Array | None = None

    @classmethod
    def of(cls, fast: Fast, layout: Layout, norm: Norm | None) -> "FastPart":
        """Check the argument and find the fast variables."""
        separation = fast if isinstance(fast, ScaleSeparation) else None
        given: Any = (separation.variables or layout.names) if separation else fast
        if given is None:
            given = default_fast(layout)
        if not isinstance(given, str | Sequence | set) or not given:
            raise ValueError(
                "Which part is fast? No variable has a dimension 'fast', so pass fast= with some "
                f"of {checks.listing(layout.names)}, or fast=xbred.ScaleSeparation(length)."
            )
        names = [given] if isinstance(given, str) else list(given)
        mask = layout.mask(names, "fast")
        if separation is None:
            return cls(names, mask)
        if as_norm(norm).kind == "geometric":
            raise ValueError("A scale separation needs a Euclidean or an RMS norm.")
        weights = replace(as_norm(norm), region=None)._metric(layout)._factors()
        sites = Sites.of(layout.only(names), "A scale separation")
        return cls(names, mask, separation.length, sites, np.nan_to_num(weights))

    def projection(self, sea: Sea) -> Projection:
        """The function that takes (row, value) arrays to their fast part, in float64."""
        mask = self.mask[sea.index]
        if self.sites is None:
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
        assert self.sites
        assert self.length
        assert self.weights is not None
        column = np.full(sea.layout.size, -1)
        column[sea.index] = np.arange(sea.size)
        layers, fitters = [], {}
        for item in (item for item in sea.layout.fields if item.name in self.names):
            sites = self.sites.of_field[item.name]
            order = np.argsort(item.spread(sites), kind="stable") + item.span.start
            for places in order.reshape(sites.size, -1).T:
                wet = column[places] >= 0
                if not wet.any():
                    continue
                used, weights = sites.values.ravel()[wet], self.weights[places[wet]]
                key = used.tobytes(), np.round(weights / (weights.max() or 1), 12).tobytes()
                if key not in fitters:
                    points = self.sites.points[used]
                    fitters[key] = _fitter(points, weights, self.length, self.sites.period)
                layers.append((column[places[wet]], fitters[key]))
        return layers

    def recombine(self, sea: Sea, metric: Metric, parents: Array, old: Array, new: Array) -> Array:
        """Put a multiple of ``new`` in place of the fast part ``old``, keeping each size."""
        mask = self.mask[sea.index]
        local = metric._within(mask)
        blur = 0 if self.sites is None else 1e3 * np.finfo(float).eps + np.finfo(parents.dtype).eps
        if not local._weights.any() or not (
            (local.size(old) > blur * local.size(parents)).all() and local.size(new).all()
        ):
            raise ValueError(
                f"A vector has a zero fast part ({checks.listing(self.names)}) where the norm "
                "measures, so there is nothing to perturb. Choose another fast= or norm="
                + (", or a length of several grid spacings." if self.sites else ".")
            )
        slow = parents - old
        if metric._kind == "geometric":
            share = ((new != 0) @ metric._weights) / ((slow + new != 0) @ metric._weights)
            factor = (metric.size(parents) / metric.size(slow + new)) ** (1 / share)
        elif self.sites is None:
            factor = local.size(old) / local.size(new)
        else:
            factor = _size_keeping_factor(metric._factors(), slow, old, new)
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
