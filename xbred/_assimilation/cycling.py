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
from .._observing.following import MovingLevels
from .._observing.interpolation import Interpolate, Stencil
from .._observing.sampling import OBSERVED
from .._randomness.streams import Streams
from .._state.bounds import Limits, clip_in_place
from .._state.layout import Layout
from ..models._bound_model import BoundModel, name_case
from .filter import Filter, FilterMaker, Settings, check_predictions, warn_if_unpredicted
from .observations import Observations, Operator
from .schedule import Leg
from .screening import MISSING, OUTSIDE, REJECTED, screened

Case = tuple[int, ...]  # an index along each dimension of `Cycling.cases`


@dataclass(frozen=True)
class History:
    """The arrays that a run fills, without land. Each starts with the axes of the cases.

    Attributes
    ----------
    mean, spread : (time, value).
    kept : (kept time, member, value).
    sums : (time, observed variable, sum), as `Filter.analyse` gives them.
    rejected : (time, observed variable).
    inflation : (time).
    findings : (time of the observations, finding, observation), if they are asked for.
    clipping : For each bounded variable, the share clipped and the largest change, each as
        (time, member).
    """

    mean: Array
    spread: Array
    kept: Array
    sums: Array
    rejected: Array
    inflation: Array
    findings: Array | None
    clipping: dict[str, tuple[Array, Array]]


