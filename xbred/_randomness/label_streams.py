"""The random numbers of a `LabelSeed`, which belong to the values of the labels.

Each label is hashed together with the name or the role of its coordinate. The number of a case or a
point is the sum of the hashes of its labels, modulo 2**64. It depends neither on the order of the
dimensions nor on which other labels are there, so any subset of the data has the draws that it has
within the whole.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from .._kernels.arrays import Array
from .._kernels.hashing import digest_as_number
from .._metadata.values import snap_to_decimal
from .._metadata.variables import NO_LABEL
from .._state.layout import Field, Fields, Layout
from .noise import Noise
from .streams import Streams, scrambled

_EPOCH = np.datetime64(0, "us")


def _digest(text: str) -> np.uint64:
    return np.uint64(digest_as_number(text))


def _bits(labels: Array) -> Array:
    """64 bits for each label, flattened. Equal labels of different types get the same bits."""
    flat = labels.ravel()
    if flat.dtype.kind in "Mm":
        elapsed = flat - _EPOCH if flat.dtype.kind == "M" else flat
        return elapsed.astype("m8[us]").view(np.uint64)
    if flat.dtype.kind in "fiub":
        # Snapping makes 0.1 the same in float32 and float64, and adding zero turns -0.0 into 0.0.
        return (snap_to_decimal(flat) + 0.0).view(np.uint64)
    if flat.size and isinstance(flat[0], pd.Timestamp):  # The dates have a time zone.
        return _bits(pd.to_datetime(flat, utc=True).tz_localize(None).to_numpy())
    texts = (label.decode() if isinstance(label, bytes) else str(label) for label in flat)
    return np.array([_digest(text) for text in texts], np.uint64)


def _hashed(key: str, labels: Array) -> Array:
    """A hash of each label. ``key`` tells equal labels of different coordinates apart."""
    return scrambled(scrambled(_bits(labels)) ^ _digest(key)).reshape(labels.shape)


def _total(terms: Iterable[xr.Variable]) -> xr.Variable:
    """The sum of hashes modulo 2**64, broadcast by dimension."""
    with np.errstate(over="ignore"):  # The sum is meant to wrap.
        return sum(terms, xr.Variable((), np.uint64(0)))


def _role(layout: Layout, name: str) -> str | None:
    """The role of a coordinate, if any. It is hashed for the name, so renaming keeps the draws."""
    if name == layout.member:
        return "member"
    return next((role for role, names in layout.labels.roles.names.items() if name in names), None)


def _terms(layout: Layout, wanted: Callable[[str, set[str]], bool]) -> list[xr.Variable]:
    """The hashes of the coordinates for which ``wanted(name, dims)`` is true.

    Scalar coordinates count, since selecting one label leaves one. Those of several dimensions are
    left out unless they have a role.
    """
    terms = []
    for name in map(str, layout.frame.coords):
        variable, role = layout.frame.variables[name], _role(layout, name)
        if NO_LABEL in variable.attrs:
            continue
        if (variable.ndim <= 1 or role) and wanted(name, set(map(str, variable.dims))):
            terms.append(xr.Variable(variable.dims, _hashed(role or name, variable.values)))
    return terms


def _is_distinct(numbers: xr.Variable, dim: str) -> bool:
    """Whether the numbers all differ along ``dim``, at the first label of the other dimensions."""
    line = numbers.isel({other: 0 for other in numbers.dims if other != dim}).values
    return np.unique(line).size == line.size


def _of_cases(
    layout: Layout, dims: Collection[str], *, without: Collection[str] = ()
) -> xr.Variable:
    """A number for each combination of ``dims``, from all labels but the coordinates ``without``.

    Cases with the same labels would get the same draws, and so are refused.
    """
    numbers = _total(_terms(layout, lambda name, along: along <= set(dims) and name not in without))
    for dim in dims:
        if dim not in numbers.dims or not _is_distinct(numbers, dim):
            raise ValueError(
                f"LabelSeed needs a label of its own for each value of {dim!r}. Assign some with "
                f".assign_coords({dim}=...), or use a plain seed."
            )
    return numbers


def _of_values(layout: Layout, field: Field) -> list[xr.Variable]:
    """Terms whose sum numbers each value of a field within one state.

    Along a dimension whose labels are missing or repeat, the positions count as well.
    """
    terms = _terms(layout, lambda _, dims: bool(dims) and dims <= set(field.sizes))
    for dim, size in field.sizes.items():
        along = _total(term for term in terms if dim in term.dims)
        if dim not in along.dims or not _is_distinct(along, dim):
            terms.append(xr.Variable(dim, _hashed(dim, np.arange(size))))
    return [*terms, xr.Variable((), _digest(field.name))]


@dataclass(frozen=True)
class LabelStreams(Streams):
    """`Streams` whose numbers are hashes of labels."""

    def of_states(self, layout: Layout) -> xr.Variable:
        """A number for every state."""
        return _of_cases(layout, layout.batch)

    def of_ensembles(self, layout: Layout) -> xr.Variable:
        """A number for every ensemble."""
        dims = [dim for dim in layout.batch if dim != layout.member]
        return _of_cases(layout, dims, without=layout.labels.roles.names["member"])

    def of_new_members(self, layout: Layout, members: xr.Variable) -> xr.Variable:
        """A number for each new member of every state."""
        hashes = xr.Variable(members.dims, _hashed("member", members.values))
        return _total([hashes, self.of_ensembles(layout)])

    def of_cycles(self, members: Array, times: Array, cycles: range) -> Array:
        """A number for each member at the positions ``cycles`` of a run's ``times``."""
        return _hashed("time", times[np.array(cycles)])[:, None] + _hashed("member", members)

    def through_time(self, ensemble: int, times: Array) -> Iterator[np.random.Generator]:
        """A Generator for each of the times of one ensemble's run."""
        return self.each(_hashed("time", times) + np.uint64(ensemble))

    def by_name(self, state: int, names: Sequence[str]) -> Iterator[np.random.Generator]:
        """A Generator for each of these variables of one state."""
        return self.each(np.array([_digest(name) for name in names]) + np.uint64(state))

    def of_points(self, layout: Layout, field: Field) -> list[xr.Variable]:
        """Terms whose sum numbers each point of a variable, whichever member it is of."""
        dims = [dim for dim in layout.batch if dim != layout.member and dim in field.order]
        cases = _of_cases(layout, dims, without=layout.labels.roles.names["member"])
        return [cases, *_of_values(layout, field)]

    def picks(self, layout: Layout, entries: int) -> xr.Variable:
        """For every member, one of so many entries, without replacement within an ensemble.

        Each ensemble shuffles all entries, and a member takes the one at the position that its
        label gives. So its pick does not depend on which other members are there.
        """
        member, numbers = str(layout.member), self.of_ensembles(layout)
        labels = layout.frame.variables.get(member, xr.Variable((), "")).values
        are_whole = labels.dtype.kind in "fiu" and (labels == np.rint(labels)).all()
        if not are_whole or np.unique(labels % entries).size < labels.size:
            raise ValueError(
                f"With a LabelSeed, the label in {member!r} picks one of the library's {entries} "
                f"entries, so the labels must be distinct whole numbers below {entries}."
            )
        positions = labels.astype(np.int64) % entries
        picks = np.array([s.permutation(entries)[positions] for s in self.each(numbers.values)])
        return xr.Variable((*numbers.dims, member), picks.reshape(*numbers.shape, positions.size))

    def normal(self, numbers: Array, layout: Layout) -> Array:
        """One standard normal flat state for each number, with each value drawn on its own."""
        values = [field.spread(_total(_of_values(layout, field))) for field in layout.fields]
        draws = self._normal_at(numbers.reshape(-1, 1), np.concatenate(values))
        return draws.reshape(*numbers.shape, layout.size)

    def noise(self, numbers: xr.Variable, layout: Layout, like: Fields) -> dict[str, Noise]:
        """The draws of `normal` for each variable."""
        return {
            field.name: Noise(self._normal_at, [numbers, *_of_values(layout, field)])
            for field in layout.fields
        }

    def _normal_at(self, *terms: Array) -> Array:
        """A standard normal number for each sum of the terms: the quantile of its `uniform`."""
        from scipy.special import ndtri

        with np.errstate(over="ignore"):  # The sum is meant to wrap.
            return np.asarray(ndtri(self.uniform(sum(term.astype(np.uint64) for term in terms))))  # type: ignore[arg-type]

    def uniform(self, points: Array) -> Array:
        """A number in (0, 1) for each point number."""
        bits = scrambled(scrambled(points.astype(np.uint64) ^ self.key[0]) + self.key[1])
        # The middles of 2**52 equal bins are never 0 or 1, whose normal quantiles are infinite.
        return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
