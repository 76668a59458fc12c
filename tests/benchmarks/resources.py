"""Start-up, growth with the size of the problem, and peak memory."""

import os
import tempfile
import time
import tracemalloc
from functools import partial

import xbred

from .timing import duration, python, race, table

NOISE = {"X": 0.281, "Y": 0.0326}
PEAK = """
import re
print(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
"""
FIRST_CALLS = """
import time, xbred
model = xbred.models.TwoScaleLorenz96()
def lap(began=[time.perf_counter()]):
    print(time.perf_counter() - began[0]); began[0] = time.perf_counter()
state = model.initial_state(rng=0, spinup=1)
run = state.bred.integrate(model, 0.1, every=0.005); lap()
run.bred.breed(model, 0.1, 4, rng=0); lap()
state.bred.add_noise(0.1, members=10, rng=0).bred.assimilate(model, run, 0.1); lap()
run.bred.lyapunov(model, 4, spinup=0.05); lap()
"""


def start():
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        cold, warm = (python(FIRST_CALLS, env=environment).split() for _ in range(2))
    verbs = ("`integrate`", "`breed`", "`assimilate`", "`lyapunov`")
    rows = (
        (v, duration(float(c)), duration(float(w)))
        for v, c, w in zip(verbs, cold, warm, strict=True)
    )
    table(["First call, in this order", "Cold", "Warm"], rows)


def _measured(tasks):
    cells = []
    for task, seconds in zip(tasks, race(*tasks, rounds=3), strict=True):
        tracemalloc.start()
        task()
        cells.append(f"{duration(seconds)}, {tracemalloc.get_traced_memory()[1] / 1e6:.3g} MB")
        tracemalloc.stop()
    return cells


def _lorenz_task(verb, members=20, K=12, length=5):
    model = xbred.models.TwoScaleLorenz96(K=K)
    state = model.initial_state(rng=0, spinup=5)
    run, prior = (
        state.bred.integrate(model, length, every=0.005),
        state.bred.add_noise(NOISE, members=members, rng=0),
    )
    return {
        "forecast": partial(prior.bred.forecast, model, length),
        "breed": partial(run.bred.breed, model, 0.1, members, rng=0),
        "assimilate": partial(prior.bred.assimilate, model, run, 1.0, inflation=1.2),
        "lyapunov": partial(run.bred.lyapunov, model, members, spinup=length / 4, covariant=True),
    }[verb]


def scaling():
    import warnings

    warnings.simplefilter("ignore", xbred.XbredWarning)  # 20 members cannot track these models
    sizes = ({}, {"members": 200}, {"K": 120}, {"length": 50})
    table(
        ["Verb", "20 members, 300 values, 10⁴ steps", "10 × members", "10 × state", "10 × length"],
        (
            (f"`{verb}`", *_measured([_lorenz_task(verb, **size) for size in sizes]))
            for verb in ("forecast", "breed", "assimilate", "lyapunov")
        ),
    )


def _peak(case, code):
    began = time.perf_counter()
    kilobytes = int(python(code + PEAK).split()[-1])
    return case, duration(time.perf_counter() - began), f"{kilobytes * 1024 / 1e9:.2f} GB"


def memory():
    paper = """
import xbred
model = xbred.models.TwoScaleLorenz96()
run = model.initial_state(rng=0).bred.integrate(model, 510, every=0.005)
run.bred.lyapunov(model, 100, spinup=250, at=[250 + n / 2 for n in range(21)], covariant=True)
"""
    rows = [_peak("100 covariant vectors, 250 time units of spin-up at each end", paper)]
    table(["Case", "Time", "Peak of the process"], rows)
