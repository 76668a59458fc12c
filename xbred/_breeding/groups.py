"""Apply a scheme to groups of values, each with an amplitude of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._grid.grid import Grid
from .._kernels import status
from .._kernels.arrays import Array
from .._norms.metric import FlatMetric
from .._state.layout import Layout
from .._state.valid_points import ValidPoints
from .._state.whole_states import flat_index
from .schemes import RESCALING_SCHEMES, Rescaler, RescalingScheme, sides_of


def _group_sizes(metric: FlatMetric, groups: Array, vector: Array) -> Array:
    """The size of each group of a vector's values, measured alone."""
    scaled, weights = vector / metric.scale, metric.weights
    if metric.kind == "geometric":
        weights = weights * (scaled != 0)
        totals = np.bincount(groups, weights)
        logs = np.bincount(groups, weights * np.log(np.abs(np.where(weights > 0, scaled, 1))))
        return np.where(totals > 0, np.exp(logs / np.where(totals > 0, totals, 1)), 0)
    squares = np.bincount(groups, weights * scaled**2)
    return np.sqrt(
        squares if metric.kind == "euclidean" else squares / np.bincount(groups, weights)
    )


@dataclass(frozen=True)
class InGroups(RescalingScheme):
    """Applies a scheme to each group of values on its own, and then multiplies by ``amplitude``.

    ``groups`` and ``amplitude`` have one entry for each value of the flat state.
    """

    inner: RescalingScheme
    groups: Array
    amplitude: Array
    _sums_variables: bool
    hemispheres: bool = False

    def _prepare(
        self, grid: Grid, valid: ValidPoints, metric: FlatMetric, members: int
    ) -> Rescaler:
        _, groups = np.unique(self.groups[valid.index], return_inverse=True)
        amplitude = self.amplitude[valid.index]
        if not (amplitude > 0).all():
            raise ValueError("delta must be positive wherever the state is not land.")
        sides: list[tuple[Any, Any]] = (
            sides_of(grid, valid, metric) if self.hemispheres else [(True, 1.0)]
        )
        halves = [(metric.within(part), reach) for part, reach in sides]
        measured = np.all([np.bincount(groups, own.weights) > 0 for own, _ in halves], axis=0)
        if not measured.all():
            name = valid.name_at(int(np.argmin(measured[groups])))
            raise ValueError(
                f"A part of {name!r} is to get a size of its own, but the norm does not measure "
                "it. Use a norm with no region and no zero weights."
            )
        if self.inner is RESCALING_SCHEMES["each"]:
            return Rescaler(partial(_each_group, halves, groups, amplitude))
        parts = []
        for columns in np.split(
            np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1]
        ):
            own = FlatMetric(metric.kind, metric.weights[columns], metric.scale[columns])
            parts.append((columns, own, self.inner._prepare(grid, valid, own, members)))
        return Rescaler(partial(_part_by_part, parts, amplitude))


def _each_group(
    halves: list[tuple[FlatMetric, Any]],
    groups: Array,
    amplitude: Array,
    vectors: Array,
    delta: float,
    *_: Array,
) -> int:
    for vector in vectors:
        sizes = [(_group_sizes(metric, groups, vector), reach) for metric, reach in halves]
        if not all(own.all() for own, _ in sizes):
            return status.ZERO_VECTOR
        vector *= delta * amplitude * sum(reach / own[groups] for own, reach in sizes)
    return status.DONE


def _part_by_part(
    parts: list[tuple[Array, FlatMetric, Rescaler]],
    amplitude: Array,
    vectors: Array,
    delta: float,
    *_: Array,
) -> int:
    for columns, metric, rescaler in parts:
        own = np.ascontiguousarray(vectors[:, columns])
        if (code := rescaler.run(own, delta, metric.factors, metric.powers)) != status.DONE:
            return code
        vectors[:, columns] = own * amplitude[columns]
    return status.DONE


def group_numbers(layout: Layout, dims: Mapping[str, Sequence[str]], by_variable: bool) -> Array:
    """For each value of the flat state, the number of its part.

    Variables that are split along the same ``dims`` share their parts, unless ``by_variable``.
    """
    parts, firsts, count = [], dict[object, int](), 0
    for field in layout.fields:
        numbers = flat_index({dim: field.sizes[dim] for dim in dims[field.name]})
        first = firsts.setdefault(field.name if by_variable else numbers.dims, count)
        parts.append(field.spread(numbers) + first)
        count += numbers.size
    return np.concatenate(parts)
