"""The reversible map between a Dataset and the arrays that verbs work on.

The *state* is the variables that a verb works on, and a *field* is one of them. A verb takes the
state in one of two forms:

- As fields, each along the batch dimensions and its state dimensions. `Layout.by_field` makes
  them and `Layout.label` turns them into a Dataset. They need no copy, and may have any chunks.
- As a matrix of *flat states*, in which the fields lie end to end along `STATE`. `Layout.stack`
  makes it and `Layout.unstack` turns it into a Dataset. Models and whole-state kernels need it.

With ``u(time, y, x)`` and ``ps(time, x)``, for example, the matrix is ``(time, STATE)``, and each
row holds the values of ``u`` in C order and then those of ``ps``.
"""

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
from .._metadata.quantities import AttrsByName
from .._metadata.roles import Dims
from .._metadata.variables import holds_fields
from .._tiles import chunks
from .._tiles.chunks import in_whole_chunks
from .._tiles.tiling import Tiling

STATE = "_state"  # The dimension along which the fields lie end to end.

Fields: TypeAlias = Mapping[str, xr.Variable]  # The values of fields, by name.


@dataclass(frozen=True)
class Field:
    """One state variable, without its values.

    Attributes
    ----------
    sizes : Its state dimensions, in the order in which it is flattened.
    span : The positions that it takes in the flat state.
    dtype : The precision of results: float32 for input of at most four bytes, else float64.
    order : All its dimensions, batch ones included, in the input's order, which results get back.
    attrs, encoding : Those of the input.
    """

    name: str
    sizes: dict[str, int]
    span: slice
    dtype: np.dtype[Any]
    order: tuple[str, ...]
    attrs: dict[Any, Any]
    encoding: dict[Any, Any]

    @property
    def size(self) -> int:
        """Number of its values in one state."""
        return int(self.span.stop - self.span.start)

    def locate(self, columns: Array) -> tuple[Array, tuple[Array, ...]]:
        """Find this field's values among some positions of the flat state.

        The result is the indices into ``columns`` of those in its span, and for them an array of
        indices along each of its state dimensions.
        """
        inside = np.flatnonzero((columns >= self.span.start) & (columns < self.span.stop))
        shape = tuple(self.sizes.values())
        return inside, np.unravel_index(columns[inside] - self.span.start, shape) if shape else ()

    def spread(self, values: xr.Variable) -> Array:
        """Values on some of this field's dimensions, repeated over the rest and flattened."""
        return values.set_dims(self.sizes).transpose(*self.sizes).values.ravel()


