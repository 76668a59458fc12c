"""Prove which files of a cycle xbred wrote, in folders of the releases that left no seal.

Release 5b1149f kept no record. Release abce00a kept it in an extended attribute, which copies lose.
What remains is that all states are one analysis plus the stored vectors. A state is proven if one
analysis gives both it and most of the others to the last bit, and all else in them is the same.
The bounds of clipped states were not stored, so they are read off the states.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._files.reading import open_netcdf
from .._files.seal import SEAL_NOTICE
from .._kernels.arrays import Array
from .._kernels.hashing import digest
from .history import UNREADABLE, names_verb

_WITNESSES = 3  # This many states are tried as the model for the others, in case some are edited.
_HALVINGS = 80  # This is more than the 53 bits of a float64 need.

_UNBOUNDED = (-np.inf, np.inf)

_Bounds = Mapping[str, tuple[float, float]]  # These are stored values, by the variable's path.


def _fingerprint(value: Any) -> str:
    values = np.asarray(value)
    content = repr(values.tolist()).encode() if values.dtype.hasobject else values.tobytes()
    return f"{values.dtype} {values.shape} {digest(content)}"


@dataclass(frozen=True)
class _Field:
    """A variable as its file stores it."""

    name: str
    stored: xr.Variable
    scale: float

    def flat(self, vector: xr.Variable) -> Array | None:
        """The values in the order of a vector's, if the two have the same points."""
        stored, vector = self.stored.squeeze(), vector.squeeze()
        if dict(stored.sizes) != dict(vector.sizes):
            return None
        return stored.transpose(*vector.dims).values.ravel()


@dataclass(frozen=True)
class _Content:
    """All that a file holds: the values of some variables, and fingerprints of the rest."""

    fields: dict[str, _Field]
    rest: dict[tuple[str, ...], str]

    @classmethod
    def read(cls, path: Path, names: list[str]) -> "_Content | None":
        from netCDF4 import Dataset

        content = cls({}, {})
        if path.is_symlink() or not path.is_file():
            return None
        try:
            with Dataset(path) as file:
                file.set_auto_maskandscale(False)
                file.set_auto_chartostring(False)
                content._add(file, names)
        except UNREADABLE:
            return None
        return content

    def _add(self, group: Any, names: list[str]) -> None:
        self.rest["group", group.path] = group.data_model
        for name, dimension in group.dimensions.items():
            self.rest["dimension", group.path, name] = f"{dimension.size} {dimension.isunlimited()}"
        for name, holder in {"": group, **group.variables}.items():
            for key in holder.ncattrs():
                self.rest["attribute", group.path, name, key] = _fingerprint(holder.getncattr(key))
        for name, variable in group.variables.items():
            form = variable.dimensions, variable.dtype, variable.chunking(), variable.filters()
            self.rest["variable", group.path, name] = repr(form)
            if name in names:
                stored = xr.Variable(variable.dimensions, variable[...])
                scale = float(variable.__dict__.get("scale_factor", 1))
                self.fields[f"{group.path}/{name}"] = _Field(name, stored, scale)
            else:
                self.rest["values", group.path, name] = _fingerprint(variable[...])
        for child in group.groups.values():
            self._add(child, names)


def _have_common_start(states: Array, steps: Array, bounds: tuple[float, float]) -> bool:
    """Whether in each column one float exists that, with each row's step, gives the row's state.

    A difference does not always give that float back, so it is searched by bisection, which works
    because a rounded and clipped sum never falls as its first term rises.
    """
    starts, is_free = states - steps, (bounds[0] < states) & (states < bounds[1])
    # A clipped state only limits the start, so the guess comes from a free one if there is one.
    limit = np.where(states[0] == bounds[0], starts.min(0), starts.max(0))
    guess = np.select(list(is_free), list(starts), limit)
    reach = 4 * np.spacing(np.maximum(abs(states), abs(steps)).max(0))  # It covers two roundings.
    low, high = guess - reach, guess + reach
    for _ in range(_HALVINGS):
        sums = (guess.astype(states.dtype) + steps).astype(states.dtype).clip(*bounds)
        too_low, too_high = (sums < states).any(0), (sums > states).any(0)
        unsolved = (sums != states).any(0)
        if not unsolved.any():
            return True
        if (unsolved & (too_low == too_high)).any():
            return False
        low, high = np.where(too_low, guess, low), np.where(too_high, guess, high)
        states, steps = states[:, unsolved], steps[:, unsolved]
        low, high = low[unsolved], high[unsolved]
        guess = low + (high - low) / 2
    return False


