"""The two-layer QG model, against the same equations in JAX and against pyqg.

pyqg builds only with Cython below 3 and NumPy below 2, so it runs in the Python that the
environment variable PYQG_PYTHON names.
"""

import json
import os
import subprocess
from functools import partial

import numpy as np
from numpy.testing import assert_allclose

import xbred
from tests.reference import models as reference

from .timing import faster, on_one_thread, race

MEMBERS, STEPS = 20, 100

# Its Adams-Bashforth step has one tendency where ours has four, and a quarter of the stable length.
PYQG = """
import json, sys, time
import numpy as np, pyqg
psi, steps = np.array(json.load(sys.stdin)), int(sys.argv[1])
def run(steps):
    model = pyqg.QGModel(
        nx=psi.shape[-1], L=8 * np.pi, rd=1, delta=1, U1=0.5, U2=-0.5, beta=0.2, rek=0.5,
        dt=float(sys.argv[2]) / 4, tavestart=1e99, twrite=1e99, log_level=0,
    )
    waves = np.fft.rfft2(psi)
    model.q = np.fft.irfft2(-model.wv2 * waves + (waves[::-1] - waves) / 2)
    began = time.perf_counter()
    for _ in range(4 * steps):
        model._step_forward()
    seconds = time.perf_counter() - began
    model._invert()
    return seconds / steps, np.fft.irfft2(model.ph)
print(json.dumps([min(run(steps)[0] for _ in range(7)), run(5)[1].tolist()]))
"""


def with_jax(model):
    """Jitted, and kept in Fourier space from step to step: as one batch, and one by one."""
    import jax

    jax.config.update("jax_enable_x64", True)
    tendency, to_waves, to_grid = reference.two_layer_qg(model.n, xp=jax.numpy)

    def run(psi, steps):
        def step(_, waves):
            return reference.rk4(tendency, waves, model.dt)

        return to_grid(jax.lax.fori_loop(0, steps, step, to_waves(psi)))

    layouts = run, lambda psi, steps: jax.lax.map(lambda own: run(own, steps), psi)
    return [lambda psi, steps, f=f: np.asarray(f(psi, steps)) for f in map(jax.jit, layouts)]


def with_pyqg(model, state):
    """Seconds for the time of one of our steps. It has other damping, so 1% is agreement."""
    command = [os.environ["PYQG_PYTHON"], "-c", PYQG, str(STEPS), str(model.dt)]
    given = json.dumps(state.psi.values.tolist())
    seconds, psi = json.loads(subprocess.check_output(command, input=given, text=True))
    ours = state.bred.integrate(model, 5 * model.dt).psi
    assert float((ours - np.array(psi)).std()) < 0.01 * float(ours.std())
    assert float((ours - np.array(psi)).std()) < 0.1 * float((ours - state.psi).std())
    return seconds


def two_layer_qg():
    for points in (32, 64):
        model = xbred.models.TwoLayerQG(points)
        states, layouts = model.initial_state(rng=0, members=MEMBERS, spinup=20), with_jax(model)
        for layout in layouts:
            expected = states.bred.integrate(model, 9 * model.dt).psi
            assert_allclose(layout(states.psi.values, 9), expected, atol=1e-9)
        ours = partial(states.bred.integrate, model, STEPS * model.dt)
        peers = (partial(layout, states.psi.values, STEPS) for layout in layouts)
        two, one, *jax = race(ours, on_one_thread(ours), *peers, rounds=3) / (MEMBERS * STEPS)
        case = f"A QG step on {points} by {points} points, against"
        yield faster(f"{case} JAX", two, min(jax), one)
        if "PYQG_PYTHON" in os.environ:
            seconds = with_pyqg(model, states.isel(member=0))
            yield faster(f"{case} pyqg, both on one thread", one, seconds)
