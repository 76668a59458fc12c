"""Choose the variables that a breeding cycle moves.

The *state* is what the user names, or else the model's prognostic variables. Its *companions* move
with it, but the norm does not measure them and white noise is not drawn for them. So a companion
more or less changes neither the size of a vector nor the draws of a seed.
"""

import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from .._conventions.declaration import Convention, matching
from .._conventions.land import Masks, mask_names
from .._conventions.marking import twin_attrs
from .._conventions.standardize import is_stored_as_integer
from .._metadata.quantities import OTHER_NAME, AttrsByName, called, renamed_like, with_twins
from .._metadata.roles import Roles
from .._metadata.units import in_seconds
from .._metadata.variables import Variables
from .reading import loaded, open_netcdf, value_counts

# Without a convention, these words in a name or in units keep a variable out of the default state.
_POSITION = re.compile(
    r"(.*_)?[cevx]?(lat|lon|long|latitude|longitude)s?(_.*|cell|edge|vertex)?", re.I
)
_TIME = re.compile(r"(.*_)?x?(time|date|datesec)s?(_.*)?", re.I)
# A map may differ between two runs and still be no field of the flow. Its name or its description
# then has one of these words.
_BOOKKEEPING = re.compile(
    r"(?<![a-z])(\w*mask|counter|count|number of \w* ?(steps|calls|samples)|n_?steps?|index"
    r"|category|flag|accumulated|time: sum)(?![a-z])",
    re.I,
)
_DESCRIPTIONS = ("standard_name", "long_name", "description", "cell_methods")
_VALUES_AT_ONCE = 2**21  # Larger variables are compared one level at a time.


def _is_position(name: str, variable: xr.Variable) -> bool:
    may_be_angle = re.match("deg|rad|$", str(variable.attrs.get("units", "")), re.I)
    return bool(_POSITION.fullmatch(name) and may_be_angle)


def plain_state(data: xr.Dataset, masks: Masks) -> list[str]:
    """All floating variables with the time dimension, but for positions, times and masks."""
    along = Roles.of(data).dim("time")
    return [
        name
        for name in Variables.of(data, along=along).state
        if name not in mask_names(masks)
        and not _is_position(name, data.variables[name])
        and not (_TIME.fullmatch(name) and set(data.variables[name].dims) <= {along})
    ]


def links_of(data: xr.Dataset, family: Convention | None) -> AttrsByName:
    """For each floating variable of a file, the attributes that name its twins and other names."""
    floating = [str(name) for name in data.data_vars if data.variables[name].dtype.kind == "f"]
    return twin_attrs(family, floating) if family else {name: {} for name in floating}


def _is_bookkeeping(name: str, variable: xr.Variable) -> bool:
    """Whether a variable is a clock, a counter, a sum over time, a position or a mask."""
    words = " ".join([name, *(str(variable.attrs.get(key, "")) for key in _DESCRIPTIONS)])
    is_clock = _TIME.fullmatch(name) or in_seconds(variable.attrs.get("units"))
    return bool(is_clock or _BOOKKEEPING.search(words) or _is_position(name, variable))


def _gridded_fields(data: xr.Dataset, family: Convention | None, state: Sequence[str]) -> list[str]:
    """The variables that lie on the grid of the model's state, and are no bookkeeping."""
    on_grid = [*state, *(family.state_of(data) if family else ())]
    dims = {dim for name in on_grid for dim in data.variables[name].dims}
    # Each record gets a perturbation of its own, for which a timeless map has no room.
    records = {dim for dim in dims & Roles.of(data).batch() if data.sizes[dim] > 1}
    dims -= Roles.of(data).batch()
    if family:  # A mere profile, or a number for each record or time level, is no field.
        dims -= {*matching(family.levels, dims), *family.time_levels}
    dims = {dim for dim in dims if data.sizes[dim] > 1}
    return [
        name
        for name in Variables.of(data).state
        if dims & set(data.variables[name].dims)
        and records <= set(data.variables[name].dims)
        and not _is_bookkeeping(name, data.variables[name])
    ]


def _differs(first: tuple[Path, xr.Variable], second: tuple[Path, xr.Variable]) -> bool:
    """Whether two variables, each given with its file, differ anywhere.

    They may have different numbers of records or members. All of those are then compared with the
    first record of the first variable.
    """
    (first_path, one), (second_path, other) = first, second
    one = one.isel({dim: 0 for dim, size in one.sizes.items() if other.sizes.get(dim) != size})
    longer = [dim for dim, size in other.sizes.items() if size > 1]
    cuts: list[dict[Hashable, int]] = [{}]
    if other.size > _VALUES_AT_ONCE and len(longer) > 1:
        cuts = [{longer[0]: index} for index in range(other.sizes[longer[0]])]
    for cut in cuts:
        old = loaded(xr.DataArray(one.isel(cut, missing_dims="ignore")), first_path).variable
        new = loaded(xr.DataArray(other.isel(cut)), second_path).variable
        if ((old != new) & np.isfinite(old) & np.isfinite(new)).any():
            return True
    return False


