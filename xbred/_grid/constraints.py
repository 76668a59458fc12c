"""What a model's states have in common, and noise must therefore be told.

A difference of two states has no wind through a wall, is the same on both copies of a periodic
face, and is zero in an empty layer. Noise that xbred invents knows none of that. The attributes in
`_metadata.quantities` say where such a constraint *may* hold, and the values of a reference, which
is a state or a bred vector, show whether it does. So no file needs to state its boundaries.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._kernels.arrays import Array
from .._metadata.quantities import (
    BOUNDARY_FACES,
    DEPTH_MEAN,
    HALO,
    NOISE_SPARES,
    SAME_QUANTITY,
    twins_of,
)
from .._metadata.units import in_kilometres
from .._metadata.variables import THICKNESSES, TIME_LEVEL
from .._state.layout import STATE, Field, Fields, Layout
from .._state.valid_points import ValidPoints
from .grid import Grid
from .layers import AFTER_ARITHMETIC, had_thickness

_ATTRIBUTES = (SAME_QUANTITY, DEPTH_MEAN, BOUNDARY_FACES, HALO, NOISE_SPARES)
_THICKNESS = "cell_thickness"
# A layered ocean keeps a vanished layer at a millimetre or less. A layer counts as empty if it is
# thinner than both of these, which leaves the thin layers of a shallow tank alone.
_EMPTY_KM, _EMPTY_SHARE = 1e-5, 1e-3  # a centimetre, and a share of the thickest layer


def is_thickness(attrs: Mapping[Any, Any]) -> bool:
    """Whether a state variable with these attributes is the thickness of layers."""
    return attrs.get(NOISE_SPARES) == "all" or attrs.get("standard_name") == _THICKNESS


def _thickness_of(
    field: Field, variables: Mapping[str, xr.Variable], batch: Collection[str]
) -> xr.Variable | None:
    """The stated thickness of a field's cells, if there is one in units of length."""
    fitting = [
        variable.to_base_variable()
        for variable in variables.values()
        if variable.attrs.get("standard_name") == _THICKNESS
        and in_kilometres(variable.attrs.get("units"))
        and set(variable.dims) - set(batch)
        and set(variable.dims) <= {*field.sizes, *batch}
    ]
    return max(fitting, key=lambda variable: variable.ndim, default=None)


def overlaps(field: Field) -> Iterator[tuple[str, int]]:
    """Each dimension along which a field may wrap round, and how many points it then repeats.

    A face on the boundary is stored twice. With ghost cells, the last two points repeat the first.
    """
    for attribute, count in ((BOUNDARY_FACES, 1), (HALO, 2)):
        for dim in str(field.attrs.get(attribute, "")).split():
            if field.sizes.get(dim, 0) > 2 * count:
                yield dim, count


def repeats(field: Field, values: xr.Variable, dim: str, count: int) -> xr.Variable:
    """Whether, in each case, a field's last ``count`` points along ``dim`` repeat its first."""
    first, last = values.isel({dim: slice(count)}), values.isel({dim: slice(-count, None)})
    # Land on either side says nothing. Zeros alone say nothing either, since walls have them too.
    agrees = (first == last) | first.isnull() | last.isnull()
    return agrees.all(list(field.sizes)) & ((first == last) & (first != 0)).any(list(field.sizes))


