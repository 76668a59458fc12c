"""Read the files of one breeding cycle onto the analysis's grid and time."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._common.messages import add_context
from .._conventions.declaration import Convention
from .._conventions.families import PLAIN, find_convention
from .._conventions.fms import FV3
from .._conventions.land import Masks, mask_names
from .._conventions.recipes import dates
from .._conventions.source import Absent
from .._conventions.standardize import standardize
from .._grid.description import Description, describe
from .._labels.labels import Labels
from .._metadata.attributes import member_labels
from .._metadata.roles import Roles
from .._metadata.variables import MARKED_AUXILIARY, Variables
from .._state.align import align
from .links import shared_paths, source_files
from .reading import group_names, read_netcdf
from .streaming import open_in_slabs, stacked

# Without a convention, these words in a name or in units keep a variable out of the default state.
_POSITION = re.compile(
    r"(.*_)?[cevx]?(lat|lon|long|latitude|longitude)s?(_.*|cell|edge|vertex)?", re.I
)
_TIME = re.compile(r"(.*_)?x?(time|date|datesec)s?(_.*)?", re.I)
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


def _plain_state(data: xr.Dataset, masks: Masks) -> list[str]:
    """All floating variables with the time dimension, but for positions, times and masks."""
    along = Roles.of(data).dim("time")
    return [
        name
        for name in Variables.of(data, along=along).state
        if name not in mask_names(masks)
        and not (_POSITION.fullmatch(name) and _may_be_angle(data.variables[name]))
        and not (_TIME.fullmatch(name) and set(data.variables[name].dims) <= {along})
    ]


def _may_be_angle(variable: xr.Variable) -> bool:
    return bool(re.match("deg|rad|$", str(variable.attrs.get("units", "")), re.I))


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How files are to be read: the arguments of `standardize`, the group, and whether lazily."""

    convention: str | None = None
    variables: Sequence[str] | None = None
    grids: Sequence[xr.Dataset] = ()
    masks: Masks = None
    standard_names: Mapping[str, str] = field(default_factory=dict)
    group: str | None = None
    in_slabs: bool = False

    def file(self, path: Path, numbers: Collection[str]) -> xr.Dataset:
        """The content of a file. The variables ``numbers`` do not become durations."""
        if self.in_slabs:
            return open_in_slabs(path, self.group, numbers)
        return read_netcdf(path, self.group, numbers=numbers)

    def path_of(self, name: str) -> str:
        """Where a variable is within a file."""
        return f"{(self.group or '').strip('/')}/{name}".lstrip("/")

    def default_state(self, data: xr.Dataset) -> list[str] | None:
        """What is perturbed unless the user says; None where a convention decides."""
        if find_convention(data, self.convention):
            return None
        named = standardize(data, PLAIN, standard_names=self.standard_names)
        return _plain_state(named, self.masks)

    def standardized(self, data: xr.Dataset, path: Path) -> xr.Dataset:
        """The content of a file as plain CF."""
        try:
            result = standardize(
                data,
                self.convention,
                variables=self.variables or self.default_state(data) or None,
                grid=self.grids,
                mask=self.masks,
                standard_names=self.standard_names,
            )
        except ValueError as error:
            add_context(error, f"{path}: ")
            raise
        convention = find_convention(data, self.convention)
        if convention and convention.value is FV3 and (time := _coupler_time(path)) is not None:
            attrs = {"standard_name": "time", "comment": "from coupler.res"}
            along = [dim for dim in ("Time",) if result.sizes.get(dim) == 1]
            result.coords["valid_time"] = along, time.values.reshape([1] * len(along)), attrs
        return result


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


def _no_state(path: Path, data: xr.Dataset, family: Convention | None) -> ValueError:
    """The error for a file in which nothing is found to perturb, with the flag that helps."""
    if not data.data_vars and (groups := group_names(path)):
        return ValueError(
            f"{path} has its variables in groups. Pass --group, one of {listing(groups)}."
        )
    floating = [name for name in data.data_vars if data[name].dtype.kind == "f"]
    kind = f"prognostic variable of {family.names[0]}" if family else "state variable"
    return ValueError(
        f"{path} holds no {kind}. Name some with --variables, of {listing(floating)}."
    )


