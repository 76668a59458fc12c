"""Rescale given vectors or forecast differences."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._common import checks
from .._common.errors import warn
from .._common.snapshot import AsCalled
from .._grid.description import Description, describe
from .._kernels import status
from .._kernels.arrays import Array
from .._labels.trees import by_node
from .._metadata.arguments import Data, Labelled, as_dataset
from .._metadata.attributes import finish
from .._metadata.roles import Dims
from .._norms.bound_norm import BoundNorm
from .._norms.directions import random_directions, random_fields
from .._norms.norm import Norm
from .._randomness.seeds import Seed, streams_of
from .._randomness.streams import Streams
from .._state.algebra import subtracted
from .._state.align import align
from .._state.layout import Fields
from .._state.valid_points import ValidPoints
from .._state.whole_states import CachedByValidPoints, map_states
from .growth import gives_delta, warn_if_sizes_vary, with_growth_of_cycle
from .rescaler import Rescaler, failure
from .schemes import How, needs_of
from .sizing import Delta, Sizing


def warn_if_lost(spacing: float, dtype: np.dtype[Any], delta: float) -> None:
    """Warn if adding a vector of size ``delta`` to a state rounds away 1% of it or more.

    ``spacing`` is the norm of the steps between neighbouring floats at the state's values.
    """
    rounding = spacing / 12**0.5  # This is the deviation of an error uniform over one step.
    if delta < 100 * rounding:
        remedy = " or convert the states to float64" if dtype == np.float32 else ""
        warn(
            f"Part of delta={delta:g} is lost in rounding: adding it to a {dtype} state leaves an "
            f"error of size {rounding:.1g}, or {rounding / delta:.0%} of it. Raise delta{remedy}."
        )


@dataclass(frozen=True)
class _Rescaling:
    """The result of one rescaling. Sizes are measured only on request, and lazily on dask.

    Attributes
    ----------
    vectors : The rescaled vectors.
    description, control : The input, and the control that is lined up with it, if there is one.
    """

    vectors: xr.Dataset
    description: Description
    control: xr.Dataset | None
    bound_norm: BoundNorm
    sizing: Sizing

    @cached_property
    def sizes_before(self) -> xr.Variable:
        """The size of each member before any noise and the rescaling."""
        return self.bound_norm.tiled_norm.sums(_differences(self.description, self.control)).size

    @property
    def sizes_after(self) -> xr.Variable:
        """The size that the rescaling gave each member."""
        if gives_delta(self.sizing.scheme):
            return self.sizing.deltas
        return self.bound_norm.tiled_norm.sums(self.description.layout.by_field(self.vectors)).size

    def with_growth(self) -> xr.Dataset:
        """Return the vectors with the coordinate ``log_growth``."""
        return with_growth_of_cycle(
            self.vectors, self.sizes_before, self.sizes_after, self.bound_norm.norm
        )


def _differences(description: Description, control: xr.Dataset | None) -> Fields:
    """Return the input's fields, less those of an aligned control if there is one."""
    layout, fields = description.layout, description.fields
    return fields if control is None else subtracted(layout, fields, layout.by_field(control))


def rescaled(
    description: Description,
    control: Labelled | None,
    delta: Delta,
    norm: Norm | None,
    how: How,
    noise: float,
    rng: Seed,
) -> xr.Dataset:
    """Bring the vectors, or their differences from a control, to the size ``delta``."""
    return _rescale(description, control, delta, norm, how, noise, rng).vectors


def _rescale(
    description: Description,
    control: Labelled | None,
    delta: Delta,
    norm: Norm | None,
    how: How,
    noise: float,
    rng: Seed,
) -> _Rescaling:
    """Do the work of both `rescale` and `cycle`.

    An ensemble that is too large for one task goes through the scheme's chunked form, if it has
    one, and any other through its kernel.
    """
    noise, layout = checks.positive("noise", noise, or_zero=True), description.layout
    if needs_of(how).members:
        layout.labels.roles.require_members(layout.member)
    bound_norm = BoundNorm(norm, description.grid)
    # Without noise nothing is drawn, and the user's generator must not be advanced.
    streams = streams_of(rng if noise else 0)
    aligned = None if control is None else align(control, layout, "The control")
    arrays = [*description.data.data_vars.values(), *(aligned or {}).values()]
    if callable(how) and any(array.chunks is not None for array in arrays):
        # Dask calls the function later, when the variables that it reads may have changed.
        how = AsCalled(how)
    sizing = Sizing.of(delta, how, bound_norm)
    chunked_form = sizing.scheme._chunked_form()
    if chunked_form is None or not layout.is_too_large_to_join(description.fields):
        result = layout.split(
            _by_ensemble(description, aligned, bound_norm, sizing, noise, streams)
        )
    else:
        vectors = _differences(description, aligned)
        if noise:
            size = noise * bound_norm.tiled_norm.sums(vectors).size
            pushes = random_fields(bound_norm, vectors, streams, streams.of_states(layout), size)
            vectors = {name: values + pushes[name] for name, values in vectors.items()}
        result = dict(chunked_form(bound_norm, vectors, sizing.deltas))
    kind = None if control is None else "bred vector"
    labelled = layout.label(result, sizing.labelled(layout.frame), kind=kind)
    return _Rescaling(labelled, description, aligned, bound_norm, sizing)


