"""The calls whose results, as release abce00a gave them, are in `stored/abce00a`.

They cover what that release added. The runs are short, so that chaos does not magnify the
differences between processors. A run folder records the lines of `rossler`, so they must stay as
they are.
"""

from functools import partial

import numpy as np
import xarray as xr

import xbred
from tests.experiment.small import experiment
from tests.product.seeded import CALLS as FIRST_CALLS
from tests.product.seeded import RING, run
from tests.samples import globe, noise, ring

QG = xbred.models.TwoLayerQG(n=16)
CYCLE_FLAGS = ["--cold-start", "2", "--delta", "1", "--seed", "1", "--how", "principal", "--pairs"]


def rossler(t, y):
    return np.array([-y[1] - y[2], y[0] + 0.2 * y[1], 0.2 + y[2] * (y[0] - 5.7)])


def compiled_model():
    like = xr.Dataset({"x": 1.0, "y": 2.0, "z": 20.0})
    return xbred.models.from_rhs(rossler, like, 0.05, compile=True)


def filtered(**options):
    truth = run(RING)
    prior = truth.isel(time=0).bred.add_noise(1.0, members=6, rng=1)
    return prior.bred.assimilate(RING, truth.bred.add_noise(1.0, rng=2), 1.0, **options).mean


def from_stations():
    places = {"lat": ("station", [10.0, -40.0]), "lon": ("station", [350.0, 100.0])}
    rows = xr.Dataset({"u": ("station", [1.0, -1.0])}, places)
    return globe(step=60, member=4).bred.etkf(rows, 1.0, operator=xbred.Interpolate())


def singular_values():
    return RING.initial_state(rng=0, spinup=0.1).bred.singular_vectors(RING, 0.2, 2).values


def compared():
    scores = 5 + noise(coords={"scheme": ["new", "old"]}, scheme=2, init=60)
    return scores.bred.compare(dim="init")


def with_a_gap():
    truth = ring(1, time=3)
    return ring(time=3, member=4).bred.crps(truth.where(truth > -1), skipna=True)


ADDED_VERBS = [
    "standardize",
    "rescale-principal",
    "energy_score",
    "explained_error",
    "variogram_score",
]
CALLS = {name: FIRST_CALLS[name] for name in ADDED_VERBS} | {
    "LabelSeed-noise": lambda: ring(member=2).bred.add_noise(1.0, rng=xbred.LabelSeed(7)),
    "LabelSeed-spbv": lambda: ring(time=2, member=2).bred.spbv(rng=xbred.LabelSeed(7)),
    "Separately": lambda: ring(member=2).bred.rescale(
        1, how=xbred.Separately("variable", "sector")
    ),
    "singular_vectors": singular_values,
    "qg": lambda: QG.initial_state(rng=0, spinup=1),
    "from_rhs-compiled": lambda: xr.Dataset({"x": 1.0, "y": 2.0, "z": 3.0}).bred.integrate(
        compiled_model(), 1
    ),
    "compare": compared,
    "crps-skipna": with_a_gap,
    "etkf-stations": from_stations,
    "assimilate-adaptive": partial(filtered, inflation="adaptive"),
    "assimilate-guarded": partial(filtered, relaxation=0.5, reject=2),
    "assimilate-window": partial(filtered, window=4 * RING.dt),
}


def result_of(name):
    result = CALLS[name]()
    return result.to_dataset(name="result") if isinstance(result, xr.DataArray) else result


def twin(folder, **changes):
    settings = {"forecasts": 4, "piece": 2, "spinup": 0.5, "scores": ["energy_score"]}
    return experiment(folder=folder, **settings | changes)


def twin_compiled(folder, **changes):
    settings = {"forecasts": 4, "piece": 2, "spinup": 0.5, "schemes": ["BV"]}
    return experiment(model=compiled_model(), folder=folder, **settings | changes)


def hindcast(folder, **changes):
    """The analyses lie beside the folder, since its settings hold a digest of their very bits."""
    return xbred.experiment.hindcast(
        xbred.models.Lorenz63(),
        xr.load_dataset(folder.with_name("analyses.nc")),
        **{"schemes": ["BV"], "delta": "auto", "lead": [0.5], "interval": 0.5, "spinup": 0.5},
        **{"vectors": 2, "folder": folder} | changes,
    )


RUNS = {"twin": twin, "twin-compiled": twin_compiled, "hindcast": hindcast}
