"""Breed vectors in a general circulation model: dinosaur's Held-Suarez atmosphere at T21.

pip install ".[gcm]"
python examples/held_suarez.py OUT_FOLDER
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from dinosaur import (
    coordinate_systems,
    held_suarez,
    primitive_equations,
    sigma_coordinates,
    spherical_harmonic,
    time_integration,
)
from dinosaur.scales import units
from dinosaur.units import SimUnits

import xbred

DT = np.timedelta64(30, "m")
GRID, LEVELS = spherical_harmonic.Grid.T21(), sigma_coordinates.SigmaCoordinates.equidistant(8)
SPECS, REFERENCE = SimUnits.from_si(), np.full(8, 288.0)
METRE_PER_SECOND, PASCAL = (SPECS.nondimensionalize(1.0 * units(name)) for name in ("m/s", "Pa"))
VARIABLES = {
    "u": ("eastward_wind", "m s-1"),
    "v": ("northward_wind", "m s-1"),
    "t": ("air_temperature", "K"),
    "ps": ("surface_air_pressure", "Pa"),
}


def spectral_step():
    coords, dt = (
        coordinate_systems.CoordinateSystem(GRID, LEVELS),
        SPECS.nondimensionalize(DT / np.timedelta64(1, "s") * units.s),
    )
    dynamics = primitive_equations.PrimitiveEquationsSigma(
        REFERENCE, np.zeros(GRID.modal_shape), coords, SPECS
    )
    forcing = held_suarez.HeldSuarezForcingSigma(coords, SPECS, REFERENCE)
    step = time_integration.imex_rk_sil3(
        time_integration.compose_equations([dynamics, forcing]), dt
    )
    # Fourth-order diffusion, which damps the smallest scale in six hours.
    tau = SPECS.nondimensionalize(6 * units.hour)
    damping = time_integration.horizontal_diffusion_step_filter(GRID, dt, tau, order=2)
    return time_integration.step_with_filters(step, [damping])


@jax.jit
def advance(steps, u, v, t, ps):
    """One member, from the grid to spherical harmonics and back."""
    vorticity, divergence = spherical_harmonic.uv_nodal_to_vor_div_modal(
        GRID, u * METRE_PER_SECOND, v * METRE_PER_SECOND
    )
    temperature = GRID.to_modal(t - REFERENCE[:, None, None])
    pressure = GRID.to_modal(jax.numpy.log(ps[None] * PASCAL))
    state = primitive_equations.State(vorticity, divergence, temperature, pressure)
    # With this kind of loop, one compilation serves every number of steps.
    one_step = spectral_step()
    state = jax.lax.fori_loop(0, steps, lambda _, state: one_step(state), state)
    u, v = spherical_harmonic.vor_div_to_uv_nodal(
        GRID, state.vorticity, state.divergence, clip=False
    )
    t = GRID.to_nodal(state.temperature_variation) + REFERENCE[:, None, None]
    ps = jax.numpy.exp(GRID.to_nodal(state.log_surface_pressure))[0]
    return u / METRE_PER_SECOND, v / METRE_PER_SECOND, t, ps / PASCAL


def step(states, start, duration):
    """All that xbred needs of the model."""
    arrays = [states[name].transpose("member", ..., "lon", "lat") for name in VARIABLES]
    members = [
        advance(int(duration / DT), *member)
        for member in zip(*(a.values for a in arrays), strict=True)
    ]
    fields = zip(arrays, zip(*members, strict=True), strict=True)
    return xr.merge([array.copy(data=np.stack(values)) for array, values in fields])


def atmosphere_at_rest():
    longitude, sine = GRID.nodal_axes
    state = xr.Dataset(
        coords={
            "sigma": ("sigma", LEVELS.centers, {"positive": "down", "units": "1"}),
            "lon": (
                "lon",
                np.rad2deg(longitude),
                {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
            ),
            "lat": (
                "lat",
                np.rad2deg(np.arcsin(sine)),
                {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
            ),
            "time": np.datetime64("2000-01-01", "ns"),
        }
    )
    for (name, (standard_name, unit)), value in zip(
        VARIABLES.items(), (0, 0, 288, 1e5), strict=True
    ):
        dims = ("lon", "lat") if name == "ps" else ("sigma", "lon", "lat")
        values = np.full([state.sizes[dim] for dim in dims], value, np.float32)
        state[name] = (
            dims,
            values,
            {
                "standard_name": standard_name,
                "long_name": standard_name.replace("_", " "),
                "units": unit,
            },
        )
    return state


MODEL, ENERGY = xbred.models.from_step(step, dt=DT), xbred.Norm.total_energy()


def spun_up():
    """The atmosphere after 120 days, when its storm tracks have formed."""
    seeded = atmosphere_at_rest().bred.add_noise({"u": 0, "v": 0, "t": 0.1, "ps": 0}, rng=0)
    return seeded.bred.integrate(MODEL, "120D")


def main(out):
    out.mkdir(parents=True, exist_ok=True)
    model, energy = MODEL, ENERGY
    control = spun_up().bred.integrate(model, "40D", every="12h")
    bred = control.bred.breed(
        model, delta=0.5, members=6, at=control.time[40::4], norm=energy, rng=1
    )
    perturbed = bred.bred.spbv(
        fast=xbred.ScaleSeparation(5000), correlation=1000, norm=energy, rng=2
    )
    vectors = xr.concat([bred, perturbed], "scheme").assign_coords(scheme=["BV", "SPBV"])
    vectors.to_netcdf(out / "vectors.nc")

    for scheme, value in vectors.bred.dimension(energy).mean("time").to_series().items():
        print(f"Ensemble dimension of 6 {scheme}s: {value:.2f}")
    amplitude = (bred.u**2 + bred.v**2).mean(["time", "member", "sigma"]) ** 0.5
    amplitude.attrs = {"long_name": "RMS wind of the bred vectors", "units": "m s-1"}
    for name in VARIABLES:
        zonal = (bred[name] ** 2).mean([dim for dim in bred[name].dims if dim != "lat"])
        south, north = (zonal.sel(lat=half).idxmax() for half in (slice(-90, 0), slice(0, 90)))
        print(f"{name} peaks at latitudes {south:.0f} and {north:.0f}")
    for band in ((-70, -30), (-20, 20), (30, 70)):
        size = bred.bred.norm(xbred.Norm.total_energy(region={"lat": band})).mean()
        print(f"Size between latitudes {band}: {size:.2f} m/s")

    figure, axes = plt.subplots(1, 3, figsize=(13, 3.2), sharey=True, layout="constrained")
    amplitude.bred.plot.snapshot(ax=axes[0]).set_title("Mean of days 20 to 40")
    vectors.v.isel(time=-1, member=0, sigma=2).bred.plot.snapshot(ax=axes[1:])
    figure.savefig(out / "held_suarez.png", dpi=80)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "held-suarez"))