@dataclass(frozen=True)
class Constraints:
    """The constraints of one layout. It is false if there are none, as for most data.

    Attributes
    ----------
    time_levels : The dimensions that hold the levels of a time scheme.
    thicknesses : The thickness of the cells, for each field that has one.
    """

    layout: Layout
    time_levels: tuple[str, ...]
    thicknesses: Mapping[str, xr.Variable]

    @classmethod
    def of(cls, layout: Layout) -> "Constraints":
        """The constraints on fields that lie along the layout's batch dimensions."""
        variables = {str(name): variable for name, variable in layout.frame.variables.items()}
        return cls._among(layout, variables)

    @classmethod
    def of_one_state(cls, grid: Grid) -> "Constraints":
        """The constraints on flat states that all lie on one grid."""
        first_member = {str(grid.layout.member): 0}
        variables = {
            name: variable.isel(first_member, missing_dims="ignore")
            for name, variable in grid.grid_coords.variables.items()
        }
        return cls._among(grid.layout, variables)

    @classmethod
    def _among(cls, layout: Layout, variables: Mapping[str, xr.Variable]) -> "Constraints":
        levels = tuple(
            dim
            for dim in layout.state_sizes
            if dim in variables and variables[dim].attrs.get("long_name") == TIME_LEVEL
        )
        thicknesses = {f.name: _thickness_of(f, variables, layout.batch) for f in layout.fields}
        return cls(layout, levels, {n: t for n, t in thicknesses.items() if t is not None})

    def __bool__(self) -> bool:
        fields = self.layout.fields
        is_marked = any(key in field.attrs for field in fields for key in _ATTRIBUTES)
        has_thickness = any(is_thickness(field.attrs) for field in fields)
        return is_marked or has_thickness or bool(self.time_levels or self.thicknesses)

    def tied(
        self, noise: Fields, reference: Fields, leading: Collection[str] | None = None
    ) -> dict[str, xr.Variable]:
        """The noise, with the same values on all copies of one quantity.

        Twins take the noise of the first among them that is in ``leading``, by default any.
        """
        layout, result = self.layout.only(noise), {}
        for field in layout.fields:
            twins = [
                twin.name
                for name in twins_of(layout.attrs_by_name, field.name)
                for twin in layout.fields
                if twin.name == name and twin.sizes == field.sizes
            ]
            source = next((name for name in twins if leading is None or name in leading), twins[0])
            values = noise[source]
            for dim in (dim for dim in self.time_levels if dim in field.sizes):
                values = values.isel({dim: [0] * field.sizes[dim]})
            for dim, count in overlaps(field):
                wrapped = values.isel({dim: np.r_[: field.sizes[dim] - count, :count]})
                values = wrapped.where(repeats(field, reference[field.name], dim, count), values)
            # A copy may have come from land, or have gone to it.
            result[field.name] = values.fillna(0).where(reference[field.name].notnull())
        return result

    def outside_empty_layers(self, field: Field, values: xr.Variable) -> xr.Variable:
        """The values, made zero in the layers that hold no water. Land stays NaN."""
        if (thickness := self.thicknesses.get(field.name)) is None:
            stated = (v.attrs.get("standard_name") for v in self.layout.frame.variables.values())
            if had_thickness(self.layout.frame, field) and not set(stated) & set(THICKNESSES):
                warn(
                    "The thickness of the layers was dropped, so any empty ones are not spared."
                    + AFTER_ARITHMETIC
                )
            return values
        thickest = thickness.max([dim for dim in thickness.dims if dim in field.sizes])
        limit = _EMPTY_KM / (in_kilometres(thickness.attrs["units"]) or 1)
        return values * ~((thickness < limit) & (thickness < _EMPTY_SHARE * thickest))

    def _outside_walls(self, field: Field, noise: xr.Variable, state: xr.Variable) -> xr.Variable:
        """The noise, made zero on each outermost face through which the state has no flow.

        A state at rest does not show whether that face is a wall. Zero suits it in any case.
        """
        for dim in set(str(field.attrs.get(BOUNDARY_FACES, "")).split()) & set(field.sizes):
            position = xr.Variable(dim, np.arange(field.sizes[dim]))
            for end in (0, field.sizes[dim] - 1):
                has_flow = (abs(state.isel({dim: [end]})) > 0).any(list(field.sizes))
                noise = noise * (has_flow | (position != end))
        return noise

    def _knows_layers(self, name: str) -> bool:
        """Whether the thickness of a field's layers is known in each of its columns."""
        return name in self.thicknesses and self.thicknesses[name].ndim > 1

    def _depth_mean(self, field: Field, layered: str, noise: Fields) -> xr.Variable:
        """The mean over the layers of the noise of ``layered``, on the dimensions of ``field``."""
        if not self._knows_layers(layered):
            warn(
                f"The layers of {layered!r} are unknown, so the noise in {field.name!r} is not "
                "its mean over the depth. Give the grid file, or leave one of the two out."
                + AFTER_ARITHMETIC
            )
            return noise[field.name]
        values, thickness = noise[layered], self.thicknesses[layered]
        first_level = dict.fromkeys(self.time_levels, 0)
        layers = set(values.dims) - set(noise[field.name].dims) - set(self.time_levels)
        thickness = thickness.isel(first_level, missing_dims="ignore")
        transport = (values.isel(first_level, missing_dims="ignore") * thickness).sum(layers)
        depth = thickness.sum(layers)
        # Adding to zero times the field's noise gives the mean that field's time levels and land.
        return 0 * noise[field.name] + transport / depth.where(depth > 0, 1)

    def keeping_depth_means(
        self, operation: Callable[[Fields], dict[str, xr.Variable]], fields: Fields
    ) -> dict[str, xr.Variable]:
        """Apply a linear operation so that a depth mean, such as ``ubar``, follows its layers.

        Of such a field, the operation gets only what the layers do not account for. That is
        little in a model's own vectors, and the mean of the new layers is added to it afterwards.
        """
        means = [
            (field, layered)
            for field in self.layout.only(fields).fields
            if (layered := field.attrs.get(DEPTH_MEAN, "")) in fields
            and self._knows_layers(layered)
        ]

        def plus_means(sign: int, values: Fields) -> dict[str, xr.Variable]:
            result = dict(values)
            for field, layered in means:
                # Where the field is exactly zero it does not follow the layers, and stays zero.
                mean = self._depth_mean(field, layered, values) * (fields[field.name] != 0)
                result[field.name] = (values[field.name] + sign * mean).astype(field.dtype)
            return result

        return plus_means(1, operation(plus_means(-1, fields)))

    def obeyed(
        self,
        noise: Fields,
        states: Fields,
        perturbed: Collection[str],
        *,
        spare_thicknesses: bool = True,
    ) -> dict[str, xr.Variable]:
        """Additive noise that keeps the constraints of ``states``.

        ``perturbed`` names the fields whose noise is not zero. Noise in a layer's thickness would
        fill empty layers and change the mass of the ocean, so it is removed unless asked for.
        Whoever gives nothing but thicknesses has asked for it.
        """
        if all(is_thickness(field.attrs) for field in self.layout.fields):
            spare_thicknesses = False
        result = self.tied(noise, states, perturbed)
        for field in self.layout.fields:
            state, spares = states[field.name], field.attrs.get(NOISE_SPARES)
            values = self._outside_walls(field, result[field.name], state)
            values = self.outside_empty_layers(field, values)
            if spare_thicknesses and is_thickness(field.attrs):
                values = 0 * values
            result[field.name] = values * (state != 0) if spares == "zeros" else values
        for field in self.layout.fields:
            if (layered := field.attrs.get(DEPTH_MEAN, "")) in perturbed:
                result[field.name] = self._depth_mean(field, layered, result)
        return {
            name: values.transpose(*noise[name].dims).astype(noise[name].dtype)
            for name, values in result.items()
        }

    def obeyed_by_rows(self, noise: Array, state: Array, valid: ValidPoints) -> Array:
        """`obeyed`, for flat rows of noise without land, and one state or one for each row."""
        layout, rows = self.layout, valid.expand(noise.reshape(-1, valid.size))
        perturbed = [f.name for f in layout.fields if (abs(rows[:, f.span]) > 0).any()]
        fields = self.obeyed(
            layout.split(xr.Variable(("_row", STATE), rows)),
            layout.split(xr.Variable(("_row", STATE)[-state.ndim :], valid.expand(state))),
            perturbed,
        )
        return valid.select(layout.stack(fields).values).reshape(noise.shape)
