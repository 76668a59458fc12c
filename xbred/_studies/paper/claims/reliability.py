"""Claims about reliability. They are of X at lead 1.5 unless they say otherwise."""

from collections.abc import Iterator

import xarray as xr

from ....experiment._intervals import resampled_means
from ....experiment._summary import binned_by_spread, resampled_ratio, resampled_scores
from ...perfect import PERFECT_RATIO, perfect_outliers, perfect_ranks
from ..setup import LARGE, LEADS, MODEL, PAIRS, PAPER_SCHEMES, SMALL
from .verdicts import Claim, Results, above, below, claim, gap

_PERFECT_OUTLIERS = perfect_outliers(PAIRS)


def _outliers(scores: xr.Dataset) -> xr.DataArray:
    return resampled_scores(scores, "outliers")["outliers"]


def _dispersion(scores: xr.Dataset) -> Iterator[Claim]:
    """The claims that RDBVs of the large delta have too much spread, and all others too little."""
    least = _outliers(scores.sel(delta=SMALL, lead=1.5)).min("scheme")
    yield claim(f"Outliers at δ {SMALL}, least over the schemes", above(_PERFECT_OUTLIERS), least)
    large = scores.sel(delta=LARGE)
    most = resampled_ratio(large.sel(scheme="BV", lead=slice(0.25, None))).max("lead")
    yield claim(
        f"Spread over error of BVs at δ {LARGE}, most over the leads", below(PERFECT_RATIO), most
    )
    for scheme in PAPER_SCHEMES:
        # More spread means fewer outliers, so the two bounds face opposite ways.
        ratio_is, outliers_are = (above, below) if scheme == "RDBV" else (below, above)
        of_scheme = large.sel(scheme=scheme, lead=LEADS)
        ratio, outliers = resampled_ratio(of_scheme).mean("lead"), _outliers(of_scheme)
        yield claim(
            f"Spread over error of {scheme}s at δ {LARGE}, leads 1 to 2",
            ratio_is(PERFECT_RATIO),
            ratio,
        )
        yield claim(
            f"Outliers of {scheme}s at δ {LARGE}",
            outliers_are(_PERFECT_OUTLIERS),
            outliers.sel(lead=1.5),
        )
        if scheme != "BV":
            change = outliers.sel(lead=1) - outliers.sel(lead=2)
            yield claim("The same: lead 1 minus lead 2", outliers_are(0), change)


def _perfect_in_bins(scores: xr.Dataset, spread: xr.DataArray) -> xr.DataArray:
    """Spread over error of a perfect ensemble, in bins that have this spread.

    Sorting by the spread also sorts by its sampling noise, which the error does not share. That
    noise is taken for independent sectors, and regressed out of the spread's logarithm.
    """
    logs = xr.ufuncs.log(scores["each_spread"])
    # The logarithm of the RMS of m normal numbers has the variance 1 / (2 m). A pair is one number.
    noise = 1 / (2 * PAIRS * MODEL.K)
    luck = (noise / logs.var("forecast")).clip(max=1)
    return xr.DataArray(
        PERFECT_RATIO * xr.ufuncs.exp(luck * (xr.ufuncs.log(spread) - logs.mean("forecast")))
    )


def _by_spread(scores: xr.Dataset) -> Iterator[Claim]:
    """The claims about spread against error, in bins of the spread."""
    scores = scores.sel(delta=LARGE, lead=1.5)
    binned = binned_by_spread(scores)
    error, spread = (binned.sel(statistic=name) for name in ("error", "spread"))
    share = spread / error / _perfect_in_bins(scores, spread)
    yield claim(
        "Spread over error of BVs, as a share of the perfect value, most over ten bins of spread",
        below(1),
        share.sel(scheme="BV").max("bin", skipna=False),
    )
    yield claim(
        "That share's mean distance from 1 in those bins: SPBV minus RDBV",
        above(0),
        gap(abs(share - 1).mean("bin", skipna=False), "SPBV", "RDBV"),
    )


def _central_peak(scores: xr.Dataset) -> Iterator[Claim]:
    """The claims that the BVs' ranks have a central peak, and that the pairs cause it.

    A peak is taken as a tenth above its neighbours. Pairs alone account for it if the middle rank
    is no more frequent than in a perfect ensemble of pairs.
    """
    by_piece = scores["piece_rank_count"].sel(scheme="BV", delta=LARGE, lead=1.5)
    counts = resampled_means(by_piece, "piece", block=1)  # The pieces are independent.
    middle = counts.isel(rank=PAIRS, drop=True)
    neighbours = counts.isel(rank=[PAIRS - 2, PAIRS - 1, PAIRS + 1, PAIRS + 2]).mean("rank")
    yield claim(
        f"Central rank of BVs at δ {LARGE}, over its four neighbours (2 for perfect pairs)",
        above(1.1),
        middle / neighbours,
    )
    yield claim(
        "Frequency of that rank, against what perfect pairs account for",
        below(perfect_ranks(PAIRS)[PAIRS]),
        middle / counts.sum("rank"),
    )


def _at_all_sizes(sweep: xr.Dataset) -> Iterator[Claim]:
    """Reliable is taken as perfect to a tenth in spread over error, and to a half in outliers."""
    late = sweep.sel(lead=2)
    for text, share, slack in (
        ("Spread over error", resampled_ratio(late) / PERFECT_RATIO, 0.1),
        ("Outliers", _outliers(late) / _PERFECT_OUTLIERS, 0.5),
    ):
        for scheme in ("SPBV", "RDBV"):
            yield claim(
                f"{text} of {scheme}s at lead 2: relative miss of the perfect value, most over δ",
                below(slack),
                abs(share.sel(scheme=scheme) - 1).max("delta"),
            )


def reliability(results: Results) -> Iterator[Claim]:
    """Spread against error, and ranks."""
    yield from _dispersion(results["scores"])
    yield from _by_spread(results["scores"])
    yield from _central_peak(results["scores"])
    yield from _at_all_sizes(results["sweep"])
