"""The verb `to_restarts`, which puts states from Python into copies of a model's file."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._common.messages import Argument
from .._conventions.land import is_valid
from .._grid.description import Description, describe
from .._labels.labels import Labels
from .._metadata.arguments import Labelled
from .._metadata.quantities import COMPANION
from .._metadata.values import kind_of
from .._metadata.variables import PERTURBATION
from .._state.align import align
from .._state.valid_points import all_land_error, uneven_land_error
from . import limits
from .analysis import AnalysisFile
from .choosing import Wishes
from .inputs import Reading
from .outputs import write_states
from .reading import group_names, value_counts
from .record import ELSEWHERE_OR_OVERWRITE, claim_outputs
from .series import records_of
from .streaming import IN_MEMORY_BYTES

_STATES = "The ensemble"  # How errors name the states.


def fitted(states: xr.Dataset, like: AnalysisFile) -> xr.Dataset:
    """States along ``member``, on the grid and in the units of a file, and within its limits.

    They are NaN wherever the file is to keep its own values.
    """
    aligned = align(states, like.description.layout, _STATES, unmatched=["member"])
    companions = [name for name in like.names if COMPANION in aligned.variables[name].attrs]
    floors = limits.floors(like, companions)
    bounds, fields = limits.bounds(like, {}, floors), {}
    for name in like.names:
        values, stored = aligned.variables[name], like.stored.variables[name]
        if name in bounds:
            clipped = values.clip(*bounds[name])
            if name not in floors and (abs(clipped - values) > 0).any():
                warn(f"{name!r} is clipped, to keep it within its valid range in {like.path}.")
            values = clipped
        # A convention may rename dimensions, so the stored values are matched by position.
        in_file = like.state.variables[name]
        is_written = (stored.notnull() & is_valid(stored)).data.reshape(in_file.shape)
        fields[name] = values.where(xr.Variable(in_file.dims, is_written))
    return limits.with_whole_columns(like, xr.Dataset(fields))[0]


def _check_values(states: Description) -> None:
    """Refuse perturbations, and values that a file would silently replace by its own."""
    for field in states.layout.fields:
        if PERTURBATION.match(long_name := str(field.attrs.get("long_name", ""))):
            raise ValueError(
                f"{field.name!r} is a {long_name}, and no state. Add the vectors to a control "
                "first, with .bred.ensemble(control)."
            )
    faults = {}
    for name, values in states.fields.items():
        land = values.isnull()
        is_uneven = land.any(states.member) != land.all(states.member)
        faults[name] = xr.Variable.concat(
            [(abs(values) == np.inf).any(), is_uneven.any(), land.all()], "fault"
        )
    computed = xr.Dataset(faults).compute()
    for name in faults:
        is_infinite, is_uneven, is_all_land = computed[name].values
        if is_infinite:
            raise ValueError(f"{_STATES} has infinite values in {name!r}.")
        if is_uneven:
            raise uneven_land_error(_STATES, name)
        if is_all_land:
            raise all_land_error([name])


def _along_member(ensemble: Labelled, member_dim: str | None) -> Description:
    """The states along a dimension ``member``, without other dimensions of length one."""
    given = describe(ensemble, member_dim=member_dim)
    layout, data = given.layout, given.data
    data = data.squeeze([d for d, n in layout.batch.items() if n == 1 and d != layout.member])
    if layout.member is None:
        data = data.drop_vars(layout.labels.roles.names["member"], errors="ignore")
        data = data.assign({name: data[name].expand_dims("member") for name in layout.names})
    elif layout.member != "member":
        data = data.drop_vars(layout.member, errors="ignore").rename_dims({layout.member: "member"})
    # A lazy result that is small is computed once, and not again for each file.
    return describe(data.compute() if data.nbytes <= IN_MEMORY_BYTES else data)


def _group_with(path: Path, names: Sequence[str]) -> str | None:
    """The group that holds these variables, if the root has none of them."""
    if value_counts(path, None, names) or not (groups := group_names(path)):
        return None
    holders = [group for group in groups if len(value_counts(path, group, names)) == len(names)]
    if len(holders) > 1:
        raise ValueError(
            f"{path} has these variables in the groups {listing(holders)}. Choose one with "
            + Argument("group", text="group=")
            + "."
        )
    return next(iter(holders), None)


def _check_bare_clock(states: xr.Dataset, like: AnalysisFile) -> None:
    """Refuse states of another time than the number that a file has in place of a coordinate."""
    time = Labels.of(states).time
    if time is None or like.description.layout.labels.time is not None:
        return
    clock = records_of(like.path, like.reading)[0].time
    # A plain number says nothing about a date.
    if clock and kind_of(clock.decoded) == kind_of(time.decoded):
        clock.locate(time, str(like.path))


def _at_their_record(states: xr.Dataset, like: AnalysisFile) -> xr.Dataset:
    """`fitted` states. If they have one time and the file has more, the other records stay."""
    labels, records = Labels.of(states), like.description.layout.labels.time
    if records is None or records.labels.size == 1 or (labels.time and labels.time.dim):
        return fitted(states, like)
    if labels.time is None:
        raise ValueError(
            f"{like.path} has {records.labels.size} records, and the ensemble has no time to "
            "choose one by. Give it one, with .assign_coords(time=...)."
        )
    index = records.locate(labels.time, str(like.path))
    is_theirs = xr.Variable(records.dims, np.arange(records.labels.size) == index)
    timeless = fitted(states.drop_vars(labels.time_names, errors="ignore"), like)
    return timeless.where(xr.DataArray(is_theirs))


def to_restarts(
    ensemble: Labelled,
    folder: str | PathLike[str],
    like: str | PathLike[str],
    *,
    overwrite: bool = False,
    group: str | None = None,
    member_dim: str | None = None,
) -> list[Path]:
    r"""Write each member into a copy of a model's file, from which the model can start.

    Member :math:`n` goes to ``member_00n.nc``, as with ``xbred cycle``. The copy keeps the format,
    the land and all other variables of ``like``. No file gets its name before all are written.

    Parameters
    ----------
    ensemble : Dataset or DataArray
        Full states, not perturbations, on the grid of ``like`` and valid at its time.
    folder : path
        It is created if need be. Files of other names in it are left alone.
    like : path
        A restart file of the model, such as the analysis.
    overwrite : bool
        Replace files of these names, and remove the surplus members of an earlier call.
    group : str, optional
        The group of the file that holds the state, if several could.
    member_dim : str, optional
        The member dimension, if it is not found.

    Returns
    -------
    list of Path
        The files, in the order of the members.

    See Also
    --------
    open_states : Read a model's files.
    ensemble : Make the members.

    Examples
    --------
    >>> folder = getfixture("tmp_path")
    >>> analysis = xr.Dataset({"u": ("x", [1.0, 2.0]), "steps": 7})
    >>> analysis.to_netcdf(folder / "analysis.nc")
    >>> members = analysis[["u"]].bred.add_noise(0.1, members=2, rng=0)
    >>> paths = members.bred.to_restarts(folder / "start", like=folder / "analysis.nc")
    >>> [path.name for path in paths], int(xr.load_dataset(paths[1]).steps)
    (['member_000.nc', 'member_001.nc'], 7)
    """
    if not isinstance(like, str | PathLike):
        raise TypeError(f"like must be the path of the model's file, not a {type(like).__name__}.")
    folder, path = Path(folder).expanduser(), Path(like).expanduser()
    states = _along_member(ensemble, member_dim)
    _check_values(states)
    names = states.layout.names
    group = group or _group_with(path, names)
    analysis = AnalysisFile.read(path, Reading(variables=names, group=group), Wishes())
    _check_bare_clock(states.data, analysis)
    members = _at_their_record(states.data, analysis)
    with claim_outputs(folder, "to_restarts", overwrite=overwrite) as outputs:
        paths = [folder / f"member_{n:03}.nc" for n in range(members.sizes["member"])]
        if outputs.is_whole and not overwrite:
            raise ValueError(f"{folder} holds an earlier ensemble. " + ELSEWHERE_OR_OVERWRITE)
        write_states(outputs, [path, *analysis.sources], analysis, {"member": members}, {})
    return paths
