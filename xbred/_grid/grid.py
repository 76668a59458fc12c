"""One interface to a state's positions, cell sizes and layers, on any surface."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import xarray as xr

from .._common.checks import listing
from .._common.evidence import Fact
from .._common.messages import STANDARDIZE, Remedy
from .._metadata.variables import POSITIONS, TIME_LEVEL, position_evidence
from .._state.layout import Field, Layout
from .areas import Area, area_on_plane, area_on_sphere, cell_measure, stated_area
from .grid_coordinates import GridCoordinates
from .layers import AFTER_ARITHMETIC, find_vertical, layer_shares, pressure_of
from .plane import AXES, PERIOD, Plane, axis_evidence
from .ring import Ring
from .sites import Sites
from .sphere import Sphere, find_position, is_rotated, position
from .surface import Surface


@dataclass(frozen=True)
class Grid:
    """The grid of a layout. Each fact is read when it is first needed."""

    grid_coords: GridCoordinates

    @classmethod
    def of(cls, layout: Layout) -> "Grid":
        """The grid of a layout. Where the grid moves, this is the one with the grid index 0."""
        return cls(GridCoordinates(layout))

    @property
    def layout(self) -> Layout:
        """The layout of the state that lies on this grid."""
        return self.grid_coords.layout

    def at(self, grid_index: int) -> "Grid":
        """The grid with another grid index, which counts through `Layout.moving_dims`."""
        return (
            self
            if grid_index == self.grid_coords.grid_index
            else Grid(replace(self.grid_coords, grid_index=grid_index))
        )

    @cached_property
    def surface(self) -> Surface:
        """The surface that the state lies on.

        It is a ring if there are sectors and no latitudes, and the sphere if latitudes vary.
        Otherwise it is a plane, if there is an x or a y. The sphere is also the last resort, so
        that the error of a verb that needs positions asks for a latitude.
        """
        grid_coords, layout = self.grid_coords, self.layout
        candidates = (find_position(grid_coords, field, "latitude") for field in layout.fields)
        latitudes = [fact.value for fact in candidates if fact]
        if "sector" in layout.state_sizes and not latitudes:
            return Ring.of(layout)
        # A period on x or y says that the model runs on a plane, whatever latitudes it has.
        wraps = any(
            PERIOD in variable.attrs and any(axis_evidence(name, variable, axis) for axis in AXES)
            for name, variable in grid_coords.variables.items()
        )
        on_sphere = any(grid_coords.dims(name) for name in latitudes) and not wraps
        sphere = Sphere.of(grid_coords)
        if on_sphere or sphere.is_adrift or sphere.pole:
            return sphere
        return Plane.of(grid_coords) or sphere

    def coordinates(self, field: Field, purpose: str) -> Fact[tuple[str, ...]]:
        """The names of a variable's horizontal positions."""
        return self.surface.coordinates(self.grid_coords, field, purpose)

    def sites(self, purpose: str, names: Collection[str] | None = None) -> Sites:
        """The positions of all state variables, or of those in ``names``."""
        fields = [field for field in self.layout.fields if names is None or field.name in names]
        return Sites.of(self.surface, self.grid_coords, fields, purpose)

    def site_sizes(self, field: Field, purpose: str) -> dict[str, int]:
        """The dimensions of a variable's sites, in the order in which those are numbered."""
        names = self.coordinates(field, purpose).value
        if isinstance(self.surface, Ring):
            return self.surface.field_sites(self.grid_coords, field, purpose).sizes
        return {dim: field.sizes[dim] for name in names for dim in self.grid_coords.dims(name)}

    def sites_of(self, other: Layout, purpose: str) -> Sites:
        """The positions of other data, such as observations, on this grid's surface."""
        return Sites.of(self.surface, GridCoordinates(other), other.fields, purpose)

    def latitude(self, field: Field, purpose: str) -> xr.Variable:
        """A variable's latitude in degrees."""
        return position(self.grid_coords, field, "latitude", purpose)

    def pressure(self, field: Field) -> xr.Variable:
        """A variable's air pressure in pascals."""
        return pressure_of(self.grid_coords, field)

    def area(self, field: Field, purpose: str = "Area weighting") -> Fact[Area]:
        """A variable's cell areas."""
        if stated := stated_area(self.grid_coords, field):
            return stated
        if isinstance(self.surface, Plane):
            return area_on_plane(self.surface, self.grid_coords, field, purpose)
        return area_on_sphere(self.grid_coords, field, purpose)

    def horizontal_dims(self, field: Field) -> set[str]:
        """The dimensions of a variable that are known to be horizontal."""
        dims = {dim for dim in field.sizes if dim.lower() in ("lon", "longitude", "sector", "fast")}
        for name, variable in self.grid_coords.on(field).items():
            if (
                variable.attrs.get("standard_name") == "cell_area"
                or any(is_rotated(name, variable, key) for key in POSITIONS)
                or name == cell_measure(self.grid_coords, field, "area")
                or any(position_evidence(name, variable, key) for key in POSITIONS)
                or any(axis_evidence(name, variable, axis) for axis in AXES)
            ):
                dims.update(self.grid_coords.dims(name))
        return dims

    def vertical(self, field: Field) -> Fact[str] | None:
        """A variable's vertical dimension, if it shows one."""
        return find_vertical(self.grid_coords, field, self.horizontal_dims(field))

    def layers(self, field: Field, *, by_mass: bool = False) -> Fact[xr.Variable] | None:
        """Each layer's share of a variable's column; None if the variable has no layers."""
        horizontal = self.horizontal_dims(field)
        shares = layer_shares(self.grid_coords, field, horizontal, by_mass=by_mass)
        long_names = {
            name: item.attrs.get("long_name") for name, item in self.grid_coords.variables.items()
        }
        known = {*horizontal, *self.layout.stacked_names}
        others = [
            dim for dim in field.sizes if dim not in known and long_names.get(dim) != TIME_LEVEL
        ]
        # An unexplained dimension may hold levels. It is refused only if it has more than two,
        # since the heights of two levels would not weight them differently.
        unknown = [dim for dim in others if field.sizes[dim] > 2]
        if shares is None and horizontal and unknown:
            raise ValueError(
                f"The layers of {field.name!r} are unknown: nothing says what {listing(unknown)} "
                "is. If it is vertical, give it a coordinate of pressure, depth or height with its "
                "units; for a model's file, "
                + STANDARDIZE
                + "."
                + Remedy(" Else pass the weights as a DataArray.")
                + AFTER_ARITHMETIC
            )
        return shares
