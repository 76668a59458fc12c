"""Claims about the model, and about how perturbations point and grow."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ....experiment._intervals import resampled_means
from ....experiment._summary import resampled_scores
from ...tables import Measured
from ..setup import SMALL
from .verdicts import Claim, Results, about, above, below, claim, exactly, gap

_INDEX = "lyapunov_index"
_RANDOM = round(np.sqrt(2 / (np.pi * 300)), 3)  # mean |cosine| of a random vector in 300 dimensions


def model(results: Results) -> Iterator[Claim]:
    """The climate, the spectrum and the filter."""
    climate = results["climate"]
    for name, text, values in (
        ("variance", "Climatic variance", ("31.62", "0.1061")),
        ("e_folding", "e-folding time", ("0.1705", "0.0345")),
    ):
        means = resampled_means(climate[name], "stretch", block=1)
        for variable, value in zip("XY", values, strict=True):
            yield claim(f"{text} of {variable}", exactly(value), means.sel(variable=variable))
    # The exponents are no means of stored samples, and bring their own standard error.
    exponents, reach = climate["exponents"].values, 2 * climate["standard_error"].values
    bounds = (exponents, exponents - reach, exponents + reach)
    yield "Largest Lyapunov exponent", exactly("18.29"), Measured(*(x[0] for x in bounds))
    yield "Positive exponents", exactly("72"), Measured(*(float((x > 0).sum()) for x in bounds))
    # The true error is no test: the reading of the noise was inferred from it.
    spread = resampled_scores(results["scores"], "analysis_spread")["analysis_spread"]
    yield claim("Root of the trace of the analysis covariance", exactly("0.103"), spread)


def _over(cosines: xr.DataArray, first: int, last: int) -> xr.DataArray:
    """The mean projection on the Lyapunov vectors from ``first`` to ``last``."""
    return cosines.sel({_INDEX: slice(first, last)}).mean(_INDEX)


def projections(results: Results) -> Iterator[Claim]:
    """Projections on Lyapunov vectors, at the small delta unless a claim says otherwise."""
    backward, covariant, flow = (
        resampled_means(results["dynamics"][name], "sample")
        for name in ("backward", "covariant", "flow")
    )
    small = backward.sel(delta=SMALL)
    bred = small.sel(scheme="BV")
    yield claim(
        "BVs on backward vectors 1 to 3, against a random vector", above(_RANDOM), _over(bred, 1, 3)
    )
    yield claim(
        "BVs on backward vectors 4 to 100, against the same", below(_RANDOM), _over(bred, 4, 100)
    )
    large = _over(backward.sel(delta=1.5, scheme="BV"), 1, 3)
    yield claim("BVs at δ 1.5 on backward vectors 1 to 3, against the same", about(_RANDOM), large)
    for first, second in (("BV", "SPBV"), ("SPBV", "RDBV")):
        yield claim(
            f"On backward vectors 1 to 3: {first} minus {second}",
            above(0),
            gap(_over(small, 1, 3), first, second),
        )
    small = covariant.sel(delta=SMALL)
    yield claim(
        "SPBVs on covariant vectors 1 to 3", about(1), _over(small.sel(scheme="SPBV"), 1, 3)
    )
    for scheme, last in (("BV", 30), ("SPBV", 9)):
        yield claim(
            f"On covariant vectors 4 to {last}: {scheme} minus RDBV",
            above(0),
            gap(_over(small, 4, last), scheme, "RDBV"),
        )
    neutral = flow.idxmax(_INDEX)
    yield claim("Index of the covariant vector along the flow", exactly("72"), neutral)
    peak = covariant.sel({_INDEX: int(neutral[0])}) / _over(covariant, 60, 85)
    for scheme, delta in (("BV", SMALL), ("SPBV", SMALL), ("RDBV", 10)):
        yield claim(
            f"{scheme}s at δ {delta} on that vector, over vectors 60 to 85",
            above(1),
            peak.sel(scheme=scheme, delta=delta),
        )


def logarithms(results: Results) -> Iterator[Claim]:
    """The first 0.15 time units of growth from the small delta."""
    early = results["dynamics"].sel(mvl_delta=SMALL, lead=slice(0, 0.15))
    mean, variance = (
        resampled_means(early[name], "start") for name in ("log_mean", "log_variance")
    )
    slope = (mean.sel(lead=0.15) - mean.sel(lead=0)) / 0.15
    yield claim(
        f"Growth rate of the mean up to lead 0.15, BVs at δ {SMALL}",
        about(18.29),
        slope.sel(scheme="BV"),
    )
    least = variance.min("lead")
    for scheme, paper in (("BV", about(9)), ("SPBV", about(9)), ("RDBV", below(9))):
        yield claim(f"Least variance in that time, {scheme}s", paper, least.sel(scheme=scheme))
    fall = variance.sel(lead=0) - variance.sel(lead=0.05)
    yield claim("Fall of the variance by lead 0.05, SPBVs", above(0), fall.sel(scheme="SPBV"))
