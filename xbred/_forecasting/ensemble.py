"""The verb `ensemble`."""

from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from .._common import checks
from .._grid.description import Description
from .._kernels.arrays import Array
from .._labels.labels import Labels, read, read_argument
from .._labels.trees import by_node
from .._metadata.arguments import Data, Labelled
from .._metadata.attributes import finish, member_labels
from .._metadata.conversion import conversion
from .._metadata.decoding import is_ordinary
from .._metadata.quantities import attrs_of, renamed_like
from .._metadata.roles import VECTOR_INDICES, Dims, Roles
from .._metadata.variables import Variables
from .._state.algebra import renamed
from .._state.align import align
from .._state.bounds import Bounds, clipped, limits_of
from .._state.layout import Field, Fields, Layout
from .._state.valid_points import check_covers, check_tile, uneven_land_error
from .._tiles.tiling import Tiling

Center: TypeAlias = Literal["pairs", "mean", "simplex"] | None


_CENTERS = ("pairs", "mean", "simplex", None)
_SIGN = "_sign"  # The dimension of the two members of a pair, until it is merged into the members.


def _add(
    name: str,
    out: Array,
    vectors: Array,
    first: Array,
    control: Array,
    factor: Array,
    *shift: Array,
) -> None:
    """Fill a tile with ``control + factor * (vectors - shift)``; the shift is optional.

    ``first`` is the tile of the first vector, whose land all others must have.
    """
    has_land = check_tile(vectors, name, "The input")
    if (has_land or not is_ordinary(first)) and (np.isnan(vectors) != np.isnan(first)).any():
        raise uneven_land_error("The input", name)
    check_covers(control, vectors, name)
    if shift or out.dtype != vectors.dtype:
        out[...] = control + factor * (vectors - sum(shift))
    else:  # The common case needs no temporary array.
        np.multiply(vectors, factor, out=out)
        out += control


def _members(
    layout: Layout,
    field: Field,
    vectors: xr.Variable,
    control: xr.Variable,
    center: Center,
    include_control: bool,
) -> xr.Variable:
    """One field of the ensemble, for the ``center`` that `ensemble` describes."""
    member, count = str(layout.member), layout.batch[str(layout.member)]
    first = vectors.isel({member: 0})

    def add(values: xr.Variable, factor: float | list[float], *shift: xr.Variable) -> xr.Variable:
        factors = xr.Variable((_SIGN,) * np.ndim(factor), np.asarray(factor, values.dtype))
        # Listing the members and the signs as points fixes the order of their axes, so that a
        # reshape interleaves the pairs without a copy.
        points = {member: values.sizes[member], **factors.sizes, **field.sizes}
        return Tiling(points, whole=factors.dims, most_points=2**19).map(
            partial(_add, field.name), values, first, control, factors, *shift, dtype=control.dtype
        )

    # A member that comes from no single vector is made from the first, whose land it needs.
    one = vectors.isel({member: [0]})
    if center == "pairs":
        signed = add(vectors, [1, -1])
        dims = [dim for dim in signed.dims if dim != _SIGN]
        shape = [2 * count if dim == member else signed.sizes[dim] for dim in dims]
        parts = [xr.Variable(dims, signed.data.reshape(shape))]
    elif center is None:
        parts = [add(vectors, 1)]
    else:
        total = vectors.sum(member, dtype=np.float64, skipna=False)
        if center == "mean":
            parts = [add(vectors, 1, total / count)]
        else:
            # With S the sum of the N vectors and r the root of N + 1, the perturbations are b_n - S
            # (1 - 1/r) / N and, last, -S / r. They sum to zero, and their outer products sum to
            # those of the b_n. The stretch makes up for a mean over N + 1 members instead of N. In
            # the last shift, `first` cancels `one`.
            root = np.sqrt(count + 1)
            stretch = root / np.sqrt(count)
            parts = [
                add(vectors, stretch, total * ((1 - 1 / root) / count)),
                add(one, stretch, total / root + first),
            ]
    parts = [add(one, 0), *parts] if include_control else parts
    return xr.Variable.concat(parts, member) if len(parts) > 1 else parts[0]


def _in_label_order(vectors: object, dim: Dims, member_dim: str | None, least: int) -> Description:
    """Describe the vectors sorted by label, so that their stored order does not matter."""
    labels = read(vectors)
    member, data = labels.roles.require_members(member_dim, least=least), labels.data
    if member in data.coords:
        order = np.argsort(data.variables[member].values, kind="stable")
        data = data if (np.diff(order) > 0).all() else data.isel({member: order})
    return Description.of(replace(labels, data=data), dim=dim, member=member)


def lone_time(layout: Layout, control: Labels) -> str | None:
    """The control's time dimension, if it has the length 1 and the vectors have no time at all.

    A restart file has such a dimension, and vectors without a time suit its one state.
    """
    if layout.labels.valid_times.times is not None:
        return None
    time = (control.time.dim if control.time else None) or control.roles.dim("time")
    is_new = time not in (*layout.batch, *layout.state_sizes, *layout.frame.dims)
    return time if time and is_new and control.data.sizes[time] == 1 else None


def _along(vectors: Description, control: xr.Dataset, time: str) -> Description:
    """The vectors with the control's dimension ``time``, of the length 1, before the state's."""
    # Coordinates that change in time, such as the thickness of layers, are to be the control's.
    # They are compared first, since a nest may have moved.
    align(control.squeeze(time), vectors.layout, "The control", difference=None)
    changing = [name for name in control.coords if time in control[name].dims]
    layout, data = vectors.layout, vectors.data.drop_vars(changing, errors="ignore")
    for field in layout.fields:
        first_state_axis = min(map(field.order.index, field.sizes), default=len(field.order))
        data[field.name] = data[field.name].expand_dims(time, first_state_axis).variable
    state_dims = list(layout.state_sizes)
    return Description.of(Labels.of(data), dim=state_dims, member=vectors.member, along=time)