def _differing(links: AttrsByName, paths: Sequence[Path], group: str | None) -> list[str]:
    """Those of the variables in ``links`` in which some file differs from the first."""
    differing: list[str] = []
    with open_netcdf(paths[0], group) as first:
        reference = renamed_like(first, links)
        for path in paths[1:]:
            with open_netcdf(path, group) as stored:
                data = renamed_like(stored, links)
                differing += [
                    name
                    for name in links
                    if name not in differing
                    and name in reference.data_vars
                    and name in data.data_vars
                    and _differs(
                        (paths[0], reference.variables[name]), (path, data.variables[name])
                    )
                ]
    return differing


def _lacking(links: AttrsByName, paths: Sequence[Path], group: str | None) -> list[str]:
    """Those of the variables in ``links`` that some file has under none of their names."""
    lacking, other_names = set(), [a[OTHER_NAME] for a in links.values() if OTHER_NAME in a]
    for path in paths if links else ():
        present = set(value_counts(path, group, [*links, *other_names]))
        lacking |= {
            name for name, attrs in links.items() if not present & {name, attrs.get(OTHER_NAME)}
        }
    return [name for name in links if name in lacking]


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What the user asks to be moved, beyond the state.

    Attributes
    ----------
    compared : The files whose differences from the first make the vectors; none for white noise.
    group : The group of those files that holds the state.
    all_fields : Whether every field that differs between those files is a companion.
    measured : The variables that the user names for the norm.
    energy : Whether the norm is an energy, which measures only some of the state.
    by_variable : Whether each variable gets its own factor, so that none serves for companions.
    new_states : How many states are to be made without being read, as at a cold start.
    """

    compared: Sequence[Path] = ()
    group: str | None = None
    all_fields: bool = False
    measured: Collection[str] = ()
    energy: bool = False
    by_variable: bool = False
    new_states: int = 0


def _can_be_spared(data: xr.Dataset, family: Convention, name: str, wishes: Wishes) -> bool:
    """Whether a prognostic variable adds nothing to the size, so that an input may lack it.

    A WRF restart, for one, holds a TKE of zeros where the other files of that run have none.
    """
    if wishes.energy:  # Only a variable with a standard name can be a term of the energy.
        return not matching("|".join(family.meanings), [name])
    if wishes.measured:
        return name not in with_twins(links_of(data, family), wishes.measured)
    return not (abs(data.variables[name]) > 0).any()


@dataclass(frozen=True)
class Choice:
    """The variables of a cycle. ``left_out`` would move too, if all inputs had them."""

    state: list[str]
    companions: list[str]
    left_out: list[str]

    @classmethod
    def of(
        cls,
        data: xr.Dataset,
        family: Convention | None,
        named: Sequence[str] | None,
        default: Sequence[str],
        masks: Masks,
        wishes: Wishes,
    ) -> "Choice":
        """Choose among the analysis's variables. The state is ``named``, or else ``default``."""
        links = links_of(data, family)
        state = list(dict.fromkeys(called(links, name) for name in named or default))
        wanted = with_twins(links, state)
        if wishes.by_variable:
            return cls(wanted, [], [])
        if family and not named:
            wanted += family.companions_in(data)
        # With its time levels stored, a model reads a depth mean, and does not work it out anew.
        if family and set(family.time_levels) & set(data.dims):
            wanted += [mean for mean, of in family.depth_means.items() if of in state]
        if wishes.all_fields:
            fields = [
                *_gridded_fields(data, family, state),
                *(family.companions_in(data) if family else ()),
            ]
            wanted += [name for name in with_twins(links, wishes.measured) if name in fields]
            if wishes.compared:
                candidates = {name: links[name] for name in fields if name not in wanted}
                wanted += _differing(candidates, wishes.compared, wishes.group)
        companions = [
            name
            for name in links
            if name in wanted
            and name not in (*state, *mask_names(masks))
            and not is_stored_as_integer(data.variables[name])
        ]
        optional = [*companions, *(state if family and not named else ())]
        lacking = _lacking({name: links[name] for name in optional}, wishes.compared, wishes.group)
        # Whatever else is lacking stays, and is refused when its file is read.
        left_out = [
            name
            for name in lacking
            if name in companions or (family and _can_be_spared(data, family, name, wishes))
        ]
        return cls(
            [name for name in state if name not in left_out],
            [name for name in companions if name not in left_out],
            left_out,
        )
