"""Read a data argument: decode its values, and work out once what its labels mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

from .._common.checks import listing
from .._metadata.arguments import as_dataset
from .._metadata.conversion import dequantified
from .._metadata.decoding import decoded
from .._metadata.durations import with_numeric_durations
from .._metadata.log_growth import without_log_growth
from .._metadata.roles import Dims, Roles
from .._time.instants import Instants
from .._time.valid_times import ValidTimes


@dataclass(frozen=True)
class Labels:
    """A Dataset, and what its dimensions and coordinates say."""

    data: xr.Dataset
    roles: Roles

    @classmethod
    def of(cls, data: xr.Dataset) -> "Labels":
        """Read the labels of data whose values are known to be decoded."""
        return cls(data, Roles.of(data))

    def with_state(self, dim: Dims) -> "Labels":
        """The same labels, but no state dimension in ``dim`` counts as a lead."""
        leads = set(self.roles.dims["lead"]) & ({dim} if isinstance(dim, str) else set(dim or ()))
        return Labels(self.data, self.roles.with_state(leads)) if leads else self

    @cached_property
    def valid_times(self) -> ValidTimes:
        """At what time each value is valid."""
        return ValidTimes(self.data, self.roles)

    @property
    def time(self) -> Instants | None:
        """The valid times, if they are one time or one series."""
        return self.valid_times.series

    @property
    def time_names(self) -> set[str]:
        """Every variable that tells time, with its bounds."""
        return self.valid_times.names

    def series(self, what: str, remedy: str, least: int = 1) -> tuple[str, Instants]:
        """The time dimension of a trajectory, and its strictly increasing times."""
        axis = self.time
        if axis is None or axis.dim is None:
            raise ValueError(
                f"{what} has no labelled time dimension among {listing(self.data.dims)}. {remedy}"
            )
        if not axis.labels.size:
            raise ValueError(f"{what} is empty along {axis.dim!r}.")
        if axis.labels.size < least:
            raise ValueError(f"{what} has only {axis.labels.size} time. {remedy}")
        axis.check_increasing(what)
        return axis.dim, axis


def read(data: Any, what: str = "The input", *, unpack: bool = False) -> Labels:
    """Read a verb's first argument.

    Packed values are an error unless ``unpack`` is set. A verb sets it if it does not hand the
    values back, as a score does not.
    """
    dataset = without_log_growth(as_dataset(data, what))
    if not dataset.data_vars:
        raise ValueError(f"{what} is empty: it has no variables. No state variable can be found.")
    return Labels.of(decoded(with_numeric_durations(dequantified(dataset)), unpack=unpack))


def read_argument(other: Any, names: Sequence[str], what: str) -> Labels:
    """Read a further data argument of a verb.

    If ``names``, the state variables, are just one, a DataArray stands for it whatever its name.
    """
    name = names[0] if len(names) == 1 else None
    dataset = without_log_growth(as_dataset(other, what, name=name))
    return Labels.of(decoded(with_numeric_durations(dequantified(dataset), names), unpack=True))
