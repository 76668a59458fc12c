"""Cycle a filter: forecast to each observation time, analyse, and keep the history."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr

from .._common.memory import fits_in_memory
from .._common.progress import Tick, progress_bar
from .._kernels.arrays import Array
from .._kernels.threads import serial_blas
from .._labels.times import Instants
from .._labels.values import show
from .._state.layout import Layout
from .._state.streams import Streams
from ..models._binding import Binding, name_case
from .filter import Filter, FilterMaker, check_predictions, pick, warn_if_unpredicted
from .localization import GaspariCohn
from .observations import OBSERVED, Observations, Operator

Case = tuple[int, ...]


@dataclass(frozen=True)
class History:
    """What a run leaves, without land. Each array starts with the axes of the cases.

    Attributes
    ----------
    mean, spread : (time, value).
    kept : (kept time, member, value).
    sums : (time, observed variable, sum), as `Filter.analyse` gives them.
    """

    mean: Array
    spread: Array
    kept: Array
    sums: Array


@dataclass(frozen=True)
class Cycling:
    """Ensembles that are valid at ``start``, and the observations that they are to follow.

    A case is one combination of the ensembles' batch dimensions besides the members.
    """

    bound: Binding
    start: Instants | None
    time: str
    keep: Array
    observations: Observations
    operator: Operator | None

    @cached_property
    def members(self) -> dict[str, int]:
        """The member dimension, with its size."""
        member = self.bound.found.member
        return {member: self.bound.layout.batch[member]}

    @cached_property
    def cases(self) -> dict[str, int]:
        """The other batch dimensions."""
        return self.bound.cases(*self.members)

    @cached_property
    def _ensembles(self) -> Array:
        layout, (members,) = self.bound.layout, self.members.values()
        saved = 2 * self.bound.times.size + self.keep.size * members
        fits_in_memory(
            [*self.cases.values(), saved, layout.size], layout.dtype, "Assimilate in legs."
        )
        return self.bound.states(*self.cases, *self.members)

    @cached_property
    def _observed(self) -> tuple[Array, Array]:
        """The values and their errors, as (case, time, observation)."""
        _, seen = self._trial
        observations = self.observations.in_units_of(seen or self.bound.layout)
        return self._by_cycle(observations.values), self._by_cycle(observations.std)

    def _by_cycle(self, variable: xr.Variable) -> Array:
        sizes = {self.time: self.bound.times.size, OBSERVED: self.observations.layout.size}
        return variable.set_dims(self.cases | sizes).values

    @cached_property
    def _legs(self) -> list[tuple[float, float]]:
        """The start and the length of the forecast that leads to each observation time."""
        start, axis, times = self.start, self.bound.axis, self.bound.times
        first = times[0]
        if start is not None:
            first = axis.count(start, "obs")
            if abs(first - times[0]) <= 1e-11 * abs(first):
                first = times[0]
            if first > times[0]:
                raise ValueError(
                    f"The ensemble is valid at time {show(start.labels)}, after the first "
                    f"observation at {show(axis.labels[0])}. Drop the earlier observations."
                )
        gaps = np.diff(times, prepend=first)
        self.bound.stepper.steps(gaps, "The time between observations")
        return list(zip([float(first), *times[:-1].tolist()], gaps.tolist(), strict=True))

    def _operate(self, states: Array, case: Case, cycle: int) -> tuple[Array, Layout]:
        """What the user's operator makes of one ensemble, and the layout of all that it gave."""
        assert self.operator is not None
        at = dict(zip(self.cases, case, strict=True))
        frame = self.bound.layout.frame.isel(at, missing_dims="ignore")
        frame = frame.assign_coords({self.time: self.bound.axis.labels[cycle]})
        labelled = self.bound.labelled(states, self.members, frame)
        member = self.bound.found.member
        predicted, seen = self.observations.predict(self.operator, labelled, member, self.members)
        check_predictions(predicted.values)
        return predicted.values, seen

    @cached_property
    def _pick(self) -> Callable[[Array], Array]:
        return pick(self.bound.sea, self.observations.columns(self.bound.layout))

    def _predict(self, states: Array, case: Case, cycle: int) -> Array:
        if self.operator is None:
            return self._pick(states)
        predicted, _ = self._operate(states, case, cycle)
        return predicted

    @cached_property
    def _trial(self) -> tuple[Array, Layout | None]:
        """What the first ensemble predicts, and the layout of any operator's result."""
        first = (0,) * len(self.cases)
        states = self._ensembles[first]
        return self._operate(states, first, 0) if self.operator else (self._pick(states), None)

    def make_filter(self, inflation: float, localization: GaspariCohn | None) -> Filter:
        """The filter, after trying the observations on the first ensemble."""
        (predicted, seen), (values, _) = self._trial, self._observed
        if self.operator:
            warn_if_unpredicted(predicted, values)
        make = FilterMaker.of(
            self.bound.found.grid, self.observations, seen, inflation, localization
        )
        return make(self.bound.sea)

    def run(self, filter_: Filter, rotations: Streams | None, progress: bool | None) -> History:
        """Cycle each case in turn. With ``rotations``, mix the members after each analysis."""
        shape, (members, size) = tuple(self.cases.values()), self._ensembles.shape[-2:]
        cycles, dtype = len(self._legs), self._ensembles.dtype
        history = History(
            mean=np.empty((*shape, cycles, size), dtype),
            spread=np.empty((*shape, cycles, size), dtype),
            kept=np.empty((*shape, self.keep.size, members, size), dtype),
            sums=np.empty((*shape, cycles, len(self.observations.layout.fields), 4)),
        )
        with (
            progress_bar("assimilate", math.prod(shape) * cycles, progress) as tick,
            serial_blas() if self.bound.stepper.compiled else nullcontext(),
        ):
            for number, case in enumerate(np.ndindex(shape)):
                with self.bound.naming(partial(self._name_of, number * members)):
                    self._follow(case, filter_, self._mixers(rotations, case), history, tick)
        return history

    def _name_of(self, first: int, row: int) -> str:
        return name_case(self.bound.layout.frame, self.cases | self.members, first + row)

    def _mixers(
        self, rotations: Streams | None, case: Case
    ) -> Iterator[np.random.Generator] | None:
        if rotations is None:
            return None
        number = rotations.of_ensembles(self.bound.layout).set_dims(self.cases).values[case]
        return rotations.through_time(number, self.bound.axis.labels)

    def _follow(
        self,
        case: Case,
        filter_: Filter,
        mixers: Iterator[np.random.Generator] | None,
        history: History,
        tick: Tick,
    ) -> None:
        from .._kernels.etkf import moments

        states, stepper = self._ensembles[case].copy(), self.bound.stepper
        values, std = (array[case] for array in self._observed)
        slots = {int(cycle): slot for slot, cycle in enumerate(self.keep.ravel())}
        for cycle, (begin, gap) in enumerate(self._legs):
            stepper.advance(states, begin, gap)
            predicted, now = self._predict(states, case, cycle), (*case, cycle)
            with serial_blas():
                history.sums[now] = filter_.analyse(states, predicted, values[cycle], std[cycle])
                if mixers:
                    filter_.rotate(states, next(mixers))
            moments(states, history.mean[now], history.spread[now])
            if cycle in slots:
                history.kept[(*case, slots[cycle])] = states
            tick(1)
