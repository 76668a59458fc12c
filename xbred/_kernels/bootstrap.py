"""The block bootstrap of a mean."""

import numpy as np

from .arrays import Array

RESAMPLES = 1000


def block_means(values: Array, block: int) -> Array:
    """Resampled means along the last axis; the first is the plain mean.

    Arrays of one length get the same resamples, so that their differences are paired.
    """
    size = values.shape[-1]
    firsts = np.arange(0, size, block)
    draws = np.random.default_rng(0).multinomial(
        firsts.size, np.full(firsts.size, 1 / firsts.size), RESAMPLES
    )
    draws = np.vstack([np.ones(firsts.size), draws])
    sums = np.add.reduceat(values.astype(np.float64), firsts, axis=-1)
    counts = (draws * np.diff(firsts, append=size)).sum(1)
    return np.asarray(np.einsum("...b,rb->...r", sums, draws) / counts)
