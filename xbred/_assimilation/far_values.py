"""A warning of observations that no forecast could come near, such as a code for gaps."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._common.errors import warn
from .._kernels.arrays import Array
from .._observing.cells import are_gap_codes
from .._state.valid_points import ValidPoints

# These count expected innovations. The first is enough for a value that looks like a usual slip.
# Gross errors of real instruments stay below the second. Beyond the third, it no longer matters
# whether the field has such a value somewhere else.
_SUSPECT, _FAR, _ABSURD = 15, 100, 1000
_MARGIN = 0.1  # of the range of a field, by which an ordinary value may leave that range


@dataclass(frozen=True)
class FarValues:
    """Warns once for each observed variable.

    Attributes
    ----------
    names : The observed variables.
    inflation : The factor on the forecast's variance.
    columns : Where each of the state's variables lies among the valid points, if those are known.
    told : The variables that have had their warning.
    """

    names: list[str]
    inflation: float
    columns: dict[str, slice] = field(default_factory=dict)
    told: set[str] = field(default_factory=set)

    def among(self, valid: ValidPoints) -> "FarValues":
        """The same check for whole states without their land."""
        columns = {item.name: item.span for item in valid.layout.fields}
        if not isinstance(index := valid.index, slice):
            columns = {
                name: slice(*np.searchsorted(index, [span.start, span.stop]))
                for name, span in columns.items()
            }
        return replace(self, columns=columns)

    def check(
        self,
        states: Array,
        predicted: Array,
        observed: Array,
        std: Array,
        groups: Array,
        squares: Array,
    ) -> None:
        """Compare observations with the (member, ...) forecast ``states`` and ``predicted``.

        A large innovation alone may come from a filter that has lost track, or from a front in the
        wrong place. So the value must also lie outside all that the field has anywhere.
        ``squares``, the squared innovations in units of ``std``, give a quick way out.
        """
        if squares.max() <= _SUSPECT**2:
            return
        misses = np.abs(observed - predicted.mean(axis=0))
        # The spread is worked out only for the few that are far by their error alone.
        if not (suspects := np.flatnonzero(misses > _SUSPECT * std)).size:
            return
        spread = self.inflation**0.5 * predicted[:, suspects].std(axis=0, ddof=1)
        expected = np.hypot(std[suspects], spread)
        distances = misses[suspects] / expected
        suspects, distances = suspects[distances > _SUSPECT], distances[distances > _SUSPECT]
        for group in np.unique(groups[suspects]):
            if (name := self.names[group]) in self.told:
                continue
            rows, apart = (array[groups[suspects] == group] for array in (suspects, distances))
            forecast = (
                states[:, self.columns[name]]
                if name in self.columns
                else predicted[:, groups == group]
            )
            low, high, values = np.nanmin(forecast), np.nanmax(forecast), observed[rows]
            margin = _MARGIN * (high - low)
            is_outside = (values < low - margin) | (values > high + margin)
            is_celsius = np.abs(misses[rows] - 273.15) < 20  # Or it is kelvin against Celsius.
            is_code = are_gap_codes(values)
            is_far = (is_outside & (is_celsius | (apart > _FAR))) | is_code | (apart > _ABSURD)
            if is_far.any():
                self.told.add(name)
                worst = rows[is_far][apart[is_far].argmax()]
                warn(
                    f"{is_far.sum()} observations of {name!r} are far beyond all expectation, and "
                    f"are assimilated: one is {observed[worst]:.6g} where the forecast has "
                    f"{predicted[:, worst].mean():.6g}, which is {apart[is_far].max():.0f} times "
                    "the expected difference. Mark gaps with NaN, state the units, or pass "
                    "reject=."
                )
