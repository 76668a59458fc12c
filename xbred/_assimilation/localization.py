"""Localization of the filter."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._common import checks
from .._grid.sites import columns_by_site
from .._grid.surface import Surface
from .._kernels.arrays import Array
from .._kernels.patches import Patches, RaggedArray, Taper, in_space, tree_of
from .._kernels.threads import for_each, split, thread_count


@dataclass(frozen=True)
class GaspariCohn:
    r"""A ``localization=`` that turns the ETKF into the LETKF.

    Each column is analysed on its own, with the inverse error variance of an observation at
    distance :math:`d` multiplied by :math:`\rho(d / c)`. That is the fifth-order taper of
    Gaspari and Cohn: 1 at no distance, 5/24 at :math:`c`, and 0 from :math:`2c` on.

    Parameters
    ----------
    half_width : float
        :math:`c` in the grid's unit of length: kilometres on the sphere, sectors on a ring, and
        on a plane kilometres or the coordinates' own units.
    vertical : float, optional
        The half-width of a second taper that multiplies the first: in the natural logarithm of
        pressure on pressure levels, and else in the vertical coordinate's units. Each level is
        then analysed on its own. It spares what has no level, such as a surface field.

    Examples
    --------
    >>> xbred.GaspariCohn(500.0)
    GaspariCohn(half_width=500.0)
    """

    half_width: float
    vertical: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checks.positive("half_width", self.half_width)
        if self.vertical is not None:
            checks.positive("vertical", self.vertical)

    def __repr__(self) -> str:
        vertical = "" if self.vertical is None else f", vertical={self.vertical!r}"
        return f"GaspariCohn(half_width={self.half_width!r}{vertical})"


@dataclass(frozen=True)
class Locations:
    """Places, each with a height or NaN, and the place of each column or observation."""

    points: Array
    heights: Array
    of_column: Array

    @classmethod
    def of(cls, points: Array, site: Array, heights: Array | None) -> "Locations":
        """For columns at ``points[site]``. Those at one site and one height share a spot."""
        if heights is None or np.isnan(heights).all():
            used = np.bincount(site, minlength=len(points)) > 0
            return cls(points[used], np.full(used.sum(), np.nan), (np.cumsum(used) - 1)[site])
        levels, level = np.unique(heights, return_inverse=True)
        pairs, spot = np.unique(site * levels.size + level, return_inverse=True)
        return cls(points[pairs // levels.size], levels[pairs % levels.size], spot)


_PATCH = 48  # sites
_BATCH_WORK = 2**23  # sites times members cubed, of a few hundredths of a second
_FEW_PAIRS = 2**22  # of a patch and an observation


@dataclass(frozen=True)
class Neighbourhoods:
    """The spots of a state in patches, their columns, and a tree of the observations.

    ``heights`` are those of the spots, as the patches have them, and those of the observations.
    """

    patches: Patches
    columns: RaggedArray
    tree: Any
    heights: tuple[Array, Array]
    taper: Taper
    _kept: dict[tuple[int, int], RaggedArray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, settings: GaspariCohn, surface: Surface, own: Locations, observed: Locations
    ) -> "Neighbourhoods":
        """For a state and observations at these spots."""
        patches, width = Patches.of(own.points, surface.period, _PATCH), float(settings.half_width)
        place = np.empty_like(patches.order)
        place[patches.order] = np.arange(place.size)
        return cls(
            patches,
            columns_by_site(place[own.of_column], place.size),
            tree_of(in_space(observed.points), patches.period),
            (own.heights[patches.order], np.array(observed.heights)),
            Taper(
                width, surface.straight(2 * width), surface.radius, float(settings.vertical or 0)
            ),
        )

    def with_only(self, some: Array | slice) -> "Neighbourhoods":
        """With some of the observations, which may repeat; a slice stands for all."""
        if isinstance(some, slice):
            return self
        tree = tree_of(self.tree.data[some], self.patches.period)
        return replace(self, tree=tree, heights=(self.heights[0], self.heights[1][some]), _kept={})

    def _near(self, some: slice) -> RaggedArray:
        """The observations that some patches may feel. Few are kept for the next cycle."""
        if (found := self._kept.get((some.start, some.stop))) is None:
            found = self.patches.candidates(self.tree, self.taper.reach, some)
            if self.patches.radii.size * self.tree.n <= _FEW_PAIRS:
                self._kept[some.start, some.stop] = found
        return found

    def analyse(
        self, states: Array, anomalies: Array, innovations: Array, stretch: float, adaptive: bool
    ) -> Array:
        """Update ``states`` in place, spot by spot, and give each spot's adaptive inflation.

        The result is empty unless the inflation is ``adaptive``.
        """
        from .._kernels.letkf import local_analyses

        inflations = np.ones(self.patches.order.size if adaptive else 0)

        def work(some: slice) -> None:
            neighbours = self.patches, some.start, self._near(some), self.tree.data, self.heights
            given = states, self.columns, anomalies, innovations, stretch
            local_analyses(*given, *neighbours, self.taper, inflations)

        sites, members = self.patches.order.size, max(8, len(states))
        batches = max(sites * members**3 // _BATCH_WORK, sites * self.tree.n // 2**30)
        if sites * (members // 8) ** 2 >= 64:  # worth a thread
            batches = max(batches, thread_count())
        for_each(work, split(self.patches.radii.size, batches))
        return inflations

    def by_column(self, of_spots: Array) -> Array:
        """For each column of the state, the value of its spot."""
        values = np.empty(self.columns.entries.size)
        values[self.columns.entries] = np.repeat(of_spots, np.diff(self.columns.starts))
        return values
