"""A small twin experiment of the paper's three schemes."""

from pathlib import Path
from typing import Any

import xarray as xr

from .. import plot
from .._files.record import claim_outputs
from .._older_releases.history import looks_like_demo_scores
from ..experiment._scheduling import log
from ..experiment._twin_experiment import twin_experiment
from .figures import as_png, new_figure, rank_histogram_of_pairs
from .paper.setup import INTERVAL, MODEL, PAPER_SCHEMES, SMALL, observing

_LEAD = 1.5
_LEADS = [step / 4 for step in range(9)]
_SCORES, _FIGURE = "scores.nc", "demo.png"


def _table(scores: xr.Dataset) -> str:
    """The scores of each scheme at one lead, as plain text."""
    columns = {"dimension": "dimension", "rmse": "error", "spread": "spread", "crps": "CRPS"}
    chosen = scores.sel(lead=_LEAD)
    lines = [
        f"X at lead {_LEAD}: {scores.sizes['forecast']} forecasts, 10 pairs of size {SMALL}",
        "scheme" + "".join(f"{title:>11}" for title in columns.values()),
    ]
    for scheme in PAPER_SCHEMES:
        lines.append(
            f"{scheme:6}"
            + "".join(f"{float(chosen[name].sel(scheme=scheme)):11.2f}" for name in columns)
        )
    return "\n".join(lines)


def _figure(scores: xr.Dataset) -> Any:
    """A Figure of the CRPS, of error against spread, and of the ranks."""
    figure, axes = new_figure(3)
    plot.score(scores, variable="crps", ax=axes[0]).set_title("Skill (lower is better)")
    pairs = scores[["rmse", "spread"]].rename(rmse="error").to_dataarray("statistic")
    plot.spread_error(pairs.drop_attrs(deep=False), ax=axes[1]).set_title(
        "Above the line: too little spread"
    )
    rank_histogram_of_pairs(scores["rank_count"].sel(lead=_LEAD), axes[2]).set_title(
        f"Ranks at lead {_LEAD} (dashed: perfect pairs)"
    )
    figure.suptitle(
        f"Bred vectors of size {SMALL} around an ETKF analysis: forecasts of the slow variables"
    )
    return figure


def demo(out: Path, forecasts: int, overwrite: bool) -> str:
    """Run the experiment, write ``scores.nc`` and ``demo.png`` to ``out``, and return a table."""
    with claim_outputs(out, "demo", overwrite=overwrite) as outputs:
        # An earlier demo without a record may prove itself later, by having the new one's bytes.
        if outputs.ours or not looks_like_demo_scores(out / _SCORES):
            outputs.check([_SCORES, _FIGURE])
        log.warning(
            "Running a twin experiment on the two-scale Lorenz 96 model; expect about a minute."
        )
        scores = twin_experiment(
            MODEL,
            MODEL.initial_state(rng=0),
            observing("std"),
            schemes=PAPER_SCHEMES,
            delta=SMALL,
            lead=_LEADS,
            forecasts=forecasts,
            interval=INTERVAL,
            spinup=10,
            variables="X",
            piece=60,
        )
        outputs.stage_netcdf(_SCORES, scores)
        scores = scores.isel(delta=0, variable=0, drop=True)
        outputs.stage_bytes(_FIGURE, as_png(_figure(scores)))
        outputs.publish()
    return _table(scores)
