"""From the scores of single forecasts to means, paired differences and their intervals."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._kernels.bootstrap import RESAMPLES
from .._metadata.attributes import stamp
from ._intervals import as_variables, blocks_of, compared, estimate_of, resampled_means
from ._scoring import USUAL_SCORES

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


def _averaged(scores: xr.Dataset, name: str) -> xr.DataArray:
    """A score of each forecast, raised to the power in which it is averaged."""
    return scores[f"each_{name}"].astype(np.float64) ** _described(name)[1]


def _longest_block(scores: xr.Dataset, *names: str) -> int:
    return max(int(blocks_of(_averaged(scores, name), "forecast").max()) for name in names)


def resampled_scores(scores: xr.Dataset, *names: str, block: int | None = None) -> xr.Dataset:
    """The `resampled_means` of these scores, from the Dataset that holds their ``each_<name>``.

    They share one block length, so that they may be combined. Select what is needed beforehand,
    since the most persistent series sets that length.
    """
    block, means = block or _longest_block(scores, *names), {}
    for name in names:
        power = _described(name)[1]
        means[name] = resampled_means(_averaged(scores, name), "forecast", block) ** (1 / power)
    return xr.Dataset(means)


def resampled_ratio(scores: xr.Dataset, block: int | None = None) -> xr.DataArray:
    """The resamples of spread over error. It is NaN without an error, as at a hindcast's lead 0."""
    means = resampled_scores(scores, "spread", "rmse", block=block)
    return means["spread"] / means["rmse"].where(means["rmse"] > 0)


def _ratio(scores: xr.Dataset) -> xr.DataArray:
    """The estimate of spread over error.

    As for the means, each delta, variable and lead has a block length of its own: the longer of
    those of its spread and its error.
    """
    spread, error = (blocks_of(_averaged(scores, name), "forecast") for name in ("spread", "rmse"))
    blocks = spread.where(spread > error, error)
    first, *others = np.unique(blocks).tolist()
    ratio = estimate_of(resampled_ratio(scores, first))
    for block in others:
        ratio = ratio.where(blocks != block, estimate_of(resampled_ratio(scores, block)))
    return ratio


def binned_by_spread(scores: xr.Dataset, bins: int = 10) -> xr.DataArray:
    """Resampled error and spread, along ``statistic``, in equally full bins of the spread."""
    spread = scores["each_spread"]
    axis = spread.get_axis_num("forecast")
    rank = spread.copy(data=spread.values.argsort(axis).argsort(axis))
    inside = rank * bins // spread.sizes["forecast"] == xr.DataArray(np.arange(bins), dims="bin")
    squares = scores[["each_rmse", "each_spread"]].to_dataarray("statistic") ** 2
    block = _longest_block(scores, "rmse", "spread")
    # To each bin, the forecasts of the other bins are gaps.
    means = resampled_means(squares.where(inside), "forecast", block)
    # The resamples of a bin that lies within one block are all alike, so it gets no interval.
    filled_blocks = inside.coarsen(forecast=block, boundary="pad").max().sum("forecast")
    is_plain_mean = xr.DataArray(np.arange(means.sizes["resample"]) == 0, dims="resample")
    means = means.where((filled_blocks > 1) | is_plain_mean)
    return (means**0.5).assign_coords(statistic=["error", "spread"])


def join(pieces: Iterable[xr.Dataset]) -> xr.Dataset:
    """The scores of all forecasts, as ``each_<score>``, and the summed rank counts."""
    loaded = list(pieces)
    stored = [str(name) for name, score in loaded[0].items() if "forecast" in score.dims]
    # The usual scores come first, in their usual order, and then the further ones.
    names = [name for name in USUAL_SCORES if name in stored]
    names += [name for name in stored if name not in (*USUAL_SCORES, "diverged")]
    each = xr.concat([piece[names] for piece in loaded], "forecast")
    for name in names:
        each[name].attrs = {"long_name": f"{_described(name)[0]}, for each forecast"}
    counts = xr.concat([piece["rank_count"] for piece in loaded], "piece").sum("piece")
    # Pieces of the first release do not say whether the filter diverged. If there are such, the
    # result says so only where another piece has a divergence to report, and is NaN for them.
    known = [piece["diverged"] for piece in loaded if "diverged" in piece]
    if len(known) == len(loaded) or any(diverged.any() for diverged in known):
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
    # A scheme's deltas are padded with NaN, and one that has no delta has only NaN.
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
    """Add the means, their intervals, and the differences between schemes.

    Unlike `compare`, this does not warn of too few independent forecasts: a small trial run is an
    ordinary use of an experiment.
    """
    names = [str(name).removeprefix("each_") for name in each if str(name).startswith("each_")]
    means: dict[str, xr.DataArray] = {}
    differences: dict[str, xr.DataArray] = {}
    for name in names:
        long_name, power = _described(name)
        mean, difference = compared(each[f"each_{name}"], power)
        means |= as_variables(name, mean, long_name)
        if "lead" in mean.dims:
            text = f"difference in {long_name}"
            differences |= as_variables(f"{name}_difference", difference, text)
    variables = means | as_variables("ratio", _ratio(each), "spread over error") | differences
    result = xr.Dataset(variables | dict(each.data_vars), attrs=each.attrs)
    for name, long_name in _COORDS.items():
        result[name].attrs = {"long_name": long_name}
    return stamp(result, "bootstrap", resamples=RESAMPLES)
