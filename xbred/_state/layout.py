"""The reversible map between a Dataset's state variables and a matrix."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.evidence import is_loaded
from .._common.messages import Argument
from .._kernels.arrays import Array
from .._labels.labels import Labels
from .._metadata.attributes import fresh_attrs, vector_attrs
from .._metadata.roles import Dims
from .._metadata.variables import holds_fields
from .._tiles import chunks
from .._tiles.chunks import in_whole_chunks
from .._tiles.tiling import Tiling

STATE = "_state"  # the dimension along which the variables are laid end to end

Fields: TypeAlias = Mapping[str, xr.Variable]  # state variables, each along the batch and its own


@dataclass(frozen=True)
class Field:
    """One state variable, and its place in the flat state."""

    name: str
    sizes: dict[str, int]
    span: slice
    dtype: np.dtype[Any]
    order: tuple[str, ...]  # all its dimensions, as the user had them
    attrs: dict[Any, Any]
    encoding: dict[Any, Any]

    @property
    def size(self) -> int:
        """Number of its values in one state."""
        return int(self.span.stop - self.span.start)

    def locate(self, columns: Array) -> tuple[Array, tuple[Array, ...]]:
        """Which of these columns of the flat state are its own, and their indices in it."""
        own = np.flatnonzero((columns >= self.span.start) & (columns < self.span.stop))
        shape = tuple(self.sizes.values())
        return own, np.unravel_index(columns[own] - self.span.start, shape) if shape else ()

    def spread(self, values: xr.Variable) -> Array:
        """Values on some of this field's dimensions, repeated over the rest and flattened."""
        return values.set_dims(self.sizes).transpose(*self.sizes).values.ravel()


