"""Plain NumPy right-hand sides through `from_rhs`, against JAX, heyoka and the built-in kernel."""

import time
from functools import partial

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.reference import models as reference
from tests.reference.models import flat

from .timing import duration, faster, on_one_thread, overhead, race

MEMBERS = 100
PAPER = xbred.models.TwoScaleLorenz96()


def lorenz63(y, xp):
    return xp.stack([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


def lorenz96(y, xp):
    return (xp.roll(y, -1, 0) - xp.roll(y, 2, 0)) * xp.roll(y, 1, 0) - y + 8


def two_scale(y, xp):
    X, Y, at = y[:12], y[12:], lambda v, n: xp.roll(v, -n, 0)
    dX = -at(X, -1) * (at(X, -2) - at(X, 1)) - X + 20 - Y.reshape(12, 24, *y.shape[1:]).sum(axis=1)
    dY = -100 * at(Y, 1) * (at(Y, 2) - at(Y, -1)) - 10 * Y + xp.repeat(X, 24, axis=0)
    return xp.concatenate([dX, dY])


def jax_layouts(f, dt):
    """Jitted JAX with members first, with members last, and mapped one by one."""
    import jax

    jax.config.update("jax_enable_x64", True)

    def run(states, steps):
        tendency = partial(f, xp=jax.numpy)
        return jax.lax.fori_loop(0, steps, lambda _, x: reference.rk4(tendency, x, dt), states)

    layouts = [
        jax.vmap(run, (0, None)),
        lambda states, steps: run(states.T, steps).T,
        lambda states, steps: jax.lax.map(lambda x: run(x, steps), states),
    ]
    return [lambda x, n, f=f: np.asarray(f(x, n)) for f in map(jax.jit, layouts)]


def start(model):
    values = flat(model.initial_state(rng=0, members=MEMBERS, spinup=5), "member")
    return xr.DataArray(values, dims=("member", "k"))


def traced(f, states, dt):
    return xbred.models.from_rhs(lambda t, y: f(y, np), states[0], dt, compile=True)


def own_models():
    for f, built_in, steps in (
        (lorenz63, xbred.models.Lorenz63(), 400_000),
        (lorenz96, xbred.models.Lorenz96(K=128), 20_000),
        (two_scale, PAPER, 10_000),
    ):
        states, dt = start(built_in), built_in.dt
        model, layouts = traced(f, states, dt), jax_layouts(f, dt)
        for layout in layouts:
            assert_allclose(
                layout(states.values, 9), states.bred.integrate(model, 9 * dt), atol=1e-9
            )
        ours = partial(states.bred.integrate, model, steps * dt)
        peers = (partial(layout, states.values, steps // 20) for layout in layouts)
        two, one, *jax = race(ours, on_one_thread(ours), *peers, rounds=3) / (MEMBERS * steps)
        case = f"A step of a NumPy `f` of {states.sizes['k']} variables, against JAX"
        yield faster(case, two, 20 * min(jax), one)
    built_in = partial(
        PAPER.initial_state(rng=0, members=MEMBERS, spinup=5).bred.integrate, PAPER, 5
    )
    times = race(ours, built_in) / (MEMBERS * steps)
    yield overhead("A step of the paper's model traced, against built in", *times)


def compilation():
    traced(lorenz96, xr.DataArray(np.ones((1, 9))), 0.01)  # which loads numba
    for f, size in ((two_scale, 300), (lorenz96, 10_000)):
        states = xr.DataArray(np.linspace(0, 1, size)[None])
        began = time.perf_counter()  # a new shape, so that no code is there yet
        traced(lambda y, xp, f=f: f(y, xp) - y / 7, states, 0.01)
        seconds = time.perf_counter() - began
        yield f"Compiling {size:,} variables", duration(seconds), "", "", ""


def taylor():
    """The batch integrator, with the loosest tolerance that is as accurate as xbred."""
    import heyoka

    states, span = start(PAPER), 0.1
    model = traced(two_scale, states, PAPER.dt)
    exact = states.bred.integrate(traced(two_scale, states, PAPER.dt / 16), span).values
    error = np.linalg.norm(states.bred.integrate(model, span).values - exact)
    names = np.array(heyoka.make_vars(*(f"y{index}" for index in range(300))))
    system, lanes = (
        list(zip(names, two_scale(names, np), strict=True)),
        heyoka.recommended_simd_size(),
    )

    def run(integrator):
        results = []
        for first in range(0, MEMBERS, lanes):
            integrator.set_time(0.0)
            integrator.state[:] = states.values.take(range(first, first + lanes), 0, mode="wrap").T
            integrator.propagate_until(span)
            results.append(integrator.state.T.copy())
        return np.concatenate(results)[:MEMBERS]

    for tolerance in 10.0 ** -np.arange(3, 12):
        integrator = heyoka.taylor_adaptive_batch(
            system, np.zeros((300, lanes)), tol=tolerance, compact_mode=True, fast_math=True
        )
        if np.linalg.norm(run(integrator) - exact) <= error:
            break
    ours = on_one_thread(partial(states.bred.integrate, model, 20 * span))
    one, theirs = race(ours, partial(run, integrator), rounds=3) / [20, 1]
    case = f"0.1 time units of it, against heyoka at `tol={tolerance:g}`, both on one thread"
    yield faster(case, one, theirs)
