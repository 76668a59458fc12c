"""The verb `random_vectors`."""

from .._grid.description import describe, describe_for_members
from .._labels.trees import by_node
from .._metadata.arguments import Data
from .._metadata.attributes import finish
from .._metadata.roles import Dims
from .._norms.bound_norm import BoundNorm
from .._norms.directions import random_fields
from .._norms.norm import Norm
from .._randomness.seeds import Seed, streams_of
from .rescaling import rescaled
from .sizing import Delta, Sizing


@by_node
def random_vectors(
    states: Data,
    delta: Delta,
    members: int,
    *,
    norm: Norm | None = None,
    rng: Seed = None,
    dim: Dims = None,
) -> Data:
    r"""Random vectors :math:`\delta\, s \xi / \|s \xi\|`: a baseline, and a cold start.

    :math:`\xi` is white Gaussian noise and :math:`s` the norm's scale. In a model's file that went
    through `standardize`, all copies of one quantity get the same noise, and walls, empty layers,
    the thickness of layers and dry air get none.

    Parameters
    ----------
    states : Dataset or DataArray
        A state or a trajectory. It gives the grid, the land and the times.
    delta : float, sequence of float, DataArray, Dataset or mapping
        The size, as for `rescale`. Every delta gets the same directions.
    members : int
        Number of vectors for each state.
    norm, rng, dim
        As for `rescale`.

    Returns
    -------
    Dataset or DataArray

    See Also
    --------
    difference_vectors : A cold start that a real model keeps better.
    add_noise : States with noise of a given standard deviation.

    Examples
    --------
    >>> state = xr.DataArray(np.zeros(5), dims="x")
    >>> state.bred.random_vectors(0.5, members=2, rng=0).bred.norm().values
    array([0.5, 0.5])
    """
    description, frame = describe_for_members(states, dim, members)
    layout = description.layout
    bound_norm = BoundNorm(norm, description.grid)
    streams = streams_of(rng)
    sizing = Sizing.of(delta, "each", bound_norm)
    numbers = streams.of_new_members(layout, frame.variables["member"])
    result = random_fields(bound_norm, description.fields, streams, numbers, sizing.deltas)
    labelled = layout.label(result, sizing.labelled(frame), kind="random vector")
    if not sizing.is_sweep:
        # The vectors have the size 1 so far, and each part is still to get its own amplitude.
        vectors = describe(labelled, list(layout.state_sizes), "member")
        labelled = rescaled(vectors, None, delta, norm, "each", 0.0, None)
    return finish(states, labelled, "random_vectors", norm=norm, rng=rng)
