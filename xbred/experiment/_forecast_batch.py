"""One piece of an experiment: every scheme's vectors, forecasts and scores, by the public verbs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._breeding.breed import breed
from .._breeding.measures import dimension, norm
from .._breeding.random_vectors import random_vectors
from .._breeding.rdbv import rdbv
from .._breeding.rescaling import rescale
from .._breeding.spbv import spbv
from .._forecasting.balance import balance
from .._forecasting.ensemble import ensemble
from .._forecasting.runs import forecast, integrate
from .._lyapunov.singular import singular_vectors
from .._lyapunov.spectrum import lyapunov
from .._metadata.attributes import stamp
from .._metadata.variables import state_names
from .._norms.norm import Norm
from ._design import Design
from ._schemes import LIBRARY_TIMES, Scheme
from ._scoring import Scoring

_INCREMENTS = 20  # `ForecastBatch.increment` averages over at most this many of the last analyses.


def _centred(members: xr.Dataset) -> xr.Dataset:
    """The members minus their mean."""
    names = state_names(members, "member")
    return members.assign({name: members[name] - members[name].mean("member") for name in names})


class ForecastBatch:
    """Makes and scores the forecasts of one piece.

    It keeps what does not depend on delta, so that a search can try further sizes cheaply.
    """

    def __init__(self, design: Design) -> None:
        self.design, self.cases = design, design.cases()
        self._spinup = design.cycles("spinup", design.spinup)
        self._interval = design.cycles("interval", design.interval)
        self._linear: dict[tuple[Any, ...], tuple[xr.Dataset, int]] = {}
        self._free_runs: xr.Dataset | None = None
        self._parents: dict[tuple[Any, ...], xr.Dataset] = {}

    def _norm(self, scheme: Scheme) -> Norm | None:
        return scheme.norm or self.design.norm

    def _breed(self, control: xr.Dataset, scheme: Scheme, at: Any, purpose: str) -> xr.Dataset:
        design = self.design
        return breed(
            control,
            design.model,
            np.multiply(design.deltas, scheme.delta_factor),
            design.vectors,
            at=at,
            norm=self._norm(scheme),
            how=scheme.how,
            noise=scheme.noise,
            rng=design.rng(purpose),
            progress=False,
        )

    def _lyapunov_vectors(self, scheme: Scheme) -> tuple[xr.Dataset, int]:
        """The backward Lyapunov vectors at the starts, and the states that they keep running."""
        design, cases = self.design, self.cases
        spectrum = lyapunov(
            cases.control,
            design.model,
            design.vectors,
            # Only half is spin-up, since the exponents need some run after it.
            design.duration(self._spinup // 2),
            at=cases.starts,
            norm=self._norm(scheme),
            progress=False,
        )
        return spectrum.backward.rename(lyapunov_index="member"), design.vectors + 1

    def _singular_vectors(self, scheme: Scheme) -> tuple[xr.Dataset, int]:
        """The initial singular vectors at the starts, and their cost in states kept running."""
        design, cases, duration = self.design, self.cases, scheme.duration
        if duration is None:
            duration = design.duration(max(1, round(max(design.cycles("lead", design.lead)) / 3)))
        singular = singular_vectors(
            cases.control.sel(time=cases.starts),
            design.model,
            duration,
            design.vectors,
            norm=self._norm(scheme),
            progress=False,
        )
        # A linear run lasts for this share of the interval, for all of which a bred state runs.
        share = design.clock.offset("duration", duration) / (self._interval * design.cycle)
        runs = round(float(singular.values["linear_runs"].mean()) * share)
        return singular.initial.rename(singular_index="member"), runs

    def _linear_vectors(self, scheme: Scheme) -> tuple[xr.Dataset, int]:
        """Vectors of size one from the tangent model, and their cost in states kept running."""
        if (key := replace(scheme, delta_factor=1.0)._parent_key()) not in self._linear:
            find = self._lyapunov_vectors if scheme.source == "lyapunov" else self._singular_vectors
            self._linear[key] = find(scheme)
        return self._linear[key]

    def _unperturbed(self, scheme: Scheme) -> xr.Dataset:
        """A scheme's vectors at every start, before any SPBVs or RDBVs are made of them."""
        design, cases = self.design, self.cases
        deltas, metric = np.multiply(design.deltas, scheme.delta_factor), self._norm(scheme)
        if scheme.source == "bred":
            return self._breed(cases.control, scheme, cases.starts, "vectors")
        if scheme.source == "random":
            states, rng = cases.control.sel(time=cases.starts), design.rng("vectors")
            return random_vectors(states, deltas, design.vectors, norm=metric, rng=rng)
        if scheme.source != "analysis":
            return rescale(self._linear_vectors(scheme)[0], deltas, norm=metric)
        assert cases.members is not None
        return _centred(cases.members.isel(member=slice(2 * design.vectors)))

    def _library(self, scheme: Scheme) -> xr.Dataset:
        """The bred vectors that RDBVs draw from, which are bred on free runs of the model."""
        entries = self._spinup + self._interval * (1 + np.arange(LIBRARY_TIMES))
        if self._free_runs is None:
            self._free_runs = self.design.free_runs(entries[-1])
        at = self._free_runs["time"].values[entries]
        return self._breed(self._free_runs, scheme, at, "library")

    def _perturbed(self, scheme: Scheme) -> xr.Dataset:
        """A scheme's vectors at every start, before any filter."""
        if scheme._parent_key() not in self._parents:
            self._parents[scheme._parent_key()] = self._unperturbed(scheme)
        parents, rng = self._parents[scheme._parent_key()], self.design.rng("perturb")
        options: dict[str, Any] = {"fast": scheme.fast, "norm": self._norm(scheme), "rng": rng}
        if scheme.perturb == "spbv":
            options |= {"correlation": scheme.correlation, "shared": scheme.shared}
            return spbv(parents, scheme.sigma, **options)
        if scheme.perturb == "rdbv":
            return rdbv(parents, self._library(scheme), **options)
        return parents

    def vectors(self, scheme: Scheme) -> xr.Dataset:
        """A scheme's vectors at every start."""
        vectors, control, model = self._perturbed(scheme), self.cases.control, self.design.model
        if scheme.balance is None:
            return vectors
        filtered = balance(
            vectors, control, model, scheme.balance, norm=self._norm(scheme), progress=False
        )
        # The filter moves the vectors' mean, and only the other sources are added in pairs.
        return _centred(filtered) if scheme.source == "analysis" else filtered

    def forget_vectors(self) -> None:
        """Drop the vectors of the sizes tried so far."""
        self._parents.clear()

    def forecast(self, vectors: xr.Dataset, scheme: Scheme) -> xr.Dataset:
        """Forecasts from the analyses plus these vectors."""
        design, center = self.design, None if scheme.source == "analysis" else "pairs"
        states = ensemble(vectors, self.cases.control, center=center)  # type: ignore[arg-type]
        return forecast(
            states, design.model, design.lead, variables=design.variables, progress=False
        )

    def scoring(self, vectors: xr.Dataset, scheme: Scheme) -> Scoring:
        """The forecasts from vectors of one size, ready to be scored."""
        design, members = self.design, self.forecast(vectors, scheme)
        weights = design.norm.weights if design.norm else None
        return Scoring(members, self.cases.truth, design.variables, weights)

    def increment(self, scheme: Scheme) -> tuple[float, float]:
        """The mean size of the last analysis increments, and that of their rounding errors.

        An increment is an analysis minus the forecast from the analysis before it. Both sizes are
        in the scheme's norm and over its ``delta_factor``, so that they compare with a delta.
        """
        design, control = self.design, self.cases.control.isel(time=slice(-_INCREMENTS - 1, None))
        gaps = np.rint(np.diff(design.clock.numbers(control["time"].values)) / design.cycle)
        # The analyses of a hindcast may have gaps, so only the closest neighbours are used.
        cycles = gaps[gaps > 0].min()
        earlier, later = (control.isel(time=np.flatnonzero(gaps == cycles) + n) for n in (0, 1))
        forecasts = integrate(earlier, design.model, design.duration(cycles), progress=False)

        def size(values_of: Callable[[str], Any]) -> float:
            fields = {n: later[n].copy(data=values_of(n)) for n in state_names(later, along="time")}
            return float(norm(later.assign(fields), self._norm(scheme)).mean())

        change = size(lambda name: later.variables[name] - forecasts.variables[name])
        rounding = size(lambda name: np.spacing(later.variables[name]))
        return change / scheme.delta_factor, rounding / scheme.delta_factor

    def _model_runs(self, scheme: Scheme) -> int:
        """How many states must be kept running to have a scheme's vectors, at one delta."""
        design = self.design
        # The filter runs for only part of each interval. This rounds up, so that it is never free.
        for_filter = math.ceil(round(design.filter_work(scheme) / self._interval, 6))
        if scheme.source in ("lyapunov", "singular"):
            return self._linear_vectors(scheme)[1] + for_filter
        for_source = {"random": 0, "analysis": design.members, "bred": design.vectors + 1}[
            scheme.source
        ]
        return for_source + 2 * design.vectors * (scheme.perturb == "rdbv") + for_filter

    def _scores(self, vectors: xr.Dataset, scheme: Scheme) -> xr.Dataset:
        """The scores of each forecast at one delta."""
        design, scoring = self.design, self.scoring(vectors, scheme)
        return (
            scoring.skill()
            .assign(scoring.ranks())
            .assign(scoring.further(design.scores or {}))
            .assign(
                dimension=("init", dimension(vectors, design.norm).values),
                size=("init", norm(vectors, design.norm).mean("member").values),
            )
        )

    def scores(self, schemes: Mapping[str, Scheme]) -> xr.Dataset:
        """The scores of each forecast of these schemes, along ``forecast``."""
        design, by_scheme = self.design, []
        for scheme in schemes.values():
            vectors, deltas = self.vectors(scheme), range(len(design.deltas))
            if "delta" in vectors.dims:
                parts = [self._scores(vectors.isel(delta=n), scheme) for n in deltas]
            else:
                # The analysis ensemble is not rescaled, so its scores hold for every delta.
                parts = [self._scores(vectors, scheme)] * len(deltas)
            by_scheme.append(xr.concat(parts, "delta"))
        scores = xr.concat(by_scheme, "scheme").drop_vars("init").rename_dims(init="forecast")
        scores = (
            scores.assign(self.cases.facts)
            .assign_coords(self.cases.facts.coords)
            .assign(model_runs=("scheme", [self._model_runs(s) for s in schemes.values()]))
            .assign_coords(scheme=list(schemes), delta=design.deltas)
        )
        return stamp(scores, design.verb, model=design.model, rng=design.seed)


def score_piece(design: Design) -> xr.Dataset:
    """Run one piece."""
    return ForecastBatch(design).scores(design.schemes)
