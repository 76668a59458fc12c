"""Run or resume the leaderboard: a twin experiment for each system, in a run folder of its own."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from ..._common import checks
from ..._files.reading import read_netcdf
from ..._files.record import claim_outputs
from ...experiment._scheduling import log
from ...experiment._twin_experiment import twin_experiment
from ..figures import as_png
from .report import report, searches
from .systems import SYSTEMS, System

PRESETS = {"quick": 0.1, "full": 1.0}  # shares of each system's forecasts
_REPORT, _FIGURE = "leaderboard.md", "leaderboard.png"


def _scores(
    system: System, forecasts: int, seed: int, folder: Path, client: str | None
) -> xr.Dataset:
    """Run or resume one system's experiment. The search shrinks with the number of forecasts."""
    choosing = max(2, round(system.choosing * forecasts / system.forecasts))
    log.warning(
        "%s: %d forecasts choose delta, and %d are scored.", system.title, choosing, forecasts
    )
    arguments: dict[str, Any] = {"scores": ["variogram_score"]} | system.arguments(seed)
    return twin_experiment(
        **arguments,
        delta="auto",
        lead=system.lead,
        interval=system.interval,
        spinup=system.spinup,
        forecasts=forecasts,
        choosing=choosing,
        piece=max(10, math.ceil(choosing / 2)),  # two pieces for the search, and so two cores
        seed=seed,
        folder=folder,
        client=client,
    )


def leaderboard(
    out: Path,
    systems: Sequence[str],
    *,
    preset: str,
    forecasts: int | None,
    seed: int,
    client: str | None,
    overwrite: bool,
) -> Path:
    """Run these systems, report on all that are finished in ``out``, and return the report."""
    checks.count("seed", seed, least=0)
    forecasts = None if forecasts is None else checks.count("forecasts", forecasts, least=2)
    with claim_outputs(out, "leaderboard", overwrite=overwrite) as outputs:
        outputs.check([*(f"{name}.nc" for name in systems), _FIGURE, _REPORT])
        results = {}
        for name, system in SYSTEMS.items():
            if name in systems:
                count = forecasts or round(PRESETS[preset] * system.forecasts)
                results[name] = _scores(system, count, seed, out / name, client)
            elif f"{name}.nc" in outputs.ours:
                results[name] = read_netcdf(out / f"{name}.nc")
        for name, scores in results.items():
            outputs.stage_netcdf(f"{name}.nc", scores)
        outputs.stage_bytes(_FIGURE, as_png(searches(results)))
        outputs.stage_bytes(_REPORT, report(results, _FIGURE).encode())
        outputs.publish()
    return out / _REPORT
