"""What the scores of whole fields share: their operands, their tiles and their final mean."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .pairs import Checks, Pair


def field_sizes(pair: Pair) -> dict[str, int]:
    """The dimensions of one field: those of the state that are averaged."""
    return {dim: size for dim, size in pair.field.sizes.items() if dim in pair.dims}


def field_operands(pair: Pair) -> list[xr.Variable]:
    """The members, the truth and the weights, for `field_rows`."""
    assert pair.truth is not None
    weights = xr.Variable((), 1.0) if pair.weights is None else pair.weights
    return [pair.members, pair.truth, weights]


def field_rows(
    checks: Checks, field_axes: int, members: Array, truth: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Check a tile, and reshape its members, truth and weights to (case, point) in float64.

    The last ``field_axes`` axes of the truth are the points, and the members keep their own axis
    after them. All three are zero where there is nothing to score.
    """
    checks.members(members)
    truth = checks.truth(truth, members)
    # This is NaN on land only: fmax skips NaN, and without skipna all members have the same gaps.
    any_member = np.fmax.reduce(members, axis=-1) if checks.skipna else members[..., 0]
    valid = ~np.isnan(truth + any_member + weights)
    shape = math.prod(valid.shape[: valid.ndim - field_axes]), -1
    return (
        np.where(valid[..., None], members, np.float64(0)).reshape(*shape, members.shape[-1]),
        np.where(valid, truth, np.float64(0)).reshape(shape),
        np.where(valid, weights, np.float64(0)).reshape(shape),
    )


def mean_of_cases(pair: Pair, scores: xr.Variable) -> xr.Variable:
    """The plain mean of the scores of whole fields."""
    # The dimensions that the weights add come last, as in the other scores.
    scores = scores.transpose(*(dim for dim in scores.dims if dim in pair.field.order), ...)
    return replace(pair, weights=None).mean(
        scores, [dim for dim in pair.dims if dim in scores.dims]
    )
