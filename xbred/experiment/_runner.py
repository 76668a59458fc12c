"""The twin-experiment runner."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import fields
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._common import checks
from .._common.checks import Numbers
from .._common.errors import XbredWarning
from .._forecasting.runs import integrate
from .._grid.description import describe
from .._labels.arguments import Labelled, as_dataset
from .._labels.clock import Duration, Durations
from .._labels.values import sweep
from .._norms.norm import Norm
from ..models._protocol import Model, as_model
from ._design import Design
from ._folder import RunFolder, claim, read_settings
from ._observing import Observing
from ._piece import score_piece
from ._resuming import as_begun, confirm
from ._scheduling import Store, Task, complete
from ._schemes import Scheme, as_schemes
from ._summary import join, summarise, warn_of_divergence


def _piece_names(count: int) -> list[str]:
    return [f"twin-{number:04}" for number in range(count)]


def twin_tasks(design: Design) -> dict[str, Task]:
    """A task for each piece."""
    sizes = design.piece_sizes
    return {
        name: Task(partial(score_piece, design, number, size), design.work(size)[0])
        for number, (name, size) in enumerate(zip(_piece_names(len(sizes)), sizes, strict=True))
    }


def _trial(design: Design) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", XbredWarning)  # one cycle settles nothing
        return score_piece(design.trial(), 0, 1)


def _check(design: Design) -> None:
    for name in ("interval", "spinup"):
        if np.ndim(getattr(design, name)) or not design.cycles(name, getattr(design, name)):
            raise ValueError(f"{name} must be one positive duration.")
    design.cycles("lead", design.lead)
    own = any(scheme.source == "analysis" for scheme in design.schemes.values())
    if own and design.observing.members < 2 * design.vectors:
        raise ValueError(
            f"Too few members: the filter's own ensemble must supply {2 * design.vectors}, and "
            f"has {design.observing.members}."
        )
    _trial(design)


def _settings(design: Design) -> dict[str, Any]:
    """The design, and what the model does in one cycle: a name says little about a function."""
    after = integrate(design.state, design.model, design.duration(1), progress=False)
    layout = describe(design.state).layout
    change = np.nansum(np.abs(layout.stack(after).values - layout.stack(design.state).values))
    settings = {item.name: getattr(design, item.name) for item in fields(design)}
    return settings | {"scheme_order": list(design.schemes), "change_in_one_cycle": f"{change:.7g}"}


def twin_experiment(
    model: Model,
    state: Labelled,
    observing: Observing,
    *,
    schemes: Sequence[str] | Mapping[str, Scheme | str],
    delta: Numbers,
    lead: Durations,
    forecasts: int,
    interval: Duration,
    spinup: Duration,
    vectors: int = 10,
    variables: str | Sequence[str] | None = None,
    norm: Norm | None = None,
    seed: int = 0,
    piece: int = 250,
    folder: str | PathLike[str] | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    r"""Score ensemble schemes against a known truth, with paired confidence intervals.

    A free run is the truth :math:`x`. It is observed as :math:`y = H(x) + \epsilon` and analysed
    with `xbred.assimilate`. Every scheme then forecasts from the same analyses. The work is split
    into independent pieces, each with its own truth, which run on dask.

    Parameters
    ----------
    model : Model
        From `xbred.models`.
    state : Dataset or DataArray
        One state near the attractor.
    observing : Observing
        The observations and the filter.
    schemes : sequence of str, or mapping
        Any of ``"BV"``, ``"SPBV"``, ``"RDBV"``, ``"orthogonal"``, ``"largest"``,
        ``"transform"``, ``"random"``, ``"Lyapunov"`` and ``"ETKF"``; or labels mapped to such
        names or to a `Scheme`.
    delta, lead : sequences
        Perturbation sizes and lead times.
    forecasts : int
        Number of forecasts for each scheme and delta.
    interval : float or duration
        Time between forecasts.
    spinup : float or duration
        Given in turn to the truth, the filter and the breeding, in every piece.
    vectors : int
        Vectors in an ensemble. They are used in pairs, so there are twice as many members.
    variables : str or sequence of str, optional
        The variables to score. By default all.
    norm : Norm, optional
        Measures the vectors. Its weights also weigh error, spread and CRPS.
    seed : int
        With the other settings, it fixes every bit, whatever the workers.
    piece : int
        Forecasts in a piece. It sets the memory, and how much work a kill can lose.
    folder : path, optional
        Keep the finished pieces there. The same call then resumes, and `open_run` reads it.
    client : distributed.Client or str, optional
        A dask cluster, or its address. By default the local cores.
    progress : bool, optional
        Show a progress bar. By default only in terminals and notebooks.

    Returns
    -------
    Dataset
        ``rmse``, ``spread``, ``crps``, ``outliers`` and ``ratio`` (spread over error) along
        ``scheme``, ``delta``, ``variable`` and ``lead``; ``dimension`` and ``size`` of the
        vectors; ``analysis_error`` and ``analysis_spread``. Each has a 95% block-bootstrap
        ``<name>_interval``. ``<name>_difference`` is ``scheme`` minus ``versus``, and
        ``each_<name>`` holds the single forecasts. Also ``rank_count`` and ``model_runs``.

    Examples
    --------
    >>> model = xbred.models.Lorenz63()
    >>> scores = xbred.experiment.twin_experiment(
    ...     model, model.initial_state(rng=0),
    ...     xbred.experiment.Observing(error_std=1.0, every=0.05, members=10, inflation=1.1),
    ...     schemes=["BV", "random"], delta=[0.5], lead=[1.0], vectors=2,
    ...     forecasts=20, interval=0.5, spinup=5,
    ... )
    >>> scores.crps.dims
    ('scheme', 'delta', 'variable', 'lead')
    """
    if not isinstance(observing, Observing):
        raise TypeError(f"observing must be xbred.experiment.Observing(...), not {observing!r}.")
    found = describe(as_dataset(state, "state").compute())
    data, layout = found.data, found.layout
    if layout.batch:
        raise ValueError(f"state must be one state, without {checks.listing(layout.batch)}.")
    design = Design(
        model=as_model(model),
        state=data,
        observing=observing,
        schemes=as_schemes(schemes),
        delta=sweep("delta", np.atleast_1d(delta), dim="delta", attrs={}).values.tolist(),
        lead=np.atleast_1d(lead),  # type: ignore[arg-type]
        forecasts=checks.count("forecasts", forecasts),
        interval=interval,
        spinup=spinup,
        vectors=checks.count("vectors", vectors),
        variables=[variables] if isinstance(variables, str) else list(variables or layout.names),
        norm=norm,
        piece=checks.count("piece", piece),
        seed=checks.count("seed", seed, least=0),
    )
    _check(design)
    tasks = twin_tasks(design)
    with ExitStack() as stack:
        store: Store = {}
        if folder is not None:
            store = stack.enter_context(claim(Path(folder), _settings(design)))
            tasks = twin_tasks(design := as_begun(store, design, tasks))
            confirm(store, design, tasks, partial(_trial, design), client, progress)
        complete(tasks, store, client, progress)
        return warn_of_divergence(summarise(join(store[name] for name in tasks)))


def open_run(folder: str | PathLike[str]) -> xr.Dataset:
    """Read the scores of a finished `twin_experiment` from its folder, without the model.

    Parameters
    ----------
    folder : path
        The experiment's ``folder``.

    Returns
    -------
    Dataset
        What `twin_experiment` returned.

    Examples
    --------
    >>> xbred.experiment.open_run("nowhere")
    Traceback (most recent call last):
    ValueError: nowhere is no run folder: it has no settings.json.
    """
    settings, store = read_settings(Path(folder)), RunFolder(Path(folder))
    if "piece" not in settings:
        raise ValueError(f"{folder} was made by xbred reproduce. Open its scores.nc with xarray.")
    names = _piece_names(-(-settings["forecasts"] // settings["piece"]))
    return warn_of_divergence(summarise(join(store[name] for name in names)))
