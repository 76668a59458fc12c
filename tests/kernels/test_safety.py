"""The kernels in the situations that break careless numba code, each in a process of its own."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tests.samples import ROOT, python
from xbred._kernels.threads import serial_blas

SETUP = """
import xarray as xr, xbred
model = xbred.models.Lorenz96()
states = model.initial_state(rng=0, members=64)
def work(_=None):
    run = states.isel(member=0).bred.integrate(model, 5, every=0.05)
    local = states.bred.etkf(run, 1.0, localization=xbred.GaspariCohn(3))
    return xr.concat([local.bred.forecast(model, 50).X, run.bred.breed(model, 0.1, 64, rng=0).X],
                     "part", coords="minimal", compat="override")
expected = work()
"""
SMALL = """
import xbred
from xbred._kernels.lorenz63 import advance
print(float(xbred.models.Lorenz63().initial_state(rng=0).x), sum(advance.stats.cache_hits.values()))
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def test_calls_from_several_threads():
    code = """
from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(4) as pool:
    print(all(result.equals(expected) for result in pool.map(work, range(12))))
"""
    assert python("-c", SETUP + code).strip() == "True"


def test_the_threaded_scheduler_of_dask():
    code = """
starts = states.bred.integrate(model, 1, every=0.05)
lazy = starts.chunk(time=1).bred.forecast(model, 20)
print(lazy.compute(scheduler="threads", num_workers=4).equals(starts.bred.forecast(model, 20)))
"""
    assert python("-c", SETUP + code).strip() == "True"


@posix
def test_a_forked_child():
    code = """
import multiprocessing
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(all(result.equals(expected) for result in pool.map_async(work, range(4)).get(120)))
"""
    assert python("-c", SETUP + code).strip() == "True"


@pytest.mark.slow
def test_two_processes_compile_at_once_and_a_third_starts_from_the_cache(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: python("-c", SMALL, env=environment).split(), range(2))
    assert first[0] == second[0]
    assert "0" in (first[1], second[1])
    assert python("-c", SMALL, env=environment).split() == [first[0], "1"]
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert python("-c", SMALL, env=environment).split() == [first[0], "0"]
    for damage in (lambda content: b"", lambda content: content[:30] + bytes(len(content))):
        for path in tmp_path.rglob("*.nbi"):
            path.write_bytes(damage(path.read_bytes()))
        hits = [python("-c", SMALL, env=environment).split()[1] for _ in range(2)]
        assert hits == ["0", "1"]


def test_an_index_that_points_at_other_code_is_not_believed(tmp_path):
    (tmp_path / "doubling.py").write_text("def double(value):\n    return 2 * value\n")
    code = """
import doubling, pathlib
from xbred._kernels.compiler import kernel
double = kernel(doubling.double)
double(1), double(1.0)
for_integers, for_floats = sorted(pathlib.Path(double.stats.cache_path).glob("*.nbc"))
for_floats.write_bytes(for_integers.read_bytes())
again = kernel(doubling.double)
print(again(1.25), kernel(doubling.double)(1), len(again.stats.cache_hits))
"""
    assert python("-c", code, cwd=tmp_path).split() == ["2.5", "2", "0"]


def test_an_install_without_a_writable_cache_folder(tmp_path):
    # Files stand where the folders would go: permissions do not stop an administrator.
    shutil.copytree(
        ROOT / "xbred", tmp_path / "xbred", ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = tmp_path / "xbred" / "_kernels" / "__pycache__"
    blocked.touch()
    environment = os.environ | dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked)
    )
    output = python(
        "-c",
        SMALL + "print(advance.stats.cache_path, xbred.__file__)",
        env=environment,
        cwd=tmp_path,
    )
    assert output.split()[1:] == ["0", "None", str(tmp_path / "xbred" / "__init__.py")]


def test_import_leaves_the_heavy_libraries_for_later():
    loaded = python("-c", "import sys, xbred; print(*sys.modules)").split()
    assert not {"numba", "matplotlib", "xskillscore", "properscoring", "distributed"} & set(loaded)
    assert not {"xbred.experiment", "xbred._programs"} & set(loaded)


@posix
@pytest.mark.parametrize(
    "call",
    [
        pytest.param("states.bred.forecast(model, 1e6)", marks=pytest.mark.slow),
        "run.bred.breed(model, 0.1, 50_000)",
    ],
)
def test_ctrl_c_stops_a_run_of_hours(call):
    code = f"""
import signal, xbred
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
model = xbred.models.TwoScaleLorenz96()
states = model.initial_state(rng=0, members=16, spinup=1)
run = states.isel(member=0).bred.integrate(model, 100, every=0.005)
run.isel(time=[0, 1]).bred.breed(model, 0.1, 2)
print(flush=True)
{call}
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(1.5)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def limits():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


def test_blas_is_limited_on_a_worker_inside_the_users_own_limit():
    def worker():
        with serial_blas():
            return limits()

    worker()
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        assert pool.submit(worker).result() == {1}
        assert limits() == {2}


def test_blas_is_limited_and_restored_whichever_thread_comes_first():
    with serial_blas():
        assert limits() == {1}
    before, seen, inside, left = limits(), [], threading.Event(), threading.Event()

    def late():
        with serial_blas():
            inside.set()
            left.wait(10)
            seen.append(limits())
        with serial_blas():
            seen.append(limits())

    with serial_blas():
        thread = threading.Thread(target=late)
        thread.start()
        inside.wait(10)
    left.set()
    thread.join()
    assert seen == [{1}, {1}]
    assert limits() == before
