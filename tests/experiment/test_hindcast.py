"""Hindcasts, against the verbs by hand, and on analyses as people have them."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.experiment.cluster import cluster_that_loses_a_worker
from tests.reference import models as reference
from tests.samples import assert_round_trip, globe
from xbred.experiment import Scheme, hindcast, open_run

MODEL = xbred.models.Lorenz96(K=12)
TRUTH = MODEL.initial_state(rng=0).bred.integrate(MODEL, 22, every=0.1)
ANALYSES = TRUTH.bred.add_noise(0.2, rng=1)


def run(analyses=ANALYSES, model=MODEL, **changes):
    settings = {"schemes": ["BV"], "delta": 0.7, "lead": [0.5], "interval": 0.5, "spinup": 2}
    return hindcast(model, analyses, **settings | {"vectors": 2} | changes)


def test_the_scores_are_those_of_numpy(tmp_path):
    scores = run(schemes=["singular"], lead=[0, 0.3], forecasts=3, piece=2, scores="energy_score")
    assert_allclose(scores.init, [2, 2.5, 3])
    for number, start in enumerate((20, 25, 30)):
        state, later = ANALYSES.X.values[[start, start + 3]]
        tangent = reference.rk4(reference.lorenz96(), state + 1e-30j * np.eye(12), 0.05, 2).imag.T
        vectors = 0.7 * np.linalg.svd(tangent)[2][:2]
        members = reference.rk4(
            reference.lorenz96(), state + np.vstack([vectors, -vectors]), 0.05, 6
        )
        errors, apart = members - later, members[:, None] - members
        own = scores.isel(forecast=number, lead=1).squeeze()
        assert_allclose(own.each_crps, abs(errors).mean() - abs(apart).mean() / 2)
        assert_allclose(own.each_rmse, np.sqrt((errors.mean(axis=0) ** 2).mean()))
        energy = np.linalg.norm(errors, axis=-1).mean() - np.linalg.norm(apart, axis=-1).mean() / 2
        assert_allclose(own.each_energy_score, energy)
    assert_allclose(scores.rmse.sel(lead=0), 0, atol=1e-14)
    assert "energy_score_difference_interval" in scores
    assert_round_trip(scores, tmp_path / "scores.nc")


def test_every_named_scheme_runs_at_its_size():
    names = ["orthogonal", "principal", "transform", "random", "Lyapunov", "singular"]
    schemes = {name: name for name in names} | {"RDBV": Scheme(perturb="rdbv", fast="X")}
    scores = run(schemes=schemes, delta=[0.3, 0.6], forecasts=2)
    assert_allclose(scores["size"] / scores.delta, 1)
    assert_allclose(scores.dimension.sel(scheme=["principal", "singular"]), 2)
    assert scores.model_runs.sel(scheme="singular") > scores.model_runs.sel(scheme="principal")


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return run(schemes=["BV", "random"], delta="auto", piece=10, folder=folder), folder


def test_the_scores_come_from_later_forecasts_at_the_chosen_size(searched, tmp_path):
    scores = searched[0]
    assert_allclose(scores["size"], scores.chosen_delta)
    lower, upper = scores.chosen_delta_range.T
    assert ((lower < scores.chosen_delta) & (scores.chosen_delta < upper)).all()
    assert_round_trip(scores, tmp_path / "scores.nc")

    first = float(scores.init[0])
    later = ANALYSES.sel(time=slice(first - 2.01, None))
    again = run(later, delta=scores.chosen_delta.sel(scheme="BV"), piece=10)
    assert (again.each_crps.squeeze().values == scores.each_crps[0].squeeze().values).all()

    other_future = ANALYSES.where(ANALYSES.time < first + 0.01, TRUTH.bred.add_noise(1, rng=2))
    other = run(other_future, schemes=["BV", "random"], delta="auto", piece=10)
    xr.testing.assert_equal(other.tried_crps, scores.tried_crps)
    assert (other.crps > 1.5 * scores.crps).all()


def test_a_search_resumes_where_it_stopped(searched, caplog):
    (scores, folder), settings = (
        searched,
        {"schemes": ["BV", "random"], "delta": "auto", "piece": 10},
    )
    xr.testing.assert_identical(open_run(folder), scores)
    lost = [*folder.glob("pieces/search-2-0001*"), *folder.glob("pieces/[ch]*")]
    for path in lost:
        path.unlink()
    with pytest.raises(ValueError, match="missing or damaged"):
        open_run(folder)
    with caplog.at_level(logging.INFO, "xbred"), xbred.threads(1):
        xr.testing.assert_identical(run(ANALYSES.chunk(time=7), folder=folder, **settings), scores)
    assert len(caplog.records) == len(lost) - 1  # the choice takes no work
    with pytest.raises(ValueError, match=r"other settings \(analyses\)"):
        run(ANALYSES.where(ANALYSES.time != 20, 0), folder=folder, **settings)


@pytest.mark.slow
def test_a_search_on_a_cluster_whose_worker_is_killed(searched):
    with cluster_that_loses_a_worker() as client:
        scores = run(
            ANALYSES.chunk(), schemes=["BV", "random"], delta="auto", piece=10, client=client
        )
    xr.testing.assert_identical(scores, searched[0])


def test_a_search_that_finds_no_optimum_says_so():
    unmoved = xbred.models.from_step(lambda states, start, duration: 0 * states)
    with pytest.warns(xbred.XbredWarning, match="'random', the best delta is at an end"):
        run(model=unmoved, schemes=["random"], delta="auto", forecasts=2, choosing=2)


def test_gaps_are_bred_across_or_begun_anew():
    times = ANALYSES.time.values.round(1)
    gappy = ANALYSES.isel(time=~np.isin(times, [3, 3.2]) & ((times < 6.05) | (times > 15)))
    with pytest.warns(xbred.XbredWarning, match="27 of 104 analyses cannot start"):
        scores = run(gappy)
    expected = [2, 2.6, 3.1, *np.arange(3.6, 5.2, 0.5), *np.arange(17.1, 21.5, 0.5)]
    assert_allclose(scores.init, expected)
    with pytest.warns(xbred.XbredWarning, match="cannot start"):
        xr.testing.assert_identical(run(gappy.reindex(time=ANALYSES.time)), scores)


def test_starts_do_not_depend_on_a_stray_first_time():
    scores = run(ANALYSES.isel(time=[0, *range(1, 221, 2)]), lead=0.4, interval=0.4)
    assert_allclose(scores.init, np.arange(2.1, 21.6, 0.4))


def test_asking_for_many_forecasts_leaves_enough_to_choose():
    assert run(delta="auto", forecasts=28).choosing == 12
    with pytest.raises(ValueError, match=r"allow 30 forecasts.*the 10 that choose"):
        run(delta="auto", forecasts=39)


def test_a_static_field_that_joining_files_has_repeated_stays_out_of_the_state():
    def step(states, start, duration):
        assert states.height.dims == ("sector",)
        return states.assign(X=states[["X"]].bred.integrate(MODEL, duration).X.variable)

    joined = ANALYSES.assign(height=0 * ANALYSES.X + ANALYSES.sector)
    expected = run(forecasts=2).crps
    assert_allclose(run(joined, forecasts=2).crps, expected)
    with pytest.warns(xbred.XbredWarning, match="'height' is the same in all analyses"):
        assert_allclose(run(joined, xbred.models.from_step(step), forecasts=2).crps, expected)


def test_a_variable_without_error_does_not_pull_delta_to_zero():
    def step(states, start, duration):
        return states.assign(
            X=states[["X"]].bred.integrate(MODEL, duration).X.variable,
            clock=states.clock + duration,
        )

    analyses = ANALYSES.assign(clock=ANALYSES.time)
    with pytest.raises(ValueError, match=r"'clock' has no forecast error.*variables="):
        run(analyses, xbred.models.from_step(step), delta="auto", forecasts=2, choosing=2)


def test_an_ensemble_of_analyses_gives_its_mean_and_its_members():
    members = TRUTH.bred.add_noise(0.2, members=4, rng=3).rename(member="number")
    scores = run(members, schemes=["BV", "ETKF"], forecasts=3)
    assert_allclose(scores.each_crps[:1], run(members.mean("number"), forecasts=3).each_crps)
    forecast = members.sel(time=scores.init.values).bred.forecast(MODEL, [0.5])
    assert_allclose(
        scores.crps.sel(scheme="ETKF").item(), forecast.bred.crps(members.mean("number")).X
    )


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_files_of_a_gridded_model_with_dates_land_and_float32(calendar, tmp_path):
    def step(states, start, duration):
        change = 0.2 * np.sin(states[["u", "v"]]) * (pd.Timedelta(duration) / pd.Timedelta("6h"))
        return states.assign(states[["u", "v"]] + change)

    dates = xr.date_range("2020-02-27", periods=16, freq="6h", calendar=calendar)
    analyses = globe(step=45, land=True) + 0.3 * globe(1, step=45, time=16)
    analyses = analyses.astype("f4").assign_coords(time=dates).rename(time="valid_time")
    analyses.assign(depth=globe(2, step=45).u).to_netcdf(tmp_path / "analyses.nc")
    with xr.open_dataset(tmp_path / "analyses.nc", chunks={"valid_time": 1}) as opened:
        scores = run(
            opened,
            xbred.models.from_step(step),
            schemes={name: Scheme(perturb=name, fast="v") for name in ("spbv", "rdbv")},
            norm=xbred.Norm("rms", weights="area"),
            scores={"cosine": "explained_error"},
            **{"delta": "auto", "lead": ["12h"], "interval": "12h", "spinup": "12h"},
            folder=tmp_path / "run",
        )
    assert scores["variable"].values.tolist() == ["u", "v"]
    assert list(scores.init.values) == list(analyses.valid_time.values[[8, 10, 12]])
    assert ((scores.cosine > 0) & (scores.cosine < 1)).all()
    xr.testing.assert_identical(open_run(tmp_path / "run"), scores)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"analyses": ANALYSES.isel(time=0)}, "no labelled time dimension"),
        ({"analyses": ANALYSES.isel(time=slice(24))}, "allow 0 forecasts.*shorter spinup"),
        ({"analyses": ANALYSES.expand_dims(scheme=2)}, "one series"),
        ({"analyses": TRUTH, "delta": "auto"}, "no error and no delta is best"),
        ({"forecasts": 100}, "allow 40 forecasts"),
        ({"lead": [0.25]}, r"multiple of the spacing of the analyses \(0.1\)"),
        ({"lead": [0], "delta": "auto"}, "lead beyond 0"),
        ({"delta": "best"}, "must be one of 'auto'"),
        ({"choosing": 5}, "is for delta='auto'"),
        ({"schemes": ["ETKF"]}, "must supply 4, and has 1"),
        ({"scores": ["brier"]}, "must be one of 'energy_score'"),
        ({"scores": {"crps": xbred.crps}}, "cannot label a score"),
        ({"scores": {"crps_interval": xbred.crps}}, "cannot label a score"),
        ({"schemes": ["SPBV"]}, r"'SPBV': Which part is fast.*Scheme\(perturb='spbv', fast="),
        ({"schemes": ["orthogonal"], "vectors": 13}, "experiment's vectors= sets"),
        ({"analyses": ANALYSES.isel(time=[0, 1, 2, 100, 101, 220])}, "Fill the gaps"),
        ({"scores": {"pair": xbred.spread_error}}, "one number for each variable"),
        ({"model": xbred.models.from_step(lambda s, *_: s), "schemes": "singular"}, "an adjoint"),
    ],
)
def test_bad_settings(changes, message):
    with pytest.raises(ValueError, match=message):
        run(**changes)
