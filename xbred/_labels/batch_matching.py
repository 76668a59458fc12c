"""Take one Dataset at the valid times, and the other batch labels, of another."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from .._common.checks import listing
from .._metadata.values import indices_of, show_labels
from .._metadata.variables import position_evidence
from .._time.instants import Instants
from .._time.valid_times import common_to_members
from .grid_matching import is_same, match_dim, match_grid, match_scalars
from .labels import Labels


@dataclass(frozen=True)
class Gaps:
    """Valid times that an argument lacks. That is an error only where the data have values.

    The argument, which messages call ``what``, has the times ``have``. ``absent`` is true at those
    of the times ``wanted`` that are not among them.
    """

    have: Instants
    wanted: Instants
    absent: xr.Variable
    what: str

    def error(self, needed: xr.Variable | None = None) -> ValueError:
        """The error that names all absent times, or only those that are ``needed``."""
        absent = self.absent if needed is None else self.absent & needed
        return self.have.lacking(self.wanted, absent.transpose(*self.wanted.dims).values, self.what)


def _check_known(reference: Labels, other: xr.Dataset, what: str) -> None:
    """Refuse to take what may be a forecast's start for its valid time."""
    valid_times = reference.valid_times
    start, lead = valid_times.start, valid_times.lead
    if start and not lead and not valid_times.stated and start not in other.variables:
        raise ValueError(
            f"{what} is taken at {start} + lead, but the data have no lead. Select one without "
            "drop=True, or assign it with .assign_coords(lead=...)."
        )
    if doubt := valid_times.doubt():
        # If both have the same lead, they line up whichever time is meant.
        name = str(lead)
        same_lead = name in other.coords and is_same(
            name, reference.data.variables[name], other.variables[name]
        )
        if not same_lead:
            raise ValueError(doubt)


def _wanted(reference: Labels, have: Instants, member: str | None, what: str) -> Instants | None:
    """The valid times of ``reference``, which must be the same for all its members."""
    if (fact := reference.valid_times.times) is None:
        if lead := reference.roles.dim("lead"):
            raise ValueError(
                f"{what} is taken at init + {lead}, but the forecast has no start time among "
                f"{listing(reference.data.coords)}. Rename its start to 'init'."
            )
        return None
    times = fact.value
    if member is None or member not in times.dims or member in have.dims:
        return times
    if common := common_to_members(times, member):
        return common
    by_member = np.moveaxis(times.decoded, times.dims.index(member), -1)
    raise ValueError(
        f"The members are valid at different times: {fact.evidence} gives "
        f"{show_labels(by_member.reshape(-1, by_member.shape[-1])[0])} along {member!r}. Put them "
        "on one dimension 'valid_time' before you join them."
    )


def _taken(other: Labels, have: Instants, positions: xr.Variable) -> xr.Dataset:
    """Select ``other`` at these positions in its series, and drop its time coordinates."""
    if have.dim is None:
        return other.data
    data = other.data.drop_vars(other.time_names, errors="ignore")
    if have.dim not in data.dims:
        return data
    # Along a dimension that the data have besides, such as rows, each point takes its own time.
    if positions.ndim != 1 or positions.dims[0] in set(data.dims) - {have.dim}:
        return data.isel({have.dim: positions})
    # Indexing would copy the data, so it is skipped if the times agree already.
    if not np.array_equal(positions.values, np.arange(have.labels.size)):
        data = data.isel({have.dim: positions.values})
    return (
        data if positions.dims[0] == have.dim else data.rename_dims({have.dim: positions.dims[0]})
    )


def _check_same_times(other: xr.Dataset, reference: Labels, what: str) -> None:
    """Refuse a forecast that has the labels of ``reference``, and yet is valid at other times."""
    needed, actual = reference.valid_times.times, Labels.of(other).valid_times.times
    if needed is None or actual is None or set(needed.value.dims) != set(actual.value.dims):
        return
    have, wanted = actual.value.comparable(needed.value, what)
    have = have.transpose([actual.value.dims.index(dim) for dim in needed.value.dims])
    if have.shape == wanted.shape and not np.array_equal(
        indices_of(wanted.ravel(), have), indices_of(wanted.ravel(), wanted)
    ):
        raise ValueError(
            f"{what} is valid at {show_labels(have)}, by {actual.evidence}, where "
            f"{show_labels(wanted)} is needed. "
            "Select or label the times so that they agree."
        )


def _shares_rows(other: xr.Dataset, have: Instants, reference: Labels) -> bool:
    """Whether the times lie along the rows of a table, which ``reference`` has too.

    Rows are not identified by their time, since several stations may report at once.
    """
    if have.dim in (None, have.name) or have.dim not in reference.data.dims:
        return False
    if have.dim in reference.time_names or have.dim in reference.roles.dims["member"]:
        return False
    return pd.Index(have.labels).dropna().has_duplicates or any(
        variable.dims == have.dims and position_evidence(str(name), variable, "latitude")
        for name, variable in other.coords.variables.items()
    )


def match_batch_but_gaps(
    other: Labels,
    reference: Labels,
    dims: Iterable[str],
    what: str,
    *,
    member: str | None = None,
    unmatched: Collection[str] = (),
) -> tuple[xr.Dataset, Gaps | None]:
    """Select from ``other`` the times and other batch labels of ``reference``.

    The result is NaN at times that ``other`` lacks, which the `Gaps` describe. The dimensions
    ``unmatched`` belong to ``other`` alone, and are not matched even if ``reference`` has them too.
    """
    data, have, gaps = other.data, other.time, None
    if have is not None and have.dim not in unmatched and _shares_rows(data, have, reference):
        data, have = match_grid(data, reference.data, have.dims, what, superset=True), None
    if have is not None and (wanted := _wanted(reference, have, member, what)):
        _check_known(reference, data, what)
        positions = xr.Variable(wanted.dims, have.find(wanted, what))
        if (positions < 0).any():
            gaps = Gaps(have, wanted, positions < 0, what)
            if (positions < 0).all() or have.dim is None:
                raise gaps.error()
        # An absent time has the position -1. It gets the first values, which are then masked.
        data = _taken(other, have, positions.clip(min=0))
        if gaps:
            data = data.assign(
                {
                    name: data.variables[name].where(positions >= 0)
                    for name in data.data_vars
                    if data[name].dtype.kind in "fiub"
                }
            )
    data = match_scalars(data, reference, what)
    for dim in dims:
        if dim in data.dims and dim in reference.data.dims and dim not in unmatched:
            data = match_dim(data, reference.data, dim, what, superset=True)
    if have is None:
        _check_same_times(data, reference, what)
    return data, gaps


def match_batch(
    other: Labels,
    reference: Labels,
    dims: Iterable[str],
    what: str,
    *,
    member: str | None = None,
    unmatched: Collection[str] = (),
) -> xr.Dataset:
    """`match_batch_but_gaps`, where ``other`` must have every time."""
    data, gaps = match_batch_but_gaps(
        other, reference, dims, what, member=member, unmatched=unmatched
    )
    if gaps:
        raise gaps.error()
    return data
