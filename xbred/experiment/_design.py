"""What a twin experiment is to do."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr

from .._assimilation.filter import Inflation, Settings
from .._assimilation.localization import GaspariCohn
from .._assimilation.observations import Operator
from .._breeding.fast import Fast
from .._breeding.schemes import How, as_scheme
from .._common import checks
from .._kernels.arrays import Array
from .._labels.clock import Clock, Duration
from .._labels.labels import Labels
from .._norms.norm import Norm
from .._state.partners import ByVariable
from ..models import Model


@dataclass(frozen=True, kw_only=True, eq=False)
class Observing:
    """How the truth is observed and analysed in a `twin_experiment`.

    Parameters
    ----------
    error_std : float, mapping or Dataset
        Observation errors. A mapping also says which variables are observed.
    every : float or duration
        Time between observations. Without a ``window``, it is the breeding cycle too.
    members : int
        Size of the filter's ensemble.
    select : mapping, optional
        The observed labels, as for ``Dataset.sel``. By default all. With `xbred.Interpolate`,
        the columns of a table of places, as in ``{"lat": [...], "lon": [...]}``.
    prior_std : float, mapping or Dataset, optional
        Spread of the first ensemble. By default ``error_std``, if that covers the state.
    inflation, operator, localization, rotate, reject, relaxation, window
        As for `xbred.assimilate`. A window is a multiple of ``every``.

    Examples
    --------
    >>> xbred.experiment.Observing(error_std=1.0, every=0.05, members=24).inflation
    1.0
    """

    error_std: ByVariable
    every: Duration
    members: int
    select: Mapping[str, Any] | None = None
    prior_std: ByVariable | None = None
    inflation: Inflation = 1.0
    operator: Operator | None = None
    localization: GaspariCohn | None = None
    rotate: bool = False
    reject: float | None = None
    relaxation: float | None = None
    window: Duration | None = None

    def __post_init__(self) -> None:
        checks.count("members of the filter", self.members, least=2)
        Settings.of(self.inflation, self.localization, self.reject, self.relaxation)


@dataclass(frozen=True, kw_only=True, eq=False)
class Scheme:
    """One way to make an ensemble around the analysis, in a `twin_experiment`.

    Parameters
    ----------
    source : {"bred", "random", "lyapunov", "analysis"}
        Where the vectors come from: breeding, white noise, the leading backward Lyapunov
        vectors, or the filter's own members, which are centred but not rescaled.
    how, noise
        As for `xbred.breed`.
    norm : Norm, optional
        In place of the experiment's.
    delta_factor : float
        Multiplies the experiment's deltas, for a norm with sizes of another order.
    perturb : {"spbv", "rdbv"}, optional
        What is then done to the vectors.
    sigma, fast, correlation
        As for `xbred.spbv`.

    Examples
    --------
    >>> xbred.experiment.Scheme(how="orthogonal", perturb="spbv").sigma
    5.0
    """

    source: Literal["bred", "random", "lyapunov", "analysis"] = "bred"
    how: How = "each"
    noise: float = 0.0
    norm: Norm | None = None
    delta_factor: float = 1.0
    perturb: Literal["spbv", "rdbv"] | None = None
    sigma: float = 5.0
    fast: Fast = None
    correlation: float | None = None

    def __post_init__(self) -> None:
        checks.choice("source", self.source, ("bred", "random", "lyapunov", "analysis"))
        checks.choice("perturb", self.perturb, (None, "spbv", "rdbv"))
        checks.positive("delta_factor", self.delta_factor)
        checks.positive("sigma", self.sigma, or_zero=True)
        checks.positive("noise", self.noise, or_zero=True)
        as_scheme(self.how)
        if self.perturb == "rdbv" and self.source != "bred":
            raise ValueError("perturb='rdbv' draws from bred vectors, so source must be 'bred'.")

    def _parent(self) -> tuple[Any, ...]:
        """What determines the vectors before they are perturbed."""
        how = self.how if isinstance(self.how, str) else id(self.how)
        return self.source, how, self.noise, id(self.norm), self.delta_factor


NAMED_SCHEMES = {
    "BV": Scheme(),
    "SPBV": Scheme(perturb="spbv"),
    "RDBV": Scheme(perturb="rdbv"),
    "orthogonal": Scheme(how="orthogonal"),
    "largest": Scheme(how="largest"),
    "transform": Scheme(how="transform"),
    "random": Scheme(source="random"),
    "Lyapunov": Scheme(source="lyapunov"),
    "ETKF": Scheme(source="analysis"),
}
LIBRARY_TIMES = 10  # at which each of the library's controls gives an entry


def as_schemes(schemes: Sequence[str] | Mapping[str, Scheme | str]) -> dict[str, Scheme]:
    """The Schemes of a ``schemes=`` argument."""
    listed = [schemes] if isinstance(schemes, str) else schemes
    given = listed if isinstance(listed, Mapping) else {name: name for name in listed}
    if not given:
        raise ValueError("schemes is empty; give at least one.")
    for scheme in given.values():
        if not isinstance(scheme, Scheme):
            checks.choice("A scheme", scheme, NAMED_SCHEMES)
    return {str(key): s if isinstance(s, Scheme) else NAMED_SCHEMES[s] for key, s in given.items()}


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
