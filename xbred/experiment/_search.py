"""``delta="auto"``: rounds in which every scheme tries one more size, on forecasts set aside."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import BlowUpError
from .._kernels.arrays import Array
from .._kernels.threads import thread_count
from ._design import Design
from ._forecast_batch import ForecastBatch
from ._ladder import FLAT, MOST_TRIALS, Ladder
from ._leads import MEASURING_FORECASTS, measure_leads, objection
from ._scheduling import Task
from ._schemes import Scheme
from ._summary import OBJECTION

CHOICE = "choice"  # the name of the stored piece that holds the outcome
Complete = Callable[[Mapping[str, Task]], list[xr.Dataset]]


class _BatchCache:
    """Keeps some pieces from round to round, so that their truth is not run again.

    It has room for as many as run at once. A copy that is sent to a cluster has no room, since it
    would not outlive its task.
    """

    def __init__(self, room: int) -> None:
        self._room, self._pieces = room, dict[int, ForecastBatch]()

    def __reduce__(self) -> tuple[Any, ...]:
        return _BatchCache, (0,)

    def piece(self, design: Design) -> ForecastBatch:
        piece = self._pieces.get(design.number) or ForecastBatch(design)
        if len(self._pieces) < self._room:
            self._pieces[design.number] = piece
        return piece


def sized(schemes: Mapping[str, Scheme], deltas: Mapping[str, float]) -> dict[str, Scheme]:
    """The schemes, where those that have a delta carry it in their factor."""
    return {
        name: replace(scheme, delta_factor=deltas[name] * scheme.delta_factor)
        if name in deltas
        else scheme
        for name, scheme in schemes.items()
    }


def _searching(design: Design) -> dict[str, Scheme]:
    """The schemes that have a delta to search for, which the analysis ensemble has not."""
    return {name: scheme for name, scheme in design.schemes.items() if scheme.source != "analysis"}


def trial_deltas(piece: ForecastBatch) -> dict[str, float]:
    """Sizes at which every scheme can be expected to run: the increment, well above rounding."""
    increments = {
        name: piece.increment(scheme) for name, scheme in _searching(piece.design).items()
    }
    return {name: max(change, 1e4 * rounding) for name, (change, rounding) in increments.items()}


def _start(design: Design) -> xr.Dataset:
    """Where each search begins: at the size of the corrections that the analyses make."""
    piece, firsts = ForecastBatch(design), np.full(len(design.schemes), np.nan)
    for name, scheme in _searching(design).items():
        change, rounding = piece.increment(scheme)
        if change < 10 * rounding:
            raise ValueError(
                "The analyses follow the model to rounding, so forecasts have no error and no "
                "delta is best. Give delta= as numbers, or use twin_experiment to make analyses."
            )
        # Two digits give round sizes, which do not hang on the last bits of a processor.
        firsts[list(design.schemes).index(name)] = float(f"{change:.2g}")
    return xr.Dataset({"first": ("scheme", firsts)})


def _check_errors(design: Design, sums: Array) -> None:
    """Refuse a variable whose CRPS says nothing about delta, or only that less is better."""
    _, variance, square = sums
    for fault, where in (
        ("has no score in some forecasts, as the analyses are NaN", np.isnan(sums).any(axis=0)),
        ("has no forecast error, so no delta is best for it", square < 1e-9 * variance),
    ):
        if where.any():
            names = listing(np.array(design.variables)[where])
            raise ValueError(f"{names} {fault}. Leave it out of variables=.")


def _skill(piece: ForecastBatch, scheme: Scheme) -> xr.DataArray:
    """A scheme's CRPS, squared spread and squared error, along ``score`` and ``variable``.

    They are summed over the forecasts and the leads beyond 0, and infinite if the model blew up.
    """
    design = piece.design
    try:
        skill = piece.scoring(piece.vectors(scheme).isel(delta=0), scheme).skill()
    except BlowUpError:
        sums = np.full((3, len(design.variables)), np.inf)
    else:
        skill = skill.isel(lead=np.flatnonzero(design.cycles("lead", design.lead))).astype(float)
        terms = skill["crps"], skill["spread"] ** 2, skill["rmse"] ** 2
        sums = np.array([term.sum(["init", "lead"], skipna=False) for term in terms])
        _check_errors(design, sums)
    return xr.DataArray(sums, {"score": ["crps", "variance", "square"]}, ("score", "variable"))


def _try(cache: _BatchCache, design: Design, deltas: Mapping[str, float]) -> xr.Dataset:
    """One round on one piece: the `_skill` of each scheme in ``deltas``, at its size there."""
    piece, schemes = cache.piece(design), sized(design.schemes, deltas)
    sums = xr.concat([_skill(piece, schemes[name]) for name in deltas], "scheme")
    piece.forget_vectors()
    return xr.Dataset({"sums": sums}, {"scheme": list(deltas)})


def _note(ladder: Ladder, rung: int, sums: Array) -> None:
    """Enter the sums of `_skill` for a rung in a ladder.

    Variables count by their logarithms, so that their units do not matter.
    """
    if np.isinf(sums).any():
        ladder.losses[rung] = ladder.ratios[rung] = np.inf
    else:
        crps, variance, square = np.log(np.maximum(sums, np.finfo(float).tiny))
        ladder.losses[rung] = float(crps.mean())
        ladder.ratios[rung] = float(np.exp(np.median(variance - square) / 2))


def _outcome(names: list[str], ladders: Mapping[str, Ladder]) -> xr.Dataset:
    """What each search found. A scheme that has no delta has NaN."""
    choices, tried = np.full((len(names), 3), np.nan), np.full((2, len(names), MOST_TRIALS), np.nan)
    for name, ladder in ladders.items():
        rungs, least = sorted(ladder.losses), min(ladder.losses.values())
        if np.isinf(least):
            raise BlowUpError(
                f"The model blew up for {name!r} at every delta down to "
                f"{ladder.delta(rungs[0]):.3g}. Try a shorter time step."
            )
        choices[names.index(name)] = ladder.choice()
        tried[:, names.index(name), : len(rungs)] = (
            [ladder.delta(rung) for rung in rungs],
            [np.exp(ladder.losses[rung] - least) for rung in rungs],
        )
    good = f"deltas whose CRPS is within {FLAT:.0%} of the least"
    relative = "CRPS at the tried delta, over the least"
    return xr.Dataset(
        {
            "chosen_delta": ("scheme", choices[:, 0], {"long_name": "chosen perturbation size"}),
            "chosen_delta_range": (("scheme", "end"), choices[:, 1:], {"long_name": good}),
            "tried_delta": (("scheme", "trial"), tried[0], {"long_name": "perturbation size"}),
            "tried_crps": (("scheme", "trial"), tried[1], {"long_name": relative, "units": "1"}),
        },
        {"end": ("end", ["lower", "upper"], {"long_name": "end of the range"})},
    )


def start_task(design: Design) -> dict[str, Task]:
    """The task that finds where each search begins."""
    first = replace(design, choosing=1, piece=1).pieces(choosing=True)[0]
    return {"search-start": Task(partial(_start, first))}


def search(design: Design, start: xr.Dataset, complete: Complete) -> xr.Dataset:
    """Choose each scheme's delta. The rounds follow from stored pieces alone, so they resume."""
    firsts = zip(design.schemes, start["first"].values.tolist(), strict=True)
    # A scheme without a delta has NaN here, which fails the comparison.
    ladders = {name: Ladder(first) for name, first in firsts if first > 0}
    pieces, cache = design.pieces(choosing=True), _BatchCache(thread_count())
    for number in range(MOST_TRIALS):
        rungs = {name: rung for name in ladders if (rung := ladders[name].next_rung()) is not None}
        if not rungs:
            break
        deltas = {name: ladders[name].delta(rung) for name, rung in rungs.items()}
        tasks = {
            f"search-{number}-{n:04}": Task(partial(_try, cache, piece, deltas), piece.work()[0])
            for n, piece in enumerate(pieces)
        }
        sums = np.sum([piece["sums"].values for piece in complete(tasks)], axis=0)
        for (name, rung), scheme_sums in zip(rungs.items(), sums, strict=True):
            _note(ladders[name], rung, scheme_sums)
    count = (
        (),
        np.int32(design.choosing or 0),
        {"long_name": "forecasts that chose delta", "units": "1"},
    )
    choice = _outcome(list(design.schemes), ladders).assign(choosing=count)
    if ladders and (text := _objection_to_leads(chosen(design, choice), complete)):
        choice["chosen_delta"].attrs[OBJECTION] = text
    return choice


def _objection_to_leads(design: Design, complete: Complete) -> str | None:
    """Judge the leads on the first of the forecasts that chose the design's sizes."""
    count = min(MEASURING_FORECASTS, design.choosing or 1)
    few = replace(design, schemes=_searching(design), choosing=count, piece=count)
    first = few.pieces(choosing=True)[0]
    (measures,) = complete({"search-leads": Task(partial(measure_leads, first), first.work()[0])})
    return objection(measures)


def chosen(design: Design, choice: xr.Dataset) -> Design:
    """The design whose schemes have the sizes that were chosen."""
    deltas = zip(design.schemes, choice["chosen_delta"].values.tolist(), strict=True)
    return replace(design, schemes=sized(design.schemes, {n: d for n, d in deltas if d > 0}))