def _by_ensemble(
    description: Description,
    control: xr.Dataset | None,
    bound_norm: BoundNorm,
    sizing: Sizing,
    noise: float,
    streams: Streams,
) -> xr.Variable:
    """Rescale whole ensembles with the kernels that `breed` uses, and return flat states."""
    layout, grid, scheme = description.layout, description.grid, sizing.scheme
    controls = [] if control is None else [layout.stack(control)]
    core = [layout.member] if layout.member else []
    rank = layout.label_rank(core).values.ravel()

    @CachedByValidPoints
    def rescaler_on(valid: ValidPoints) -> Rescaler:
        return scheme._prepare(
            grid.at(valid.grid_index), valid, bound_norm.on(valid), rank.size
        ).in_order(rank)

    def run(
        valid: ValidPoints, vectors: Array, sizes: Array, numbers: Array, *control_rows: Array
    ) -> Array:
        from .._kernels.breeding import add_relative_noise

        metric, rescaler = bound_norm.on(valid), rescaler_on(valid)
        ensembles = vectors.reshape(len(vectors), rank.size, valid.size)
        if control_rows:
            ensembles -= control_rows[0].reshape(len(vectors), -1, valid.size)
        for ensemble, size, number in zip(ensembles, sizes, numbers, strict=True):
            if noise:
                # A difference of two states shows the walls and the periodic faces as a state does.
                pushes = noise * random_directions(
                    streams, np.atleast_1d(number), bound_norm, valid, ensemble
                )
                add_relative_noise(
                    ensemble, pushes, np.arange(rank.size), metric.factors, metric.powers
                )
            code = rescaler.run(ensemble, size, metric.factors, metric.powers)
            if code != status.DONE:
                raise failure(code)
        return vectors

    numbers = streams.of_states(layout)
    result = map_states(
        run, layout, description.matrix, sizing.deltas, numbers, *controls, core=core
    )
    return result if sizing.by_case is None else (result * sizing.by_case).astype(result.dtype)


