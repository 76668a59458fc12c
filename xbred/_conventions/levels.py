"""Find which levels of the full column are left in a file that was cut."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._kernels.arrays import Array
from .source import Source
from .staggering import Misfit

# A level lies in the middle of its layer. If every other interface was cut out, all levels lie a
# quarter of the thickness to one side, so the limit is between the two.
_OFF_CENTRE = 0.15


@dataclass(frozen=True)
class Selection:
    """The ``indices`` of a file's levels among the ``count`` levels that its grid describes."""

    indices: Array
    count: int


# A LevelFinder gives the selection along a vertical dimension, or None where no labels tell it.
LevelFinder: TypeAlias = Callable[[Source, str], Selection | None]


def within_layers(centres: Array, interfaces: Array, *, centred: bool = True) -> Selection:
    """The layer that each level lies in; with ``centred``, the levels must be at the middles."""
    if interfaces.size > 1:
        middles = (interfaces[1:] + interfaces[:-1]) / 2
        with np.errstate(all="ignore"):
            # An offset is in units of the layer's thickness, so a level is inside below 0.5.
            offsets = (centres[:, None] - middles) / np.diff(interfaces)
        layers = abs(offsets).argmin(axis=1)
        nearest = offsets[np.arange(centres.size), layers]
        if (abs(nearest) < 0.5).all() and (not centred or abs(np.median(nearest)) < _OFF_CENTRE):
            return Selection(layers, middles.size)
    raise Misfit("the file lacks the interfaces of some of its levels")


def with_equal_labels(pattern: str) -> LevelFinder:
    """A `LevelFinder` that matches the depths of a file with those of a grid file.

    In both, the depths are variables whose names match ``pattern``.
    """

    def selection(source: Source, level: str) -> Selection | None:
        for labels in source.profiles(pattern, [source.data], along=level):
            for column in source.profiles(pattern, source.grids):
                # One file may hold in single precision what the other holds in double.
                equal = np.isclose(labels[:, None], column, rtol=1e-5)
                if (equal.sum(axis=1) == 1).all():
                    return Selection(equal.argmax(axis=1), column.size)
        return None

    return selection
