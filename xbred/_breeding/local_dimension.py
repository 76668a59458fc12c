"""The verb `local_dimension`."""

import numpy as np
import xarray as xr

from .._common import checks
from .._common.memory import fits_in_memory
from .._grid.description import describe_ensemble
from .._kernels.arrays import Array
from .._kernels.subspace import ensemble_dimension
from .._labels.arguments import Labelled
from .._labels.metadata import finish_array
from .._labels.roles import Dims
from .._labels.trees import by_node
from .._norms.gauge import measure
from .._norms.norm import Norm
from .._state.blocks import OncePerSea, apply
from .._state.land import Sea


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
    gauge, first = measure(norm, grid), grid.sites("A local dimension")
    centres = min(sorted(first.of_field.items()), key=lambda item: item[1].size)[1]
    site_count = len(first.points)

    @OncePerSea
    def windows(sea: Sea) -> tuple[Array, Array, Array, Array]:
        sites = grid.at(sea.moment).sites("A local dimension") if sea.moment else first
        site = sites.of_value[sea.index]
        wet = np.isin(centres.values.ravel(), site)
        points = sites.points[centres.values.ravel()[wet]]
        near = sites.distances(points, sites.points, radius, "Use a smaller radius.")
        return site, wet, near.indptr, near.indices

    def spanned(sea: Sea, ensembles: Array) -> Array:
        from .._kernels.windows import site_grams, window_sums

        site, wet, pointers, indices = windows(sea)
        factors, members = gauge.on(sea).factors, ensembles.shape[1]
        fits_in_memory((site_count, members, members), float, "Use fewer members.")
        maps = np.full((len(ensembles), centres.size), np.nan)
        for row, ensemble in zip(maps, ensembles, strict=True):
            grams = site_grams(ensemble, factors, site, site_count)
            row[wet] = np.concatenate(
                [
                    ensemble_dimension(window_sums(grams, pointers[start : start + 1025], indices))
                    for start in range(0, len(pointers) - 1, 1024)
                ]
            )
        return maps.reshape(-1, *centres.shape)

    out = {str(name): size for name, size in centres.sizes.items()}
    result = apply(spanned, layout, found.matrix, core=[member], out=out)
    result.attrs = {"long_name": "local ensemble dimension", "units": "1"}
    gone = [member, *(name for name in layout.state_sizes if name not in out)]
    frame = layout.frame.drop_dims(gone, errors="ignore").assign(local_dimension=result)
    return finish_array(frame, "local_dimension", "local_dimension", radius=radius, norm=norm)
