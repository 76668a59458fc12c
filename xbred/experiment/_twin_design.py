"""The design of a twin experiment: each piece runs its own truth, and observes and analyses it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from .._assimilation.assimilate import Analysis, assimilate
from .._breeding.measures import norm
from .._common import checks
from .._forecasting.noise import add_noise
from .._forecasting.runs import integrate
from .._grid.description import describe
from .._kernels.arrays import Array
from .._labels.labels import Labels
from .._metadata.variables import state_names
from .._observing.interpolation import Interpolate, stencil_of
from .._observing.sampling import OBSERVED, predictions
from .._state.algebra import renamed
from .._state.layout import STATE
from .._time.clock import Clock
from ..models._ode import model_part, with_missing_variables
from ..models._protocol import Model
from ._design import Cases, Design
from ._observing import Observing


def _at_stations(truth: xr.Dataset, positions: Mapping[str, Any] | None) -> xr.Dataset:
    """A run, interpolated to the stations whose coordinates are in ``positions``."""
    if not positions:
        raise ValueError("With Interpolate, Observing needs the places in select=, by coordinate.")
    description = describe(truth)
    rows = xr.Dataset(coords={name: ("station", np.ravel(positions[name])) for name in positions})
    empty = rows.assign(
        {name: ("station", np.zeros(rows.sizes["station"])) for name in description.layout.names}
    )
    layout = describe(empty).layout
    values = predictions(description, stencil_of(description.grid, layout))
    frame = rows.assign_coords(time=truth["time"])
    return layout.unstack(renamed(values, OBSERVED, STATE), frame)


@dataclass(frozen=True, kw_only=True, eq=False)
class TwinDesign(Design):
    """The arguments of `twin_experiment` that determine its result."""

    name, verb = "twin", "twin_experiment"

    state: xr.Dataset
    observing: Observing
    truth_model: Model | None = None

    @cached_property
    def first_state(self) -> xr.Dataset:
        """The given state, as far as the forecast model has it."""
        return self.state if self.truth_model is None else model_part(self.model, self.state)

    @cached_property
    def clock(self) -> Clock:
        """The clock of the model's state."""
        axis = Labels.of(self.state).time
        return axis.clock if axis else Clock()

    @cached_property
    def cycle(self) -> float:
        """The time between analyses."""
        every = checks.positive("every", self.clock.offset("every", self.observing.every))
        return every * self._per_cycle

    @cached_property
    def _per_cycle(self) -> int:
        """The number of observation times in a cycle."""
        every, window = self.observing.every, self.observing.window
        if window is None:
            return 1
        exact = self.clock.offset("window", window) / self.clock.offset("every", every)
        if exact < 0.5 or abs(exact - round(exact)) > 1e-6:
            raise ValueError(f"window={window} must be a multiple of every={every}.")
        return round(exact)

    @property
    def cycle_name(self) -> str:
        """The argument that sets the cycle."""
        every, window = self.observing.every, self.observing.window
        return f"every={every}" if window is None else f"window={window}"

    @property
    def members(self) -> int:
        """The size of the filter's ensemble."""
        return self.observing.members

    def split(self, choosing: bool) -> list[Self]:
        """Parts of at most ``piece`` forecasts."""
        total = (self.choosing or 0) if choosing else self.forecasts
        firsts = range(0, total, self.piece)
        return [replace(self, forecasts=min(self.piece, total - first)) for first in firsts]

    def _starts(self) -> Array:
        """The cycles of the truth at which forecasts start.

        The first follows one spin-up of the filter, and another of the breeding.
        """
        later = self.cycles("interval", self.interval) * np.arange(self.forecasts)
        return np.asarray(2 * self.cycles("spinup", self.spinup) + later)

    def work(self) -> tuple[int, int]:
        """The cost of the forecasts, with that of the truth and the filter added."""
        analyses = int(self._starts()[-1])
        truth = analyses + self.cycles("spinup", self.spinup) + max(self.cycles("lead", self.lead))
        return super().work()[0] + truth + analyses * self.members, analyses

    def _scattered(self, state: xr.Dataset, purpose: str, members: int | None = None) -> xr.Dataset:
        """The state plus noise of ``prior_std``, or else of ``error_std``, seeded for a purpose."""
        observing = self.observing
        std: Any = observing.error_std if observing.prior_std is None else observing.prior_std
        names = state_names(self.first_state)
        if truth_only := set(state_names(state)) - set(names):
            by_name = std if isinstance(std, Mapping) else dict.fromkeys(names, std)
            std = dict.fromkeys(truth_only, 0.0) | dict(by_name)
        try:
            return add_noise(state, std, members=members, rng=self.rng(purpose))
        except ValueError as error:
            raise ValueError(f"Observing needs a prior_std= that fits the state. {error}") from None

    def _run(self, model: Model, states: xr.Dataset, cycles: int, parts: int = 1) -> xr.Dataset:
        """Runs over some cycles, with ``parts`` states in each cycle.

        They first have one spin-up, in which they forget the given state and each other.
        """
        spinup = self.duration(self.cycles("spinup", self.spinup))
        states, every = integrate(states, model, spinup, progress=False), self.duration(1 / parts)
        return integrate(states, model, self.duration(cycles), every=every, progress=False)

    def free_runs(self, cycles: int) -> xr.Dataset:
        """Runs of the forecast model from around the given state."""
        states = self._scattered(self.first_state, "controls", self.vectors)
        return self._run(self.model, states, cycles)

    def _truth(self, cycles: int) -> xr.Dataset:
        """The truth at every observation time, as a state of the forecast model."""
        if self.truth_model is None:
            return self._run(
                self.model, self._scattered(self.state, "truth"), cycles, self._per_cycle
            )
        state = self._scattered(
            with_missing_variables(self.truth_model, self.state, self.seed), "truth"
        )
        run = self._run(self.truth_model, state, cycles, self._per_cycle)
        return model_part(self.model, run, state_names(self.first_state))

    def _analyse(self, truth: xr.Dataset, starts: Array) -> Analysis:
        """Observe the truth with noise, and run the filter through those observations."""
        observing = self.observing
        observed = observing.operator(truth) if callable(observing.operator) else truth
        if isinstance(observing.error_std, Mapping):
            if unknown := [name for name in observing.error_std if name not in observed]:
                raise ValueError(
                    f"error_std names {checks.listing(unknown)}, but the forecast model lets only "
                    f"{checks.listing(observed.data_vars)} be observed. Leave it out."
                )
            observed = observed[list(observing.error_std)]
        if isinstance(observing.operator, Interpolate):
            observed = _at_stations(observed, observing.select)
        else:
            observed = observed.sel(observing.select or {})
        obs = add_noise(observed, observing.error_std, rng=self.rng("obs"))
        return assimilate(
            self._scattered(truth.isel(time=0), "prior", observing.members),
            self.model,
            obs,
            observing.error_std,
            inflation=observing.inflation,
            operator=observing.operator,
            localization=observing.localization,
            rotate=observing.rotate,
            reject=observing.reject,
            relaxation=observing.relaxation,
            window=observing.window,
            rng=self.rng("rotate"),
            at=starts if self.takes_members else None,
            progress=False,
        )

    def _health(self, analysis: Analysis, truth: xr.Dataset, starts: Array) -> xr.Dataset:
        """How good the analyses are at the starts."""
        mean, spread = (fields.sel(time=starts) for fields in (analysis.mean, analysis.spread))
        names = state_names(mean, along="time")
        error = mean.assign({n: mean[n].copy(data=(mean[n] - truth[n]).data) for n in names})
        return xr.Dataset(
            {
                "analysis_error": ("forecast", norm(error, self.norm).values),
                "analysis_spread": ("forecast", norm(spread, self.norm).values),
                "diverged": ("forecast", analysis.diverged.sel(time=starts).values),
            }
        )

    def cases(self) -> Cases:
        """Run a truth for this piece alone, and analyse it."""
        positions = self._starts()
        observed = self._truth(positions[-1] + max(self.cycles("lead", self.lead)))
        truth = observed.isel(time=slice(None, None, self._per_cycle))
        starts, last = truth["time"].values[positions], positions[-1] * self._per_cycle
        analysis = self._analyse(observed.isel(time=slice(last + 1)), starts)
        return Cases(
            control=analysis.mean.isel(time=slice(self.cycles("spinup", self.spinup), None)),
            truth=truth,
            starts=starts,
            members=analysis.ensemble if self.takes_members else None,
            facts=self._health(analysis, truth, starts),
        )
