"""How perturbations point and grow: `project`, `mvl` and `growth_rate`."""

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._kernels.arrays import Array
from .._labels.arguments import Labelled, as_dataset
from .._labels.clock import Clock, lead_offsets
from .._labels.metadata import finish_array, stamp
from .._labels.roles import Dims, find_dim, find_members
from .._labels.times import time_axis
from .._labels.values import calendar_of
from .._norms.norm import Norm, measure
from .._state.blocks import apply
from .._state.land import Sea
from .._state.layout import Layout
from .spectrum import INDEX


def _nonzero(values: Array, lacks: str) -> Array:
    if not values.all():
        raise ValueError(f"A zero vector has no {lacks}. Leave out members equal to the control.")
    return values


def project(
    vectors: Labelled,
    lyapunov_vectors: Labelled,
    *,
    norm: Norm | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> xr.DataArray:
    r"""Absolute cosines :math:`|b \cdot l_i| / (\|b\| \|l_i\|)` with Lyapunov vectors.

    Parameters
    ----------
    vectors : Dataset or DataArray
        Perturbations.
    lyapunov_vectors : Dataset or DataArray
        Along ``lyapunov_index``, and at least at the vectors' times.
    norm : Norm, optional
        Gives the inner product.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    DataArray
        For each vector, along ``lyapunov_index``. Nothing is averaged.

    Examples
    --------
    >>> axes = xr.DataArray(np.eye(2), dims=("lyapunov_index", "x"))
    >>> xr.DataArray([-3.0, 4.0], dims="x").bred.project(axes).values
    array([0.6, 0.8])
    """
    data = as_dataset(vectors)
    if INDEX in data.dims:
        raise ValueError(f"The vectors have a dimension {INDEX!r} too. Rename it to 'member'.")
    if lyapunov_vectors is None:
        raise TypeError("There are no covariant vectors. Call lyapunov with covariant=True.")
    data = data.drop_vars(INDEX, errors="ignore")
    member = find_members(data, member_dim)
    layout = Layout.of(data, dim=dim, member=member)
    basis = layout.align(lyapunov_vectors, "lyapunov_vectors", own=[INDEX])
    if INDEX not in basis.dims:
        raise ValueError(f"lyapunov_vectors needs a dimension {INDEX!r}; select it with a list.")
    metric, axes = measure(norm, layout), layout.stack(basis)
    core = {member: layout.batch[member]} if member and member not in axes.dims else {}

    def cosines(sea: Sea, rows: Array, axes: Array) -> Array:
        local, shape = metric._on(sea), rows.shape[:-1]
        rows = rows.reshape(len(rows), -1, sea.size)
        left, right = (np.sqrt(np.square(x, dtype=float) @ local._factors()) for x in (rows, axes))
        lengths = _nonzero(left[..., None] * right[:, None], "direction")
        return np.abs(local.inner(rows, axes) / lengths).reshape(*shape, -1)

    result = apply(
        cosines,
        *(layout, layout.stack(data), axes),
        member=member,
        core=[*core, INDEX],
        out=core | {INDEX: basis.sizes[INDEX]},
    )
    result.attrs = {"long_name": "absolute cosine with the Lyapunov vector", "units": "1"}
    frame = layout.without_state().assign(projection=result)
    if INDEX in basis.coords:
        frame = frame.assign_coords({INDEX: basis.variables[INDEX]})
    return finish_array(frame, "projection", "project", norm=norm)


def mvl(
    vectors: Labelled, *, norm: Norm | None = None, dim: Dims = None, member_dim: str | None = None
) -> xr.Dataset:
    r"""Mean and variance of the logarithm, the two axes of an MVL diagram.

    .. math:: h_i = \ln |b_i|, \qquad M = \langle \bar h \rangle,
        \qquad V = \langle \overline{(h - \bar h)^2} \rangle

    The bar is a mean over the state, and the brackets one over the members. Exact zeros have no
    logarithm and are left out, like land. They arise where a difference of states is below
    rounding, so the coordinate ``zero_share`` reports how many there were.

    Parameters
    ----------
    vectors : Dataset or DataArray
        Perturbations, such as a forecast minus the control forecast.
    norm : Norm, optional
        Its weights, scale and region apply to the spatial means.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    Dataset
        ``log_mean`` and ``log_variance``, along the other batch dimensions.

    Examples
    --------
    >>> result = xr.DataArray(np.exp([1.0, 5.0]), dims="x").bred.mvl()
    >>> float(result.log_mean), float(result.log_variance)
    (3.0, 4.0)
    """
    data = as_dataset(vectors)
    member = find_members(data, member_dim)
    layout = Layout.of(data, dim=dim, member=member)
    metric = measure(norm, layout)

    def moments(sea: Sea, rows: Array) -> Array:
        local = metric._on(sea)
        scaled = np.abs(rows) / local._scale
        weights = local._weights * (scaled > 0)
        total = _nonzero(weights.sum(-1), "logarithm")
        logs = np.log(np.where(scaled > 0, scaled, 1.0))
        mean = (weights * logs).sum(-1) / total
        variance = (weights * (logs - mean[:, None]) ** 2).sum(-1) / total
        zeros = (rows == 0) @ local._weights / local._weights.sum()
        return np.stack([mean, variance, zeros], axis=-1)

    result = apply(
        moments, layout, layout.stack(data), member=member, out={"_moment": 3}, dtype=float
    )
    result = (result.mean(member) if member else result).astype(layout.dtype)

    def moment(number: int, long_name: str) -> xr.Variable:
        chosen = result.isel(_moment=number)
        return xr.Variable(chosen.dims, chosen.data, {"long_name": long_name, "units": "1"})

    frame = layout.without_state(*filter(None, [member])).assign(
        log_mean=moment(0, "mean of the logarithm"),
        log_variance=moment(1, "variance of the logarithm"),
    )
    return stamp(frame.assign_coords(zero_share=moment(2, "share of zeros")), "mvl", norm=norm)


def _elapsed(data: xr.Dataset) -> tuple[str, Array, str]:
    """The dimension along which vectors evolve, its values as numbers, and a rate's units."""
    lead = find_dim(data, "lead")
    if lead is not None and lead in data.coords:
        labels = data.variables[lead]
        units = str(labels.attrs.get("units", "1"))
        if labels.dtype.kind == "m":
            return lead, lead_offsets(labels, lead, dates=True), "s-1"
        return lead, lead_offsets(labels, lead, dates=False), "1" if units == "1" else f"{units}-1"
    axis = time_axis(data)
    if axis is None or axis.dim is None:
        raise ValueError(f"growth_rate needs a labelled lead or time among {listing(data.dims)}.")
    units = "s-1" if calendar_of(axis.labels) else "1"
    return axis.dim, Clock.of(axis.labels).numbers(axis.labels), units


def growth_rate(
    vectors: Labelled, *, norm: Norm | None = None, dim: Dims = None, member_dim: str | None = None
) -> xr.DataArray:
    r"""Growth between leads: :math:`\ln(\|b_i\| / \|b_{i-1}\|) / (\tau_i - \tau_{i-1})`.

    Parameters
    ----------
    vectors : Dataset or DataArray
        Freely growing perturbations along ``lead`` (or else time), such as a forecast minus
        the control forecast.
    norm : Norm, optional
        How sizes are measured.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    DataArray
        For each vector and interval, labelled with the interval's end. With ``timedelta64``
        leads the rate is per second.

    Examples
    --------
    >>> vectors = xr.DataArray(np.exp([0.0, 1.0, 4.0]), coords={"lead": [0.0, 0.5, 1.0]})
    >>> vectors.bred.growth_rate().values
    array([2., 6.])
    """
    data = as_dataset(vectors)
    along, times, units = _elapsed(data)
    if times.size < 2 or np.unique(times).size < times.size:
        raise ValueError(f"growth_rate needs at least two values of {along!r}, and none twice.")
    data = data.isel({along: np.argsort(times)}) if (np.diff(times) < 0).any() else data
    member = find_members(data, member_dim)
    layout = Layout.of(data, dim=dim, member=member, along=along)
    metric = measure(norm, layout)
    logs = apply(
        lambda sea, rows: np.log(_nonzero(metric._on(sea).size(rows), "growth rate")),
        *(layout, layout.stack(data)),
        member=member,
        out={},
        dtype=float,
    )
    later, earlier = {along: slice(1, None)}, {along: slice(None, -1)}
    rates = (logs[later] - logs[earlier]) / xr.Variable(along, np.diff(np.sort(times)))
    rates = rates.astype(layout.dtype)
    rates.attrs = {"long_name": "growth rate", "units": units}
    frame = layout.without_state().isel(later).assign(growth_rate=rates)
    return finish_array(frame, "growth_rate", "growth_rate", norm=norm)