def _in_units_of(control: xr.Dataset, vectors: Description) -> Fields:
    """The vectors in the control's units, which are those of the result."""
    layout, fields = vectors.layout, {}
    for field in layout.fields:
        values = vectors.data.variables[field.name]
        # This converts from the control's units to the vectors', so its factor divides.
        change = conversion(
            field.name, control[field.name].attrs, values.attrs, "The control", difference=True
        )
        fields[field.name] = values / change.factor if change and change.factor != 1 else values
    return layout.by_field(fields)


def _like_control(layout: Layout, control: xr.Dataset) -> Layout:
    """The layout with the control's attributes and precision."""
    control_layout = Layout.of(Labels.of(control), layout.names, dim=list(layout.state_sizes))
    fields = tuple(
        replace(field, attrs=like.attrs, encoding=like.encoding, dtype=like.dtype)
        for field, like in zip(layout.fields, control_layout.fields, strict=True)
    )
    return replace(layout, fields=fields)


def _frame(vectors: Description, control: xr.Dataset, members: xr.Variable) -> xr.Dataset:
    """The vectors' frame with new members, and all else that the control holds."""
    frame = vectors.layout.frame.drop_dims(vectors.member, errors="ignore")
    frame = frame.assign_coords({members.dims[0]: members})
    extras = control.drop_dims(vectors.member, errors="ignore")
    known = [*vectors.layout.names, *Roles.of(extras).names["member"], *frame.coords]
    # State variables that only the control has are repeated for every member.
    unperturbed = set(Variables.of(control).state) - set(vectors.data.data_vars)
    for name, variable in extras.drop_vars(known, errors="ignore").variables.items():
        if name in unperturbed:
            variable = variable.set_dims({**members.sizes, **variable.sizes})
        frame = (frame.assign_coords if name in extras.coords else frame.assign)({name: variable})
    return frame


@by_node
def ensemble(
    vectors: Data,
    control: Labelled,
    *,
    center: Center = "pairs",
    include_control: bool = False,
    bounds: Bounds | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Data:
    r"""Initial states from N vectors and a control: by default :math:`x_c \pm b_n`.

    Parameters
    ----------
    vectors : Dataset or DataArray
        Perturbations along the member dimension, or Lyapunov or singular vectors.
    control : Dataset or DataArray
        A state, or a trajectory from which the vectors' times are taken. Variables that the
        vectors lack go to every member unperturbed. Vectors without a time get the control's time
        dimension if it has the length 1, as in a restart file.
    center : {"pairs", "mean", "simplex", None}
        - ``"pairs"``: 2N members, in the order :math:`+b_1, -b_1, +b_2, \ldots`
        - ``"mean"``: N members, with the vectors' mean taken away.
        - ``"simplex"``: N+1 members that average to the control and have the vectors' mean
          outer product.
        - None: N members :math:`x_c + b_n`.
    include_control : bool
        Put the control first, as member 0.
    bounds : mapping, optional
        Limits such as ``{"q": (0, None)}``. Clipping moves the ensemble mean; the coordinates
        ``q_clipped_share`` and ``q_clipped_max`` then report it for each member.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    Dataset or DataArray
        With the control's attributes and precision, and members numbered from 0.

    See Also
    --------
    forecast : Run the members.
    to_restarts : Write them as a model's files.

    References
    ----------
    Toth, Z. and Kalnay, E. (1997). Ensemble forecasting at NCEP and the breeding method. *Mon. Wea.
    Rev.* 125, 3297-3319.

    Examples
    --------
    >>> vectors = xr.Dataset({"t": ("member", [1.0, 2.0])})
    >>> vectors.bred.ensemble(xr.Dataset({"t": 280.0})).t.values
    array([281., 279., 282., 278.])
    """
    checks.choice("center", center, _CENTERS)
    # Vectors from a wrfinput must reach both time levels of a restart, under its names.
    if isinstance(vectors, xr.Dataset) and isinstance(control, xr.Dataset):
        named = renamed_like(vectors, attrs_of(control))
    else:
        named = vectors  # type: ignore[assignment]
    description = _in_label_order(named, dim, member_dim, least=2 if center == "mean" else 1)
    control_labels = read_argument(control, description.layout.names, "The control")
    if time := lone_time(description.layout, control_labels):
        description = _along(description, control_labels.data, time)
    layout, member = description.layout, description.member
    limits = limits_of(bounds, layout)
    base = align(control_labels, layout, "The control", difference=None)
    if any(member in base[name].dims for name in layout.names) and (center or include_control):
        raise ValueError(
            f"The control has members along {member!r}. Pass one control, or center=None to add "
            "each vector to its own."
        )
    # States made from Lyapunov or singular vectors are members, whatever the vectors' index was
    # called.
    name = "member" if member in VECTOR_INDICES else member
    perturbations, controls, result = _in_units_of(base, description), layout.by_field(base), {}
    for field in layout.fields:
        members = _members(
            layout, field, perturbations[field.name], controls[field.name], center, include_control
        )
        result[field.name] = renamed(members.transpose(*layout.batch, *field.sizes), member, name)
    size = result[layout.names[0]].sizes[name]
    frame = _frame(description, base, member_labels(size, name))
    like_control = _like_control(layout, base)
    states = clipped(like_control.label(result, frame), like_control, limits)
    return finish(
        vectors,
        states,
        "ensemble",
        center=str(center),
        include_control=include_control,
        bounds=bounds,
    )
