"""One analysis on plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from .._common import checks
from .._common.errors import warn
from .._grid.grid import Grid
from .._grid.sites import Sites
from .._kernels.arrays import Array
from .._state.land import Sea
from .._state.layout import Layout
from .localization import GaspariCohn, Neighbourhoods
from .observations import Observations

PURPOSE = "Localization"


@dataclass(frozen=True)
class Filter:
    """The filter's settings, worked out for one grid."""

    inflation: float
    groups: Array
    columns: Array
    member_rank: Array
    local: Neighbourhoods | None

    def analyse(self, states: Array, predicted: Array, observed: Array, std: Array) -> Array:
        """Update ``states`` in place, and return the sums of `_kernels.etkf.whiten`."""
        from .._kernels import etkf

        sums = np.zeros((self.groups[-1] + 1, 4))
        inputs = (np.require(array, np.float64, ["C", "W"]) for array in (predicted, observed, std))
        anomalies, innovations = etkf.whiten(*inputs, self.inflation, self.groups, sums)
        if not sums[:, 0].any():
            return sums
        stretch = self.inflation**0.5
        if self.local is None:
            matrix = etkf.transform(anomalies, innovations)
            etkf.apply_transform(states, self.columns, matrix, stretch)
        else:
            self.local.analyse(states, anomalies, innovations, stretch)
        return sums

    def rotate(self, states: Array, generator: np.random.Generator) -> None:
        """Mix the members with a random orthogonal matrix that keeps mean and covariance."""
        from scipy.linalg.lapack import dgeqrf, dorgqr

        from .._kernels.etkf import apply_transform

        packed, reflectors, *_ = dgeqrf(generator.standard_normal((len(states) - 1,) * 2))
        uniform = dorgqr(packed, reflectors)[0] * np.sign(packed.diagonal())
        apply_transform(states, self.columns, self._centred.T @ uniform @ self._centred, 1.0)

    @cached_property
    def _centred(self) -> Array:
        """An orthonormal basis of the combinations of members that sum to zero."""
        from scipy.linalg import helmert

        return helmert(self.member_rank.size)[:, self.member_rank]


@dataclass(frozen=True)
class FilterMaker:
    """A filter's checked settings. Called with a sea, it gives the filter of the whole state.

    ``observed`` gives the observations' positions among the sites of any moment.
    """

    grid: Grid
    inflation: float
    groups: Array
    localization: GaspariCohn | None
    observed: Callable[[Sites], Array]

    @classmethod
    def of(
        cls,
        grid: Grid,
        observations: Observations,
        predicted: Layout | None,
        inflation: float,
        localization: GaspariCohn | None,
    ) -> "FilterMaker":
        """Check the settings."""
        if not isinstance(localization, GaspariCohn | None):
            raise TypeError(f"localization must be xbred.GaspariCohn(...), not {localization!r}.")
        nothing = xr.Variable((), 0.0)  # the values stay out of tasks
        placed = replace(observations, values=nothing, std=nothing)
        observed = partial(placed.positions, grid, predicted=predicted)
        if localization:
            observed(grid.sites(PURPOSE))
        inflation = checks.positive("inflation", inflation)
        return cls(grid, inflation, observations.groups, localization, observed)

    def for_columns(self, site: Array, points: Array, observed: Array) -> Filter:
        """The filter for columns that lie at ``points[site]``."""
        layout, local = self.grid.layout, None
        if self.localization:
            local = Neighbourhoods.of(self.localization, self.grid.surface, points, site, observed)
        rank = layout.label_rank([str(layout.member)]).values
        return Filter(self.inflation, self.groups, np.arange(site.size), rank, local)

    def __call__(self, sea: Sea) -> Filter:
        """The filter of the whole state."""
        if not self.localization:
            return self.for_columns(np.empty(sea.size, bool), np.empty(0), np.empty(0))
        sites = self.grid.at(sea.moment).sites(PURPOSE)
        return self.for_columns(sites.of_value[sea.index], sites.points, self.observed(sites))


def check_predictions(predicted: Array) -> None:
    """Refuse predictions that only some members can make. What none can make is land."""
    finite = np.isfinite(predicted)
    if not finite.all() and (np.isinf(predicted).any() or (finite != finite[:1]).any()):
        raise ValueError("The operator gave NaN or infinite values for some members only.")


def warn_if_unpredicted(predicted: Array, observed: Array) -> None:
    """Warn of observations, along the last axis, for which an operator gives nothing."""
    given = ~np.isnan(observed).reshape(-1, observed.shape[-1]).all(axis=0)
    if skipped := np.count_nonzero(given & np.isnan(predicted[0])):
        warn(
            f"{skipped} of {given.sum()} observations are skipped, because the operator gives NaN "
            "for them. They lie over land or off the grid; check the range of their longitudes."
        )


def pick(sea: Sea, columns: Array) -> Callable[[Array], Array]:
    """The operator that reads these columns of the whole state; NaN over land."""
    if sea.whole and np.array_equal(columns, np.arange(sea.size)):
        return lambda states: states
    place = np.full(sea.layout.size, -1)
    place[sea.index] = np.arange(sea.size)
    place = place[columns]
    return lambda states: np.where(place < 0, np.nan, states.take(place, axis=1))