def _fields_fit(
    fields: tuple[_Field, _Field],
    vectors: tuple[xr.Variable, xr.Variable],
    bounds: tuple[float, float],
) -> bool:
    """Whether two stored variables are exactly one analysis plus their vectors."""
    first, second = (field.flat(vector) for field, vector in zip(fields, vectors, strict=True))
    if first is None or second is None:
        return False
    states, steps = np.stack([first, second]), np.stack([v.values.ravel() for v in vectors])
    land = np.isnan(steps).any(0)
    if first[land].tobytes() != second[land].tobytes():
        return False
    states, steps = states[:, ~land], steps[:, ~land] / fields[0].scale
    if states.dtype.kind != "f":  # A packed value moves by whole steps.
        states, steps = states.astype(np.float64), np.rint(steps)
    return _have_common_start(states, steps, bounds)


def _values_fit(
    contents: tuple[_Content, _Content], vectors: tuple[xr.Dataset, xr.Dataset], bounds: _Bounds
) -> bool:
    """Whether the vectors account for every difference between the fields of two states."""
    first, second = contents
    if first.fields.keys() != second.fields.keys():
        return False
    explained = set()
    for path, field in first.fields.items():
        steps = vectors[0].variables[field.name], vectors[1].variables[field.name]
        if _fields_fit((field, second.fields[path]), steps, bounds.get(path, _UNBOUNDED)):
            explained.add(field.name)
        # Another group may have an unperturbed variable of the same name.
        elif _fingerprint(field.stored) != _fingerprint(second.fields[path].stored):
            return False
    return explained == set(vectors[0].data_vars)


def _each_vector(vectors: xr.Dataset) -> list[xr.Dataset]:
    names = [name for name in vectors.data_vars if "member" in vectors[name].dims]
    return [vectors[names].isel(member=number) for number in range(vectors.sizes["member"])]


# The vectors that a state may have been made with, each as its number and its sign.
_Choices = list[tuple[int, int]]


def _floor(minima: list[float]) -> float:
    """The least value of several states, if more of them stop there than go below it."""
    ((value, count),) = Counter(minima).most_common(1)
    return value if count > max(1, sum(other < value for other in minima)) else -np.inf


def _shared_extremes(paths: list[Path], vector: xr.Dataset) -> _Bounds:
    """The least and greatest values that several states have in common, as clipping leaves them."""
    # SPBVs leave the slow variables as they are, so equal fields are counted once.
    extremes: dict[str, dict[str, tuple[float, float]]] = defaultdict(dict)
    for path in paths:
        content = _Content.read(path, list(map(str, vector.data_vars)))
        for name, field in (content.fields if content else {}).items():
            values = field.flat(vector.variables[field.name])
            is_valid = vector.variables[field.name].notnull().values.ravel()
            if values is not None and (valid := values[is_valid]).size:
                extremes[name][_fingerprint(valid)] = valid.min().item(), valid.max().item()
    bounds = {
        name: (
            _floor([low for low, _ in pairs.values()]),
            -_floor([-high for _, high in pairs.values()]),
        )
        for name, pairs in extremes.items()
    }
    return {name: pair for name, pair in bounds.items() if pair != _UNBOUNDED}


def _agreeing_with(
    witness: Path, vectors: list[xr.Dataset], choices: Mapping[Path, _Choices], bounds: _Bounds
) -> dict[Path, int]:
    """The states that have the analysis of one of them, each with the number of its vector."""
    names = list(map(str, vectors[0].data_vars))
    if (model := _Content.read(witness, names)) is None:
        return {}
    ((witness_number, _),) = choices[witness]
    agreeing = {witness: witness_number}
    for path in choices:
        if path == witness or (content := _Content.read(path, names)) is None:
            continue
        for number, sign in choices[path]:
            pair = vectors[witness_number], sign * vectors[number]
            if _values_fit((model, content), pair, bounds):
                if model.rest.keys() - content.rest.keys():
                    return {}  # The witness has something more, which a user may have added.
                if content.rest == model.rest:
                    agreeing[path] = number
                break
    return agreeing


