"""xbred against its peers. Each case first checks that both sides compute the same thing."""

import os
import re
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import xbred
from tests.reference import models as reference
from tests.reference.models import flat

from . import own_models, qg
from .timing import faster, on_one_thread, overhead, python, race, table

os.environ["TQDM_DISABLE"] = "1"  # clvlib's own bar
MODEL = xbred.models.TwoScaleLorenz96()
NOISE = {"X": 0.281, "Y": 0.0326}
# Each of 4 stages costs a fast variable 10 flops (8 in the last) and a slow one 12, as executed.
FLOPS_PER_STEP = 38 * 288 + 46 * 12


def ensemble(members):
    return MODEL.initial_state(rng=0).bred.add_noise(NOISE, members=members, rng=1)


def dapper_step():
    from dapper.mods import with_rk4
    from dapper.mods.LorenzUV import model_instance

    return with_rk4(model_instance(12, 24, 20, 1, 10, 10).dxdt, autonom=True)


def stepping():
    step, layouts = dapper_step(), own_models.jax_layouts(own_models.two_scale, MODEL.dt)

    def with_dapper(states, steps):
        for _ in range(steps):
            states = step(states, 0.0, MODEL.dt)
        return states

    for members in (20, 100):
        states = ensemble(members)
        matrix, expected = (
            flat(states, "member"),
            flat(states.bred.integrate(MODEL, 0.05), "member"),
        )
        for peer in (with_dapper, *layouts):
            assert_allclose(peer(matrix, 100), expected, atol=1e-10)
        run = partial(states.bred.integrate, MODEL, 10)
        ours, one, dapper, *jax = race(
            run,
            on_one_thread(run),
            partial(with_dapper, matrix, 200),
            *(partial(layout, matrix, 1000) for layout in layouts),
            rounds=3,
        ) / (members * np.array([20_000, 20_000, 200, 1000, 1000, 1000]))
        yield faster(f"A step of one of {members} members, against DAPPER", ours, dapper, one)
        yield faster(f"A step of one of {members} members, against JAX", ours, min(jax), one)


def processor():
    states, matrix = ensemble(100), np.random.default_rng(0).normal(size=(1500, 1500))

    def run(threads):
        with xbred.threads(threads):
            return states.bred.integrate(MODEL, 10)

    def dgemm():
        with threadpool_limits(1):
            return matrix @ matrix

    xr.testing.assert_identical(run(1), run(2))
    one, two, product = race(partial(run, 1), partial(run, 2), dgemm)
    ours, peak = FLOPS_PER_STEP * 2e6 / one, 2 * 1500**3 / product
    rates = (f"{rate / 1e9:.1f} Gflop/s" for rate in (ours, peak))
    yield "Flops on one thread, against dgemm", *rates, f"{ours / peak:.0%}", ""
    yield faster("A step on two threads, against one", two / 2e6, one / 2e6)


def _cycle_times(prior, model, obs, noise, steps, peer_cycle, cycles, **settings):
    """Seconds per cycle, ours and the peer's. The peer runs its bare cycle, without statistics."""

    def ours(count):
        return prior.bred.assimilate(model, obs.isel(time=slice(1, count + 1)), noise, **settings)

    def theirs(count):
        states = flat(prior, "member")
        for observed in flat(obs, "time")[1 : count + 1]:
            for _ in range(steps[1]):
                states = steps[0](states, 0.0, model.dt)
            mean = states.mean(axis=0)
            states = peer_cycle(mean + settings["inflation"] ** 0.5 * (states - mean), observed)
        return states

    def theirs_on_one_blas_thread():
        with threadpool_limits(1):
            theirs(cycles[1])

    assert_allclose(flat(ours(5).ensemble, "member"), theirs(5), atol=1e-9)
    run, peers = partial(ours, cycles[0]), (partial(theirs, cycles[1]), theirs_on_one_blas_thread)
    two, one, *others = race(run, on_one_thread(run), *peers, rounds=3)
    return {"ours": two / cycles[0], "theirs": min(others) / cycles[1], "one": one / cycles[0]}


def assimilation():
    from dapper.da_methods.ensemble import EnKF_analysis
    from dapper.tools.matrices import CovMat
    from dapper.tools.randvars import GaussRV

    obs = (
        MODEL.initial_state(rng=0)
        .bred.integrate(MODEL, 5, every=0.005)
        .bred.add_noise(NOISE, rng=2)
    )
    errors = GaussRV(C=CovMat(np.repeat([NOISE["X"] ** 2, NOISE["Y"] ** 2], [12, 288]), "diag"))

    def analyse(states, observed):
        return EnKF_analysis(states, states, errors, observed, "Sqrt")

    times = _cycle_times(
        ensemble(100), MODEL, obs, NOISE, (dapper_step(), 10), analyse, (1000, 40), inflation=1.1
    )
    yield faster("A cycle of `assimilate`, against DAPPER", **times)


