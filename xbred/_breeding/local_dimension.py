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
_PATCH = 48  # windows that are summed together


@dataclass(frozen=True)
class _Windows:
    """The windows round those centres that are ``wet``."""

    wet: Array
    centres: Patches
    tree: Any
    columns: RaggedArray
    reach: float

    @classmethod
    def of(cls, sites: Sites, valid: ValidPoints, centres: Array, radius: float) -> "_Windows":
        columns = columns_by_site(sites.of_value[valid.index], len(sites.points))
        wet = np.diff(columns.starts)[centres] > 0
        patches = Patches.of(sites.points[centres[wet]], sites.surface.period, _PATCH)
        tree = tree_of(in_space(sites.points), patches.period)
        return cls(wet, patches, tree, columns, sites.surface.straight(radius))

    def dimensions(self, ensemble: Array, factors: Array) -> Array:
        from .._kernels.windows import window_grams

        centres, values = self.centres, np.ascontiguousarray(ensemble.T)
        result, place = np.full(self.wet.size, np.nan), np.flatnonzero(self.wet)[centres.order]

        def work(patch: int) -> None:
            near = centres.candidates(self.tree, self.reach, slice(patch, patch + 1)).entries
            grams = window_grams(
                centres, patch, near, self.tree.data, self.reach, self.columns, values, factors
            )
            own = slice(*centres.starts[patch : patch + 2])
            result[place[own]] = ensemble_dimension(grams)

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

    Examples
    --------
    >>> rows = [[1.0, 1, 1, 1, 0, 0], [1, 1, 1, 0, 1, 0]]
    >>> vectors = xr.DataArray(rows, dims=("member", "sector"))
    >>> vectors.bred.local_dimension(radius=1).values.round(1)
    array([1. , 1. , 1.6, 1.9, 2. , 1.7])
    """
    found, radius = describe_ensemble(vectors, dim, member_dim), checks.positive("radius", radius)
    layout, grid, member = found.layout, found.grid, found.member
    bound_norm, first = bind_norm(norm, grid), grid.sites(_PURPOSE)
    centres = min(sorted(first.of_field.items()), key=lambda item: item[1].size)[1]

    @CachedByValidPoints
    def windows(valid: ValidPoints) -> _Windows:
        sites = grid.at(valid.grid_index).sites(_PURPOSE) if valid.grid_index else first
        return _Windows.of(sites, valid, centres.values.ravel(), radius)

    def spanned(valid: ValidPoints, ensembles: Array) -> Array:
        maps = [windows(valid).dimensions(own, bound_norm.on(valid).factors) for own in ensembles]
        return np.reshape(maps, (-1, *centres.shape))

    out = {str(name): size for name, size in centres.sizes.items()}
    result = map_states(spanned, layout, found.matrix, core=[member], out=out)
    result.attrs = {"long_name": "local ensemble dimension", "units": "1"}
    gone = [member, *(name for name in layout.state_sizes if name not in out)]
    frame = layout.frame.drop_dims(gone, errors="ignore").assign(local_dimension=result)
    return finish_array(frame, "local_dimension", "local_dimension", radius=radius, norm=norm)
