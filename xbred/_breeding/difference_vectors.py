"""The verb `difference_vectors`."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from .._common.checks import count, listing
from .._common.memory import fits_in_memory
from .._grid.description import Description, describe
from .._grid.grid import Grid
from .._grid.plane import AXES, axis_evidence
from .._kernels.arrays import Array
from .._labels.labels import Labels, read
from .._labels.trees import by_node
from .._metadata.arguments import Data
from .._metadata.attributes import finish, member_labels
from .._metadata.roles import Dims
from .._metadata.variables import POSITIONS, position_evidence
from .._norms.bound_norm import BoundNorm
from .._norms.norm import Norm
from .._randomness.seeds import Seed, streams_of
from .._randomness.streams import Streams
from .._state.algebra import multiplied, renamed
from .._state.layout import Fields, Layout
from .._state.valid_points import check_tile
from .._tiles.tiling import CORE, finalize
from .rescaling import rescaled
from .sizing import Delta
from .spbv import spbv

_TIME, _DIFFERENCE = f"{CORE}_time", f"{CORE}_difference"
_KIND, _PURPOSE = "difference vector", "A smooth field"
# A tenth of the domain keeps the smooth fields gentle, yet leaves them dozens of free patches.
_LENGTHS_PER_WIDTH = 10


def _in_order_of_time(labels: Labels) -> tuple[Labels, str]:
    """Return the states sorted by time, and their time dimension."""
    if member := labels.roles.dim("member"):
        raise ValueError(
            f"The input already has members along {member!r}. Select one, or for the differences "
            "between members and a control use cycle."
        )
    times = labels.time
    time = (times.dim if times else None) or labels.roles.dim("time")
    if time is None or labels.data.sizes[time] < 2:
        raise ValueError(
            "difference_vectors needs at least two states along a time dimension, and the input "
            f"has the sizes {labels.roles.sizes}. Join several with xr.concat(states, 'time')."
        )
    if times is None or times.dim is None:  # Without labels, the stored order is all there is.
        return labels, time
    order = np.argsort(times.labels, kind="stable")
    is_sorted = (np.diff(order) == 1).all()
    return labels if is_sorted else Labels.of(labels.data.isel({time: order})), time


def _is_position(name: str, variable: xr.Variable) -> bool:
    """Tell whether a variable is a latitude, a longitude, an x or a y."""
    is_angle = any(position_evidence(name, variable, key) for key in POSITIONS)
    return is_angle or any(axis_evidence(name, variable, axis) for axis in AXES)


def _at_last_time(layout: Layout, time: str) -> Layout:
    """Return the layout of the last state, without anything that tells the time."""
    variables = {str(name): variable for name, variable in layout.frame.variables.items()}
    positions = [name for name, variable in variables.items() if _is_position(name, variable)]
    moving = [
        name
        for name in positions
        if set(variables[name].dims) & set(layout.state_sizes)
        and time in layout.changes_along(name)
    ]
    if moving:
        raise ValueError(
            f"The positions {listing(moving)} change along {time!r}, so the differences would be "
            "between different places. Select states that lie on one grid."
        )
    stale = {*layout.labels.time_names, *layout.labels.roles.names["member"], time}
    # What has one value for each time is as a rule a clock or a counter.
    stale |= {name for name in variables if variables[name].dims == (time,)} - set(positions)
    frame = layout.frame.isel({time: -1}, missing_dims="ignore").drop_vars(stale, errors="ignore")
    batch = {dim: size for dim, size in layout.batch.items() if dim != time}
    return layout.with_frame(frame, batch, None)


def _weights(streams: Streams, numbers: xr.Variable, times: Array) -> xr.Variable:
    """Draw for each stream in ``numbers`` a Gaussian weight of the difference up to each time."""
    draws = [
        [rng.standard_normal() for rng in streams.through_time(number, times)]
        for number in numbers.values.ravel().tolist()
    ]
    return xr.Variable((*numbers.dims, _DIFFERENCE), np.reshape(draws, (*numbers.shape, -1)))


def _combine_tile(name: str, out: Array, states: Array, weights: Array) -> None:
    """Write the weighted sum of the differences along the last axis of ``states`` to ``out``."""
    has_land = check_tile(states, name, "The input")
    total = np.zeros(out.shape)
    # A matrix product would round each point in its own way. This loop does the same operations
    # at every point, so zeros stay zero and copies stay equal, whatever the chunks are.
    for index in range(weights.shape[-1]):
        change = np.subtract(states[..., index + 1], states[..., index], dtype=np.float64)
        total += weights[..., index] * (np.nan_to_num(change) if has_land else change)
    out[...] = np.where(np.isnan(states[..., -1]), np.nan, total) if has_land else total


def _combinations(description: Description, time: str, weights: xr.Variable) -> Fields:
    """Return the sums of the differences along ``time``, one for each row of ``weights``."""
    layout, fields = description.layout, {}
    for field in layout.fields:
        states = renamed(description.fields[field.name], time, _TIME)
        if states.chunks:  # A task needs all times, so it gets fewer points if they are many.
            states = states.chunk(dict.fromkeys(field.sizes, "auto") | {_TIME: -1})
        tiling = replace(layout.tiling(field), joined=False)
        values = tiling.map(partial(_combine_tile, field.name), states, weights)
        fields[field.name] = values.transpose(..., "member", *field.sizes)
    return fields


def _checked_sizes(sizes: Array) -> Array:
    if not sizes.all():
        raise ValueError(
            "The states are equal wherever the norm measures, so their differences are zero. "
            "Give states from different times of a run."
        )
    return sizes


def _of_size_one(vectors: Description, norm: Norm | None) -> xr.Dataset:
    """Return the vectors with the size 1. This is the step that refuses equal states."""
    layout, fields = vectors.layout, vectors.fields
    sizes = BoundNorm(norm, vectors.grid).tiled_norm.sums(fields).size
    factor = 1 / finalize(_checked_sizes, sizes)
    return layout.label(multiplied(layout, fields, dict.fromkeys(fields, factor), overwrite=True))


def _with_positions(grid: Grid) -> list[str]:
    """Return the names of the variables whose horizontal positions are known."""
    names = []
    for field in grid.layout.fields:
        with suppress(ValueError):
            grid.coordinates(field, _PURPOSE)
            names.append(field.name)
    return names


def _diversified(vectors: Description, rng: Seed) -> xr.Dataset:
    """Multiply each vector but the first by a smooth field of its own."""
    layout, names = vectors.layout, _with_positions(vectors.grid)
    width = np.ptp(vectors.grid.sites(_PURPOSE, names).points, axis=0).max() if names else 0
    if not width > 0:
        raise ValueError(
            "Two states have one difference, so all vectors would be parallel, and the grid has "
            "no positions for smooth fields that would set them apart. Give more states, ask for "
            "one member, or add coordinates of latitude and longitude, or of x and y."
        )
    perturbed = spbv(
        vectors.data,
        fast=names,
        correlation=float(width) / _LENGTHS_PER_WIDTH,
        norm=Norm(scale=1.0),  # Any norm serves, since the vectors get their size afterwards.
        rng=rng,
        dim=list(layout.state_sizes),
        member_dim="member",
        shared=True,
    )
    is_first = xr.Variable("member", np.arange(layout.batch["member"]) == 0)
    others = layout.by_field(perturbed)
    return layout.label(
        {name: values.where(is_first, others[name]) for name, values in vectors.fields.items()}
    )


@by_node
def difference_vectors(
    states: Data,
    delta: Delta,
    members: int | None = None,
    *,
    norm: Norm | None = None,
    rng: Seed = None,
    dim: Dims = None,
) -> Data:
    r"""Vectors from a model's own changes in time: a cold start that the model keeps.

    .. math:: b_n = \delta\, d_n / \|d_n\|, \qquad
        d_n = \sum_k \xi_{nk}\, (x_{k+1} - x_k), \qquad \xi_{nk} \sim N(0, 1)

    Unlike white noise, they keep every linear constraint of the states: walls, periodic faces,
    time levels and balances.

    There may be more members than states. They then have no more directions than there are
    differences; `spbv` with ``shared=True`` adds some. Two states would give parallel vectors, so
    in that case all but the first are multiplied by a smooth field each, as by
    ``spbv(5, shared=True)``, whose correlation length is a tenth of the domain's width (on the
    globe, of its diameter). That needs horizontal positions, and it disturbs the balances.

    Parameters
    ----------
    states : Dataset or DataArray
        At least two states :math:`x_k` along time, in any order. The last gives the vectors their
        land, and their layers if those change. A difference counts as zero where either of its
        states has land.
    delta : float, sequence of float, DataArray, Dataset or mapping
        The size, as for `rescale`. Every delta gets the same directions.
    members : int, optional
        Number of vectors. By default there are as many as differences.
    norm, rng, dim
        As for `rescale`.

    Returns
    -------
    Dataset or DataArray
        The vectors along ``member``, without a time.

    See Also
    --------
    random_vectors : White noise, which keeps none of the model's balances.
    breed : Takes the result as ``start=``.

    Examples
    --------
    >>> states = xr.DataArray([[0.0, 1, 2], [0, 2, 1], [0, 4, 3]], dims=("time", "x"))
    >>> vectors = states.bred.difference_vectors(0.5, members=4, rng=0)
    >>> vectors.bred.norm().values, bool(vectors.isel(x=0).any())
    (array([0.5, 0.5, 0.5, 0.5]), False)
    """
    labels, time = _in_order_of_time(read(states))
    description = Description.of(labels, dim=dim, along=time)
    differences = labels.data.sizes[time] - 1
    members = differences if members is None else count("members", members)
    last: Layout = _at_last_time(description.layout, time)
    streams = streams_of(rng)
    fits_in_memory([members, differences, *last.batch.values()], float, "Ask for fewer members.")
    frame = last.frame.assign_coords(member=member_labels(members))
    times = labels.time.labels if labels.time and labels.time.dim else np.arange(differences + 1)
    weights = _weights(streams, streams.of_new_members(last, frame.variables["member"]), times[1:])
    described = partial(describe, dim=list(last.state_sizes), member_dim="member")
    vectors = last.label(_combinations(description, time, weights), frame, kind=_KIND)
    vectors = _of_size_one(described(vectors), norm)
    if differences == 1 and members > 1:
        vectors = _diversified(described(vectors), rng)
    result = rescaled(described(vectors), None, delta, norm, "each", 0.0, None)
    return finish(states, result, "difference_vectors", norm=norm, rng=rng)
