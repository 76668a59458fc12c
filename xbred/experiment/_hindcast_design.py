"""The design of a hindcast: forecasts from a series of analyses, scored against the later ones."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from .._common.errors import BlowUpError, warn
from .._forecasting.runs import integrate
from .._kernels.arrays import Array
from .._metadata.attributes import member_labels
from .._metadata.values import indices_of, show_labels, snap_to_decimal
from .._metadata.variables import state_names
from .._time.clock import Clock
from ..models._ode import BuiltIn
from ._analyses import digest
from ._design import MOST_CHOOSING, Cases, Design

_LONGEST_GAP = 4  # After a gap of more cycles than this, the vectors are bred anew.
_NO_SETTING = {"setting": False}


def usual_spacing(times: Array) -> float:
    """The most common gap between times."""
    gaps, counts = np.unique(
        snap_to_decimal(np.diff(times), scale=abs(times).max()), return_counts=True
    )
    return float(gaps[np.argmax(counts)])


def _mean(analyses: xr.Dataset) -> xr.Dataset:
    """The mean of the state over any members, with the auxiliary variables of the first."""
    if "member" not in analyses.dims:
        return analyses
    names = state_names(analyses, "member")
    means = {name: analyses[name].mean("member", keep_attrs=True, skipna=False) for name in names}
    return analyses.isel(member=0, drop=True).assign(means)


@dataclass(frozen=True, kw_only=True, eq=False)
class HindcastDesign(Design):
    """The arguments of `hindcast` that determine its result.

    Attributes
    ----------
    analyses : Along ``time``, and perhaps ``member``. A piece has only its own times.
    spacing : The most common time between two analyses, which is the cycle.
    starts, early_starts : The positions of the forecasts that are scored, and that choose delta.
    seeds : Analyses far apart in time, from which a library's runs begin.
    """

    name = verb = "hindcast"

    analyses: xr.Dataset = field(metadata=_NO_SETTING)
    spacing: float
    starts: Array = field(default_factory=lambda: np.empty(0, int), metadata=_NO_SETTING)
    early_starts: Array = field(default_factory=lambda: np.empty(0, int), metadata=_NO_SETTING)
    seeds: xr.Dataset | None = field(default=None, metadata=_NO_SETTING)

    @cached_property
    def first_state(self) -> xr.Dataset:
        """The first analysis."""
        return _mean(self.analyses.isel(time=0).compute())

    @cached_property
    def clock(self) -> Clock:
        """The clock of the analyses."""
        return Clock.of(self.analyses["time"].values, self.analyses["time"].attrs, zoned=False)

    @property
    def cycle(self) -> float:
        """The time between analyses."""
        return self.spacing

    @property
    def cycle_name(self) -> str:
        """The cycle, in words."""
        return f"the spacing of the analyses ({show_labels(self.duration(1))})"

    @property
    def members(self) -> int:
        """The size of the analysis ensemble."""
        return self.analyses.sizes.get("member", 1)

    @cached_property
    def _times(self) -> Array:
        """The times of the analyses, as numbers on the clock."""
        return self.clock.numbers(self.analyses["time"].values)

    @cached_property
    def _stretch(self) -> Array:
        """For each analysis, the position of the first since the last long gap."""
        begins = np.diff(self._times, prepend=-np.inf) > (_LONGEST_GAP + 0.5) * self.cycle
        return np.maximum.accumulate(np.arange(begins.size) * begins)

    def _span(self, name: str) -> float:
        """The length on the clock of "spinup", of "interval" or of the longest "lead"."""
        return float(np.max(self.cycles(name, getattr(self, name)))) * self.cycle

    def _possible_starts(self) -> Array:
        """The positions, an interval apart, of the analyses that can start a forecast."""
        # The slack keeps rounding errors in the times from deciding a comparison.
        times, slack = self._times, self.cycle / 1000
        spinup, leads = self._span("spinup"), self.cycle * np.array(self.cycles("lead", self.lead))
        inside = (times > times[0] + spinup - slack) & (times < times[-1] - leads.max() + slack)
        spun_up = times > times[self._stretch] + spinup - slack
        usable = spun_up & (indices_of(times, times[:, None] + leads) >= 0).all(axis=1)
        if lost := int((inside & ~usable).sum()):
            text = (
                f"{lost} of {inside.sum()} analyses cannot start a forecast: there is none at one "
                f"of their leads, or the spinup after a gap of more than {_LONGEST_GAP} times "
                f"{self.cycle_name} is not over."
            )
            if not usable.any():
                raise ValueError(f"{text} Fill the gaps, or use a shorter spinup or other leads.")
            warn(text)
        starts, due, interval = [], -np.inf, self._span("interval")
        for position in np.flatnonzero(usable):
            if times[position] > due:
                starts.append(position)
                due = times[position] + interval - slack
        return np.array(starts, int)

    def _set_aside(self, starts: Array, forecasts: int | None) -> tuple[Array, Array]:
        """The starts that choose delta, and the later ones that are scored."""
        # So many starts remain once those that would overlap between the two sets are left out.
        available = starts.size + 1 - math.ceil(self._span("lead") / self._span("interval") - 1e-6)
        count = available // 2
        if forecasts is not None:  # Make room for them, but leave a quarter to choose delta.
            count = min(count, max(available - forecasts, available // 4))
        early = starts[: self.choosing or min(max(count, 1), MOST_CHOOSING)]
        # No analysis that has helped to choose delta may score a forecast.
        last_seen = self._times[early[-1]] + self._span("lead") - self.cycle / 2
        return early, starts[self._times[starts] > last_seen]

    def planned(self, forecasts: int | None) -> Self:
        """The design with its starts: all that the analyses allow, or so many."""
        self.check()
        starts, early = self._possible_starts(), np.empty(0, int)
        if self.delta == "auto" and starts.size:
            early, starts = self._set_aside(starts, forecasts)
        if starts.size < (forecasts or 1):
            labels = self.analyses["time"].values
            besides = f" and the {early.size} that choose delta" if early.size else ""
            raise ValueError(
                f"The analyses from {show_labels(labels[0])} to {show_labels(labels[-1])} allow "
                f"{starts.size} "
                f"forecasts after the spinup{besides}, and {forecasts or 1} must be scored. Give "
                "more analyses, or a shorter spinup, lead or interval."
            )
        far_apart = np.linspace(0, self._times.size - 1, self.vectors).round().astype(int)
        needs_library = any(scheme.perturb == "rdbv" for scheme in self.schemes.values())
        return replace(
            self,
            starts=starts[:forecasts],
            forecasts=starts[:forecasts].size,
            early_starts=early,
            choosing=early.size or None,
            seeds=self.analyses.isel(time=far_apart) if needs_library else None,
        )

    def _around(self, starts: Array) -> Self:
        """The design of these starts, with no more of the analyses than they need."""
        times, slack = self._times, self.cycle / 1000
        first = np.searchsorted(times, times[starts[0]] - self._span("spinup") + slack) - 1
        last = np.searchsorted(times, times[starts[-1]] + self._span("lead") + slack)
        analyses = self.analyses.isel(time=slice(first, last))
        return replace(self, analyses=analyses, starts=starts - first, forecasts=starts.size)

    def split(self, choosing: bool) -> list[Self]:
        """Parts of at most ``piece`` forecasts, none of which has a long gap."""
        starts = self.early_starts if choosing else self.starts
        stretches = np.split(starts, 1 + np.flatnonzero(np.diff(self._stretch[starts])))
        return [
            self._around(stretch[first : first + self.piece])
            for stretch in stretches
            for first in range(0, stretch.size, self.piece)
        ]

    def trial(self) -> Self:
        """One forecast from the second analysis of three in a row, or else from the first start."""
        regular = abs(np.diff(self._times) / self.cycle - 1) < 1e-6
        seconds = 1 + np.flatnonzero(regular[:-1] & regular[1:])
        if not seconds.size:
            return self._around(self.starts[:1])
        return super().trial()._around(seconds[:1])

    def settings(self) -> dict[str, Any]:
        """The settings, with a digest in place of the analyses, and what `open_run` needs."""
        summary = {"analyses": digest(self.analyses), "pieces": len(self.split(choosing=False))}
        return super().settings() | summary | {"experiment": self.name}

    def probe(self) -> Array:
        """How far one cycle moves each analysis: every piece of a hindcast has times of its own."""
        if isinstance(self.model, BuiltIn):  # Its equations do not depend on the time.
            return np.empty(0)
        changes = []
        for piece in (*self.split(choosing=True), *self.split(choosing=False)):
            states = _mean(piece.analyses.isel(time=slice(-1)).compute())
            try:
                later = integrate(states, self.model, self.duration(1), progress=False)
            except BlowUpError:  # If that matters, the piece itself will say so.
                continue
            for name in state_names(states, along="time"):
                change = abs(later.variables[name] - states.variables[name]).astype(float)
                changes.append(change.sum(set(change.dims) - {"time"}).values)
        return np.concatenate(changes or [np.empty(0)])

    def free_runs(self, cycles: int) -> xr.Dataset:
        """Runs from analyses that lie far apart, all begun at the piece's first time."""
        assert self.seeds is not None
        states = _mean(self.seeds.compute()).drop_vars("time").rename_dims(time="member")
        states = states.assign_coords(
            member=member_labels(self.vectors), time=self.analyses["time"].variable[0]
        )
        every, duration = self.duration(1), self.duration(cycles)
        return integrate(states, self.model, duration, every=every, progress=False)

    def cases(self) -> Cases:
        """The piece's analyses, in memory."""
        analyses = self.analyses.compute()
        means, starts = _mean(analyses), analyses["time"].values[self.starts]
        return Cases(
            control=means.isel(time=slice(self.starts[-1] + 1)),
            truth=means,
            starts=starts,
            members=analyses.isel(time=self.starts) if self.takes_members else None,
            facts=xr.Dataset(coords={"init": ("forecast", starts, self.clock.attrs("init"))}),
        )
