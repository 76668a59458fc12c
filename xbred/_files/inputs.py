"""How a model's files are read: their state as plain CF, and their times."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.messages import Argument, add_context
from .._conventions.declaration import Convention
from .._conventions.families import PLAIN, find_convention
from .._conventions.fms import FV3
from .._conventions.land import Masks
from .._conventions.recipes import dates
from .._conventions.source import Absent, Source
from .._conventions.standardize import choose_state, standardize
from .._conventions.translation import with_valid_time
from .._grid.columns import term_names
from .._labels.labels import Labels
from .._metadata.quantities import COMPANION, entries_for_twins
from .._metadata.variables import MARKED_AUXILIARY, Variables
from .._time.instants import Instants
from . import streaming
from .choosing import Choice, Wishes, links_of, plain_state
from .reading import group_names, open_netcdf, read_netcdf, reading_values
from .streaming import at_hand

GridFile: TypeAlias = xr.Dataset | str | PathLike[str]
GridFiles: TypeAlias = GridFile | Sequence[GridFile] | None

# The first line of coupler.res gives the calendar by one of these numbers.
_COUPLER_CALENDARS = {1: "360_day", 2: "julian", 3: "standard", 4: "noleap"}


def _coupler_time(path: Path) -> xr.Variable | None:
    """The valid time of an FMS restart file, which stands in the ``coupler.res`` beside it."""
    prefix = re.match(r"(\d{8}\.\d{6}\.)?", path.name)[0]  # type: ignore[index]
    coupler = path.with_name(f"{prefix}coupler.res")
    if not coupler.is_file():
        return None
    try:
        kind, _, now = coupler.read_text(errors="replace").splitlines()[:3]
        year, month, day, hour, minute, second = map(int, now.split()[:6])
        parts = year, month, day, 3600 * hour + 60 * minute + second
        calendar = _COUPLER_CALENDARS.get(int(kind.split()[0]))
        return dates(xr.Variable((), 0), [parts], calendar) if calendar else None
    except (ValueError, IndexError, Absent):
        raise ValueError(f"{coupler} has no valid time in its third line.") from None


def _with_coupler_time(data: xr.Dataset, family: Convention | None, path: Path) -> xr.Dataset:
    """The data with the time from ``coupler.res``, if they are FV3's and have that beside them."""
    if family is not FV3 or (time := _coupler_time(path)) is None:
        return data
    attrs = {"standard_name": "time", "comment": "from coupler.res"}
    along = [dim for dim in ("Time",) if data.sizes.get(dim) == 1]
    return data.assign_coords(valid_time=(along, time.values.reshape([1] * len(along)), attrs))


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How files are to be read: the arguments of `standardize`, the group, and whether lazily."""

    convention: str | None = None
    variables: Sequence[str] | None = None
    grids: Sequence[xr.Dataset] = ()
    masks: Masks = None
    standard_names: Mapping[str, str] = field(default_factory=dict)
    periodic: Mapping[str, float] | None = None
    group: str | None = None
    in_slabs: bool = False
    times_are_checked: bool = False  # The caller knows that all files are of one time.

    @classmethod
    def of(
        cls,
        convention: str | None,
        variables: str | Sequence[str] | None,
        grid: GridFiles,
        mask: Masks,
        standard_names: Mapping[str, str] | None,
        periodic: Mapping[str, float] | None,
        group: str | None,
    ) -> "Reading":
        """From the arguments of a public function, whose ``grid`` may name files."""
        grids: Sequence[Any] = grid if isinstance(grid, list | tuple) else [grid]
        return cls(
            convention=convention,
            variables=[variables] if isinstance(variables, str) else variables,
            grids=[
                read_netcdf(Path(g)) if isinstance(g, str | PathLike) else g
                for g in grids
                if g is not None
            ],
            masks=mask,
            standard_names=dict(standard_names or {}),
            periodic=periodic,
            group=group,
        )

    @contextmanager
    def opened(
        self, path: Path, numbers: Collection[str], omitted: Collection[str] = ()
    ) -> Iterator[xr.Dataset]:
        """A file, of which nothing is read yet. The arguments are as for `open_netcdf`."""
        with open_netcdf(path, self.group, numbers=numbers, omitted=omitted) as data:
            yield streaming.in_slabs(data) if self.in_slabs else data

    def stacked(self, parts: Sequence[tuple[Path, xr.Variable]], *, together: bool = False) -> Any:
        """The values of variables, each given with its file, along a new first axis."""
        if self.in_slabs:
            return streaming.stacked(parts, together=together)
        return np.stack([part.values for _, part in parts])

    def path_of(self, name: str) -> str:
        """Where a variable is within a file."""
        return f"{(self.group or '').strip('/')}/{name}".lstrip("/")

    def default_state(self, data: xr.Dataset) -> list[str] | None:
        """What is perturbed unless the user says; None where a convention decides."""
        if find_convention(data, self.convention):
            return None
        # In slabs, large variables are not read for this.
        named = standardize(streaming.in_slabs(data), PLAIN, standard_names=self.standard_names)
        return plain_state(named, self.masks)

    def standardized(self, data: xr.Dataset, path: Path) -> xr.Dataset:
        """The content of a file as plain CF."""
        convention, masks = find_convention(data, self.convention), self.masks
        if convention and isinstance(masks, Mapping):
            masks = entries_for_twins(links_of(data, convention.value), masks)
        try:
            result = standardize(
                data,
                self.convention,
                variables=self.variables or self.default_state(data) or None,
                grid=self.grids,
                mask=masks,
                standard_names=self.standard_names,
                periodic=self.periodic,
            )
        except ValueError as error:
            add_context(error, f"{path}: ")
            raise
        return _with_coupler_time(result, convention.value if convention else None, path)

    def times(self, data: xr.Dataset, path: Path) -> Instants | None:
        """The valid times in a file, as `standardized` would give them, from little of its data."""
        convention = find_convention(data, self.convention)
        family = convention.value if convention else None
        data = data.assign_coords(
            {
                name: xr.Variable(clock.dims, clock.data, clock.attrs | {"standard_name": "time"})
                for name, clock in data.variables.items()
                if self.standard_names.get(str(name)) == "time"
            }
        )
        dated = with_valid_time(data, family, Source(data, self.grids)) if family else data
        return Labels.of(_with_coupler_time(dated, family, path)).time

    def choice(self, data: xr.Dataset, path: Path, wishes: Wishes) -> Choice:
        """Which variables of a file are its state, and which are companions."""
        convention = find_convention(data, self.convention)
        family = convention.value if convention else None
        named = self.variables or self.default_state(data)
        if not named and not (family and family.state_of(data)):
            raise _no_state(path, data, family)
        try:
            chosen = choose_state(data, family, named, self.masks)
        except ValueError as error:
            add_context(error, f"{path}: ")
            raise
        return Choice.of(data, family, named, chosen, self.masks, wishes)

    def state(
        self, data: xr.Dataset, path: Path, choice: Choice, *, with_levels: bool = False
    ) -> xr.Dataset:
        """The chosen variables as plain CF, with their grid, and without what plays no part.

        ``with_levels`` keeps what tells the true positions of the levels. It becomes coordinates,
        which arithmetic leaves alone.
        """
        moved = [*choice.state, *choice.companions]
        with reading_values(path):
            state = replace(self, variables=moved).standardized(at_hand(data, path, moved), path)
        if with_levels:
            state = state.set_coords(sorted(term_names(state) - {*moved, *choice.left_out}))
        auxiliary = Variables.of(state).auxiliary
        unused = [name for name, reason in auxiliary.items() if reason == MARKED_AUXILIARY]
        state = at_hand(state.drop_vars([*unused, *choice.left_out], errors="ignore"), path)
        state = state.drop_vars(
            [n for n in auxiliary if n in state and _has_user_defined_type(state.variables[n])]
        )
        for name in choice.companions:
            attrs = state.variables[name].attrs
            attrs[COMPANION] = "rescaled with the state, and not measured"
            # The energy norm finds its terms by standard name, and must not take a companion.
            if any(
                state.variables[other].attrs.get("standard_name") == attrs.get("standard_name")
                for other in choice.state
            ):
                attrs.pop("standard_name", None)
        return state


def _has_user_defined_type(variable: xr.Variable) -> bool:
    """Whether it is an enumeration, a compound or ragged, none of which xarray writes reliably."""
    ragged = variable.dtype.kind == "O" and any(np.ndim(item) for item in variable.values.flat)
    return ragged or variable.dtype.kind == "V" or bool(variable.dtype.metadata)


def _no_state(path: Path, data: xr.Dataset, family: Convention | None) -> ValueError:
    """The error for a file in which nothing is found to perturb, with the flag that helps."""
    if not data.data_vars and (groups := group_names(path)):
        return ValueError(
            f"{path} has its variables in groups. Pass "
            + Argument("group", text="group=")
            + f", one of {listing(groups)}."
        )
    floating = [name for name in data.data_vars if data[name].dtype.kind == "f"]
    kind = f"prognostic variable of {family.names[0]}" if family else "state variable"
    return ValueError(
        f"{path} holds no {kind}. Name some with "
        + Argument("variables", text="variables=")
        + f", of {listing(floating)}."
    )
