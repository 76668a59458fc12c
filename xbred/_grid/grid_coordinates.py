"""The variables that describe a grid, as they are for one state."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._common.evidence import values_of
from .._metadata.variables import linked_names
from .._state.layout import Field, Layout


@dataclass(frozen=True)
class GridCoordinates:
    """The coordinates and auxiliary variables of a layout, where a grid's facts are looked up.

    If the grid moves, they are taken at one ``grid_index``.

    Attributes
    ----------
    state_terms : The state variables on which the levels rest, such as a surface pressure.
    state_index : The position along some batch dimensions, where one state is singled out.
    """

    layout: Layout
    grid_index: int = 0
    state_terms: Mapping[str, xr.Variable] = dataclasses.field(default_factory=dict)
    state_index: Mapping[str, int] = dataclasses.field(default_factory=dict)

    @cached_property
    def variables(self) -> dict[str, xr.Variable]:
        """The numeric variables of the frame, by name, with their values not yet read.

        Each is taken at the grid index along the dimensions that the grid moves along, and at the
        first label of the other batch dimensions. Only the members stay, for `read` to average.
        """
        return self._selected(self.layout.frame.variables)

    @cached_property
    def terms(self) -> dict[str, xr.Variable]:
        """The `variables` and the ``state_terms``, all of which `read` can give."""
        return self.variables | self._selected(self.state_terms)

    def _selected(self, variables: Mapping[Any, xr.Variable]) -> dict[str, xr.Variable]:
        layout = self.layout
        indices = np.unravel_index(self.grid_index, tuple(layout.moving_dims.values()))
        selection = {dim: 0 for dim in layout.batch if dim != layout.member}
        selection |= dict(zip(layout.moving_dims, map(int, indices), strict=True))
        selection |= self.state_index
        return {
            str(name): variable.isel(selection, missing_dims="ignore")
            if selection.keys() & variable.dims
            else variable
            for name, variable in variables.items()
            if variable.dtype.kind in "fiub" and name not in layout.batch and variable.size
        }

    def dims(self, name: str) -> tuple[str, ...]:
        """The dimensions that `read` gives a variable."""
        return tuple(str(dim) for dim in self.terms[name].dims if dim != self.layout.member)

    def on(self, field: Field) -> dict[str, xr.Variable]:
        """The variables that have no dimension but those of a field. Scalars are among them."""
        # A restart has hundreds of variables, and its fields lie on only a few sets of dimensions.
        if (dims := frozenset(field.sizes)) not in self._by_dims:
            fitting = (name for name in self.variables if dims.issuperset(self.dims(name)))
            self._by_dims[dims] = {name: self.variables[name] for name in fitting}
        return dict(self._by_dims[dims])

    @cached_property
    def _by_dims(self) -> dict[frozenset[str], dict[str, xr.Variable]]:
        return {}

    def linked(self, name: str, link: str) -> str | None:
        """The variable that an attribute such as ``bounds`` names, if the data hold it."""
        names = linked_names(self.variables[name], link)
        return next((other for other in names if other in self.variables), None)

    def cite(self, name: str) -> str:
        """A variable's name as evidence, with what `standardize` worked it out from."""
        comment = str(self.variables[name].attrs.get("comment", ""))
        return repr(name) + (f" {comment}" if comment.startswith("from ") else "")

    def read(self, name: str) -> xr.Variable:
        """The values of a variable in float64, without the member dimension.

        ``xr.concat`` can leave a copy of the variable for each member. Those are averaged.
        """
        variable = self.terms[name]
        values = xr.Variable(variable.dims, values_of(variable, name).astype(np.float64))
        if (member := self.layout.member) not in values.dims:
            return values
        first = values.isel({member: 0})
        # Averaging the differences from the first copy gives equal copies back exactly.
        return first + (values - first).mean(member, skipna=False)
