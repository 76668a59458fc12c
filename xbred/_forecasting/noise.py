"""The verb `add_noise`."""

import numpy as np
import xarray as xr

from .._common.memory import fits_in_memory
from .._grid.constraints import Constraints
from .._grid.description import describe, describe_for_members
from .._kernels.arrays import Array
from .._labels.grid_matching import refuse_extra_dims
from .._labels.trees import by_node
from .._metadata.arguments import Data
from .._metadata.attributes import finish
from .._metadata.roles import Dims
from .._randomness.seeds import Seed, streams_of
from .._state.align import ByVariable, by_variable
from .._state.layout import STATE, Layout
from .._tiles.tiling import map_cases, one_by_one


def _deviations(layout: Layout, std: ByVariable) -> dict[str, xr.Variable]:
    """The checked standard deviation of each field. Values on dask are not read."""
    deviations = by_variable(std, layout, "std")
    for field in layout.fields:
        deviation, allowed = deviations[field.name], [*field.sizes, *layout.batch]
        refuse_extra_dims(deviation.dims, allowed, f"std of {field.name!r}")
        if deviation.chunks is None and (deviation.values < 0).any():
            raise ValueError(f"std of {field.name!r} must not be negative.")
    return deviations


@by_node
def add_noise(
    data: Data,
    std: ByVariable,
    *,
    members: int | None = None,
    rng: Seed = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Data:
    r"""Add independent Gaussian noise: :math:`x' = x + s\, \xi`, with :math:`\xi \sim N(0, 1)`.

    In a model's file that went through `standardize`, all copies of one quantity get the same
    noise, and walls, empty layers and dry air get none.

    Parameters
    ----------
    data : Dataset or DataArray
        A state, a trajectory or an ensemble. NaN stays NaN, wherever it is.
    std : float, mapping or Dataset
        The standard deviation :math:`s`: one number, or a number or a map for each variable.
    members : int, optional
        Give this many noisy copies along a new dimension ``member``.
    rng : int, Generator or LabelSeed, optional
        Seed.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    Dataset or DataArray

    See Also
    --------
    random_vectors : Noise of a given size, without the state.
    assimilate : Takes the result as observations, or as a first ensemble.

    Examples
    --------
    >>> noisy = xr.Dataset({"t": 280.0}).bred.add_noise({"t": 2.0}, members=10_000, rng=0)
    >>> round(float(noisy.t.std()), 1)
    2.0
    """
    streams = streams_of(rng)
    if members is None:
        description = describe(data, dim, member_dim)
        numbers, frame = streams.of_states(description.layout), description.layout.frame
    else:
        description, frame = describe_for_members(data, dim, members)
        numbers = streams.of_new_members(description.layout, frame.variables["member"])
    layout, matrix = description.layout, description.matrix
    deviations = _deviations(layout, std)
    if not matrix.chunks:
        # The noise, its product with the deviations and the result are held at once.
        fits_in_memory((3, numbers.size, layout.size), np.float64, "Chunk the input.")

    constraints = Constraints.of(layout)

    def perturb(out: Array, values: Array, scale: Array, stream_numbers: Array) -> None:
        if (~np.isfinite(scale) & ~np.isnan(values)).any():
            raise ValueError("std must be finite wherever the data are not NaN.")
        noise = scale * streams.normal(stream_numbers, layout)
        # Noise that must first be made to obey constraints is added afterwards.
        np.add(0.0 if constraints else values, noise, out=out, casting="same_kind")

    # `map_states` would refuse NaN that differs between members, which is allowed here.
    result = map_cases(
        perturb,
        matrix,
        layout.stack(deviations),
        numbers,
        core=[STATE],
        out={STATE: layout.size},
        dtype=matrix.dtype,
        schedule=one_by_one,
    )
    fields = layout.split(result)
    if constraints:
        states = description.fields
        perturbed = [name for name, std in deviations.items() if std.chunks or (std > 0).any()]
        noise = constraints.obeyed(fields, states, perturbed, spare_thicknesses=False)
        fields = {name: noise[name] + states[name] for name in fields}
    return finish(data, layout.label(fields, frame), "add_noise", std=std, rng=rng)
