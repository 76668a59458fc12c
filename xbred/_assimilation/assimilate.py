"""The verb `assimilate`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._labels.labels import Labels
from .._labels.trees import by_node
from .._metadata.arguments import Labelled
from .._metadata.attributes import derived_attrs, stamp
from .._metadata.roles import Dims
from .._observing.sampling import OBSERVED
from .._randomness.seeds import Seed, streams_of
from .._state.bounds import Bounds, clipping_report, limits_of
from .._time.clock import Duration, Times
from .._time.instants import Instants, kept_times
from ..models._bound_model import describe_states
from ..models._protocol import Model, as_model
from .cycling import Cycling, History
from .filter import Inflation, Settings
from .innovations import divergence, statistics
from .localization import GaspariCohn
from .observations import Errors, Operator, line_up, read_ensemble, read_observations
from .schedule import observation_times, plan
from .screening import FINDING, report, warn_if_unused


# A NamedTuple cannot have further attributes, but its subclass can. So `Analysis` unpacks as three
# values and still carries its diagnostics.
class _Fields(NamedTuple):
    mean: xr.Dataset
    spread: xr.Dataset
    ensemble: xr.Dataset


class Analysis(_Fields):
    """What `assimilate` returns: a named tuple of ``mean``, ``spread`` and ``ensemble``.

    Attributes
    ----------
    mean, spread : Dataset
        Mean and standard deviation (N-1) of the analysis ensemble, along time.
    ensemble : Dataset
        The last analysis ensemble, or those at the times ``at``.
    innovations : Dataset
        Not part of the tuple. Along time and ``observed``, with observation minus forecast mean
        in units of ``error_std``: their number ``observations``, their ``bias`` and ``rms``, the
        rms ``expected`` from the forecast spread, and ``ratio``, which is ``(rms / expected)**2``
        and averages 1 in a healthy filter. With ``reject`` it has the number ``rejected``, and
        with adaptive inflation the ``inflation``, averaged over the grid if that is local.
        With ``bounds`` it has ``<name>_clipped_share`` and ``<name>_clipped_max`` of each
        analysis, which ``ensemble`` has as coordinates for each member.
    observations : Dataset or None
        With ``reject`` or `Interpolate`: the status and the innovation of each, as for `etkf`.
    diverged : DataArray
        Along time, 1 from when the filter is found to have diverged, and else 0.
    """

    innovations: xr.Dataset
    observations: xr.Dataset | None
    diverged: xr.DataArray


def _split_off_time(labels: Labels) -> tuple[Labels, Instants | None]:
    """Split the ensemble into one without time coordinates, and its time if it has one."""
    start = labels.time
    if start is not None and start.dim:
        if start.labels.size != 1:
            raise ValueError(
                f"assimilate starts from one ensemble, and {start.dim!r} has {start.labels.size} "
                "times. Select one, or use etkf to analyse each on its own."
            )
        return _split_off_time(Labels.of(labels.data.isel({start.dim: 0})))
    return Labels.of(labels.data.drop_vars(labels.time_names)), start


def _labelled_analysis(
    cycling: Cycling, history: History, row_times: Instants | None, settings: Mapping[str, object]
) -> Analysis:
    """Turn the history of a run into the result, and warn if the filter has diverged."""
    bound, time, keep = cycling.bound, cycling.time, cycling.keep
    layout, labels = bound.layout, bound.axis.labels
    frame = layout.frame.assign_coords({time: (time, labels, bound.clock.attrs("time"))})
    summary = frame.drop_dims(list(cycling.members), errors="ignore")
    by_time = cycling.cases | {time: labels.size}
    mean = bound.labelled(history.mean, by_time, summary)
    spread = bound.labelled(history.spread, by_time, summary)
    for field in layout.fields:
        spread[field.name].attrs = derived_attrs(field.name, field.attrs, "analysis spread")
    sizes = cycling.cases | ({time: keep.size} if keep.ndim else {}) | cycling.members
    ensemble = bound.labelled(history.kept, sizes, frame.isel({time: keep}))
    sums = xr.Variable([*by_time, "observed", "sum"], history.sums)
    innovations = statistics(sums, cycling.observations.layout.names).assign_coords(
        summary.drop_dims(layout.state_sizes, errors="ignore").coords
    )
    if settings["reject"] is not None:
        attrs = {"long_name": "number of observations rejected", "units": "1"}
        innovations["rejected"] = sums.dims[:-1], history.rejected, attrs
    if isinstance(settings["inflation"], str):
        attrs = {"long_name": "inflation of the forecast covariance", "units": "1"}
        innovations["inflation"] = tuple(by_time), history.inflation, attrs
    for field in (field for field in layout.fields if field.name in cycling.limits):
        share, largest = (
            xr.Variable((*by_time, *cycling.members), array)
            for array in history.clipping[field.name]
        )
        largest, members = largest.astype(field.dtype), list(cycling.members)
        innovations = innovations.assign(
            clipping_report(field, share.mean(members), largest.max(members))
        )
        ensemble = ensemble.assign_coords(
            clipping_report(field, share.isel({time: keep}), largest.isel({time: keep}))
        )
    analysis = Analysis(
        *(stamp(part, "assimilate", **settings) for part in (mean, spread, ensemble))
    )
    analysis.innovations = stamp(innovations, "assimilate", **settings)
    diverged = divergence(history.sums, history.rejected, cycling.observations.layout.names, labels)
    attrs = {"long_name": "whether the filter has diverged", "units": "1"}
    flags = tuple(by_time), diverged.astype(np.int8), attrs
    analysis.diverged = innovations.assign(diverged=flags)["diverged"]
    analysis.observations = None
    if history.findings is not None:
        warn_if_unused(history.findings[..., 0, :])
        analysis.observations = stamp(
            _report(cycling, history.findings, row_times), "assimilate", **settings
        )
    return analysis


def _report(cycling: Cycling, findings: Array, row_times: Instants | None) -> xr.Dataset:
    """What became of each observation: along time, or for a table along its rows."""
    labelled = xr.Variable((*cycling.cases, cycling.time, FINDING, OBSERVED), findings)
    if row_times is None:
        return report(labelled, cycling.converted.layout)
    # The values of a table have a time axis of length one. Each row has its time in a column.
    by_row = report(labelled.isel({cycling.time: 0}), cycling.converted.layout)
    return by_row.assign_coords(
        {cycling.time: (tuple(cycling.converted.layout.state_sizes), row_times.labels)}
    )


@by_node
def assimilate(
    ensemble: Labelled,
    model: Model,
    obs: Labelled,
    error_std: Errors,
    *,
    inflation: Inflation = 1.0,
    operator: Operator | None = None,
    localization: GaspariCohn | None = None,
    reject: float | None = None,
    relaxation: float | None = None,
    bounds: Bounds | None = None,
    window: Duration | None = None,
    rotate: bool = False,
    rng: Seed = None,
    at: Times | None = None,
    progress: bool | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Analysis:
    r"""Cycle the filter: forecast to each observation time, then analyse with `etkf`.

    It warns of divergence when, over 20 cycles and 100 observations, the innovations :math:`d`
    have :math:`\sum d^2 / R > 2 \sum (1 + H P_f H^T / R)`. The first such window is exempt.

    Parameters
    ----------
    ensemble : Dataset or DataArray
        The first ensemble. Without a time coordinate, it is valid at the first observation.
    model : Model
        From `xbred.models`.
    obs : Dataset or DataArray
        As for `etkf`, along increasing times that need not be evenly spaced; or a table with a
        column of times, in any order.
    error_std, inflation, operator, localization, reject, relaxation, rotate, rng
        As for `etkf`.
    bounds : mapping, optional
        Limits such as ``{"q": (0, None)}``. Each analysis is clipped to them before its mean and
        spread are taken, and before the model runs on.
    window : float or duration, optional
        Analyse at this spacing from the ensemble's time on, each time with all the observations
        since the last. Each is compared with the forecast at its own time (Hunt et al. 2004),
        which is interpolated linearly between the model's steps.
    at : time or sequence of times, optional
        When to keep the whole ensemble. By default only at the last time.
    progress : bool, optional
        Show a progress bar. By default only in terminals and notebooks.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    Analysis

    See Also
    --------
    etkf : One analysis, without a model.
    xbred.plot.health : Draw the innovations against their expected size.

    References
    ----------
    Hunt, B. R., Kostelich, E. J. and Szunyogh, I. (2007). Efficient data assimilation for
    spatiotemporal chaos: a local ensemble transform Kalman filter. *Physica D* 230, 112-126.
    https://arxiv.org/abs/physics/0511236

    Examples
    --------
    >>> model = xbred.models.Lorenz63()
    >>> state = model.initial_state(rng=0)
    >>> truth = state.bred.integrate(model, duration=10, every=0.05)
    >>> prior = state.bred.add_noise(1.0, members=20, rng=1)
    >>> analysis = prior.bred.assimilate(model, truth.bred.add_noise(1.0, rng=2), error_std=1.0)
    >>> bool(analysis.mean.bred.rmse(truth).x < 0.5)
    True
    """
    labels, start = _split_off_time(read_ensemble(ensemble, obs).with_state(dim))
    model = as_model(model)
    member = labels.roles.require_members(member_dim, least=2)
    description = describe_states(model, labels, dim=dim, member=member, along=member)
    options = Settings.of(inflation, localization, reject, relaxation)
    limits = limits_of(bounds, description.layout)
    arguments = read_observations(obs, error_std, description, operator)
    time, _ = observation_times(arguments)
    observations = line_up(arguments, description.layout, cycling=True)
    bound, legs = plan(model, description, start, arguments, observations, window)
    keep = kept_times(bound.axis, at)
    cycling = Cycling(bound, legs, time, keep, observations, operator, limits)
    history = cycling.run(
        cycling.make_filter(options), streams_of(rng) if rotate else None, progress
    )

    settings = {
        "model": model,
        "error_std": error_std,
        "inflation": inflation,
        "rng": rng,
        "localization": localization,
        "operator": operator,
        "rotate": rotate,
        "reject": reject,
        "relaxation": relaxation,
        "bounds": bounds,
        "window": window,
    }
    return _labelled_analysis(cycling, history, arguments.row_times, settings)
