"""Put the further arguments of a verb on the layout of its first."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import finite, listing
from .._labels.batch_matching import match_batch
from .._labels.covering import cut_to
from .._labels.grid_matching import check_same_place, match_grid, refuse_extra_dims
from .._labels.labels import Labels, read_argument
from .._labels.synonyms import named_like
from .._metadata.conversion import between_units, converted
from .._metadata.decoding import checked_for_unwritten
from .._metadata.quantities import entries_for_twins, renamed_like
from .layout import Field, Layout

ByVariable: TypeAlias = float | xr.DataArray | xr.Dataset | Mapping[str, float | xr.DataArray]


def on_grid(
    other: Labels, layout: Layout, what: str, *, difference: bool | None, superset: bool = False
) -> Labels:
    """Check that ``other`` holds the layout's fields, and put its grid in the layout's order.

    ``what`` names it in errors. Its values are converted to the layout's units: as differences if
    ``difference`` is true, so that 1 degC is 1 K, and as absolute values if it is false. With None
    they keep their units. With ``superset``, it may have more labels than the layout.
    """
    other = replace(other, data=renamed_like(other.data, layout.attrs_by_name))
    if missing := [name for name in layout.names if name not in other.data.data_vars]:
        raise ValueError(
            f"{what} lacks the variables {listing(missing)}; it has "
            f"{listing(other.data.data_vars)}."
        )
    data = match_grid(other.data, layout.frame, layout.state_sizes, what, superset=superset)
    for field in layout.fields:
        variable = data.variables[field.name]
        if absent := [dim for dim in field.sizes if dim not in variable.dims]:
            raise ValueError(
                f"{what} lacks the dimension {listing(absent)} in {field.name!r}, where it "
                f"has {listing(variable.dims)}. If that is no dimension of the state, rename "
                "it to a batch dimension such as 'member', 'lead' or 'scheme'."
            )
        layout.check_sizes(variable, what, exempt=layout.batch)
        if difference is not None:
            changed = converted(field.name, variable, field.attrs, what, difference=difference)
            data = data if changed is variable else data.assign({field.name: changed})
    return replace(other, data=data).with_state(list(layout.state_sizes))


def align(
    other: object,
    layout: Layout,
    what: str,
    *,
    unmatched: Collection[str] = (),
    difference: bool | None = False,
) -> xr.Dataset:
    """A further argument of a verb, on the layout's grid and at its batch labels.

    ``unmatched`` names dimensions that the argument may have and that are not matched, such as
    the index of Lyapunov vectors. ``what`` and ``difference`` are as for `on_grid`.
    """
    labels = other if isinstance(other, Labels) else read_argument(other, layout.names, what)
    placed = on_grid(labels, layout, what, difference=difference)
    data = match_batch(
        placed, layout.labels, layout.batch, what, member=layout.member, unmatched=unmatched
    )
    check_same_place(data, layout.frame, what)
    for field in layout.fields:
        variable = data.variables[field.name]
        refuse_extra_dims(variable.dims, [*field.sizes, *layout.batch, *unmatched], what)
        layout.check_sizes(variable, what, unmatched)
    return data


def _map_on(values: xr.DataArray, layout: Layout, field: Field, what: str) -> xr.Variable:
    """A map, such as a scale or a threshold, at the layout's labels. It may cover more."""
    # Matching works on Datasets, so the map becomes a variable with the placeholder name "_".
    labels = read_argument(values, ["_"], what)
    # A map serves any level or point, whichever it was taken from, so its scalars do not count.
    scalars = [name for name, coordinate in labels.data.coords.items() if not coordinate.ndim]
    data = labels.data.drop_vars(set(scalars) - labels.time_names)
    data = named_like(replace(labels, data=data), "_", layout.labels, field.order, what)
    labels = Labels.of(cut_to(Labels.of(data), layout.labels, layout.state_sizes, what))
    data = match_grid(labels.data, layout.frame, layout.state_sizes, what, superset=True)
    # A series, such as daily thresholds, is taken at the valid times. One along the data's own
    # starts, with no lead, belongs to those starts.
    along, times = labels.time.dim if labels.time else None, labels.valid_times
    of_starts = along in layout.labels.roles.dims["init"] and not (times.stated or times.lead)
    if along and not of_starts:
        data = match_batch(
            replace(labels, data=data), layout.labels, layout.batch, what, member=layout.member
        )
    variable = match_grid(data, layout.frame, layout.batch, what, superset=True).variables["_"]
    layout.check_sizes(variable, what)
    return checked_for_unwritten(variable, what)


