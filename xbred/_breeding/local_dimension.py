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
_PATCH = 48  # So many neighbouring windows share one search for the sites that may lie in them.


@dataclass(frozen=True)
class _Windows:
    """The moving windows on one grid.

    Attributes
    ----------
    is_valid : For each point of the map, whether it is not land, and so the centre of a window.
    centres : Those centres, sorted into patches of neighbours.
    tree : A search tree of all sites.
    columns : For each site, the positions of its values in the flat state.
    reach : The radius of a window, as a distance in a straight line.
    """

    is_valid: Array
    centres: Patches
    tree: Any
    columns: RaggedArray
    reach: float

    @classmethod
    def of(cls, sites: Sites, valid: ValidPoints, centres: Array, radius: float) -> "_Windows":
        columns = columns_by_site(sites.of_value[valid.index], len(sites.points))
        is_valid = np.diff(columns.starts)[centres] > 0
        patches = Patches.of(sites.points[centres[is_valid]], sites.surface.period, _PATCH)
        tree = tree_of(in_space(sites.points), patches.period)
        return cls(is_valid, patches, tree, columns, sites.surface.straight(radius))

    def dimensions(self, ensemble: Array, factors: Array) -> Array:
        """Return the ensemble dimension in each window of a (member, value) array; NaN on land."""
        from .._kernels.windows import window_grams

        centres, values = self.centres, np.ascontiguousarray(ensemble.T)
        result = np.full(self.is_valid.size, np.nan)
        # The patches have sorted the centres; this is where each belongs in the result.
        positions = np.flatnonzero(self.is_valid)[centres.order]

        def work(patch: int) -> None:
            near = centres.candidates(self.tree, self.reach, slice(patch, patch + 1)).entries
            grams = window_grams(
                centres, patch, near, self.tree.data, self.reach, self.columns, values, factors
            )
            in_patch = slice(*centres.starts[patch : patch + 2])
            result[positions[in_patch]] = ensemble_dimension(grams)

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
        return _Windows.of(sites, valid, centres.values.ravel(), radius)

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
