"""Make sure that the pieces in a run folder are those that this experiment would compute.

Equal settings do not show it: a closure has the same source whatever it captured.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._common.fingerprint import fingerprint
from .._kernels.arrays import Array
from ..models._from_rhs import untraced
from ._design import Design
from ._folder import RunFolder
from ._scheduling import Task, complete, log
from ._twin import Twin

_ROUNDING = 1e-6  # leaves room for another processor's last bits


def _numbers(piece: xr.Dataset) -> Array:
    names = sorted(set(map(str, piece)) - {"diverged"})  # which older pieces lack
    return np.concatenate([piece[name].values.ravel() for name in names])


def _agree(ours: Array, theirs: Any) -> bool:
    return np.shape(theirs) == ours.shape and np.allclose(
        ours, theirs, rtol=_ROUNDING, atol=0, equal_nan=True
    )


def _is_told_by_settings(design: Design) -> bool:
    """Whether ``settings.json`` holds all of it: no code of the user's, and no labelled data."""
    if not isinstance(design, Twin) or design.truth_model or design.scores:
        return False
    schemes, observing = design.schemes.values(), design.observing
    norms = [norm for norm in (design.norm, *(scheme.norm for scheme in schemes)) if norm]
    values = [observing.error_std, observing.prior_std, *(observing.select or {}).values()]
    values += [value for norm in norms for value in (norm.weights, norm.scale, norm.region)]
    values += [item for value in values if isinstance(value, Mapping) for item in value.values()]
    return (
        hasattr(design.model, "initial_state")
        and type(design.model).__module__.startswith("xbred.")
        and observing.operator is None
        and all(isinstance(scheme.how, str) for scheme in schemes)
        and not any(isinstance(value, xr.DataArray) for value in values)
    )


def _other_numbers(folder: RunFolder, where: str) -> ValueError:
    return ValueError(
        f"{folder.path} holds a run with other settings: {where} now gives other numbers. A model, "
        "operator, scheme or norm has changed, or a value that it uses, or the processor. Restore "
        "it, or use another folder; open_run still reads this one."
    )


def as_begun(folder: RunFolder, design: Design, pieces: Iterable[str]) -> Design:
    """The design with its model untraced, if the folder's pieces were made so.

    Traced code rounds differently, and the truth of a chaotic model would be another.
    """
    began_untraced = not folder.evidence and any(name in folder for name in pieces)
    if began_untraced or folder.evidence.get("untraced"):
        return replace(design, model=untraced(design.model))
    return design


def confirm(
    folder: RunFolder,
    design: Design,
    tasks: Mapping[str, Task],
    run_trial: Callable[[], xr.Dataset],
    client: Any,
    progress: bool | None,
) -> None:
    """Refuse a folder whose pieces came from other code or data, and note what ours come from.

    The same fingerprint and the same one-cycle trial settle it at once. Otherwise one stored
    piece is computed again and compared.
    """
    evidence: dict[str, Any] = {
        "fingerprint": fingerprint(design.trial()),  # which has all of the code, and little data
        "trial": _numbers(run_trial()).tolist(),
    }
    stored, earlier = next((name for name in tasks if name in folder), None), folder.evidence
    if stored is None or (not earlier and _is_told_by_settings(design)):
        folder.evidence = evidence
        return
    evidence["untraced"] = not earlier or bool(earlier.get("untraced"))
    trial = np.array(evidence["trial"])
    # A function that draws unseeded random numbers does not even agree with itself.
    repeatable = _agree(trial, _numbers(run_trial()))
    if earlier and repeatable and not _agree(trial, earlier.get("trial")):
        raise _other_numbers(folder, "a trial of one cycle")
    if evidence["fingerprint"] and evidence["fingerprint"] == earlier.get("fingerprint"):
        return
    if repeatable or earlier:
        log.debug("Computing %s again, to see that the folder holds this experiment.", stored)
        again: dict[str, xr.Dataset] = {}
        complete({stored: tasks[stored]}, again, client, progress, announce=False)
        if not _agree(_numbers(again[stored]), _numbers(folder[stored])):
            raise _other_numbers(folder, f"its piece {stored!r}")
    folder.evidence = evidence
