"""The analysis of a breeding cycle, and other files read onto its grid and time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._conventions.declaration import Convention
from .._conventions.families import PLAIN, find_convention
from .._conventions.land import with_nan_for_invalid
from .._grid.description import Description, describe
from .._labels.labels import Labels
from .._metadata.attributes import member_labels
from .._metadata.quantities import renamed_like
from .._metadata.roles import Roles
from .._state.align import align
from . import streaming
from .choosing import Choice, Wishes
from .headers import SomeVariables
from .inputs import Reading
from .links import is_hdf5, shared_paths, source_files
from .packing import QUANTIZERS
from .reading import open_netcdf, reading_values, value_counts
from .streaming import at_hand

_NETCDF_ONLY = ("szip", "zstd", "bzip2", "blosc")  # The filters that h5py may lack.


def _one_state(data: xr.Dataset, path: Path) -> xr.Dataset:
    """The analysis without its member labels. It may have a member dimension of length one."""
    roles = Roles.of(data)
    if member := roles.dim("member"):
        if data.sizes[member] > 1:
            raise ValueError(f"{path} has members along {member!r}; the analysis is one state.")
        data = data.isel({member: 0})
    return data.drop_vars(roles.names["member"], errors="ignore")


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

    @cached_property
    def suits_h5py(self) -> bool:
        """Whether h5py can write the state, which spares reading the whole header of each copy.

        The state must be plain floats in full, without a checksum, under filters that h5py has.
        """
        variables = {name: self.stored.variables[name] for name in self.names}
        for variable in variables.values():
            coding = variable.attrs | variable.encoding
            if coding["dtype"].kind != "f" or any(np.any(coding.get(key)) for key in _NETCDF_ONLY):
                return False
            if coding.keys() & {*QUANTIZERS, "scale_factor", "add_offset", "checksum"}:
                return False
        sizes = {name: variable.size for name, variable in variables.items()}
        return is_hdf5(self.path) and value_counts(self.path, self.reading.group, sizes) == sizes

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

    @cached_property
    def _needed(self) -> SomeVariables:
        """Reads of another file only what moves or tells, and what the analysis does not have."""
        omitted = set(map(str, self.stored.variables)) - {*self.names, *(self.telling or ())}
        return SomeVariables(self.reading.group, self.names, omitted)

    def read_if_alike(self, path: Path, *, at_any_time: bool = False) -> xr.Dataset | None:
        """The state in a file that has the analysis's labels, land and units; else None.

        Most forecasts do, and standardizing and aligning them would only confirm it. So this
        neither describes their grid again, nor looks at the hundreds of variables that stay. The
        result has the dimensions of `state`, and the variables that tell the time as stored.
        """
        if self.telling is None:
            return None
        if self.reading.in_slabs:
            with self.reading.opened(path, self.names, self._needed.omitted) as lazy:
                data = at_hand(lazy, path)
        else:
            data = self._needed.read(path)
        is_same_set = set(data.variables) == {*self.names, *self.telling}
        if not is_same_set or set(data.coords) - set(self.stored.coords):
            return None
        fields = {}
        # Dates, durations and text tell the time, and so does a number that is called so.
        clocks = {name for name in self.telling if data.variables[name].dtype.kind in "MmOS"}
        clocks |= Labels.of(data).time_names
        for name in set(self.telling) - (clocks if at_any_time else set()):
            if not data.variables[name].identical(self.stored.variables[name]):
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
            values = with_nan_for_invalid(variable).data
            fields[name] = xr.Variable(self.state.variables[name].dims, values)
        return data.assign(fields)

    @cached_property
    def _with_land(self) -> set[str]:
        """The variables of the state that have land."""
        return {name for name in self.names if self.state.variables[name].isnull().any()}

    def _members_in(self, path: Path, member_dim: str | None) -> xr.Dataset:
        """A file's state along ``member``, checked against the analysis and with its land."""
        layout, member = self.description.layout, None
        has_times = layout.labels.time is not None
        aligned = None if member_dim in self.stored.dims else self.read_if_alike(path)
        if aligned is None:
            labels = self.read_like(path)
            has_times &= labels.time is not None
            member = labels.roles.dim(
                "member", member_dim if member_dim in labels.data.dims else None
            )
            unmatched = [member] if member else []
            aligned = align(labels.data, layout, str(path), unmatched=unmatched)
        if not has_times and not self.reading.times_are_checked:
            warn("Some files have no time coordinate, so their valid times were not checked.")
        fields = xr.Dataset({name: aligned.variables[name] for name in self.names})
        for name in self._with_land:
            fields[name] = fields.variables[name].where(self.state.variables[name].notnull())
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
