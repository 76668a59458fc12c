"""Claims about the forecasts. They are of X at lead 1.5 unless they say otherwise."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import xarray as xr

from ..._summary import binned_by_spread, resampled_score
from ..setup import LARGE, LEADS, PAPER_SCHEMES, SMALL
from .verdicts import Claim, Results, about, above, below, claim, gap

_CHANCE = round(2 / 21, 3)  # that the truth lies outside 20 members like it


def _at_equal_spread(error: xr.DataArray, spread: xr.DataArray) -> xr.DataArray:
    """Each scheme's error at the delta that gives the spread of the large RDBVs."""
    return xr.apply_ufunc(
        lambda target, x, y: np.interp(target, np.maximum.accumulate(x), y, np.nan, np.nan),
        spread.sel(scheme="RDBV", delta=LARGE, drop=True),
        spread,
        error,
        input_core_dims=[[], ["delta"], ["delta"]],
        vectorize=True,
    )


def skill(results: Results) -> Iterator[Claim]:
    """The order of the schemes, and how it changes with delta."""
    names = {"rmse": "Error", "crps": "CRPS", "spread": "Spread"}
    scores = {name: resampled_score(results["scores"], name) for name in names}
    for name, text in names.items():
        paper, score = (
            below(0) if name == "spread" else above(0),
            scores[name].sel(delta=SMALL, lead=1.5),
        )
        for first, second in pairwise(PAPER_SCHEMES):
            yield claim(
                f"{text} at δ {SMALL}: {first} minus {second}", paper, gap(score, first, second)
            )
    crps, gain = (gap(scores[name], "BV", "SPBV") for name in ("crps", "rmse"))
    yield claim(
        f"CRPS at δ {SMALL}, lead 1: BV minus SPBV", above(0), crps.sel(delta=SMALL, lead=1)
    )
    best = gain.sel(delta=SMALL, lead=1.5)
    yield claim(
        "Gain in error of SPBVs over BVs: lead 1.5 minus lead 1",
        above(0),
        best - gain.sel(delta=SMALL, lead=1),
    )
    yield claim(
        f"The same gain: δ {SMALL} minus δ {LARGE}",
        above(0),
        best - gain.sel(delta=LARGE, lead=1.5),
    )

    error, spread = (
        resampled_score(results["sweep"], name).sel(lead=1.5) for name in ("rmse", "spread")
    )
    lead = gap(spread, "SPBV", "BV")
    yield claim(
        "SPBV minus BV spread: δ 0.5 minus δ 1.5",
        above(0),
        lead.sel(delta=0.5) - lead.sel(delta=1.5),
    )
    rise = (error.sel(delta=10) - error.sel(delta=5.5)).min("scheme")
    yield claim("Rise of the error from δ 5.5 to 10, least over the schemes", above(0), rise)
    for text, score in (("Error", error.sel(delta=10)), ("Spread", spread.sel(delta=10))):
        yield claim(
            f"{text} at δ 10: BV over RDBV",
            about(1),
            score.sel(scheme="BV") / score.sel(scheme="RDBV"),
        )
    level = _at_equal_spread(error, spread)
    for first, second in pairwise(PAPER_SCHEMES):
        yield claim(
            f"Error at equal spread: {first} minus {second}", above(0), gap(level, first, second)
        )


def reliability(results: Results) -> Iterator[Claim]:
    """Spread against error, and outliers."""
    spread, error, outliers = (
        resampled_score(results["scores"], name) for name in ("spread", "rmse", "outliers")
    )
    least = outliers.sel(delta=SMALL, lead=1.5).min("scheme")
    yield claim(f"Outliers at δ {SMALL}, least over the schemes", above(_CHANCE), least)
    ratio, outliers = (spread / error).sel(delta=LARGE), outliers.sel(delta=LARGE)
    most = ratio.sel(scheme="BV", lead=slice(0.25, None)).max("lead")
    yield claim(f"Spread over error of BVs at δ {LARGE}, most over the leads", below(1), most)
    for scheme in PAPER_SCHEMES:
        more, less = (above, below) if scheme == "RDBV" else (below, above)
        mean, own = ratio.sel(scheme=scheme, lead=LEADS).mean("lead"), outliers.sel(scheme=scheme)
        yield claim(f"Spread over error of {scheme}s at δ {LARGE}, leads 1 to 2", more(1), mean)
        yield claim(f"Outliers of {scheme}s at δ {LARGE}", less(_CHANCE), own.sel(lead=1.5))
        if scheme != "BV":
            yield claim("The same: lead 1 minus lead 2", less(0), own.sel(lead=1) - own.sel(lead=2))
    binned = binned_by_spread(results["scores"].sel(delta=LARGE, lead=1.5))
    ratio = binned.sel(statistic="spread") / binned.sel(statistic="error")
    yield claim(
        "Spread over error of BVs, most over ten bins of spread",
        below(1),
        ratio.sel(scheme="BV").max("bin"),
    )
    miss = abs(ratio - 1).mean("bin")
    yield claim(
        "Its mean distance from 1 in those bins: SPBV minus RDBV",
        above(0),
        gap(miss, "SPBV", "RDBV"),
    )
