"""The verb `assimilate`."""

from collections.abc import Mapping
from typing import NamedTuple

import xarray as xr

from .._labels.arguments import Labelled
from .._labels.clock import Times
from .._labels.labels import Labels
from .._labels.metadata import derived_attrs, stamp
from .._labels.roles import Dims
from .._labels.times import Instants, kept_times
from .._labels.trees import by_node
from .._state.partners import ByVariable
from .._state.seeds import Seed, streams_of
from ..models._binding import Binding, describe_states
from ..models._protocol import Model, as_model
from .cycling import Cycling, History
from .innovations import statistics, warn_if_diverged
from .localization import GaspariCohn
from .observations import Operator, line_up, read_ensemble, read_observations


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
        and averages 1 in a healthy filter.
    """

    innovations: xr.Dataset


def _one_time(labels: Labels) -> tuple[Labels, Instants | None]:
    """The ensemble without what tells its time, and that time."""
    start = labels.time
    if start is not None and start.dim:
        if start.labels.size != 1:
            raise ValueError(
                f"assimilate starts from one ensemble, and {start.dim!r} has {start.labels.size} "
                "times. Select one, or use etkf to analyse each on its own."
            )
        return _one_time(Labels.of(labels.data.isel({start.dim: 0})))
    return Labels.of(labels.data.drop_vars(labels.time_names)), start


def _analysis(cycling: Cycling, history: History, settings: Mapping[str, object]) -> Analysis:
    """Label what the filter left."""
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
    analysis = Analysis(
        *(stamp(part, "assimilate", **settings) for part in (mean, spread, ensemble))
    )
    analysis.innovations = stamp(innovations, "assimilate", **settings)
    return analysis


@by_node
def assimilate(
    ensemble: Labelled,
    model: Model,
    obs: Labelled,
    error_std: ByVariable,
    *,
    inflation: float = 1.0,
    operator: Operator | None = None,
    localization: GaspariCohn | None = None,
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
        As for `etkf`, along increasing times that need not be evenly spaced.
    error_std, inflation, operator, localization, rotate, rng
        As for `etkf`.
    at : time or sequence of times, optional
        When to keep the whole ensemble. By default only at the last time.
    progress : bool, optional
        Show a progress bar. By default only in terminals and notebooks.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    Analysis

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
    (labels, start), model = (
        _one_time(read_ensemble(ensemble, obs).with_state(dim)),
        as_model(model),
    )
    member = labels.roles.require_members(member_dim, least=2)
    found = describe_states(model, labels, dim=dim, member=member, along=member)
    series = read_observations(obs, found, operator)
    time, axis = series.series("obs", "For a single analysis, use etkf.")
    observations = line_up(series, found.layout, error_std, time=time)
    bound = Binding(model, found, axis, "The ensemble")

    cycling = Cycling(bound, start, time, kept_times(axis, at), observations, operator)
    filter_ = cycling.make_filter(inflation, localization)
    history = cycling.run(filter_, streams_of(rng) if rotate else None, progress)
    warn_if_diverged(history.sums, observations.layout.names, axis.labels)

    settings = {
        "model": model,
        "error_std": error_std,
        "inflation": inflation,
        "rng": rng,
        "localization": localization,
        "operator": operator,
        "rotate": rotate,
    }
    return _analysis(cycling, history, settings)
