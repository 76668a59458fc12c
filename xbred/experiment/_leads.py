"""Whether the leads at which ``delta="auto"`` chose can tell one size from another."""

from typing import Any

import numpy as np
import xarray as xr

from .._forecasting.ensemble import ensemble
from .._forecasting.runs import forecast
from .._kernels.arrays import Array
from .._metadata.variables import state_names
from ._design import Design
from ._forecast_batch import ForecastBatch
from ._schemes import Scheme
from ._scoring import Scoring

MEASURING_FORECASTS = 20
# Beyond these limits the choice on Lorenz 96 is poor; docs/hindcasts.md has the figures.
_LEAST_SPREAD_GROWTH, _LEAST_ERROR_GROWTH = 1.25, 2.0
_LEAST_RESPONSE, _MOST_SATURATION = 1.12, 0.85
_MEASURES = {
    "spread_growth": "spread over that at the start",
    "error_growth": "error over that after one cycle",
    "response": "spread over that from half the delta",
    "saturation": "error over that of the mean state",
}


def _forecast(piece: ForecastBatch, vectors: xr.Dataset, leads: list[Any]) -> xr.Dataset:
    """Forecasts at these leads from the analyses plus and minus the vectors."""
    design, states = piece.design, ensemble(vectors, piece.cases.control, center="pairs")
    return forecast(states, design.model, leads, variables=design.variables, progress=False)


def _mean_state(piece: ForecastBatch, like: xr.Dataset) -> xr.Dataset:
    """A forecast without skill, whose every member is the mean of the truth over time."""
    means = {name: piece.cases.truth[name].variable.mean("time") for name in piece.design.variables}
    return like.assign(
        {n: like[n].copy(data=mean.set_dims(like[n].sizes).values) for n, mean in means.items()}
    )


def _spread_and_error(piece: ForecastBatch, members: xr.Dataset) -> Array:
    """The RMS spread and error of some forecasts, as (2, lead, variable)."""
    design = piece.design
    weights = design.norm.weights if design.norm else None
    skill = Scoring(members, piece.cases.truth, design.variables, weights).skill()
    squares = skill[["spread", "rmse"]].astype(float).to_dataarray("statistic") ** 2
    return np.asarray(np.sqrt(squares.mean("init").transpose("statistic", "lead", "variable")))


def _first_error(piece: ForecastBatch, vectors: xr.Dataset) -> Array:
    """The error after one cycle, from the starts that no gap in the analyses follows."""
    design, cases = piece.design, piece.cases
    starts, times = (design.clock.numbers(t) for t in (cases.starts, cases.truth["time"].values))
    followed = (np.rint((times - starts[:, None]) / design.cycle) == 1).any(axis=1)
    if not followed.any():
        return np.full(len(design.variables), np.nan)
    members = _forecast(piece, vectors.isel(time=followed), [design.duration(1)])
    _, (error,) = _spread_and_error(piece, members)
    return np.asarray(error)


def _measures(piece: ForecastBatch, scheme: Scheme, leads: list[Any]) -> Array:
    """The `_MEASURES` of one scheme, as (measure, lead, variable)."""
    vectors = piece.vectors(scheme).isel(delta=0)
    names = state_names(vectors, "member")
    halves = vectors.assign({n: vectors[n].copy(data=vectors[n].data / 2) for n in names})
    members = _forecast(piece, vectors, leads)
    spread, error = _spread_and_error(piece, members)
    first_spread, _ = _spread_and_error(
        piece, _forecast(piece, vectors, [piece.design.duration(0)])
    )
    spread_of_halves, _ = _spread_and_error(piece, _forecast(piece, halves, leads))
    _, unskilled_error = _spread_and_error(piece, _mean_state(piece, members))
    references = first_spread, _first_error(piece, vectors), spread_of_halves, unskilled_error
    with np.errstate(divide="ignore", invalid="ignore"):  # a variable may have no spread
        return np.array([spread, error, spread, error]) / np.broadcast_arrays(*references)


def measure_leads(design: Design) -> xr.Dataset:
    """Measure the leads beyond 0 in one piece, whose schemes have their chosen sizes."""
    piece = ForecastBatch(design)
    cycles = design.cycles("lead", design.lead)
    leads = [lead for lead, count in zip(design.lead, cycles, strict=True) if count]
    each = [_measures(piece, scheme, leads) for scheme in design.schemes.values()]
    # The lower median keeps one scheme, such as the singular vectors, from speaking for all.
    typical = np.sort(each, axis=0)[(len(each) - 1) // 2]
    return xr.Dataset(
        {
            name: (("probed_lead", "probed_variable"), values, {"long_name": long_name})
            for (name, long_name), values in zip(_MEASURES.items(), typical, strict=True)
        }
    )


def objection(measures: xr.Dataset) -> str | None:
    """A warning from the result of `measure_leads`; None if some lead suits some variable."""
    growth, error_growth, response, saturation = (measures[name].values for name in _MEASURES)
    # A weak response alone is not enough: fast variables make a model forget the size of small
    # perturbations while it still has skill. It is NaN where no delta gives any spread.
    too_long = ~(response >= _LEAST_RESPONSE) & (saturation > _MOST_SATURATION)
    too_short = (growth < _LEAST_SPREAD_GROWTH) & ~(error_growth >= _LEAST_ERROR_GROWTH) & ~too_long
    if not (too_long | too_short).all():
        return None
    if too_long.all():
        return (
            "delta='auto' chose at a lead that is too long: the error has saturated and the spread "
            "hardly depends on delta, so the choice is left to chance. Give a shorter lead=, at "
            "which the forecasts still have skill."
        )
    short = (
        "delta='auto' chose at a lead that is too short: the error has hardly grown, and the "
        f"spread is only {growth[too_short].max():.2f} times that at the start, so the choice may "
        "not suit longer forecasts. Give a longer lead=, at which the error has doubled"
    )
    return short + (" but has not saturated, as it has elsewhere here." if too_long.any() else ".")
