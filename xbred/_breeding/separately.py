"""Rescale parts of a state each on its own."""

from dataclasses import dataclass

import numpy as np

from .._common.checks import listing
from .._grid.grid import Grid
from .._norms.metric import FlatMetric
from .._state.valid_points import ValidPoints
from .groups import InGroups, group_numbers
from .schemes import RESCALING_SCHEMES, Rescaler, RescalingScheme

_WORDS = ("variable", "level", "hemisphere")


@dataclass(frozen=True, init=False, repr=False)
class Separately(RescalingScheme):
    r"""A ``how=`` that brings each part of a vector to the size ``delta`` on its own.

    .. math:: b'_p = \delta_p\, b_p / \|b_p\|

    A ``delta`` by variable or by level gives each part :math:`p` a size of its own.

    Parameters
    ----------
    *by : str
        Any of ``"variable"``, ``"level"``, ``"hemisphere"`` and the names of state dimensions.
        A hemisphere is measured poleward of 20 degrees, and the two factors are blended linearly
        across the tropics.

    Examples
    --------
    >>> vector = xr.Dataset({"u": ("z", [3.0, -1.0]), "q": ("z", [1e-3, 4e-3])})
    >>> vector.bred.rescale(2, how=xbred.Separately("variable", "z")).u.values
    array([ 2., -2.])
    """

    by: tuple[str, ...]

    def __init__(self, *by: str) -> None:
        if not by or not all(isinstance(word, str) for word in by):
            raise TypeError(f"Separately takes some of {listing(_WORDS)}, or dimensions; not {by}.")
        object.__setattr__(self, "by", by)

    def __repr__(self) -> str:
        return f"Separately({', '.join(map(repr, self.by))})"

    def _dims(self, grid: Grid) -> dict[str, tuple[str, ...]]:
        """For each variable, the dimensions along which it is split."""
        layout = grid.layout
        if unknown := [word for word in self.by if word not in (*_WORDS, *layout.state_sizes)]:
            raise ValueError(
                f"Separately names {listing(unknown)}, which is none of {listing(_WORDS)} and none "
                f"of the state dimensions {listing(layout.state_sizes)}."
            )
        named = set(self.by)
        if "variable" in named:
            named |= set(layout.stacked_names)
        if "level" in named:
            levels = {found.value for field in layout.fields if (found := grid.vertical(field))}
            if not levels and "level" not in layout.state_sizes:
                raise ValueError(
                    f"Separately('level') found no vertical dimension among "
                    f"{listing(layout.state_sizes)}. Pass the dimension's own name."
                )
            named |= levels
        return {field.name: tuple(sorted(named & set(field.sizes))) for field in layout.fields}

    def _in_groups(self, grid: Grid) -> InGroups:
        """The scheme for one grid, with the amplitude 1 everywhere."""
        layout, apart = grid.layout, "variable" in self.by
        groups = group_numbers(layout, self._dims(grid), apart)
        hemispheres = "hemisphere" in self.by
        return InGroups(
            RESCALING_SCHEMES["each"], groups, np.ones(layout.size), not apart, hemispheres
        )

    def _prepare(
        self, grid: Grid, valid: ValidPoints, metric: FlatMetric, members: int
    ) -> Rescaler:
        return self._in_groups(grid)._prepare(grid, valid, metric, members)
