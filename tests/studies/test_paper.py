"""The figures of Giggins and Gottwald. Tolerances are four standard errors."""

import numpy as np
import pytest
import xarray as xr

import xbred

pytestmark = pytest.mark.slow
MODEL = xbred.models.TwoScaleLorenz96()


def assert_mean(samples, published, digits=0.0):
    """The mean of independent samples. The published figure has a like error of its own."""
    error = np.sqrt(2) * np.std(samples, ddof=1) / np.sqrt(len(samples))
    assert abs(np.mean(samples) - published) <= 4 * error + digits


def blocks(series, count=20):
    return [part.mean() for part in np.array_split(np.asarray(series), count)]


@pytest.fixture(scope="module")
def run():
    return MODEL.initial_state(rng=0).bred.integrate(MODEL, 500, every=0.005)


@pytest.mark.parametrize(
    ("name", "variance", "e_folding"), [("X", 31.62, 0.1705), ("Y", 0.1061, 0.0345)]
)
def test_the_climate(run, name, variance, e_folding):
    parts, times = np.array_split((run[name] - run[name].mean()).values, 20), []
    for part in parts:
        correlation = np.array([(part[lag:] * part[: len(part) - lag]).mean() for lag in range(45)])
        lag = np.argmax(correlation < correlation[0] / np.e)
        times.append(
            0.005 * np.interp(correlation[0] / np.e, correlation[[lag, lag - 1]], [lag, lag - 1])
        )
    assert_mean([(part**2).mean() for part in parts], variance)
    assert_mean(times, e_folding)


def test_the_spectrum_and_the_neutral_vector(run):
    spectrum = run.bred.lyapunov(MODEL, 80, 200, at=250, covariant=True)
    positive = (spectrum.exponents > 2 * spectrum.exponents.standard_error).sum()
    assert abs(positive - 72) <= 2
    state = run.sel(time=250)
    flow = state.bred.integrate(MODEL, MODEL.dt).drop_vars("time") - state.bred.integrate(MODEL, 0)
    cosines = flow.bred.project(spectrum.covariant)
    # Neighbouring exponents are about 0.1 apart, and their vectors part only slowly.
    assert abs(spectrum.exponents[cosines.argmax(...)]) < 0.2
    assert cosines.max() > 0.9


def test_dimensions_and_the_variance_of_the_logarithm(run):
    bred = run.bred.breed(MODEL, 0.103, 20, at=np.arange(25, 500, 0.5), rng=1)
    controls = MODEL.initial_state(rng=2, members=40).bred.integrate(MODEL, 20, every=0.005)
    library = controls.bred.breed(MODEL, 0.103, at=np.arange(10, 20, 0.5), rng=3)
    assert_mean(blocks(bred.bred.dimension()), 1, digits=0.005)
    assert_mean(blocks(bred.bred.spbv(rng=4).bred.dimension()), 12, digits=0.5)
    assert_mean(blocks(bred.bred.rdbv(library, rng=5).bred.dimension()), 19.6, digits=0.05)
    assert_mean(blocks(bred.bred.mvl().log_variance), 9, digits=0.5)


def test_the_analysis_error_and_the_order_of_the_schemes():
    observing = xbred.experiment.Observing(
        error_std={"X": 0.281, "Y": 0.0326}, every=0.005, members=100, inflation=1.1
    )
    scores = xbred.experiment.twin_experiment(
        *(MODEL, MODEL.initial_state(rng=0), observing),
        **{"schemes": ["BV", "SPBV", "RDBV"], "delta": 0.103, "lead": 1.5, "variables": "X"},
        **{"forecasts": 400, "interval": 0.5, "spinup": 25, "piece": 200},
    )
    assert_mean(blocks(scores.each_analysis_error), 0.103, digits=0.0005)
    gain = scores.crps_difference_interval.sel(scheme="BV", versus=["SPBV", "RDBV"], bound="lower")
    assert (gain > 0).all()


def test_the_first_example_of_the_design(tmp_path):
    state, noise = MODEL.initial_state(rng=0), {"X": 0.281, "Y": 0.0326}
    truth = state.bred.integrate(MODEL, duration=50, every=0.005)
    prior = state.bred.add_noise(noise, members=100, rng=2)
    analysis = prior.bred.assimilate(
        MODEL, truth.bred.add_noise(noise, rng=1), error_std=noise, inflation=1.1
    )
    bv = analysis.mean.bred.breed(
        MODEL, delta=[0.103, 1.047], members=10, at=np.arange(25, 48, 0.5), rng=3
    )
    forecast = (
        bv.bred.spbv(sigma=5, rng=4)
        .bred.ensemble(analysis.mean)
        .bred.forecast(MODEL, lead=[1.0, 1.5, 2.0])
    )
    forecast.bred.crps(truth).to_netcdf(tmp_path / "crps.nc")
    crps = xr.load_dataset(tmp_path / "crps.nc")
    assert crps.X.dims == crps.Y.dims == ("delta", "lead")
    assert (crps.X.diff("lead") > 0).all()
