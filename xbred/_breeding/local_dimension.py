"""The verb `local_dimension`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._common import checks
from .._grid.description import describe_ensemble
from .._grid.sites import Sites, columns_by_site
from .._kernels.arrays import Array
from .._kernels.patches import Patches, RaggedArray, in_space, tree_of
from .._kernels.subspace import ensemble_dimension
from .._kernels.threads import for_each
from .._labels.trees import by_node
from .._metadata.arguments import Labelled
from .._metadata.attributes import finish_array
from .._metadata.roles import Dims
from .._norms.bound_norm import bind_norm
from .._norms.norm import Norm
from .._state.valid_points import ValidPoints
from .._state.whole_states import CachedByValidPoints, map_states

_PURPOSE = "A local dimension"
# Up to so many neighbouring windows share one search for their sites, and the sums over those that
# they have in common. With many members they are fewer, so that their Gram matrices have at most
# so many values.
_PATCH, _GRAM_VALUES = 1024, 2**21


@dataclass(frozen=True)
class _Windows:
    """The moving windows on one grid.

    Attributes
    ----------
    is_valid : For each point of the map, whether it is not land, and so the centre of a window.
    centres : Those centres, sorted into patches of neighbours.
    points, sites : The coordinates of all sites, and the sites sorted into patches.
    tree : A search tree of the middles of those patches.
    columns : For each site, the positions of its values in the flat state.
    reach : The radius of a window, as a distance in a straight line.
    """

    is_valid: Array
    centres: Patches
    points: Array
    sites: Patches
    tree: Any
    columns: RaggedArray
    reach: float

    @classmethod
    def of(
        cls, sites: Sites, valid: ValidPoints, centres: Array, radius: float, members: int
    ) -> "_Windows":
        columns = columns_by_site(sites.of_value[valid.index], len(sites.points))
        is_valid = np.diff(columns.starts)[centres] > 0
        size = min(_PATCH, 1 + _GRAM_VALUES // members**2)
        patches = Patches.of(sites.points[centres[is_valid]], sites.surface.period, size)
        points = in_space(sites.points)
        is_same = np.array_equal(centres[is_valid], np.arange(len(points)))
        all_sites = patches if is_same else Patches.of(points, patches.period, size)
        tree = tree_of(all_sites.centres, patches.period)
        reach = sites.surface.straight(radius)
        return cls(is_valid, patches, points, all_sites, tree, columns, reach)

    def _near(self, patch: int) -> tuple[Array, Array]:
        """Return the `sites_near` a patch of centres."""
        from .._kernels.windows import sites_near

        centres, sites = self.centres, self.sites
        farthest = self.reach + sites.radii.max()
        candidates = centres.candidates(self.tree, farthest, slice(patch, patch + 1)).entries
        middle = centres.centres[patch].copy()
        return sites_near(sites, candidates, middle, centres.radii[patch], self.reach)

    def dimensions(self, ensemble: Array, factors: Array) -> Array:
        """Return the ensemble dimension in each window of a (member, value) array; NaN on land."""
        from .._kernels.eigenvalues import correlation_eigenvalues
        from .._kernels.windows import tree_order, window_grams

        centres, values = self.centres, np.ascontiguousarray(ensemble.T)
        result = np.full(self.is_valid.size, np.nan)
        # The patches have sorted the centres; this is where each belongs in the result.
        positions = np.flatnonzero(self.is_valid)[centres.order]

        def work(patch: int) -> None:
            first, stop = centres.starts[patch : patch + 2]
            in_patch = first + tree_order(centres.axes[:, first:stop].copy())
            axes, near = centres.axes.take(in_patch, axis=1), self._near(patch)
            grams = window_grams(
                axes, centres.period, *near, self.points, self.reach, self.columns, values, factors
            )
            result[positions[in_patch]] = ensemble_dimension(grams, correlation_eigenvalues)

        for_each(work, range(centres.radii.size))
        return result


@by_node
def local_dimension(
    vectors: Labelled,
    radius: float,
    *,
    norm: Norm | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> xr.DataArray:
    r"""A map of the ensemble `dimension` :math:`D` inside a moving window.

    The window holds all variables and levels within ``radius`` of a point. The map is NaN over
    land, and where all vectors are zero throughout the window.

    Parameters
    ----------
    vectors : Dataset or DataArray
        Perturbations along the member dimension.
    radius : float
        In the grid's unit of length, which is the kilometre on the sphere.
    norm, dim, member_dim
        As for `dimension`.

    Returns
    -------
    DataArray
        On the coarsest horizontal grid among the variables.

    See Also
    --------
    dimension : One number for the whole domain.

    Examples
    --------
    >>> rows = [[1.0, 1, 1, 1, 0, 0], [1, 1, 1, 0, 1, 0]]
    >>> vectors = xr.DataArray(rows, dims=("member", "sector"))
    >>> vectors.bred.local_dimension(radius=1).values.round(1)
    array([1. , 1. , 1.6, 1.9, 2. , 1.7])
    """
    description = describe_ensemble(vectors, dim, member_dim)
    radius = checks.positive("radius", radius)
    layout, grid, member = description.layout, description.grid, description.member
    bound_norm, first_sites = bind_norm(norm, grid), grid.sites(_PURPOSE)
    # The map lies on the variable with the fewest sites. Sorting breaks a tie by the name.
    centres = min(sorted(first_sites.of_field.items()), key=lambda item: item[1].size)[1]

    @CachedByValidPoints
    def windows(valid: ValidPoints) -> _Windows:
        sites = grid.at(valid.grid_index).sites(_PURPOSE) if valid.grid_index else first_sites
        return _Windows.of(
            sites, valid, centres.values.ravel(), radius, description.data.sizes[member]
        )

    def spanned(valid: ValidPoints, ensembles: Array) -> Array:
        factors = bound_norm.on(valid).factors
        maps = [windows(valid).dimensions(ensemble, factors) for ensemble in ensembles]
        return np.reshape(maps, (-1, *centres.shape))

    out = {str(name): size for name, size in centres.sizes.items()}
    result = map_states(spanned, layout, description.matrix, core=[member], out=out)
    result.attrs = {"long_name": "local ensemble dimension", "units": "1"}
    reduced_dims = [member, *(name for name in layout.state_sizes if name not in out)]
    frame = layout.frame.drop_dims(reduced_dims, errors="ignore").assign(local_dimension=result)
    return finish_array(frame, "local_dimension", "local_dimension", radius=radius, norm=norm)
