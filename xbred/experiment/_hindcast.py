"""The function `hindcast`."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import xarray as xr

from .._common import checks
from .._labels.labels import Labels
from .._metadata.arguments import Labelled
from .._metadata.variables import state_names
from .._norms.norm import Norm
from .._time.clock import Duration, Durations
from ..models._protocol import Model, as_model
from ._analyses import along_time
from ._design import Deltas, shared_arguments
from ._hindcast_design import HindcastDesign, usual_spacing
from ._runner import run
from ._schemes import Schemes
from ._scoring import Scores

_PIECE_VALUES = 2**26  # These are half a gigabyte as float64, which leaves room for a copy.
_LARGEST_PIECE = 250  # forecasts


def _fitting_piece(design: HindcastDesign) -> int:
    """As many forecasts as fit in about a gigabyte."""
    state_size = sum(variable.size for variable in design.first_state.data_vars.values())
    vectors = design.vectors * (2 * len(design.lead) + 2 + len(design.deltas))
    states_per_forecast = vectors + design.cycles("interval", design.interval) * design.members
    return int(max(1, min(_LARGEST_PIECE, _PIECE_VALUES // (state_size * states_per_forecast))))


def hindcast(
    model: Model,
    analyses: Labelled,
    *,
    schemes: Schemes,
    delta: Deltas,
    lead: Durations,
    interval: Duration,
    spinup: Duration,
    forecasts: int | None = None,
    choosing: int | None = None,
    vectors: int = 10,
    variables: str | Sequence[str] | None = None,
    norm: Norm | None = None,
    scores: Scores = None,
    seed: int = 0,
    piece: int | None = None,
    folder: str | PathLike[str] | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    r"""Score ensemble schemes on your own analyses, and choose their sizes.

    Vectors :math:`b` are bred along the analyses :math:`a`. The forecasts
    :math:`M_\tau(a(t) \pm b)` are then scored against :math:`a(t + \tau)`, as `twin_experiment`
    scores them against a truth. An analysis shares errors with the forecasts that led to it, so
    short leads look too good and favour too small a delta.

    Parameters
    ----------
    model : Model
        From `xbred.models`.
    analyses : Dataset or DataArray
        States along time, which may be lazy and have gaps. Their spacing is the breeding cycle.
        If they have members, the mean is the analysis, and the scheme ``"ETKF"`` takes the first.
    schemes, lead, interval
        As for `twin_experiment`.
    delta : sequence of float, or "auto"
        Perturbation sizes. ``"auto"`` searches for each scheme's size of least CRPS on the
        earlier forecasts, in at most 8 trials, and scores only the later ones.
    spinup : float or duration
        Of the breeding, before the first forecast of every piece.
    forecasts : int, optional
        The number to score. By default all that the analyses allow.
    choosing : int, optional
        With ``delta="auto"``, the number that choose it. By default half, up to 200, or fewer
        to make room for ``forecasts``.
    vectors, variables, norm, scores, seed
        As for `twin_experiment`.
    piece : int, optional
        Forecasts in a piece. By default 250, or as many as fit in about a gigabyte.
    folder, client, progress
        As for `twin_experiment`.

    Returns
    -------
    Dataset
        As from `twin_experiment`, without the errors of the analyses, and with the starts as
        ``init``. With ``delta="auto"`` it has no dimension ``delta``, but ``chosen_delta``, and
        ``chosen_delta_range``, within which the CRPS stays within 2% of the least.
        ``tried_delta`` and ``tried_crps`` hold the trials.

    See Also
    --------
    twin_experiment : Score against a known truth.
    open_run : Read the result again.

    Examples
    --------
    >>> model = xbred.models.Lorenz63()
    >>> truth = model.initial_state(rng=0).bred.integrate(model, duration=40, every=0.1)
    >>> scores = xbred.experiment.hindcast(
    ...     model, truth.bred.add_noise(0.3, rng=1), schemes=["BV", "random"], delta="auto",
    ...     lead=[1.0], interval=0.5, spinup=2, vectors=2,
    ... )
    >>> scores.chosen_delta.dims, scores.crps.dims
    (('scheme',), ('scheme', 'variable', 'lead'))
    """
    scored = [variables] if isinstance(variables, str) else list(variables or ())
    data = along_time(as_model(model), analyses, scored)
    times = Labels.of(data).time
    assert times is not None
    design = HindcastDesign(
        **shared_arguments(
            model=model,
            schemes=schemes,
            delta=delta,
            lead=lead,
            vectors=vectors,
            variables=scored or state_names(data, along="time"),
            scores=scores,
            choosing=choosing,
            seed=seed,
        ),
        analyses=data,
        spacing=usual_spacing(times.clock.numbers(times.labels)),
        forecasts=1,  # This and the piece are placeholders until the starts are planned.
        interval=interval,
        spinup=spinup,
        norm=norm,
        piece=1,
    ).planned(None if forecasts is None else checks.count("forecasts", forecasts))
    piece = _fitting_piece(design) if piece is None else checks.count("piece", piece)
    return run(replace(design, piece=piece), folder, client, progress)