@dataclass(frozen=True)
class Layout:
    """Where each state variable lies in the flat state, and all that surrounds them.

    Attributes
    ----------
    fields : The state variables, in order.
    batch : Sizes of the batch dimensions.
    member : The member dimension, if there is one.
    labels : The input without its state variables: coordinates, attributes, what rides along.
    """

    fields: tuple[Field, ...]
    batch: dict[str, int]
    member: str | None
    labels: Labels

    @classmethod
    def of(
        cls,
        labels: Labels,
        names: Sequence[str],
        *,
        dim: Dims = None,
        member: str | None = None,
        along: str | None = None,
    ) -> "Layout":
        """Lay the variables ``names`` end to end. ``along`` is a batch dimension in any case."""
        labels = labels.with_state(dim)
        is_batch = labels.roles.batch(dim, member) | {along}
        fields, start = [], 0
        batch: dict[str, int] = {}
        for name in names:
            variable = labels.data.variables[name]
            sizes = {str(key): size for key, size in variable.sizes.items()}
            state = {key: size for key, size in sizes.items() if key not in is_batch}
            batch |= {key: size for key, size in sizes.items() if key in is_batch}
            span = slice(start, start + math.prod(state.values()))
            dtype = np.dtype(np.float32 if variable.dtype.itemsize <= 4 else np.float64)
            fields.append(
                Field(name, state, span, dtype, tuple(sizes), variable.attrs, variable.encoding)
            )
            start = span.stop
        return cls(tuple(fields), batch, member, replace(labels, data=labels.data.drop_vars(names)))

    def with_frame(self, frame: xr.Dataset, batch: dict[str, int], member: str | None) -> "Layout":
        """The same state among other labels."""
        return Layout(
            self.fields, batch, member, Labels.of(frame).with_state(list(self.state_sizes))
        )

    @property
    def frame(self) -> xr.Dataset:
        """All that surrounds the state."""
        return self.labels.data

    @property
    def names(self) -> list[str]:
        """Names of the state variables."""
        return [field.name for field in self.fields]

    @property
    def size(self) -> int:
        """Number of values in one state, land included."""
        return int(self.fields[-1].span.stop)

    @property
    def dtype(self) -> np.dtype[Any]:
        """float32 if every variable is, else float64."""
        return np.result_type(*(field.dtype for field in self.fields))

    @property
    def ensemble_bytes(self) -> int:
        """The memory that all members of one state take."""
        return self.size * self.batch.get(str(self.member), 1) * self.dtype.itemsize

    def tiling(self, field: Field) -> Tiling:
        """How a variable is cut for work."""
        return Tiling(field.sizes, joined=self.ensemble_bytes <= chunks.SMALL_BYTES)

    def is_too_large_to_join(self, fields: Fields) -> bool:
        """Whether these variables are on dask, with ensembles that no task should hold."""
        is_cut = chunks.is_cut(fields.values(), [*self.state_sizes, self.member])
        limit = chunks.SMALL_BYTES if is_cut else chunks.LARGE_BYTES
        return self.ensemble_bytes > limit and any(own.chunks for own in fields.values())

    @property
    def state_sizes(self) -> dict[str, int]:
        """Sizes of the state dimensions."""
        return {dim: size for field in self.fields for dim, size in field.sizes.items()}

    @property
    def fast_names(self) -> list[str]:
        """The variables that are fast unless the user says otherwise."""
        return [field.name for field in self.fields if "fast" in field.sizes]

    @cached_property
    def stacked_names(self) -> dict[str, list[str]]:
        """The state dimensions that run over variables, each with the names that it holds."""
        return {
            dim: self.frame[dim].values.astype(str).tolist() if dim in self.frame.coords else []
            for dim in self.state_sizes
            if holds_fields(self.frame, dim)
        }

    @cached_property
    def moving_dims(self) -> dict[str, int]:
        """The batch dimensions along which the grid may change, as that of a moving nest does."""
        found, state = {}, set(self.state_sizes)
        for variable in self.frame.variables.values():
            for dim in map(str, variable.dims if state.intersection(variable.dims) else ()):
                varies = dim != self.member and self.batch.get(dim, 1) > 1 and dim not in found
                if varies and not _is_repeated(variable, dim):
                    found[dim] = self.batch[dim]
        return found

    def changes_along(self, name: str) -> list[str]:
        """Those dimensions of `moving_dims` along which one variable of the frame changes."""
        variable = self.frame.variables.get(name, xr.Variable((), 0))
        own = (dim for dim in self.moving_dims if dim in variable.dims)
        return [dim for dim in own if not _is_repeated(variable.compute(), dim)]

    @cached_property
    def fixed(self) -> xr.Dataset:
        """The part of the frame that is the same for every state."""
        return self.frame.drop_dims(self.batch, errors="ignore")

    @cached_property
    def canonical_rank(self) -> Array:
        """Each value's place if variables, dimensions and labels were all sorted.

        Random numbers are dealt in this order, so that they follow the labels.
        """
        rank, start = np.empty(self.size, np.intp), 0
        for field in sorted(self.fields, key=lambda field: field.name):
            rank[field.span] = start + field.spread(self.label_rank(sorted(field.sizes)))
            start += field.size
        return rank

    def label_rank(self, dims: Sequence[str]) -> xr.Variable:
        """Number the combinations of ``dims`` in the sorted order of their labels."""
        sizes = self.state_sizes | self.batch
        rank = xr.Variable((), 0)
        for dim in dims:
            labels = self.frame.variables.get(dim, xr.Variable(dim, np.arange(sizes[dim]))).values
            rank = rank * sizes[dim] + xr.Variable(dim, labels.argsort(kind="stable").argsort())
        return rank

    def name_at(self, index: int) -> str:
        """The variable that holds a position of the flat state."""
        return next(field.name for field in self.fields if index < field.span.stop)

    def mask(self, names: Collection[str], what: str) -> Array:
        """Which positions of the flat state belong to the variables ``names``."""
        self.check_names(names, what)
        return np.concatenate([np.full(f.size, f.name in names) for f in self.fields])

    def check_names(self, names: Collection[Any], what: str) -> None:
        """Refuse names that are no state variables."""
        if unknown := [name for name in names if name not in self.names]:
            for dim, labels in self.stacked_names.items():
                if set(unknown) <= set(labels):
                    raise ValueError(
                        Argument(what)
                        + f" names {listing(unknown)}, which lie along the dimension {dim!r}. "
                        f"Make variables of them first, with .to_dataset({dim!r})."
                    )
            raise ValueError(
                Argument(what) + f" names {listing(unknown)}, but the state variables are "
                f"{listing(self.names)}."
            )

    def only(self, names: Collection[str]) -> "Layout":
        """The layout of some of the variables."""
        fields, start = [], 0
        for field in self.fields:
            if field.name in names:
                fields.append(replace(field, span=slice(start, start + field.size)))
                start += field.size
        layout = replace(self, fields=tuple(fields))
        unused = [dim for dim in self.state_sizes if dim not in layout.state_sizes]
        frame = self.frame.drop_dims(unused, errors="ignore")
        return replace(layout, labels=replace(self.labels, data=frame))

    def check_sizes(self, variable: xr.Variable, what: str, own: Collection[str] = ()) -> None:
        """Refuse other sizes, which matching cannot see in a dimension without labels."""
        for dim, size in (self.state_sizes | self.batch).items():
            if dim not in own and variable.sizes.get(dim, size) != size:
                raise ValueError(
                    f"{what} does not line up in {dim!r}: it has {variable.sizes[dim]} values "
                    f"where {size} are needed."
                )

    def by_field(self, data: xr.Dataset | Fields) -> dict[str, xr.Variable]:
        """The state variables of aligned data as floats, all along the same batch dimensions."""
        source = data.variables if isinstance(data, xr.Dataset) else data
        batch = {
            str(dim): size
            for field in self.fields
            for dim, size in source[field.name].sizes.items()
            if dim not in field.sizes
        }
        found = {}
        for field in self.fields:
            variable = source[field.name].to_base_variable().set_dims(batch | field.sizes)
            dtype = np.result_type(np.float32, variable.dtype).newbyteorder("=")
            found[field.name] = xr.Variable(variable.dims, variable.data.astype(dtype, copy=False))
        return found

    def stack(self, data: xr.Dataset | Fields) -> xr.Variable:
        """The state variables of aligned data, end to end along `STATE`. Dask stays lazy."""
        variables, parts = self.by_field(data), []
        lazy = any(variable.chunks for variable in variables.values())
        for field in self.fields:
            array = variables[field.name]
            batch = {dim: size for dim, size in array.sizes.items() if dim not in field.sizes}
            if lazy:
                array = in_whole_chunks(array, field.sizes)
            parts.append(array.data.reshape(*batch.values(), field.size))
        return xr.Variable(
            (*batch, STATE), parts[0] if len(parts) == 1 else np.concatenate(parts, -1)
        )

    def split(self, matrix: xr.Variable) -> dict[str, xr.Variable]:
        """The variables of a matrix."""
        matrix = matrix.transpose(..., STATE)
        return {
            field.name: xr.Variable(
                (*matrix.dims[:-1], *field.sizes),
                matrix.data[..., field.span].reshape((*matrix.shape[:-1], *field.sizes.values())),
            )
            for field in self.fields
        }

    def label(
        self, fields: Fields, frame: xr.Dataset | None = None, *, kind: str | None = None
    ) -> xr.Dataset:
        """Label new values. ``kind`` says what sort of perturbation they are, if any."""
        variables: dict[Any, xr.Variable] = {}
        for field in self.fields:
            values = fields[field.name]
            variable = xr.Variable(
                values.dims,
                values.data.astype(field.dtype, copy=False),
                vector_attrs(field.name, field.attrs, kind) if kind else fresh_attrs(field.attrs),
                field.encoding,
            )
            if set(field.order) >= set(values.dims):
                variable = variable.transpose(*field.order, missing_dims="ignore")
            variables[field.name] = variable
        frame = self.frame if frame is None else frame
        auxiliary = {name: frame.variables[name] for name in frame.data_vars}
        return xr.Dataset(variables | auxiliary, frame.coords, frame.attrs)

    def unstack(
        self, matrix: xr.Variable, frame: xr.Dataset | None = None, *, kind: str | None = None
    ) -> xr.Dataset:
        """`label` a matrix."""
        return self.label(self.split(matrix), frame, kind=kind)

    def without_state(self, *also: str) -> xr.Dataset:
        """The coordinates that remain when the state, and the dimensions ``also``, are reduced."""
        frame = self.frame.drop_dims([*self.state_sizes, *also], errors="ignore")
        bounds = {variable.attrs.get("bounds") for variable in frame.variables.values()}
        return frame.drop_vars([name for name in frame.data_vars if name not in bounds])


def _is_repeated(variable: xr.Variable, dim: str) -> bool:
    return is_loaded(variable) and variable.broadcast_equals(variable.isel({dim: 0}))
