"""What a verb knows about its input. It is worked out once, and passed to the layers below."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from .._common.checks import count
from .._common.memory import fits_in_memory
from .._labels.labels import Labels, read
from .._metadata.attributes import member_labels
from .._metadata.roles import Dims
from .._metadata.variables import Variables
from .._state.layout import Layout
from .columns import state_terms
from .grid import Grid
from .grid_coordinates import GridCoordinates


@dataclass(frozen=True)
class Description:
    """An input, its variables, their layout and their grid.

    It holds the values, so a dask task should be given only its `layout` or its `grid`.
    """

    data: xr.Dataset
    variables: Variables
    layout: Layout

    @classmethod
    def of(
        cls,
        labels: Labels,
        *,
        dim: Dims = None,
        member: str | None = None,
        along: str | None = None,
    ) -> "Description":
        """Describe an input.

        Variables that lack the dimension ``along``, by default ``member``, are auxiliary.
        """
        variables = Variables.of(labels.data, member, along)
        names = variables.require_state(labels.data)
        layout = Layout.of(labels, names, dim=dim, member=member, along=along)
        return cls(labels.data, variables, layout)

    @cached_property
    def grid(self) -> Grid:
        """The positions, cell sizes and layers of the state."""
        terms = state_terms(self.data, self.layout.names)
        return Grid(GridCoordinates(self.layout, state_terms=terms))

    @cached_property
    def fields(self) -> dict[str, xr.Variable]:
        """The fields, each with the batch dimensions first and its state dimensions last."""
        return self.layout.by_field(self.data)

    @cached_property
    def matrix(self) -> xr.Variable:
        """The flat states, along the batch dimensions and `STATE`."""
        return self.layout.stack(self.data)

    @property
    def member(self) -> str:
        """The member dimension of an input that is known to have one."""
        assert self.layout.member
        return self.layout.member


def describe(data: object, dim: Dims = None, member_dim: str | None = None) -> Description:
    """Describe states or vectors, with or without members."""
    labels = read(data)
    return Description.of(labels, dim=dim, member=labels.roles.members(member_dim))


def describe_ensemble(
    data: object, dim: Dims, member_dim: str | None, *, least: int = 1
) -> Description:
    """Describe an ensemble of at least ``least`` members."""
    labels = read(data)
    member = labels.roles.require_members(member_dim, least=least)
    return Description.of(labels, dim=dim, member=member)


def describe_for_members(data: object, dim: Dims, members: int) -> tuple[Description, xr.Dataset]:
    """Describe states that are to get new members.

    Returns the description, and the frame for the result, which has the labels of those members.
    """
    labels, members = read(data), count("members", members)
    if existing := labels.roles.dim("member"):
        raise ValueError(
            f"The input already has members along {existing!r}. Select one, or leave out members=."
        )
    description = Description.of(labels, dim=dim)
    fits_in_memory(
        [members, *description.layout.batch.values()], np.int64, "Ask for fewer members."
    )
    frame = description.layout.frame.drop_vars(labels.roles.names["member"])
    return description, frame.assign_coords(member=member_labels(members))
