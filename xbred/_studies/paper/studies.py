"""The parts of the paper that need no scored forecasts. Each function is one piece of work."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from ..._breeding.breed import breed
from ..._breeding.measures import dimension, norm
from ..._breeding.rdbv import rdbv
from ..._breeding.rescaling import rescale
from ..._breeding.spbv import spbv
from ..._forecasting.ensemble import ensemble
from ..._forecasting.runs import forecast, integrate
from ..._kernels.arrays import Array
from ..._lyapunov.diagnostics import mvl, project
from ..._lyapunov.spectrum import lyapunov
from ..._metadata.attributes import stamp
from ...experiment._forecast_batch import ForecastBatch
from ...experiment._twin_design import TwinDesign
from .setup import CYCLE, DELTAS, INTERVAL, LARGE, MODEL, PAPER_SCHEMES, SMALL, Sizes

MEMBERS = 20  # vectors, whose dimension the paper measures without pairing them
STRETCHES = 20  # parts of the climate run, long enough to count as independent
SIGMAS = [0.1, 0.2, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 20.0]
MVL_DELTAS = [SMALL, 0.2, 0.35, 0.7, 1.5, 3.3, 5.5, 10.0]
MVL_LEADS = [0, 0.005, 0.01, 0.02, 0.035, *np.arange(1, 21) * 0.05, 1.2, 1.5, 2.0]
MVL_STARTS = 50  # over which the MVL curves are averaged
_LIBRARY_SAMPLES = 20  # times at which each control gives an entry to the RDBV library

_breed = partial(breed, model=MODEL, progress=False)


def _run(seed: list[int], duration: float, members: int | None = None) -> xr.Dataset:
    """A free run with a state at every cycle. Each study adds numbers of its own to the seed."""
    state = MODEL.initial_state(rng=seed, members=members)
    return integrate(state, MODEL, duration, every=CYCLE, progress=False)


def _by_scheme(parts: list[xr.Dataset]) -> xr.Dataset:
    scheme = xr.DataArray(PAPER_SCHEMES, dims="scheme", attrs={"long_name": "ensemble scheme"})
    return xr.concat(parts, "scheme").assign_coords(scheme=scheme)


def _three_schemes(run: xr.Dataset, at: Array, sizes: Sizes, seed: list[int]) -> xr.Dataset:
    """Twenty BVs, SPBVs and RDBVs at every delta."""
    # Half a cycle of slack keeps rounding from cutting off the first time.
    first = max(0.0, at[0] - sizes.spinup) - CYCLE / 2
    bred = _breed(
        run.sel(time=slice(first, None)), delta=DELTAS, members=MEMBERS, at=at, rng=[*seed, 1]
    )
    # Ten time units converge a bred vector; the controls of a longer run would fill memory.
    entries = min(sizes.spinup, 10) + INTERVAL * np.arange(min(_LIBRARY_SAMPLES, at.size))
    library = _breed(
        _run([*seed, 2], entries[-1], MEMBERS), delta=DELTAS, at=entries, rng=[*seed, 3]
    )
    return _by_scheme([bred, spbv(bred, rng=[*seed, 4]), rdbv(bred, library, rng=[*seed, 5])])


def _three_schemes_work(sizes: Sizes, samples: int) -> float:
    """The states that `_three_schemes` advances by one cycle."""
    bred = (sizes.spinup + samples * INTERVAL) * (MEMBERS * len(DELTAS) + 2)
    library = (min(sizes.spinup, 10) + min(_LIBRARY_SAMPLES, samples) * INTERVAL) * (
        len(DELTAS) + 2
    )
    return (bred + MEMBERS * library) / CYCLE


def _e_folding(values: Array) -> float:
    """The lag at which the mean autocorrelation of (time, ...) values first falls to 1/e."""
    anomalies = (values - values.mean()).reshape(len(values), -1)
    previous = 1.0
    for lag in range(1, len(values)):
        correlation = (anomalies[lag:] * anomalies[:-lag]).mean() / anomalies.var()
        if correlation < 1 / np.e:
            # The crossing is interpolated between this lag and the one before.
            return CYCLE * (lag - (1 / np.e - correlation) / (previous - correlation))
        previous = correlation
    return np.nan


def climate(sizes: Sizes, seed: int) -> xr.Dataset:
    """Variances and e-folding times by stretch, and the whole Lyapunov spectrum."""
    run = _run([seed, 100], sizes.spinup + 2 * sizes.lyapunov_time)
    exponents = lyapunov(run, MODEL, 300, sizes.spinup, progress=False).exponents
    stretches = {name: np.array_split(run[name].values, STRETCHES) for name in "XY"}
    dims = ("variable", "stretch")
    variance = [
        [((part - run[name].values.mean()) ** 2).mean() for part in stretches[name]]
        for name in "XY"
    ]
    e_folding = [[_e_folding(part) for part in stretches[name]] for name in "XY"]
    result = xr.Dataset(
        {
            "exponents": exponents,
            "variance": (dims, variance, {"long_name": "climatic variance", "units": "1"}),
            "e_folding": (dims, e_folding, {"long_name": "e-folding time", "units": "1"}),
        },
        {"variable": ("variable", list("XY"), {"long_name": "variable"})},
    )
    return stamp(result, "climate", rng=seed)


def climate_work(sizes: Sizes) -> float:
    """States advanced by one cycle; a tangent vector counts as one."""
    return 301 * (sizes.spinup + 2 * sizes.lyapunov_time) / CYCLE


def vectors(sizes: Sizes, seed: int, number: int, samples: int) -> xr.Dataset:
    """Ensemble dimensions, and the make-up of bred vectors, along ``sample``."""
    at = sizes.spinup + INTERVAL * np.arange(samples)
    schemes = _three_schemes(_run([seed, 200 + number], at[-1]), at, sizes, [seed, 200 + number])
    bred = schemes.sel(scheme="BV", drop=True)
    by_sigma = dimension(spbv(bred.sel(delta=[SMALL, LARGE]), SIGMAS, rng=[seed, 200 + number, 6]))
    parts = {
        "slow_share": ((norm(bred.X) / bred["delta"]) ** 2, "slow share of the squared size"),
        "fast_size": (norm(bred.Y), "size of the fast part"),
        "largest_slow": (abs(bred.X).max("sector"), "largest slow component"),
    }
    result = xr.Dataset(
        {
            "dimension": dimension(schemes),
            "dimension_by_sigma": by_sigma.rename(delta="paper_delta"),
            **{
                key: part.mean("member")
                .drop_attrs(deep=False)
                .assign_attrs(long_name=text, units="1")
                for key, (part, text) in parts.items()
            },
            **mvl(bred).drop_vars("zero_share").data_vars,
        }
    )
    return stamp(result.drop_vars("time").rename_dims(time="sample"), "vectors", rng=seed)


def vectors_work(sizes: Sizes, samples: int) -> float:
    """States advanced by one cycle."""
    return _three_schemes_work(sizes, samples)


def _evolution(perturbations: xr.Dataset, run: xr.Dataset) -> xr.Dataset:
    """The MVL curves of freely growing perturbations."""
    states = ensemble(perturbations, run, center=None, include_control=True)
    members = forecast(states, MODEL, MVL_LEADS, progress=False)
    growing = members.isel(member=slice(1, None)) - members.isel(member=0, drop=True)
    return mvl(growing).drop_vars(["init", "zero_share"]).rename_dims(init="start")


def dynamics(sizes: Sizes, seed: int) -> xr.Dataset:
    """Projections on Lyapunov vectors along ``sample``, and MVL curves along ``start``."""
    settled = max(sizes.lyapunov_time, sizes.spinup)
    at = settled + INTERVAL * np.arange(sizes.samples)
    run = _run([seed, 300], at[-1] + sizes.lyapunov_time)
    spectrum = lyapunov(run, MODEL, 100, sizes.lyapunov_time, at=at, covariant=True, progress=False)
    assert spectrum.covariant is not None
    schemes = _three_schemes(run, at, sizes, [seed, 300])
    states = run.sel(time=at)
    # One step of the model gives the direction of the flow.
    flow = (
        integrate(states, MODEL, MODEL.dt, progress=False).assign_coords(time=states["time"])
        - states
    )
    projections = xr.Dataset(
        {
            "backward": project(schemes, spectrum.backward).mean("member", keep_attrs=True),
            "covariant": project(schemes, spectrum.covariant).mean("member", keep_attrs=True),
            "flow": project(flow, spectrum.covariant),
        }
    )
    first = {"time": slice(MVL_STARTS)}
    curves = [_evolution(schemes.isel(first).sel(delta=delta), run) for delta in MVL_DELTAS]
    leading = _evolution(
        rescale(spectrum.covariant.isel(first).isel(lyapunov_index=[0]), 0.01), run
    )
    result = xr.merge(
        [
            projections.drop_vars("time").rename_dims(time="sample"),
            xr.concat(curves, "delta").rename(delta="mvl_delta"),
            leading.drop_vars("delta").rename(
                log_mean="leading_mean", log_variance="leading_variance"
            ),
        ],
        join="exact",
        compat="equals",
    )
    return stamp(result.drop_attrs(deep=False), "dynamics", rng=seed)


def dynamics_work(sizes: Sizes) -> float:
    """States advanced by one cycle; a tangent vector counts as one."""
    tangents = 101 * (2 * sizes.lyapunov_time + sizes.samples * INTERVAL)
    growing = 3 * len(MVL_DELTAS) * min(MVL_STARTS, sizes.samples) * (MEMBERS + 1) * MVL_LEADS[-1]
    return (tangents + growing) / CYCLE + _three_schemes_work(sizes, sizes.samples)


def example_design(design: TwinDesign) -> TwinDesign:
    """The experiment of the paper's snapshots and spaghetti plot: one forecast at delta 0.1."""
    return replace(
        design, delta=[0.1], lead=(np.arange(101) * 0.025).tolist(), forecasts=1, piece=1
    )


def example(design: TwinDesign) -> xr.Dataset:
    """The first forecast of an experiment, its vectors, and the truth that follows."""
    piece = ForecastBatch(design)
    by_scheme = [piece.vectors(scheme).isel(delta=0, time=0) for scheme in design.schemes.values()]
    members = _by_scheme(
        [piece.forecast(*pair) for pair in zip(by_scheme, design.schemes.values(), strict=True)]
    )
    start = float(piece.cases.starts[0])
    truth = piece.cases.truth.sel(time=slice(start - CYCLE / 2, None))
    truth = truth.assign_coords(
        time=truth["time"].copy(data=np.round(truth["time"].values - start, 6))
    )
    vector = _by_scheme(by_scheme).isel(member=0, drop=True).drop_vars(["time", "delta"])
    result = truth.assign(
        vector_X=vector.X, vector_Y=vector.Y, forecast_X=members.X.drop_vars(["init", "delta"])
    )
    return stamp(result, "example", rng=design.seed)
