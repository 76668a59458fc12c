"""One analysis on plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from .._common import checks
from .._common.errors import warn
from .._common.progress import Pacer
from .._grid.grid import Grid
from .._grid.sites import Sites
from .._kernels.arrays import Array
from .._kernels.threads import run_parallel, split, thread_count
from .._state.land import Sea
from .._state.layout import Layout
from .localization import GaspariCohn, Neighbourhoods
from .observations import Observations

_WORTH_A_THREAD = 64  # sites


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
            return sums
        local = self.local

        def work(first: int, part: slice) -> None:
            rows = slice(first + part.start, first + part.stop + 1)
            etkf.local_analyses(
                states,
                anomalies,
                innovations,
                stretch,
                local.column_pointers[rows],
                local.columns,
                local.pointers[rows],
                local.neighbours,
                local.root_tapers,
            )

        for sites in self._pacer.slices(local.pointers.size - 1):
            worth = len(sites) * max(1, len(states) // 8) ** 2 >= _WORTH_A_THREAD
            run_parallel(
                partial(work, sites.start), split(len(sites), thread_count() if worth else 1)
            )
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

    @cached_property
    def _pacer(self) -> Pacer:
        return Pacer(1e-4)


def filter_maker(
    grid: Grid,
    observations: Observations,
    predicted: Layout | None,
    inflation: float,
    localization: GaspariCohn | None,
) -> Callable[[Sea], Filter]:
    """Check the settings, and give the function that completes them once the land is known."""
    inflation, groups = checks.positive("inflation", inflation), observations.groups
    rank = grid.layout.label_rank([str(grid.layout.member)]).values
    if localization is None:
        return lambda sea: Filter(inflation, groups, np.arange(sea.size), rank, None)
    if not isinstance(localization, GaspariCohn):
        raise TypeError(f"localization must be xbred.GaspariCohn(...), not {localization!r}.")
    placed = replace(observations, values=xr.Variable((), 0.0))  # its values stay out of tasks

    def locate(moment: int) -> tuple[Sites, Array]:
        sites = grid.at(moment).sites("Localization")
        return sites, placed.positions(grid, sites, predicted)

    first = locate(0)

    def make(sea: Sea) -> Filter:
        sites, observed = locate(sea.moment) if sea.moment else first
        local = Neighbourhoods.of(localization, sea, sites, observed)
        return Filter(inflation, groups, np.arange(sea.size), rank, local)

    return make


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
    return lambda states: sea.expand(states).take(columns, axis=1)
