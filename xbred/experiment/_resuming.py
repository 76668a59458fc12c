"""Make sure that the pieces in a run folder are those that this experiment would compute.

Equal settings do not show it: a closure has the same source whatever it captured. The folder's
evidence adds a fingerprint of the user's code, and numbers that this code gave.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._common.fingerprint import fingerprint
from .._kernels.arrays import Array
from .._version import __version__
from ..models._from_rhs import is_traced, untraced
from ._design import Design
from ._folder import RunFolder
from ._scheduling import Task, complete, log
from ._twin_design import TwinDesign

_ROUNDING = 1e-6  # leaves room for another processor's last bits


def _numbers(piece: xr.Dataset) -> Array:
    names = sorted(set(map(str, piece)) - {"diverged"})  # which older pieces lack
    return np.concatenate([piece[name].values.ravel() for name in names])


def _agree(ours: Any, theirs: Any) -> bool:
    return np.shape(theirs) == np.shape(ours) and np.allclose(
        ours, theirs, rtol=_ROUNDING, atol=0, equal_nan=True
    )


def _is_told_by_settings(design: Design) -> bool:
    """Whether ``settings.json`` holds all of it: no code of the user's, and no labelled data."""
    if not isinstance(design, TwinDesign) or design.truth_model or design.scores:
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
        # Version 0.1.0 gave other numbers for these two together.
        and not (observing.relaxation and observing.inflation == "adaptive")
        and all(isinstance(scheme.how, str) for scheme in schemes)
        and not any(isinstance(value, xr.DataArray) for value in values)
    )


def as_begun(folder: RunFolder, design: Design, pieces: Iterable[str]) -> Design:
    """The design with its model untraced, if the folder's pieces were made so.

    Traced code rounds differently, and the truth of a chaotic model would be another.
    """
    began_untraced = not folder.evidence and any(name in folder for name in pieces)
    if began_untraced or folder.evidence.get("untraced"):
        return replace(design, model=untraced(design.model))
    return design


class Confirmation:
    """Refuses a folder whose pieces came from other code or data, and notes what ours come from.

    The one-cycle trial must give the numbers that it gave. An unchanged, complete fingerprint then
    settles the matter. Otherwise the model must still answer as it did at every analysis, and one
    stored piece of each stage is computed again and compared.
    """

    def __init__(
        self, folder: RunFolder, design: Design, run_trial: Callable[[], xr.Dataset]
    ) -> None:
        self._folder, self._earlier = folder, folder.evidence
        # The trial has all of the code, and little of the data.
        code, trial = fingerprint(design.trial()), _numbers(run_trial())
        self._evidence: dict[str, Any] = {
            "xbred": __version__,
            "fingerprint": code.digest,
            "trial": trial.tolist(),
        }
        earlier, self._must_recompute = self._earlier, False
        self._has_new_rounding = (
            bool(earlier) and "xbred" not in earlier and is_traced(design.model)
        )
        if folder.is_empty or (not earlier and _is_told_by_settings(design)):
            folder.evidence = self._evidence | {"probe": design.probe().tolist()}
            return
        self._evidence["untraced"] = not earlier or bool(earlier.get("untraced"))
        # A function that draws unseeded random numbers does not even agree with itself.
        is_repeatable = _agree(trial, _numbers(run_trial()))
        if earlier and is_repeatable and not _agree(trial, earlier.get("trial")):
            raise self._other_numbers("a trial of one cycle")
        is_same_version = earlier.get("xbred") == __version__
        looks_same = is_same_version and code.digest == earlier.get("fingerprint")
        if (looks_same and code.is_complete) or _is_told_by_settings(design):
            return
        if not is_repeatable and (looks_same or not is_same_version):
            self._warn_unconfirmed("its functions draw random numbers without a seed")
            return
        self._evidence["probe"] = design.probe().tolist()
        if "probe" in earlier and not _agree(self._evidence["probe"], earlier["probe"]):
            raise self._other_numbers("a cycle of the model from each analysis")
        self._must_recompute = True

    def _other_numbers(self, where: str) -> ValueError:
        return ValueError(
            f"{self._folder.path} holds a run with other settings: {where} now gives other "
            "numbers. A model, operator, scheme or norm has changed, or a value that it uses, or "
            "the processor, or this version corrects a result. Restore it, or use another folder; "
            "open_run still reads this one."
        )

    def _warn_unconfirmed(self, reason: str) -> None:
        warn(
            f"The pieces in {self._folder.path} cannot be computed again to confirm them, since "
            f"{reason}. If you have changed a parameter since, use another folder."
        )

    def check(self, tasks: Mapping[str, Task], client: Any, progress: bool | None) -> None:
        """Compare one of these pieces, if any is stored, with what it gives now."""
        stored = [name for name in tasks if name in self._folder]
        if not self._must_recompute or not stored:
            return
        name = max(stored, key=lambda name: tasks[name].cost)  # it meets the most times
        log.debug("Computing %s again, to see that the folder holds this experiment.", name)
        again: dict[str, xr.Dataset] = {}
        complete({name: tasks[name]}, again, client, progress, announce=False)
        if _agree(_numbers(again[name]), _numbers(self._folder[name])):
            return
        if not self._has_new_rounding:
            raise self._other_numbers(f"its piece {name!r}")
        self._warn_unconfirmed("the version that made them rounded compiled equations otherwise")
        self._must_recompute, self._evidence = False, {}

    def record(self) -> None:
        """Keep our evidence, once the stored pieces of every stage have been checked."""
        if self._must_recompute:
            self._folder.evidence = self._evidence
