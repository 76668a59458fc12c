"""What ``xbred cycle`` stores and says about the growth and the diversity of its vectors."""

import sys

import numpy as np
import xarray as xr

from .._breeding.growth import gives_delta, with_growth_of_cycle
from .._breeding.schemes import RESCALING_SCHEMES, How
from .._grid.description import describe
from .._kernels.arrays import Array
from .._kernels.subspace import ensemble_dimension
from .._metadata.log_growth import LOG_GROWTH
from .._norms.bound_norm import BoundNorm
from .._norms.norm import Norm
from .._tiles.tiling import finalize
from .screen import say

_SIZE, _GROWTH, DIMENSION = "size_before_rescaling", "growth_factor", "ensemble_dimension"
# A cycle is meant to be short enough for growth by a small factor, and even white noise keeps a
# fifth of its size. A change by more than this factor, either way, is reported.
_EXTREME = 20
_COLUMNS, _MOST_ROWS = 4, 8  # The table of members has this shape at most.


def with_growth(vectors: xr.Dataset, sizes: xr.Dataset, norm: Norm) -> xr.Dataset:
    """The vectors with coordinates for their growth, from the sizes of `cycle_with_sizes`."""
    before, after = sizes.variables["size_before"], sizes.variables["size_after"]
    vectors = with_growth_of_cycle(vectors, before, after, norm)
    logarithm = vectors.variables[LOG_GROWTH].transpose(..., "member")
    size = xr.Variable(logarithm.dims, before.transpose(*logarithm.dims).data)
    size.attrs = vectors["delta"].attrs | {"long_name": "size of forecast minus control"}
    factor = xr.Variable(logarithm.dims, np.exp(logarithm.data))
    factor.attrs = {"long_name": "growth in this cycle", "units": "1", "comment": "exp(log_growth)"}
    return vectors.assign_coords({_SIZE: size, _GROWTH: factor, LOG_GROWTH: logarithm})


def _dimension_of_living(grams: Array) -> Array:
    """The ensemble dimension of each Gram matrix, without members that have no size."""
    dimensions = np.zeros(grams.shape[:-2])
    for index in np.ndindex(dimensions.shape):
        if (alive := np.diagonal(grams[index]) > 0).any():
            dimensions[index] = ensemble_dimension(grams[index][np.ix_(alive, alive)])
    return dimensions


def with_room_for_dimension(vectors: xr.Dataset) -> xr.Dataset:
    """The vectors with a coordinate for their ensemble dimension, which is still unknown."""
    cases = {dim: size for dim, size in describe(vectors).layout.batch.items() if dim != "member"}
    attrs = {"long_name": "ensemble dimension of the vectors", "units": "1"}
    room = xr.Variable(tuple(cases), np.full(tuple(cases.values()), np.nan), attrs)
    return vectors.assign_coords({DIMENSION: room})


def dimension(vectors: xr.Dataset, norm: Norm) -> xr.Variable:
    """The ensemble dimension of the vectors."""
    description = describe(vectors)
    grams = BoundNorm(norm, description.grid).tiled_norm.gram(description.fields)
    return finalize(_dimension_of_living, grams).compute()


def without_diagnostics(vectors: xr.Dataset) -> xr.Dataset:
    """The vectors without the coordinates of this module, which do not hold for their SPBVs."""
    return vectors.drop_vars([_SIZE, _GROWTH, LOG_GROWTH, DIMENSION], errors="ignore")


def _last(vectors: xr.Dataset, name: str) -> Array:
    """The values of a coordinate for the last record of the analysis."""
    variable = vectors.variables[name]
    return variable.isel({dim: -1 for dim in variable.dims if dim != "member"}).values


def _print_table(sizes: Array, factors: Array) -> None:
    """Print each member's size and growth; of many members, only those at both extremes."""
    members = np.arange(sizes.size)
    if sizes.size > _COLUMNS * _MOST_ROWS:
        ranked = np.argsort(factors)
        members = np.r_[ranked[: 2 * _COLUMNS], ranked[-2 * _COLUMNS :]]
        say(
            f"The median growth is {np.median(factors):.3g}. These grew least and most; "
            f"vectors.nc has all {sizes.size} members."
        )
    cells = [f"{n:03}: {sizes[n]:.3g} x{factors[n]:.3g}".ljust(23) for n in members]
    for first in range(0, len(cells), _COLUMNS):
        print(" ", " ".join(cells[first : first + _COLUMNS]).rstrip())


def warn_of_extremes(factors: Array) -> None:
    """Name the members that exploded or died.

    This is news about the model's runs and no fault of the call. So it is no Python warning, which
    a filter could turn into an error after the files are written.
    """
    for is_extreme, verb, bound, advice in (
        (factors > _EXTREME, "exploded", f"above {_EXTREME}", "stayed stable"),
        (~(factors >= 1 / _EXTREME), "died", f"below {1 / _EXTREME:g}", "read its perturbed start"),
    ):
        if numbers := [f"{number:03}" for number in np.flatnonzero(is_extreme)]:
            more = f" and {len(numbers) - 5} more" * (len(numbers) > 5)
            say(
                f"xbred: warning: Member {', '.join(numbers[:5])}{more} {verb}: the growth is "
                f"{bound}. Check that the model {advice}, and that --delta and the norm are those "
                "of the last cycle.",
                file=sys.stderr,
            )


def report(vectors: xr.Dataset, delta: float, how: How) -> None:
    """Say how large each member had grown, and what that assumes of its earlier size."""
    is_delta = isinstance(how, str) and gives_delta(RESCALING_SCHEMES[how])
    earlier = f"the size --delta {delta:g}" if is_delta else "the size that it has now"
    say(f"Size before rescaling, and growth, assuming that each member began at {earlier}:")
    _print_table(_last(vectors, _SIZE), _last(vectors, _GROWTH))
    warn_of_extremes(_last(vectors, _GROWTH))


def sizes_of(vectors: xr.Dataset) -> tuple[Array, Array]:
    """Each member's size before and after it was rescaled."""
    return _last(vectors, _SIZE), _last(vectors, _SIZE) / _last(vectors, _GROWTH)


def dimension_of(vectors: xr.Dataset) -> float | None:
    """The ensemble dimension, if it is recorded."""
    return float(_last(vectors, DIMENSION)) if DIMENSION in vectors.coords else None


def report_dimension(vectors: xr.Dataset) -> None:
    """Say how many directions the vectors span."""
    say(f"The ensemble dimension is {dimension_of(vectors):.2f} of {vectors.sizes['member']}.")
