import json
import logging
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from filelock import FileLock
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xbred
from tests.experiment.cluster import cluster_that_loses_a_worker
from tests.experiment.small import experiment
from tests.samples import ROOT, assert_round_trip, globe
from xbred.experiment import Observing, Scheme, open_run
from xbred.experiment._intervals import estimate_of, resampled_means
from xbred.experiment._summary import summarise


@pytest.fixture(scope="module")
def expected():
    return experiment()


def test_means_intervals_and_differences_follow_from_the_single_forecasts(expected, tmp_path):
    assert_allclose(expected.rmse, (expected.each_rmse**2).mean("forecast") ** 0.5)
    assert_allclose(expected.crps, expected.each_crps.mean("forecast"))
    difference = expected.crps.sel(scheme="SPBV") - expected.crps.sel(scheme="BV")
    assert_allclose(expected.crps_difference.sel(scheme="SPBV", versus="BV"), difference)
    lower, upper = expected.crps_interval.transpose("bound", ...)
    assert ((lower < expected.crps) & (expected.crps < upper)).all()
    assert_allclose(expected.outliers, expected.rank_count.isel(rank=[0, -1]).sum("rank") / 12)
    assert_allclose(expected["size"], 0.5)
    assert_round_trip(expected, tmp_path / "scores.nc")


def test_schemes_share_the_truth_and_the_analyses(expected):
    scores = experiment(schemes={"random": "random", "BV": "BV", "again": "BV"}, lead=[0, 0.5])
    xr.testing.assert_equal(
        scores.each_crps.sel(scheme="BV", lead=[0.5]), expected.each_crps.sel(scheme="BV")
    )
    assert (scores.crps_difference_interval.sel(scheme="BV", versus="again") == 0).all()
    # Pairs average to the analysis, so at lead 0 every scheme has its error.
    error = (scores.each_rmse.sel(lead=0) ** 2).sum("variable") ** 0.5
    assert_allclose(error / scores.each_analysis_error, 1)


def correlated_scores(persistence, trials, forecasts):
    """Two schemes, whose mean CRPS is 0 and whose spread over error is 1, with a trial per lead."""
    draws = np.random.default_rng(0).normal(size=(3, 2, 1, 1, trials, 100 + forecasts))
    crps, error, spread = lfilter([1], [1, -persistence], draws)[..., 100:]
    dims = "scheme", "delta", "variable", "lead", "forecast"
    scores = {
        "each_crps": crps,
        "each_rmse": np.exp(error / 10),
        "each_spread": np.exp(spread / 10),
    }
    return xr.Dataset({name: (dims, each) for name, each in scores.items()}, {"scheme": ["a", "b"]})


@pytest.mark.filterwarnings("ignore:.*intervals are too narrow")
def test_the_intervals_are_those_of_compare(expected):
    gappy = correlated_scores(0.7, 6, 400).where(lambda each: each.forecast % 7 > 0)
    for scores in (expected, summarise(gappy)):
        for name, power in (("crps", 1), ("rmse", 2), ("spread", 2)):
            compared = scores[f"each_{name}"].rename(name).bred.compare(power=power)
            for key, values in compared.items():
                assert_allclose(scores[key], values.transpose(*scores[key].dims), rtol=1e-12)


def test_a_scheme_with_a_gap_or_an_infinite_score_does_not_spoil_the_others():
    each = correlated_scores(0, 2, 20)
    each.each_crps[0, 0, 0, :, 3] = [np.nan, np.inf]
    scores = summarise(each)
    assert scores.crps.sel(scheme="a").isnull().all()
    assert scores.crps_difference.sel(scheme="b", versus="a").isnull().all()
    assert_allclose(scores.crps[1], each.each_crps[1].mean("forecast"))


def test_intervals_cover_the_truth_for_correlated_forecasts():
    each = correlated_scores(0.85, 400, 640)
    scores = summarise(each)
    derived = estimate_of(resampled_means(each.each_crps, "forecast").mean("scheme"))
    for interval, truth in (
        (scores.crps_interval[0], 0),
        (scores.crps_difference_interval[0, 1], 0),
        (scores.ratio_interval[0], 1),
        (derived, 0),
    ):
        covered = (interval.sel(bound="lower") < truth) & (truth < interval.sel(bound="upper"))
        # The standard error of the coverage is 0.011.
        assert float(covered.mean()) == pytest.approx(0.95, abs=4 * 0.011)


