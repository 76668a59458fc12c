"""The paper's figures, drawn with `xbred.plot`."""

from collections.abc import Callable, Iterator
from typing import Any

import xarray as xr

from ... import plot
from ...experiment._intervals import as_variables, estimate_of, resampled_means
from ...experiment._summary import binned_by_spread
from ..figures import new_figure, rank_histogram_of_pairs
from .claims.verdicts import Results
from .setup import LARGE, LEADS, PAPER_SCHEMES, SMALL


def _mark_deltas(ax: Any) -> None:
    for delta in (SMALL, LARGE):
        ax.axvline(delta, color="0.5", linewidth=0.8, linestyle="--", zorder=0)


def _hovmoeller(results: Results) -> Any:
    figure, axes = new_figure(3)
    truth = results["example"][["X", "Y"]]
    for ax, name in zip(axes, "XY", strict=False):
        plot.hovmoeller(truth, variable=name, ax=ax)
    plot.snapshot(truth.sel(time=2.5), ax=axes[2]).set_title("time 2.5")
    return figure


def _vectors(results: Results) -> Any:
    figure, axes = new_figure(3, sharey=True)
    plot.snapshot(results["example"][["vector_X", "vector_Y"]], ax=axes)
    return figure


def _dimension(results: Results) -> Any:
    figure, axes = new_figure(2)

    def mean(name: str) -> xr.Dataset:
        estimate = estimate_of(resampled_means(results["vectors"][name], "sample"))
        return xr.Dataset(as_variables("mean", estimate, "ensemble dimension"))

    by_delta, by_sigma = mean("dimension"), mean("dimension_by_sigma")
    _mark_deltas(plot.score(by_delta, ax=axes[0]))
    by_sigma = by_sigma.rename(paper_delta="delta").assign_coords(scheme="SPBV")
    plot.score(by_sigma, x="noise_sigma", ax=axes[1]).set(xscale="log", xlabel="sigma")
    return figure


def _skill(results: Results) -> Any:
    figure, axes = new_figure(3)
    for ax, name in zip(axes, ("rmse", "spread", "crps"), strict=True):
        _mark_deltas(plot.score(results["sweep"], variable=name, ax=ax))
        ax.get_legend().remove()
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside right center", fontsize="small"
    )
    return figure


def _spaghetti(results: Results) -> Any:
    figure, axes = new_figure(3, sharey=True)
    example = results["example"].isel(sector=0)
    members = example["forecast_X"].assign_coords(init=0.0).rename("X")
    plot.spaghetti(members, example["X"], ax=axes)
    return figure


def _spread_error(results: Results) -> Any:
    figure, axes = new_figure(2)
    scores = results["scores"].sel(delta=LARGE, variable="X", drop=True)
    by_lead = scores[["rmse", "spread"]].to_dataarray("statistic")
    titles = ("leads 0 to 2.5", "lead 1.5, in ten bins of spread")
    binned = binned_by_spread(scores.sel(lead=1.5, drop=True)).isel(resample=0)
    binned = binned.drop_vars("blocks")
    for ax, pairs, title in zip(axes, (by_lead, binned), titles, strict=True):
        pairs = pairs.drop_attrs(deep=False).assign_coords(statistic=["error", "spread"])
        plot.spread_error(pairs, ax=ax).set_title(title)
    return figure


def _ranks(results: Results) -> Any:
    figure, axes = new_figure(3, sharey=True)
    for ax, lead in zip(axes, LEADS, strict=True):
        counts = results["scores"]["rank_count"].sel(delta=LARGE, lead=lead)
        rank_histogram_of_pairs(counts, ax).set_title(f"lead {lead}")
    return figure


def _spectrum(results: Results) -> Any:
    figure, (ax,) = new_figure(1)
    plot.spectrum(results["climate"]["exponents"], ax=ax)
    return figure


def _projection(kind: str) -> Callable[[Results], Any]:
    """The function that draws the projections on the "backward" or the "covariant" vectors."""

    def draw(results: Results) -> Any:
        figure, axes = new_figure(3, sharey=True)
        cosines = results["dynamics"][kind].mean("sample")
        plot.projection(cosines.assign_attrs(long_name=f"projection on {kind} vectors"), ax=axes)
        return figure

    return draw


def _mvl(results: Results) -> Any:
    figure, axes = new_figure(3, sharey=True)
    names = ["log_mean", "log_variance", "leading_mean", "leading_variance"]
    curves = results["dynamics"][names].mean("start", keep_attrs=True)
    for ax, scheme in zip(axes, PAPER_SCHEMES, strict=True):
        ax.plot(
            curves["leading_mean"],
            curves["leading_variance"],
            "k--",
            label="leading Lyapunov vector",
        )
        plot.mvl(curves.sel(scheme=scheme), ax=ax)
    return figure


FIGURES: dict[str, tuple[Callable[[Results], Any], str]] = {
    "model": (
        _hovmoeller,
        "Hovmoeller diagrams of the slow and the fast variables, and a snapshot",
    ),
    "vectors": (_vectors, "One BV at δ 0.1, and an SPBV and an RDBV made from it"),
    "dimension": (_dimension, "Dimension of 20 vectors against δ and against σ"),
    "skill": (_skill, "Error, spread and CRPS of X against δ, with 95% intervals"),
    "spaghetti": (_spaghetti, "The run's first forecast of one slow variable, at δ 0.1"),
    "spread_error": (_spread_error, f"Error against spread at δ {LARGE}"),
    "ranks": (_ranks, f"Rank histograms of X at δ {LARGE}; dashed is a perfect ensemble of pairs"),
    "spectrum": (_spectrum, "The Lyapunov spectrum"),
    "backward": (_projection("backward"), "Mean projections on the backward Lyapunov vectors"),
    "covariant": (_projection("covariant"), "Mean projections on the covariant Lyapunov vectors"),
    "mvl": (_mvl, f"MVL diagrams; the curves start at δ from {SMALL} (left) to 10 (right)"),
}


def figures(results: Results) -> Iterator[tuple[str, str, Any]]:
    """The name, the caption and the Figure of each."""
    for name, (draw, caption) in FIGURES.items():
        yield name, caption, draw(results)
