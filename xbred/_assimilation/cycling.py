"""Cycle a filter: forecast to each observation time, analyse, and keep the history."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from .._common.memory import fits_in_memory
from .._common.progress import Tick, progress_bar
from .._kernels.arrays import Array
from .._kernels.threads import serial_blas
from .._random.streams import Streams
from .._state.layout import Layout
from ..models._bound_model import BoundModel, name_case
from .filter import Filter, FilterMaker, Settings, check_predictions, warn_if_unpredicted
from .interpolation import Interpolate, Stencil
from .observations import OBSERVED, Observations, Operator
from .schedule import Leg
from .screening import MISSING, OUTSIDE, REJECTED, screened

Case = tuple[int, ...]


@dataclass(frozen=True)
class History:
    """What a run leaves, without land. Each array starts with the axes of the cases.

    Attributes
    ----------
    mean, spread : (time, value).
    kept : (kept time, member, value).
    sums : (time, observed variable, sum), as `Filter.analyse` gives them.
    rejected : (time, observed variable).
    inflation : (time).
    findings : (time of the observations, finding, observation), if they are asked for.
    """

    mean: Array
    spread: Array
    kept: Array
    sums: Array
    rejected: Array
    inflation: Array
    findings: Array | None


@dataclass(frozen=True)
class Cycling:
    """Ensembles, and the observations that they are to follow along ``legs``.

    A case is one combination of the ensembles' batch dimensions besides the members.
    """

    bound: BoundModel
    legs: list[Leg]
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
    def converted(self) -> Observations:
        """The observations in the units of what is predicted."""
        _, seen = self._trial
        return self.observations.in_units_of(seen or self.bound.layout)

    @cached_property
    def _observed(self) -> tuple[Array, Array]:
        """The values and their errors, as (case, time, observation)."""
        return self._by_cycle(self.converted.values), self._by_cycle(self.converted.std)

    def _by_cycle(self, variable: xr.Variable) -> Array:
        times = self.observations.values.sizes.get(self.time, 1)
        sizes = {self.time: times, OBSERVED: self.observations.layout.size}
        return variable.set_dims(self.cases | sizes).values

    def _label(self, time: float) -> Any:
        """A time as the user's data have it."""
        (found,) = np.nonzero(self.bound.times == time)
        return self.bound.axis.labels[found[0]] if found.size else self.bound.clock.labels(time)

    def _operate(self, states: Array, case: Case, time: float) -> tuple[Array, Layout]:
        """What the user's operator makes of one ensemble, and the layout of all that it gave."""
        assert callable(self.operator)
        at = dict(zip(self.cases, case, strict=True))
        frame = self.bound.layout.frame.isel(at, missing_dims="ignore")
        frame = frame.assign_coords({self.time: self._label(time)})
        labelled = self.bound.labelled(states, self.members, frame)
        member = self.bound.found.member
        predicted, seen = self.observations.predict(self.operator, labelled, member, self.members)
        check_predictions(predicted.values)
        return predicted.values, seen

    @cached_property
    def _stencil(self) -> Stencil | None:
        """With the columns among those at sea, and -1 for land."""
        if not (stencil := self.observations.stencil(self.bound.found.grid, self.operator)):
            return None
        place = np.full(self.bound.layout.size, -1)
        place[self.bound.valid.index] = np.arange(self.bound.valid.size)
        return replace(stencil, columns=place[stencil.columns])

    @cached_property
    def _sees_all(self) -> bool:
        whole = np.arange(self.bound.valid.size)
        return bool(self._stencil and np.array_equal(self._stencil.columns, whole))

    def _predict(self, states: Array, case: Case, time: float, columns: Array | slice) -> Array:
        if self._stencil is None:
            return self._operate(states, case, time)[0][:, columns]
        if self._sees_all:
            return states[:, columns]
        stencil = self._stencil.part(columns)
        wanted = stencil.columns.ravel()
        return stencil.combine(np.where(wanted < 0, np.nan, states.take(wanted, axis=1)))

    def _forecast(self, states: Array, case: Case, leg: Leg) -> Array:
        """Advance to the end of a leg, and give what the members predict for its observations."""
        advance, now = self.bound.stepper.advance, leg.start
        if isinstance(leg.columns, slice):
            advance(states, now, leg.end - now)
            return self._predict(states, case, leg.end, leg.columns)
        predicted = np.zeros((len(states), leg.columns.size))
        for stop in leg.stops:
            advance(states, now, stop.time - now)
            now, columns = stop.time, leg.columns[stop.some]
            predicted[:, stop.some] += stop.weights * self._predict(states, case, now, columns)
        if leg.end - now > 1e-9 * (leg.end - leg.start):
            advance(states, now, leg.end - now)
        return predicted

    @cached_property
    def _trial(self) -> tuple[Array, Layout | None]:
        """What the user's operator makes of the first ensemble, and its layout."""
        first = (0,) * len(self.cases)
        if self._stencil:
            return np.empty(0), None
        return self._operate(self._ensembles[first], first, self.legs[0].end)

    def make_filter(self, settings: Settings) -> Filter:
        """The filter, after trying the observations on the first ensemble."""
        (predicted, seen), (values, _) = self._trial, self._observed
        if seen:
            warn_if_unpredicted(predicted, values)
        return FilterMaker.of(self.bound.found.grid, self.observations, seen, settings)(
            self.bound.valid
        )

    def run(self, filter_: Filter, rotations: Streams | None, progress: bool | None) -> History:
        """Cycle each case in turn. With ``rotations``, mix the members after each analysis."""
        shape, (members, size) = tuple(self.cases.values()), self._ensembles.shape[-2:]
        cycles, dtype, findings = len(self.legs), self._ensembles.dtype, None
        if filter_.settings.reject or isinstance(self.operator, Interpolate):
            values, _ = self._observed
            unmet = np.where(np.isnan(values), MISSING, OUTSIDE)  # as a row without a time stays
            findings = np.stack(np.broadcast_arrays(unmet, np.nan, np.nan), axis=-2)
        variables = len(self.observations.layout.fields)
        history = History(
            mean=np.empty((*shape, cycles, size), dtype),
            spread=np.empty((*shape, cycles, size), dtype),
            kept=np.empty((*shape, self.keep.size, members, size), dtype),
            sums=np.empty((*shape, cycles, variables, 4)),
            rejected=np.zeros((*shape, cycles, variables), np.int32),
            inflation=np.empty((*shape, cycles)),
            findings=findings,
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

        states, settings = self._ensembles[case].copy(), filter_.settings
        slots = {int(cycle): slot for slot, cycle in enumerate(self.keep.ravel())}
        for cycle, leg in enumerate(self.legs):
            predicted, now = self._forecast(states, case, leg), (*case, cycle)
            values, std = (array[case][leg.rows, leg.columns] for array in self._observed)
            if history.findings is not None:
                found = screened(predicted, values, std, settings.inflation, settings.reject)
                history.findings[case].swapaxes(1, 2)[leg.rows, leg.columns] = found.T
                gross = found[0] == REJECTED
                np.add.at(history.rejected[now], filter_.groups[leg.columns][gross], 1)
                values = np.where(gross, np.nan, values)
            with serial_blas():
                outcome = filter_.analyse(states, predicted, values, std, leg.columns)
                history.sums[now], history.inflation[now] = outcome
                if mixers:
                    filter_.rotate(states, next(mixers))
            moments(states, history.mean[now], history.spread[now])
            if cycle in slots:
                history.kept[(*case, slots[cycle])] = states
            tick(1)
