"""Schemes with ``shared=`` and ``balance=``."""

import numpy as np
import pytest
import xarray as xr

import xbred
from tests.experiment.small import experiment
from xbred.experiment import Scheme, _hindcast, hindcast
from xbred.experiment._folder import recorded
from xbred.experiment._forecast_batch import ForecastBatch

RECIPE = {"perturb": "spbv", "correlation": 3, "shared": True}


@pytest.fixture
def design_of(monkeypatch):
    """A function from a scheme to the design of a small hindcast, which is not run."""
    monkeypatch.setattr(_hindcast, "run", lambda design, *_: design.pieces()[0])
    model = xbred.models.Lorenz96()
    analyses = model.initial_state(rng=0).bred.integrate(model, 3, every=0.1)
    settings = {"delta": [0.1, 0.2], "lead": [0.2], "interval": 0.2, "spinup": 1, "forecasts": 4}
    return lambda scheme: hindcast(model, analyses, schemes={"mine": scheme}, vectors=3, **settings)


def test_the_vectors_are_those_of_the_verbs(design_of):
    design = design_of(Scheme(**RECIPE, balance=0.1))
    batch = ForecastBatch(design)
    shared = batch.vectors(Scheme()).bred.spbv(
        correlation=3, shared=True, rng=design.rng("perturb")
    )
    expected = shared.bred.balance(design.analyses, design.model, 0.1)
    xr.testing.assert_equal(batch.vectors(design.schemes["mine"]), expected)


def test_the_filter_counts_in_the_work_and_the_cost(design_of):
    plain, filtered = design_of(Scheme()), design_of(Scheme(balance=0.1))
    # Three vectors and a control run for one cycle, at four starts and two sizes.
    assert filtered.work()[0] - plain.work()[0] == 4 * 4 * 2
    # Those four run for half of each interval, beside the four that breed.
    assert ForecastBatch(filtered).scores(filtered.schemes).model_runs.item() == 4 + 2


def test_every_source_can_be_filtered():
    sources = ["bred", "random", "lyapunov", "singular", "analysis"]
    schemes = {source: Scheme(source=source, balance=0.1) for source in sources}
    scores = experiment(schemes=schemes, forecasts=2)
    np.testing.assert_allclose(scores["size"].sel(scheme=sources[:-1]), 0.5)


def test_a_filtered_analysis_ensemble_starts_around_the_analysis():
    schemes = {"pairs": Scheme(source="random"), "mine": Scheme(source="analysis", balance=0.1)}
    error = experiment(schemes=schemes, forecasts=2, lead=[0, 0.5]).rmse.sel(lead=0)
    np.testing.assert_allclose(error.sel(scheme="mine"), error.sel(scheme="pairs"))


def test_a_scheme_without_them_is_recorded_as_older_folders_have_it():
    assert recorded(Scheme(perturb="spbv")) == {"type": "Scheme", "perturb": "spbv"}
    assert recorded(Scheme(balance="6h")) == {"type": "Scheme", "balance": "6h"}


@pytest.mark.parametrize("span", [0, -1.0, True, "soon", "6", "0h", [1, 2], np.nan])
def test_what_is_no_span_is_refused_at_once(span):
    with pytest.raises(ValueError, match="balance must be one positive span"):
        Scheme(balance=span)


@pytest.mark.parametrize("options", [{"correlation": 3}, {"perturb": "spbv"}])
def test_shared_needs_spbvs_and_a_length(options):
    with pytest.raises(ValueError, match="shared=True needs"):
        Scheme(shared=True, **options)


@pytest.mark.parametrize(
    ("span", "message"), [("6h", "balance must be one too"), (0.1234, "'mine'.*Use.*balance=")]
)
def test_a_span_that_the_model_cannot_take_leaves_no_folder(span, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        experiment(schemes={"mine": Scheme(balance=span)}, folder=tmp_path / "run")
    assert not (tmp_path / "run").exists()
