"""Localization of the filter."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._common import checks
from .._grid.sites import columns_by_site
from .._grid.surface import Surface
from .._kernels.arrays import Array
from .._kernels.patches import Lists, Patches, Taper, in_space, tree_of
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
        on a plane kilometres or the coordinates' own units. There is no vertical localization.

    Examples
    --------
    >>> xbred.GaspariCohn(500.0)
    GaspariCohn(half_width=500.0)
    """

    half_width: float

    def __post_init__(self) -> None:
        checks.positive("half_width", self.half_width)


_PATCH = 48  # sites
_BATCH_WORK = 2**23  # sites times members cubed, of a few hundredths of a second
_FEW_PAIRS = 2**22  # of a patch and an observation


@dataclass(frozen=True)
class Neighbourhoods:
    """The sites of a state in patches, their columns, and a tree of the observations."""

    patches: Patches
    columns: Lists
    tree: Any
    taper: Taper
    _kept: dict[tuple[int, int], Lists] = field(default_factory=dict)

    @classmethod
    def of(
        cls, settings: GaspariCohn, surface: Surface, points: Array, site: Array, observed: Array
    ) -> "Neighbourhoods":
        """For columns that lie at ``points[site]``, and observations at ``observed``."""
        used = np.bincount(site, minlength=len(points)) > 0
        patches = Patches.of(points[used], surface.period, _PATCH)
        place = np.zeros(len(points), np.intp)
        place[np.flatnonzero(used)[patches.order]] = np.arange(patches.order.size)
        width = float(settings.half_width)
        taper = Taper(width, surface.straight(2 * width), surface.radius)
        tree = tree_of(in_space(observed), patches.period)
        return cls(patches, columns_by_site(place[site], patches.order.size), tree, taper)

    def _near(self, some: slice) -> Lists:
        """The observations that some patches may feel. Few are kept for the next cycle."""
        if (found := self._kept.get((some.start, some.stop))) is None:
            found = self.patches.candidates(self.tree, self.taper.reach, some)
            if self.patches.radii.size * self.tree.n <= _FEW_PAIRS:
                self._kept[some.start, some.stop] = found
        return found

    def analyse(self, states: Array, anomalies: Array, innovations: Array, stretch: float) -> None:
        """Update ``states`` in place, site by site."""
        from .._kernels.letkf import local_analyses

        def work(some: slice) -> None:
            neighbours = self.patches, some.start, self._near(some), self.tree.data, self.taper
            local_analyses(states, self.columns, anomalies, innovations, stretch, *neighbours)

        sites, members = self.patches.order.size, max(8, len(states))
        batches = max(sites * members**3 // _BATCH_WORK, sites * self.tree.n // 2**30)
        if sites * (members // 8) ** 2 >= 64:  # worth a thread
            batches = max(batches, thread_count())
        for_each(work, split(self.patches.radii.size, batches))
