"""The fast part of a vector: some variables, or the small scales of a field."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._common import checks
from .._common.messages import Argument
from .._grid.description import describe
from .._kernels.arrays import Array
from .._metadata.arguments import Data
from .._metadata.attributes import finish
from .._metadata.roles import Dims
from .._norms.bound_norm import BoundNorm
from .._norms.norm import Norm
from .._state.algebra import multiplied
from .._state.layout import Fields
from .._tiles.tiling import finalize
from .separation import PURPOSE, SmallScales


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
        The wavelength of the cut, in the grid's unit of length: the kilometre on the sphere.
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
        layout, whole = found.layout, found.fields
        part = FastPart.of(self, BoundNorm(norm, found.grid))
        fast = {name: 0 * own for name, own in whole.items()} | part.project(part.select(whole))
        slow_part = layout.label({name: own - fast[name] for name, own in whole.items()})
        return (
            finish(fields, slow_part, "split", part="slow", length=self.length),
            finish(fields, layout.label(fast), "split", part="fast", length=self.length),
        )


Fast: TypeAlias = str | Sequence[str] | ScaleSeparation | None

_FAST = Argument("fast", text="fast=")


def _cross_terms(parent: Array, old: Array, new: Array) -> list[Array]:
    return [new * new, (parent - old) * new, (2 * parent - old) * old]


def _size_keeping_factor(square: Array, cross: Array, excess: Array) -> Array:
    """Solve |slow + c new| = |slow + old|, given the sums of `_cross_terms`."""
    if (excess <= 0).any():
        raise ValueError(
            "Inside the norm's region, the slow part of a vector is larger than the vector, so "
            "no fast part keeps its size. Use a region of many lengths, or none."
        )
    return np.asarray((np.sqrt(cross**2 + square * excess) - cross) / square)


def _ratio(error: ValueError, blur: float, parent: Array, old: Array, new: Array) -> Array:
    if not ((old > blur * parent).all() and new.all()):
        raise error
    return np.asarray(old / new)


def _swap(out: Array, new: Array, factor: Array, parent: Array, old: Array) -> None:
    np.multiply(new, factor.astype(new.dtype), out=out)
    out -= old
    out += parent


@dataclass(frozen=True)
class FastPart:
    """A ``fast=`` argument worked out for one layout."""

    names: list[str]
    bound_norm: BoundNorm
    scales: SmallScales | None = None

    @classmethod
    def of(cls, fast: Fast, bound_norm: BoundNorm) -> "FastPart":
        """Check the argument and find the fast variables."""
        layout = bound_norm.grid.layout
        separation = fast if isinstance(fast, ScaleSeparation) else None
        given: Any = (separation.variables or layout.names) if separation else fast
        if given is None:
            given = layout.fast_names
        if isinstance(given, Real):
            raise ValueError(
                f"fast={given!r} is a number. For the scales below that wavelength, pass "
                f"fast=xbred.ScaleSeparation({given!r})."
            )
        if not isinstance(given, str | Sequence | set) or not given:
            raise ValueError(
                "Which part is fast? No variable has a dimension 'fast', so pass "
                + _FAST
                + f" with some of {checks.listing(layout.names)}, or "
                + Argument("fast_length", "KM", text="fast=xbred.ScaleSeparation(length)")
                + "."
            )
        names = [given] if isinstance(given, str) else list(dict.fromkeys(given))
        layout.check_names(names, "fast")
        if separation is None:
            return cls(names, bound_norm)
        if bound_norm.norm.kind == "geometric":
            raise ValueError("A scale separation needs a Euclidean or an RMS norm.")
        for item in layout.only(names).fields:
            bound_norm.grid.coordinates(item, PURPOSE)
        everywhere = bound_norm.without_region().tiled_norm
        return cls(names, bound_norm, SmallScales(separation.length, bound_norm.grid, everywhere))

    def select(self, fields: Fields) -> dict[str, xr.Variable]:
        """The variables that have a fast part."""
        return {name: own for name, own in fields.items() if name in self.names}

    def project(self, fields: Fields) -> dict[str, xr.Variable]:
        """The fast part of what `select` gives."""
        return self.scales(fields) if self.scales else dict(fields)

    def _factor(self, parents: Fields, old: Fields, new: Fields) -> xr.Variable:
        """What multiplies ``new``, so that it can stand in for ``old`` at the same size."""
        tiled_norm, scales = self.bound_norm.tiled_norm, self.scales
        whole = tiled_norm.sums(parents)
        before = tiled_norm.of_parts(old, whole) if scales else whole.only(self.names)
        after = tiled_norm.of_parts(new, whole)
        error = ValueError(
            f"A vector has a zero fast part ({checks.listing(self.names)}) where the norm "
            "measures, so there is nothing to perturb. Choose another "
            + _FAST
            + " or "
            + Argument("norm", text="norm=")
            + (", or a length of several grid spacings." if scales else ".")
        )
        blur = 1e3 * np.finfo(float).eps + np.finfo(tiled_norm.layout.dtype).eps if scales else 0
        sizes = whole.only(self.names).size, before.size, after.size
        ratio = finalize(partial(_ratio, error, float(blur)), *sizes)
        if whole.kind == "geometric":
            changed = whole.updated(after)
            return 0 * ratio + (whole.size / changed.size) ** (changed.weight / after.weight)
        if scales and self.bound_norm.norm.region is not None:  # else the parts are orthogonal
            terms = tiled_norm.products(_cross_terms, 3, whole, parents, old, new)
            return finalize(_size_keeping_factor, 0 * ratio + terms[0], *terms[1:])
        return ratio

    def recombine(self, parents: Fields, old: Fields, new: Fields) -> dict[str, xr.Variable]:
        """Put a multiple of ``new``, which is used up, in place of ``old``, keeping each size."""
        layout, factor = self.bound_norm.grid.layout, self._factor(parents, old, new)
        ones = xr.Variable(factor.dims, np.ones(factor.shape))
        slow = {name: own for name, own in parents.items() if name not in self.names}
        result = multiplied(layout, slow, dict.fromkeys(slow, ones))
        if not self.scales:
            return result | multiplied(layout, new, dict.fromkeys(new, factor), overwrite=True)
        for item in layout.only(self.names).fields:
            operands = new[item.name], factor, parents[item.name], old[item.name]
            result[item.name] = layout.tiling(item).map(_swap, *operands, overwrite=True)
        return result