@dataclass(frozen=True)
class AnalysisFile:
    """The new analysis.

    Attributes
    ----------
    family : The convention of the model that wrote it, if one is recognised.
    stored : All variables, as they are in the file.
    description : Its state as plain CF, without the variables that play no part.
    sources : The other files that hold some of its values.
    """

    path: Path
    reading: Reading
    family: Convention | None
    stored: xr.Dataset
    description: Description
    sources: Sequence[Path]

    @classmethod
    def read(cls, path: Path, reading: Reading) -> "AnalysisFile":
        """Read it, and find its state."""
        sources = source_files(path)
        stored = reading.file(path, reading.variables or ())
        data, convention = _one_state(stored, path), find_convention(stored, reading.convention)
        family = convention.value if convention else None
        if not reading.variables and not (
            family.state_of(data) if family else reading.default_state(data)
        ):
            raise _no_state(path, data, family)
        state = reading.standardized(data, path)
        unused = [
            name
            for name, reason in Variables.of(state).auxiliary.items()
            if reason == MARKED_AUXILIARY or _has_user_defined_type(state.variables[name])
        ]
        description = describe(state.drop_vars(unused))
        return cls(path, reading, family, stored, description, sources)

    @property
    def state(self) -> xr.Dataset:
        """The state, with its grid."""
        return self.description.data

    @property
    def names(self) -> list[str]:
        """The state variables."""
        return self.description.layout.names

    @cached_property
    def shared_paths(self) -> list[str]:
        """What a copy of the file must get for itself before its state may be changed."""
        return shared_paths(self.path, [self.reading.path_of(name) for name in self.names])

    def sources_of(self, forecast: Path) -> list[Path]:
        """The other files that hold values of a forecast, which must have all of the state."""
        names = [*self.names, *map(str, self.state.coords)]
        return source_files(forecast, [self.reading.path_of(name) for name in names])

    def _read_like(self, path: Path, member_dim: str | None) -> xr.Dataset:
        """A file's state along ``member``, checked against the analysis and with its land."""
        layout, raw = self.description.layout, self.reading.file(path, self.names)
        if missing := [name for name in self.names if name not in raw.data_vars]:
            raise ValueError(
                f"{path} lacks the variables {listing(missing)}; it has {listing(raw.data_vars)}."
            )
        names = {
            key: name for key, name in self.reading.standard_names.items() if key in raw.variables
        }
        convention = self.family.names[0] if self.family else PLAIN
        like = Reading(convention=convention, variables=self.names, standard_names=names)
        labels = Labels.of(like.standardized(raw, path))
        if labels.time is None or layout.labels.time is None:
            warn("Some files have no time coordinate, so their valid times were not checked.")
        member = labels.roles.dim("member", member_dim if member_dim in raw.dims else None)
        commented = [
            str(name)
            for name in labels.data.coords
            if "comment" in labels.data[name].attrs and name not in labels.time_names
        ]
        aligned = align(
            labels.data.drop_vars(commented),
            layout,
            str(path),
            unmatched=[member] if member else [],
        )
        fields = xr.Dataset(
            {
                name: aligned.variables[name].where(self.state.variables[name].notnull())
                for name in self.names
            }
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
        files = {path: self._read_like(path, member_dim) for path in paths}
        count = sum(file.sizes["member"] for file in files.values())
        data = self.state.assign_coords(member=member_labels(count))
        for name in self.names:
            template = self.state.variables[name]
            parts = [
                (path, file.variables[name].isel(member=number).set_dims(template.sizes))
                for path, file in files.items()
                for number in range(file.sizes["member"])
            ]
            if self.reading.in_slabs:
                values = stacked(parts, together=together)
            else:
                values = np.stack([part.values for _, part in parts])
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
