"""Variables that are one physical quantity, and the attributes that tell noise what to keep.

A restart file holds some quantities more than once: on several time levels, or in two forms such
as WRF's ``T`` and ``THM``. We call those variables *twins*. `standardize` writes the attributes
below, and `_grid.constraints` acts on them.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import xarray as xr

SAME_QUANTITY = "same_quantity_as"  # The twin whose noise this variable takes: its leader.
OTHER_NAME = "other_name"  # What the model's other files call it, as wrfinput calls U_2 U.
DEPTH_MEAN = "depth_mean_of"  # The variable whose mean over the layers it is.
BOUNDARY_FACES = "boundary_faces"  # Dimensions that begin and end on the edge of the domain.
HALO = "halo_dimensions"  # Dimensions that have one ghost cell at each end.
NOISE_SPARES = "noise_spares"  # "zeros" for an amount such as rain, "all" for a thickness.
COMPANION = "companion"  # Marks a variable that is rescaled with the state, but not measured.

AttrsByName: TypeAlias = Mapping[str, Mapping[Any, Any]]


def attrs_of(data: xr.Dataset) -> AttrsByName:
    """The attributes of each data variable."""
    return {str(name): data.variables[name].attrs for name in data.data_vars}


def twins_of(variables: AttrsByName, name: str) -> list[str]:
    """A variable and its twins, with their leader first if it is there."""
    leader = variables[name].get(SAME_QUANTITY, name)
    twins = [key for key, attrs in variables.items() if attrs.get(SAME_QUANTITY, key) == leader]
    return sorted(twins, key=lambda twin: (twin != leader, twin))


def called(variables: AttrsByName, name: str) -> str:
    """The variable that a user means by ``name``, which may be from another file of the model.

    An unknown name is returned as it is, so that the caller can refuse it.
    """
    if name in variables:
        return name
    matches = [key for key, attrs in variables.items() if attrs.get(OTHER_NAME) == name]
    # Of several time levels, the last is the present one.
    return max(matches, default=name)


def with_twins(variables: AttrsByName, names: Iterable[str]) -> list[str]:
    """These names as the variables have them, each followed by those of its twins."""
    meant = [called(variables, name) for name in names]
    groups = ([name, *twins_of(variables, name)] if name in variables else [name] for name in meant)
    return list(dict.fromkeys(name for group in groups for name in group))


def without_companions(variables: AttrsByName) -> list[str]:
    """The variables that count by default: all but the companions, unless those are all."""
    return [name for name, attrs in variables.items() if COMPANION not in attrs] or list(variables)


def with_depth_means(variables: AttrsByName, names: Sequence[str]) -> list[str]:
    """These names, followed by those of their means over the layers."""
    means = [name for name, attrs in variables.items() if attrs.get(DEPTH_MEAN) in names]
    return list(dict.fromkeys([*names, *means]))


def entries_for_twins(variables: AttrsByName, entries: Mapping[str, Any]) -> dict[str, Any]:
    """An argument by variable, in which an entry also serves the twins that have none."""
    spread = {
        twin: value for name, value in entries.items() for twin in with_twins(variables, [name])
    }
    return spread | {called(variables, name): value for name, value in entries.items()}


def renamed_like(data: xr.Dataset, variables: AttrsByName) -> xr.Dataset:
    """``data`` with those of ``variables`` that it holds under their other name renamed to them.

    One variable may so become several, since a restart has two time levels where an input has one.
    """
    sources = {
        name: attrs[OTHER_NAME]
        for name, attrs in variables.items()
        if name not in data.variables and attrs.get(OTHER_NAME) in data.data_vars
    }
    if not sources:
        return data
    renamed = {}
    for name, source in sources.items():
        renamed[name] = data.variables[source].copy(deep=False)
        kept = {
            key: value
            for key, value in renamed[name].attrs.items()
            if key not in (SAME_QUANTITY, OTHER_NAME)
        }
        links = {
            key: variables[name][key]
            for key in (SAME_QUANTITY, OTHER_NAME)
            if key in variables[name]
        }
        renamed[name].attrs = kept | links
    # The sources go, and with them their further time levels, which have the same other name.
    other_names = {data.variables[source].attrs.get(OTHER_NAME) for source in sources.values()}
    superseded = [
        name
        for name, attrs in attrs_of(data).items()
        if name not in variables
        and (name in sources.values() or attrs.get(OTHER_NAME) in other_names - {None})
    ]
    return data.drop_vars(superseded).assign(renamed)
