"""Follow a convention's recipes, and give each horizontal grid its CF coordinates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._common.evidence import Fact
from .._grid.plane import PERIOD
from .._metadata.roles import Roles
from .._metadata.units import in_kilometres
from .._metadata.variables import UNKNOWN, WHOLE_COLUMN
from .declaration import DEPTH, Convention, Stagger, matching
from .recipes import ZerosIfAny
from .source import Source
from .staggering import Misfit, Rule, onto, renamed, resized

_POSITION_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east"}
# These rules move a quantity from the centres to a staggered grid. The default is "position".
_RULES: dict[str, Rule] = {
    "longitude": "longitude",
    "sea": "sea",
    "area": "size",
    "thickness": "size",
}


def _dims_of(stagger: Stagger, data: xr.Dataset) -> tuple[str, ...] | None:
    """The horizontal dimensions that a staggered grid has in a file, or None if it is absent."""
    for name in matching(stagger.variables, data.data_vars):
        if data.variables[name].ndim >= stagger.rank:
            return tuple(map(str, data.variables[name].dims[-stagger.rank :]))
    shapes = [set(variable.dims) for variable in data.variables.values()]
    return next(
        (dims for dims in stagger.dims if any(set(dims) <= shape for shape in shapes)), None
    )


def with_staggered_dims(data: xr.Dataset, convention: Convention) -> xr.Dataset:
    """Rename a dimension of each staggered grid that shares both its dimensions with the centres.

    NEMO, for one, stores velocities and tracers alike on (y, x). They lie at different positions,
    and xarray can attach those only if the dimensions differ.
    """
    centres, *others = convention.staggers
    if not matching(centres.variables, data.data_vars):
        return data
    shared = _dims_of(centres, data)
    for stagger in others:
        if shared and stagger.shift and _dims_of(stagger, data) == shared:
            names = {shared[stagger.shift]: f"{shared[stagger.shift]}_{stagger.name}"}
            staggered = matching(stagger.variables, data.data_vars)
            data = data.assign({name: renamed(data.variables[name], names) for name in staggered})
    return data


@dataclass(frozen=True)
class HorizontalGrid:
    """A `Stagger` as it occurs in one file, where its dimensions have these ``sizes``."""

    convention: Convention
    stagger: Stagger
    sizes: dict[str, int]
    source: Source

    @classmethod
    def all_of(cls, convention: Convention, source: Source) -> list["HorizontalGrid"]:
        """The grids that occur in a file. Of two with the same dimensions, the later is kept."""
        by_dims = {}
        for stagger in convention.staggers:
            if dims := _dims_of(stagger, source.data):
                sizes = {dim: source.data.sizes[dim] for dim in dims}
                by_dims[dims] = cls(convention, stagger, sizes, source)
        return list(by_dims.values())

    def holds(self, variable: xr.Variable) -> bool:
        """Whether a variable lies on this grid."""
        return set(self.sizes) <= set(variable.dims)

    @cached_property
    def _batch_dims(self) -> set[str]:
        """The dimensions that are not spatial. NEMO calls its time dimension of one record t."""
        roles = Roles.of(self.source.data)
        return roles.batch() | {
            *self.convention.time_levels,
            *(["t"] * (roles.sizes.get("t") == 1)),
        }

    def _converted(self, quantity: str, values: xr.Variable) -> xr.Variable:
        """The values of a quantity in their standard form: boolean masks, and degrees."""
        if quantity == "sea":
            return values > 0
        units = str(values.attrs.get("units", "")).lower()
        radians = units.startswith("rad") or (
            self.convention.radians and not units.startswith("deg")
        )
        if quantity in _POSITION_UNITS and radians:
            return values.copy(data=np.rad2deg(values.data))
        return values

    def _on_grid(
        self, fact: Fact[xr.Variable], quantity: str, rule: Rule | None
    ) -> Fact[xr.Variable]:
        """The result of a recipe on this grid's dimensions, moved there by ``rule`` if given.

        Values that do not fit raise a `Misfit`, which callers can survive, since the user may have
        cut the file. If they come from a grid file, it is probably the wrong one, and that is a
        plain ValueError.
        """
        values, dims = self._converted(quantity, fact.value), fact.value.dims
        keep = {*self._batch_dims, *matching(f"level|{self.convention.levels}", dims)}
        # A thickness with one dimension is a profile, and that dimension is not horizontal.
        if quantity == "thickness" and len(set(dims) - self._batch_dims) == 1:
            keep.update(map(str, dims))
        # An axis under a foreign name is the last dimension if it is x, and else the one before.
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
            return Fact(onto(values, self.sizes, rule=rule, shift=shift, keep=keep), fact.evidence)
        except Misfit as error:
            problem = (
                f"{quantity} from {fact.evidence} does not fit the {self.stagger.name} grid: it "
                f"has {error}"
            )
        # Where the file has the centres too, they show whether a grid file belongs to it.
        is_cut_apart = rule and _dims_of(self.convention.staggers[0], self.source.data)
        if self.source.is_from_grids(fact) and not is_cut_apart:
            raise ValueError(f"The {problem}. Is it the grid of this model run, and cut alike?")
        raise Misfit(f"the {problem}")

    def _work_out(self, quantity: str) -> Fact[xr.Variable] | None:
        """One of the quantities of `Stagger`, from this grid's recipes or else the centres'."""
        if fact := self.source.first(getattr(self.stagger, quantity)):
            return self._on_grid(fact, quantity, None)
        centres = self.convention.staggers[0]
        # On an unstructured mesh (rank 1), neighbours in the array are not neighbours in space.
        if self.stagger is centres or self.stagger.rank < 2:
            return None
        if fact := self.source.first(getattr(centres, quantity)):
            order = [
                dim for dim in _dims_of(centres, self.source.data) or () if dim in fact.value.dims
            ]
            ordered = Fact(fact.value.transpose(..., *order), fact.evidence)
            return self._on_grid(ordered, quantity, _RULES.get(quantity, "position"))
        return None

    def find(self, quantity: str) -> Fact[xr.Variable] | None:
        """A position or an area, or None if it is absent or no longer fits a file that was cut.

        That is no error here, because a verb that needs the quantity will ask for it.
        """
        try:
            return self._work_out(quantity)
        except Misfit:
            return None

    @cached_property
    def sea(self) -> Fact[xr.Variable] | None:
        """The mask that is true where there is water, or None if no recipe gives one."""
        try:
            return self._work_out("sea")
        except Misfit as error:
            warn(f"The land of the {self.stagger.name} grid is unknown, since {error}.")
            return None

    @cached_property
    def knows_land(self) -> bool:
        """Whether there is a `sea`, and it rests on more than zeros that may not mark all land."""
        if self.sea is None:
            return False
        guesses = [item for item in self.convention.staggers[0].sea if isinstance(item, ZerosIfAny)]
        guess = self.source.first(guesses)
        return guess is None or guess.evidence != self.sea.evidence

    def sea_at(self, variable: xr.Variable) -> xr.Variable:
        """Where a variable on this grid, which must have a `sea`, lies in water."""
        assert self.sea
        sea = self.sea.value
        try:
            return self.on_levels(sea, variable, "sea")
        except Misfit as error:
            levels = [dim for dim in sea.dims if dim not in (*self.sizes, *self._batch_dims)]
            sea = sea.isel(dict.fromkeys(set(sea.dims) - {*variable.dims, *levels}, 0))
            is_foreign = self.source.is_from_grids(self.sea)
            if is_foreign and sea.sizes[levels[0]] < variable.sizes[self.level_of(variable)]:
                raise ValueError(
                    f"The grid has {sea.sizes[levels[0]]} levels, fewer than the state. Is it "
                    "the grid of this model run?"
                ) from None
            warn(
                f"The levels of {self.sea.evidence} cannot be matched, since {error}. Exact zeros "
                "count as land in the columns that are partly dry."
            )
            return sea.all(levels) | (sea.any(levels) & (variable != 0))

    def level_of(self, variable: xr.Variable) -> str | None:
        """A variable's vertical dimension."""
        return next(iter(matching(self.convention.levels, variable.dims)), None)

    def on_levels(self, values: xr.Variable, variable: xr.Variable, rule: Rule) -> xr.Variable:
        """Values of this grid on the levels, or the interfaces, of a variable.

        A batch dimension that the variable lacks is taken at its first label. For a surface field,
        a mask is true where any level is.
        """
        level = self.level_of(variable)
        for dim in map(str, values.dims):
            if dim in self.sizes or (dim in variable.dims and dim != level):
                continue
            if dim in self._batch_dims:
                values = values.isel({dim: 0})
            elif level is None:
                values = values.any(dim)
            elif dim != level or values.sizes[dim] != variable.sizes[level]:
                values = self._on_level(renamed(values, {dim: level}), level, rule)
        return values

    def _on_level(self, values: xr.Variable, level: str, rule: Rule) -> xr.Variable:
        """Values of the grid's layers at those levels, or interfaces, that the file holds."""
        layers, wanted = values.sizes[level], self.source.data.sizes[level]
        pattern = self.convention.interfaces
        # There is one interface more than there are layers.
        surplus = (0, 1) if pattern is None else (len(matching(pattern, [level])),)
        selection = self.convention.find_levels(self.source, level)
        if selection and selection.count - layers in surplus:
            return resized(values, level, selection.count, rule).isel({level: selection.indices})
        if wanted - layers in surplus:
            return resized(values, level, wanted, rule)
        raise Misfit(
            f"nothing says where the {wanted} levels along {level!r} lie among the {layers} layers "
            "of the grid"
        )

    def _coordinate_name(self, fact: Fact[xr.Variable], quantity: str, prefix: str) -> str:
        """The name for the coordinate that holds a position.

        A variable that a recipe names keeps its name, unless the data hold that name on other
        dimensions. Any other result is named after its grid, or after its one dimension.
        """
        existing = self.source.data.variables.get(fact.evidence)
        is_unmoved = existing is not None and set(existing.dims) == set(fact.value.dims)
        is_named_by_recipe = fact.evidence in getattr(self.stagger, quantity)
        is_free = existing is None and fact.evidence not in self.source.data.dims
        if is_named_by_recipe and (is_unmoved or is_free):
            return fact.evidence
        # Grids that are staggered along one axis share the other.
        is_axis = fact.value.ndim == 1 and self.stagger.rank > 1
        return f"{prefix}_{fact.value.dims[0] if is_axis else self.stagger.name}"

    def positions(self, periods: Mapping[str, float] | None) -> Iterator[tuple[str, xr.Variable]]:
        """Named coordinates of latitude and longitude in degrees or, with ``periods``, x and y."""
        for quantity in _POSITION_UNITS if periods is None else "xy":
            if fact := self.find(quantity):
                name = self._coordinate_name(fact, quantity, quantity[:3])
                attrs = dict(fact.value.attrs) if name == fact.evidence else _origin_attrs(fact)
                if periods is None:
                    attrs |= {"standard_name": quantity, "units": _POSITION_UNITS[quantity]}
                else:
                    units = attrs.get("units") if in_kilometres(attrs.get("units")) else "m"
                    attrs |= {"standard_name": f"projection_{quantity}_coordinate", "units": units}
                    attrs |= {PERIOD: periods[quantity]} if periods[quantity] else {}
                values = fact.value.clip(-90, 90) if quantity == "latitude" else fact.value
                yield (
                    name,
                    xr.Variable(values.dims, values.data, attrs, _bounds_encoding(fact.value)),
                )

    def sizes_of_cells(self, state: Sequence[xr.Variable]) -> Iterator[tuple[str, xr.Variable]]:
        """The areas, and the thicknesses on each set of levels that the ``state`` has here."""
        if area := self.find("area"):
            attrs = _origin_attrs(area) | {"standard_name": "cell_area", "units": "m2"}
            yield f"cell_area_{self.stagger.name}", _measure(area.value, attrs)
        by_level = {self.level_of(variable): variable for variable in state if self.holds(variable)}
        by_level.pop(None, None)
        for level, variable in by_level.items():
            if (thickness := self._thickness(variable)) is not None:
                yield f"thickness_{self.stagger.name}_{level}", thickness

    def _thickness(self, variable: xr.Variable) -> xr.Variable | None:
        """The thickness of a variable's layers; NaN, with the reason, if cutting has lost it."""
        standard_name, units = self.convention.layers
        attrs: dict[str, Any] = {"standard_name": standard_name, "units": units}
        try:
            if not (layers := self._work_out("thickness")):
                return None
            values = self.on_levels(layers.value.clip(min=0), variable, "layer")
        except Misfit as error:
            # Without this placeholder, the verbs would take the spacing of the levels instead.
            level = str(self.level_of(variable))
            unknown = np.full(variable.sizes[level], np.nan)
            return xr.Variable(level, unknown, attrs | {"comment": f"{UNKNOWN}{error}"})
        if self.sea:
            values = values.where(self.sea_at(variable), 0)
        level = str(self.level_of(variable))
        if self._starts_at_surface(level, layers.value):
            attrs[WHOLE_COLUMN] = np.int32(variable.sizes[level])
        return _measure(values, _origin_attrs(layers) | attrs)

    def _starts_at_surface(self, level: str, thickness: xr.Variable) -> bool:
        """Whether the layers along ``level`` are an ocean's from the top down, with no gap."""
        convention, sizes = self.convention, self.source.data.sizes
        if convention.layers != DEPTH or convention.counts_upwards:
            return False
        if selection := convention.find_levels(self.source, level):
            return np.array_equal(selection.indices, np.arange(selection.indices.size))
        # Interfaces are one more than the layers. Any other surplus shows that the file was cut.
        layers = [size for dim, size in thickness.sizes.items() if dim not in self.sizes]
        return (
            sizes[level] in layers
            and self.source.most_levels(convention.levels) <= sizes[level] + 1
        )


def _origin_attrs(fact: Fact[xr.Variable]) -> dict[str, Any]:
    """The comment that says what a coordinate was worked out from. The report quotes it."""
    return {"comment": f"from {fact.evidence}"}


def _bounds_encoding(variable: xr.Variable) -> dict[str, Any]:
    """The link to a variable's bounds, if xarray has moved it into the encoding."""
    return {key: value for key, value in variable.encoding.items() if key == "bounds"}


def _measure(values: xr.Variable, attrs: dict[str, Any]) -> xr.Variable:
    """A coordinate of cell sizes, in which a cell of unknown size gets 0."""
    return xr.Variable(values.dims, values.fillna(0).data, attrs)
