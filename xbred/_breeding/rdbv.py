"""The verb `rdbv`."""

from functools import partial

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._common.memory import fits_in_memory
from .._grid.description import describe_ensemble
from .._kernels.arrays import Array
from .._kernels.subspace import ensemble_dimension
from .._labels.grid_matching import find_labels, match_scalars
from .._labels.labels import Labels, read_argument
from .._labels.trees import by_node
from .._metadata.arguments import Data, Labelled
from .._metadata.attributes import finish
from .._metadata.roles import Dims
from .._norms.bound_norm import BoundNorm
from .._norms.norm import Norm
from .._randomness.seeds import Seed, streams_of
from .._state.algebra import multiplied
from .._state.align import on_grid
from .._state.layout import Fields, Layout
from .._state.valid_points import check_covers
from .._state.whole_states import flat_index
from .._tiles.tiling import finalize
from .fast import Fast, FastPart

_LIBRARY = "The library"
_COLLAPSED = 1.2  # Vectors with a lower ensemble dimension count as parallel, for which it is 1.


def _library_entries(layout: Layout, library: Labelled) -> tuple[Fields, xr.Variable]:
    """Return the library's variables, and a table that finds its vectors in them.

    The table lies along ``entry``, and along ``delta`` if the library does. It holds row numbers
    that count through all batch dimensions of the library.
    """
    labels = on_grid(
        read_argument(library, layout.names, _LIBRARY), layout, _LIBRARY, difference=True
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
    library_layout = Layout.of(Labels.of(data), layout.names, dim=list(layout.state_sizes))
    fields = layout.by_field(data)
    sizes = fields[layout.names[0]].sizes
    rows = flat_index(
        {str(dim): size for dim, size in sizes.items() if dim in library_layout.batch}
    )
    member = labels.roles.members()
    pooled = sorted(set(library_layout.batch) - {"delta"}, key=lambda dim: (dim != member, dim))
    by_delta = ["delta"] * ("delta" in library_layout.batch)
    table = rows.transpose(*by_delta, *pooled).values
    table = table.reshape(*table.shape[: len(by_delta)], -1)
    # Entries are numbered by their labels, so a seed's draws do not depend on how they are stored.
    in_label_order = table[..., library_layout.label_rank(pooled).values.ravel().argsort()]
    return fields, xr.Variable([*by_delta, "entry"], in_label_order)


def _at_valid_points(name: str, out: Array, parents: Array, drawn: Array) -> None:
    """Copy a tile of the drawn vectors to ``out``, and give it the land of the parents."""
    check_covers(drawn, parents, name)
    out[...] = np.where(np.isnan(parents), np.nan, drawn)


def _draw(layout: Layout, parents: Fields, library: Labelled, rng: Seed) -> dict[str, xr.Variable]:
    """Draw a library entry for every vector, without replacement within an ensemble."""
    library_fields, table = _library_entries(layout, library)
    members, entries = layout.batch[str(layout.member)], table.sizes["entry"]
    if entries < members:
        raise ValueError(
            f"The library has too few entries: {entries} for {members} members, which draw "
            "without replacement. Breed more, from independent controls or at more times."
        )
    chosen = table.isel(entry=streams_of(rng).picks(layout, entries))
    result = {}
    for field in layout.only(parents).fields:
        rows = library_fields[field.name].data.reshape((-1, *field.sizes.values()))
        if isinstance(rows, np.ndarray):
            fits_in_memory((2 * chosen.size, field.size), rows.dtype, "Chunk the library.")
        taken = rows[chosen.values.ravel()].reshape((*chosen.shape, *rows.shape[1:]))
        drawn = xr.Variable((*chosen.dims, *field.sizes), taken)
        at_valid_points = partial(_at_valid_points, field.name)
        result[field.name] = layout.tiling(field).map(at_valid_points, parents[field.name], drawn)
    return result


def _warn_if_parallel(gram: Array) -> Array:
    """Warn if the vectors of this Gram matrix are nearly parallel, and return 1."""
    if ensemble_dimension(gram) < _COLLAPSED:
        warn(
            "The library has collapsed: its entries are nearly parallel, so the RDBVs will be "
            "too. Breed it along independent controls, a trajectory with a member dimension."
        )
    return np.ones(())


def _checked_for_collapse(bound_norm: BoundNorm, drawn: Fields) -> Fields:
    """Return the draws. Warn, now or when they are computed, if the first ones are parallel."""
    layout, tiled_norm = bound_norm.grid.layout, bound_norm.tiled_norm
    # Few vectors, or short ones, can be nearly parallel by chance.
    if layout.batch[str(layout.member)] < 3 or layout.only(drawn).size < 10:
        return drawn
    first = {dim: 0 for dim in layout.batch if dim != layout.member}
    gram = tiled_norm.gram({name: values.isel(first) for name, values in drawn.items()})
    one = finalize(_warn_if_parallel, gram.isel(first, missing_dims="ignore"))
    # Dask runs the check only if the result depends on it, so lazy draws are multiplied by its 1.
    return multiplied(layout, drawn, dict.fromkeys(drawn, one)) if one.chunks is not None else drawn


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

    See Also
    --------
    spbv : Needs no library.
    breed : Breeds the vectors, and the library.

    References
    ----------
    Giggins, B. and Gottwald, G. A. (2019). Stochastically perturbed bred vectors in multi-scale
    systems. *Q. J. R. Meteorol. Soc.* 145, 642-658. https://doi.org/10.1002/qj.3457

    Examples
    --------
    >>> vectors = xr.Dataset({"X": ("member", [1.0]), "Y": (("member", "fast"), [[2.0, 0.0]])})
    >>> library = xr.Dataset({"X": ("member", [7.0]), "Y": (("member", "fast"), [[0.0, 9.0]])})
    >>> vectors.bred.rdbv(library).Y.values
    array([[0., 2.]])
    """
    description = describe_ensemble(vectors, dim, member_dim)
    layout, bound_norm = description.layout, BoundNorm(norm, description.grid)
    part = FastPart.of(fast, bound_norm).confined_to(description.fields)
    bound_norm.warn_if_mixed(part.names)
    parents = part.select(description.fields)
    new = _checked_for_collapse(bound_norm, part.project(_draw(layout, parents, library, rng)))
    old = part.project(parents)
    factor = part.size_keeping_factor(description.fields, old, new)
    result = part.replaced(description.fields, old, new, factor)
    labelled = layout.label(result, kind="random-draw vector")
    return finish(vectors, labelled, "rdbv", fast=fast, norm=norm, rng=rng)
