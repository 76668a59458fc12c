"""Where a convention looks things up: the model's file, and then its grid files."""

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import xarray as xr

from .._common.evidence import Fact
from .._kernels.arrays import Array
from .._metadata.roles import Roles
from .staggering import Misfit


class Absent(Exception):
    """The files lack what a recipe needs, so the next recipe is tried."""


def _timeless(grid: xr.Dataset) -> xr.Dataset:
    """A grid file at its first time, without the time dimension, so that it fits any state."""
    records = {*Roles.of(grid).dims["time"], *(["t"] if grid.sizes.get("t") == 1 else [])}
    return grid.isel({dim: 0 for dim in records if grid.sizes[dim]}, drop=True)


class Source:
    """A model's file and its grid files, in which recipes look up variables and attributes.

    The names that a recipe reads are noted, and `first` gives them as the evidence for its result.
    ``read_from_grids`` gathers all the variables that came from a grid file.
    """

    def __init__(self, data: xr.Dataset, grids: Sequence[xr.Dataset]) -> None:
        self.data, self.grids = data, [_timeless(grid) for grid in grids]
        self.read_from_grids: set[str] = set()
        self._read: list[str] = []

    def __contains__(self, name: str) -> bool:
        return any(name in file.variables for file in (self.data, *self.grids))

    def __getitem__(self, name: str) -> xr.Variable:
        for file in (self.data, *self.grids):
            if name in file.variables and file.variables[name].size:
                self._read.append(name)
                if file is not self.data:
                    self.read_from_grids.add(name)
                return file.variables[name].to_base_variable()
        raise Absent(name)

    def get(self, name: str, default: float) -> xr.Variable:
        """The variable ``name``, or a scalar ``default`` if no file holds it."""
        return self[name] if name in self else xr.Variable((), default)

    def either(self, *names: str) -> xr.Variable:
        """The first of these variables that the files hold."""
        return self[next((name for name in names if name in self), names[0])]

    def attr(self, name: str, default: Any = ...) -> Any:
        """A global attribute, or else ``default``; without one it is `Absent`. Text is stripped."""
        for file in (self.data, *self.grids):
            if name in file.attrs:
                self._read.append(name)
                value = file.attrs[name]
                return value.strip(" \0") if isinstance(value, str) else value
        if default is ...:
            raise Absent(name)
        return default

    @staticmethod
    def profiles(
        pattern: str, files: Sequence[xr.Dataset], along: str | None = None
    ) -> list[Array]:
        """The values of the floating variables of one dimension whose names match a pattern."""
        return [
            variable.values
            for file in files
            for name, variable in file.variables.items()
            if re.fullmatch(pattern, str(name))
            and variable.dtype.kind == "f"
            and variable.ndim == 1
            and along in (None, *variable.dims)
        ]

    def most_levels(self, pattern: str) -> int:
        """The size of the longest dimension that matches a pattern, in any of the files."""
        sizes = [item for file in (self.data, *self.grids) for item in file.sizes.items()]
        return max((size for dim, size in sizes if re.fullmatch(pattern, str(dim))), default=1)

    def is_from_grids(self, fact: Fact[xr.Variable]) -> bool:
        """Whether a result of `first` rests on a grid file."""
        return bool(self.read_from_grids.intersection(fact.evidence.split(", ")))

    def first(self, recipes: Sequence["Recipe"]) -> Fact[xr.Variable] | None:
        """The result of the first recipe that works, or None if the files lack what each needs.

        If none works and one failed because its variables do not fit together, as in a file that
        was cut, a `Misfit` is raised instead.
        """
        misfits = []
        for recipe in recipes:
            self._read = []
            try:
                value = self[recipe] if isinstance(recipe, str) else recipe(self)
            except Absent:
                continue
            except Misfit as error:
                misfits.append(error)
            except (ValueError, LookupError):
                # These are the errors that xarray raises for a cut or a dropped dimension.
                names = ", ".join(dict.fromkeys(self._read))
                misfits.append(Misfit(f"the shapes of {names} do not fit together"))
            else:
                return Fact(value, ", ".join(dict.fromkeys(self._read)))
        if misfits:
            raise misfits[0]
        return None


# A recipe is the name of a variable, or a function that works a variable out from the files.
Recipe: TypeAlias = str | Callable[[Source], xr.Variable]
