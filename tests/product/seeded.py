"""Seeded calls of every verb. `stored/format-1/seeded.nc` holds what release 5b1149f gave.

The runs are short, so that chaos does not magnify the differences between processors.
"""

from functools import partial

import numpy as np
import xarray as xr

import xbred
from tests.product.verbs import VERBS
from tests.samples import globe, ring

TWO_SCALE = xbred.models.TwoScaleLorenz96(K=5, J=4)
RING = xbred.models.Lorenz96(K=24)


def on_the_globe(verb):
    return verb(globe(step=30, land=True, time=3, member=4), globe(1, step=30, land=True, time=3))


def run(model):
    return model.initial_state(rng=0, spinup=0.1).bred.integrate(
        model, 20 * model.dt, every=2 * model.dt
    )


def filtered():
    truth = run(RING)
    prior = truth.isel(time=0).bred.add_noise(1.0, members=6, rng=1)
    options = {"inflation": 1.1, "localization": xbred.GaspariCohn(2), "rotate": True, "rng": 3}
    return prior.bred.assimilate(RING, truth.bred.add_noise(1.0, rng=2), 1.0, **options)


def atmosphere():
    names = {"u": "eastward_wind", "v": "northward_wind", "t": "air_temperature"}
    data = globe(step=30, names=names, member=2, plev=3)
    for name, standard in names.items():
        data[name].attrs = {"standard_name": standard}
    return data.assign_coords(plev=[1000.0, 850.0, 200.0])


def members():
    return run(RING).isel(time=slice(4)).rename(time="member").assign_coords(member=range(4))


CALLS = {name: partial(on_the_globe, verb) for name, verb in VERBS.items()} | {
    "initial_state": lambda: TWO_SCALE.initial_state(rng=5, members=2, spinup=0.01),
    "breed-compiled": lambda: run(TWO_SCALE).bred.breed(TWO_SCALE, [0.1, 1], 3, noise=0.1, rng=1),
    "breed-library": lambda: (
        run(RING).bred.add_noise(0.1, members=3, rng=0).bred.breed(RING, 0.1, rng=[1, 2])
    ),
    "assimilate-local": lambda: filtered().mean,
    "assimilate-spread": lambda: filtered().spread,
    "assimilate-innovations": lambda: filtered().innovations,
    "lyapunov-covariant": lambda: run(RING).bred.lyapunov(RING, 3, 0.2, covariant=True).covariant,
    "lyapunov-exponents": lambda: run(RING).bred.lyapunov(RING, 3, 0.2, rng=4).exponents,
    "kaplan_yorke": lambda: xr.DataArray(
        [1.0, 0.0, -4.0], dims="lyapunov_index"
    ).bred.kaplan_yorke(),
    "spbv-ring": lambda: ring(time=2, member=3).bred.spbv(rng=np.random.default_rng(7)),
    "spbv-ring-correlated": lambda: ring(member=3).bred.spbv(correlation=0.5, rng=7),
    "spbv-ring-scales": lambda: members().bred.spbv(fast=xbred.ScaleSeparation(8), rng=7),
    "rdbv-ring": lambda: ring(time=2, member=3).bred.rdbv(ring(1, time=2, member=4), rng=7),
    "rescale-ring-regional": lambda: members().bred.rescale(1, how=xbred.Regional(0.5, length=2)),
    "rescale-hemisphere": lambda: globe(step=30, member=2).bred.rescale(1, how="hemisphere"),
    "rescale-variable": lambda: ring(member=2).bred.rescale(1, how="variable"),
    "norm-energy": lambda: atmosphere().bred.norm(xbred.Norm.total_energy()),
    "norm-volume": lambda: atmosphere().bred.norm(xbred.Norm(weights="volume")),
    "norm-geometric": lambda: ring(member=2).bred.norm(xbred.Norm("geometric")),
    "local_dimension-ring": lambda: ring(member=4).bred.local_dimension(1),
}


def result_of(name):
    result = CALLS[name]()
    return result.to_dataset(name="result") if isinstance(result, xr.DataArray) else result


def assert_as_released(result, stored):
    """The values and attributes of a release, but for the version that a history names."""
    xr.testing.assert_allclose(result, stored, rtol=1e-8, atol=1e-8)
    for name, variable in stored.variables.items():
        for key, value in variable.attrs.items():
            today = f"xbred {xbred.__version__}:"
            expected = value.replace("xbred 0.1.0:", today) if key == "history" else value
            np.testing.assert_equal(result[name].attrs[key], expected)