def letkf():
    from dapper.da_methods.ensemble import local_analyses
    from dapper.mods.Lorenz96 import step
    from dapper.tools.localization import nd_Id_localization
    from dapper.tools.matrices import CovMat

    for size in (40, 400):
        model = xbred.models.Lorenz96(K=size)
        state = model.initial_state(rng=0)
        obs = state.bred.integrate(model, 100, every=0.05).bred.add_noise(1.0, rng=1)
        # DAPPER counts in radii of 1.82. It drops tapers below 0.001; this width has none.
        batches, taper = nd_Id_localization((size,))(4 / 1.82, "x2y", "GC")
        errors = CovMat(np.ones(size), "diag")

        def analyse(states, observed, batches=batches, taper=taper, errors=errors):
            return local_analyses(states, states.copy(), errors, observed, batches, taper)[0]

        times = _cycle_times(
            *(state.bred.add_noise(1.0, members=7, rng=2), model, obs, 1.0, (step, 1), analyse),
            (2000, 2000 // size),
            inflation=1.04**2,
            localization=xbred.GaspariCohn(4),
        )
        yield faster(f"An LETKF cycle of 7 members and {size} variables, against DAPPER", **times)


def breeding():
    run = MODEL.initial_state(rng=0).bred.integrate(MODEL, 50, every=0.005)
    start = run.isel(time=0).bred.random_vectors(0.1, members=20, rng=1)
    states = start.bred.ensemble(run, center=None, include_control=True)
    stepped = states.bred.integrate(MODEL, 0.005)
    expected = stepped.isel(member=slice(1, None)).bred.cycle(stepped.isel(member=0), 0.1)
    bred = run.isel(time=[0, 1]).bred.breed(MODEL, 0.1, start=start)
    assert_allclose(flat(bred, "member"), flat(expected, "member"), atol=1e-13)
    times = race(
        partial(run.bred.breed, MODEL, 0.1, start=start), partial(states.bred.integrate, MODEL, 50)
    )
    yield overhead("A cycle of `breed`, against stepping its 21 states", *times / 10_000)


def covariant_vectors():
    import clvlib.numpy as clvlib
    import lyapynov
    import numba
    from scipy.sparse import csr_array

    @numba.njit
    def f(t, s):
        d = np.empty(300)
        for k in range(12):
            advection = s[(k - 1) % 12] * (s[(k + 1) % 12] - s[(k - 2) % 12])
            d[k] = advection - s[k] + 20 - s[12 + 24 * k : 36 + 24 * k].sum()
        for j in range(288):
            advection = s[12 + (j + 1) % 288] * (s[12 + (j + 2) % 288] - s[12 + (j - 1) % 288])
            d[12 + j] = -100 * advection - 10 * s[12 + j] + s[j // 24]
        return d

    @numba.njit
    def jacobian(t, s):
        m = np.zeros((300, 300))
        for k in range(12):
            back, back2, ahead = (k - 1) % 12, (k - 2) % 12, (k + 1) % 12
            m[k, back], m[k, ahead], m[k, back2] = s[ahead] - s[back2], s[back], -s[back]
            m[k, k], m[k, 12 + 24 * k : 36 + 24 * k] = -1, -1
        for j in range(288):
            row, ahead, ahead2, back = (
                12 + j,
                12 + (j + 1) % 288,
                12 + (j + 2) % 288,
                12 + (j - 1) % 288,
            )
            m[row, ahead], m[row, ahead2] = -100 * (s[ahead2] - s[back]), -100 * s[ahead]
            m[row, back], m[row, row], m[row, j // 24] = 100 * s[ahead], -10, 1
        return m

    def with_clvlib(run, vectors, form=jacobian):
        times = run.time.values
        return clvlib.lyap_analysis(f, form, flat(run, "time"), times, k_step=100, n_lyap=vectors)

    swapped = numba.njit(lambda x, t: f(t, x)), numba.njit(lambda x, t: jacobian(t, x))

    def sparse_jacobian(t, s):
        """Values in a fixed pattern, so that the peers' products skip the zeros."""
        pattern.data = jacobian(t, s).ravel()[places]
        return pattern

    pattern = csr_array(jacobian(0.0, np.random.default_rng(0).normal(size=300)))
    places = np.flatnonzero(pattern.toarray())

    def with_lyapynov(steps):
        system = lyapynov.ContinuousDS(flat(state), 0, *swapped, MODEL.dt)
        return lyapynov.CLV(system, 100, 0, steps // 2, 1, steps // 2, traj=False)

    # The vectors are compared on Lorenz 63, where all three converge within a short run.
    small = xbred.models.Lorenz63(dt=0.002)
    orbit = small.initial_state(rng=0).bred.integrate(small, 60, every=small.dt)
    found = flat(orbit.bred.lyapunov(small, 3, 30, covariant=True).covariant, "lyapunov_index")
    expected = clvlib.lyap_analysis(
        lambda t, s: reference.lorenz63(s),
        lambda t, s: np.array([[-10, 10, 0], [28 - s[2], -1, -s[0]], [s[1], s[0], -8 / 3]]),
        flat(orbit, "time"),
        orbit.time.values,
    )[4][15_000]
    # The second vector is the flow. clvlib's misses it by about what it turns in one step.
    flow = reference.lorenz63(flat(orbit, "time")[15_000])
    assert_allclose(abs(found[1] @ flow), np.linalg.norm(flow), rtol=1e-12)
    assert_allclose(abs((found * expected.T).sum(axis=1)), 1, atol=1e-4)
    state = MODEL.initial_state(rng=0)
    fine = state.bred.integrate(MODEL, 0.5, every=MODEL.dt)
    run, short = state.bred.integrate(MODEL, 20, every=0.005), fine.isel(time=slice(1001))
    ours, *peers = race(
        partial(run.bred.lyapunov, MODEL, 100, spinup=10, covariant=True),
        partial(with_clvlib, short, 100),
        partial(with_clvlib, short, 100, sparse_jacobian),
        partial(with_lyapynov, 400),
        rounds=2,
    ) / [40_000, 1000, 1000, 400]
    name = ("clvlib", "clvlib with a sparse Jacobian", "lyapynov")[np.argmin(peers)]
    yield faster(f"A step of 100 covariant vectors, against {name}", ours, min(peers))


def scores():
    import xskillscore

    generator = np.random.default_rng(0)
    forecast = xr.DataArray(generator.normal(size=(500, 1000, 20)), dims=("init", "x", "member"))
    truth = xr.DataArray(generator.normal(size=(500, 1000)), dims=("init", "x"))
    for name, bare in (
        ("crps", xskillscore.crps_ensemble),
        ("rank_histogram", xskillscore.rank_histogram),
    ):
        ours, theirs = (
            partial(getattr(xbred, name), forecast, truth),
            partial(bare, truth, forecast),
        )
        assert_allclose(ours(), theirs())
        yield overhead(f"`{name}` of 10⁷ values, against xskillscore", *race(ours, theirs))
    import scoringrules

    ours = partial(xbred.crps, forecast, truth)
    forms = [
        lambda form=form: scoringrules.crps_ensemble(
            truth.values, forecast.values, estimator=form, backend="numba"
        ).mean()
        for form in ("qd", "nrg")
    ]
    assert_allclose([form() for form in forms], float(ours()))
    two, one, *theirs = race(ours, on_one_thread(ours), *forms, rounds=3)
    yield overhead("`crps` of 10⁷ values, against scoringrules", two, min(theirs), one)


def _with_bytecode(folder):
    """An environment in which a first run leaves bytecode, as an installation does."""
    return os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}


def importing():
    with tempfile.TemporaryDirectory() as folder:
        env = _with_bytecode(folder)
        times = race(*(partial(python, f"import {name}", env=env) for name in ("xbred", "xarray")))
    yield overhead("`import xbred`, against `import xarray`", *times)


def readme():
    """The README's example as a new process, with no compiled kernel and with all of them."""
    text = (Path(__file__).parents[2] / "README.md").read_text()
    example = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as folder:
        # The example writes a file, so it runs elsewhere, and must still find this xbred.
        env = _with_bytecode(folder) | {"PYTHONPATH": str(Path(xbred.__file__).parents[1])}

        def run(cache=None):
            cache = cache or tempfile.mkdtemp(dir=folder)
            python(example, env=env | {"NUMBA_CACHE_DIR": cache}, cwd=folder)

        plain = partial(python, "import xarray", env=env)
        cold, warm, imported = race(run, partial(run, folder), plain, rounds=3)
    yield overhead(
        "The README's example with an empty cache, against `import xarray`", cold, imported
    )
    yield overhead("The same with its kernels cached", warm, imported)


CASES = [
    stepping,
    own_models.own_models,
    own_models.compilation,
    own_models.taylor,
    qg.two_layer_qg,
    processor,
    assimilation,
    letkf,
    breeding,
    covariant_vectors,
    scores,
    importing,
    readme,
]


def report(names=()):
    rows = (row for case in CASES if not names or case.__name__ in names for row in case())
    table(["Case", "xbred", "Other", "Ratio", "On one thread"], rows)
