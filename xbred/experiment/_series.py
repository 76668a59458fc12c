"""The design of a hindcast: forecasts from a series of analyses, scored against the later ones."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._forecasting.runs import integrate
from .._kernels.arrays import Array
from .._labels.clock import Clock
from .._labels.metadata import member_labels
from .._labels.values import positions, show, tidy
from .._labels.variables import state_names
from ._design import MOST_CHOOSING, Cases, Design

_LONGEST_GAP = 4  # cycles; after a longer one the vectors are bred anew
_VALUES_AT_ONCE = 2**22
_NO_SETTING = {"setting": False}


def usual_spacing(times: Array) -> float:
    """The most common gap between times."""
    gaps, counts = np.unique(tidy(np.diff(times), scale=abs(times).max()), return_counts=True)
    return float(gaps[np.argmax(counts)])


def _mean(analyses: xr.Dataset) -> xr.Dataset:
    if "member" not in analyses.dims:
        return analyses
    names = state_names(analyses, "member")
    means = {name: analyses[name].mean("member", keep_attrs=True, skipna=False) for name in names}
    return analyses.isel(member=0, drop=True).assign(means)


def _digest(analyses: xr.Dataset) -> str:
    """Stands for all values and labels. It reads a few times at once."""
    digest, times = hashlib.sha256(), analyses.sizes["time"]
    for name, variable in sorted((str(name), own) for name, own in analyses.variables.items()):
        digest.update(f"{name} {variable.dims}".encode())
        series = variable.set_dims(("time", *(dim for dim in variable.dims if dim != "time")))
        step = max(1, _VALUES_AT_ONCE * times // max(1, series.size))
        for first in range(0, len(series), step):
            values = series[first : first + step].values
            digest.update((values.astype("U64") if values.dtype.hasobject else values).tobytes())
    return digest.hexdigest()[:16]


@dataclass(frozen=True, kw_only=True, eq=False)
class Series(Design):
    """The arguments of `hindcast` that determine its result.

    Attributes
    ----------
    analyses : Along ``time``, and perhaps ``member``. A piece has only its own times.
    spacing : Their usual one.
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
        return f"the spacing of the analyses ({show(self.duration(1))})"

    @property
    def members(self) -> int:
        """The size of the analysis ensemble."""
        return self.analyses.sizes.get("member", 1)

    @cached_property
    def _times(self) -> Array:
        return self.clock.numbers(self.analyses["time"].values)

    @cached_property
    def _stretch(self) -> Array:
        """For each analysis, the position of the first since the last long gap."""
        begins = np.diff(self._times, prepend=-np.inf) > (_LONGEST_GAP + 0.5) * self.cycle
        return np.maximum.accumulate(np.arange(begins.size) * begins)

    def _span(self, name: str) -> float:
        """The spin-up, the interval or the longest lead."""
        return float(np.max(self.cycles(name, getattr(self, name)))) * self.cycle

    def _possible_starts(self) -> Array:
        """The positions of the analyses that follow a spin-up, and have one at every lead."""
        times, wanted = self._times, []
        for first in np.unique(self._stretch):
            last = times[self._stretch == first][-1]
            end = min(last, times[-1] - self._span("lead")) + self.cycle / 2
            wanted.append(
                np.arange(float(times[first]) + self._span("spinup"), end, self._span("interval"))
            )
        offsets = self.cycle * np.array([0, *self.cycles("lead", self.lead)])
        found = positions(times, np.concatenate(wanted)[:, None] + offsets)
        whole = (found >= 0).all(axis=1)
        if whole.any() and not whole.all():
            warn(
                f"{(~whole).sum()} of {whole.size} forecasts are left out, since there is no "
                "analysis at their start or at one of their leads."
            )
        return np.asarray(found[whole, 0])

    def planned(self, forecasts: int | None) -> Self:
        """The design with its starts: all that the analyses allow, or so many."""
        self.check()
        starts, early = self._possible_starts(), np.empty(0, int)
        if self.delta == "auto" and starts.size:
            overlap = round(self._span("lead") / self._span("interval"))
            half = max(1, (starts.size - overlap + 1) // 2)
            spare = half if forecasts is None else max(1, starts.size - overlap - forecasts)
            early = starts[: self.choosing or min(MOST_CHOOSING, spare)]
            # No analysis that has helped to choose delta may score a forecast.
            seen = self._times[early[-1]] + self._span("lead") - self.cycle / 2
            starts = starts[self._times[starts] > seen]
        if starts.size < (forecasts or 1):
            labels = self.analyses["time"].values
            raise ValueError(
                f"The analyses from {show(labels[0])} to {show(labels[-1])} allow {starts.size} "
                f"forecasts after the spinup{' and those that choose delta' * bool(early.size)}, "
                f"and {forecasts or 1} must be scored. Give more analyses, or a shorter spinup, "
                "lead or interval."
            )
        apart = np.linspace(0, self._times.size - 1, self.vectors).round().astype(int)
        wanted = any(scheme.perturb == "rdbv" for scheme in self.schemes.values())
        return replace(
            self,
            starts=starts[:forecasts],
            forecasts=starts[:forecasts].size,
            early_starts=early,
            choosing=early.size or None,
            seeds=self.analyses.isel(time=apart) if wanted else None,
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
            self._around(own[first : first + self.piece])
            for own in stretches
            for first in range(0, own.size, self.piece)
        ]

    def trial(self) -> Self:
        """One forecast from the second analysis of three in a row, or else from the first start."""
        regular = abs(np.diff(self._times) / self.cycle - 1) < 1e-6
        seconds = 1 + np.flatnonzero(regular[:-1] & regular[1:])
        if not seconds.size:
            return self._around(self.starts[:1])
        return super().trial()._around(seconds[:1])

    def settings(self) -> dict[str, Any]:
        """With what stands for the analyses, and what `open_run` needs."""
        own = {"analyses": _digest(self.analyses), "pieces": len(self.split(choosing=False))}
        return super().settings() | own | {"experiment": self.name}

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
