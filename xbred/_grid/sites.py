"""Where the values of a state lie: on the sphere, or round the ring of a Lorenz model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._common.memory import fits_in_memory
from .._kernels import neighbours
from .._kernels.arrays import Array
from .._state.layout import Field, Layout
from . import sphere


@dataclass(frozen=True)
class Sites:
    """The horizontal positions of a state. The levels of a column share one site.

    Attributes
    ----------
    points : (site, axis) coordinates: kilometres from the Earth's centre, or sectors.
    period : The ring's length; None on the sphere.
    of_field : For each variable, its site numbers on its horizontal dimensions.
    of_value : The site of each value of the flat state.
    """

    points: Array
    period: float | None
    of_field: dict[str, xr.Variable]
    of_value: Array

    @classmethod
    def of(cls, layout: Layout, purpose: str, *, ring: Array | None = None) -> "Sites":
        """Find the sites. ``ring`` holds all sector labels, where the layout may lack some."""
        if ring is None:
            ring = ring_labels(layout)
        grids: dict[tuple[Any, ...], xr.Variable] = {}
        points: list[Array] = []
        of_field = {}
        for field in layout.fields:
            sizes, positions = _positions(layout, field, purpose, ring)
            if (key := tuple(sizes)) not in grids:
                first = sum(map(len, points))
                numbers = np.arange(first, first + len(positions)).reshape(tuple(sizes.values()))
                grids[key] = xr.Variable(key, numbers)
                points.append(positions)
            of_field[field.name] = grids[key]
        of_value = np.concatenate([field.spread(of_field[field.name]) for field in layout.fields])
        period = None if ring is None else float(ring.size)
        return cls(np.concatenate(points), period, of_field, of_value)

    def distances(self, rows: Array, columns: Array, reach: float, remedy: str) -> Any:
        """A sparse matrix of distances up to ``reach``, along the sphere or the ring."""
        straight = reach if self.period else sphere.chord(reach) * (1 + 1e-12)
        pairs = neighbours.count_pairs(rows, columns, straight, self.period)
        fits_in_memory((pairs, 8), np.float64, remedy)
        matrix = neighbours.distances(rows, columns, straight, self.period)
        if self.period is None:
            matrix.data = sphere.arc(matrix.data)
        return matrix


def ring_labels(layout: Layout) -> Array | None:
    """The sorted sector labels, if the state lies on a ring."""
    sizes = layout.state_sizes
    if "sector" not in sizes or sphere.find_coordinate(layout.grid, "latitude", sizes):
        return None
    labels = layout.frame.variables.get("sector")
    return np.arange(sizes["sector"]) if labels is None else np.sort(labels.values)


def _positions(
    layout: Layout, field: Field, purpose: str, ring: Array | None
) -> tuple[dict[str, int], Array]:
    if ring is None:
        purpose = f"{purpose} of {field.name!r} (unless on a ring, a dimension called 'sector')"
        latitude, longitude = sphere.surface(layout.grid, field.sizes, purpose)
        points = sphere.cartesian(latitude.values.ravel(), longitude.values.ravel())
        # Ocean models leave the positions of land blank.
        return {str(d): n for d, n in latitude.sizes.items()}, np.nan_to_num(points)
    sector = layout.frame.variables.get("sector")
    if sector is None and "sector" in field.sizes:
        sector = xr.Variable("sector", np.arange(field.sizes["sector"]))
    if sector is None or not set(sector.dims) <= set(field.sizes):
        raise ValueError(f"{purpose} needs a position for {field.name!r}, which has no 'sector'.")
    place = xr.Variable(sector.dims, np.interp(sector.values, ring, np.arange(ring.size)))
    if "fast" in field.sizes:  # spread evenly over their sector
        place = place + (layout.label_rank(["fast"]) + 0.5) / field.sizes["fast"] - 0.5
    points = (place.values.reshape(-1, 1) + ring.size) % ring.size
    return {str(dim): size for dim, size in place.sizes.items()}, points
