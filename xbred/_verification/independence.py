"""Whether series of scores hold enough independent cases for their intervals."""

from dataclasses import astuple, dataclass, fields

import numpy as np

from .._common.errors import warn
from .._kernels.arrays import Array

FALSE_ALARMS = 0.02  # the chance of a warning that is allowed where all cases are independent
_LEAST_INDEPENDENT = 20  # with fewer, a 95% interval covers less than about 92%
_MOST_LOST = 1 / 3  # of the variance of a mean; a 95% interval then covers 89%


def anomalies(series: Array) -> Array:
    """The schemes' scores and their differences, less their means, from (series, scheme, case).

    Gaps stay NaN. A row that is constant but for rounding becomes zero, as its correlation would
    mean nothing.
    """
    first, second = np.triu_indices(series.shape[1], 1)
    rows = np.concatenate([series, series[:, first] - series[:, second]], axis=1)
    rows -= np.nanmean(rows, -1, keepdims=True)
    # The limit is a relative anomaly of 3e-7, a few roundings in single precision.
    varies = np.nansum(rows**2, -1) > 1e-13 * np.nansum(series**2, -1).max(-1, keepdims=True)
    return np.asarray(rows * varies[..., None])


def _correlation(rows: Array) -> Array:
    """One minus half of von Neumann's ratio, for rows whose gaps are at the end.

    It measures the correlation of consecutive cases, with less bias than the usual estimate.
    """
    squares = np.nansum((rows - np.nanmean(rows, -1, keepdims=True)) ** 2, -1)
    return np.asarray(1 - np.nansum(np.diff(rows) ** 2, -1) / (2 * squares))


@dataclass(frozen=True)
class Dependence:
    """How consecutive cases depend on each other, in each row of `anomalies` that varies.

    Attributes
    ----------
    cases : The number of cases that are not gaps.
    per_block : The mean number of those in a block.
    correlation, rank_correlation : That of consecutive cases, and of their ranks.
    """

    cases: Array
    per_block: Array
    correlation: Array
    rank_correlation: Array

    @classmethod
    def of(cls, series: Array, blocks: Array) -> "Dependence":
        """For (series, scheme, case), and the block length of each series."""
        from scipy.stats import rankdata

        rows = anomalies(series)
        cases = (~np.isnan(rows)).sum(-1)
        # Two cases say nothing of their correlation.
        usable = (np.nanmax(rows, -1) > np.nanmin(rows, -1)) & (cases > 2)
        rows, cases, lengths = rows[usable], cases[usable], blocks[usable.nonzero()[0], None]
        # Gaps move to the end, so that each case stands next to the following one that is known.
        order = np.argsort(np.isnan(rows), axis=-1, kind="stable")
        rows = np.take_along_axis(rows, order, -1)
        gaps = np.isnan(rows)
        filled_blocks = 1 + ((np.diff(order // lengths) != 0) & ~gaps[:, 1:]).sum(-1)
        ranks = np.where(gaps, np.nan, rankdata(np.where(gaps, np.inf, rows), axis=-1))
        return cls(cases, cases / filled_blocks, _correlation(rows), _correlation(ranks))

    @classmethod
    def joined(cls, parts: list["Dependence"]) -> "Dependence":
        """The rows of all the parts, of which there may be none."""
        tables = [np.array(astuple(part)) for part in parts]
        return cls(*np.hstack([np.empty((len(fields(cls)), 0)), *tables]))

    @property
    def chance(self) -> Array:
        """The chance of so high a rank correlation in independent cases.

        Ranks keep two large neighbours among skewed scores from passing for a correlation.
        """
        from scipy.special import betainc

        # It then has the mean 0 and the variance (n - 2) / (n^2 - 1), nearly, and lies within -1
        # and 1. A symmetric beta distribution of that variance is close to the exact one.
        shape = ((self.cases**2 - 1) / (self.cases - 2) - 1) / 2
        return np.asarray(betainc(shape, shape, (1 - self.rank_correlation).clip(0, 2) / 2))

    @property
    def persistence(self) -> Array:
        """The correlation without its bias: for n cases of AR(1), it is low by about 3 rho / n."""
        return np.asarray((self.correlation * (1 + 3 / self.cases)).clip(0, 0.999))

    @property
    def independent_cases(self) -> Array:
        """How many independent cases would give as certain a mean, for an AR(1) series."""
        return np.asarray(self.cases * (1 - self.persistence) / (1 + self.persistence))

    @property
    def lost_variance(self) -> Array:
        """The share of the variance of an AR(1) mean that lies between neighbouring blocks."""
        rho, length = self.persistence, self.per_block
        return np.asarray(2 * rho * (1 - rho**length) / (length * (1 - rho**2)))


def _beyond_chance(chances: Array, false_alarms: float) -> bool:
    """Whether any row is correlated, by Simes's test: many raise no more false alarms than one."""
    limits = false_alarms * np.arange(1, chances.size + 1) / max(chances.size, 1)
    return bool((np.sort(chances) < limits).any())


def warn_if_dependent(name: str, rows: Dependence, false_alarms: float = FALSE_ALARMS) -> None:
    """Warn if the cases are surely correlated, and by so much that intervals are too narrow."""
    # A row whose correlation does no harm gets the chance 1, so that it cannot raise a warning.
    too_few = np.where(rows.independent_cases < _LEAST_INDEPENDENT, rows.chance, 1)
    too_short = np.where(rows.lost_variance > _MOST_LOST, rows.chance, 1)
    if _beyond_chance(too_few, false_alarms):
        worst = too_few.argmin()
        warn(
            f"The scores of {name!r} have too few independent cases, so the intervals are too "
            f"narrow: consecutive cases have a correlation of {rows.correlation[worst]:.2f}, "
            f"which makes {rows.cases[worst]:.0f} worth about "
            f"{max(1, int(rows.independent_cases[worst]))}, where {_LEAST_INDEPENDENT} are needed. "
            "Use a longer period; more starts within this one do not help."
        )
    elif _beyond_chance(too_short, false_alarms):
        worst = too_short.argmin()
        warn(
            f"The scores of {name!r} stay correlated for longer than a block, so the intervals "
            f"are too narrow: consecutive cases have a correlation of "
            f"{rows.correlation[worst]:.2f}. Give a larger block=, or leave it out and drop the "
            "cases that are gaps."
        )
