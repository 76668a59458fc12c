"""The size of vectors, and the number of directions that they span."""

import numpy as np
import xarray as xr

from .._common import checks
from .._common.memory import fits_in_memory
from .._grid.description import describe, describe_ensemble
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

_COLUMNS_AT_ONCE = 2**14  # bounds the float64 copies of a large ensemble


@by_node
def norm(
    vectors: Labelled, norm: Norm | None = None, *, dim: Dims = None, member_dim: str | None = None
) -> xr.DataArray:
    r"""The size of each vector: by default :math:`\sqrt{\sum_i b_i^2}` over all variables.

    Parameters
    ----------
    vectors : Dataset or DataArray
        Perturbations.
    norm : Norm, optional
        How the size is measured.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    DataArray
        Along the batch dimensions.

    Examples
    --------
    >>> float(xr.Dataset({"a": 3.0, "b": ("x", [0.0, 4.0])}).bred.norm())
    5.0
    """
    found = describe(vectors, dim, member_dim)
    layout, gauge = found.layout, measure(norm, found.grid)
    sizes = apply(lambda sea, rows: gauge.on(sea).size(rows), layout, found.matrix, out={})
    sizes.attrs = gauge.attrs("size")
    return finish_array(layout.without_state().assign(norm=sizes), "norm", "norm", norm=norm)


@by_node
def dimension(
    vectors: Labelled, norm: Norm | None = None, *, dim: Dims = None, member_dim: str | None = None
) -> xr.DataArray:
    r"""The ensemble dimension: 1 for parallel vectors, N for orthogonal ones.

    .. math:: D = \Big(\sum_n \sqrt{\mu_n}\Big)^2 \Big/ \sum_n \mu_n

    The :math:`\mu_n` are the eigenvalues of the matrix of cosines between the vectors. The
    vectors are not centred, so pass perturbations and not states.

    Parameters
    ----------
    vectors : Dataset or DataArray
        Perturbations along the member dimension.
    norm : Norm, optional
        Gives the inner product.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    DataArray
        Along the other batch dimensions.

    Examples
    --------
    >>> float(xr.DataArray(np.eye(4), dims=("member", "x")).bred.dimension())
    4.0
    """
    found = describe_ensemble(vectors, dim, member_dim)
    layout, member, gauge = found.layout, found.member, measure(norm, found.grid)

    def spanned(sea: Sea, ensembles: Array) -> Array:
        roots, gram = np.sqrt(gauge.on(sea).factors), np.zeros(())
        for first in range(0, sea.size, _COLUMNS_AT_ONCE):
            columns = slice(first, first + _COLUMNS_AT_ONCE)
            part = ensembles[..., columns] * roots[columns]
            gram = gram + part @ part.swapaxes(-1, -2)
        if not np.diagonal(gram, axis1=-2, axis2=-1).all():
            raise ValueError(
                "A zero vector has no direction, so the ensemble dimension is undefined. "
                "Leave out the control, and any member that equals it."
            )
        return ensemble_dimension(gram)

    result = apply(spanned, layout, found.matrix, core=[member], out={})
    result.attrs = {"long_name": "ensemble dimension", "units": "1"}
    frame = layout.without_state(member)
    return finish_array(frame.assign(dimension=result), "dimension", "dimension", norm=norm)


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
