"""Paired differences, against closed forms and the coverage of their intervals."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xbred
from tests.samples import assert_close, assert_round_trip, globe, noise
from xbred._verification.differences import intervals
from xbred._verification.independence import Dependence, warn_if_dependent

SCORES = (3 + noise(scheme=3, lead=2, init=60)).assign_coords(
    scheme=list("abc"), lead=[1, 2], init=pd.date_range("2020", periods=60)
)
SCORES = SCORES.rename("t").assign_attrs(units="K", long_name="CRPS of t")


def test_means_and_differences(tmp_path):
    compared = SCORES.bred.compare()
    assert_allclose(compared.t, SCORES.mean("init"))
    assert_allclose(compared.t_difference, compared.t.values[:, None] - compared.t.values)
    lower, upper = compared.t_difference_interval.transpose("bound", ...).values
    assert_allclose(lower, -upper.swapaxes(0, 1), atol=1e-14)
    assert not lower.diagonal().any()
    assert {variable.attrs["units"] for variable in compared.values()} == {"K"}
    assert_allclose(abs(SCORES).bred.compare(power=2).t, (SCORES**2).mean("init") ** 0.5)
    assert_round_trip(compared, tmp_path / "compared.nc")


def test_what_the_schemes_share_does_not_widen_the_interval_of_their_difference():
    shared = (SCORES + 100 * noise(1, init=60).values).rename("t").bred.compare(block=5)
    alone = SCORES.bred.compare(block=5)
    assert_allclose(shared.t_difference_interval, alone.t_difference_interval, atol=1e-10)
    assert (shared.t_interval.diff("bound") > 10 * alone.t_interval.diff("bound")).all()


@pytest.mark.parametrize(
    ("persistence", "cases", "block"),
    [(0, 3, None), (0, 40, 20), (0.4, 200, None), (0.85, 1500, None)],
)
def test_intervals_cover_the_true_difference(persistence, cases, block):
    draws = np.random.default_rng(0).normal(size=(500, 2, cases))
    scores = xr.DataArray(lfilter([1], [1, -persistence], draws), dims=("trial", "scheme", "time"))
    low, high = scores.bred.compare(block=block).value_difference_interval[0, 1].T
    assert float(((low < 0) & (high > 0)).mean()) == pytest.approx(0.95, abs=4 * 0.0098)


def test_scores_that_stay_correlated_are_warned_of():
    with pytest.warns(xbred.XbredWarning, match="intervals are too narrow"):
        noise(scheme=2, init=100).cumsum("init").bred.compare()
    (0.7 + 1e-15 * noise(scheme=2, init=100).cumsum("init")).bred.compare()  # mere rounding


def test_order_names_chunks_and_precision_do_not_matter(no_compute):
    expected = SCORES.bred.compare()
    shuffled = SCORES.isel(init=np.random.default_rng(0).permutation(60)).transpose("init", ...)
    xr.testing.assert_identical(shuffled.bred.compare(), expected)
    renamed = SCORES.rename(init="day", scheme="model").bred.compare(dim="day", scheme_dim="model")
    xr.testing.assert_identical(renamed.rename(model="scheme"), expected)
    with no_compute():
        lazy = SCORES.chunk(1).bred.compare()
    assert_close(lazy.compute(), expected, 1e-13)
    assert SCORES.astype("f4").bred.compare().t_interval.dtype == np.float32


def test_gaps_are_left_out_of_all_schemes_alike():
    late = SCORES.init > np.datetime64("2020-01-21")
    one_lacks = SCORES.where(late | (SCORES.scheme != "a"))
    with pytest.raises(ValueError, match=r"some schemes only.*skipna=True"):
        one_lacks.bred.compare()
    compared = one_lacks.bred.compare(skipna=True)
    assert_allclose(compared.t, SCORES.sel(init=late).mean("init"))
    xr.testing.assert_equal(compared, SCORES.where(late).bred.compare())


def test_maps_of_real_scores_keep_their_land():
    truth, members = globe(step=30, land=True, time=12), globe(1, step=30, land=True, member=5)
    forecasts = xr.concat([truth + size * members for size in (0.1, 3)], "scheme")
    compared = forecasts.bred.crps(truth, dim=[]).bred.compare()
    assert (compared.u.isnull() == truth.u.isel(time=0).isnull()).all()
    assert (compared.u_difference_interval[0, 1].fillna(-1) < 0).all()


@pytest.mark.parametrize(
    ("scores", "options", "message"),
    [
        (SCORES.mean("init"), {}, "score of each forecast"),
        (SCORES.isel(scheme=0), {}, "xr.concat"),
        (SCORES.isel(init=[0]), {}, "at least two blocks"),
        (SCORES, {"block": 60}, "smaller block"),
        (SCORES * np.inf, {}, "infinite"),
        (-SCORES, {"power": 2}, "negative"),
        (xr.Dataset({"t": SCORES, "mean": SCORES.mean("init")}), {}, "'mean' must hold numbers"),
    ],
)
def test_bad_input(scores, options, message):
    with pytest.raises(ValueError, match=message):
        scores.bred.compare(**options)


def autoregressive(persistence, *shape):
    """Stationary AR(1) series along the last axis."""
    draws = np.random.default_rng(1).normal(size=(*shape[:-1], 100 + shape[-1]))
    return lfilter([1], [1, -persistence], draws)[..., 100:]


def share_warned(trials, block=None):
    count = 0
    for series in trials:
        with warnings.catch_warnings(record=True, action="always") as caught:
            warn_if_dependent("t", Dependence.of(series, np.full(len(series), block or 2)))
        count += bool(caught)
    return count / len(trials)


@pytest.mark.parametrize(("cases", "leads"), [(20, 1), (50, 1), (20, 10)])
def test_nearly_all_short_correlated_series_are_warned_of_and_few_others(cases, leads):
    # With 200 trials, the limits are four standard errors from a rate of 97% and of 2%.
    assert share_warned(autoregressive(0.9, 200, leads, 2, cases)) > 0.92
    independent = autoregressive(0, 200, leads, 2, cases)
    assert share_warned(independent) < 0.06
    assert share_warned(np.exp(independent)) < 0.06


@pytest.mark.parametrize("block", [None, 1, 25])
@pytest.mark.parametrize("form", ["plain", "gaps", "one lead", "variables", "lazy"])
def test_too_few_independent_cases_are_warned_of_in_any_form(form, block):
    scores = xr.DataArray(autoregressive(0.9, 8, 2, 50), dims=("lead", "scheme", "time"))
    scores = {
        "plain": scores[0],
        "gaps": scores.where(scores.time % 2 == 0),
        "one lead": scores.where(scores.lead == 3, autoregressive(0, 8, 2, 50)),
        "variables": scores.assign_coords(lead=list("abcdefgh")).to_dataset("lead"),
        "lazy": scores.chunk(lead=1),
    }[form]
    with pytest.warns(xbred.XbredWarning, match="too narrow") as caught:
        scores.bred.compare(block=block).compute(scheduler="synchronous")
    assert any("too few independent cases" in str(warning.message) for warning in caught)


def test_a_block_that_is_too_short_is_warned_of_and_the_remedy_works():
    scores = xr.DataArray(autoregressive(0.9, 2, 2000), dims=("scheme", "time"))
    with pytest.warns(xbred.XbredWarning, match="larger block="):
        scores.bred.compare(block=5)
    scores.bred.compare()
    intervals(scores.values[None], 5, 1)  # The core leaves warning to its caller.
