"""How many directions a set of vectors spans."""

from collections.abc import Callable

import numpy as np

from .arrays import Array


def ensemble_dimension(
    gram: Array, eigenvalues: Callable[[Array], Array] = np.linalg.eigvalsh
) -> Array:
    """(sum of roots of eigenvalues)^2 / (sum of eigenvalues) of stacked Gram matrices.

    The vectors are normalised first. Zero vectors count for nothing, and NaN means all are zero.
    ``eigenvalues`` must return them in ascending order.
    """
    lengths = np.sqrt(np.diagonal(gram, axis1=-2, axis2=-1))
    # Dividing by infinity keeps a zero vector zero, where dividing by its length would give NaN.
    lengths = np.where(lengths > 0, lengths, np.inf)
    correlations = gram / lengths[..., None]
    correlations /= lengths[..., None, :]
    values = eigenvalues(correlations)
    # Eigenvalues that are only rounding are set to 0, as the root would magnify 1e-16 to 1e-8.
    values = np.where(values > 1e-15 * values.shape[-1] * values[..., -1:], values, 0)
    with np.errstate(invalid="ignore"):
        return np.sqrt(values).sum(-1) ** 2 / values.sum(-1)
