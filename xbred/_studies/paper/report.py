"""The readable report, in Markdown."""

from collections import Counter
from collections.abc import Mapping

import xarray as xr

from ...experiment._summary import resampled_scores
from ..perfect import describe_perfect
from ..tables import Measured, table
from .claims import claims
from .claims.verdicts import Results
from .setup import LARGE, NOISE, PAIRS, PAPER_SCHEMES, RIVALS, SMALL, Sizes
from .studies import MVL_STARTS

_READINGS = {"std": "standard deviations", "variance": "variances"}


def _claims(results: Results) -> list[str]:
    """The section with the verdicts: their tally, and a table for each topic."""
    topics = claims(results)
    tally = Counter(
        paper.verdict(measured) for rows in topics.values() for _, paper, measured in rows
    )
    parts = [
        "## Claims",
        "Brackets hold 95% intervals, or for a δ its neighbours in the sweep. A claim *agrees* if "
        "it holds over our whole interval, *differs* if over none of it, and is else *undecided*. "
        '"About" is taken as within a tenth, and "the same" as within 2%. A bare number agrees if '
        "our interval reaches it and stays within 5% of it, or within its rounding; an interval "
        "that stays there without reaching it is *within 5%*. Dispersion is judged against "
        f"perfect pairs. {describe_perfect(PAIRS)}",
        "Verdicts: "
        + ", ".join(f"{verdict}: {count}" for verdict, count in tally.most_common())
        + ".",
    ]
    for topic, rows in topics.items():
        lines = (
            (text, paper.text, measured, paper.verdict(measured)) for text, paper, measured in rows
        )
        parts.append(table([topic, "Paper", "Ours", "Verdict"], lines))
    return parts


def leaderboard(scores: xr.Dataset, choosing: int) -> list[tuple[object, ...]]:
    """One row for each scheme, best first. The first ``choosing`` forecasts pick its delta."""
    scores = scores.sel(variable="X", lead=1.5)
    best = scores["each_crps"].isel(forecast=slice(choosing)).mean("forecast").idxmin("delta")
    scored = scores.isel(forecast=slice(choosing, None))
    names = ("crps", "spread", "rmse", "outliers", "dimension", "size")
    means = resampled_scores(scored.sel(delta=best), *names)
    means = means.sortby(means["crps"].isel(resample=0, drop=True))
    rows: list[tuple[object, ...]] = []
    for scheme in means["scheme"].values.tolist():
        of_scheme = means.sel(scheme=scheme)
        delta = float(best.sel(scheme=scheme))
        rival = RIVALS[scheme]
        plain, at_edge = of_scheme.isel(resample=0), delta in scores["delta"].values[[0, -1]]
        rows.append(
            (
                scheme,
                "none"
                if rival.source == "analysis"
                else f"{delta * rival.delta_factor:.4g}{'†' * at_edge}",
                f"{float(plain['size']):.2f}",
                Measured.of(of_scheme["crps"]),
                Measured.of(of_scheme["crps"] - means["crps"].isel(scheme=0, drop=True)),
                f"{float(plain['spread'] / plain['rmse']):.2f}",
                f"{float(plain['outliers']):.3f}",
                f"{float(plain['dimension']):.1f}",
                int(scores["model_runs"].sel(scheme=scheme)),
            )
        )
    return rows


def _leaderboard(results: Results, sizes: Sizes) -> list[str]:
    """The section that ranks the rival schemes, if the run has that study."""
    if "leaderboard" not in results:
        return []
    deltas = ", ".join(f"{delta:g}" for delta in results["leaderboard"]["delta"].values)
    header = [
        "Scheme",
        "Best δ",
        "Size",
        "CRPS",
        "Behind the best",
        "Spread / error",
        "Outliers",
        "Dimension",
        "Cost",
    ]
    return [
        "## Leaderboard",
        f"Forecasts of X at lead 1.5, with 20 members. Each scheme's δ was chosen from {deltas} on "
        f"{sizes.choosing} forecasts (times {RIVALS['geometric'].delta_factor} for the geometric "
        f"norm; † marks an end of that range), and is scored on {sizes.leaderboard_forecasts} "
        "others. *Size* is the mean Euclidean size, and *Behind the best* a paired difference. "
        "All schemes but the ETKF are in pairs. *Dimension* is that of "
        "the 10 vectors, or of the filter's 20 members. *Cost* counts the states that must be "
        f"kept running between forecasts. `noise` is breeding with noise={RIVALS['noise'].noise}.",
        table(header, leaderboard(results["leaderboard"], sizes.choosing)),
    ]


def _mean(scores: xr.Dataset, name: str) -> Measured:
    return Measured.of(resampled_scores(scores, name)[name])


def _readings(results: Results, reading: str) -> list[str]:
    """The section that sets the two readings of the observation noise side by side."""
    (other,) = set(NOISE) - {reading}
    analyses, forecasts = [], []
    shared = results["other_noise"].sizes["forecast"]
    for key, study in ((reading, "scores"), (other, "other_noise")):
        scores = results[study].isel(forecast=slice(shared))
        sizes = (_mean(scores, f"analysis_{name}") for name in ("error", "spread"))
        analyses.append((_READINGS[key], *(f"{NOISE[key][name]:.3g}" for name in "XY"), *sizes))
        for delta in (SMALL, LARGE):
            for scheme in PAPER_SCHEMES:
                of_scheme = scores.sel(scheme=scheme, delta=delta, lead=1.5, variable="X")
                names = ("rmse", "spread", "crps", "outliers")
                numbers = (_mean(of_scheme, name) for name in names)
                forecasts.append((_READINGS[key], delta, scheme, *numbers))
    return [
        "## The two readings of the observation noise",
        "The paper's 5% and 10% may be shares of the climatic standard deviations or, as its text "
        f"says, of the variances. Everything above takes them as {_READINGS[reading]}.",
        table(
            ["Reading", "Noise in X", "Noise in Y", "Analysis error", "Root of trace Pa"], analyses
        ),
        f"The same {shared} forecasts of X at lead 1.5:",
        table(["Reading", "δ", "Scheme", "RMS error", "Spread", "CRPS", "Outliers"], forecasts),
    ]


def report(
    results: Results, captions: Mapping[str, str], sizes: Sizes, reading: str, seed: int
) -> str:
    """The whole text. ``captions`` are by the name of the figure."""
    parts = [
        "# Stochastically perturbed bred vectors, reproduced",
        f"Seed {seed}. There are {sizes.forecasts} forecasts at δ {SMALL} and {LARGE}, and "
        f"{sizes.sweep_forecasts} at each other δ and for the other reading of the noise. "
        f"Dimensions are means over {sizes.sweep_forecasts} ensembles, projections over "
        f"{sizes.samples} and MVL curves over {min(MVL_STARTS, sizes.samples)}; the paper has 2500 "
        f"forecasts throughout. Filter and breeding spin up for {sizes.spinup:g} time units, and "
        f"covariant vectors for {sizes.lyapunov_time:g} at each end.",
        *_claims(results),
        *_leaderboard(results, sizes),
        *_readings(results, reading),
        "## Figures",
        *(f"![{caption}](figures/{name}.png)\n\n{caption}." for name, caption in captions.items()),
    ]
    return "\n\n".join(parts) + "\n"
