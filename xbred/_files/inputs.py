"""Read the files of one breeding cycle onto the analysis's grid and time."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._labels.metadata import member_labels
from .._labels.roles import find_dim, role_names
from .._labels.times import time_axis
from .._state.layout import Layout
from .whole import read_netcdf


@dataclass(frozen=True)
class AnalysisFile:
    """The new analysis: as it is in the file, and reduced to the variables that are bred."""

    path: Path
    whole: xr.Dataset
    state: xr.Dataset
    layout: Layout

    @classmethod
    def read(cls, path: Path, variables: Sequence[str] | None) -> "AnalysisFile":
        """Read it. By default the state is every floating variable that has its time dimension."""
        whole = data = read_netcdf(path)
        if member := find_dim(data, "member"):
            if data.sizes[member] > 1:
                raise ValueError(f"{path} has members along {member!r}; the analysis is one state.")
            data = data.isel({member: 0})
        data = data.drop_vars(role_names(data, "member"))
        every = Layout.of(data)
        every.check_names(variables or (), "--variables")
        names = list(variables or Layout.of(data, along=find_dim(data, "time")).names)
        state = data.drop_vars(set(every.names) - set(names))
        return cls(path, whole, state, Layout.of(state))

    def _read_like(self, path: Path, member_dim: str | None) -> xr.Dataset:
        """A file's state along ``member``, checked against the analysis."""
        data = read_netcdf(path)
        if time_axis(data) is None or time_axis(self.state) is None:
            warn("Some files have no time coordinate, so their valid times were not checked.")
        member = find_dim(data, "member", member_dim if member_dim in data.dims else None)
        aligned = self.layout.align(data, str(path), own=[member] if member else [])
        fields = xr.Dataset({name: aligned.variables[name] for name in self.layout.names})
        return fields.rename({member: "member"}) if member else fields.expand_dims("member")

    def members(self, paths: Sequence[Path], member_dim: str | None = None) -> xr.Dataset:
        """The states in these files, in order along ``member``, labelled like the analysis."""
        if len({path.resolve() for path in paths}) < len(paths):
            raise ValueError(f"A file is given twice among {listing(paths)}.")
        fields = xr.concat([self._read_like(path, member_dim) for path in paths], "member")
        data = self.state.assign_coords(member=member_labels(fields.sizes["member"]))
        for name in self.layout.names:
            template = self.state.variables[name]
            values = fields.variables[name].set_dims(
                {"member": fields.sizes["member"], **template.sizes}
            )
            data[name] = xr.Variable(values.dims, np.asarray(values), template.attrs)
        return data

    def control(self, path: Path) -> xr.Dataset:
        """The control forecast."""
        data = self.members([path])
        if data.sizes["member"] > 1:
            raise ValueError(
                f"{path} has {data.sizes['member']} members; the control is one state."
            )
        return data.isel(member=0, drop=True)
