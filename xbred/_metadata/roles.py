"""Which dimension or coordinate plays which role."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import xarray as xr

from .._common.checks import listing
from .._common.messages import Argument, Remedy

Role: TypeAlias = Literal["member", "time", "init", "lead"]
Dims: TypeAlias = str | Sequence[str] | None
Candidates: TypeAlias = dict[str, str]  # names, each with its evidence

LYAPUNOV_INDEX, SINGULAR_INDEX = "lyapunov_index", "singular_index"
VECTOR_INDICES = (LYAPUNOV_INDEX, SINGULAR_INDEX)
BATCH_DIMS = ("member", "delta", "noise_sigma", "scheme", "init", "lead", "time", *VECTOR_INDICES)

_MEMBER_DIM = Argument("member_dim", text="member_dim=")

STANDARD_NAMES: dict[Role, str] = {
    "member": "realization",
    "time": "time",
    "init": "forecast_reference_time",
    "lead": "forecast_period",
}
USUAL_NAMES: dict[Role, tuple[str, ...]] = {
    "member": (
        "member", "members", "member_id", "mem", "number", "realization", "realisation", "ens",
        "ensemble", "ensemble_member",
    ),
    "time": ("time", "valid_time", "verifying_time", "time_counter", "ocean_time"),
    "init": (
        "init", "init_time", "initial_time", "reftime", "reference_time", "forecast_reference_time",
        "indexing_time",
    ),
    "lead": (
        "lead", "lead_time", "leadtime", "step", "forecast_period", "prediction_timedelta",
        "forecastmonth", "leadtime_month",
    ),
}  # fmt: skip


def _by_attributes(data: xr.Dataset, role: Role) -> Candidates:
    attrs = {str(name): data.variables[name].attrs for name in data.coords}
    standard = STANDARD_NAMES[role]
    found = {
        name: f"standard_name {standard!r}"
        for name in sorted(attrs)
        if attrs[name].get("standard_name") == standard
    }
    if role == "time":  # files put axis T on a reference time or a lead as well
        unnamed = [name for name in attrs if "standard_name" not in attrs[name]]
        found |= {name: "axis 'T'" for name in unnamed if attrs[name].get("axis") == "T"}
    return found


def _by_name(names: Sequence[str], role: Role) -> Candidates:
    return {name: "its name" for name in names if name.lower() in USUAL_NAMES[role]}


def _dims_of(data: xr.Dataset, role: Role, marked: Candidates, besides: Candidates) -> Candidates:
    """The dimensions of the marked coordinates; usual names count only if there are none."""
    found: Candidates = {}
    for name, evidence in marked.items():
        if len(dims := data.variables[name].dims) == 1 and dims[0] not in besides:
            found.setdefault(str(dims[0]), evidence + ("" if dims[0] == name else f" of {name!r}"))
    # A time along the starts does not rule out a dimension of valid times beside them.
    starts = _by_attributes(data, "init") if role == "time" and found else {}
    if set(found) <= set(starts):
        return _by_name([str(dim) for dim in data.dims if dim not in starts], role) or found
    return found | ({role: "its name"} if role in data.dims and role not in found else {})


def _is_past(data: xr.Dataset, dim: str) -> bool:
    """Whether leads run up to zero from below, as the input times of a learned model do."""
    if dim == "lead" or dim not in data.variables or data.variables[dim].dtype.kind not in "fim":
        return False
    leads = data.variables[dim].values
    return leads.size > 1 and bool(leads.max() == 0 * leads[0] > leads.min())


@dataclass(frozen=True)
class Roles:
    """The candidates for each role in a Dataset.

    Attributes
    ----------
    sizes : All its dimensions.
    names : Coordinates and dimensions, those with CF attributes first.
    dims : Dimensions alone.
    """

    sizes: dict[str, int]
    names: dict[Role, Candidates]
    dims: dict[Role, Candidates]

    @classmethod
    def of(cls, data: xr.Dataset) -> "Roles":
        """Read the roles from attributes and names."""
        everything = [str(name) for name in (*data.dims, *data.coords)]
        names: dict[Role, Candidates] = {}
        dims: dict[Role, Candidates] = {}
        for role in STANDARD_NAMES:
            marked = _by_attributes(data, role)
            names[role] = marked | _by_name([n for n in everything if n not in marked], role)
            # In a lagged ensemble, the start and the lead vary along the members.
            dims[role] = _dims_of(data, role, marked, besides=dims.get("member", {}))
        if names["init"] and not names["lead"]:
            spans = [str(dim) for dim in data.indexes if data.variables[dim].dtype.kind == "m"]
            names["lead"] = dims["lead"] = dict.fromkeys(spans, "durations beside a start")
        roles = cls({str(dim): size for dim, size in data.sizes.items()}, names, dims)
        is_forecast = names["init"] and len(names["lead"]) == 1
        return (
            roles
            if is_forecast
            else roles.with_state([d for d in dims["lead"] if _is_past(data, d)])
        )

    def with_state(self, state: Collection[str]) -> "Roles":
        """The roles, of which these dimensions have none."""

        def others(found: dict[Role, Candidates]) -> dict[Role, Candidates]:
            return {
                role: {n: e for n, e in own.items() if n not in state}
                for role, own in found.items()
            }

        return Roles(self.sizes, others(self.names), others(self.dims)) if state else self

    def dim(self, role: Role, given: str | None = None) -> str | None:
        """The dimension that plays ``role``, if any. Two candidates are an error."""
        if given is not None:
            if given not in self.sizes:
                raise ValueError(
                    f"{role}_dim={given!r} is not a dimension. The dimensions are "
                    f"{listing(self.sizes)}."
                )
            return given
        if len(found := self.dims[role]) > 1:
            remedy = "Pass " + _MEMBER_DIM if role == "member" else "Rename or select one of them"
            raise ValueError(
                f"{listing(found)} could each be the {role} dimension. "
                + remedy
                + f". The dimensions are {listing(self.sizes)}."
            )
        return next(iter(found), None)

    def members(self, given: str | None = None) -> str | None:
        """The member dimension, if any. Without one, Lyapunov or singular vectors are members."""
        found = self.dim("member", given)
        return found or next((index for index in VECTOR_INDICES if index in self.sizes), None)

    def require_members(self, given: str | None = None, *, least: int = 1) -> str:
        """The member dimension, which must hold at least ``least`` members."""
        member = self.members(given)
        if member is None:
            raise ValueError(
                f"No member dimension among {listing(self.sizes)}. Name it with "
                + _MEMBER_DIM
                + Remedy(
                    ", or make members with add_noise(std, members=...) or .expand_dims('member')"
                )
                + "."
            )
        if not self.sizes[member]:
            raise ValueError("The input is empty: it has no members.")
        if self.sizes[member] < least:
            raise ValueError(
                "Too few "
                + Argument("members")
                + f": this needs at least {least}, and {member!r} has "
                f"{self.sizes[member]}."
            )
        return member

    def named(self, dim: Dims) -> list[str]:
        """The dimensions of a ``dim=`` argument, which must exist."""
        dims = [dim] if isinstance(dim, str) else list(dim or ())
        if missing := [name for name in dims if name not in self.sizes]:
            raise ValueError(
                f"dim= names {listing(missing)}, but the dimensions are {listing(self.sizes)}."
            )
        return dims

    def batch(self, dim: Dims = None, member: str | None = None) -> set[str]:
        """The dimensions that verbs broadcast over: all but ``dim``, or else those with a role."""
        if dim is not None:
            state = self.named(dim)
            if member in state:
                raise ValueError(
                    f"dim= names the state dimensions, so it cannot include {member!r}."
                )
            return set(self.sizes) - set(state)
        with_role = [name for found in self.dims.values() for name in found]
        return {name for name in (*BATCH_DIMS, *with_role, member) if name and name in self.sizes}
