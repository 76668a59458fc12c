"""The size of vectors, and the number of directions that they span."""

import numpy as np
import xarray as xr

from .._grid.description import describe, describe_ensemble
from .._kernels.arrays import Array
from .._kernels.subspace import ensemble_dimension
from .._labels.trees import by_node
from .._metadata.arguments import Labelled
from .._metadata.attributes import finish_array
from .._metadata.roles import Dims
from .._norms.bound_norm import bind_norm
from .._norms.norm import Norm
from .._tiles.tiling import finalize


def _spanned(gram: Array) -> Array:
    """Return the ensemble dimension of Gram matrices, and refuse a zero vector."""
    if not np.diagonal(gram, axis1=-2, axis2=-1).all():
        raise ValueError(
            "A zero vector has no direction, so the ensemble dimension is undefined. "
            "Leave out the control, and any member that equals it."
        )
    return ensemble_dimension(gram)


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

    See Also
    --------
    Norm : Choose the formula, the weights and the region.
    rescale : Change the size.

    Examples
    --------
    >>> float(xr.Dataset({"a": 3.0, "b": ("x", [0.0, 4.0])}).bred.norm())
    5.0
    """
    description = describe(vectors, dim, member_dim)
    layout, bound_norm = description.layout, bind_norm(norm, description.grid)
    sizes = bound_norm.tiled_norm.sums(description.fields).size.astype(layout.dtype)
    sizes.attrs = bound_norm.attrs("size")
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

    See Also
    --------
    local_dimension : A map of it.
    spbv, rdbv : Raise it.

    References
    ----------
    Giggins, B. and Gottwald, G. A. (2019). Stochastically perturbed bred vectors in multi-scale
    systems. *Q. J. R. Meteorol. Soc.* 145, 642-658. https://doi.org/10.1002/qj.3457
    They take the measure from Bretherton et al. (1999) and Oczkowski et al. (2005).

    Examples
    --------
    >>> float(xr.DataArray(np.eye(4), dims=("member", "x")).bred.dimension())
    4.0
    """
    description = describe_ensemble(vectors, dim, member_dim)
    layout = description.layout
    member = description.member
    bound_norm = bind_norm(norm, description.grid)
    result = finalize(_spanned, bound_norm.tiled_norm.gram(description.fields)).astype(layout.dtype)
    result.attrs = {"long_name": "ensemble dimension", "units": "1"}
    frame = layout.without_state(member)
    return finish_array(frame.assign(dimension=result), "dimension", "dimension", norm=norm)
