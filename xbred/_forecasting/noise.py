"""The verb `add_noise`."""

import numpy as np
import xarray as xr

from .._common.memory import fits_in_memory
from .._grid.description import describe, describe_for_members
from .._kernels.arrays import Array
from .._labels.grid_matching import refuse_extra_dims
from .._labels.trees import by_node
from .._metadata.arguments import Data
from .._metadata.attributes import finish
from .._metadata.roles import Dims
from .._random.seeds import Seed, streams_of
from .._state.align import ByVariable, by_variable
from .._state.layout import STATE, Layout


def _deviations(layout: Layout, std: ByVariable) -> dict[str, xr.Variable]:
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

    Examples
    --------
    >>> noisy = xr.Dataset({"t": 280.0}).bred.add_noise({"t": 2.0}, members=10_000, rng=0)
    >>> round(float(noisy.t.std()), 1)
    2.0
    """
    streams = streams_of(rng)
    if members is None:
        found = describe(data, dim, member_dim)
        numbers, frame = streams.of_states(found.layout), found.layout.frame
    else:
        found, frame = describe_for_members(data, dim, members)
        numbers = streams.of_new_members(found.layout, frame.variables["member"])
    layout, matrix = found.layout, found.matrix
    deviations, dtype = _deviations(layout, std), matrix.dtype
    if not matrix.chunks:
        fits_in_memory((3, numbers.size, layout.size), np.float64, "Chunk the input.")

    def perturb(values: Array, scale: Array, number: Array) -> Array:
        if (~np.isfinite(scale) & ~np.isnan(values)).any():
            raise ValueError("std must be finite wherever the data are not NaN.")
        noise = streams.normal(np.asarray(number), layout)
        return (values + scale * noise).astype(dtype, copy=False)

    result = xr.apply_ufunc(
        perturb,
        matrix,
        layout.stack(deviations),
        numbers,
        input_core_dims=[[STATE], [STATE], []],
        output_core_dims=[[STATE]],
        dask="parallelized",
        dask_gufunc_kwargs={"allow_rechunk": True, "meta": np.empty((0,), dtype)},
    )
    return finish(data, layout.unstack(result, frame), "add_noise", std=std, rng=rng)
