"""One analysis on plain arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from .._common import checks
from .._common.errors import warn
from .._grid.grid import Grid
from .._kernels.arrays import Array
from .._state.layout import Layout
from .._state.valid_points import ValidPoints
from .far_values import FarValues
from .localization import GaspariCohn, Locations, Neighbourhoods
from .locating import Locator
from .observations import Observations

Inflation: TypeAlias = float | Literal["adaptive"]


@dataclass(frozen=True)
class Settings:
    """The options of a filter. ``inflation`` is 1 where it is ``adaptive``."""

    inflation: float
    adaptive: bool
    localization: GaspariCohn | None
    reject: float | None
    relaxation: float

    @classmethod
    def of(
        cls,
        inflation: Inflation,
        localization: GaspariCohn | None,
        reject: float | None,
        relaxation: float | None,
    ) -> "Settings":
        """Check the user's arguments, and fill in their defaults."""
        if not isinstance(localization, GaspariCohn | None):
            raise TypeError(f"localization must be xbred.GaspariCohn(...), not {localization!r}.")
        if (adaptive := isinstance(inflation, str)) and inflation != "adaptive":
            raise TypeError(
                f"inflation must be a positive number or 'adaptive', not {inflation!r}."
            )
        relaxation = checks.positive("relaxation", relaxation or 0.0, or_zero=True)
        if relaxation > 2:
            raise ValueError(
                f"relaxation is a share of the lost spread, such as 0.9, not {relaxation}."
            )
        return cls(
            1.0 if adaptive else checks.positive("inflation", inflation),
            adaptive,
            localization,
            None if reject is None else checks.positive("reject", reject),
            relaxation,
        )


@dataclass(frozen=True)
class Filter:
    """The filter's settings, worked out for one grid and one network of observations.

    Attributes
    ----------
    groups : The number of each observation's variable.
    columns : The numbers of all columns of the state, as the kernels take them.
    member_rank : The rank of each member's label, so that a rotation follows the labels.
    local : The neighbourhoods of the LETKF, or None for a global analysis.
    """

    settings: Settings
    groups: Array
    columns: Array
    member_rank: Array
    local: Neighbourhoods | None
    far_values: FarValues

    def analyse(
        self,
        states: Array,
        predicted: Array,
        observed: Array,
        std: Array,
        selected: Array | slice = slice(None),
    ) -> tuple[Array, float]:
        """Update ``states`` in place with the ``selected`` observations of the network.

        Returns the innovation sums and the mean inflation that was used. The sums have a row for
        each observed variable: the count, and then, in units of ``std``, the sums of the
        innovations, of their squares and of the forecast variances.
        """
        from .._kernels import etkf, global_filter

        settings, sums = self.settings, np.zeros((self.groups[-1] + 1, 4))
        inputs = (np.require(array, np.float64, ["C", "W"]) for array in (predicted, observed, std))
        anomalies, innovations = etkf.whiten(
            *inputs, settings.inflation, self.groups[selected], sums
        )
        # With nothing observed the forecast stands, and is not inflated either.
        if not sums[:, 0].any():
            return sums, 1.0
        with np.errstate(over="ignore"):
            squares = (len(states) - 1) * innovations**2  # in units of the errors
        self.far_values.check(states, predicted, observed, std, self.groups[selected], squares)
        # Inflation multiplies the covariance, so its root multiplies the anomalies.
        stretch = settings.inflation**0.5
        prior_spread = states.std(axis=0, dtype=np.float64) if settings.relaxation else None
        # The adaptive inflation of the columns, and its mean. Both stay 1 if inflation is fixed.
        adaptive: Array | float = 1.0
        mean_adaptive = 1.0
        if self.local:
            local = self.local.with_only(selected)
            by_location = local.analyse(states, anomalies, innovations, stretch, settings.adaptive)
            if settings.adaptive:
                adaptive, mean_adaptive = local.by_column(by_location), float(by_location.mean())
        elif settings.adaptive:
            matrix, mean_adaptive = etkf.adaptive_transform(anomalies, innovations)
            adaptive = mean_adaptive
            global_filter.apply_transform(states, self.columns, matrix, stretch)
        else:
            matrix = global_filter.transform(anomalies, innovations)
            global_filter.apply_transform(states, self.columns, matrix, stretch)
        if prior_spread is not None:
            # The target is the inflated spread; the plain one would undo the inflation.
            _relax(states, prior_spread * stretch * np.sqrt(adaptive), settings.relaxation)
        # The forecast variances were summed before the adaptive inflation was known.
        sums[:, 3] *= mean_adaptive
        return sums, mean_adaptive * settings.inflation

    def rotate(self, states: Array, generator: np.random.Generator) -> None:
        """Mix the members with a random orthogonal matrix that keeps mean and covariance."""
        from scipy.linalg.lapack import dgeqrf, dorgqr

        from .._kernels.global_filter import apply_transform

        # The Q of a Gaussian matrix is uniform among the orthogonal matrices once the diagonal of R
        # is made positive. It acts on the N - 1 combinations of members that leave the mean alone.
        packed, reflectors, *_ = dgeqrf(generator.standard_normal((len(states) - 1,) * 2))
        uniform = dorgqr(packed, reflectors)[0] * np.sign(packed.diagonal())
        apply_transform(states, self.columns, self._centred.T @ uniform @ self._centred, 1.0)

    @cached_property
    def _centred(self) -> Array:
        """An orthonormal basis of the combinations of members that sum to zero."""
        from scipy.linalg import helmert

        return helmert(self.member_rank.size)[:, self.member_rank]


