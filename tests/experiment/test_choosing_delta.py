"""delta="auto": the search on curves that are known, and its choice against the truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xbred
from xbred.experiment import hindcast
from xbred.experiment._ladder import Ladder


def searched(loss_of, ratio_of, first=1.0):
    ladder = Ladder(first)
    while (rung := ladder.next_rung()) is not None:
        assert rung not in ladder.losses
        ladder.losses[rung] = loss_of(ladder.delta(rung))
        ladder.ratios[rung] = ratio_of(ladder.delta(rung))
    return ladder


@given(st.floats(-7, 7), st.floats(0.03, 0.3))
def test_a_parabola_gives_its_vertex_and_its_width_in_few_trials(offset, curvature):
    best = 2.0**offset
    ladder = searched(lambda d: curvature * np.log2(d / best) ** 2, lambda d: d / best)
    chosen, lower, upper = ladder.choice()
    assert chosen == pytest.approx(best, rel=0.015)
    half_width = np.sqrt(np.log(1.02) / curvature)
    assert np.log2(upper / lower) == pytest.approx(2 * half_width, rel=0.2)
    assert len(ladder.losses) <= (5 if abs(offset) < 3 else 7)


def test_the_plateau_of_collapsed_vectors_does_not_hide_the_dip_beyond_it():
    def loss(delta):
        dip = 0.1 * np.log2(delta / 50) ** 2 - 0.3
        return dip if delta > 15 else 0.025 * (delta > 1)  # with noise that favours the first

    assert searched(loss, lambda d: 0.5 if d < 15 else 1).choice()[0] == pytest.approx(50, rel=0.02)


def test_sizes_that_blow_up_count_as_too_large():
    def unless_blown_up(function):
        return lambda delta: function(delta) if delta < 0.1 else np.inf

    curves = (lambda d: 0.1 * np.log2(d / 0.01) ** 2), (lambda d: d / 0.01)
    assert searched(*map(unless_blown_up, curves)).choice()[0] == pytest.approx(0.01, rel=0.02)


def lorenz96(seed):
    model = xbred.models.Lorenz96()
    truth = model.initial_state(rng=seed).bred.integrate(model, 420, every=0.05)
    prior = truth.isel(time=0).bred.add_noise(1, members=40, rng=[seed, 1])
    obs = truth.bred.add_noise(1, rng=[seed, 2])
    analyses = prior.bred.assimilate(model, obs, 1, inflation=1.04).mean.sel(time=slice(10, None))
    return model, truth, analyses, {"lead": 1.0, "interval": 0.5, "spinup": 10}


def qg(seed):
    model = xbred.models.TwoLayerQG()
    truth = model.initial_state(rng=seed, spinup=150).bred.integrate(model, 560, every=1)
    prior = truth.isel(time=0).bred.add_noise(0.3, members=100, rng=[seed, 1])
    places = {"layer": [0], "x": slice(None, None, 4), "y": slice(None, None, 4)}
    obs = truth.isel(places).bred.add_noise(0.3, rng=[seed, 2])
    analyses = prior.bred.assimilate(model, obs, 0.3, inflation=1.12).mean.sel(time=slice(40, None))
    return model, truth, analyses, {"lead": 6, "interval": 4, "spinup": 40}


def regrets(model, truth, analyses, settings, hows=("each", "orthogonal")):
    """For each scheme, the true CRPS at the chosen delta over the least in a sweep."""
    schemes = {how: xbred.experiment.Scheme(how=how) for how in hows}
    scores = hindcast(model, analyses, schemes=schemes, delta="auto", **settings)
    later = analyses.sel(time=slice(float(scores.init[0]) - settings["spinup"] - 1e-6, None))
    for how in hows:
        chosen = float(scores.chosen_delta.sel(scheme=how))
        # The sweep is centred on the true error, and knows nothing of the choice.
        error = float((later - truth).bred.norm().mean())
        deltas = [chosen, *(error * 2.0 ** np.arange(-1.5, 1.6, 0.5))]
        vectors = later.bred.breed(model, deltas, 10, at=scores.init, how=how, rng=1)
        crps = (
            vectors.bred.ensemble(analyses).bred.forecast(model, settings["lead"]).bred.crps(truth)
        )
        (crps,) = (own.values for own in crps.data_vars.values())
        assert 0 < np.argmin(crps[1:]) < len(deltas) - 2
        yield crps[0] / crps[1:].min()


@pytest.mark.parametrize("system", [lorenz96, pytest.param(qg, marks=pytest.mark.slow)])
def test_the_delta_chosen_from_analyses_is_within_2_percent_of_the_best_for_the_truth(system):
    assert max(regrets(*system(seed=0))) < 1.02


@pytest.fixture(scope="module")
def filtered():
    return lorenz96(seed=0)


def choose_at(filtered, lead, **options):
    model, _, analyses, settings = filtered
    few = {"schemes": ["orthogonal"], "choosing": 20, "forecasts": 2, "lead": lead}
    return hindcast(model, analyses, delta="auto", **settings | few | options)


@pytest.mark.parametrize(
    ("lead", "message"),
    [([0, 0.05], "too short: the error"), (8, "too long: the error"), ([0.05, 8], "not saturated")],
)
def test_leads_that_cannot_tell_the_best_size_are_warned_of(filtered, lead, message, tmp_path):
    with pytest.warns(xbred.XbredWarning, match=message):
        choose_at(filtered, lead, folder=tmp_path)
    with pytest.warns(xbred.XbredWarning, match=message):
        xbred.experiment.open_run(tmp_path)


@pytest.mark.parametrize("lead", [0.2, 2, [0.05, 1, 4]])
def test_one_sensible_lead_is_enough(filtered, lead):
    assert "warning" not in choose_at(filtered, lead).chosen_delta.attrs


def test_one_cycle_is_a_sensible_lead_if_the_cycle_is_long(filtered):
    model, truth, analyses, settings = filtered
    sparse = model, truth, analyses.isel(time=slice(None, None, 10)), settings
    assert "warning" not in choose_at(sparse, 0.5).chosen_delta.attrs


def test_a_twin_experiment_warns_of_a_short_lead_too():
    model = xbred.models.Lorenz96(K=12)
    observing = xbred.experiment.Observing(error_std=1.0, every=0.05, members=20, inflation=1.1)
    settings = {"schemes": ["BV"], "vectors": 4, "forecasts": 2, "choosing": 10, "spinup": 2}
    with pytest.warns(xbred.XbredWarning, match="too short: the error"):
        xbred.experiment.twin_experiment(
            model,
            model.initial_state(rng=0),
            observing,
            delta="auto",
            lead=0.05,
            interval=0.5,
            **settings,
        )
