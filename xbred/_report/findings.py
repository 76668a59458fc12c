"""Ask a description for every fact, without loading anything large."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from .._common.evidence import Fact, NotRead, frugally, values_of
from .._conventions.families import find_convention
from .._grid.description import Description
from .._grid.grid import Grid
from .._labels.arguments import Labelled, as_dataset
from .._labels.calendars import has_epoch
from .._labels.conversion import dequantified
from .._labels.decoding import decoded
from .._labels.labels import Labels
from .._labels.trees import nodes_with_state
from .._labels.values import calendar_of, kind_of, show
from .._labels.variables import Variables
from .._state.layout import Field

Status = Literal["found", "missing", "not read"]

_MOST_NAMES = 12


@dataclass(frozen=True)
class Finding:
    """One line of a report. ``why`` is the evidence, or else what is lacking and the remedy."""

    topic: str
    text: str
    why: str = ""
    status: Status = "found"


@dataclass(frozen=True)
class Section:
    """Findings under a title. The first section, a summary, has none."""

    title: str
    findings: list[Finding]


def _names(names: Iterable[object]) -> str:
    names = [str(name) for name in names]
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return (", ".join(names[:_MOST_NAMES]) or "none") + more


def _sizes(sizes: Mapping[str, int], besides: str | None = None) -> str:
    return _names(f"{dim} ({size})" for dim, size in sizes.items() if dim != besides)


def _ask(topic: str, question: Callable[[], Fact[str]]) -> Finding:
    try:
        fact = question()
    except NotRead as error:
        return Finding(topic, "not read", f"it needs the values of {error.args[0]!r}", "not read")
    except (ValueError, TypeError) as error:
        return Finding(topic, "unknown", str(error), "missing")
    return Finding(topic, fact.value, fact.evidence)


def _grouped(reasons: Mapping[str, str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        groups.setdefault(reason, []).append(name)
    return groups


def _summary(found: Description) -> Section:
    layout, member = found.layout, found.layout.member
    lines = {
        "members": _sizes({member: layout.batch[member]} if member else {}),
        "state variables": ", ".join(layout.names),
        "state dimensions": _sizes(layout.state_sizes),
        "batch dimensions": _sizes(layout.batch, member),
        "fast variables": _names(layout.fast_names),
        "riding along": _names(found.variables.riding),
    }
    return Section("", [Finding(topic, text) for topic, text in lines.items()])


def _valid_times(labels: Labels) -> Fact[str]:
    if (found := labels.validity.times) is None:
        raise ValueError("No coordinate tells the time, so times cannot be compared.")
    if doubt := labels.validity.doubt():
        raise ValueError(doubt)
    axis = found.value
    times = np.ravel(axis.decoded if has_epoch(axis.attrs) else axis.labels)
    known = times[~pd.isnull(times)]
    if not known.size:
        raise ValueError(f"{axis.name!r} holds no time.")
    span = show(known[0]) if known.size == 1 else f"{show(known.min())} to {show(known.max())}"
    gaps = f"; {times.size - known.size} are missing" if known.size < times.size else ""
    units = axis.attrs.get("units")
    calendar = calendar_of(times)
    kind = {None: kind_of(times), "datetime64": "dates"}.get(calendar, f"{calendar} dates")
    kind += f" in {units!r}" if units else ""
    return Fact(span + gaps, f"{kind}, from {found.evidence}")


def _dimensions(labels: Labels) -> Section:
    findings = [
        Finding(role, dim, evidence)
        for role, dims in labels.roles.dims.items()
        for dim, evidence in dims.items()
    ]
    return Section("Roles", [*findings, _ask("valid at", partial(_valid_times, labels))])


def _variables(data: xr.Dataset, variables: Variables) -> Section:
    findings = []
    if variables.state:
        findings.append(
            Finding("state", _names(variables.state), "floating, and no part of the grid")
        )
    for reason, names in _grouped(variables.riding).items():
        findings.append(Finding("left alone", _names(names), reason))
    units = {name: str(data.variables[name].attrs.get("units", "")) for name in variables.state}
    for unit, names in _grouped(units).items():
        if unit:
            findings.append(Finding("units", unit, f"stated by {_names(names)}"))
        else:
            findings.append(Finding("units", "unknown", f"{_names(names)}: none stated", "missing"))
    return Section("Variables", findings)


def _positions(grid: Grid, field: Field) -> Fact[str]:
    names = grid.coordinates(field, "A distance")
    with suppress(NotRead):  # the names alone say much
        grid.surface.places(grid.survey, field, "A distance")
    return Fact(f"on {grid.surface}", names.evidence)


def _areas(grid: Grid, field: Field) -> Fact[str]:
    return Fact("known", grid.area(field).evidence)


def _layers(grid: Grid, field: Field) -> Fact[str]:
    shares, vertical = grid.layers(field), grid.vertical(field)
    if shares is None:
        return Fact("none found", "no dimension is marked as vertical")
    dim = f"along {vertical.value}, by {vertical.evidence}" if vertical else "known"
    return Fact(dim, shares.evidence)


def _land(found: Description, field: Field) -> Fact[str]:
    variable = found.data.variables[field.name]
    first = variable.isel({dim: 0 for dim in variable.dims if dim not in field.sizes})
    land = np.isnan(values_of(first, field.name))
    if not land.any():
        return Fact("none", "no NaN in the first state")
    return Fact(f"{100 * land.mean():.3g}% of the points", "NaN in the first state")


def _grids(found: Description) -> Iterator[Section]:
    """One section for each set of variables of which all the same is known."""
    grid, alike = found.grid, dict[tuple[Any, ...], list[str]]()
    for field in (field for field in found.layout.fields if field.sizes):
        findings = (
            _ask("positions", partial(_positions, grid, field)),
            _ask("cell areas", partial(_areas, grid, field)),
            _ask("layers", partial(_layers, grid, field)),
            _ask("land", partial(_land, found, field)),
        )
        anonymous = tuple(
            replace(item, why=item.why.replace(repr(field.name), "the variable"))
            for item in findings
        )
        alike.setdefault((tuple(field.sizes), anonymous), []).append(field.name)
    for (dims, findings), names in alike.items():
        yield Section(f"Grid of {_names(names)} ({', '.join(dims)})", list(findings))
    if moving := found.layout.moving:
        why = "fields beside the state vary there; the above is for the first"
        yield Section("All grids", [Finding("may change", f"along {_names(moving)}", why)])


def _model(data: xr.Dataset) -> list[Section]:
    """What `standardize` made of the data, or would."""
    if done := data.attrs.get("standardize_convention"):
        name, _, evidence = str(done).partition(", ")
        findings = [Finding("convention", name, evidence)]
        if land := data.attrs.get("standardize_land"):
            findings.append(Finding("land", "masked", f"by {land}"))
        return [Section("Model", findings)]
    if "standardize(" in str(data.attrs.get("history")) or not (found := find_convention(data)):
        return []
    name, prognostic = found.value.names[0], _names(found.value.state_of(data))
    why = (
        f"it looks like {name}, by {found.evidence}. Call .bred.standardize() for its prognostic "
        f"variables ({prognostic}), land, positions and weights; the rest of this ignores them."
    )
    return [Section("Model", [Finding("convention", "not applied", why, "missing")])]


def _of_tree(tree: xr.DataTree) -> list[Section]:
    with frugally():
        nodes = nodes_with_state(tree)
    return [
        replace(section, title=f"{path}: {section.title or 'Summary'}")
        for path, data in nodes.items()
        for section in report(data)
    ]


def report(data: Labelled | xr.DataTree) -> list[Section]:
    """All that the verbs would find in ``data``."""
    if isinstance(data, xr.DataTree):
        return _of_tree(data)
    with frugally():
        try:
            labels = Labels.of(decoded(dequantified(as_dataset(data)), unpack=False))
        except ValueError as error:
            return [Section("", [Finding("state variables", "none", str(error), "missing")])]
        try:
            found = Description.of(labels, member=labels.roles.members())
        except ValueError as error:
            problem = Section("", [Finding("state variables", "none", str(error), "missing")])
            riding = Variables([], Variables.of(labels.data).riding)
            return [
                problem,
                *_model(labels.data),
                _dimensions(labels),
                _variables(labels.data, riding),
            ]
        return [
            _summary(found),
            *_model(found.data),
            _dimensions(labels),
            _variables(found.data, found.variables),
            *_grids(found),
        ]
