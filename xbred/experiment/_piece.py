"""One piece of a twin experiment: its own truth, analyses and forecasts, from the public verbs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._assimilation.analysis import predictions
from .._assimilation.assimilate import Analysis, assimilate
from .._assimilation.interpolation import Interpolate, stencil_of
from .._assimilation.observations import OBSERVED
from .._breeding.breed import breed
from .._breeding.measures import dimension, norm
from .._breeding.random_vectors import random_vectors
from .._breeding.rdbv import rdbv
from .._breeding.rescaling import rescale
from .._breeding.spbv import spbv
from .._forecasting.ensemble import ensemble
from .._forecasting.noise import add_noise
from .._forecasting.runs import forecast, integrate
from .._grid.description import describe
from .._labels.metadata import stamp
from .._labels.variables import state_names
from .._lyapunov.spectrum import lyapunov
from .._state.algebra import renamed
from .._state.layout import STATE
from .._verification.continuous import crps, spread_error
from .._verification.ranks import rank_histogram
from ._design import Design
from ._schemes import LIBRARY_TIMES, Scheme

_PURPOSES = ("truth", "obs", "prior", "rotate", "vectors", "controls", "library", "perturb")


def _at_places(truth: xr.Dataset, places: Mapping[str, Any] | None) -> xr.Dataset:
    """A run, interpolated to the rows of a table."""
    if not places:
        raise ValueError("With Interpolate, Observing needs the places in select=, by coordinate.")
    found = describe(truth)
    rows = xr.Dataset(coords={name: ("station", np.ravel(places[name])) for name in places})
    empty = rows.assign(
        {name: ("station", np.zeros(rows.sizes["station"])) for name in found.layout.names}
    )
    layout = describe(empty).layout
    values = predictions(found, stencil_of(found.grid, layout))
    frame = rows.assign_coords(time=truth["time"])
    return layout.unstack(renamed(values, OBSERVED, STATE), frame)


class Piece:
    """The truth and the analyses that all schemes of a piece share."""

    def __init__(self, design: Design, number: int, forecasts: int) -> None:
        self.design, self._number = design, number
        self._spinup = design.cycles("spinup", design.spinup)
        self._interval = design.cycles("interval", design.interval)
        starts = 2 * self._spinup + self._interval * np.arange(forecasts)
        longest = max(design.cycles("lead", design.lead))
        observed = self._free_run(starts[-1] + longest, "truth", parts=design.per_cycle)
        self.truth = observed.isel(time=slice(None, None, design.per_cycle))
        self.starts = self.truth["time"].values[starts]
        self.analysis = self._analyse(observed.isel(time=slice(starts[-1] * design.per_cycle + 1)))
        self._parents: dict[tuple[Any, ...], xr.Dataset] = {}

    def _rng(self, purpose: str) -> list[int]:
        return [self.design.seed, self._number, _PURPOSES.index(purpose)]

    def _scattered(self, state: xr.Dataset, purpose: str, members: int | None = None) -> xr.Dataset:
        observing = self.design.observing
        std = observing.error_std if observing.prior_std is None else observing.prior_std
        try:
            return add_noise(state, std, members=members, rng=self._rng(purpose))
        except ValueError as error:
            raise ValueError(f"Observing needs a prior_std= that fits the state. {error}") from None

    def _free_run(
        self, cycles: int, purpose: str, members: int | None = None, parts: int = 1
    ) -> xr.Dataset:
        """Runs that have had one spin-up to forget the given state, and each other."""
        design = self.design
        states = self._scattered(design.state, purpose, members)
        states = integrate(states, design.model, design.duration(self._spinup), progress=False)
        every = design.duration(1 / parts)
        return integrate(states, design.model, design.duration(cycles), every=every, progress=False)

    def _analyse(self, truth: xr.Dataset) -> Analysis:
        observing = self.design.observing
        seen = observing.operator(truth) if callable(observing.operator) else truth
        if isinstance(observing.error_std, Mapping):
            seen = seen[list(observing.error_std)]
        if isinstance(observing.operator, Interpolate):
            seen = _at_places(seen, observing.select)
        else:
            seen = seen.sel(observing.select or {})
        obs = add_noise(seen, observing.error_std, rng=self._rng("obs"))
        wanted = any(scheme.source == "analysis" for scheme in self.design.schemes.values())
        return assimilate(
            self._scattered(truth.isel(time=0), "prior", observing.members),
            self.design.model,
            obs,
            observing.error_std,
            inflation=observing.inflation,
            operator=observing.operator,
            localization=observing.localization,
            rotate=observing.rotate,
            reject=observing.reject,
            relaxation=observing.relaxation,
            window=observing.window,
            rng=self._rng("rotate"),
            at=self.starts if wanted else None,
            progress=False,
        )

    def _breed(self, control: xr.Dataset, scheme: Scheme, at: Any, purpose: str) -> xr.Dataset:
        design = self.design
        return breed(
            control,
            design.model,
            np.multiply(design.delta, scheme.delta_factor),
            design.vectors,
            at=at,
            norm=scheme.norm or design.norm,
            how=scheme.how,
            noise=scheme.noise,
            rng=self._rng(purpose),
            progress=False,
        )

    def _unperturbed(self, scheme: Scheme) -> xr.Dataset:
        design, control = self.design, self.analysis.mean.isel(time=slice(self._spinup, None))
        deltas, metric = np.multiply(design.delta, scheme.delta_factor), scheme.norm or design.norm
        if scheme.source == "bred":
            return self._breed(control, scheme, self.starts, "vectors")
        if scheme.source == "random":
            states = control.sel(time=self.starts)
            return random_vectors(
                states, deltas, design.vectors, norm=metric, rng=self._rng("vectors")
            )
        if scheme.source == "lyapunov":
            # Half the spin-up, since the exponents need some run after it.
            spinup = design.duration(self._spinup // 2)
            found = lyapunov(
                control,
                design.model,
                design.vectors,
                spinup,
                at=self.starts,
                norm=metric,
                progress=False,
            )
            return rescale(found.backward.rename(lyapunov_index="member"), deltas, norm=metric)
        members = self.analysis.ensemble.isel(member=slice(2 * design.vectors))
        names = state_names(members, "member")
        return members.assign(
            {name: members[name] - members[name].mean("member") for name in names}
        )

    def vectors(self, scheme: Scheme) -> xr.Dataset:
        """A scheme's vectors at every start."""
        if scheme._parent() not in self._parents:
            self._parents[scheme._parent()] = self._unperturbed(scheme)
        parents, metric = self._parents[scheme._parent()], scheme.norm or self.design.norm
        options: dict[str, Any] = {"fast": scheme.fast, "norm": metric, "rng": self._rng("perturb")}
        if scheme.perturb == "spbv":
            return spbv(parents, scheme.sigma, correlation=scheme.correlation, **options)
        if scheme.perturb == "rdbv":
            entries = self._spinup + self._interval * (1 + np.arange(LIBRARY_TIMES))
            controls = self._free_run(entries[-1], "controls", self.design.vectors)
            library = self._breed(controls, scheme, controls["time"].values[entries], "library")
            return rdbv(parents, library, **options)
        return parents

    def forecast(self, vectors: xr.Dataset, scheme: Scheme) -> xr.Dataset:
        """Forecasts from the analyses plus these vectors."""
        design, center = self.design, None if scheme.source == "analysis" else "pairs"
        states = ensemble(vectors, self.analysis.mean, center=center)  # type: ignore[arg-type]
        return forecast(
            states, design.model, design.lead, variables=design.variables, progress=False
        )

    def _scores(self, vectors: xr.Dataset, scheme: Scheme) -> xr.Dataset:
        """The scores of each forecast at one delta."""
        design, members = self.design, self.forecast(vectors, scheme)
        weights = design.norm.weights if design.norm else None

        def by_variable(scores: xr.Dataset) -> xr.DataArray:
            return scores[design.variables].reset_coords(drop=True).to_dataarray("variable")

        space = [str(d) for d in members.dims if d not in ("init", "lead", "member")]
        pair = by_variable(spread_error(members, self.truth, dim=space, weights=weights))
        ranks = by_variable(rank_histogram(members, self.truth, dim=space))
        diagnostics = {
            "dimension": dimension(vectors, design.norm),
            "size": norm(vectors, design.norm).mean("member"),
        }
        return xr.Dataset(
            {
                "rmse": pair.sel(statistic="error", drop=True),
                "spread": pair.sel(statistic="spread", drop=True),
                "crps": by_variable(crps(members, self.truth, dim=space, weights=weights)),
                "outliers": ranks.isel(rank=[0, -1]).sum("rank") / ranks.sum("rank"),
                "rank_count": ranks.sum("init"),
                **{name: ("init", values.values) for name, values in diagnostics.items()},
            }
        )

    def scores(self) -> xr.Dataset:
        """The scores of each forecast of every scheme, along ``forecast``."""
        design, by_scheme = self.design, []
        for scheme in design.schemes.values():
            vectors = self.vectors(scheme)
            if "delta" in vectors.dims:
                parts = [
                    self._scores(vectors.isel(delta=n), scheme) for n in range(len(design.delta))
                ]
            else:
                parts = [self._scores(vectors, scheme)] * len(design.delta)
            by_scheme.append(xr.concat(parts, "delta"))
        scores = xr.concat(by_scheme, "scheme").drop_vars("init").rename_dims(init="forecast")
        mean, spread = (
            fields.sel(time=self.starts) for fields in (self.analysis.mean, self.analysis.spread)
        )
        names = state_names(mean, along="time")
        error = mean.assign({n: mean[n].copy(data=(mean[n] - self.truth[n]).data) for n in names})
        scores = scores.assign(
            analysis_error=("forecast", norm(error, design.norm).values),
            analysis_spread=("forecast", norm(spread, design.norm).values),
            diverged=("forecast", self.analysis.diverged.sel(time=self.starts).values),
            model_runs=("scheme", [design.model_runs(s) for s in design.schemes.values()]),
        ).assign_coords(scheme=list(design.schemes), delta=design.delta)
        return stamp(scores, "twin_experiment", model=design.model, rng=design.seed)


def score_piece(design: Design, number: int, forecasts: int) -> xr.Dataset:
    """Run one piece."""
    return Piece(design, number, forecasts).scores()
