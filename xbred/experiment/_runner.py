"""Run any experiment: try it, choose its deltas, complete its pieces, and summarise them."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from .._common.errors import XbredWarning
from .._common.messages import add_context, arguments_of
from ._design import Design
from ._folder import RunFolder, read_settings
from ._forecast_batch import ForecastBatch, score_piece
from ._resuming import Resumption, claim, settings_of
from ._scheduling import Store, Task, complete
from ._schemes import Scheme
from ._search import CHOICE, chosen, search, sized, start_task, trial_deltas
from ._summary import join, summarise, warned, with_choice


def _piece_names(name: str, count: int) -> list[str]:
    return [f"{name}-{number:04}" for number in range(count)]


def scoring_tasks(design: Design) -> dict[str, Task]:
    """A task for each piece that is scored."""
    pieces = design.pieces()
    return {
        name: Task(partial(score_piece, piece), piece.work()[0])
        for name, piece in zip(_piece_names(design.name, len(pieces)), pieces, strict=True)
    }


@contextmanager
def _naming(name: str, scheme: Scheme) -> Iterator[None]:
    """Put the error of a verb in the terms of the experiment."""
    try:
        yield
    except ValueError as error:
        blamed, hint = arguments_of(error), ""
        if "fast" in blamed:
            example = f"{name!r}: Scheme(perturb={scheme.perturb!r}, fast=...)"
            hint = f" It goes into schemes={{{example}}}."
        elif "span" in blamed:
            hint = " The span is the Scheme's balance=."
        elif blamed & {"members", "vectors"}:
            hint = " The experiment's vectors= sets their number."
        add_context(error, f"In the scheme {name!r}: ", hint)
        raise


def _trial(design: Design) -> xr.Dataset:
    """The scores of `Design.trial`, with any error put in the terms of the experiment."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", XbredWarning)  # one cycle settles nothing
        piece = ForecastBatch(design.trial())
        deltas = trial_deltas(piece) if design.delta == "auto" else {}
        schemes = sized(design.schemes, deltas)
        for name, scheme in schemes.items():
            with _naming(name, scheme):
                piece.vectors(scheme)
        return piece.scores(schemes)


def _result(store: Store, names: list[str], *, searched: bool) -> xr.Dataset:
    """What the user gets: the summary of these pieces, with the outcome of any search."""
    scores = summarise(join(store[name] for name in names))
    return warned(with_choice(scores, store[CHOICE]) if searched else scores)


def run(
    design: Design, folder: str | PathLike[str] | None, client: Any, progress: bool | None
) -> xr.Dataset:
    """The result of an experiment."""
    design.check()
    _trial(design)  # Bad settings fail here, before a folder has recorded them.
    with ExitStack() as stack:
        store: Store = {}
        resumption = None
        if folder is not None:
            store = stack.enter_context(claim(Path(folder), settings_of(design)))
            resumption = Resumption(store, design, scoring_tasks(design), _trial)
            design = resumption.design

        def pieces_of(stage: str, tasks: Mapping[str, Task]) -> list[xr.Dataset]:
            if resumption:
                resumption.check_stage(stage, tasks, client, progress)
            complete(tasks, store, client, progress)
            return [store[name] for name in tasks]

        if design.delta == "auto":
            (start,) = pieces_of("start", start_task(design))
            choice = search(design, start, partial(pieces_of, "search"))
            if CHOICE not in store:
                store[CHOICE] = choice
            design = chosen(design, choice)
        tasks = scoring_tasks(design)
        pieces_of("score", tasks)
        return _result(store, list(tasks), searched=design.delta == "auto")


def open_run(folder: str | PathLike[str]) -> xr.Dataset:
    """Read the scores of a finished experiment from its folder, without the model.

    Parameters
    ----------
    folder : path
        The experiment's ``folder``.

    Returns
    -------
    Dataset
        What `twin_experiment` or `hindcast` returned.

    See Also
    --------
    twin_experiment, hindcast : They write what this reads if given ``folder=``.

    Examples
    --------
    >>> xbred.experiment.open_run("nowhere")
    Traceback (most recent call last):
    ValueError: nowhere is no run folder: it has no settings.json.
    """
    settings, store = read_settings(Path(folder)), RunFolder(Path(folder))
    if "piece" not in settings:
        raise ValueError(f"{folder} was made by xbred reproduce. Open its scores.nc with xarray.")
    # A hindcast records its number of pieces. That of a twin experiment is the rounded-up ratio.
    count = settings.get("pieces") or -(-settings["forecasts"] // settings["piece"])
    names = _piece_names(settings.get("experiment", "twin"), count)
    return _result(store, names, searched=settings["delta"] == "auto")
