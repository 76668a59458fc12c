"""Which dimension or coordinate plays which role.

The roles are the ensemble's members, the valid time, and a forecast's start ("init") and lead.
`Roles.of` only collects candidates. Two for one role are no error until a verb needs that role.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import xarray as xr

from .._common.checks import listing
from .._common.messages import Argument, Remedy

Role: TypeAlias = Literal["member", "time", "init", "lead"]
Dims: TypeAlias = str | Sequence[str] | None
Candidates: TypeAlias = dict[str, str]  # from a name to the evidence for its role

LYAPUNOV_INDEX, SINGULAR_INDEX = "lyapunov_index", "singular_index"
VECTOR_INDICES = (LYAPUNOV_INDEX, SINGULAR_INDEX)
# Dimensions of these names are batch dimensions, whatever their attributes say.
BATCH_DIMS = ("member", "delta", "noise_sigma", "scheme", "init", "lead", "time", *VECTOR_INDICES)

_MEMBER_DIM = Argument("member_dim", text="member_dim=")

# A role is known by its CF standard name, or else by one of its usual names in lower case.
# The member comes first, because `Roles.of` needs its dimensions to find those of the others.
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
    "time": (
        "time", "valid_time", "verifying_time", "time_counter", "ocean_time", "timestamp",
        "date_time", "datetime",
    ),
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
    """The coordinates whose CF attributes give them this role."""
    attrs = {str(name): data.variables[name].attrs for name in data.coords}
    standard = STANDARD_NAMES[role]
    marked = {
        name: f"standard_name {standard!r}"
        for name in sorted(attrs)
        if attrs[name].get("standard_name") == standard
    }
    # Files put axis T on a start or a lead as well, so it counts only without a standard name.
    if role == "time":
        unnamed = [name for name in attrs if "standard_name" not in attrs[name]]
        marked |= {name: "axis 'T'" for name in unnamed if attrs[name].get("axis") == "T"}
    return marked


def _by_name(names: Sequence[str], role: Role) -> Candidates:
    """Those of ``names`` that are usual for this role."""
    return {name: "its name" for name in names if name.lower() in USUAL_NAMES[role]}


def _dims_of(data: xr.Dataset, role: Role, marked: Candidates, besides: Candidates) -> Candidates:
    """The dimensions that may play a role: those of the 1-D ``marked`` coordinates.

    ``marked`` are the coordinates whose CF attributes give them the role. Those along the
    dimensions ``besides``, which have another role already, do not count. If none is left, the
    usual names decide. A dimension named after the role itself stays beside the marked ones.
    """
    of_marked: Candidates = {}
    for name, evidence in marked.items():
        if len(dims := data.variables[name].dims) == 1 and dims[0] not in besides:
            of_marked.setdefault(
                str(dims[0]), evidence + ("" if dims[0] == name else f" of {name!r}")
            )
    # A coordinate of valid times may lie along the dimension of the starts. If all marked ones do,
    # another dimension with a usual name for time is preferred.
    starts = _by_attributes(data, "init") if role == "time" and of_marked else {}
    if set(of_marked) <= set(starts):  # This holds too if nothing is marked.
        return _by_name([str(dim) for dim in data.dims if dim not in starts], role) or of_marked
    return of_marked | ({role: "its name"} if role in data.dims and role not in of_marked else {})


def _is_past(data: xr.Dataset, dim: str) -> bool:
    """Whether leads run up to zero from below, as the input times of a learned model do.

    An example is (-6 h, 0 h). A dimension that is named "lead" is always taken at its word.
    """
    if dim == "lead" or dim not in data.variables or data.variables[dim].dtype.kind not in "fim":
        return False
    leads = data.variables[dim].values
    # ``0 * leads[0]`` is a zero of the leads' type, whether they are numbers or durations.
    return leads.size > 1 and bool(leads.max() == 0 * leads[0] > leads.min())


@dataclass(frozen=True)
class Roles:
    """The candidates for each role in a Dataset.

    Attributes
    ----------
    sizes : The sizes of all the Dataset's dimensions.
    names : For each role, the coordinates and dimensions that may play it, those with CF
        attributes first.
    dims : For each role, the dimensions that may play it.
    """

    sizes: dict[str, int]
    names: dict[Role, Candidates]
    dims: dict[Role, Candidates]

    @classmethod
    def of(cls, data: xr.Dataset) -> "Roles":
        """Read the roles from attributes and names."""
        all_names = [str(name) for name in (*data.dims, *data.coords)]
        names: dict[Role, Candidates] = {}
        dims: dict[Role, Candidates] = {}
        for role in STANDARD_NAMES:
            marked = _by_attributes(data, role)
            names[role] = marked | _by_name([n for n in all_names if n not in marked], role)
            # In a lagged ensemble, the start and the lead vary along the members.
            dims[role] = _dims_of(data, role, marked, besides=dims.get("member", {}))
        # Beside a start, a dimension of durations is the lead, whatever its name.
        if names["init"] and not names["lead"]:
            spans = [str(dim) for dim in data.indexes if data.variables[dim].dtype.kind == "m"]
            names["lead"] = dims["lead"] = dict.fromkeys(spans, "durations beside a start")
        roles = cls({str(dim): size for dim, size in data.sizes.items()}, names, dims)
        is_forecast = names["init"] and len(names["lead"]) == 1
        if is_forecast:
            return roles
        # A model that takes several past times at once has them all in its state.
        return roles.with_state([dim for dim in dims["lead"] if _is_past(data, dim)])

    def with_state(self, state: Collection[str]) -> "Roles":
        """The same roles without the dimensions ``state``, which are to be state dimensions."""

        def without_state(by_role: dict[Role, Candidates]) -> dict[Role, Candidates]:
            return {
                role: {name: evidence for name, evidence in candidates.items() if name not in state}
                for role, candidates in by_role.items()
            }

        return (
            Roles(self.sizes, without_state(self.names), without_state(self.dims))
            if state
            else self
        )

    def dim(self, role: Role, chosen: str | None = None) -> str | None:
        """The dimension that plays ``role``, unless the user has ``chosen`` another.

        The result is None if there is no candidate. Two candidates are an error.
        """
        if chosen is not None:
            if chosen not in self.sizes:
                raise ValueError(
                    f"{role}_dim={chosen!r} is not a dimension. The dimensions are "
                    f"{listing(self.sizes)}."
                )
            return chosen
        if len(candidates := self.dims[role]) > 1:
            remedy = "Pass " + _MEMBER_DIM if role == "member" else "Rename or select one of them"
            raise ValueError(
                f"{listing(candidates)} could each be the {role} dimension. "
                + remedy
                + f". The dimensions are {listing(self.sizes)}."
            )
        return next(iter(candidates), None)

    def members(self, chosen: str | None = None) -> str | None:
        """The member dimension, if any. Without one, Lyapunov or singular vectors are members."""
        member = self.dim("member", chosen)
        return member or next((index for index in VECTOR_INDICES if index in self.sizes), None)

    def require_members(self, chosen: str | None = None, *, least: int = 1) -> str:
        """The member dimension, which must hold at least ``least`` members."""
        member = self.members(chosen)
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
        with_role = [name for candidates in self.dims.values() for name in candidates]
        return {name for name in (*BATCH_DIMS, *with_role, member) if name and name in self.sizes}
