"""Random directions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._random.noise import LONGEST_DRAW
from .._random.streams import Streams
from .._state.algebra import multiplied
from .._state.layout import Fields
from .._state.valid_points import ValidPoints, check_tile
from .bound_norm import BoundNorm
from .metric import FlatMetric


def random_directions(
    streams: Streams, numbers: Array, valid: ValidPoints, metric: FlatMetric
) -> Array:
    """Gaussian vectors of size one, each variable in proportion to the norm's scale."""
    vectors = valid.select(streams.normal(numbers, valid.layout)) * metric.amplitude
    return vectors / metric.size(vectors)[..., None]


def _random_tile(
    name: str, draw: Callable[..., Array], out: Array, state: Array, scale: Array, *operands: Array
) -> None:
    out[...] = draw(*operands) * np.where(np.isfinite(scale), scale, 0)
    if check_tile(state, name, "The input"):
        np.copyto(out, np.nan, where=np.isnan(state))


def random_fields(
    bound_norm: BoundNorm, states: Fields, streams: Streams, numbers: xr.Variable, size: xr.Variable
) -> Fields:
    """Gaussian vectors of this size on the sea of ``states``, in proportion to the norm's scale."""
    tiled_norm, fields = bound_norm.tiled_norm, {}
    new = {
        str(dim): count
        for dim, count in numbers.sizes.items()
        if dim not in tiled_norm.layout.batch
    }
    layout = replace(
        tiled_norm.layout,
        batch=tiled_norm.layout.batch | new,
        member=tiled_norm.layout.member or "member",
    )
    first = states[layout.names[0]]
    if first.chunks and new:  # a task for each new member, if they are large
        numbers = numbers.chunk(
            dict.fromkeys(new, 1 if layout.is_too_large_to_join(states) else -1)
        )
    by_name = streams.noise(numbers, layout, states)
    for field in layout.fields:
        noise = by_name[field.name]
        values = replace(layout.tiling(field), most_points=LONGEST_DRAW).map(
            partial(_random_tile, field.name, noise.draw),
            states[field.name],
            tiled_norm.weighting.scale[field.name],
            *noise.operands,
        )
        fields[field.name] = values.transpose(*layout.batch, *field.sizes)
    factor = size / replace(tiled_norm, layout=layout).sums(fields).size
    return multiplied(layout, fields, dict.fromkeys(fields, factor), overwrite=True)
