"""Twin experiments in which the forecast model is wrong."""

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.experiment.small import experiment
from xbred._studies.leaderboard.systems import SYSTEMS, WILKS_TRUTH
from xbred.experiment import Observing
from xbred.models import Lorenz63, Lorenz96, TwoLayerQG, TwoScaleLorenz96, from_step


def test_the_same_model_as_truth_changes_nothing():
    xr.testing.assert_equal(experiment(truth_model=Lorenz63()), experiment())


def test_the_error_of_a_drifting_truth_is_its_drift():
    scores = experiment(
        model=from_step(lambda states, start, duration: states),
        truth_model=from_step(lambda states, start, duration: states + 3 * duration),
        observing=Observing(error_std=1e-6, prior_std=1, every=0.5, members=6, inflation=1e14),
        **{"schemes": ["random"], "lead": [1, 2], "forecasts": 2},
    )
    assert_allclose(scores.rmse.squeeze(), [[3, 6]] * 3, rtol=1e-4)


def test_the_truth_may_have_further_variables_whether_or_not_the_state_has(tmp_path):
    truth, model = TwoScaleLorenz96(K=6, J=4, dt=0.005), Lorenz96(K=6, F=20, dt=0.01)
    state = truth.initial_state(rng=0)
    settings = {
        "observing": Observing(error_std={"X": 1.0}, every=0.05, members=12, inflation=2),
        **{"truth_model": truth, "schemes": ["BV"], "forecasts": 2},
    }
    scores = experiment(model=model, state=state, folder=tmp_path, **settings)
    assert scores["variable"].values.tolist() == ["X"]
    step = from_step(lambda states, start, duration: states.bred.integrate(model, duration))
    for own in (model, step):
        assert_allclose(experiment(model=own, state=state[["X"]], **settings).crps, scores.crps)
    with pytest.raises(ValueError, match=r"other settings \(truth_model"):
        experiment(
            model=model,
            state=state,
            folder=tmp_path,
            **settings | {"truth_model": TwoScaleLorenz96(K=6, J=4, dt=0.005, h=0.5)},
        )
    both = Observing(error_std={"X": 1.0, "Y": 0.1}, every=0.05, members=12)
    with pytest.raises(ValueError, match="names 'Y', but the forecast model lets only 'X'"):
        experiment(model=model, state=state, **settings | {"observing": both})
    with pytest.raises(ValueError, match="The truth lacks 'x', 'y', 'z'"):
        experiment(state=state, **settings)


@pytest.mark.slow
def test_the_truth_may_have_a_finer_grid():
    truth = TwoLayerQG(16, length=12)
    scores = experiment(
        model=TwoLayerQG(8, length=12),
        truth_model=truth,
        state=truth.initial_state(rng=0, spinup=1),
        observing=Observing(error_std=3.0, prior_std=0.5, every=0.5, members=5),
        **{"schemes": ["random"], "forecasts": 1, "spinup": 0.5},
    )
    assert scores.rank_count.sum() == 2 * 8 * 8


def test_the_model_of_wilks_is_wrong_and_yet_far_better_than_one_with_a_constant():
    states = WILKS_TRUTH.initial_state(rng=0, members=100, spinup=5)
    truth, constant = states.bred.integrate(WILKS_TRUTH, 0.1).X, float(states.Y.sum("fast").mean())
    parametrised, crude = (
        float((states[["X"]].bred.integrate(model, 0.1).X - truth).std())
        for model in (SYSTEMS["wilks"].arguments(0)["model"], Lorenz96(8, 20 - constant, 0.005))
    )
    assert 0.01 < parametrised < crude / 2


def test_adaptive_inflation_needs_relaxation_with_the_model_of_wilks():
    arguments = SYSTEMS["wilks"].arguments(0)
    truth = arguments["state"].bred.integrate(WILKS_TRUTH, 20, every=0.05)[["X"]]
    prior, obs = (
        truth.isel(time=0).bred.add_noise(1, members=20, rng=1),
        truth.bred.add_noise(1, rng=2),
    )
    with pytest.warns(xbred.XbredWarning, match="diverge"):
        prior.bred.assimilate(arguments["model"], obs, 1, inflation="adaptive")
    relaxed = prior.bred.assimilate(
        arguments["model"], obs, 1, inflation="adaptive", relaxation=0.5
    )
    assert not relaxed.diverged.any()
