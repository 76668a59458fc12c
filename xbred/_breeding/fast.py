"""The fast part of a vector: some variables, or the small scales of a field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._common import checks
from .._common.messages import Argument
from .._grid.constraints import Constraints
from .._grid.description import describe
from .._kernels.arrays import Array
from .._metadata.arguments import Data
from .._metadata.attributes import finish
from .._metadata.quantities import with_depth_means, with_twins, without_companions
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

    The columns of :math:`B` are smooth radial basis functions about half a ``length`` apart, and
    :math:`W` holds the norm's weights. Each level of each variable is fitted on its own, without
    land, with distances along the grid's surface. The fit is a projection, so the slow part of an
    SPBV is exactly its parent's. There are two exceptions. An SPBV stays zero wherever its parent
    is exactly zero, as in clear air or on a wall, and keeps its parent's values in an empty layer.
    And where cells of tiny weight would let the fit grow beyond twice the largest value, every cell
    gets at least a hundredth of the largest weight.

    Parameters
    ----------
    length : float
        The wavelength of the cut, in the grid's unit of length: the kilometre on the sphere.
    variables : sequence of str, optional
        Split only these; the others are slow as a whole.

    See Also
    --------
    spbv, rdbv : The verbs that take it.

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
        description = describe(fields, dim, member_dim)
        layout, vectors = description.layout, description.fields
        part = FastPart.of(self, BoundNorm(norm, description.grid))
        # A variable that is not split has a fast part of zero. Multiplying keeps its land NaN.
        fast = {name: 0 * values for name, values in vectors.items()}
        fast |= part.project(part.select(vectors))
        slow_part = layout.label({name: values - fast[name] for name, values in vectors.items()})
        return (
            finish(fields, slow_part, "split", part="slow", length=self.length),
            finish(fields, layout.label(fast), "split", part="fast", length=self.length),
        )


Fast: TypeAlias = str | Sequence[str] | ScaleSeparation | None

_FAST = Argument("fast", text="fast=")


def _cross_terms(parent: Array, old: Array, new: Array) -> list[Array]:
    """Return the products whose weighted sums are the last arguments of `_exact_factor`."""
    return [new * new, (parent - old) * new, (2 * parent - old) * old, parent * parent]


def _exact_factor(
    rounding: float, ratio: Array, square: Array, cross: Array, excess: Array, parent: Array
) -> Array:
    """Return the c > 0 for which |slow + c new| = |slow + old|, where slow = parent - old.

    Squaring gives ``square c**2 + 2 cross c = excess``, with ``square`` = |new|**2,
    ``cross`` = <slow, new> and ``excess`` = |parent|**2 - |slow|**2. Where the plain ``ratio``
    solves that to within ``rounding`` it stays, since the other terms may be mere rounding.
    """
    is_solved = abs(square * ratio**2 + 2 * cross * ratio - excess) <= rounding * parent
    if ((excess <= 0) & ~is_solved).any():
        raise ValueError(
            "Inside the norm's region, the slow part of a vector is larger than the vector, so "
            "no fast part keeps its size. Use a region of many lengths, or none."
        )
    root = (np.sqrt(cross**2 + square * np.maximum(excess, 0)) - cross) / square
    return np.where(is_solved, ratio, root)


def _zero_where_parent_is(out: Array, values: Array, parent: Array) -> None:
    out[...] = np.where(parent == 0, 0, values)


def _less_kept(out: Array, values: Array, fast: Array, is_kept: Array) -> None:
    np.subtract(values, fast if is_kept.all() else fast * is_kept, out=out)


def _plus_kept(out: Array, values: Array, fast: Array, is_kept: Array) -> None:
    np.add(values, fast if is_kept.all() else fast * is_kept, out=out)


def _confined_scales(
    scales: SmallScales, constraints: Constraints, parents: Fields, fields: Fields
) -> dict[str, xr.Variable]:
    """Return the small scales of ``fields``, made to keep the constraints of ``parents``."""
    layout, fast = constraints.layout, scales(fields)
    if constraints:
        fast = constraints.tied(fast, parents)
    for item in layout.only(fast).fields:
        operands = constraints.outside_empty_layers(item, fast[item.name]), parents[item.name]
        fast[item.name] = layout.tiling(item).map(_zero_where_parent_is, *operands, overwrite=True)
    return fast


def _ratio(error: ValueError, rounding: float, parent: Array, old: Array, new: Array) -> Array:
    """Return the ratio of the sizes ``old`` and ``new``, or raise if a fast part is zero."""
    if not ((old > rounding * parent).all() and new.all()):
        raise error
    return np.asarray(old / new)


def _swap(out: Array, new: Array, factor: Array, parent: Array, old: Array) -> None:
    """Write ``parent - old + factor * new`` to ``out``, which may be the memory of ``new``."""
    np.multiply(new, factor.astype(new.dtype), out=out)
    out -= old
    out += parent


@dataclass(frozen=True)
class FastPart:
    """A ``fast=`` argument worked out for one layout.

    Attributes
    ----------
    names : The variables that have a fast part.
    scales : The projection on their small scales. Without it, they are fast as a whole.
    parents : The vectors to which the small scales are confined, if that can change anything.
    """

    names: list[str]
    bound_norm: BoundNorm
    scales: SmallScales | None = None
    parents: Fields | None = None

    @classmethod
    def of(cls, fast: Fast, bound_norm: BoundNorm) -> "FastPart":
        """Check the argument and find the fast variables."""
        layout = bound_norm.grid.layout
        separation = fast if isinstance(fast, ScaleSeparation) else None
        requested: Any = fast
        if separation:
            # Noise of their own would tear the companions from the state that they belong to.
            requested = separation.variables or without_companions(layout.attrs_by_name)
        if requested is None:
            requested = layout.fast_names
        if isinstance(requested, Real):
            raise ValueError(
                f"fast={requested!r} is a number. For the scales below that wavelength, pass "
                f"fast=xbred.ScaleSeparation({requested!r})."
            )
        if not isinstance(requested, str | Sequence | set) or not requested:
            raise ValueError(
                "Which part is fast? No variable has a dimension 'fast', so pass "
                + _FAST
                + f" with some of {checks.listing(layout.names)}, or "
                + Argument("fast_length", "KM", text="fast=xbred.ScaleSeparation(length)")
                + "."
            )
        names = with_twins(
            layout.attrs_by_name, [requested] if isinstance(requested, str) else requested
        )
        layout.check_names(names, "fast")
        names = with_depth_means(layout.attrs_by_name, names)
        if separation is None:
            return cls(names, bound_norm)
        if bound_norm.norm.kind == "geometric":
            raise ValueError("A scale separation needs a Euclidean or an RMS norm.")
        for item in layout.only(names).fields:
            bound_norm.grid.coordinates(item, PURPOSE)
        everywhere = bound_norm.without_region().tiled_norm
        return cls(names, bound_norm, SmallScales(separation.length, bound_norm.grid, everywhere))

    def select(self, fields: Fields) -> dict[str, xr.Variable]:
        """Return the variables that have a fast part."""
        return {name: values for name, values in fields.items() if name in self.names}

    def confined_to(self, parents: Fields) -> "FastPart":
        """Return a fast part whose small scales keep the constraints of these vectors.

        A smooth fit reaches everywhere. What it leaves over would put rain into clear air and wind
        into walls, and would differ between the two copies of a periodic face.
        """
        if self.scales is None:
            return self
        fast = self.select(parents).values()
        may_have_zeros = any(values.chunks or not values.values.all() for values in fast)
        is_free = not (may_have_zeros or Constraints.of(self.bound_norm.grid.layout))
        return self if is_free else replace(self, parents=parents)

    def project(self, fields: Fields) -> dict[str, xr.Variable]:
        """Return the fast part of the variables that `select` gives."""
        if self.scales is None or self.parents is None:
            return self.scales(fields) if self.scales else dict(fields)
        constraints = Constraints.of(self.bound_norm.grid.layout)
        confined = partial(_confined_scales, self.scales, constraints, self.parents)
        return constraints.keeping_depth_means(confined, fields)

    def project_again(self, changed: Fields, fast: Fields) -> dict[str, xr.Variable]:
        """Return the fast part of ``changed``, which was made from the fast part ``fast``.

        Confined scales are no exact projection, and a second pass would alter ``fast`` even if
        nothing had changed. So there only the change is projected, and to save memory ``changed``
        is overwritten.
        """
        if self.parents is None:
            return self.project(changed)
        layout = self.bound_norm.grid.layout
        items, is_kept = layout.only(fast).fields, dict.fromkeys(fast, xr.Variable((), True))
        if not Constraints.of(layout):
            # Lazy vectors may turn out to have no zeros, and then get the bits of those in memory.
            for item in items:
                is_kept[item.name] = ~self.parents[item.name].all(list(item.sizes))

        def combined(function: Callable[..., None], fields: Fields) -> dict[str, xr.Variable]:
            return {
                item.name: layout.tiling(item).map(
                    function, fields[item.name], fast[item.name], is_kept[item.name], overwrite=True
                )
                for item in items
            }

        return combined(_plus_kept, self.project(combined(_less_kept, changed)))

    def size_keeping_factor(self, parents: Fields, old: Fields, new: Fields) -> xr.Variable:
        """Return the factor c for which ``parents - old + c new`` has the size of ``parents``.

        ``old`` is the fast part of the parents, and ``new`` the one that is to replace it.
        """
        tiled_norm, scales = self.bound_norm.tiled_norm, self.scales
        parent_sums = tiled_norm.sums(parents)
        old_sums = tiled_norm.of_parts(old, parent_sums) if scales else parent_sums.only(self.names)
        new_sums = tiled_norm.of_parts(new, parent_sums)
        error = ValueError(
            f"A vector has a zero fast part ({checks.listing(self.names)}) where the norm "
            "measures, so there is nothing to perturb. Choose another "
            + _FAST
            + " or "
            + Argument("norm", text="norm=")
            + (", or a length of several grid spacings." if scales else ".")
        )
        # A fit to a smooth field leaves not zero but rounding: that of the solver, for which we
        # allow a thousand steps of float64, and that of the field's own precision.
        rounding = (
            1e3 * np.finfo(float).eps + np.finfo(tiled_norm.layout.dtype).eps if scales else 0
        )
        sizes = parent_sums.only(self.names).size, old_sums.size, new_sums.size
        ratio = finalize(partial(_ratio, error, float(rounding)), *sizes)
        if parent_sums.kind == "geometric":
            # The size is a weighted geometric mean, so a factor c on the fast values multiplies it
            # by c ** (their share of the weight). Zeros have no weight, and new may have others.
            # Adding 0 * ratio makes dask run the ratio's check for a zero fast part all the same.
            new_vector_sums = parent_sums.updated(new_sums)
            power = new_vector_sums.weight / new_sums.weight
            return 0 * ratio + (parent_sums.size / new_vector_sums.size) ** power
        if scales and (
            self.parents or self.bound_norm.norm.region is not None or scales.is_weighted
        ):
            # Slow and fast scales are orthogonal over the whole grid. They are not inside a region,
            # nor once they are confined, nor if the fit had to raise tiny weights.
            terms = tiled_norm.products(_cross_terms, 4, parent_sums, parents, old, new)
            return finalize(partial(_exact_factor, float(rounding)), ratio, *terms)
        return ratio

    def replaced(
        self, parents: Fields, old: Fields, new: Fields, factor: xr.Variable
    ) -> dict[str, xr.Variable]:
        """Return ``parents - old + factor * new``. To save memory, this overwrites ``new``."""
        layout = self.bound_norm.grid.layout
        # Multiplying by ones copies the slow variables, and gives them any dimension that only the
        # factor has, such as that of a sweep over sigma.
        ones = xr.Variable(factor.dims, np.ones(factor.shape))
        slow = {name: values for name, values in parents.items() if name not in self.names}
        result = multiplied(layout, slow, dict.fromkeys(slow, ones))
        if not self.scales:
            return result | multiplied(layout, new, dict.fromkeys(new, factor), overwrite=True)
        for item in layout.only(self.names).fields:
            operands = new[item.name], factor, parents[item.name], old[item.name]
            result[item.name] = layout.tiling(item).map(_swap, *operands, overwrite=True)
        return result