def _relax(states: Array, before: Array, share: float) -> None:
    """Give back a share of the spread that the analysis took (Whitaker and Hamill 2012)."""
    mean, after = states.mean(axis=0, dtype=np.float64), states.std(axis=0, dtype=np.float64)
    # A column without spread gets a gain of zero.
    gain = share * (before - after) / np.where(after > 0, after, np.inf)
    for member in states:
        member += gain * (member - mean)


@dataclass(frozen=True)
class FilterMaker:
    """Makes the `Filter` for a set of valid points, or for the columns of one chunk.

    Land is known only once the values are read, which for a lazy input is inside a dask task.
    """

    grid: Grid
    settings: Settings
    groups: Array
    locator: Locator | None
    far_values: FarValues

    @classmethod
    def of(
        cls, grid: Grid, observations: Observations, predicted: Layout | None, settings: Settings
    ) -> "FilterMaker":
        """Prepare the filter. ``predicted`` is the layout of the user's operator's result."""
        locator = None
        if settings.localization:
            # The locator needs only positions, and the values would bloat every dask task.
            nothing = xr.Variable((), 0.0)
            without_values = replace(observations, values=nothing, std=nothing)
            locator = Locator.of(grid, without_values, predicted, settings.localization)
            # This refuses observations without positions now, and not later in a dask task.
            locator.observed(grid)
        return cls(
            grid,
            settings,
            observations.groups,
            locator,
            FarValues(observations.layout.names, settings.inflation),
        )

    def for_columns(
        self, count: int, locations: Locations | None, observed: Locations | None
    ) -> Filter:
        """The filter for ``count`` columns. Only localization needs their ``locations``."""
        layout, taper, local = self.grid.layout, self.settings.localization, None
        if taper and locations and observed:
            local = Neighbourhoods.of(taper, self.grid.surface, locations, observed)
        rank = layout.label_rank([str(layout.member)]).values
        return Filter(self.settings, self.groups, np.arange(count), rank, local, self.far_values)

    def __call__(self, valid: ValidPoints) -> Filter:
        """The filter of the whole state."""
        locations = observed = None
        if self.locator:
            grid = self.grid.at(valid.grid_index)
            locations, observed = (
                self.locator.at_valid_points(grid, valid),
                self.locator.observed(grid),
            )
        filter_ = self.for_columns(valid.size, locations, observed)
        return replace(filter_, far_values=self.far_values.among(valid))


def check_predictions(predicted: Array) -> None:
    """Refuse predictions that fail for only part of the members. NaN in all is land."""
    finite = np.isfinite(predicted)
    if not finite.all() and (np.isinf(predicted).any() or (finite != finite[:1]).any()):
        raise ValueError("The operator gave NaN or infinite values for some members only.")


def warn_if_unpredicted(predicted: Array, observed: Array) -> None:
    """Warn of observations, along the last axis, for which an operator gives nothing."""
    is_observed = ~np.isnan(observed).reshape(-1, observed.shape[-1]).all(axis=0)
    if skipped := np.count_nonzero(is_observed & np.isnan(predicted[0])):
        warn(
            f"{skipped} of {is_observed.sum()} observations are skipped, because the operator "
            "gives NaN for them. They lie over land or off the grid; check the range of their "
            "longitudes."
        )
