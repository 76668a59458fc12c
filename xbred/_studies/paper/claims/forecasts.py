"""Claims about skill. They are of X at lead 1.5 unless they say otherwise."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import xarray as xr

from ....experiment._summary import resampled_scores
from ..setup import LARGE, PAPER_SCHEMES, SMALL
from .verdicts import Claim, Results, above, below, claim, gap, same


def _at_equal_spread(error: xr.DataArray, spread: xr.DataArray) -> xr.DataArray:
    """Each scheme's error at the delta that gives the spread of the large RDBVs."""
    # Interpolation needs a spread that never falls with delta, and gives NaN outside its range.
    return xr.apply_ufunc(
        lambda target, x, y: np.interp(target, np.maximum.accumulate(x), y, np.nan, np.nan),
        spread.sel(scheme="RDBV", delta=LARGE, drop=True),
        spread,
        error,
        input_core_dims=[[], ["delta"], ["delta"]],
        vectorize=True,
    )


def same_when_large(text: str, score: xr.DataArray) -> Iterator[Claim]:
    """The claim that the schemes' curves coincide beyond delta 5.5."""
    large = score.isel(delta=score["delta"] > 5.5)
    widest = (large.max("scheme") / large.min("scheme")).max("delta")
    yield claim(f"{text} beyond δ 5.5: highest over lowest scheme, most over δ", same(), widest)


def skill(results: Results) -> Iterator[Claim]:
    """The order of the schemes, and how it changes with delta."""
    names = {"rmse": "Error", "crps": "CRPS", "spread": "Spread"}
    scores = resampled_scores(results["scores"].sel(lead=[1, 1.5]), *names)
    for name, text in names.items():
        paper = below(0) if name == "spread" else above(0)
        score = scores[name].sel(delta=SMALL, lead=1.5)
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

    sweep = resampled_scores(results["sweep"].sel(lead=1.5), "rmse", "spread")
    error, spread = sweep["rmse"], sweep["spread"]
    excess = gap(spread, "SPBV", "BV")
    yield claim(
        "SPBV minus BV spread: δ 0.5 minus δ 1.5",
        above(0),
        excess.sel(delta=0.5) - excess.sel(delta=1.5),
    )
    rise = (error.sel(delta=10) - error.sel(delta=5.5)).min("scheme")
    yield claim("Rise of the error from δ 5.5 to 10, least over the schemes", above(0), rise)
    yield from same_when_large("Error", error)
    yield from same_when_large("Spread", spread)
    level = _at_equal_spread(error, spread)
    for first, second in pairwise(PAPER_SCHEMES):
        yield claim(
            f"Error at equal spread: {first} minus {second}", above(0), gap(level, first, second)
        )
