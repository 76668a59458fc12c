"""Reproduce the paper: plan the pieces, run those that are missing, and write the results."""

import time
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from ..._assimilation.assimilate import assimilate
from ..._common import checks
from ..._files.record import claim_outputs
from ..._forecasting.noise import add_noise
from ..._forecasting.runs import integrate
from ..._kernels.threads import thread_count, threads
from ...experiment._folder import RunFolder, read_settings
from ...experiment._resuming import claim
from ...experiment._runner import scoring_tasks
from ...experiment._scheduling import Task, complete, log
from ...experiment._summary import join, summarise
from ...experiment._twin_design import TwinDesign
from ..figures import as_png
from . import studies
from .figures import FIGURES, figures
from .report import report
from .setup import CYCLE, MODEL, NOISE, Sizes, designs

_REPORT = "report.md"
_VECTOR_PIECE = 125  # ensembles
_OVERHEAD = 1.15, 20.0  # a factor for scoring and rescaling, and seconds for the figures


@dataclass(frozen=True)
class Plan:
    """The tasks of each study, and the work in each task: states advanced by a cycle, analyses."""

    studies: dict[str, list[str]]
    tasks: dict[str, Task]
    work: dict[str, tuple[float, float]]


def _rates() -> tuple[float, float]:
    """Seconds on one core to advance a state by one cycle, and for one analysis."""
    state = MODEL.initial_state(rng=0, spinup=5)
    prior = add_noise(state, NOISE["std"], members=100, rng=0)
    obs = integrate(state, MODEL, 200 * CYCLE, every=CYCLE, progress=False)
    assimilate(prior, MODEL, obs.isel(time=[0]), NOISE["std"], progress=False)  # compiles
    with threads(1):
        began = time.perf_counter()
        integrate(prior, MODEL, 200 * CYCLE, progress=False)
        stepping = time.perf_counter() - began
        assimilate(prior, MODEL, obs, NOISE["std"], inflation=1.1, progress=False)
        cycling = time.perf_counter() - began - stepping
    return stepping / (200 * 100), max(cycling - stepping, 0) / 200


def _plan(
    twins: dict[str, TwinDesign], sizes: Sizes, seed: int, rates: tuple[float, float]
) -> Plan:
    """All the tasks of a run. Their costs are seconds on one core, at these `_rates`."""
    plan = Plan({}, {}, {})

    def add(study: str, task: Task, work: tuple[float, float]) -> None:
        names = plan.studies.setdefault(study, [])
        names.append(f"{study}-{len(names):04}")
        plan.tasks[names[-1]] = replace(task, cost=float(np.dot(work, rates)))
        plan.work[names[-1]] = work

    for study, design in twins.items():
        for task, piece in zip(scoring_tasks(design).values(), design.pieces(), strict=True):
            add(study, task, piece.work())
    for number, first in enumerate(range(0, sizes.sweep_forecasts, _VECTOR_PIECE)):
        samples = min(_VECTOR_PIECE, sizes.sweep_forecasts - first)
        add(
            "vectors",
            Task(partial(studies.vectors, sizes, seed, number, samples)),
            (studies.vectors_work(sizes, samples), 0),
        )
    add("climate", Task(partial(studies.climate, sizes, seed)), (studies.climate_work(sizes), 0))
    add("dynamics", Task(partial(studies.dynamics, sizes, seed)), (studies.dynamics_work(sizes), 0))
    example = studies.example_design(twins["scores"])
    add("example", Task(partial(studies.example, example)), example.work())
    return plan


def _announce(plan: Plan, pending: list[str], client: str | None) -> None:
    """Log how long the pending tasks will take."""
    cores = thread_count()
    seconds = sum(plan.tasks[name].cost for name in pending) * _OVERHEAD[0] / cores + _OVERHEAD[1]
    states, analyses = np.sum([(0, 0), *(plan.work[name] for name in pending)], axis=0)
    log.warning(
        "Expect about %d min on %d cores like these%s: "
        "%d of %d pieces, with %.3g model steps and %d analyses.",
        np.ceil(seconds / 60),
        cores,
        ", less on a larger cluster" if client else "",
        len(pending),
        len(plan.tasks),
        states * CYCLE / MODEL.dt,
        analyses,
    )


def _figure_file(name: str) -> str:
    return f"figures/{name}.png"


def _results(plan: Plan, twins: dict[str, TwinDesign], store: RunFolder) -> dict[str, xr.Dataset]:
    """The result of each study, joined from its pieces."""
    results = {}
    for study, names in plan.studies.items():
        pieces = [store[name] for name in names]
        if study in twins:
            results[study] = summarise(join(pieces))
        else:
            results[study] = xr.concat(pieces, "sample") if len(pieces) > 1 else pieces[0]
    # Each piece has its own truth, so their scatter gives a rank histogram its interval.
    counts = xr.concat([store[name]["rank_count"] for name in plan.studies["scores"]], "piece")
    attrs = {"long_name": "rank count of each piece", "units": "1"}
    results["scores"]["piece_rank_count"] = counts.dims, counts.values, attrs
    return results


def _with_stored_ranking(sizes: Sizes, out: Path) -> Sizes:
    """The sizes, with the ranking that the folder was begun with unless another is asked for.

    The presets of earlier releases included the ranking, and their commands must still resume.
    """
    if sizes.leaderboard_forecasts is not None or not (out / "settings.json").is_file():
        return sizes
    return replace(sizes, leaderboard_forecasts=read_settings(out).get("leaderboard_forecasts"))


def reproduce(
    out: Path, sizes: Sizes, reading: str, seed: int, client: str | None, overwrite: bool
) -> Path:
    """Run or resume the whole study in ``out``, and return the path of its report."""
    sizes = _with_stored_ranking(sizes, out)
    settings = {"study": "paper", "seed": checks.count("seed", seed, least=0), "noise": reading}
    with claim(out, settings | asdict(sizes)) as store:
        twins = designs(sizes, reading, seed)
        plan = _plan(twins, sizes, seed, _rates())
        names = [*(f"{study}.nc" for study in plan.studies), *map(_figure_file, FIGURES), _REPORT]
        with claim_outputs(out, "reproduce", overwrite=overwrite) as outputs:
            pending = [name for name in plan.tasks if name not in store]
            # A finished run without a record may prove its results later, by giving the same bytes.
            if pending or outputs.ours:
                outputs.check(names)
            _announce(plan, pending, client)
            complete(plan.tasks, store, client, None)
            results, captions = _results(plan, twins, store), {}
            for study, result in results.items():
                outputs.stage_netcdf(f"{study}.nc", result)
            for name, caption, figure in figures(results):
                captions[name] = caption
                outputs.stage_bytes(_figure_file(name), as_png(figure))
            outputs.stage_bytes(_REPORT, report(results, captions, sizes, reading, seed).encode())
            outputs.publish()
    return out / _REPORT
