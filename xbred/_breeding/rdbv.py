"""The verb `rdbv`."""

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._common.memory import fits_in_memory
from .._grid.description import describe_ensemble
from .._kernels.arrays import Array
from .._kernels.subspace import ensemble_dimension
from .._labels.arguments import Data, Labelled
from .._labels.labels import Labels, read_partner
from .._labels.matching import find_labels, match_scalars
from .._labels.metadata import finish
from .._labels.roles import Dims
from .._labels.trees import by_node
from .._norms.gauge import Gauge
from .._norms.norm import Norm
from .._state.blocks import OncePerSea, apply, numbered
from .._state.land import Sea
from .._state.layout import STATE, Layout
from .._state.partners import on_grid
from .._state.seeds import Seed, streams_of
from .fast import Fast, FastPart

_LIBRARY = "The library"


def _shelves(layout: Layout, library: Labelled) -> tuple[Array, xr.Variable]:
    """The library as rows, and the row numbers by entry and, if it has several, by delta."""
    labels = on_grid(
        read_partner(library, layout.names, _LIBRARY), layout, _LIBRARY, difference=True
    )
    data = match_scalars(labels.data, layout.labels, _LIBRARY)
    if "delta" in layout.batch and "delta" in data.coords:
        data = data if "delta" in data.dims else data.expand_dims("delta")
        wanted = layout.frame["delta"].variable
        data = data.isel(delta=find_labels(data["delta"].variable, wanted, "delta", _LIBRARY))
    elif "delta" in data.dims:
        raise ValueError(
            "The library has several deltas, and the vectors do not say which is theirs. "
            "Select one from the library."
        )
    shelf = Layout.of(Labels.of(data), layout.names, dim=list(layout.state_sizes))
    matrix = layout.stack(data)
    rows = numbered({str(dim): size for dim, size in matrix.sizes.items() if dim != STATE})
    member = labels.roles.members()
    pooled = sorted(set(shelf.batch) - {"delta"}, key=lambda dim: (dim != member, dim))
    by_delta = ["delta"] * ("delta" in shelf.batch)
    table = rows.transpose(*by_delta, *pooled).values
    table = table.reshape(*table.shape[: len(by_delta)], -1)
    in_label_order = table[..., shelf.label_rank(pooled).values.ravel().argsort()]
    return matrix.data.reshape(-1, layout.size), xr.Variable([*by_delta, "entry"], in_label_order)


def _draw(layout: Layout, member: str, library: Labelled, rng: Seed) -> xr.Variable:
    """A library entry for every vector, without replacement within an ensemble."""
    rows, table = _shelves(layout, library)
    members, entries = layout.batch[member], table.sizes["entry"]
    if entries < members:
        raise ValueError(
            f"The library has too few entries: {entries} for {members} members, which draw "
            "without replacement. Breed more, from independent controls or at more times."
        )
    chosen = table.isel(entry=streams_of(rng).picks(layout, entries))
    if isinstance(rows, np.ndarray):
        fits_in_memory((2 * chosen.size, layout.size), rows.dtype, "Chunk the library.")
    drawn = rows[chosen.values.ravel()].reshape(*chosen.shape, layout.size)
    return xr.Variable((*chosen.dims, STATE), drawn)


@by_node
def rdbv(
    vectors: Data,
    library: Labelled,
    *,
    fast: Fast = None,
    norm: Norm | None = None,
    rng: Seed = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Data:
    r"""Random-draw bred vectors (Giggins and Gottwald).

    The slow part stays. The fast part :math:`f` gives way to the fast part :math:`g` of a vector
    drawn from a library, rescaled so that the vector keeps its size:

    .. math:: f' = \|f\|\, g / \|g\|

    Parameters
    ----------
    vectors : Dataset or DataArray
        Bred vectors along the member dimension.
    library : Dataset or DataArray
        Bred vectors from independent controls or well-separated times. Entries of the same
        ``delta`` are pooled over all other batch dimensions, and each ensemble draws from them
        without replacement.
    fast, norm, rng, dim, member_dim
        As for `spbv`.

    Returns
    -------
    Dataset or DataArray

    Examples
    --------
    >>> vectors = xr.Dataset({"X": ("member", [1.0]), "Y": (("member", "fast"), [[2.0, 0.0]])})
    >>> library = xr.Dataset({"X": ("member", [7.0]), "Y": (("member", "fast"), [[0.0, 9.0]])})
    >>> vectors.bred.rdbv(library).Y.values
    array([[0., 2.]])
    """
    found = describe_ensemble(vectors, dim, member_dim)
    layout, member, gauge = found.layout, found.member, Gauge(norm, found.grid)
    part = FastPart.of(fast, gauge)
    gauge.warn_if_mixed(part.names)
    projection = OncePerSea(part.projection)
    may_warn = layout.batch[member] >= 3 and part.mask.sum() >= 10

    def replace_fast(sea: Sea, parents: Array, drawn: Array) -> Array:
        nonlocal may_warn
        project, local = projection(sea), gauge.on(sea)
        rows, new = parents.reshape(-1, sea.size), project(drawn.reshape(-1, sea.size))
        result = part.recombine(sea, local, rows, project(rows), new)
        first = new[: parents.shape[1]]
        if may_warn and ensemble_dimension(local.inner(first, first)) < 1.2:
            may_warn = False
            warn(
                "The library has collapsed: its entries are nearly parallel, so the RDBVs will be "
                "too. Breed it along independent controls, a trajectory with a member dimension."
            )
        return result.reshape(parents.shape)

    drawn = _draw(layout, member, library, rng)
    result = apply(replace_fast, layout, found.matrix, drawn, core=[member])
    labelled = layout.unstack(result, kind="random-draw vector")
    return finish(vectors, labelled, "rdbv", fast=fast, norm=norm, rng=rng)
