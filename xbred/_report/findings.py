"""The findings of a report: every fact of a description, without loading anything large."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._common.evidence import Fact, NotRead, values_of, without_loading
from .._conventions.families import find_convention
from .._grid.description import Description
from .._grid.grid import Grid
from .._kernels.arrays import Array
from .._labels.labels import Labels
from .._labels.trees import nodes_with_state
from .._metadata.arguments import Labelled, as_dataset
from .._metadata.conversion import dequantified
from .._metadata.decoding import decoded
from .._metadata.durations import with_numeric_durations
from .._metadata.values import calendar_of, kind_of, show_labels
from .._metadata.variables import Variables
from .._state.layout import Field
from .._time.calendars import has_epoch
from .lines import Finding, Section, ask, names_text, sizes_text, unknown
from .tables import sections_of, table_in

# CF requires these attributes to be text.
_TEXT_ATTRS = ("standard_name", "axis", "bounds", "calendar", "cell_measures", "grid_mapping")
# At most this many states of a large variable are read to find its land.
_MOST_STATES = 16


def _attempt(title: str, sections: Callable[[], Iterable[Section]]) -> list[Section]:
    """The sections that a function builds or, if it fails, one section that says why."""
    try:
        return list(sections())
    except Exception as error:
        return [Section(title, [unknown(title.lower(), error)])]


def _grouped(reasons: Mapping[str, str]) -> dict[str, list[str]]:
    """The names that share each reason, from a mapping of names to reasons."""
    groups: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        groups.setdefault(reason, []).append(name)
    return groups


def _summary(description: Description) -> Section:
    """The untitled first section, which lists the variables and dimensions by their role."""
    layout, member = description.layout, description.layout.member
    lines = {
        "members": sizes_text({member: layout.batch[member]} if member else {}),
        "state variables": ", ".join(layout.names),
        "state dimensions": sizes_text(layout.state_sizes),
        "batch dimensions": sizes_text(layout.batch, member),
        "fast variables": names_text(layout.fast_names),
        "riding along": names_text(description.variables.auxiliary),
    }
    return Section("", [Finding(topic, text) for topic, text in lines.items()])


def _valid_times(labels: Labels) -> Fact[str]:
    """The span of the valid times, with their kind and their source as the evidence."""
    if (fact := labels.valid_times.times) is None:
        raise ValueError("No coordinate tells the time, so times cannot be compared.")
    if doubt := labels.valid_times.doubt():
        raise ValueError(doubt)
    axis = fact.value
    times = np.ravel(axis.decoded if has_epoch(axis.attrs) else axis.labels)
    known = times[~pd.isnull(times)]
    if not known.size:
        raise ValueError(f"{axis.name!r} holds no time.")
    span = (
        show_labels(known[0])
        if known.size == 1
        else f"{show_labels(known.min())} to {show_labels(known.max())}"
    )
    gaps = f"; {times.size - known.size} are missing" if known.size < times.size else ""
    units = axis.attrs.get("units")
    calendar = calendar_of(times)
    kind = {None: kind_of(times), "datetime64": "dates"}.get(calendar, f"{calendar} dates")
    kind += f" in {units!r}" if units else ""
    return Fact(span + gaps, f"{kind}, from {fact.evidence}")


def _dimensions(labels: Labels) -> Section:
    findings = [
        Finding(role, dim, evidence)
        for role, dims in labels.roles.dims.items()
        for dim, evidence in dims.items()
    ]
    return Section("Roles", [*findings, ask("valid at", partial(_valid_times, labels))])


def _variables(data: xr.Dataset, variables: Variables) -> Section:
    """The section on which variables are state, why the others are not, and the units."""
    findings = []
    if variables.state:
        findings.append(
            Finding("state", names_text(variables.state), "floating, and no part of the grid")
        )
    for reason, names in _grouped(variables.auxiliary).items():
        findings.append(Finding("left alone", names_text(names), reason))
    units = {name: str(data.variables[name].attrs.get("units", "")) for name in variables.state}
    for unit, names in _grouped(units).items():
        if unit:
            findings.append(Finding("units", unit, f"stated by {names_text(names)}"))
        else:
            findings.append(
                Finding("units", "unknown", f"{names_text(names)}: none stated", "missing")
            )
    return Section("Variables", findings)


def _positions(grid: Grid, field: Field) -> Fact[str]:
    """The surface that a field lies on, with the coordinates of its sites as the evidence."""
    names = grid.coordinates(field, "A distance")
    # The sites are worked out only to bring up their errors. If they are too large to read, the
    # names of the coordinates are still worth reporting.
    with suppress(NotRead):
        grid.surface.field_sites(grid.grid_coords, field, "A distance")
    return Fact(f"on {grid.surface}", names.evidence)


def _areas(grid: Grid, field: Field) -> Fact[str]:
    return Fact("known", grid.area(field).evidence)


def _layers(grid: Grid, field: Field) -> Fact[str]:
    shares, vertical = grid.layers(field), grid.vertical(field)
    if shares is None:
        return Fact("none found", "no dimension is marked as vertical")
    dim = f"along {vertical.value}, by {vertical.evidence}" if vertical else "known"
    return Fact(dim, shares.evidence)


def _gaps(variable: xr.Variable, field: Field) -> Array:
    """Where a field is NaN, with the shape (state, point).

    Of a variable that is too large to read, only a few evenly spaced states are taken.
    """
    batch = {dim: size for dim, size in variable.sizes.items() if dim not in field.sizes}
    try:
        values = values_of(variable, field.name)
    except NotRead:
        count = math.prod(batch.values())
        states = []
        for number in np.unique(np.linspace(0, count - 1, _MOST_STATES).astype(np.int64)):
            index = np.unravel_index(number, tuple(batch.values()))
            state = variable.isel(dict(zip(batch, index, strict=True)))
            states.append(np.isnan(values_of(state, field.name)).ravel())
            # One state without a gap shows that there is no land.
            if not states[-1].any():
                break
        return np.array(states)
    gaps = xr.Variable(variable.dims, np.isnan(values)).transpose(*batch, ...)
    return gaps.values.reshape(-1, field.size)


def _land(description: Description, field: Field) -> Fact[str]:
    """The share of a field's points that are land, which is NaN in every state.

    A state that is all NaN is padding, and says nothing about the land.
    """
    gaps = _gaps(description.data.variables[field.name], field)
    is_padding, land = gaps.all(axis=1), gaps.all(axis=0)
    if is_padding.all():
        raise ValueError(f"Every value that was read of {field.name!r} is NaN.")
    notes = ["NaN in every state read" if land.any() else "no point is NaN in every state"]
    if is_padding.any():
        notes.append(f"{is_padding.sum()} of {len(gaps)} states read are all NaN, as padding is")
    if (gaps[~is_padding] != land).any():
        notes.append("some states have gaps that others lack")
    share = f"{100 * land.mean():.3g}% of the points" if land.any() else "none"
    return Fact(share, "; ".join(notes))


def _grids(description: Description) -> Iterator[Section]:
    """The sections on the grids. Fields with the same dimensions and findings share one."""
    grid, alike = description.grid, dict[tuple[Any, ...], list[str]]()
    for field in (field for field in description.layout.fields if field.sizes):
        findings = (
            ask("positions", partial(_positions, grid, field)),
            ask("cell areas", partial(_areas, grid, field)),
            ask("layers", partial(_layers, grid, field)),
            ask("land", partial(_land, description, field)),
        )
        # The field's name is taken out of the reasons, so that those of two fields can be equal.
        anonymous = tuple(
            replace(item, why=item.why.replace(repr(field.name), "the variable"))
            for item in findings
        )
        alike.setdefault((tuple(field.sizes), anonymous), []).append(field.name)
    for (dims, findings), names in alike.items():
        yield Section(f"Grid of {names_text(names)} ({', '.join(dims)})", list(findings))
    if moving := description.layout.moving_dims:
        why = "fields beside the state vary there; the above is for the first"
        yield Section("All grids", [Finding("may change", f"along {names_text(moving)}", why)])


def _may_have_land(data: xr.Dataset, convention: str) -> bool:
    """Whether the data were standardized as those of an ocean model."""
    with suppress(ValueError):
        if recognised := find_convention(data, convention):
            return recognised.value.has_land
    return False


def _model(data: xr.Dataset) -> list[Section]:
    """The section on the convention that `standardize` has applied, or would apply."""
    if applied := data.attrs.get("standardize_convention"):
        name, _, evidence = str(applied).partition(", ")
        findings = [Finding("convention", name, evidence)]
        if land := data.attrs.get("standardize_land"):
            findings.append(Finding("land", "masked", f"by {land}"))
        elif _may_have_land(data, name):
            why = (
                "no mask was found, so only missing values and exact zeros count as land. Pass "
                "grid= or mask= to .bred.standardize()."
            )
            findings.append(Finding("land", "unknown", why, "missing"))
        return [Section("Model", findings)]
    if "standardize(" in str(data.attrs.get("history")) or not (
        recognised := find_convention(data)
    ):
        return []
    name, prognostic = recognised.value.names[0], names_text(recognised.value.state_of(data))
    why = (
        f"it looks like {name}, by {recognised.evidence}. Call .bred.standardize() for its "
        f"prognostic variables ({prognostic}), land, positions and weights; the rest of this "
        "ignores them."
    )
    return [Section("Model", [Finding("convention", "not applied", why, "missing")])]


def _of_tree(tree: xr.DataTree) -> list[Section]:
    """The report of each node that holds a state, with the node's path in the titles."""
    with without_loading():
        nodes = nodes_with_state(tree)
    return [
        replace(section, title=f"{path}: {section.title or 'Summary'}")
        for path, data in nodes.items()
        for section in report(data)
    ]