@dataclass(frozen=True)
class Cycling:
    """Ensembles, and the observations that they are to follow along ``legs``.

    A case is one combination of the ensembles' batch dimensions besides the members.
    ``time`` names the time dimension, and ``keep`` has the cycles whose ensembles are returned.
    """

    bound: BoundModel
    legs: list[Leg]
    time: str
    keep: Array
    observations: Observations
    operator: Operator | None
    limits: Limits

    @cached_property
    def members(self) -> dict[str, int]:
        """The member dimension, with its size."""
        member = self.bound.description.member
        return {member: self.bound.layout.batch[member]}

    @cached_property
    def cases(self) -> dict[str, int]:
        """The other batch dimensions."""
        return self.bound.cases(*self.members)

    @cached_property
    def _ensembles(self) -> Array:
        """The first ensembles as (case, member, value), once the history is known to fit."""
        layout, (members,) = self.bound.layout, self.members.values()
        # The history has a mean and a spread for each time, and all members for the kept times.
        saved = 2 * self.bound.times.size + self.keep.size * members
        fits_in_memory(
            [*self.cases.values(), saved, layout.size], layout.dtype, "Assimilate in legs."
        )
        return self.bound.states(*self.cases, *self.members)

    @cached_property
    def converted(self) -> Observations:
        """The observations in the units of what is predicted."""
        _, operator_layout = self._trial
        return self.observations.in_units_of(operator_layout or self.bound.layout)

    @cached_property
    def _observed(self) -> tuple[Array, Array]:
        """The values and their errors, as (case, time, observation)."""
        return self._by_cycle(self.converted.values), self._by_cycle(self.converted.std)

    def _by_cycle(self, variable: xr.Variable) -> Array:
        """Broadcast values or errors to (case, time, observation)."""
        times = self.observations.values.sizes.get(self.time, 1)
        sizes = {self.time: times, OBSERVED: self.observations.layout.size}
        return variable.set_dims(self.cases | sizes).values

    def _label(self, time: float) -> Any:
        """The label of a model time. That of an analysis is looked up, to avoid rounding."""
        (matches,) = np.nonzero(self.bound.times == time)
        return self.bound.axis.labels[matches[0]] if matches.size else self.bound.clock.labels(time)

    def _operate(self, states: Array, case: Case, time: float) -> tuple[Array, Layout]:
        """Call the user's operator on one ensemble; return the predictions and their layout."""
        assert callable(self.operator)
        at = dict(zip(self.cases, case, strict=True))
        frame = self.bound.layout.frame.isel(at, missing_dims="ignore")
        frame = frame.assign_coords({self.time: self._label(time)})
        labelled = self.bound.labelled(states, self.members, frame)
        member = self.bound.description.member
        predicted, operator_layout = self.observations.predict(
            self.operator, labelled, member, self.members
        )
        check_predictions(predicted.values)
        return predicted.values, operator_layout

    @cached_property
    def _flat_stencil(self) -> Stencil | None:
        """The stencil on the whole flat state, land included."""
        return self.observations.stencil(self.bound.description.grid, self.operator)

    @cached_property
    def _moving_levels(self) -> MovingLevels | None:
        """What follows the levels, if they differ between states or move with the model."""
        stencil = self._flat_stencil
        levels = MovingLevels.of(self.bound.description.grid, stencil) if stencil else None
        return levels if levels and (levels.dims or levels.state_terms) else None

    @cached_property
    def _stencil(self) -> Stencil | None:
        """The stencil, with columns counted among the valid points and -1 for land.

        It is None if the user's operator makes the predictions.
        """
        if not (stencil := self._flat_stencil):
            return None
        valid_column = np.full(self.bound.layout.size, -1)
        valid_column[self.bound.valid.index] = np.arange(self.bound.valid.size)
        return replace(stencil, columns=valid_column[stencil.columns])

    @cached_property
    def _observes_every_column(self) -> bool:
        """Whether the observations are the flat state itself, so that nothing need be gathered."""
        every_column = np.arange(self.bound.valid.size)
        return bool(self._stencil and np.array_equal(self._stencil.columns, every_column))

    @cached_property
    def _bounded_spans(self) -> dict[str, slice]:
        """Where each bounded variable lies among the valid points."""
        if not self.limits:
            return {}
        layout = self.bound.layout
        valid = np.arange(layout.size)[self.bound.valid.index]
        return {
            field.name: slice(*np.searchsorted(valid, [field.span.start, field.span.stop]))
            for field in layout.fields
            if field.name in self.limits
        }

    def _predict(self, states: Array, case: Case, time: float, columns: Array | slice) -> Array:
        """What the members predict for the observations ``columns``, as (member, observation)."""
        if self._stencil is None:
            return self._operate(states, case, time)[0][:, columns]
        if self._moving_levels:
            index = dict(zip(self.cases, case, strict=True))
            return self._moving_levels.predict(states, self.bound.valid, index, columns)
        if self._observes_every_column:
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
            now, columns = stop.time, leg.columns[stop.observations]
            predicted[:, stop.observations] += stop.weights * self._predict(
                states, case, now, columns
            )
        # The last stop may be the end of the leg already, but for rounding.
        if leg.end - now > 1e-9 * (leg.end - leg.start):
            advance(states, now, leg.end - now)
        return predicted

    @cached_property
    def _trial(self) -> tuple[Array, Layout | None]:
        """The operator's predictions for the first ensemble, and their layout.

        The units and positions of what a user's function predicts are known only by calling it.
        """
        first = (0,) * len(self.cases)
        if self._stencil:
            return np.empty(0), None
        return self._operate(self._ensembles[first], first, self.legs[0].end)

    def make_filter(self, settings: Settings) -> Filter:
        """The filter, after trying the observations on the first ensemble."""
        (predicted, operator_layout), (values, _) = self._trial, self._observed
        if operator_layout:
            warn_if_unpredicted(predicted, values)
        maker = FilterMaker.of(
            self.bound.description.grid, self.observations, operator_layout, settings
        )
        return maker(self.bound.valid)

    def run(self, filter_: Filter, rotations: Streams | None, progress: bool | None) -> History:
        """Cycle each case in turn. With ``rotations``, mix the members after each analysis."""
        shape, (members, size) = tuple(self.cases.values()), self._ensembles.shape[-2:]
        cycles, dtype, findings = len(self.legs), self._ensembles.dtype, None
        if filter_.settings.reject or isinstance(self.operator, Interpolate):
            values, _ = self._observed
            # No analysis meets a row without a time, so it keeps this first status.
            unmet = np.where(np.isnan(values), MISSING, OUTSIDE)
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
            clipping={
                name: (np.empty((*shape, cycles, members)), np.empty((*shape, cycles, members)))
                for name in self.limits
            },
        )
        with (
            progress_bar("assimilate", math.prod(shape) * cycles, progress) as tick,
            serial_blas() if self.bound.stepper.compiled else nullcontext(),
        ):
            for number, case in enumerate(np.ndindex(shape)):
                with self.bound.naming(partial(self._name_of, number * members)):
                    self._cycle_case(
                        case, filter_, self._rotation_generators(rotations, case), history, tick
                    )
        return history

    def _name_of(self, first: int, row: int) -> str:
        """The labels of member ``row`` of the ensemble that starts at flat position ``first``."""
        return name_case(self.bound.layout.frame, self.cases | self.members, first + row)

    def _rotation_generators(
        self, rotations: Streams | None, case: Case
    ) -> Iterator[np.random.Generator] | None:
        """A generator for the rotation after each analysis of this case, if there are any."""
        if rotations is None:
            return None
        number = rotations.of_ensembles(self.bound.layout).set_dims(self.cases).values[case]
        return rotations.through_time(number, self.bound.axis.labels)

    def _cycle_case(
        self,
        case: Case,
        filter_: Filter,
        generators: Iterator[np.random.Generator] | None,
        history: History,
        tick: Tick,
    ) -> None:
        """Run all cycles of one case, and write them to ``history``."""
        from .._kernels.etkf import moments

        states, settings = self._ensembles[case].copy(), filter_.settings
        slots = {int(cycle): slot for slot, cycle in enumerate(self.keep.ravel())}
        for cycle, leg in enumerate(self.legs):
            predicted, now = self._forecast(states, case, leg), (*case, cycle)
            values, std = (array[case][leg.rows, leg.columns] for array in self._observed)
            if history.findings is not None:
                findings = screened(predicted, values, std, settings.inflation, settings.reject)
                history.findings[case].swapaxes(1, 2)[leg.rows, leg.columns] = findings.T
                is_rejected = findings[0] == REJECTED
                np.add.at(history.rejected[now], filter_.groups[leg.columns][is_rejected], 1)
                values = np.where(is_rejected, np.nan, values)
            with serial_blas():
                outcome = filter_.analyse(states, predicted, values, std, leg.columns)
                history.sums[now], history.inflation[now] = outcome
                if generators:
                    filter_.rotate(states, next(generators))
            for name, span in self._bounded_spans.items():
                share, largest = history.clipping[name]
                share[now], largest[now] = clip_in_place(states[:, span], *self.limits[name])
            moments(states, history.mean[now], history.spread[now])
            if cycle in slots:
                history.kept[(*case, slots[cycle])] = states
            tick(1)
