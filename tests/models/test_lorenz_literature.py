"""Published results for Lorenz 63 and Lorenz 96."""

import numpy as np
import pytest

import xbred


def test_the_lorenz_63_spectrum_of_sprott():
    model = xbred.models.Lorenz63()
    run = model.initial_state(rng=0).bred.integrate(model, 2000, every=0.25)
    exponents = run.bred.lyapunov(model, 3, 20).exponents
    # The published figures have three decimals.
    assert (abs(exponents - [0.906, 0, -14.572]) < 4 * exponents.standard_error + 0.001).all()


def test_the_lorenz_96_spectrum():
    model = xbred.models.Lorenz96()
    run = model.initial_state(rng=0).bred.integrate(model, 2000, every=0.2)
    exponents = run.bred.lyapunov(model, 40, 50).exponents
    reach = 4 * exponents.standard_error.values
    assert float(exponents[0]) == pytest.approx(1.67, abs=np.sqrt(2) * reach[0])  # two runs
    # The 14th is the neutral one.
    assert exponents[12] > 0 > exponents[14]
    assert abs(exponents[13]) < reach[13]
    assert float(exponents.sum()) == pytest.approx(-40, abs=0.02)  # the time step's own error
    assert float(exponents.bred.kaplan_yorke()) == pytest.approx(27.1, abs=0.3)


@pytest.mark.parametrize(
    ("members", "inflation", "half_width", "target"),
    [(24, 1.013, None, 0.18), (20, 1.04, None, 0.20), (7, 1.04, 7.28, 0.22)],
)
@pytest.mark.filterwarnings("ignore:The filter has diverged")
def test_the_analysis_errors_of_dappers_sakov2008(members, inflation, half_width, target):
    model, errors = xbred.models.Lorenz96(), []
    for seed in range(5):
        state = model.initial_state(rng=[seed, 0])
        truth = state.bred.integrate(model, 150, every=0.05)
        analysis = state.bred.add_noise(0.03, members=members, rng=[seed, 1]).bred.assimilate(
            *(model, truth.bred.add_noise(1.0, rng=[seed, 2]), 1.0),
            inflation=inflation**2,
            localization=half_width and xbred.GaspariCohn(half_width),
        )
        errors.append(float(analysis.mean.bred.rmse(truth, dim="sector").X[400:].mean()))
    # So little inflation loses the truth now and then, on any implementation.
    assert np.median(errors) == pytest.approx(target, abs=0.02)
