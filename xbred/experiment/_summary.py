"""From the scores of single forecasts to means, paired differences and their intervals."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._kernels.bootstrap import RESAMPLES, block_means
from .._metadata.attributes import stamp
from ._scoring import USUAL_SCORES

_BLOCK = 10  # forecasts
OBJECTION = "warning"  # the attribute of chosen_delta that says why its leads are unfit

_COORDS = {
    "scheme": "ensemble scheme",
    "versus": "scheme that is subtracted",
    "variable": "scored variable",
    "delta": "perturbation size",
    "bound": "end of the 95% interval",
    "forecast": "number of the forecast",
}


def _described(name: str) -> tuple[str, int]:
    """A score's long name, and the power in which it is averaged."""
    return USUAL_SCORES.get(name, (name.replace("_", " "), 1))


def resampled_means(values: xr.DataArray, dim: str, block: int = _BLOCK) -> xr.DataArray:
    """Block-bootstrap means along ``resample``; the first is the plain mean.

    Arrays of one length get the same resamples, so that their differences are paired.
    """
    values = values.transpose(..., dim)
    means = block_means(values.values, max(1, min(block, values.sizes[dim] // 10)))
    coords = {name: coord for name, coord in values.coords.items() if dim not in coord.dims}
    return xr.DataArray(means, coords, [*values.dims[:-1], "resample"])


def resampled_score(scores: xr.Dataset, name: str) -> xr.DataArray:
    """`resampled_means` of a score, given the Dataset that holds ``each_<name>``."""
    power = _described(name)[1]
    return resampled_means(scores[f"each_{name}"] ** power, "forecast") ** (1 / power)


def binned_by_spread(scores: xr.Dataset, bins: int = 10) -> xr.DataArray:
    """Resampled error and spread, along ``statistic``, in equally full bins of the spread."""
    spread = scores["each_spread"]
    rank = spread.copy(
        data=spread.values.argsort(spread.get_axis_num("forecast")).argsort(
            spread.get_axis_num("forecast")
        )
    )
    inside = rank * bins // spread.sizes["forecast"] == xr.DataArray(np.arange(bins), dims="bin")
    squares = scores[["each_rmse", "each_spread"]].to_dataarray("statistic") ** 2
    means = resampled_means(squares * inside, "forecast") / resampled_means(inside, "forecast")
    return (means**0.5).assign_coords(statistic=["error", "spread"])


def estimate(name: str, resamples: xr.DataArray, long_name: str) -> dict[str, xr.DataArray]:
    """A value as ``name``, and its 95% percentile interval as ``name_interval``."""
    interval = resamples.isel(resample=slice(1, None)).quantile(
        [0.025, 0.975], "resample", skipna=False
    )
    interval = interval.rename(quantile="bound").assign_coords(bound=["lower", "upper"])
    return {
        name: resamples.isel(resample=0).assign_attrs(long_name=long_name),
        f"{name}_interval": interval.transpose(..., "bound").assign_attrs(
            long_name=f"95% interval of the {long_name}"
        ),
    }


def join(pieces: Iterable[xr.Dataset]) -> xr.Dataset:
    """The scores of all forecasts, as ``each_<score>``, and the summed rank counts."""
    loaded = list(pieces)
    own = [str(name) for name, score in loaded[0].items() if "forecast" in score.dims]
    names = [
        name for name in USUAL_SCORES | dict.fromkeys(own) if name in own and name != "diverged"
    ]
    each = xr.concat([piece[names] for piece in loaded], "forecast")
    for name in names:
        each[name].attrs = {"long_name": f"{_described(name)[0]}, for each forecast"}
    counts = xr.concat([piece["rank_count"] for piece in loaded], "piece").sum("piece")
    known = [piece["diverged"] for piece in loaded if "diverged" in piece]  # older ones do not say
    if len(known) == len(loaded) or any(own.any() for own in known):
        flags = [piece.get("diverged", np.nan * piece["analysis_error"]) for piece in loaded]
        attrs = {"long_name": "whether the filter had diverged by the start", "units": "1"}
        each["diverged"] = "forecast", np.concatenate(flags, dtype=float), attrs
    return (
        each.rename_vars({name: f"each_{name}" for name in names})
        .assign(
            rank_count=counts.drop_attrs(deep=False).assign_attrs(
                long_name="rank count", units="1"
            ),
            model_runs=loaded[0]["model_runs"].assign_attrs(
                long_name="states kept running", units="1"
            ),
        )
        .assign_coords(forecast=np.arange(each.sizes["forecast"], dtype=np.int32))
    )


def _warn_of_choice(scores: xr.Dataset) -> None:
    """Warn once of unfit leads and of a best delta at an end, since one may cause the other."""
    objection = scores["chosen_delta"].attrs.get(OBJECTION)
    tried = scores["tried_delta"].values
    best = np.nan_to_num(scores["tried_crps"].values, nan=np.inf).argmin(axis=1)
    last = np.isfinite(tried).sum(axis=1) - 1
    if (at_end := (last >= 0) & ((best == 0) | (best == last))).any():
        guess = "The lead may be too short or long to tell sizes apart, or the forecasts too few."
        warn(
            f"For {listing(scores['scheme'].values[at_end])}, the best delta is at an end of those "
            "that were tried; see the result's tried_crps. " + (objection or guess)
        )
    elif objection:
        warn(objection)


def warned(scores: xr.Dataset) -> xr.Dataset:
    """The scores, with a warning if they rest on a diverged filter or a doubtful search."""
    if count := int(scores["diverged"].sum()) if "diverged" in scores else 0:
        warn(
            f"The filter had diverged at {count} of {scores.sizes['forecast']} starts; see the "
            "result's diverged. Raise inflation= or members= in Observing."
        )
    if "tried_delta" in scores:
        _warn_of_choice(scores)
    return scores


def with_choice(scores: xr.Dataset, choice: xr.Dataset) -> xr.Dataset:
    """The scores of schemes that each have their own delta, and how those were chosen."""
    return scores.isel(delta=0, drop=True).assign(choice.variables).set_coords("end")


def summarise(each: xr.Dataset) -> xr.Dataset:
    """Add the means, their intervals, and the differences between schemes."""
    names = [str(name)[len("each_") :] for name in each if str(name).startswith("each_")]
    resamples = {name: resampled_score(each, name) for name in names}
    variables: dict[str, xr.DataArray] = {}
    for name in names:
        variables |= estimate(name, resamples[name], _described(name)[0])
    # At lead 0 a hindcast has no error.
    ratio = resamples["spread"] / resamples["rmse"].where(resamples["rmse"] > 0)
    variables |= estimate("ratio", ratio, "spread over error")
    for name in (name for name in names if "lead" in resamples[name].dims):
        difference = resamples[name] - resamples[name].rename(scheme="versus")
        difference = difference.transpose("scheme", "versus", ...)
        text = f"difference in {_described(name)[0]}"
        variables |= estimate(f"{name}_difference", difference, text)
    result = xr.Dataset(variables | dict(each.data_vars), attrs=each.attrs)
    for name, long_name in _COORDS.items():
        result[name].attrs = {"long_name": long_name}
    return stamp(result, "bootstrap", resamples=RESAMPLES, block=_BLOCK)
