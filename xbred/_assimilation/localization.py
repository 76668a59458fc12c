"""Localization of the filter."""

from dataclasses import dataclass

import numpy as np

from .._common import checks
from .._grid.sites import Sites
from .._kernels.arrays import Array
from .._kernels.neighbours import gaspari_cohn
from .._state.land import Sea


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


@dataclass(frozen=True)
class Neighbourhoods:
    """Each site's state columns and tapered observations, as compressed sparse rows."""

    column_pointers: Array
    columns: Array
    pointers: Array
    neighbours: Array
    root_tapers: Array

    @classmethod
    def of(cls, taper: GaspariCohn, sea: Sea, sites: Sites, observed: Array) -> "Neighbourhoods":
        """Find the observations, at the positions ``observed``, that each site feels."""
        site = sites.of_value[sea.index]
        used, counts = np.unique(site, return_counts=True)
        remedy = "Use a smaller half_width, or thin the observations."
        near = sites.distances(sites.points[used], observed, 2 * taper.half_width, remedy)
        near.data = np.sqrt(gaspari_cohn(near.data / taper.half_width))
        near.eliminate_zeros()
        return cls(
            np.concatenate([[0], np.cumsum(counts)]),
            np.argsort(site, kind="stable"),
            near.indptr.astype(np.int64),
            near.indices.astype(np.int64),
            near.data,
        )
