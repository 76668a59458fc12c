"""One call of every verb, on an ensemble along time and a trajectory that goes with it."""

import numpy as np
import xarray as xr

import xbred

AREA = xbred.Norm("rms", weights="area")
MODEL = xbred.models.from_step(
    lambda states, start, duration: states + duration * 0.5 * np.sin(states)
)
SEPARATION = xbred.ScaleSeparation(16_000)


def axes(data):
    return xr.concat([data, data**2], "lyapunov_index").assign_coords(
        lyapunov_index=("lyapunov_index", [1, 2], {"long_name": "index"})
    )


def in_time(data):
    return data.sortby("time")


LAZY = {
    "standardize": lambda e, t: e.bred.standardize(),
    "add_noise": lambda e, t: e.bred.add_noise({"u": 1, "v": 2}, rng=0),
    "add_noise-members": lambda e, t: t.bred.add_noise(1, members=2, rng=0),
    "norm": lambda e, t: e.bred.norm(AREA),
    "dimension": lambda e, t: e.bred.dimension(AREA),
    "local_dimension": lambda e, t: e.bred.local_dimension(5000),
    "rescale": lambda e, t: e.bred.rescale([1, 2], noise=0.1, rng=0),
    "rescale-transform": lambda e, t: e.bred.rescale(1, how="transform"),
    "rescale-orthogonal": lambda e, t: e.bred.rescale(1, how="orthogonal"),
    "rescale-principal": lambda e, t: e.bred.rescale(1, how="principal"),
    "rescale-regional": lambda e, t: e.bred.rescale(1, how=xbred.Regional(0.5, length=4000)),
    "cycle": lambda e, t: e.bred.cycle(t, 1, norm=AREA, how="largest"),
    "random_vectors": lambda e, t: t.bred.random_vectors(1, 2, rng=0),
    "difference_vectors": lambda e, t: t.bred.difference_vectors(1, 2, rng=0),
    "spbv": lambda e, t: e.bred.spbv([1, 5], fast="v", rng=0),
    "spbv-scales": lambda e, t: e.bred.spbv(fast=SEPARATION, correlation=4000, rng=0),
    "rdbv": lambda e, t: e.bred.rdbv(e**3, fast="v", rng=0),
    "balance": lambda e, t: e.bred.balance(t, MODEL, 1, norm=AREA, every=0.5),
    "ensemble": lambda e, t: e.bred.ensemble(t, include_control=True, bounds={"u": (0, None)}),
    "forecast": lambda e, t: e.bred.forecast(MODEL, [1, 2]),
    "integrate": lambda e, t: e.sel(time=0).bred.integrate(MODEL, 2, every=1),
    "etkf": lambda e, t: e.bred.etkf(t, 2, rotate=True, rng=0),
    "etkf-local": lambda e, t: e.bred.etkf(t, 2, localization=xbred.GaspariCohn(3000)),
    "project": lambda e, t: e.bred.project(axes(t)),
    "mvl": lambda e, t: e.bred.mvl(),
    "growth_rate": lambda e, t: e.bred.growth_rate(),
    "rmse": lambda e, t: e.bred.rmse(t, weights="area"),
    "spread": lambda e, t: e.bred.spread(),
    "spread_error": lambda e, t: e.bred.spread_error(t, bins=2),
    "crps": lambda e, t: e.bred.crps(t, fair=True),
    "rank_histogram": lambda e, t: e.round().bred.rank_histogram(t.round()),
    "energy_score": lambda e, t: e.bred.energy_score(t, weights="area"),
    "explained_error": lambda e, t: e.bred.explained_error(t),
    "variogram_score": lambda e, t: e.bred.variogram_score(t, distance=4000),
    "brier": lambda e, t: e.bred.brier(t, [0, 1]),
    "reliability": lambda e, t: e.bred.reliability(t, 0),
}
CYCLING = {
    "breed": lambda e, t: in_time(t).bred.breed(MODEL, [1, 2], 2, noise=0.1, rng=0),
    "breed-start": lambda e, t: in_time(t).bred.breed(
        MODEL, 1, start=e.sel(time=0), how="orthogonal"
    ),
    "assimilate": lambda e, t: e.sel(time=0).bred.assimilate(MODEL, in_time(t), 2).ensemble,
    "lyapunov": lambda e, t: in_time(t).bred.lyapunov(MODEL, 2, 0).backward,
}
VERBS = LAZY | CYCLING
