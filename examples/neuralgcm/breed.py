"""Breed with NeuralGCM's toy checkpoint, as machine-learning ensembles are bred.

python breed.py FOLDER    needs an environment of its own; see docs/learned-models.md
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import neuralgcm
import numpy as np
import xarray as xr

import xbred

CYCLE, CYCLES, VECTORS = "6h", 3, 1
PERTURBED = ["geopotential", "temperature", "u_component_of_wind", "v_component_of_wind"]
PERTURBED += ["specific_humidity"]

network = neuralgcm.PressureLevelModel.from_checkpoint(
    neuralgcm.demo.load_checkpoint_tl63_stochastic()
)
era5 = neuralgcm.demo.load_data(network.data_coords)
first = era5[network.input_variables].isel(time=0).astype(np.float32)
first["level"].attrs["units"] = "hPa"
# One key for all runs: the model's own noise is then no part of a difference.
KEY = jax.random.key(0)


def step(states, start, duration):
    """The sea surface and the ice stay as they were at first."""
    surface = era5[network.forcing_variables].assign_coords(time=[start])
    forcings, now = network.forcings_from_xarray(surface), surface.isel(time=0)
    results = []
    for _, state in states.groupby("member"):
        inputs = network.inputs_from_xarray(state.squeeze("member").assign_coords(time=start))
        encoded = network.encode(inputs, network.forcings_from_xarray(now), KEY)
        _, outputs = network.unroll(encoded, forcings, steps=1, timedelta=duration)
        results.append({name: np.asarray(outputs[name][0]) for name in states.data_vars})
    dims = "member", "level", "longitude", "latitude"
    return states.assign({n: (dims, np.stack([own[n] for own in results])) for n in states})


def main(folder):
    model = xbred.models.from_step(step, dt=CYCLE)
    norm = xbred.Norm("rms", weights="area")
    how = xbred.Separately("variable", "level", "hemisphere")
    control = first.bred.integrate(model, CYCLES * np.timedelta64(6, "h"), every=CYCLE)

    # One state cannot give forecast errors, so the change in one cycle stands in for them.
    change = control[PERTURBED].isel(time=-1) - control[PERTURBED].isel(time=-2)
    area = np.cos(np.deg2rad(change.latitude))
    delta = 0.35 * np.sqrt((change**2).weighted(area).mean(["latitude", "longitude"]))

    ones = xr.ones_like(first.geopotential.sel(level=500, drop=True)).expand_dims(member=VECTORS)
    noise = ones.bred.spbv(100, fast="geopotential", correlation=500, rng=0)
    vectors = xr.zeros_like(first[PERTURBED]).expand_dims(member=VECTORS)
    vectors["geopotential"] = (noise * delta.geopotential).where(first.level == 500, 0)
    vectors = vectors.drop_vars("time")

    moist = {"specific_humidity": (0, None)}
    for number in range(CYCLES):
        states = vectors.bred.ensemble(control.isel(time=number), center=None, bounds=moist)
        forecasts = states.bred.integrate(model, CYCLE)[PERTURBED]
        vectors = forecasts.bred.cycle(control, delta, norm=norm, how=how).drop_vars("time")
    pairs = vectors.bred.ensemble(control.isel(time=-1), bounds=moist)

    folder.mkdir(exist_ok=True)
    pairs.to_netcdf(folder / "ensemble.nc")
    figure, axes = plt.subplots(1, 2, figsize=(11, 3.2), layout="constrained")
    for ax, name, level in zip(axes, PERTURBED, (500, 850), strict=False):
        field = vectors[name].sel(level=level).isel(member=0)
        field.plot(ax=ax, x="longitude", cbar_kwargs={"label": first[name].attrs.get("units", "")})
        ax.set_title(f"Bred vector of {name} at {level} hPa")
    figure.savefig(folder / "neuralgcm.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
