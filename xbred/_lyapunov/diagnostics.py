"""How perturbations point and grow: `project`, `mvl` and `growth_rate`."""

from dataclasses import replace

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._grid.description import Description, describe
from .._kernels.arrays import Array
from .._labels.labels import Labels, read
from .._labels.trees import by_node
from .._metadata.arguments import Labelled, as_dataset
from .._metadata.attributes import finish_array, stamp
from .._metadata.log_growth import log_growth_of
from .._metadata.roles import LYAPUNOV_INDEX, SINGULAR_INDEX, Dims
from .._metadata.values import calendar_of
from .._norms.bound_norm import BoundNorm, bind_norm
from .._norms.norm import Norm
from .._state.align import align
from .._state.valid_points import ValidPoints
from .._state.whole_states import map_states
from .._time.clock import lead_offsets
from .rescaled import recorded_growth, unless_rescaled


def _nonzero(values: Array, lacks: str) -> Array:
    """Pass the sizes of vectors on, unless one is zero and so ``lacks`` what is asked for."""
    if not values.all():
        raise ValueError(f"A zero vector has no {lacks}. Leave out members equal to the control.")
    return values


@by_node
def project(
    vectors: Labelled,
    lyapunov_vectors: Labelled,
    *,
    norm: Norm | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> xr.DataArray:
    r"""Absolute cosines :math:`|b \cdot l_i| / (\|b\| \|l_i\|)` with Lyapunov or singular vectors.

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

    See Also
    --------
    lyapunov, singular_vectors : Find the vectors to project on.
    xbred.plot.projection : Draw the result.

    References
    ----------
    Giggins, B. and Gottwald, G. A. (2019). Stochastically perturbed bred vectors in multi-scale
    systems. *Q. J. R. Meteorol. Soc.* 145, 642-658. https://doi.org/10.1002/qj.3457

    Examples
    --------
    >>> axes = xr.DataArray(np.eye(2), dims=("lyapunov_index", "x"))
    >>> xr.DataArray([-3.0, 4.0], dims="x").bred.project(axes).values
    array([0.6, 0.8])
    """
    data = as_dataset(vectors)
    singular = SINGULAR_INDEX in getattr(lyapunov_vectors, "dims", ())
    index, kind = (SINGULAR_INDEX, "singular") if singular else (LYAPUNOV_INDEX, "Lyapunov")
    if index in data.dims:
        raise ValueError(f"The vectors have a dimension {index!r} too. Rename it to 'member'.")
    if lyapunov_vectors is None:
        raise TypeError("There are no covariant vectors. Call lyapunov with covariant=True.")
    description = describe(data.drop_vars(index, errors="ignore"), dim, member_dim)
    layout, member = description.layout, description.layout.member
    basis = align(lyapunov_vectors, layout, "lyapunov_vectors", unmatched=[index], difference=True)
    if index not in basis.dims:
        raise ValueError(
            f"lyapunov_vectors needs a dimension {LYAPUNOV_INDEX!r}; select it with a list."
        )
    bound_norm, axes = bind_norm(norm, description.grid), layout.stack(basis)
    # All members are taken at once, unless each has a basis of its own.
    core = {member: layout.batch[member]} if member and member not in axes.dims else {}

    def cosines(valid: ValidPoints, rows: Array, axes: Array) -> Array:
        metric, shape = bound_norm.on(valid), rows.shape[:-1]
        rows = rows.reshape(len(rows), -1, valid.size)
        left, right = (np.sqrt(np.square(x, dtype=float) @ metric.factors) for x in (rows, axes))
        lengths = _nonzero(left[..., None] * right[:, None], "direction")
        return np.abs(metric.inner(rows, axes) / lengths).reshape(*shape, -1)

    result = map_states(
        cosines,
        layout,
        description.matrix,
        axes,
        core=[*core, index],
        out=core | {index: basis.sizes[index]},
    )
    result.attrs = {"long_name": f"absolute cosine with the {kind} vector", "units": "1"}
    frame = layout.without_state().assign(projection=result)
    if index in basis.coords:
        frame = frame.assign_coords({index: basis.variables[index]})
    return finish_array(frame, "projection", "project", norm=norm)


@by_node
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

    See Also
    --------
    growth_rate : The growth alone.
    xbred.plot.mvl : Draw the diagram.

    References
    ----------
    Giggins, B. and Gottwald, G. A. (2019). Stochastically perturbed bred vectors in multi-scale
    systems. *Q. J. R. Meteorol. Soc.* 145, 642-658. https://doi.org/10.1002/qj.3457
    They take the diagram from Gutiérrez et al. (2008).

    Examples
    --------
    >>> result = xr.DataArray(np.exp([1.0, 5.0]), dims="x").bred.mvl()
    >>> float(result.log_mean), float(result.log_variance)
    (3.0, 4.0)
    """
    description = describe(vectors, dim, member_dim)
    layout = description.layout
    member = description.layout.member
    bound_norm = bind_norm(norm, description.grid)

    def moments(valid: ValidPoints, rows: Array) -> Array:
        metric = bound_norm.on(valid)
        scaled = np.abs(rows) / metric.scale
        # A zero gets no weight, and the logarithm of 1 in place of its own.
        weights = metric.weights * (scaled > 0)
        total = _nonzero(weights.sum(-1), "logarithm")
        logs = np.log(np.where(scaled > 0, scaled, 1.0))
        mean = (weights * logs).sum(-1) / total
        variance = (weights * (logs - mean[:, None]) ** 2).sum(-1) / total
        zeros = (rows == 0) @ metric.weights / metric.weights.sum()
        return np.stack([mean, variance, zeros], axis=-1)

    result = map_states(moments, layout, description.matrix, out={"_statistic": 3}, dtype=float)
    result = (result.mean(member) if member else result).astype(layout.dtype)

    def statistic(number: int, long_name: str) -> xr.Variable:
        chosen = result.isel(_statistic=number)
        return xr.Variable(chosen.dims, chosen.data, {"long_name": long_name, "units": "1"})

    frame = layout.without_state(*filter(None, [member])).assign(
        log_mean=statistic(0, "mean of the logarithm"),
        log_variance=statistic(1, "variance of the logarithm"),
    )
    return stamp(frame.assign_coords(zero_share=statistic(2, "share of zeros")), "mvl", norm=norm)


def _elapsed(vectors: Labels) -> tuple[str, Array, str]:
    """The dimension along which vectors evolve, its values as numbers, and a rate's units."""
    data, lead = vectors.data, vectors.roles.dim("lead")
    if lead is not None and lead in data.coords:
        labels = data.variables[lead]
        units = str(labels.attrs.get("units", "1"))
        if labels.dtype.kind == "m":
            return lead, lead_offsets(labels, lead, dates=True), "s-1"
        return lead, lead_offsets(labels, lead, dates=False), "1" if units == "1" else f"{units}-1"
    axis = vectors.time
    if axis is None or axis.dim is None:
        raise ValueError(f"growth_rate needs a labelled lead or time among {listing(data.dims)}.")
    units = "s-1" if calendar_of(axis.labels) else "1"
    return axis.dim, axis.clock.numbers(axis.labels), units


def _log_sizes(description: Description, bound_norm: BoundNorm) -> xr.Variable:
    """The logarithm of each vector's size."""
    return map_states(
        lambda valid, rows: np.log(_nonzero(bound_norm.on(valid).size(rows), "growth rate")),
        description.layout,
        description.matrix,
        out={},
        dtype=float,
    )


@by_node
def growth_rate(
    vectors: Labelled, *, norm: Norm | None = None, dim: Dims = None, member_dim: str | None = None
) -> xr.DataArray:
    r"""Growth between leads: :math:`\ln(\|b_i\| / \|b_{i-1}\|) / (\tau_i - \tau_{i-1})`.

    Rescaling takes the growth out of bred vectors' sizes, so theirs is read from the coordinate
    ``log_growth``, which `breed` and `cycle` add with ``growth=True``. Rescaled vectors without it
    give an error, or a warning if only their history shows that they were rescaled.

    Parameters
    ----------
    vectors : Dataset or DataArray
        Freely growing perturbations along ``lead`` (or else time), such as a forecast minus
        the control forecast. Or bred vectors with ``log_growth`` along time: those of one call of
        `breed`, or the results of `cycle` for consecutive cycles, with none left out.
    norm : Norm, optional
        How sizes are measured. With ``log_growth``, leave it out or pass the breeding norm.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    DataArray
        For each vector and interval, labelled with the interval's end. With ``timedelta64``
        leads the rate is per second.

    See Also
    --------
    breed, cycle : They record the growth if given ``growth=True``.
    lyapunov : The rates of infinitesimal vectors.
    xbred.plot.growth : Draw the growth through the cycles.

    Examples
    --------
    >>> vectors = xr.DataArray(np.exp([0.0, 1.0, 4.0]), coords={"lead": [0.0, 0.5, 1.0]})
    >>> vectors.bred.growth_rate().values
    array([2., 6.])
    """
    labels = read(vectors)
    along, times, units = _elapsed(labels)
    if times.size < 2 or np.unique(times).size < times.size:
        raise ValueError(f"growth_rate needs at least two values of {along!r}, and none twice.")
    # A lead is a free run, so only growth that was recorded along time can be meant.
    is_lead = along == labels.roles.dim("lead")
    record = None if is_lead else log_growth_of(as_dataset(vectors))
    record = (
        record[{along: np.argsort(times)}] if record is not None and along in record.dims else None
    )
    if (np.diff(times) < 0).any():
        labels = replace(labels, data=labels.data.isel({along: np.argsort(times)}))
    description = Description.of(
        labels, dim=dim, member=labels.roles.members(member_dim), along=along
    )
    layout, later = description.layout, {along: slice(1, None)}
    if record is None:
        logs = _log_sizes(description, bind_norm(norm, description.grid))
        growth = unless_rescaled(logs, along, description, is_lead)
    else:
        growth = recorded_growth(
            record,
            along,
            norm,
            layout,
            lambda: _log_sizes(description, BoundNorm(norm, description.grid)),
        )
    rates = growth / xr.Variable(along, np.diff(np.sort(times)))
    rates = rates.astype(layout.dtype)
    rates.attrs = {"long_name": "growth rate", "units": units}
    frame = layout.without_state().isel(later).assign(growth_rate=rates)
    return finish_array(frame, "growth_rate", "growth_rate", norm=norm)
