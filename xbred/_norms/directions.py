"""Gaussian random vectors of a given size, as flat states or as fields."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from .._common.messages import Argument, Remedy
from .._grid.constraints import Constraints
from .._kernels.arrays import Array
from .._randomness.noise import LONGEST_DRAW
from .._randomness.streams import Streams
from .._state.algebra import multiplied
from .._state.layout import Fields
from .._state.valid_points import ValidPoints, check_tile
from .._tiles.tiling import finalize
from .bound_norm import BoundNorm
from .metric import FlatMetric


def _checked_sizes(sizes: Array) -> Array:
    if not sizes.all():
        raise ValueError(
            "White noise has nothing to perturb where the norm measures: it spares walls, the "
            "thickness of layers, empty layers and dry air. Measure other variables too, or "
            + Remedy("start from difference_vectors", Argument("from", "EARLIER_FILES"))
            + "."
        )
    return sizes


def unconstrained_directions(
    streams: Streams, numbers: Array, valid: ValidPoints, metric: FlatMetric
) -> Array:
    """Gaussian vectors of size one, for an iteration that must be able to reach every direction."""
    vectors = valid.select(streams.normal(numbers, valid.layout)) * metric.amplitude
    return vectors / metric.size(vectors)[..., None]


def random_directions(
    streams: Streams, numbers: Array, bound_norm: BoundNorm, valid: ValidPoints, state: Array
) -> Array:
    """Gaussian vectors of size one, each variable in proportion to the norm's scale.

    They keep the `Constraints` that the flat ``state`` shows.
    """
    metric = bound_norm.on(valid)
    vectors = valid.select(streams.normal(numbers, valid.layout)) * metric.amplitude
    if constraints := Constraints.of_one_state(bound_norm.grid.at(valid.grid_index)):
        vectors = constraints.obeyed_by_rows(vectors, state, valid)
    return vectors / _checked_sizes(metric.size(vectors))[..., None]


def _random_tile(
    name: str, draw: Callable[..., Array], out: Array, state: Array, scale: Array, *operands: Array
) -> None:
    """Fill a tile with noise times the norm's scale, and give it the land of ``state``."""
    # An infinite scale marks what the norm does not measure, and that is not perturbed.
    out[...] = draw(*operands) * np.where(np.isfinite(scale), scale, 0)
    if check_tile(state, name, "The input"):
        np.copyto(out, np.nan, where=np.isnan(state))


def random_fields(
    bound_norm: BoundNorm, states: Fields, streams: Streams, numbers: xr.Variable, size: xr.Variable
) -> Fields:
    """Gaussian vectors of this size, in proportion to the norm's scale, with the states' land.

    There is one for each of the stream ``numbers``, which may have dimensions that the states lack,
    such as that of new members. They keep the `Constraints` that the states show.
    """
    tiled_norm, fields = bound_norm.tiled_norm, {}
    new_dims = {
        str(dim): count
        for dim, count in numbers.sizes.items()
        if dim not in tiled_norm.layout.batch
    }
    layout = replace(
        tiled_norm.layout,
        batch=tiled_norm.layout.batch | new_dims,
        member=tiled_norm.layout.member or "member",
    )
    first = states[layout.names[0]]
    if first.chunks and new_dims:  # Large new members get a task each.
        numbers = numbers.chunk(
            dict.fromkeys(new_dims, 1 if layout.is_too_large_to_join(states) else -1)
        )
    noise_by_field = streams.noise(numbers, layout, states)
    for field in layout.fields:
        noise = noise_by_field[field.name]
        values = replace(layout.tiling(field), most_points=LONGEST_DRAW).map(
            partial(_random_tile, field.name, noise.draw),
            states[field.name],
            tiled_norm.weighting.scale[field.name],
            *noise.operands,
        )
        fields[field.name] = values.transpose(*layout.batch, *field.sizes)
    if constraints := Constraints.of(tiled_norm.layout):
        scales = tiled_norm.weighting.scale
        perturbed = [name for name in layout.names if np.isfinite(scales[name].values).any()]
        fields = constraints.obeyed(fields, states, perturbed)
    factor = size / finalize(_checked_sizes, replace(tiled_norm, layout=layout).sums(fields).size)
    return multiplied(layout, fields, dict.fromkeys(fields, factor), overwrite=True)
