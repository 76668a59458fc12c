"""Breed vectors in a general circulation model: dinosaur's Held-Suarez atmosphere at T21.

pip install ".[gcm]"
python examples/held_suarez.py OUT_FOLDER
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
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


def spbvs(bred, control):
    """Three kinds of SPBV. The last is the recipe for an atmosphere: shared, then filtered."""
    white = bred.bred.spbv(fast=list(VARIABLES), norm=ENERGY, rng=2)
    shared = bred.bred.spbv(correlation=2000, shared=True, norm=ENERGY, rng=2)
    filtered = shared.bred.balance(control, MODEL, span="12h", norm=ENERGY)
    return {"white": white, "shared": shared, "filtered": filtered}


def fate(vectors, control):
    """How noisy vectors are at first, and how large and how diverse they become."""
    states = vectors.bred.ensemble(control, center=None, include_control=True)
    runs = states.bred.forecast(MODEL, np.array([*range(13), 72], "m8[h]"))
    with xr.set_options(keep_attrs=True):
        differences = runs.isel(member=slice(1, None)) - runs.isel(member=0, drop=True)
    # The second difference in time hardly sees the weather, but it does see gravity waves.
    curvature = differences.ps.isel(lead=slice(13)).diff("lead", 2)
    noise = (curvature**2).weighted(np.cos(np.deg2rad(control.lat))).mean() ** 0.5
    sizes = differences.bred.norm(ENERGY)
    growth = sizes / sizes.isel(lead=0, drop=True)
    return {
        "noise, Pa": float(noise),
        "growth in 12 h": float(growth.sel(lead="12h").mean()),
        "in 3 days": float(growth.sel(lead="3D").mean()),
        "dimension then": float(differences.sel(lead="3D").bred.dimension(ENERGY).mean()),
    }


def print_structure(bred):
    print(f"Ensemble dimension of 6 BVs: {bred.bred.dimension(ENERGY).mean():.2f}")
    for name in VARIABLES:
        zonal = (bred[name] ** 2).mean([dim for dim in bred[name].dims if dim != "lat"])
        south, north = (zonal.sel(lat=half).idxmax() for half in (slice(-90, 0), slice(0, 90)))
        print(f"{name} peaks at latitudes {south:.0f} and {north:.0f}")
    for band in ((-70, -30), (-20, 20), (30, 70)):
        size = bred.bred.norm(xbred.Norm.total_energy(region={"lat": band})).mean()
        print(f"Size between latitudes {band}: {size:.2f} m/s")


def draw(bred, children, path):
    """Map where the bred vectors lie, and the surface pressure of one and of two of its SPBVs."""
    amplitude = (bred.u**2 + bred.v**2).mean(["time", "member", "sigma"]) ** 0.5
    amplitude.attrs = {"long_name": "RMS wind of the bred vectors", "units": "m s-1"}
    examples = [vectors.ps.isel(time=-1, member=0) for vectors in (bred, *children.values())]
    pressure = xr.concat(examples, "scheme").assign_coords(scheme=["bred", *children])
    pressure.attrs["long_name"] = "surface pressure"

    figure, axes = plt.subplots(2, 2, figsize=(10, 6), sharey=True, layout="constrained")
    amplitude.bred.plot.snapshot(ax=axes[0, 0]).set_title("Six bred vectors, days 20 to 40")
    titles = {
        "bred": "One of them, on day 40",
        "shared": "Its SPBV, shared",
        "filtered": "Then filtered",
    }
    pressure.sel(scheme=list(titles)).bred.plot.snapshot(ax=axes.ravel()[1:])
    for ax, title in zip(axes.flat[1:], titles.values(), strict=True):
        ax.set_title(title)
    figure.savefig(path, dpi=80)


def main(out):
    out.mkdir(parents=True, exist_ok=True)
    control = spun_up().bred.integrate(MODEL, "40D", every="12h")
    bred = control.bred.breed(
        MODEL, delta=0.5, members=6, at=control.time[40::4], norm=ENERGY, rng=1
    )
    bred.to_netcdf(out / "vectors.nc")
    print_structure(bred)

    # Five copies of one parent, at each of its dates, stand for an ensemble that has collapsed.
    parent = bred.isel(member=[0])
    children = spbvs(parent.isel(member=[0] * 5).assign_coords(member=range(5)), control)
    fates = {name: fate(vectors, control) for name, vectors in {"bred": parent, **children}.items()}
    print(pd.DataFrame(fates).T.round(2))
    draw(bred, children, out / "held_suarez.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "held-suarez"))
