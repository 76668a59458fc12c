"""Make sure that the pieces in a run folder are those that this experiment would compute.

Equal settings do not show it: a closure has the same source whatever it captured. So the evidence
is weighed in this order, from cheap to dear. Each item may refuse the folder, always with the error
of `_other_run`, or accept it, or leave the matter to the next.

1. The settings, with how far the model moves a state in one cycle, must be the same.
2. The trial, which is the experiment cut down to one cycle, must give the numbers that it gave.
3. The fingerprint of the user's code, and of all values that it refers to, accepts the folder if it
   is unchanged and complete. A changed one refuses nothing, since the numbers may be the same.
4. The probe, which is one cycle from every analysis of a hindcast, must give the same numbers.
5. One stored piece of each stage is computed again, and must be the same.

`claim` weighs the first item, and `Resumption` the others. The folder keeps the first in
``settings.json``, and the next three in ``.evidence.json``.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._common.fingerprint import fingerprint
from .._forecasting.runs import integrate
from .._grid.description import describe
from .._kernels.arrays import Array
from .._older_releases import runs as older_runs
from .._version import __version__
from ._design import Design
from ._folder import RunFolder, open_for_writing, read_settings, recorded
from ._scheduling import Task, complete, log

_ROUNDING = 1e-6  # This relative tolerance leaves room for another processor's last bits.


def _other_run(path: Path, *, settings: Iterable[str] = (), numbers: str = "") -> ValueError:
    """The refusal of a folder, for the ``settings`` that differ or for what gave other numbers."""
    reason = (
        f": {numbers} now gives other numbers. A model, operator, scheme or norm has changed, or a "
        "value that it uses, or the processor, or this version corrects a result. Restore it, or "
        "use another folder; open_run still reads this one."
        if numbers
        else f" ({', '.join(settings)}). Repeat those of its settings.json, or use another folder."
    )
    return ValueError(f"{path} holds a run with other settings{reason}")


def _numbers(piece: xr.Dataset) -> Array:
    """The values of a piece in one vector, by which it is compared with another."""
    names = sorted(set(map(str, piece)) - older_runs.LATER_VARIABLES)
    return np.concatenate([piece[name].values.ravel() for name in names])


def _agree(current: Any, stored: Any) -> bool:
    return np.shape(stored) == np.shape(current) and np.allclose(
        current, stored, rtol=_ROUNDING, atol=0, equal_nan=True
    )


def settings_of(design: Design) -> dict[str, Any]:
    """The settings to record, with what the model does in one cycle: its name says little."""
    state = design.first_state
    later = integrate(state, design.model, design.duration(1), progress=False)
    layout = describe(state).layout
    change = np.nansum(np.abs(layout.stack(later).values - layout.stack(state).values))
    # Settings are compared exactly, and seven digits leave out a processor's last bits.
    return design.settings() | {"change_in_one_cycle": f"{change:.7g}"}


@contextmanager
def claim(path: Path, settings: Mapping[str, Any]) -> Iterator[RunFolder]:
    """Take a new folder for a run with these settings, or one that has the same."""
    current = json.loads(json.dumps(recorded(settings)))  # It is now as a file would give it back.
    with open_for_writing(path, current) as folder:
        stored = read_settings(path)
        if changed := [key for key in current | stored if current.get(key) != stored.get(key)]:
            raise _other_run(path, settings=changed)
        folder.prepare()
        yield folder


class Resumption:
    """Weighs the evidence on a claimed folder, and leaves this call's evidence there.

    Creating it weighs all but the stored pieces. Their tasks are known only stage by stage, since
    a search plans each stage from the one before, so the runner calls `check_stage` for each.

    Attributes
    ----------
    design : The design to go on with. Its model runs as it did when the folder was begun.
    """

    def __init__(
        self,
        folder: RunFolder,
        design: Design,
        scored_pieces: Iterable[str],
        run_trial: Callable[[Design], xr.Dataset],
    ) -> None:
        self._folder, self._stored, self._run_trial = folder, folder.evidence, run_trial
        has_pieces = not self._stored and any(name in folder for name in scored_pieces)
        model = older_runs.model_as_begun(design.model, self._stored, has_pieces=has_pieces)
        self.design = design if model is design.model else replace(design, model=model)
        # The design of the trial has all of the code, and little of the data.
        self._fingerprint = fingerprint(self.design.trial())
        self._trial = _numbers(run_trial(self.design))
        self._checked_stages: set[str] = set()
        # Each step raises if it refuses the folder, and returns whether it accepts it.
        steps = (
            self._begin_if_new,
            self._compare_trial,
            self._compare_fingerprint,
            self._give_up_if_unrepeatable,
            self._compare_probe,
        )
        self._must_recompute = not any(accepts() for accepts in steps)

    @cached_property
    def _is_repeatable(self) -> bool:
        """Whether the trial agrees with itself, as it does not with unseeded random numbers."""
        return _agree(self._trial, _numbers(self._run_trial(self.design)))

    @cached_property
    def _probe(self) -> Array:
        return self.design.probe()

    @property
    def _is_same_version(self) -> bool:
        return self._stored.get("xbred") == __version__

    @property
    def _has_same_fingerprint(self) -> bool:
        """Whether the fingerprint is unchanged. That of another version cannot be compared."""
        return self._is_same_version and self._fingerprint.digest == self._stored.get("fingerprint")

    def _evidence(self) -> dict[str, Any]:
        """What the next call will be compared with."""
        return {
            "xbred": __version__,
            "fingerprint": self._fingerprint.digest,
            "trial": self._trial.tolist(),
            "probe": self._probe.tolist(),
        }

    def _begin_if_new(self) -> bool:
        """Accept a folder without pieces, or one without evidence whose settings say all."""
        is_new = self._folder.is_empty or (
            not self._stored and older_runs.is_told_by_settings(self.design)
        )
        if is_new:
            self._folder.evidence = self._evidence()
        return is_new

    def _compare_trial(self) -> bool:
        """Refuse another trial. An equal one accepts nothing, since it meets only early times."""
        differs = self._stored and not _agree(self._trial, self._stored.get("trial"))
        if differs and self._is_repeatable:
            raise _other_run(self._folder.path, numbers="a trial of one cycle")
        return False

    def _compare_fingerprint(self) -> bool:
        """Accept code that is known to be the same, or an experiment that has no user's code."""
        is_same_code = self._has_same_fingerprint and self._fingerprint.is_complete
        return is_same_code or older_runs.is_told_by_settings(self.design)

    def _give_up_if_unrepeatable(self) -> bool:
        """Accept with a warning what cannot be repeated, unless its code is seen to differ."""
        is_seen_to_differ = self._is_same_version and not self._has_same_fingerprint
        if is_seen_to_differ or self._is_repeatable:
            return False
        self._warn_unconfirmed("its functions draw random numbers without a seed")
        return True

    def _compare_probe(self) -> bool:
        """Refuse a model that has changed at some analysis, which one piece might not meet."""
        if "probe" in self._stored and not _agree(self._probe, self._stored["probe"]):
            raise _other_run(self._folder.path, numbers="a cycle of the model from each analysis")
        return False

    def check_stage(
        self, stage: str, tasks: Mapping[str, Task], client: Any, progress: bool | None
    ) -> None:
        """Compute one stored piece again, if nothing cheaper has accepted the folder.

        ``stage`` is "start", "search" or "score", and only its first tasks are looked at. Once the
        last stage has passed, the evidence is replaced, so that the next call is spared this work.
        """
        if not self._must_recompute or stage in self._checked_stages:
            return
        self._checked_stages.add(stage)
        stored = [name for name in tasks if name in self._folder]
        # The dearest piece is the one that meets the most times.
        name = max(stored, key=lambda name: tasks[name].cost, default=None)
        if name and not self._is_as_stored(name, tasks[name], client, progress):
            if not older_runs.was_rounded_otherwise(self.design.model, self._stored):
                raise _other_run(self._folder.path, numbers=f"its piece {name!r}")
            self._warn_unconfirmed(
                "the version that made them rounded compiled equations otherwise"
            )
            self._must_recompute = False
        elif stage == "score":
            self._folder.evidence = self._evidence() | older_runs.untraced_mark(self._stored)

    def _is_as_stored(self, name: str, task: Task, client: Any, progress: bool | None) -> bool:
        log.debug("Computing %s again, to see that the folder holds this experiment.", name)
        recomputed: dict[str, xr.Dataset] = {}
        complete({name: task}, recomputed, client, progress, announce=False)
        return _agree(_numbers(recomputed[name]), _numbers(self._folder[name]))

    def _warn_unconfirmed(self, reason: str) -> None:
        warn(
            f"The pieces in {self._folder.path} cannot be computed again to confirm them, since "
            f"{reason}. If you have changed a parameter since, use another folder."
        )