def test_the_workers_do_not_matter(expected):
    with xbred.threads(1):
        xr.testing.assert_identical(experiment(), expected)
    assert not experiment(seed=1).crps.equals(expected.crps)


@pytest.mark.slow
def test_a_client_whose_worker_is_killed(tmp_path):
    with cluster_that_loses_a_worker() as client:
        scores = experiment(forecasts=40, client=client, folder=tmp_path)
    xr.testing.assert_identical(scores, experiment(forecasts=40))


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_killed_run_resumes_with_the_same_bits(expected, tmp_path, caplog):
    code = f"""
import logging, os
from tests.experiment.small import experiment
logging.getLogger("xbred").setLevel(logging.INFO)
logging.getLogger("xbred").addFilter(lambda record: os.kill(os.getpid(), 9))
experiment(folder={str(tmp_path)!r})
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=False).returncode == -9
    with pytest.raises(ValueError, match="missing or damaged"):
        open_run(tmp_path)
    with caplog.at_level(logging.INFO, "xbred"):
        xr.testing.assert_identical(experiment(folder=tmp_path), expected)
    assert len(caplog.records) == 2
    xr.testing.assert_identical(open_run(tmp_path), expected)


def test_a_damaged_piece_is_recomputed_and_other_folders_are_refused(expected, tmp_path):
    experiment(folder=tmp_path)
    piece = next(tmp_path.glob("pieces/*.nc"))
    content = bytearray(piece.read_bytes())
    content[-20] ^= 1
    piece.write_bytes(content)
    xr.testing.assert_identical(experiment(folder=tmp_path), expected)
    assert len(list(tmp_path.glob("pieces/*"))) == 3

    for change in ({"seed": 1}, {"delta": [0.6]}, {"model": xbred.models.Lorenz63(rho=29)}):
        with pytest.raises(ValueError, match=rf"other settings \({next(iter(change))}"):
            experiment(folder=tmp_path, **change)
    with FileLock(tmp_path / ".lock"), pytest.raises(ValueError, match="in use by another run"):
        experiment(folder=tmp_path)
    with pytest.raises(ValueError, match="holds other files"):
        experiment(folder=tmp_path / "pieces")
    settings = tmp_path / "settings.json"
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"format": 99}))
    with pytest.raises(ValueError, match="has format 99"):
        open_run(tmp_path)


def test_a_gridded_model_with_dates_land_and_partial_observations(tmp_path):
    scores = experiment(
        model=xbred.models.from_step(
            lambda states, start, duration: (
                states + 0.1 * np.sin(states) * (duration / np.timedelta64(6, "h"))
            )
        ),
        state=globe(step=30, land=True).assign_coords(time=np.datetime64("2020-01-01")),
        observing=Observing(
            error_std={"u": 3.0},
            prior_std=1.0,
            select={"lat": [45, 75]},
            every="6h",
            members=6,
            localization=xbred.GaspariCohn(3000),
        ),
        schemes={
            "SPBV": Scheme(perturb="spbv", fast="v"),
            "RDBV": Scheme(perturb="rdbv", fast="v"),
            "ETKF": "ETKF",
            "L": "Lyapunov",
        },
        norm=xbred.Norm("rms", weights="area"),
        **{"lead": ["12h"], "interval": "6h", "spinup": "1D", "forecasts": 2, "folder": tmp_path},
    )
    assert_allclose(scores["size"].sel(scheme=["SPBV", "RDBV", "L"]), 0.5)
    assert (scores.crps > 0).all()
    xr.testing.assert_identical(open_run(tmp_path), scores)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"schemes": ["bv"]}, "must be one of 'BV'"),
        ({"schemes": ["SPBV"]}, "Which part is fast"),
        ({"schemes": ["ETKF"], "vectors": 6}, "Too few members"),
        ({"lead": [0.52]}, "multiple of every"),
        ({"delta": [0]}, "delta must be positive"),
        ({"forecasts": 0}, "forecasts must be at least 1"),
        ({"variables": "w"}, "variables names 'w'"),
    ],
)
def test_bad_settings_are_refused_before_a_folder_is_made(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        experiment(folder=tmp_path / "run", **changes)
    assert not (tmp_path / "run").exists()
