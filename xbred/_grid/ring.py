"""The ring of a Lorenz model."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._common.evidence import Fact
from .._kernels.arrays import Array
from .._state.layout import Field, Layout
from .grid_coordinates import GridCoordinates
from .surface import FieldSites, Surface, broadcast_flat


@dataclass(frozen=True)
class Ring(Surface):
    """A ring of sectors that lie one unit apart, in the order of their sorted ``labels``.

    The fast variables of a two-scale model are spread over the sector that they belong to.
    """

    labels: Array

    @classmethod
    def of(cls, layout: Layout) -> "Ring":
        """The ring of a state that has a dimension ``sector``."""
        labels = layout.frame.variables.get("sector")
        return cls(np.arange(layout.state_sizes["sector"]) if labels is None else np.sort(labels))

    def __str__(self) -> str:
        return f"a ring of {self.labels.size} sectors, with lengths in sectors"

    @property
    def period(self) -> Array:
        """The number of sectors."""
        return np.array([float(self.labels.size)])

    def coordinates(
        self, grid_coords: GridCoordinates, field: Field, purpose: str
    ) -> Fact[tuple[str, ...]]:
        """``sector``, and ``fast`` where the field has it."""
        if "sector" not in field.sizes and "sector" not in grid_coords.on(field):
            raise ValueError(
                f"{purpose} needs a position for {field.name!r}, which has no 'sector'."
            )
        names = ("sector", "fast") if "fast" in field.sizes else ("sector",)
        return Fact(names, f"{' and '.join(names)}, by name")

    def field_sites(self, grid_coords: GridCoordinates, field: Field, purpose: str) -> FieldSites:
        """The position of each sector on the ring, with fast variables spread evenly over it."""
        names = self.coordinates(grid_coords, field, purpose).value
        sector = grid_coords.layout.frame.variables.get("sector")
        if sector is None:
            sector = xr.Variable("sector", np.arange(field.sizes["sector"]))
        count = self.labels.size
        # Observations may lie beyond the first or last label, so one label is added at each end.
        step = np.ptp(self.labels) / max(1, count - 1) or 1
        labels = [self.labels[0] - step, *self.labels, self.labels[-1] + step]
        position = xr.Variable(
            sector.dims, np.interp(sector.values, labels, np.arange(-1, count + 1))
        )
        # Sector k reaches from k - 1/2 to k + 1/2, and each fast variable gets an equal part.
        if "fast" in names:
            position = (
                position
                + (grid_coords.layout.label_rank(["fast"]) + 0.5) / field.sizes["fast"]
                - 0.5
            )
        sizes, (positions,) = broadcast_flat(position)
        return FieldSites(names, sizes, (positions[:, None] + count) % count)
