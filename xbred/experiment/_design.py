"""What a twin experiment is to do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._common import checks
from .._kernels.arrays import Array
from .._labels.clock import Clock, Duration
from .._labels.labels import Labels
from .._norms.norm import Norm
from ..models import Model
from ._observing import Observing
from ._schemes import LIBRARY_TIMES, Scheme


@dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """The arguments of `twin_experiment` that determine its result."""

    model: Model
    state: xr.Dataset
    observing: Observing
    schemes: dict[str, Scheme]
    delta: list[float]
    lead: Sequence[Duration] | Array
    forecasts: int
    interval: Duration
    spinup: Duration
    vectors: int
    variables: list[str]
    norm: Norm | None
    piece: int
    seed: int

    @cached_property
    def clock(self) -> Clock:
        """The clock of the model's state."""
        axis = Labels.of(self.state).time
        return axis.clock if axis else Clock()

    @cached_property
    def cycle(self) -> float:
        """The time between analyses."""
        return (
            checks.positive("every", self.clock.offset("every", self.observing.every))
            * self.per_cycle
        )

    @cached_property
    def per_cycle(self) -> int:
        """The number of observation times in a cycle."""
        every, window = self.observing.every, self.observing.window
        if window is None:
            return 1
        exact = self.clock.offset("window", window) / self.clock.offset("every", every)
        if exact < 0.5 or abs(exact - round(exact)) > 1e-6:
            raise ValueError(f"window={window} must be a multiple of every={every}.")
        return round(exact)

    @property
    def _cycle_name(self) -> str:
        every, window = self.observing.every, self.observing.window
        return f"every={every}" if window is None else f"window={window}"

    def cycles(self, name: str, durations: Any) -> Any:
        """Durations as whole numbers of observation cycles."""
        exact = self.clock.offsets(name, durations) / self.cycle
        if not np.allclose(exact, np.rint(exact), rtol=0, atol=1e-6):
            raise ValueError(
                f"{name}={durations} must be a multiple of {self._cycle_name}, since "
                "the truth is known only at the observation times."
            )
        return np.rint(exact).astype(int).tolist()

    def duration(self, cycles: Any) -> Any:
        """Numbers of cycles as durations that the verbs take."""
        return self.clock.durations(np.asarray(cycles) * self.cycle)[()]

    @property
    def piece_sizes(self) -> list[int]:
        """The number of forecasts in each piece."""
        return [min(self.piece, self.forecasts - n) for n in range(0, self.forecasts, self.piece)]

    def trial(self) -> "Design":
        """The same experiment at its smallest, which meets bad settings in a moment."""
        one = self.duration(1)
        return replace(
            self, forecasts=1, piece=1, spinup=one, interval=one, lead=[one], delta=self.delta[:1]
        )

    def model_runs(self, scheme: Scheme) -> int:
        """How many states must be kept running to have a scheme's vectors, at one delta."""
        own = {"random": 0, "analysis": self.observing.members}.get(scheme.source, self.vectors + 1)
        return own + 2 * self.vectors * (scheme.perturb == "rdbv")

    def work(self, forecasts: int) -> tuple[int, int]:
        """The states advanced by one cycle, and the analyses, in a piece of this many forecasts."""
        spinup, interval = (
            self.cycles("spinup", self.spinup),
            self.cycles("interval", self.interval),
        )
        lead, deltas = max(self.cycles("lead", self.lead)), len(self.delta)
        bred = spinup + (forecasts - 1) * interval
        states = (2 * spinup + bred + lead) + (spinup + bred) * self.observing.members
        parents = {scheme._parent(): scheme for scheme in self.schemes.values()}
        for scheme in parents.values():
            runs = {"bred": self.vectors * deltas + 1, "lyapunov": self.vectors + 1}
            states += bred * runs.get(scheme.source, 0)
        for scheme in self.schemes.values():
            states += (
                forecasts * lead * 2 * self.vectors * (1 if scheme.source == "analysis" else deltas)
            )
            if scheme.perturb == "rdbv":
                library = spinup + LIBRARY_TIMES * interval
                states += self.vectors * (spinup + library * (deltas + 2))
        return math.ceil(states), spinup + bred
