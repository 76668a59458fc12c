"""The block bootstrap of a mean, and the 95% interval that follows from it."""

import numpy as np

from .arrays import Array

RESAMPLES = 1000


def block_means(values: Array, block: int) -> Array:
    """The plain mean along the last axis, followed by the means of its resamples. NaN is a gap.

    A resample draws as many blocks as there are, with replacement. The seed is fixed, so arrays of
    one length and one ``block`` get the same resamples, and their differences are paired.
    """
    firsts = np.arange(0, values.shape[-1], block)
    # Each row says how often each block is drawn. The row of ones gives the plain mean.
    draws = np.random.default_rng(0).multinomial(
        firsts.size, np.full(firsts.size, 1 / firsts.size), RESAMPLES
    )
    draws = np.vstack([np.ones(firsts.size), draws])

    counts = (draws * np.diff(firsts, append=values.shape[-1])).sum(1)

    def resampled(terms: Array) -> Array:
        sums = np.add.reduceat(terms.astype(np.float64), firsts, axis=-1)
        return np.asarray(np.einsum("...b,rb->...r", sums, draws) / counts)

    known = ~np.isnan(values)
    if known.all():
        return resampled(values)
    with np.errstate(invalid="ignore"):
        means = resampled(np.where(known, values, 0)) / resampled(known)
    # A resample that drew nothing but gaps counts as the plain mean.
    return np.where(np.isnan(means), means[..., :1], means)


def with_bounds(resamples: Array, blocks: Array | int) -> Array:
    """The plain value and the ends of its 95% interval, in place of the axis of `block_means`.

    The interval reaches to each side by the standard deviation of the resamples times Student's t
    for this number of ``blocks``; percentiles of few blocks would be too narrow. A single block
    says nothing of the scatter, and gives NaN.
    """
    from scipy.special import stdtrit

    value, freedom = resamples[..., 0], np.where(np.greater(blocks, 1), blocks - 1, np.nan)
    # The variance of the resamples is too small by the factor (blocks - 1) / blocks.
    reach = resamples[..., 1:].std(axis=-1) * np.sqrt(blocks / freedom) * stdtrit(freedom, 0.975)
    return np.stack([value, value - reach, value + reach], axis=-1)
