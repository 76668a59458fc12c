"""The plane, with coordinates x and y that may wrap round."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.evidence import Fact
from .._kernels.arrays import Array
from .._metadata.units import in_kilometres
from .._state.layout import Field
from .grid_coordinates import GridCoordinates
from .layers import vertical_evidence
from .surface import FieldSites, Surface, broadcast_flat

Axis: TypeAlias = Literal["x", "y"]

AXES: tuple[Axis, ...] = ("x", "y")
# This attribute holds the period of a coordinate, in its units. Ferret and Iris use the same name.
PERIOD = "modulo"


def axis_evidence(name: str, variable: xr.Variable, axis: Axis) -> str | None:
    """What marks a variable as an x or a y of the plane, if anything."""
    attrs = variable.attrs
    # Longitudes and latitudes have the axes X and Y too, but angles are no positions on a plane.
    if str(attrs.get("units", "")).lower().startswith(("deg", "rad")):
        return None
    if attrs.get("standard_name") == (standard := f"projection_{axis}_coordinate"):
        return f"standard_name {standard!r}"
    if attrs.get("axis") == axis.upper():
        return f"axis {axis.upper()!r}"
    return "its name" if name.lower() == axis else None


def find_axis(grid_coords: GridCoordinates, field: Field, axis: Axis) -> Fact[str] | None:
    """The name of a field's x or y, if it has one."""
    candidates = {
        name: evidence
        for name, variable in grid_coords.on(field).items()
        if (evidence := axis_evidence(name, variable, axis))
    }
    # More dimensions win, and then an attribute wins over a mere name.
    ranks = {
        name: (len(grid_coords.dims(name)), candidates[name] != "its name") for name in candidates
    }
    best = [name for name in candidates if ranks[name] == max(ranks.values())]
    if len(best) > 1:
        raise ValueError(f"{listing(best)} could each be the {axis} axis. Drop all but one.")
    return Fact(best[0], candidates[best[0]]) if best else None


def _period(grid_coords: GridCoordinates, names: list[str]) -> float:
    """The period of an axis, or 0 if it does not wrap round.

    ``names`` are the fields' coordinates along that axis, which differ on a staggered grid. The
    first with the attribute `PERIOD` decides. The period must be a number no smaller than the range
    of the values, and is returned in kilometres if the coordinate has units of length.
    """
    for name in names:
        if (stated := grid_coords.variables[name].attrs.get(PERIOD)) is None:
            continue
        if (
            np.asarray(stated).dtype.kind not in "fiu"
            or not np.ptp(grid_coords.read(name).values) <= stated
        ):
            raise ValueError(
                f"The attribute {PERIOD} of {name!r} is {stated!r}, which is no period of its "
                f"values. Set it with .bred.standardize(periodic={{{name!r}: length}})."
            )
        return float(stated) * (in_kilometres(grid_coords.variables[name].attrs.get("units")) or 1)
    return 0.0


@dataclass(frozen=True)
class Plane(Surface):
    """A plane, or with one axis a line.

    The *points* are the positions in `FieldSites`. They are in kilometres if the coordinates have
    units of length, and else in the coordinates' own units.

    Attributes
    ----------
    kilometres : For each axis, the kilometres in one unit of its coordinate; None if that is no
        unit of length.
    periods : For each axis, its period in the units of the points, or 0.
    """

    kilometres: dict[Axis, float | None]
    periods: dict[Axis, float]

    @classmethod
    def of(cls, grid_coords: GridCoordinates) -> "Plane | None":
        """The plane of a state, if any of its variables varies along an x or a y."""
        names: dict[Axis, list[str]] = {}
        for axis in AXES:
            candidates = (
                find_axis(grid_coords, field, axis) for field in grid_coords.layout.fields
            )
            if varying := [
                fact.value for fact in candidates if fact and grid_coords.dims(fact.value)
            ]:
                names[axis] = varying
        units = {axis: grid_coords.variables[names[axis][0]].attrs.get("units") for axis in names}
        kilometres = {axis: in_kilometres(units[axis]) for axis in names}
        if len({factor is None for factor in kilometres.values()}) > 1:
            first_names = [names[axis][0] for axis in names]
            raise ValueError(
                f"Only one of {listing(first_names)} has units of length, so "
                "distances are unknown. Give both units of length, or neither."
            )
        periods = {axis: _period(grid_coords, names[axis]) for axis in names}
        return cls(kilometres, periods) if names else None

    def __str__(self) -> str:
        unit = "km" if any(self.kilometres.values()) else "the coordinates' own units"
        wraps = [f"{axis} after {length:g}" for axis, length in self.periods.items() if length]
        edges = f"periodic in {' and '.join(wraps)}" if wraps else "not periodic"
        return f"a {'plane' if len(self.periods) > 1 else 'line'}, {edges}, with lengths in {unit}"

    @property
    def period(self) -> Array | None:
        """The period of each axis, with 0 where it does not wrap; None if no axis wraps."""
        return np.array(list(self.periods.values())) if any(self.periods.values()) else None

    def coordinates(
        self, grid_coords: GridCoordinates, field: Field, purpose: str
    ) -> Fact[tuple[str, ...]]:
        """The names of a field's x and y. ``purpose`` says in an error what needed them."""
        # A dimension named x or y must have labels too, or it would pass for a stack of levels.
        needed = [axis for axis in AXES if axis in self.periods or axis in field.sizes]
        facts = []
        for axis in needed:
            if not (fact := find_axis(grid_coords, field, axis)):
                raise ValueError(
                    f"{purpose} needs a coordinate {axis!r}, and none lies on the dimensions "
                    f"{listing(field.sizes)} of {field.name!r}. Assign one of that name, or with "
                    f"the attribute axis={axis.upper()!r}."
                )
            facts.append(fact)
        evidence = ", ".join(f"{fact.value} by {fact.evidence}" for fact in facts)
        return Fact(tuple(fact.value for fact in facts), evidence)

    def factor(self, grid_coords: GridCoordinates, name: str, axis: Axis) -> float:
        """The factor that takes the coordinate ``name`` to the units of the points.

        A coordinate without units of length is taken to have those of the plane's axis.
        """
        stated = in_kilometres(grid_coords.variables[name].attrs.get("units"))
        of_axis = self.kilometres[axis]
        return (stated or of_axis) if of_axis else 1.0

    def field_sites(self, grid_coords: GridCoordinates, field: Field, purpose: str) -> FieldSites:
        """The points of a field's x and y, wrapped into one period."""
        names = self.coordinates(grid_coords, field, purpose).value
        axes = dict(zip(self.periods, names, strict=False))
        lengths = [
            grid_coords.read(name) * self.factor(grid_coords, name, a) for a, name in axes.items()
        ]
        sizes, values = broadcast_flat(*lengths)
        # On a line, a further dimension could be an unmarked y, so it must be known as vertical.
        others = [dim for dim in field.sizes if dim not in sizes and len(axes) == 1]
        if unknown := [dim for dim in others if not vertical_evidence(grid_coords, field, dim)]:
            raise ValueError(
                f"{purpose} needs to know what {listing(unknown)} of {field.name!r} is. Give it "
                "a coordinate with the attribute axis='X', 'Y' or 'Z'."
            )
        for number, period in enumerate(self.periods.values()):
            if period:
                # For a tiny negative number, % rounds up to the period. A second % makes that 0.
                values[number] = values[number] % period % period
        return FieldSites(names, sizes, np.nan_to_num(np.stack(values, axis=-1)))
