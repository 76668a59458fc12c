"""Which dimension plays which role."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import xarray as xr

from .._common.checks import listing

Role: TypeAlias = Literal["member", "time", "init", "lead"]
Dims: TypeAlias = str | Sequence[str] | None

BATCH_DIMS = ("member", "delta", "noise_sigma", "scheme", "init", "lead", "time", "lyapunov_index")

STANDARD_NAMES: dict[Role, str] = {
    "member": "realization",
    "time": "time",
    "init": "forecast_reference_time",
    "lead": "forecast_period",
}
USUAL_NAMES: dict[Role, tuple[str, ...]] = {
    "member": (
        *("member", "members", "member_id", "mem", "number", "realization", "realisation"),
        *("ens", "ensemble", "ensemble_member"),
    ),
    "time": ("time", "valid_time", "time_counter", "ocean_time"),
    "init": ("init", "init_time", "reftime", "reference_time", "forecast_reference_time"),
    "lead": ("lead", "lead_time", "leadtime", "step", "forecast_period", "prediction_timedelta"),
}


def _names_by_cf(data: xr.Dataset, role: Role) -> list[str]:
    # cf-xarray is slow next to a small verb, so ask only when an attribute could match.
    marks = {("standard_name", STANDARD_NAMES[role]), ("axis", "T" if role == "time" else None)}
    variables = data.variables
    marked = [
        name
        for name in data.coords
        if any(value and variables[name].attrs.get(key) == value for key, value in marks)
    ]
    if marked in ([], [role]):
        return [str(name) for name in marked]
    import cf_xarray  # noqa: F401  # registers .cf

    coords = xr.Dataset(coords={name: variables[name] for name in marked})
    names = list(coords.cf.standard_names.get(STANDARD_NAMES[role], []))
    if role == "time":
        # Files put axis T on a reference time or a lead as well.
        names += [name for name in marked if "standard_name" not in variables[name].attrs]
    return names


def role_names(data: xr.Dataset, role: Role) -> list[str]:
    """Every coordinate or dimension that could play ``role``: CF matches, then usual names."""
    everything = map(str, [*data.dims, *data.coords])
    usual = [name for name in everything if name.lower() in USUAL_NAMES[role]]
    return list(dict.fromkeys(_names_by_cf(data, role) + usual))


def role_dims(data: xr.Dataset, role: Role) -> list[str]:
    """The dimensions that could play ``role``; usual names count only if CF names none."""
    by_cf = [data.variables[name].dims for name in _names_by_cf(data, role)]
    found = [str(dims[0]) for dims in by_cf if len(dims) == 1]
    if not found:
        return [str(dim) for dim in data.dims if str(dim).lower() in USUAL_NAMES[role]]
    return list(dict.fromkeys(found + [role] * (role in data.dims)))


def find_dim(data: xr.Dataset, role: Role, given: str | None = None) -> str | None:
    """The dimension that plays ``role``, if any. Two candidates are an error."""
    if given is not None:
        if given not in data.dims:
            raise ValueError(
                f"{role}_dim={given!r} is not a dimension. The dimensions are {listing(data.dims)}."
            )
        return given
    found = role_dims(data, role)
    if len(found) > 1:
        remedy = "Pass member_dim=." if role == "member" else "Rename or select one of them."
        raise ValueError(
            f"{listing(found)} could each be the {role} dimension. {remedy} "
            f"The dimensions are {listing(data.dims)}."
        )
    return found[0] if found else None


def find_members(data: xr.Dataset, given: str | None = None) -> str | None:
    """The member dimension, if any. Lyapunov vectors count as members where there is none."""
    found = find_dim(data, "member", given)
    return "lyapunov_index" if found is None and "lyapunov_index" in data.dims else found


def require_members(data: xr.Dataset, given: str | None = None, *, least: int = 1) -> str:
    """The member dimension, which must hold at least ``least`` members."""
    member = find_members(data, given)
    if not data.data_vars or (member and not data.sizes[member]):
        raise ValueError(f"The input is empty: it has no {'members' if data else 'variables'}.")
    if member is None:
        raise ValueError(
            f"No member dimension among {listing(data.dims)}. Name it with member_dim=, "
            "or make members with add_noise(std, members=...)."
        )
    if data.sizes[member] < least:
        raise ValueError(
            f"Too few members: this needs at least {least}, and {member!r} has "
            f"{data.sizes[member]}."
        )
    return member


def named_dims(data: xr.Dataset, dim: Dims) -> list[str]:
    """The dimensions of a ``dim=`` argument, which must exist."""
    dims = [dim] if isinstance(dim, str) else list(dim or ())
    if missing := [name for name in dims if name not in data.dims]:
        raise ValueError(
            f"dim= names {listing(missing)}, but the dimensions are {listing(data.dims)}."
        )
    return dims


def batch_dims(data: xr.Dataset, dim: Dims = None, member: str | None = None) -> set[str]:
    """The dimensions that verbs broadcast over: all but ``dim``, or else those with a role."""
    if dim is not None:
        state = named_dims(data, dim)
        if member in state:
            raise ValueError(f"dim= names the state dimensions, so it cannot include {member!r}.")
        return {str(name) for name in data.dims if name not in state}
    found = {name for role in STANDARD_NAMES for name in role_dims(data, role)}
    return {name for name in (*BATCH_DIMS, *found, member) if name and name in data.dims}
