"""Smooth noise of unit variance, the same on all levels of a variable."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import xarray as xr

from .._common.cache import RecentCache
from .._grid.grid import Grid
from .._grid.seams import Seam, wrapped
from .._kernels.arrays import Array
from .._kernels.radial_basis import RadialBasis, values_at_once
from .._randomness.noise import Noise
from .._randomness.streams import Streams
from .._state.layout import Field, Fields
from .._state.whole_states import flat_index
from .._tiles.chunks import chunked_like
from .._tiles.tiling import Tiling

_PURPOSE = "Correlated noise"


@dataclass(frozen=True)
class CorrelatedNoise:
    """A sum of radial basis functions of random heights, on nodes that all of ``names`` share.

    Attributes
    ----------
    shared : Whether all variables get the same heights, and so one field, each at its own sites.
    seams : Where the field is to wrap round, although the coordinates state no period.
    """

    grid: Grid
    names: list[str]
    length: float
    streams: Streams
    shared: bool = False
    seams: list[Seam] = field(default_factory=list)
    recent: RecentCache = field(default_factory=RecentCache)

    def on(self, fields: Fields) -> dict[str, Noise]:
        """Return the noise for each variable, as maps that are chunked like ``fields``."""
        layout, noise = self.grid.layout, {}
        numbers = self.streams.of_states(layout)
        # The first basis is built now, so that a bad grid fails at the call and not in a task.
        self.recent.get(0, partial(self._radial_basis, 0))
        maps: dict[Hashable, xr.Variable] = {}
        for item in layout.only(self.names).fields:
            horizontal = self.grid.site_sizes(item, _PURPOSE)
            streams = chunked_like(numbers, fields[item.name])
            # A shared field is made once for all variables that have the same sites.
            sites = self.grid.coordinates(item, _PURPOSE).value, tuple(horizontal.items())
            key = (sites, item.dtype, streams.chunks) if self.shared else item.name
            if key not in maps:
                most_values = values_at_once(math.prod(horizontal.values()))
                maps[key] = Tiling(horizontal, horizontal, most_values=most_values).map(
                    partial(self._fill, item),
                    streams,
                    flat_index(layout.moving_dims),
                    dtype=item.dtype,
                )
            noise[item.name] = Noise(np.array, [maps[key]])
        return noise

    def _radial_basis(self, grid_index: int) -> tuple[RadialBasis, dict[str, int]]:
        """Return the basis on one grid, and the number of each variable's first site in it."""
        sites = wrapped(self.grid.at(grid_index).sites(_PURPOSE, self.names), self.seams)
        # A basis function has a standard deviation of 0.548 half-widths. The correlation is the
        # overlap of two of them, which is wider by the root of 2, and is to have that of `length`.
        half_width = self.length / (0.548 * np.sqrt(2))
        firsts = {name: int(index.values.flat[0]) for name, index in sites.of_field.items()}
        return sites.radial_basis(slice(None), 0.45 * half_width, half_width, power=2), firsts

    def _heights(self, name: str, number: int, count: int) -> Array:
        """Draw the heights at ``count`` nodes for one variable, from the stream ``number``."""
        # Variables may share one stream, in the order of their names. So the draws of the earlier
        # ones are made too, and dropped.
        names = sorted(self.names)
        names = ["shared"] if self.shared else names[: names.index(name) + 1]
        return [rng.standard_normal(count) for rng in self.streams.by_name(number, names)][-1]

    def _fill(self, item: Field, out: Array, numbers: Array, grid_indices: Array) -> None:
        """Write to ``out`` one map of noise for each stream in ``numbers``."""
        numbers, grid_indices = map(np.ravel, np.broadcast_arrays(numbers, grid_indices))
        maps = np.ascontiguousarray(out).reshape(numbers.size, -1)
        for grid_index in np.unique(grid_indices):
            radial_basis, firsts = self.recent.get(
                grid_index, partial(self._radial_basis, int(grid_index))
            )
            rows, first = np.flatnonzero(grid_indices == grid_index), firsts[item.name]
            heights = [
                self._heights(item.name, number, len(radial_basis.nodes))
                for number in numbers[rows]
            ]
            if maps.shape == (rows.size, radial_basis.patches.order.size):
                # All rows and all sites are wanted, so no copy is needed.
                radial_basis.write_to(maps, np.array(heights))
            else:
                everywhere = radial_basis.to_points(np.array(heights), out.dtype)
                maps[rows] = everywhere[:, first : first + maps.shape[1]]
        if not np.may_share_memory(maps, out):  # A tile that is not contiguous was copied.
            out[...] = maps.reshape(out.shape)
