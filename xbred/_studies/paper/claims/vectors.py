"""Claims about the diversity and the make-up of bred vectors."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ....experiment._intervals import resampled_means
from ...tables import Measured
from ..setup import LARGE, SMALL
from .verdicts import Claim, Results, about, above, below, claim, exactly, gap, same

_COLLAPSED = 1.1  # no dimension is below 1, so "above 1" could not fail


def dimensions(dimension: xr.DataArray) -> Iterator[Claim]:
    """The claims about ensemble dimensions, from their resamples by scheme and delta."""
    for scheme, paper, end in (
        ("BV", exactly("1.00"), 0.7),
        ("SPBV", about(12), 0.7),
        ("RDBV", exactly("19.64"), 5.5),
    ):
        of_scheme = dimension.sel(scheme=scheme)
        yield claim(f"Dimension of 20 {scheme}s at δ {SMALL}", paper, of_scheme.sel(delta=SMALL))
        yield claim(
            f"The same, mean over δ below {end}",
            paper,
            of_scheme.isel(delta=of_scheme["delta"] < end).mean("delta"),
        )
    bred = dimension.sel(scheme="BV")
    yield claim(f"Dimension of 20 BVs at δ {LARGE}", above(_COLLAPSED), bred.sel(delta=LARGE))
    # A delta is known only to within its neighbours in the sweep. Padding gives the ends
    # neighbours too, and shifts the indices by one.
    curve, deltas = bred.isel(resample=0).values, np.pad(bred["delta"].values, 1, mode="edge")
    last, peak = np.flatnonzero(curve < _COLLAPSED).max(initial=0) + 1, np.argmax(curve) + 1
    yield (
        f"Last δ with a BV dimension below {_COLLAPSED}",
        about(0.7),
        Measured(*deltas[[last, last, last + 1]]),
    )
    yield (
        "δ at which the BV dimension peaks",
        about(5.5),
        Measured(*deltas[[peak, peak - 1, peak + 1]]),
    )
    excess = gap(dimension, "SPBV", "BV").sel(delta=slice(None, 5.5)).min("delta")
    yield claim("SPBV minus BV dimension, least over δ up to 5.5", above(0), excess)
    fall = (dimension.sel(delta=5.5) - dimension.sel(delta=10)).min("scheme")
    yield claim("Fall of the dimension from δ 5.5 to 10, least over the schemes", above(0), fall)


def vectors(results: Results) -> Iterator[Claim]:
    """Ensemble dimensions, and the slow and fast parts."""
    means = {name: resampled_means(values, "sample") for name, values in results["vectors"].items()}
    yield from dimensions(means["dimension"])
    by_sigma = means["dimension_by_sigma"].sel(paper_delta=SMALL)
    saturation = by_sigma.sel(noise_sigma=20) / by_sigma.sel(noise_sigma=5)
    yield claim("SPBV dimension at σ 20 over that at σ 5", same(), saturation)
    largest = xr.ufuncs.log10(means["largest_slow"].sel(delta=SMALL))
    yield claim(f"Largest slow component at δ {SMALL}, as a power of ten", exactly("-3"), largest)
    share = 100 * means["slow_share"]
    most = share.sel(delta=slice(None, 5)).max("delta")
    yield claim("Slow share of the squared size, most over δ below 5.5 (%)", below(0.2), most)
    yield claim("Slow share of the squared size at δ 5.5 (%)", about(4), share.sel(delta=5.5))
    growth = means["fast_size"].sel(delta=10) / means["fast_size"].sel(delta=4.5)
    yield claim("Fast size at δ 10 over that at δ 4.5 (saturation)", same(), growth)
    variance, mean = means["log_variance"].sel(delta=SMALL), means["log_mean"].sel(delta=0.7)
    yield claim(f"Variance of the logarithm at δ {SMALL}", about(9), variance)
    yield claim("Mean of the logarithm at δ 0.7", about(-8), mean)