def _contents(data: xr.Dataset) -> Section:
    """What can be said of data whose state is unknown."""
    sizes = {str(dim): size for dim, size in data.sizes.items()}
    findings = [
        Finding("dimensions", sizes_text(sizes)),
        Finding("variables", names_text(data.data_vars)),
    ]
    return Section("Contents", findings)


def _broken_attributes(data: xr.Dataset) -> list[Section]:
    """CF attributes of the wrong type, which explain errors that do not name their cause."""
    findings = [
        Finding("broken", f"{name}:{key}", f"it must be {kind}, and is {value!r}", "missing")
        for name, variable in data.variables.items()
        for key, value in variable.attrs.items()
        if (kind := _lacking_type(str(key), value))
    ]
    return [Section("Attributes", findings)] if findings else []


def _lacking_type(key: str, value: object) -> str | None:
    """The type that CF requires of the attribute ``key``, if ``value`` is not of it."""
    if key in _TEXT_ATTRS and not isinstance(value, str):
        return "text"
    if key in ("scale_factor", "add_offset") and (isinstance(value, str) or np.size(value) != 1):  # type: ignore[arg-type]
        return "one number"
    return None


def _without_layout(labels: Labels, error: Exception) -> list[Section]:
    """The report on data that no verb would take as they are, because of ``error``."""
    data, problem = labels.data, unknown("state variables", error)
    # If this fails too, the section on the variables says why.
    with suppress(Exception):
        problem = replace(problem, text=names_text(Variables.of(data).state))
    return [
        Section("", [problem]),
        _contents(data),
        *_attempt("Model", lambda: _model(data)),
        *_attempt("Roles", lambda: [_dimensions(labels)]),
        *_attempt("Variables", lambda: [_variables(data, Variables.of(data))]),
    ]


