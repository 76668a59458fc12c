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
    Gaspari and Cohn: 1 at no distance, 5/24 at :math:`c`, and 0 from :math:`2c` on. A
    variable without a position, such as a parameter of the model, feels all observations in full.

    Parameters
    ----------
    half_width : float
        :math:`c` in the grid's unit of length: kilometres on the sphere, sectors on a ring, and
        on a plane kilometres or the coordinates' own units.
    vertical : float, optional
        The half-width of a second taper that multiplies the first: in the natural logarithm of
        pressure if the observations have one, and else in the vertical coordinate's units, which
        are metres where it is worked out. Each level is then analysed on its own. It spares what
        has no level: a surface field, and a row that states none.

    See Also
    --------
    etkf, assimilate : The filters that take it.

    References
    ----------
    Hunt, B. R., Kostelich, E. J. and Szunyogh, I. (2007). Efficient data assimilation for
    spatiotemporal chaos: a local ensemble transform Kalman filter. *Physica D* 230, 112-126.
    https://arxiv.org/abs/physics/0511236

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
    """Distinct locations, and the location of each column or observation.

    Attributes
    ----------
    points, heights : The position of each location, and its height or NaN. The position is NaN for
        parameters, which lie nowhere and so feel every observation in full.
    of_column : For each column, the number of its location.
    """

    points: Array
    heights: Array
    of_column: Array

    @classmethod
    def of(cls, points: Array, site: Array, heights: Array | None) -> "Locations":
        """Locate columns at ``points[site]``. Those at one site and height share a location."""
        if heights is None or np.isnan(heights).all():
            used = np.bincount(site, minlength=len(points)) > 0
            return cls(points[used], np.full(used.sum(), np.nan), (np.cumsum(used) - 1)[site])
        levels, level = np.unique(heights, return_inverse=True)
        # One integer encodes the site and the level, so that np.unique finds the distinct pairs.
        pairs, location = np.unique(site * levels.size + level, return_inverse=True)
        return cls(points[pairs // levels.size], levels[pairs % levels.size], location)


# The locations are grouped in patches of this size, which share one search for observations.
_PATCH = 48
# A batch of work is this many locations times members cubed: a few hundredths of a second.
_BATCH_WORK = 2**23
# Up to this many pairs of a patch and an observation, the searches are kept between cycles.
_FEW_PAIRS = 2**22


@dataclass(frozen=True)
class Neighbourhoods:
    """What the LETKF needs to find the observations near each location of a state.

    Attributes
    ----------
    patches : The state's locations, grouped and reordered.
    columns : The columns at each location, in the order of the patches.
    unlocated : The columns without a position.
    tree : A k-d tree of the observations.
    heights : Those of the locations, in the order of the patches, and those of the observations.
    """

    patches: Patches
    columns: RaggedArray
    unlocated: Array
    tree: Any
    heights: tuple[Array, Array]
    taper: Taper
    _kept: dict[tuple[int, int], RaggedArray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, settings: GaspariCohn, surface: Surface, state: Locations, observed: Locations
    ) -> "Neighbourhoods":
        """Prepare the search for a state and observations at these locations."""
        is_nowhere = np.isnan(state.points).all(axis=1)
        # A tree needs some point. If all lie nowhere, it gets one that has no columns.
        located = np.flatnonzero(~is_nowhere) if not is_nowhere.all() else np.zeros(1, np.intp)
        patches = Patches.of(np.nan_to_num(state.points[located]), surface.period, _PATCH)
        order = located[patches.order]
        width = float(settings.half_width)
        # Invert the permutation by which the patches have ordered the locations.
        new_number = np.empty(len(state.points), order.dtype)
        new_number[order] = np.arange(order.size)
        # The columns without a position are sorted last, and then split off.
        new_number[is_nowhere] = order.size
        starts, entries = columns_by_site(new_number[state.of_column], order.size + 1)
        return cls(
            patches,
            RaggedArray(starts[:-1], entries[: starts[-2]]),
            entries[starts[-2] :],
            tree_of(in_space(observed.points), patches.period),
            (state.heights[order], np.array(observed.heights)),
            Taper(
                width, surface.straight(2 * width), surface.radius, float(settings.vertical or 0)
            ),
        )

    def with_only(self, selected: Array | slice) -> "Neighbourhoods":
        """Keep only the ``selected`` observations, which may repeat. A slice stands for all."""
        if isinstance(selected, slice):
            return self
        tree = tree_of(self.tree.data[selected], self.patches.period)
        return replace(
            self, tree=tree, heights=(self.heights[0], self.heights[1][selected]), _kept={}
        )

    def _near(self, batch: slice) -> RaggedArray:
        """For each patch of a batch, the observations that may lie within the taper's reach."""
        if (candidates := self._kept.get((batch.start, batch.stop))) is None:
            candidates = self.patches.candidates(self.tree, self.taper.reach, batch)
            if self.patches.radii.size * self.tree.n <= _FEW_PAIRS:
                self._kept[batch.start, batch.stop] = candidates
        return candidates

    def analyse(
        self, states: Array, anomalies: Array, innovations: Array, stretch: float, adaptive: bool
    ) -> Array:
        """Update ``states`` in place, and return each location's adaptive inflation.

        The result is empty unless the inflation is ``adaptive``. If some columns have no position,
        their inflation comes last.
        """
        from .._kernels import etkf
        from .._kernels.letkf import local_analyses

        inflations = np.ones(self.patches.order.size if adaptive else 0)

        def work(batch: slice) -> None:
            neighbours = self.patches, batch.start, self._near(batch), self.tree.data, self.heights
            operands = states, self.columns, anomalies, innovations, stretch
            local_analyses(*operands, *neighbours, self.taper, inflations)

        locations, members = self.patches.order.size, max(8, len(states))
        # Cut the work so that a batch is short, and has a bounded number of pairs of a location and
        # an observation.
        batches = max(locations * members**3 // _BATCH_WORK, locations * self.tree.n // 2**30)
        if locations * (members // 8) ** 2 >= 64:  # worth a thread
            batches = max(batches, thread_count())
        for_each(work, split(self.patches.radii.size, batches))
        if self.unlocated.size:
            if adaptive:
                matrix, inflation = etkf.adaptive_transform(anomalies, innovations)
                inflations = np.append(inflations, inflation)
            else:
                matrix = etkf.transform(anomalies, innovations)
            etkf.apply_transform(states, self.unlocated, matrix, stretch)
        return inflations

    def by_column(self, by_location: Array) -> Array:
        """For each column of the state, the value at its location."""
        values = np.full(self.columns.entries.size + self.unlocated.size, by_location[-1])
        counts = np.diff(self.columns.starts)
        values[self.columns.entries] = np.repeat(by_location[: counts.size], counts)
        return values
