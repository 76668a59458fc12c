"""Read the files of one breeding cycle onto the analysis's grid and time."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._common.messages import Argument, add_context
from .._conventions.declaration import Convention
from .._conventions.families import PLAIN, find_convention
from .._conventions.fms import FV3
from .._conventions.land import Masks, is_valid
from .._conventions.recipes import dates
from .._conventions.source import Absent, Source
from .._conventions.standardize import choose_state, standardize
from .._conventions.translation import with_valid_time
from .._grid.description import Description, describe
from .._labels.labels import Labels
from .._metadata.attributes import member_labels
from .._metadata.quantities import COMPANION, entries_for_twins, renamed_like
from .._metadata.roles import Roles
from .._metadata.variables import MARKED_AUXILIARY, Variables
from .._state.align import align
from .._time.instants import Instants
from . import streaming
from .choosing import Choice, Wishes, links_of, plain_state
from .links import shared_paths, source_files
from .reading import group_names, open_netcdf, read_netcdf, reading_values, value_counts
from .streaming import at_hand

GridFile: TypeAlias = xr.Dataset | str | PathLike[str]
GridFiles: TypeAlias = GridFile | Sequence[GridFile] | None

# The first line of coupler.res gives the calendar by one of these numbers.
_COUPLER_CALENDARS = {1: "360_day", 2: "julian", 3: "standard", 4: "noleap"}


def _coupler_time(path: Path) -> xr.Variable | None:
    """The valid time of an FMS restart file, which stands in the ``coupler.res`` beside it."""
    prefix = re.match(r"(\d{8}\.\d{6}\.)?", path.name)[0]  # type: ignore[index]
    coupler = path.with_name(f"{prefix}coupler.res")
    if not coupler.is_file():
        return None
    try:
        kind, _, now = coupler.read_text(errors="replace").splitlines()[:3]
        year, month, day, hour, minute, second = map(int, now.split()[:6])
        parts = year, month, day, 3600 * hour + 60 * minute + second
        calendar = _COUPLER_CALENDARS.get(int(kind.split()[0]))
        return dates(xr.Variable((), 0), [parts], calendar) if calendar else None
    except (ValueError, IndexError, Absent):
        raise ValueError(f"{coupler} has no valid time in its third line.") from None


def _with_coupler_time(data: xr.Dataset, family: Convention | None, path: Path) -> xr.Dataset:
    """The data with the time from ``coupler.res``, if they are FV3's and have that beside them."""
    if family is not FV3 or (time := _coupler_time(path)) is None:
        return data
    attrs = {"standard_name": "time", "comment": "from coupler.res"}
    along = [dim for dim in ("Time",) if data.sizes.get(dim) == 1]
    return data.assign_coords(valid_time=(along, time.values.reshape([1] * len(along)), attrs))


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How files are to be read: the arguments of `standardize`, the group, and whether lazily."""

    convention: str | None = None
    variables: Sequence[str] | None = None
    grids: Sequence[xr.Dataset] = ()
    masks: Masks = None
    standard_names: Mapping[str, str] = field(default_factory=dict)
    periodic: Mapping[str, float] | None = None
    group: str | None = None
    in_slabs: bool = False
    times_are_checked: bool = False  # The caller knows that all files are of one time.

    @classmethod
    def of(
        cls,
        convention: str | None,
        variables: str | Sequence[str] | None,
        grid: GridFiles,
        mask: Masks,
        standard_names: Mapping[str, str] | None,
        periodic: Mapping[str, float] | None,
        group: str | None,
    ) -> "Reading":
        """From the arguments of a public function, whose ``grid`` may name files."""
        grids: Sequence[Any] = grid if isinstance(grid, list | tuple) else [grid]
        return cls(
            convention=convention,
            variables=[variables] if isinstance(variables, str) else variables,
            grids=[
                read_netcdf(Path(g)) if isinstance(g, str | PathLike) else g
                for g in grids
                if g is not None
            ],
            masks=mask,
            standard_names=dict(standard_names or {}),
            periodic=periodic,
            group=group,
        )

    @contextmanager
    def opened(
        self, path: Path, numbers: Collection[str], omitted: Collection[str] = ()
    ) -> Iterator[xr.Dataset]:
        """A file, of which nothing is read yet. The arguments are as for `open_netcdf`."""
        with open_netcdf(path, self.group, numbers=numbers, omitted=omitted) as data:
            yield streaming.in_slabs(data) if self.in_slabs else data

    def stacked(self, parts: Sequence[tuple[Path, xr.Variable]], *, together: bool = False) -> Any:
        """The values of variables, each given with its file, along a new first axis."""
        if self.in_slabs:
            return streaming.stacked(parts, together=together)
        return np.stack([part.values for _, part in parts])

    def path_of(self, name: str) -> str:
        """Where a variable is within a file."""
        return f"{(self.group or '').strip('/')}/{name}".lstrip("/")

    def default_state(self, data: xr.Dataset) -> list[str] | None:
        """What is perturbed unless the user says; None where a convention decides."""
        if find_convention(data, self.convention):
            return None
        named = standardize(data, PLAIN, standard_names=self.standard_names)
        return plain_state(named, self.masks)

    def standardized(self, data: xr.Dataset, path: Path) -> xr.Dataset:
        """The content of a file as plain CF."""
        convention, masks = find_convention(data, self.convention), self.masks
        if convention and isinstance(masks, Mapping):
            masks = entries_for_twins(links_of(data, convention.value), masks)
        try:
            result = standardize(
                data,
                self.convention,
                variables=self.variables or self.default_state(data) or None,
                grid=self.grids,
                mask=masks,
                standard_names=self.standard_names,
                periodic=self.periodic,
            )
        except ValueError as error:
            add_context(error, f"{path}: ")
            raise
        return _with_coupler_time(result, convention.value if convention else None, path)

    def times(self, data: xr.Dataset, path: Path) -> Instants | None:
        """The valid times in a file, as `standardized` would give them, from little of its data."""
        convention = find_convention(data, self.convention)
        family = convention.value if convention else None
        data = data.assign_coords(
            {
                name: xr.Variable(clock.dims, clock.data, clock.attrs | {"standard_name": "time"})
                for name, clock in data.variables.items()
                if self.standard_names.get(str(name)) == "time"
            }
        )
        dated = with_valid_time(data, family, Source(data, self.grids)) if family else data
        return Labels.of(_with_coupler_time(dated, family, path)).time

    def choice(self, data: xr.Dataset, path: Path, wishes: Wishes) -> Choice:
        """Which variables of a file are its state, and which are companions."""
        convention = find_convention(data, self.convention)
        family = convention.value if convention else None
        named = self.variables or self.default_state(data)
        if not named and not (family and family.state_of(data)):
            raise _no_state(path, data, family)
        try:
            chosen = choose_state(data, family, named, self.masks)
        except ValueError as error:
            add_context(error, f"{path}: ")
            raise
        return Choice.of(data, family, named, chosen, self.masks, wishes)

    def state(self, data: xr.Dataset, path: Path, choice: Choice) -> xr.Dataset:
        """The chosen variables as plain CF, with their grid, and without what plays no part."""
        moved = [*choice.state, *choice.companions]
        with reading_values(path):
            state = replace(self, variables=moved).standardized(at_hand(data, path, moved), path)
        auxiliary = Variables.of(state).auxiliary
        unused = [name for name, reason in auxiliary.items() if reason == MARKED_AUXILIARY]
        state = at_hand(state.drop_vars([*unused, *choice.left_out], errors="ignore"), path)
        state = state.drop_vars(
            [n for n in auxiliary if n in state and _has_user_defined_type(state.variables[n])]
        )
        for name in choice.companions:
            attrs = state.variables[name].attrs
            attrs[COMPANION] = "rescaled with the state, and not measured"
            # The energy norm finds its terms by standard name, and must not take a companion.
            if any(
                state.variables[other].attrs.get("standard_name") == attrs.get("standard_name")
                for other in choice.state
            ):
                attrs.pop("standard_name", None)
        return state


def _one_state(data: xr.Dataset, path: Path) -> xr.Dataset:
    """The analysis without its member labels. It may have a member dimension of length one."""
    roles = Roles.of(data)
    if member := roles.dim("member"):
        if data.sizes[member] > 1:
            raise ValueError(f"{path} has members along {member!r}; the analysis is one state.")
        data = data.isel({member: 0})
    return data.drop_vars(roles.names["member"], errors="ignore")


def _has_user_defined_type(variable: xr.Variable) -> bool:
    """Whether it is an enumeration, a compound or ragged, none of which xarray writes reliably."""
    ragged = variable.dtype.kind == "O" and any(np.ndim(item) for item in variable.values.flat)
    return ragged or variable.dtype.kind == "V" or bool(variable.dtype.metadata)


def _only_member(variable: xr.Variable) -> xr.Variable:
    """A variable without its first dimension, which has length one.

    On dask this is a blockwise step and no selection: dask cannot compute a selection again, and
    would keep its result in memory.
    """
    values = variable.data
    if variable.chunks:
        from dask.array import blockwise

        axes = range(variable.ndim)
        values = blockwise(lambda one: one[0][0, ...], axes[1:], values, axes, dtype=values.dtype)
    return xr.Variable(variable.dims[1:], values if variable.chunks else values[0], variable.attrs)


def _is_large(state: xr.Dataset, path: Path, wishes: Wishes) -> bool:
    """Whether this state, and all that are read or made beside it, are too many for memory."""
    variables = state.data_vars.variables
    one_state = sum(variable.nbytes for variable in variables.values())
    total = one_state * (1 + wishes.new_states)
    for other in set(wishes.compared) - {path}:
        counts = value_counts(other, wishes.group, list(map(str, variables)))
        # A file with many members or records has more values, and one with other names has none.
        total += max(
            one_state, sum(n * variables[name].dtype.itemsize for name, n in counts.items())
        )
    return bool(total > streaming.IN_MEMORY_BYTES)


def _telling(
    stored: xr.Dataset, description: Description, family: Convention | None, reading: Reading
) -> list[str] | None:
    """The variables that tell a file's times, its labels, its positions and its land.

    It is None if one of those rests on more: on an attribute, another file or the state itself.
    """
    moved, time = set(description.layout.names), description.layout.labels.time
    land = description.data.attrs.get("standardize_land", "")
    if family and family.has_land and not land:
        return None
    names = {*map(str, stored.coords), *(set(reading.standard_names) - moved)}
    # A model may store its positions as data variables, which only standardize makes coordinates.
    names.update(map(str, set(description.data.coords) & set(stored.variables)))
    names.update(land.split(", ") if land else ())
    if time is not None and (comment := str(time.attrs.get("comment"))).startswith("from "):
        names.update(comment.removeprefix("from ").split(", "))
    return sorted(names) if names <= set(stored.variables) - moved else None


def _no_state(path: Path, data: xr.Dataset, family: Convention | None) -> ValueError:
    """The error for a file in which nothing is found to perturb, with the flag that helps."""
    if not data.data_vars and (groups := group_names(path)):
        return ValueError(
            f"{path} has its variables in groups. Pass "
            + Argument("group", text="group=")
            + f", one of {listing(groups)}."
        )
    floating = [name for name in data.data_vars if data[name].dtype.kind == "f"]
    kind = f"prognostic variable of {family.names[0]}" if family else "state variable"
    return ValueError(
        f"{path} holds no {kind}. Name some with "
        + Argument("variables", text="variables=")
        + f", of {listing(floating)}."
    )


@dataclass(frozen=True)
class AnalysisFile:
    """The new analysis.

    Attributes
    ----------
    family : The convention of the model that wrote it, if one is recognised.
    stored : All variables, as they are in the file. Only those that move or tell are read.
    description : Its state as plain CF, without the variables that play no part.
    sources : The other files that hold some of its values.
    choice : Which variables of the description are companions, and which were left out.
    telling : The variables that tell its times, labels and land, if no more is needed for that.
    """

    path: Path
    reading: Reading
    family: Convention | None
    stored: xr.Dataset
    description: Description
    sources: Sequence[Path]
    choice: Choice
    telling: Sequence[str] | None

    @classmethod
    def read(cls, path: Path, reading: Reading, wishes: Wishes) -> "AnalysisFile":
        """Find its state and the companions, and read those.

        They are read in slabs if ``reading`` says so, or if all states together are too large.
        """
        sources = source_files(path)
        with open_netcdf(path, reading.group, numbers=reading.variables or ()) as stored:
            convention = find_convention(stored, reading.convention)
            family = convention.value if convention else None
            with reading_values(path):
                choice = reading.choice(_one_state(stored, path), path, wishes)
            moved = [*choice.state, *choice.companions]
            if reading.in_slabs or _is_large(stored[moved], path, wishes):
                reading, stored = replace(reading, in_slabs=True), streaming.in_slabs(stored)
            stored = at_hand(stored, path, [*moved, *stored.coords])
            description = describe(reading.state(_one_state(stored, path), path, choice))
            telling = _telling(stored, description, family, reading)
            stored = at_hand(stored, path, telling or ())
        return cls(path, reading, family, stored, description, sources, choice, telling)

    @property
    def state(self) -> xr.Dataset:
        """The state, with its grid."""
        return self.description.data

    @property
    def names(self) -> list[str]:
        """The variables that move: the state and its companions."""
        return self.description.layout.names

    @cached_property
    def shared_paths(self) -> list[str]:
        """What a copy of the file must get for itself before its state may be changed."""
        return shared_paths(self.path, [self.reading.path_of(name) for name in self.names])

    def sources_of(self, forecast: Path) -> list[Path]:
        """The other files that hold values of a forecast, which must have all of the state."""
        names = [*self.names, *map(str, self.state.coords)]
        return source_files(forecast, [self.reading.path_of(name) for name in names])

    def read_like(self, path: Path) -> Labels:
        """Another file as plain CF, with the variables under the names that the analysis has."""
        layout = self.description.layout
        with self.reading.opened(path, self.names) as stored, reading_values(path):
            raw = renamed_like(stored, layout.attrs_by_name)
            if missing := [name for name in self.names if name not in raw.data_vars]:
                raise ValueError(
                    f"{path} lacks the variables {listing(missing)}; it has "
                    f"{listing(raw.data_vars)}."
                )
            names = {
                k: name for k, name in self.reading.standard_names.items() if k in raw.variables
            }
            convention = self.family.names[0] if self.family else PLAIN
            like = Reading(convention=convention, variables=self.names, standard_names=names)
            standardized = like.standardized(at_hand(raw, path, self.names), path)
            labels = Labels.of(at_hand(standardized[self.names], path))
        # What standardize has worked out, such as the layers, differs from state to state.
        commented = [
            str(name)
            for name in labels.data.coords
            if "comment" in labels.data[name].attrs and name not in labels.time_names
        ]
        data = labels.data.drop_vars(commented)
        # A history file has one time level, which stands for all those of a restart.
        time_levels = set(self.family.time_levels if self.family else ())
        for item in layout.fields:
            variable = data.variables[item.name]
            if absent := (time_levels & set(item.sizes)) - set(variable.dims):
                levels = {dim: item.sizes[dim] for dim in absent}
                data[item.name] = variable.set_dims({**levels, **variable.sizes})
        return Labels.of(data)

    def _read_if_alike(self, path: Path) -> Mapping[Any, xr.Variable] | None:
        """The state in a file that has the analysis's labels, land and units; else None.

        Most forecasts do, and standardizing and aligning them would only confirm it. So this
        neither describes their grid again, nor looks at the hundreds of variables that stay.
        """
        if self.telling is None:
            return None
        needed = {*self.names, *self.telling}
        omitted = set(map(str, self.stored.variables)) - needed
        with self.reading.opened(path, self.names, omitted) as data:
            if set(data.variables) != needed or set(data.coords) != set(self.stored.coords):
                return None
            data, fields = at_hand(data, path), {}
        if not all(data.variables[n].identical(self.stored.variables[n]) for n in self.telling):
            return None
        for name in self.names:
            variable, stored = data.variables[name], self.stored.variables[name]
            is_alike = (
                (variable.dims, variable.shape) == (stored.dims, stored.shape)
                and variable.dtype.kind == "f"
                and str(variable.attrs.get("units")) == str(stored.attrs.get("units"))
            )
            # The analysis may have a member dimension of length one, which its state has lost.
            if not is_alike or variable.shape != self.state.variables[name].shape:
                return None
            values = variable.where(is_valid(variable)).data
            fields[name] = xr.Variable(self.state.variables[name].dims, values)
        return fields

    def _members_in(self, path: Path, member_dim: str | None) -> xr.Dataset:
        """A file's state along ``member``, checked against the analysis and with its land."""
        layout, member = self.description.layout, None
        has_times = layout.labels.time is not None
        aligned = None if member_dim in self.stored.dims else self._read_if_alike(path)
        if aligned is None:
            labels = self.read_like(path)
            has_times &= labels.time is not None
            member = labels.roles.dim(
                "member", member_dim if member_dim in labels.data.dims else None
            )
            unmatched = [member] if member else []
            aligned = align(labels.data, layout, str(path), unmatched=unmatched).variables
        if not has_times and not self.reading.times_are_checked:
            warn("Some files have no time coordinate, so their valid times were not checked.")
        fields = xr.Dataset(
            {name: aligned[name].where(self.state.variables[name].notnull()) for name in self.names}
        )
        return fields.rename({member: "member"}) if member else fields.expand_dims("member")

    def members(
        self, paths: Sequence[Path], member_dim: str | None = None, *, together: bool = False
    ) -> xr.Dataset:
        """The states in these files, in order along ``member``, labelled like the analysis.

        If they are read in slabs, ``together`` puts all the members in each.
        """
        if len({path.resolve() for path in paths}) < len(paths):
            raise ValueError(f"A file is given twice among {listing(paths)}.")
        files = {path: self._members_in(path, member_dim) for path in paths}
        count = sum(file.sizes["member"] for file in files.values())
        data = self.state.assign_coords(member=member_labels(count))
        for name in self.names:
            template = self.state.variables[name]
            parts = [
                (path, file.variables[name].isel(member=number).set_dims(template.sizes))
                for path, file in files.items()
                for number in range(file.sizes["member"])
            ]
            values = self.reading.stacked(parts, together=together)
            data[name] = xr.Variable(("member", *template.dims), values, template.attrs)
        return data

    def control(self, path: Path) -> xr.Dataset:
        """The control forecast."""
        data = self.members([path])
        if data.sizes["member"] > 1:
            raise ValueError(
                f"{path} has {data.sizes['member']} members; the control is one state."
            )
        alone = {name: _only_member(data.variables[name]) for name in self.names}
        return data.drop_dims("member").assign(alone)