def report(data: Labelled | xr.DataTree) -> list[Section]:
    """All that the verbs would find in ``data``. What cannot be found is a line, not an error."""
    if isinstance(data, xr.DataTree):
        return _attempt("Tree", lambda: _of_tree(data))
    dataset = as_dataset(data)
    return [*_of_dataset(dataset), *_broken_attributes(dataset)]


def _of_dataset(dataset: xr.Dataset) -> list[Section]:
    """The sections on a Dataset, as many as can be built from what is readable in it."""
    with without_loading():
        try:
            labels = Labels.of(decoded(with_numeric_durations(dequantified(dataset)), unpack=False))
        except Exception as error:
            return [Section("", [unknown("state variables", error)]), _contents(dataset)]
        # What is no table, or too large to look at, gets the report of a grid.
        with suppress(Exception):
            if not find_convention(labels.data) and (table := table_in(labels.data)):
                return _attempt("Table", lambda: sections_of(table))
        try:
            description = Description.of(labels, member=labels.roles.members())
        except Exception as error:
            return _without_layout(labels, error)
        return [
            _summary(description),
            *_attempt("Model", lambda: _model(description.data)),
            *_attempt("Roles", lambda: [_dimensions(labels)]),
            *_attempt("Variables", lambda: [_variables(description.data, description.variables)]),
            *_attempt("Grid", lambda: _grids(description)),
        ]
