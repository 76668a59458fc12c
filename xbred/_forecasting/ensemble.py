"""The verb `ensemble`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from .._common import checks
from .._grid.description import Description
from .._kernels.arrays import Array
from .._labels.arguments import Data, Labelled
from .._labels.conversion import conversion
from .._labels.labels import Labels, read
from .._labels.metadata import finish, member_labels
from .._labels.roles import Dims, Roles
from .._labels.trees import by_node
from .._labels.variables import Variables
from .._state.blocks import apply
from .._state.land import Sea
from .._state.layout import STATE, Layout
from .._state.partners import align

Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]
Center: TypeAlias = Literal["pairs", "mean", "simplex"] | None


def _pairs(vectors: Array) -> Array:
    return np.stack([vectors, -vectors], axis=2).reshape(len(vectors), -1, vectors.shape[-1])


def _mean(vectors: Array) -> Array:
    return vectors - vectors.mean(axis=1, keepdims=True, dtype=np.float64)


def _simplex(vectors: Array) -> Array:
    count = vectors.shape[1]
    total, root = vectors.sum(axis=1, keepdims=True, dtype=np.float64), np.sqrt(count + 1)
    vertices = np.concatenate([vectors - total * (1 - 1 / root) / count, -total / root], axis=1)
    return vertices * root / np.sqrt(count)


# Each takes (ensemble, member, value) to centred perturbations.
_CENTERS: dict[Center, Callable[[Array], Array]] = {
    "pairs": _pairs,
    "mean": _mean,
    "simplex": _simplex,
    None: lambda vectors: vectors,
}


def _limits(name: str, limits: object) -> tuple[float, float]:
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise TypeError(f"bounds of {name!r} must be a pair such as (0, None), not {limits!r}.")
    low = -np.inf if limits[0] is None else float(limits[0])
    high = np.inf if limits[1] is None else float(limits[1])
    if not low < high:
        raise ValueError(f"bounds of {name!r} must be (lower, upper), not {limits!r}.")
    return low, high


def _clipped(states: xr.Dataset, layout: Layout, bounds: Bounds) -> xr.Dataset:
    for field in (field for field in layout.fields if field.name in bounds):
        values = states.variables[field.name]
        inside = values.clip(*_limits(field.name, bounds[field.name]))
        change, dims = abs(inside - values), list(field.sizes)
        share = (change > 0).sum(dims) / values.notnull().sum(dims)
        share.attrs = {"long_name": f"share of {field.name} clipped to its bounds", "units": "1"}
        largest = change.max(dims)
        largest.attrs = {"long_name": f"largest change of {field.name} by clipping"}
        largest.attrs |= {key: field.attrs[key] for key in ("units",) if key in field.attrs}
        states = states.assign({field.name: values.copy(data=inside.data)}).assign_coords(
            {f"{field.name}_clipped_share": share, f"{field.name}_clipped_max": largest}
        )
    return states


def _in_label_order(vectors: object, dim: Dims, member_dim: str | None, least: int) -> Description:
    """Which vector becomes which member follows the labels."""
    labels = read(vectors)
    member, data = labels.roles.require_members(member_dim, least=least), labels.data
    if member in data.coords:
        order = np.argsort(data.variables[member].values, kind="stable")
        data = data if (np.diff(order) > 0).all() else data.isel({member: order})
    return Description.of(replace(labels, data=data), dim=dim, member=member)


def _in_units_of(control: xr.Dataset, vectors: Description) -> xr.Variable:
    """The matrix of the vectors in the control's units, which are those of the result."""
    layout, fields = vectors.layout, {}
    for field in layout.fields:
        own = vectors.data.variables[field.name]
        found = conversion(
            field.name, control[field.name].attrs, own.attrs, "The control", difference=True
        )
        fields[field.name] = own / found.factor if found and found.factor != 1 else own
    return layout.stack(fields)


def _like_control(layout: Layout, control: xr.Dataset) -> Layout:
    """The layout with the control's attributes and precision."""
    own = Layout.of(Labels.of(control), layout.names, dim=list(layout.state_sizes))
    fields = tuple(
        replace(ours, attrs=theirs.attrs, encoding=theirs.encoding, dtype=theirs.dtype)
        for ours, theirs in zip(layout.fields, own.fields, strict=True)
    )
    return replace(layout, fields=fields)


def _frame(vectors: Description, control: xr.Dataset, members: xr.Variable) -> xr.Dataset:
    """The vectors' frame with new members, and all else that the control holds."""
    frame = vectors.layout.frame.drop_dims(vectors.member, errors="ignore")
    frame = frame.assign_coords({members.dims[0]: members})
    extras = control.drop_dims(vectors.member, errors="ignore")
    known = [*vectors.layout.names, *Roles.of(extras).names["member"], *frame.coords]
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
        Perturbations along the member dimension, or along ``lyapunov_index``.
    control : Dataset or DataArray
        A state, or a trajectory from which the vectors' times are taken. Variables that the
        vectors lack go to every member unperturbed.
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

    Examples
    --------
    >>> vectors = xr.Dataset({"t": ("member", [1.0, 2.0])})
    >>> vectors.bred.ensemble(xr.Dataset({"t": 280.0})).t.values
    array([281., 279., 282., 278.])
    """
    checks.choice("center", center, _CENTERS)
    found = _in_label_order(vectors, dim, member_dim, least=2 if center == "mean" else 1)
    layout, member = found.layout, found.member
    layout.check_names(bounds or (), "bounds")
    base = align(control, layout, "The control", difference=None)
    if any(member in base[name].dims for name in layout.names) and (center or include_control):
        raise ValueError(
            f"The control has members along {member!r}. Pass one control, or center=None to add "
            "each vector to its own."
        )
    centre = _CENTERS[center]
    size = centre(np.zeros((1, layout.batch[member], 1))).shape[1] + bool(include_control)
    name = "member" if member == "lyapunov_index" else member

    def build(sea: Sea, perturbations: Array, states: Array) -> Array:
        states = states.reshape(len(states), -1, sea.size)
        members = states + centre(perturbations)
        return np.concatenate([states, members], axis=1) if include_control else members

    controls, out = layout.stack(base), {name: size, STATE: layout.size}
    result = apply(
        build,
        layout,
        _in_units_of(base, found),
        controls,
        core=[member],
        out=out,
        dtype=controls.dtype,
    )
    result = result.transpose(*(name if d == member else d for d in layout.batch), STATE)
    frame = _frame(found, base, member_labels(size, name))
    like_control = _like_control(layout, base)
    states = _clipped(like_control.unstack(result, frame), like_control, bounds or {})
    return finish(
        vectors,
        states,
        "ensemble",
        center=str(center),
        include_control=include_control,
        bounds=bounds,
    )
