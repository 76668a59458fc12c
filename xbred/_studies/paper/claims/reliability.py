"""Claims about reliability. They are of X at lead 1.5 unless they say otherwise."""

from collections.abc import Iterator

import xarray as xr

from ....experiment._summary import binned_by_spread, resampled_score
from ...tables import Measured
from ..setup import LARGE, LEADS, MODEL, PAPER_SCHEMES, SMALL
from .verdicts import Claim, Results, above, below, claim, gap

# What 20 members give if the truth is one like them. The spread has ddof=0.
_MEMBERS = 20
_PERFECT = ((_MEMBERS - 1) / (_MEMBERS + 1)) ** 0.5
_CHANCE = 2 / (_MEMBERS + 1)


def _ratio(scores: xr.Dataset) -> xr.DataArray:
    return resampled_score(scores, "spread") / resampled_score(scores, "rmse")


def _dispersion(scores: xr.Dataset) -> Iterator[Claim]:
    outliers = resampled_score(scores, "outliers")
    least = outliers.sel(delta=SMALL, lead=1.5).min("scheme")
    yield claim(f"Outliers at δ {SMALL}, least over the schemes", above(_CHANCE), least)
    ratio, outliers = _ratio(scores).sel(delta=LARGE), outliers.sel(delta=LARGE)
    most = ratio.sel(scheme="BV", lead=slice(0.25, None)).max("lead")
    yield claim(
        f"Spread over error of BVs at δ {LARGE}, most over the leads", below(_PERFECT), most
    )
    for scheme in PAPER_SCHEMES:
        more, less = (above, below) if scheme == "RDBV" else (below, above)
        mean, own = ratio.sel(scheme=scheme, lead=LEADS).mean("lead"), outliers.sel(scheme=scheme)
        yield claim(
            f"Spread over error of {scheme}s at δ {LARGE}, leads 1 to 2", more(_PERFECT), mean
        )
        yield claim(f"Outliers of {scheme}s at δ {LARGE}", less(_CHANCE), own.sel(lead=1.5))
        if scheme != "BV":
            yield claim("The same: lead 1 minus lead 2", less(0), own.sel(lead=1) - own.sel(lead=2))


def _perfect_in_bins(scores: xr.Dataset, spread: xr.DataArray) -> xr.DataArray:
    """Spread over error of a perfect ensemble, in bins that have this spread.

    Sorting by the spread also sorts by its sampling noise, which the error does not share. That
    noise is taken for independent sectors, and regressed out of the spread's logarithm.
    """
    logs = xr.ufuncs.log(scores["each_spread"])
    noise = 1 / (2 * (_MEMBERS - 1) * MODEL.K)
    luck = (noise / logs.var("forecast")).clip(max=1)
    return xr.DataArray(
        _PERFECT * xr.ufuncs.exp(luck * (xr.ufuncs.log(spread) - logs.mean("forecast")))
    )


def _by_spread(scores: xr.Dataset) -> Iterator[Claim]:
    scores = scores.sel(delta=LARGE, lead=1.5)
    error, spread = (binned_by_spread(scores).sel(statistic=name) for name in ("error", "spread"))
    share = spread / error / _perfect_in_bins(scores, spread)
    yield claim(
        "Spread over error of BVs, as a share of the perfect value, most over ten bins of spread",
        below(1),
        share.sel(scheme="BV").max("bin"),
    )
    yield claim(
        "That share's mean distance from 1 in those bins: SPBV minus RDBV",
        above(0),
        gap(abs(share - 1).mean("bin"), "SPBV", "RDBV"),
    )


def _central_peak(scores: xr.Dataset) -> Claim:
    """A peak is taken as a tenth above its neighbours."""
    counts = scores["piece_rank_count"].sel(scheme="BV", delta=LARGE, lead=1.5)
    centre = _MEMBERS // 2
    neighbours = counts.isel(rank=[centre - 2, centre - 1, centre + 1, centre + 2]).mean("rank")
    return (
        f"Central rank of BVs at δ {LARGE}, over its four neighbours",
        above(1.1),
        Measured.of_mean(counts.isel(rank=centre) / neighbours),
    )


def _at_all_sizes(sweep: xr.Dataset) -> Iterator[Claim]:
    """Reliable is taken as perfect to a tenth in spread over error, and to a half in outliers."""
    late = sweep.sel(lead=2)
    for text, share, slack in (
        ("Spread over error", _ratio(late) / _PERFECT, 0.1),
        ("Outliers", resampled_score(late, "outliers") / _CHANCE, 0.5),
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
    yield _central_peak(results["scores"])
    yield from _at_all_sizes(results["sweep"])
