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
PERIOD = "modulo"  # the attribute, as Ferret and Iris know it, in the coordinate's own units


def axis_evidence(name: str, variable: xr.Variable, axis: Axis) -> str | None:
    """What marks a variable as an x or a y of the plane, if anything."""
    attrs = variable.attrs
    if str(attrs.get("units", "")).lower().startswith(("deg", "rad")):
        return None
    if attrs.get("standard_name") == (standard := f"projection_{axis}_coordinate"):
        return f"standard_name {standard!r}"
    if attrs.get("axis") == axis.upper():
        return f"axis {axis.upper()!r}"
    return "its name" if name.lower() == axis else None


def find_axis(grid_coords: GridCoordinates, field: Field, axis: Axis) -> Fact[str] | None:
    """The name of a field's x or y, if it has one."""
    found = {
        name: evidence
        for name, variable in grid_coords.on(field).items()
        if (evidence := axis_evidence(name, variable, axis))
    }
    ranks = {name: (len(grid_coords.dims(name)), found[name] != "its name") for name in found}
    best = [name for name in found if ranks[name] == max(ranks.values())]
    if len(best) > 1:
        raise ValueError(f"{listing(best)} could each be the {axis} axis. Drop all but one.")
    return Fact(best[0], found[best[0]]) if best else None


def _period(grid_coords: GridCoordinates, names: list[str]) -> float:
    """The period of an axis in the units of the first of its coordinates to state one, or 0."""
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

    Attributes
    ----------
    kilometres : For each axis, how many there are in a unit of its coordinate; else None.
    periods : For each axis, its period in the units of the points, or 0.
    """

    kilometres: dict[Axis, float | None]
    periods: dict[Axis, float]

    @classmethod
    def of(cls, grid_coords: GridCoordinates) -> "Plane | None":
        """The plane of a state, if any of its variables varies along an x or a y."""
        names: dict[Axis, list[str]] = {}
        for axis in AXES:
            found = (find_axis(grid_coords, field, axis) for field in grid_coords.layout.fields)
            if varying := [fact.value for fact in found if fact and grid_coords.dims(fact.value)]:
                names[axis] = varying
        units = {axis: grid_coords.variables[names[axis][0]].attrs.get("units") for axis in names}
        kilometres = {axis: in_kilometres(units[axis]) for axis in names}
        if len({factor is None for factor in kilometres.values()}) > 1:
            raise ValueError(
                f"Only one of {listing(own[0] for own in names.values())} has units of length, so "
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
        """The periods of the axes."""
        return np.array(list(self.periods.values())) if any(self.periods.values()) else None

    def coordinates(
        self, grid_coords: GridCoordinates, field: Field, purpose: str
    ) -> Fact[tuple[str, ...]]:
        """The x and the y."""
        # An unlabelled y would pass for a stack of levels.
        needed = [axis for axis in AXES if axis in self.periods or axis in field.sizes]
        found = []
        for axis in needed:
            if not (fact := find_axis(grid_coords, field, axis)):
                raise ValueError(
                    f"{purpose} needs a coordinate {axis!r}, and none lies on the dimensions "
                    f"{listing(field.sizes)} of {field.name!r}. Assign one of that name, or with "
                    f"the attribute axis={axis.upper()!r}."
                )
            found.append(fact)
        evidence = ", ".join(f"{fact.value} by {fact.evidence}" for fact in found)
        return Fact(tuple(fact.value for fact in found), evidence)

    def factor(self, grid_coords: GridCoordinates, name: str, axis: Axis) -> float:
        """What takes a coordinate to the units of the points. Without units it has the grid's."""
        own, grids = (
            in_kilometres(grid_coords.variables[name].attrs.get("units")),
            self.kilometres[axis],
        )
        return (own or grids) if grids else 1.0

    def field_sites(self, grid_coords: GridCoordinates, field: Field, purpose: str) -> FieldSites:
        """The points of a field's x and y, wrapped into one period."""
        names = self.coordinates(grid_coords, field, purpose).value
        axes = dict(zip(self.periods, names, strict=False))
        lengths = [
            grid_coords.read(name) * self.factor(grid_coords, name, a) for a, name in axes.items()
        ]
        sizes, values = broadcast_flat(*lengths)
        others = [dim for dim in field.sizes if dim not in sizes and len(axes) == 1]
        if unknown := [dim for dim in others if not vertical_evidence(grid_coords, field, dim)]:
            raise ValueError(
                f"{purpose} needs to know what {listing(unknown)} of {field.name!r} is. Give it "
                "a coordinate with the attribute axis='X', 'Y' or 'Z'."
            )
        for number, period in enumerate(self.periods.values()):
            if period:  # twice, since a tiny negative number rounds up to the period
                values[number] = values[number] % period % period
        return FieldSites(names, sizes, np.nan_to_num(np.stack(values, axis=-1)))
