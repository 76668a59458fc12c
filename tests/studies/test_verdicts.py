"""Every kind of verdict on the paper must be able to fail: here it meets false claims."""

import numpy as np
import pytest
import xarray as xr

from xbred._studies.paper.claims.forecasts import same_when_large
from xbred._studies.paper.claims.reliability import reliability
from xbred._studies.paper.claims.vectors import dimensions
from xbred._studies.paper.claims.verdicts import about, above, below, exactly, same
from xbred._studies.paper.setup import DELTAS, LARGE, LEADS, PAPER_SCHEMES, SMALL
from xbred._studies.perfect import PERFECT_RATIO, perfect_outliers, perfect_ranks
from xbred._studies.tables import Measured


@pytest.mark.parametrize(
    ("paper", "measured", "verdict"),
    [
        (exactly("18.29"), (18.0, 17.7, 18.286), "agrees"),
        (exactly("18.29"), (17.7, 17.5, 17.9), "within 5%"),
        (exactly("18.29"), (14.0, 9.7, 18.3), "undecided"),
        (exactly("18.29"), (18.29, 10.0, 26.0), "undecided"),
        (exactly("18.29"), (17.5, 17.0, 18.0), "differs"),
        (exactly("0.103"), (0.128, 0.127, 0.129), "differs"),
        (exactly("-3"), (-2.7, -2.8, -2.6), "agrees"),
        (exactly("1.00"), (1.0, 1.0, 1.0), "agrees"),
        (about(12), (11, 10.9, 11.1), "agrees"),
        (about(12), (9, 7, 11), "undecided"),
        (about(12), (10, 9.5, 10.5), "differs"),
        (about(-8), (-8.2, -8.4, -8.1), "agrees"),
        (same(), (1.005, 1.0, 1.01), "agrees"),
        (same(), (1.0, 0.95, 1.05), "undecided"),
        (same(), (1.05, 1.04, 1.06), "differs"),
        (above(0), (0.2, 0.1, 0.3), "agrees"),
        (above(0), (0.2, -0.1, 0.3), "undecided"),
        (above(0), (-0.2, -0.3, -0.1), "differs"),
        (above(0), (0.0, 0.0, 0.0), "differs"),
        (below(9), (9.5, 9.2, 9.8), "differs"),
        (above(0), (np.nan, 0, 1), "not measured"),
    ],
)
def test_verdicts(paper, measured, verdict):
    assert paper.verdict(Measured(*measured)) == verdict


def verdicts(claims, *words):
    matching = [
        paper.verdict(measured) for text, paper, measured in claims if all(w in text for w in words)
    ]
    assert matching
    return set(matching)


def gaussian_scores(members_of, forecasts=1000):
    """The scores of ensembles of ten pairs, at the two deltas, for a standard normal truth."""
    rng = np.random.default_rng(0)
    shape = len(PAPER_SCHEMES), 2, len(LEADS), forecasts, 12
    vectors, truth = rng.standard_normal((*shape, 10)), rng.standard_normal(shape)
    members = members_of(np.concatenate([vectors, -vectors], axis=-1))
    ranks = (members < truth[..., None]).sum(-1)
    counts = (ranks.reshape(*shape[:3], 10, -1, 1) == np.arange(21)).sum(-2)
    dims = "scheme", "delta", "lead", "forecast"
    return xr.Dataset(
        {
            "each_rmse": (dims, np.sqrt(((members.mean(-1) - truth) ** 2).mean(-1))),
            "each_spread": (dims, np.sqrt(members.var(-1).mean(-1))),
            "each_outliers": (dims, (ranks % 20 == 0).mean(-1)),
            "piece_rank_count": ((*dims[:3], "piece", "rank"), counts),
        },
        {"scheme": PAPER_SCHEMES, "delta": [SMALL, LARGE], "lead": LEADS},
    )


def reliability_of(members_of):
    scores = gaussian_scores(members_of)
    return list(reliability({"scores": scores, "sweep": scores}))