def _majority(
    vectors: list[xr.Dataset], choices: Mapping[Path, _Choices], bounds: _Bounds
) -> dict[Path, int]:
    """The states that agree with each other, if they are several and more than half of all."""
    for witness in [path for path in choices if len(choices[path]) == 1][:_WITNESSES]:
        agreeing = _agreeing_with(witness, vectors, choices, bounds)
        if len(agreeing) > max(1, len(choices) / 2):
            return agreeing
    return {}


def _proven_states(vectors: list[xr.Dataset], choices: Mapping[Path, _Choices]) -> dict[Path, int]:
    """The majority of the states, with bounds only if those explain more and contradict none."""
    choices = {path: options for path, options in choices.items() if path.is_file()}
    unclipped = _majority(vectors, choices, {})
    if len(unclipped) == len(choices) or not (
        bounds := _shared_extremes(list(choices), vectors[0])
    ):
        return unclipped
    clipped = _majority(vectors, choices, bounds)
    return clipped if unclipped.keys() <= clipped.keys() else unclipped


def _is_described_like(spbv: Path, bred: Path, names: list[str]) -> bool:
    """Whether the SPBVs' file differs from the bred vectors' only as `spbv` makes it differ."""
    derived, source = _Content.read(spbv, names), _Content.read(bred, names)
    if derived is None or source is None:
        return False
    expected = dict(source.rest)
    with open_netcdf(bred) as vectors:
        for name in names:
            quantity = re.sub(r"^[\w -]*(vector|perturbation) of ", "", vectors[name].long_name)
            long_name = f"stochastically perturbed vector of {quantity}"
            expected["attribute", "/", name, "long_name"] = _fingerprint(long_name)
    settings = ("history", "spbv_sigma", "spbv_fast", "spbv_norm", "spbv_correlation", "spbv_rng")
    differing = {key for key, _ in derived.rest.items() ^ expected.items()}
    return differing <= {("attribute", "/", "", key) for key in settings}


def _has_added_attributes(state: Path, vectors: xr.Dataset) -> bool:
    """Whether a state has global attributes that the analysis, which the vectors recall, lacked.

    Comparing states cannot show this if the user gave the attribute to them all.
    """
    with open_netcdf(state) as data:
        is_in_root = any(name in data.variables for name in vectors.data_vars)
        return is_in_root and not data.attrs.keys() <= vectors.attrs.keys()


def _proven_files(folder: Path) -> Iterator[str]:
    bred_file, spbv_file = folder / "vectors.nc", folder / "spbv.nc"
    has_spbvs = names_verb(spbv_file, "spbv")
    with open_netcdf(bred_file) as bred, open_netcdf(spbv_file if has_spbvs else bred_file) as spbv:
        if SEAL_NOTICE.keys() <= bred.attrs.keys():
            return  # This cycle had digests, and nothing less takes their place.
        vectors = _each_vector(bred)
        count = len(vectors)
        first = count if has_spbvs else 0  # This is the number of the ensemble's first vector.
        vectors += _each_vector(spbv) if has_spbvs else []
        choices = {folder / f"member_{number:03}.nc": [(number, 1)] for number in range(count)}
        for number in range(2 * count):
            # Nothing says whether the ensemble was made of pairs or of single vectors.
            options = {(first + number // 2, (-1) ** number)}
            options |= {(first + number, 1)} if number < count else set()
            choices[folder / f"ensemble_{number:03}.nc"] = sorted(options)
        proven = _proven_states(vectors, choices)
    if proven and _has_added_attributes(next(iter(proven)), vectors[0]):
        return  # The proven states all have the same attributes, so one speaks for all.
    yield from (path.name for path in proven)
    names = [str(name) for name in vectors[0].data_vars]
    if (
        has_spbvs
        and set(range(count, len(vectors))) <= set(proven.values())
        and _is_described_like(spbv_file, bred_file, names)
    ):
        yield spbv_file.name


def proven_cycle_files(folder: Path) -> list[str]:
    """The states and SPBVs of a finished cycle that are provably as xbred wrote them."""
    try:
        return list(_proven_files(folder))
    except (*UNREADABLE, IndexError):
        return []  # Vectors that cannot be read, or that do not fit the states, prove nothing.