@by_node
def rescale(
    vectors: Data,
    delta: Delta,
    *,
    norm: Norm | None = None,
    how: How = "each",
    noise: float = 0.0,
    rng: Seed = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Data:
    r"""Bring vectors to the size ``delta``: by default :math:`b' = \delta\, b / \|b\|`.

    Parameters
    ----------
    vectors : Dataset or DataArray
        Perturbations, not full states.
    delta : float, sequence of float, DataArray, Dataset or mapping
        The size. A sequence gives a dimension ``delta``. A DataArray on the data's own dimensions
        gives each level or point, measured alone, its own size; a mapping or Dataset gives each
        variable its own number or map.
    norm : Norm, optional
        How sizes and angles are measured. Euclidean by default.
    how : str, Regional or callable
        - ``"each"``: every vector by its own factor.
        - ``"largest"``: one factor, which brings the largest to ``delta`` (Balci et al. 2012).
        - ``"orthogonal"``: Gram-Schmidt, then ``"each"`` (Annan 2004; Feng et al. 2014). We go
          by the members' labels and do not sort by growth, so a member keeps its identity.
        - ``"principal"``: the directions :math:`\sum_n V_{nk} b_n`, where :math:`V` holds the
          eigenvectors of the vectors' inner products, the strongest first; then ``"each"``
          (Keller et al. 2010).
        - ``"transform"``: :math:`Z' \propto (Z W Z^T)^{-1/2} Z` for the centred vectors :math:`Z`,
          which gives N-1 directions of equal variance (Wei et al. 2008). We take the norm as
          :math:`W`, in place of inverse analysis error variances, and scale to ``delta``.
        - ``"variable"``: each variable, measured alone, gets the size ``delta``.
        - ``"hemisphere"``: each hemisphere beyond 20 degrees, measured alone, gets the size
          ``delta``. The factor changes linearly across the tropics.
        - A `Regional`, or a function ``how(vectors, delta, metric)`` from one (member, value)
          array to another; see `Metric`.
    noise : float
        First add to each vector a random one, of this share of its size (Greybush et al. 2013).
        We add it before rescaling, so that the scheme's defining property holds exactly.
    rng : int, Generator or LabelSeed, optional
        Seed of that noise.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    Dataset or DataArray

    See Also
    --------
    breed, cycle : Rescale in every cycle.
    Regional, Separately : Further values of ``how=``.
    Norm : What a size is.

    References
    ----------
    Toth, Z. and Kalnay, E. (1997). Ensemble forecasting at NCEP and the breeding method. *Mon. Wea.
    Rev.* 125, 3297-3319.

    Giggins, B. and Gottwald, G. A. (2019). Stochastically perturbed bred vectors in multi-scale
    systems. *Q. J. R. Meteorol. Soc.* 145, 642-658. https://doi.org/10.1002/qj.3457
    Their introduction surveys the other schemes, and cites the papers named above.

    Examples
    --------
    >>> vectors = xr.DataArray([[3.0, 4.0], [0.0, 2.0]], dims=("member", "x"))
    >>> vectors.bred.rescale(10).values
    array([[ 6.,  8.],
           [ 0., 10.]])
    """
    result = rescaled(describe(vectors, dim, member_dim), None, delta, norm, how, noise, rng)
    return finish(vectors, result, "rescale", norm=norm, how=how, noise=noise, rng=rng)


@by_node
def cycle(
    forecasts: Data,
    control: Labelled,
    delta: Delta,
    *,
    norm: Norm | None = None,
    how: How = "each",
    noise: float = 0.0,
    rng: Seed = None,
    dim: Dims = None,
    member_dim: str | None = None,
    growth: bool = False,
) -> Data:
    r"""One breeding step from forecasts that were run elsewhere.

    .. math:: b = \delta\, (x_p - x_c) / \|x_p - x_c\|

    Parameters
    ----------
    forecasts : Dataset or DataArray
        The perturbed forecasts :math:`x_p`, along the member dimension.
    control : Dataset or DataArray
        The control forecast :math:`x_c`, not the new analysis. Its grid and valid time are
        checked.
    delta, norm, how, noise, rng, dim, member_dim
        As for `rescale`.
    growth : bool
        Add the coordinate ``log_growth``: the logarithm of :math:`\|x_p - x_c\|`, before any
        noise, over the member's earlier size. That size is not known here. It is assumed to be
        the one that this rescaling gives the member, which is ``delta`` for the usual schemes.
        A scheme that does not fix a member's size, such as ``"largest"``, gives a warning.

    Returns
    -------
    Dataset or DataArray
        The bred vectors.

    See Also
    --------
    breed : Many cycles, with a model.
    rescale : The rescaling alone.
    open_states, to_restarts : Read and write a model's files.

    References
    ----------
    Toth, Z. and Kalnay, E. (1997). Ensemble forecasting at NCEP and the breeding method. *Mon. Wea.
    Rev.* 125, 3297-3319.

    Examples
    --------
    >>> forecasts = xr.DataArray([[4.0, 5.0]], dims=("member", "x"))
    >>> forecasts.bred.cycle(xr.DataArray([1.0, 1.0], dims="x"), delta=10).values
    array([[6., 8.]])
    >>> vectors = forecasts.bred.cycle(xr.DataArray([1.0, 1.0], dims="x"), 2.5, growth=True)
    >>> np.exp(vectors.log_growth.values).round(6)
    array([2.])
    """
    description = describe(forecasts, dim, member_dim)
    as_dataset(control, "control")
    rescaling = _rescale(description, control, delta, norm, how, noise, rng)
    if growth:
        warn_if_sizes_vary(rescaling.sizing.scheme)
    result = rescaling.with_growth() if growth else rescaling.vectors
    return finish(forecasts, result, "cycle", norm=norm, how=how, noise=noise, rng=rng)


def cycle_with_sizes(
    forecasts: xr.Dataset,
    control: Labelled,
    delta: Delta,
    *,
    norm: Norm | None = None,
    how: How = "each",
    noise: float = 0.0,
    rng: Seed = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return what `cycle` does, and each member's ``size_before`` and ``size_after`` rescaling.

    This is for a caller that keeps the sizes from cycle to cycle, and so knows the true growth. On
    dask, the sizes cost no further reading if they are computed together with the vectors.
    """
    description = describe(forecasts, dim, member_dim)
    rescaling = _rescale(description, control, delta, norm, how, noise, rng)
    vectors = finish(
        forecasts, rescaling.vectors, "cycle", norm=norm, how=how, noise=noise, rng=rng
    )
    before, after = rescaling.sizes_before, rescaling.sizes_after
    frame = rescaling.sizing.labelled(description.layout.without_state())
    sizes = {"size_before": before, "size_after": after.set_dims({**after.sizes, **before.sizes})}
    return vectors, xr.Dataset(
        sizes, frame.drop_dims(description.layout.state_sizes, errors="ignore").coords
    )