@pytest.mark.parametrize("pairs", [1, 4, 10])
@pytest.mark.parametrize("distribution", ["normal", "laplace"])
def test_the_scores_of_perfect_pairs_against_a_simulation(pairs, distribution):
    cases = 100_000
    draws = getattr(np.random.default_rng(0), distribution)(size=(pairs + 1, cases))
    truth, members = draws[0], np.concatenate([draws[1:], -draws[1:]])
    ranks = np.bincount((members < truth).sum(0)) / cases
    error = 4 * 0.5 / np.sqrt(cases)  # at least four standard errors of any frequency
    assert ranks == pytest.approx(perfect_ranks(pairs), abs=error)
    assert ranks[0] + ranks[-1] == pytest.approx(perfect_outliers(pairs), abs=error)
    excess = members.var(0) - (PERFECT_RATIO * (members.mean(0) - truth)) ** 2
    assert abs(excess.mean()) < 4 * excess.std() / np.sqrt(cases)


def test_a_perfect_ensemble_is_reliable_and_has_the_peak_of_its_pairs():
    claims = reliability_of(lambda members: members)
    assert verdicts(claims, "relative miss") == {"agrees"}
    # An interval misses the perfect value once in twenty times, so only the values are pinned.
    for text, paper, measured in claims:
        if "leads 1 to 2" in text:
            bound = paper.low if "RDBV" in text else paper.high
            assert (
                abs(measured.value - bound) < measured.high - measured.low
            )  # four standard errors
        if ("Outliers of" in text and f"δ {LARGE}" in text) or "Frequency of that rank" in text:
            assert abs(measured.value - 1 / 11) < measured.high - measured.low
    assert verdicts(claims, "Central rank") == {"agrees"}


def test_sorting_by_spread_does_not_hide_that_it_is_too_small():
    # In its highest bin this ensemble has a spread over error above 1, by luck alone.
    assert verdicts(reliability_of(lambda members: 0.92 * members), "ten bins") <= {
        "agrees",
        "undecided",
    }
    assert verdicts(reliability_of(lambda members: 0.85 * members), "ten bins") == {"agrees"}


def test_bins_of_one_forecast_give_no_verdict():
    scores = gaussian_scores(lambda members: members, forecasts=10)
    assert verdicts(reliability({"scores": scores, "sweep": scores}), "bins") == {"not measured"}
    scores = gaussian_scores(lambda members: members, forecasts=70)  # The last block is short.
    assert "not measured" not in verdicts(reliability({"scores": scores, "sweep": scores}), "bins")


def test_too_much_spread_is_not_called_too_little():
    claims = reliability_of(lambda members: 1.04 * members)
    assert verdicts(claims, "Spread over error of BVs") == {"differs"}
    assert verdicts(claims, "Spread over error of SPBVs at δ") == {"differs"}
    assert verdicts(claims, "Spread over error of RDBVs at δ") == {"agrees"}
    assert verdicts(claims, "Outliers of BVs") == {"differs"}


def test_too_little_spread_at_one_size_is_not_reliable_at_all_sizes():
    claims = reliability_of(lambda members: members * np.array([0.7, 1])[:, None, None, None, None])
    assert verdicts(claims, "relative miss") == {"differs"}


def test_a_central_peak_is_told_from_a_trough():
    def two_clusters(members):
        return np.where(np.arange(20) % 2, 0.5, -0.5) + 0.2 * members

    def crowded_centre(members):
        return np.where(np.arange(20) % 10, members, 1e-3 * members)

    assert verdicts(reliability_of(two_clusters), "Central rank") == {"agrees"}
    assert verdicts(reliability_of(two_clusters), "Frequency of that rank") == {"differs"}
    assert verdicts(reliability_of(crowded_centre), "Central rank") == {"differs"}


def curves(by_scheme):
    values = np.broadcast_to(np.reshape(by_scheme, (3, -1, 1)), (3, len(DELTAS), 101))
    noise = 1e-3 * np.random.default_rng(0).random(values.shape)
    coords = {"scheme": PAPER_SCHEMES, "delta": DELTAS}
    return xr.DataArray(values + noise, coords, ("scheme", "delta", "resample"))


def test_vectors_that_stay_collapsed_have_not_gained_a_dimension():
    assert verdicts(dimensions(curves([1.01, 12, 19.64])), f"BVs at δ {LARGE}") == {"differs"}
    assert verdicts(dimensions(curves([3, 12, 19.64])), f"BVs at δ {LARGE}") == {"agrees"}


@pytest.mark.parametrize(
    ("by_scheme", "verdict"),
    [([4, 4.01, 4], "agrees"), ([4.2, 4, 4], "differs"), ([4, 4.2, 4], "differs")],
)
def test_curves_a_twentieth_apart_are_not_the_same(by_scheme, verdict):
    assert verdicts(same_when_large("Error", curves(by_scheme))) == {verdict}
