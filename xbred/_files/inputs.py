"""Read the files of one breeding cycle onto the analysis's grid and time."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._grid.description import describe
from .._labels.labels import read_partner
from .._labels.metadata import member_labels
from .._labels.roles import Roles
from .._labels.variables import state_names
from .._state.layout import Layout
from .._state.partners import align
from .reading import read_netcdf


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
        roles = Roles.of(data)
        if member := roles.dim("member"):
            if data.sizes[member] > 1:
                raise ValueError(f"{path} has members along {member!r}; the analysis is one state.")
            data = data.isel({member: 0})
        data = data.drop_vars(roles.names["member"], errors="ignore")
        every = describe(data).layout
        every.check_names(variables or (), "--variables")
        names = list(variables or state_names(data, along=roles.dim("time")))
        state = data.drop_vars(set(every.names) - set(names))
        return cls(path, whole, state, describe(state).layout)

    def _read_like(self, path: Path, member_dim: str | None) -> xr.Dataset:
        """A file's state along ``member``, checked against the analysis."""
        labels = read_partner(read_netcdf(path), self.layout.names, str(path))
        if labels.time is None or self.layout.labels.time is None:
            warn("Some files have no time coordinate, so their valid times were not checked.")
        member = labels.roles.dim("member", member_dim if member_dim in labels.data.dims else None)
        aligned = align(labels, self.layout, str(path), own=[member] if member else [])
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
