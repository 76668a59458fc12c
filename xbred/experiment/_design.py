"""What an experiment is to do, wherever its analyses come from."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
import xarray as xr

from .._common import checks
from .._common.checks import Numbers
from .._kernels.arrays import Array
from .._metadata.values import sweep
from .._norms.norm import Norm
from .._time.clock import Clock, Duration, Durations
from ..models._protocol import Model, as_model
from ._schemes import LIBRARY_TIMES, Scheme, Schemes, as_schemes
from ._scoring import Score, Scores, as_scores

Deltas: TypeAlias = Numbers | Literal["auto"]

MOST_CHOOSING = 200  # By default, no more forecasts than this choose delta.
# The position of a purpose is part of its seed, so a new one must go at the end.
_PURPOSES = ("truth", "obs", "prior", "rotate", "vectors", "controls", "library", "perturb")
# Pieces that choose delta are numbered from here, so they share no seed with the scored pieces.
_FIRST_CHOOSING = 10**6


@dataclass(frozen=True, kw_only=True)
class Cases:
    """What all schemes of a piece share. The series lie along ``time``.

    Attributes
    ----------
    control : The analyses, from where the breeding begins to the last start.
    truth : What the forecasts are scored against.
    starts : The times at which the forecasts start.
    members : The analysis ensemble at the starts, if a scheme takes it.
    facts : Variables and coordinates along ``forecast`` that go into the result.
    """

    control: xr.Dataset
    truth: xr.Dataset
    starts: Array
    members: xr.Dataset | None
    facts: xr.Dataset


@dataclass(frozen=True, kw_only=True, eq=False)
class Design(ABC):
    """The arguments of an experiment that determine its result. A piece is a design too.

    Attributes
    ----------
    choosing : With ``delta="auto"``, the number of further forecasts that choose it.
    number : The number of a piece, which sets the piece's random numbers.
    """

    name: ClassVar[str]  # The names of its pieces begin with this.
    verb: ClassVar[str]  # The history of its result names this function.

    model: Model
    schemes: dict[str, Scheme]
    delta: list[float] | Literal["auto"]
    lead: Sequence[Duration] | Array
    forecasts: int
    interval: Duration
    spinup: Duration
    vectors: int
    variables: list[str]
    norm: Norm | None
    piece: int
    seed: int
    scores: dict[str, Score | str] | None = None
    choosing: int | None = None
    number: int = field(default=0, metadata={"setting": False})

    @property
    @abstractmethod
    def first_state(self) -> xr.Dataset:
        """One state of the model."""

    @property
    @abstractmethod
    def clock(self) -> Clock:
        """The clock of the model's states."""

    @property
    @abstractmethod
    def cycle(self) -> float:
        """The time between analyses."""

    @property
    @abstractmethod
    def cycle_name(self) -> str:
        """The cycle as a message names it to the user."""

    @property
    @abstractmethod
    def members(self) -> int:
        """The size of the analysis ensemble."""

    @abstractmethod
    def split(self, choosing: bool) -> list[Self]:
        """The forecasts that are scored, or those that choose delta, in parts."""

    @abstractmethod
    def cases(self) -> Cases:
        """Make or load what the forecasts of this piece need."""

    @abstractmethod
    def free_runs(self, cycles: int) -> xr.Dataset:
        """Independent runs of the model along ``member``, on which to breed a library."""

    def pieces(self, *, choosing: bool = False) -> list[Self]:
        """The pieces that are scored, or those that choose delta."""
        parts = enumerate(self.split(choosing), _FIRST_CHOOSING * choosing)
        return [replace(part, number=number) for number, part in parts]

    def rng(self, purpose: str) -> list[int]:
        """The seed of this piece for one purpose."""
        return [self.seed, self.number, _PURPOSES.index(purpose)]

    def cycles(self, name: str, durations: Any) -> Any:
        """Durations as whole numbers of cycles."""
        exact = self.clock.offsets(name, durations) / self.cycle
        if not np.allclose(exact, np.rint(exact), rtol=0, atol=1e-6):
            raise ValueError(
                f"{name}={durations} must be a multiple of {self.cycle_name}, since forecasts "
                "start and are scored only at the times of the analyses."
            )
        return np.rint(exact).astype(int).tolist()

    def duration(self, cycles: Any) -> Any:
        """Numbers of cycles as durations that the verbs take."""
        return self.clock.durations(np.asarray(cycles) * self.cycle)[()]

    @property
    def deltas(self) -> list[float]:
        """The perturbation sizes. In a search this is 1, and each ``delta_factor`` is the size."""
        return [1.0] if self.delta == "auto" else self.delta

    @property
    def takes_members(self) -> bool:
        """Whether a scheme takes the analysis ensemble."""
        return any(scheme.source == "analysis" for scheme in self.schemes.values())

    def check(self) -> None:
        """Refuse settings that do not go together."""
        for name in ("interval", "spinup"):
            if np.ndim(getattr(self, name)) or not self.cycles(name, getattr(self, name)):
                raise ValueError(f"{name} must be one positive duration.")
        if not max(self.cycles("lead", self.lead)) and self.delta == "auto":
            raise ValueError("delta='auto' needs a lead beyond 0.")
        if self.choosing is not None and self.delta != "auto":
            raise ValueError("choosing= is for delta='auto'. Leave it out.")
        for scheme in self.schemes.values():
            self.filter_work(scheme)  # This refuses a span that is not of the clock's kind.
        if self.takes_members and self.members < 2 * self.vectors:
            raise ValueError(
                f"Too few members: the analysis ensemble must supply {2 * self.vectors}, and "
                f"has {self.members}. Use fewer vectors, or leave out the scheme that takes it."
            )

    def trial(self) -> Self:
        """The same experiment at its smallest, which meets bad settings in a moment."""
        one = self.duration(1)
        delta = self.delta if self.delta == "auto" else self.delta[:1]
        return replace(
            self, forecasts=1, piece=1, spinup=one, interval=one, lead=[one], delta=delta
        )

    def settings(self) -> dict[str, Any]:
        """What a run folder records. The order of the schemes is added, since == ignores it."""
        names = (item.name for item in fields(self) if item.metadata.get("setting", True))
        return {name: getattr(self, name) for name in names} | {"scheme_order": list(self.schemes)}

    def probe(self) -> Array:
        """Numbers that show what the model does at those times which one piece does not meet."""
        return np.empty(0)

    def filter_work(self, scheme: Scheme) -> float:
        """How many states a scheme's ``balance`` advances by one cycle, for one start and delta."""
        if scheme.balance is None:
            return 0.0
        vectors = 2 * self.vectors if scheme.source == "analysis" else self.vectors
        return (vectors + 1) * self.clock.offset("balance", scheme.balance) / self.cycle

    def work(self) -> tuple[int, int]:
        """The cost of this piece: how many states it advances by one cycle, and its analyses.

        It is an estimate, which orders the tasks and drives the progress bar.
        """
        spinup = self.cycles("spinup", self.spinup)
        interval = self.cycles("interval", self.interval)
        lead, deltas = max(self.cycles("lead", self.lead)), len(self.deltas)
        breeding_cycles, states = spinup + (self.forecasts - 1) * interval, 0
        # Schemes that share their unperturbed vectors pay for them once.
        distinct = {scheme._parent_key(): scheme for scheme in self.schemes.values()}
        for scheme in distinct.values():
            states_kept_running = {"bred": self.vectors * deltas + 1, "lyapunov": self.vectors + 1}
            states += breeding_cycles * states_kept_running.get(scheme.source, 0)
        for scheme in self.schemes.values():
            sizes = 1 if scheme.source == "analysis" else deltas
            states += self.forecasts * lead * 2 * self.vectors * sizes
            states += math.ceil(self.forecasts * self.filter_work(scheme) * sizes)
            if scheme.perturb == "rdbv":
                library_cycles = spinup + LIBRARY_TIMES * interval
                states += self.vectors * (spinup + library_cycles * (deltas + 2))
        return math.ceil(states), 0


def shared_arguments(
    *,
    model: Model,
    schemes: Schemes,
    delta: Deltas,
    lead: Durations,
    vectors: int,
    variables: str | Sequence[str],
    scores: Scores,
    choosing: int | None,
    seed: int,
) -> Mapping[str, Any]:
    """Those fields of a Design that need checking, from what a user gave."""
    if isinstance(delta, str):
        checks.choice("delta, unless it is numbers,", delta, ["auto"])
    else:
        delta = sweep("delta", np.atleast_1d(delta), dim="delta", attrs={}).values.tolist()
    return {
        "model": as_model(model),
        "schemes": as_schemes(schemes),
        "delta": delta,
        "lead": np.atleast_1d(lead),  # type: ignore[arg-type]
        "vectors": checks.count("vectors", vectors),
        "variables": [variables] if isinstance(variables, str) else list(variables),
        "scores": as_scores(scores),
        "choosing": None if choosing is None else checks.count("choosing", choosing),
        "seed": checks.count("seed", seed, least=0),
    }
