"""The leaderboard's tables and its figure."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import astuple
from typing import Any

import numpy as np
import xarray as xr

from ...experiment._summary import resampled_ratio, resampled_scores
from ...plot._colours import by_scheme
from ..figures import new_figure
from ..perfect import describe_perfect
from ..tables import Measured, table
from .systems import SYSTEMS

_REFERENCE = "SPBV"
_HEADER = [
    "Scheme",
    "Best δ (within 2%)",
    "CRPS",
    f"CRPS against {_REFERENCE}, %",
    f"Variogram score against {_REFERENCE}, %",
    "Spread / error",
    "Cost",
]
_DRAWN = ["BV", "SPBV", "RDBV", "orthogonal", "random", "singular"]


def _delta(of_scheme: xr.Dataset) -> str:
    """One scheme's best delta and its range, with a dagger at an end of the sizes tried."""
    if np.isnan(best := float(of_scheme["chosen_delta"])):
        return "none"
    tried = of_scheme["tried_delta"].dropna("trial").values
    ends = [
        f"{end:.2g}{'†' * math.isclose(end, last, rel_tol=0.01)}"
        for end, last in zip(of_scheme["chosen_delta_range"].values, tried[[0, -1]], strict=True)
    ]
    return f"{best:.2g} ({' to '.join(ends)})"


def _with_interval(resamples: xr.DataArray, digits: int) -> str:
    value, low, high = (f"{number:z.{digits}f}" for number in astuple(Measured.of(resamples)))
    return f"{value} ({low} to {high})"


def _against(score: xr.DataArray, scheme: str) -> str:
    """By how many percent a scheme's resampled score lies above that of the reference."""
    if scheme == _REFERENCE:
        return "0"
    return _with_interval(100 * (score.sel(scheme=scheme) / score.sel(scheme=_REFERENCE) - 1), 1)


def _rows(scores: xr.Dataset) -> Iterator[tuple[object, ...]]:
    """The rows of a system's table, one for each scheme, with the least CRPS first."""
    scores = scores.isel(variable=0, lead=0, drop=True)
    crps, variogram = (resampled_scores(scores, name)[name] for name in ("crps", "variogram_score"))
    ratio = resampled_ratio(scores)
    for scheme in scores["scheme"].sortby(scores["crps"]).values.tolist():
        of_scheme = scores.sel(scheme=scheme)
        yield (
            scheme,
            _delta(of_scheme),
            f"{float(of_scheme['crps']):#.3g}",
            _against(crps, scheme),
            _against(variogram, scheme),
            _with_interval(ratio.sel(scheme=scheme), 2),
            int(of_scheme["model_runs"]),
        )


def report(results: Mapping[str, xr.Dataset], figure: str) -> str:
    """The whole text, for the results of some systems."""
    parts = [
        "# Leaderboard",
        "Each scheme's δ was chosen on other forecasts than those that are scored. Its brackets "
        "hold the sizes whose CRPS is within 2% of the least; † marks an end beyond which none was "
        "tried. All other brackets hold 95% intervals, which are paired for the differences; below "
        f"0 is better than {_REFERENCE}s. *Cost* counts the states kept running between forecasts. "
        "All schemes but the ETKF are in pairs about the analysis.",
    ]
    for name, scores in results.items():
        members = scores.sizes["rank"] - 1
        parts += [
            f"## {SYSTEMS[name].title}",
            f"{scores.sizes['forecast']} forecasts of {scores['variable'].item()} at lead "
            f"{scores['lead'].item():g}, with {members} members. The analysis error has the size "
            f"{float(scores['analysis_error']):.2g}. {describe_perfect(members // 2)}",
            table(_HEADER, _rows(scores)),
        ]
    return "\n\n".join([*parts, f"![The CRPS of the sizes that were tried]({figure})"]) + "\n"


def searches(results: Mapping[str, xr.Dataset]) -> Any:
    """A Figure of how the CRPS of some schemes rises away from their best delta."""
    figure, axes = new_figure(len(results), sharey=True)
    for ax, (name, scores) in zip(axes, results.items(), strict=True):
        for scheme, colour, crps in by_scheme(scores["tried_crps"].sel(scheme=_DRAWN)):
            deltas = scores["tried_delta"].sel(scheme=scheme) / float(scores["analysis_error"])
            ax.plot(deltas, 100 * (crps - 1), "o-", markersize=3.5, color=colour, label=scheme)
        ax.set(title=SYSTEMS[name].title, xlabel="δ over the analysis error", ylim=(-1, 30))
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
    axes[0].set_ylabel("CRPS above the scheme's least (%)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure
