"""A small twin experiment of the paper's three schemes."""

from pathlib import Path

import xarray as xr

from .. import plot
from .._files import whole
from ._figures import new_figure, save_figure
from ._paper.setup import INTERVAL, MODEL, PAPER_SCHEMES, SMALL, observing
from ._runner import twin_experiment
from ._scheduling import log

_LEAD = 1.5


def _table(scores: xr.Dataset) -> str:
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


def demo(out: Path, forecasts: int) -> str:
    """Run the experiment, write ``scores.nc`` and ``demo.png`` to ``out``, and return a table."""
    whole.make_folder(out)
    log.warning(
        "Running a twin experiment on the two-scale Lorenz 96 model; expect about a minute."
    )
    scores = twin_experiment(
        *(MODEL, MODEL.initial_state(rng=0), observing("std")),
        schemes=PAPER_SCHEMES,
        delta=SMALL,
        lead=[step / 4 for step in range(9)],
        forecasts=forecasts,
        interval=INTERVAL,
        spinup=10,
        variables="X",
        piece=60,
    )
    whole.save_netcdf(scores, out / "scores.nc")
    scores = scores.isel(delta=0, variable=0, drop=True)
    figure, axes = new_figure(3)
    plot.score(scores, variable="crps", ax=axes[0]).set_title("Skill (lower is better)")
    pairs = scores[["rmse", "spread"]].rename(rmse="error").to_dataarray("statistic")
    plot.spread_error(pairs.drop_attrs(deep=False), ax=axes[1]).set_title(
        "Above the line: too little spread"
    )
    plot.rank_histogram(scores["rank_count"].sel(lead=_LEAD), ax=axes[2]).set_title(
        f"Ranks at lead {_LEAD} (flat is reliable)"
    )
    figure.suptitle(
        f"Bred vectors of size {SMALL} around an ETKF analysis: forecasts of the slow variables"
    )
    save_figure(figure, out / "demo.png")
    return _table(scores)
