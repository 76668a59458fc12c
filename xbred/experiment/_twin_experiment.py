"""The function `twin_experiment`."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import xarray as xr

from .._common import checks
from .._grid.description import describe
from .._metadata.arguments import Labelled, as_dataset
from .._metadata.variables import state_names
from .._norms.norm import Norm
from .._time.clock import Duration, Durations
from ..models._ode import model_part
from ..models._protocol import Model, as_model
from ._design import MOST_CHOOSING, Deltas, shared_arguments
from ._observing import Observing
from ._runner import run
from ._schemes import Schemes
from ._scoring import Scores
from ._twin_design import TwinDesign


def twin_experiment(
    model: Model,
    state: Labelled,
    observing: Observing,
    *,
    schemes: Schemes,
    delta: Deltas,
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
    truth_model: Model | None = None,
    scores: Scores = None,
    choosing: int | None = None,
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
        Any of ``"BV"``, ``"SPBV"``, ``"RDBV"``, ``"orthogonal"``, ``"principal"``,
        ``"largest"``, ``"transform"``, ``"random"``, ``"Lyapunov"``, ``"singular"`` and
        ``"ETKF"``; or labels mapped to such names or to a `Scheme`.
    delta : sequence of float, or "auto"
        Perturbation sizes, or a search for each scheme's best, as in `hindcast`.
    lead : sequence
        Lead times.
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
    truth_model : Model, optional
        Runs the truth, in place of ``model``. It may have more variables and points; those of
        ``model`` are observed and scored. ``state`` is then its state, though a built-in model
        supplies any variables that it lacks.
    scores : sequence of str, or mapping, optional
        Further scores: any of ``"energy_score"``, ``"variogram_score"`` and
        ``"explained_error"``, or labels mapped to functions that are called like `xbred.crps`.
    choosing : int, optional
        With ``delta="auto"``, the further forecasts that choose it, which have truths of their
        own. By default as many as are scored, up to 200.

    Returns
    -------
    Dataset
        ``rmse``, ``spread``, ``crps``, ``outliers`` and ``ratio`` (spread over error) along
        ``scheme``, ``delta``, ``variable`` and ``lead``; ``dimension`` and ``size`` of the
        vectors; ``analysis_error`` and ``analysis_spread``. Each has a 95% block-bootstrap
        ``<name>_interval``. ``<name>_difference`` is ``scheme`` minus ``versus``, and
        ``each_<name>`` holds the single forecasts. Also ``rank_count`` and ``model_runs``.

    See Also
    --------
    hindcast : Score against analyses.
    open_run : Read the result again.
    xbred.compare : How the intervals are made.

    References
    ----------
    Giggins, B. and Gottwald, G. A. (2019). Stochastically perturbed bred vectors in multi-scale
    systems. *Q. J. R. Meteorol. Soc.* 145, 642-658. https://doi.org/10.1002/qj.3457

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
    description = describe(as_dataset(state, "state").compute())
    forecasts = checks.count("forecasts", forecasts)
    if batch := description.layout.batch:
        raise ValueError(f"state must be one state, without {checks.listing(batch)}.")
    names = description.layout.names
    if truth_model is not None:  # The state may have variables that only the truth has.
        names = state_names(model_part(model, description.data))
    if choosing is None and isinstance(delta, str):
        choosing = min(forecasts, MOST_CHOOSING)
    design = TwinDesign(
        **shared_arguments(
            model=model,
            schemes=schemes,
            delta=delta,
            lead=lead,
            vectors=vectors,
            variables=variables or names,
            scores=scores,
            choosing=choosing,
            seed=seed,
        ),
        state=description.data,
        observing=observing,
        truth_model=None if truth_model is None else as_model(truth_model, "truth_model"),
        forecasts=forecasts,
        interval=interval,
        spinup=spinup,
        norm=norm,
        piece=checks.count("piece", piece),
    )
    return run(design, folder, client, progress)