@dataclass(frozen=True)
class Layout:
    """Where each field lies in the flat state, and what is needed to label results.

    It holds no values of the state, so a dask task can carry it.

    Attributes
    ----------
    fields : The state variables, in the order of the flat state.
    batch : The sizes of the dimensions that verbs broadcast over, that of the members included.
    member : The member dimension, if there is one.
    labels : The `frame`, with the roles of its dimensions.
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
        """Lay the variables ``names`` end to end.

        ``dim`` is the user's choice of state dimensions. ``along`` is a batch dimension whatever
        its role, such as the time along which a growth rate is taken.
        """
        labels = labels.with_state(dim)
        batch_dims = labels.roles.batch(dim, member) | {along}
        fields, start = [], 0
        batch: dict[str, int] = {}
        for name in names:
            variable = labels.data.variables[name]
            sizes = {str(key): size for key, size in variable.sizes.items()}
            state = {key: size for key, size in sizes.items() if key not in batch_dims}
            batch |= {key: size for key, size in sizes.items() if key in batch_dims}
            span = slice(start, start + math.prod(state.values()))
            dtype = np.dtype(np.float32 if variable.dtype.itemsize <= 4 else np.float64)
            fields.append(
                Field(name, state, span, dtype, tuple(sizes), variable.attrs, variable.encoding)
            )
            start = span.stop
        return cls(tuple(fields), batch, member, replace(labels, data=labels.data.drop_vars(names)))

    def with_frame(self, frame: xr.Dataset, batch: dict[str, int], member: str | None) -> "Layout":
        """A layout of the same fields with another frame and other batch dimensions."""
        return Layout(
            self.fields, batch, member, Labels.of(frame).with_state(list(self.state_sizes))
        )

    @property
    def frame(self) -> xr.Dataset:
        """The input without its fields: its coordinates, attributes and auxiliary variables."""
        return self.labels.data

    @property
    def names(self) -> list[str]:
        """Names of the state variables."""
        return [field.name for field in self.fields]

    @property
    def attrs_by_name(self) -> AttrsByName:
        """The attributes of each field, from which `_metadata.quantities` knows the twins."""
        return {field.name: field.attrs for field in self.fields}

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
        """How a field is cut into tiles. On dask, the chunks of a small ensemble are joined."""
        return Tiling(field.sizes, joined=self.ensemble_bytes <= chunks.SMALL_BYTES)

    def is_too_large_to_join(self, fields: Fields) -> bool:
        """Whether these fields are on dask, with ensembles that no single task should hold."""
        # An ensemble that is in one chunk already costs little more to join, so it may be larger.
        is_cut = chunks.is_cut(fields.values(), [*self.state_sizes, self.member])
        limit = chunks.SMALL_BYTES if is_cut else chunks.LARGE_BYTES
        return self.ensemble_bytes > limit and any(values.chunks for values in fields.values())

    @property
    def state_sizes(self) -> dict[str, int]:
        """Sizes of the state dimensions."""
        return {dim: size for field in self.fields for dim, size in field.sizes.items()}

    @property
    def fast_names(self) -> list[str]:
        """The fields with a dimension ``fast``, which are the default of the argument ``fast=``."""
        return [field.name for field in self.fields if "fast" in field.sizes]

    @cached_property
    def stacked_names(self) -> dict[str, list[str]]:
        """The labels of each state dimension that runs over variables, as from ``to_dataarray``."""
        return {
            dim: self.frame[dim].values.astype(str).tolist() if dim in self.frame.coords else []
            for dim in self.state_sizes
            if holds_fields(self.frame, dim)
        }

    @cached_property
    def moving_dims(self) -> dict[str, int]:
        """The batch dimensions along which the grid may change, as that of a moving nest does.

        A dimension counts if a variable of the frame lies along both it and a state dimension,
        unless that variable is in memory and merely repeats itself, as coordinates do after
        ``xr.concat``. Members are taken to share one grid.
        """
        moving, state = {}, set(self.state_sizes)
        for variable in self.frame.variables.values():
            for dim in map(str, variable.dims if state.intersection(variable.dims) else ()):
                varies = dim != self.member and self.batch.get(dim, 1) > 1 and dim not in moving
                if varies and not _is_repeated(variable, dim):
                    moving[dim] = self.batch[dim]
        return moving

    def changes_along(self, name: str) -> list[str]:
        """Those dimensions of `moving_dims` along which one variable of the frame changes."""
        variable = self.frame.variables.get(name, xr.Variable((), 0))
        candidates = (dim for dim in self.moving_dims if dim in variable.dims)
        return [dim for dim in candidates if not _is_repeated(variable.compute(), dim)]

    @cached_property
    def fixed(self) -> xr.Dataset:
        """The part of the frame that is the same for every state."""
        return self.frame.drop_dims(self.batch, errors="ignore")

    @cached_property
    def canonical_rank(self) -> Array:
        """For each position of the flat state, where it would be if everything were sorted.

        Sorted means the fields by name, their dimensions by name, and the labels by value. Random
        numbers are dealt out in this order, so that a point keeps its draw when the input is
        transposed or reordered.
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
            # Sorting twice gives each label's rank, which is the next digit of the number.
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
        """Refuse names that are no state variables. ``what`` is the argument that gave them."""
        argument = what if isinstance(what, Argument) else Argument(what)
        if unknown := [name for name in names if name not in self.names]:
            for dim, labels in self.stacked_names.items():
                if set(unknown) <= set(labels):
                    raise ValueError(
                        argument
                        + f" names {listing(unknown)}, which lie along the dimension {dim!r}. "
                        f"Make variables of them first, with .to_dataset({dim!r})."
                    )
            raise ValueError(
                argument + f" names {listing(unknown)}, but the state variables are "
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

    def check_sizes(self, variable: xr.Variable, what: str, exempt: Collection[str] = ()) -> None:
        """Refuse a variable whose sizes differ from the layout's, but along those ``exempt``.

        The matching of labels cannot see this fault in a dimension that has none.
        """
        for dim, size in (self.state_sizes | self.batch).items():
            if dim not in exempt and variable.sizes.get(dim, size) != size:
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
        fields = {}
        for field in self.fields:
            variable = source[field.name].to_base_variable().set_dims(batch | field.sizes)
            # Files may be big-endian, and the kernels need the machine's byte order.
            dtype = np.result_type(np.float32, variable.dtype).newbyteorder("=")
            fields[field.name] = xr.Variable(variable.dims, variable.data.astype(dtype, copy=False))
        return fields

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
        """The fields of a matrix of flat states. This undoes `stack`."""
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
        """A Dataset of new fields, with the input's order of dimensions and its precision.

        ``frame`` replaces the layout's. ``kind`` says what sort of perturbation the values are, if
        they are one, and so decides their attributes.
        """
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
        """A Dataset of a matrix of flat states. The arguments are as for `label`."""
        return self.label(self.split(matrix), frame, kind=kind)

    def without_state(self, *also: str) -> xr.Dataset:
        """The coordinates that remain when the state, and the dimensions ``also``, are reduced."""
        frame = self.frame.drop_dims([*self.state_sizes, *also], errors="ignore")
        bounds = {variable.attrs.get("bounds") for variable in frame.variables.values()}
        return frame.drop_vars([name for name in frame.data_vars if name not in bounds])


def _is_repeated(variable: xr.Variable, dim: str) -> bool:
    """Whether a variable is known to be constant along ``dim``. One on disk is not read to see."""
    return is_loaded(variable) and variable.broadcast_equals(variable.isel({dim: 0}))
