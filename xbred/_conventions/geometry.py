"""Follow a convention's recipes, and give each horizontal grid its CF coordinates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._common.evidence import Fact
from .._grid.plane import PERIOD
from .._labels.roles import Roles
from .._labels.units import in_kilometres
from .declaration import Convention, Stagger, matching
from .source import Source
from .staggering import Misfit, Rule, onto, renamed, resized

_POSITION_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east"}
_RULES: dict[str, Rule] = {
    "longitude": "longitude",
    "sea": "sea",
    "area": "size",
    "thickness": "size",
}


def _dims_of(stagger: Stagger, data: xr.Dataset) -> tuple[str, ...] | None:
    for name in matching(stagger.variables, data.data_vars):
        if data.variables[name].ndim >= stagger.rank:
            return tuple(map(str, data.variables[name].dims[-stagger.rank :]))
    shapes = [set(variable.dims) for variable in data.variables.values()]
    return next((dims for dims in stagger.dims if any(set(dims) <= own for own in shapes)), None)


def with_own_dims(data: xr.Dataset, convention: Convention) -> xr.Dataset:
    """Give a dimension of its own to each staggered grid that has the very ones of the centres."""
    centres, *others = convention.staggers
    if not matching(centres.variables, data.data_vars):
        return data
    shared = _dims_of(centres, data)
    for stagger in others:
        if shared and stagger.shift and _dims_of(stagger, data) == shared:
            names = {shared[stagger.shift]: f"{shared[stagger.shift]}_{stagger.name}"}
            own = matching(stagger.variables, data.data_vars)
            data = data.assign({name: renamed(data.variables[name], names) for name in own})
    return data


@dataclass(frozen=True)
class Horizontal:
    """One staggered grid as a file has it."""

    convention: Convention
    stagger: Stagger
    sizes: dict[str, int]
    source: Source

    @classmethod
    def all_of(cls, convention: Convention, source: Source) -> list["Horizontal"]:
        """The grids that occur in a file. Of two with the same dimensions, the staggered counts."""
        found = {}
        for stagger in convention.staggers:
            if dims := _dims_of(stagger, source.data):
                sizes = {dim: source.data.sizes[dim] for dim in dims}
                found[dims] = cls(convention, stagger, sizes, source)
        return list(found.values())

    def holds(self, variable: xr.Variable) -> bool:
        """Whether a variable lies on this grid."""
        return set(self.sizes) <= set(variable.dims)

    @cached_property
    def _batch(self) -> set[str]:
        roles = Roles.of(self.source.data)
        return roles.batch() | {
            *self.convention.time_levels,
            *(["t"] * (roles.sizes.get("t") == 1)),
        }

    def _converted(self, quantity: str, values: xr.Variable) -> xr.Variable:
        if quantity == "sea":
            return values > 0
        units = str(values.attrs.get("units", "")).lower()
        radians = units.startswith("rad") or (
            self.convention.radians and not units.startswith("deg")
        )
        if quantity in _POSITION_UNITS and radians:
            return values.copy(data=np.rad2deg(values.data))
        return values

    def _placed(
        self, found: Fact[xr.Variable], quantity: str, rule: Rule | None
    ) -> Fact[xr.Variable]:
        values, dims = self._converted(quantity, found.value), found.value.dims
        # The one dimension of a profile is no horizontal one.
        keep = {*self._batch, *matching(f"level|{self.convention.levels}", dims)}
        if quantity == "thickness" and len(set(dims) - self._batch) == 1:
            keep.update(map(str, dims))
        if (
            len(set(dims) - keep) < len(self.sizes)
            and quantity in ("x", "y")
            and not set(dims) & set(self.sizes)
        ):
            values = renamed(
                values, {str(dims[-1]): list(self.sizes)[-1 if quantity == "x" else -2]}
            )
        try:
            shift = self.stagger.shift if rule else None
            return Fact(onto(values, self.sizes, rule=rule, shift=shift, keep=keep), found.evidence)
        except Misfit as error:
            raise ValueError(
                f"The {quantity} from {found.evidence} does not fit the {self.stagger.name} grid: "
                f"it has {error}. Is it the grid of this model run?"
            ) from None

    def find(self, quantity: str) -> Fact[xr.Variable] | None:
        """One of the quantities of `Stagger`, from its own recipes or else from the centres."""
        if found := self.source.first(getattr(self.stagger, quantity)):
            return self._placed(found, quantity, None)
        centres = self.convention.staggers[0]
        if self.stagger is centres or self.stagger.rank < 2:
            return None
        if found := self.source.first(getattr(centres, quantity)):
            order = [
                dim for dim in _dims_of(centres, self.source.data) or () if dim in found.value.dims
            ]
            ordered = Fact(found.value.transpose(..., *order), found.evidence)
            return self._placed(ordered, quantity, _RULES.get(quantity, "position"))
        return None

    @cached_property
    def sea(self) -> Fact[xr.Variable] | None:
        """Where there is water, if anything tells."""
        return self.find("sea")

    def level_of(self, variable: xr.Variable) -> str | None:
        """A variable's vertical dimension."""
        return next(iter(matching(self.convention.levels, variable.dims)), None)

    def on_levels(self, values: xr.Variable, variable: xr.Variable, rule: Rule) -> xr.Variable:
        """Values of this grid on the levels, or the interfaces, of a variable."""
        level = self.level_of(variable)
        for dim in map(str, values.dims):
            if dim in self.sizes or (dim in variable.dims and dim != level):
                continue
            if dim in self._batch:
                values = values.isel({dim: 0})
            elif level is None:
                values = values.any(dim)
            elif variable.sizes[level] - values.sizes[dim] in (0, 1):
                values = resized(renamed(values, {dim: level}), level, variable.sizes[level], rule)
            else:
                raise ValueError(
                    f"The grid has {values.sizes[dim]} levels, and the state "
                    f"{variable.sizes[level]} along {level!r}. Is it the grid of this model run?"
                )
        return values

    def _name(self, found: Fact[xr.Variable], quantity: str, prefix: str) -> str:
        """A variable of the file keeps its name, if it lies where it did."""
        own = self.source.data.variables.get(found.evidence)
        unmoved = own is not None and set(own.dims) == set(found.value.dims)
        named = found.evidence in getattr(self.stagger, quantity)
        free = own is None and found.evidence not in self.source.data.dims
        if named and (unmoved or free):
            return found.evidence
        # Grids that are staggered along one axis share the other.
        is_axis = found.value.ndim == 1 and self.stagger.rank > 1
        return f"{prefix}_{found.value.dims[0] if is_axis else self.stagger.name}"

    def positions(self, periods: Mapping[str, float] | None) -> Iterator[tuple[str, xr.Variable]]:
        """Latitude and longitude in degrees; or with ``periods``, x and y."""
        for quantity in _POSITION_UNITS if periods is None else "xy":
            if found := self.find(quantity):
                name = self._name(found, quantity, quantity[:3])
                attrs = dict(found.value.attrs) if name == found.evidence else _derived(found)
                if periods is None:
                    attrs |= {"standard_name": quantity, "units": _POSITION_UNITS[quantity]}
                else:
                    units = attrs.get("units") if in_kilometres(attrs.get("units")) else "m"
                    attrs |= {"standard_name": f"projection_{quantity}_coordinate", "units": units}
                    attrs |= {PERIOD: periods[quantity]} if periods[quantity] else {}
                values = found.value.clip(-90, 90) if quantity == "latitude" else found.value
                yield name, xr.Variable(values.dims, values.data, attrs, _links_of(found.value))

    def sizes_of_cells(self, state: Sequence[xr.Variable]) -> Iterator[tuple[str, xr.Variable]]:
        """The areas, and the thicknesses on each set of levels that the ``state`` has here."""
        if area := self.find("area"):
            attrs = _derived(area) | {"standard_name": "cell_area", "units": "m2"}
            yield f"cell_area_{self.stagger.name}", _measure(area.value, attrs)
        by_level = {self.level_of(variable): variable for variable in state if self.holds(variable)}
        by_level.pop(None, None)
        if by_level and (layers := self.find("thickness")):
            standard_name, units = self.convention.layers
            attrs = _derived(layers) | {"standard_name": standard_name, "units": units}
            for level, variable in by_level.items():
                values = self.on_levels(layers.value.clip(min=0), variable, "layer")
                if self.sea:
                    values = values.where(self.on_levels(self.sea.value, variable, "sea"), 0)
                yield f"thickness_{self.stagger.name}_{level}", _measure(values, attrs)


def _derived(found: Fact[xr.Variable]) -> dict[str, Any]:
    return {"comment": f"from {found.evidence}"}


def _links_of(variable: xr.Variable) -> dict[str, Any]:
    return {key: value for key, value in variable.encoding.items() if key == "bounds"}


def _measure(values: xr.Variable, attrs: dict[str, Any]) -> xr.Variable:
    return xr.Variable(values.dims, values.fillna(0).data, attrs)