def in_units_of(field: Field, values: xr.Variable, what: str, difference: bool) -> xr.Variable:
    """A map converted to the units of its field."""
    # A map that was calculated from the latitude inherits "degrees_north", which means nothing.
    if str(values.attrs.get("units")).startswith("degree") and not between_units(
        str(values.attrs["units"]), str(field.attrs.get("units"))
    ):
        return values
    return converted(field.name, values, field.attrs, what, difference=difference)


def _stacked(
    values: Mapping[Any, float | xr.DataArray], layout: Layout, field: Field, what: str
) -> xr.Variable | None:
    """The map of a field that holds several variables along a dimension, from an entry for each.

    The result is None if the field is no such stack, or if ``values`` names the field itself or
    none of those variables.
    """
    for dim, names in layout.stacked_names.items():
        if dim not in field.sizes or field.name in values or not set(names) & set(values):
            continue
        if missing := [name for name in names if name not in values]:
            raise ValueError(what + f" has no entry for {listing(missing)} along {dim!r}.")
        parts = []
        for name in names:
            if isinstance(value := values[name], xr.DataArray):
                parts.append(_map_on(value.drop_vars(dim, errors="ignore"), layout, field, what))
            else:
                parts.append(xr.Variable((), finite(f"{what} of {name!r}", value)))
        sizes = {key: size for part in parts for key, size in part.sizes.items()}
        parts = [part.set_dims(sizes) for part in parts]
        return xr.Variable.concat(parts, dim, combine_attrs="drop")
    return None


def by_variable(
    values: ByVariable, layout: Layout, what: str, *, difference: bool | None = True
) -> dict[str, xr.Variable]:
    """One number or map for each state variable, on the layout's grid.

    ``difference`` is as for `on_grid`.
    """
    if isinstance(values, xr.Dataset):
        values = {str(name): values[name] for name in values.data_vars}
    elif not isinstance(values, Mapping):
        values = dict.fromkeys(layout.names, values)
    values = entries_for_twins(layout.attrs_by_name, {str(k): v for k, v in values.items()})
    stacked = {
        field.name: entries
        for field in layout.fields
        if (entries := _stacked(dict(values), layout, field, what)) is not None
    }
    if missing := [name for name in layout.names if name not in (*values, *stacked)]:
        raise ValueError(
            what + f" has no entry for {listing(missing)}; it names {listing(values)}. "
            "Give one for every state variable."
        )
    result = {}
    for field in layout.fields:
        if field.name in stacked:
            result[field.name] = stacked[field.name]
            continue
        value = values[field.name]
        if hasattr(value, "magnitude"):  # It is a quantity of pint.
            value = xr.DataArray(np.asarray(value.magnitude) * value.units)  # type: ignore[union-attr]
        if isinstance(value, xr.DataArray):
            on_layout = _map_on(value, layout, field, what)
            if difference is not None:
                on_layout = in_units_of(field, on_layout, what, difference)
            result[field.name] = on_layout
        else:
            result[field.name] = xr.Variable((), finite(f"{what} of {field.name!r}", value))
    return result


def fixed_by_variable(
    values: ByVariable, layout: Layout, what: str, *, difference: bool | None = True
) -> dict[str, xr.Variable]:
    """As `by_variable`, but in memory and in float64. The maps must not vary between cases."""
    maps = by_variable(values, layout, what, difference=difference)
    for field in layout.fields:
        if varying := [dim for dim in maps[field.name].dims if dim in layout.batch]:
            raise ValueError(f"{what} must not vary along {listing(varying)}. Average it.")
        refuse_extra_dims(maps[field.name].dims, field.sizes, f"{what} of {field.name!r}")
    return {
        name: xr.Variable(variable.dims, variable.values.astype(np.float64))
        for name, variable in maps.items()
    }
