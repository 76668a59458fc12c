"""Members run on a dask cluster, and the loss of a worker changes nothing."""

import os
import shlex
import shutil
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import xbred
from tests.samples import ROOT
from xbred._cli import main
from xbred._programs.run import key_of

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and locks"),
]

EXAMPLE = ROOT / "examples/file_cycling"
CYCLES, MEMBERS = 3, 3
RUNS = CYCLES * (MEMBERS + 1)  # Each cycle has a control run as well.
PATIENCE_SECONDS = 120

# The example's model, which also notes each run that it begins and ends. The first run of the
# second cycle writes a torn output, and waits until the folder `notes` has a file called `go`.
PROGRAM = f"""
import os, sys, time
from pathlib import Path
from model import forecast

source, target, seconds, notes = sys.argv[1:]
notes = Path(notes)

def note(name):
    with open(notes / name, "a") as file:
        print(Path(source).parent.name, file=file)

def is_first():
    try:
        (notes / "waiting").symlink_to(str(os.getpid()))
    except FileExistsError:
        return False
    return True

note("begun")
if len((notes / "begun").read_text().split()) > {MEMBERS + 1} and is_first():
    Path(target).write_text("CDF")
    deadline = time.monotonic() + {PATIENCE_SECONDS}
    while not (notes / "go").exists() and time.monotonic() < deadline:
        time.sleep(0.05)
forecast(source, target, float(seconds))
note("ended")
"""


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """A folder with the program and its analyses."""
    folder = tmp_path_factory.mktemp("case")
    shutil.copy(EXAMPLE / "model.py", folder)
    (folder / "program.py").write_text(PROGRAM)
    subprocess.run([sys.executable, EXAMPLE / "analyses.py", str(CYCLES)], cwd=folder, check=True)
    return folder


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # The scheduler serves HTTP even without a dashboard, by default on a port that may be taken.
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, processes=True, scheduler_kwargs=http, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def command(case, notes):
    return [
        sys.executable,
        str(case / "program.py"),
        "{input}",
        "{output}",
        "{seconds}",
        str(notes),
    ]


def in_python(case, notes, client):
    files = str(case / "analysis_*.nc")
    model = xbred.models.from_command(
        command(case, notes),
        files=files,
        folder=notes / "runs",
        executor=client and client.get_executor(),
    )
    return [xbred.open_states(files).bred.breed(model, 0.5, MEMBERS, rng=0, growth=True).load()]


def on_the_command_line(case, notes, client):
    arguments = ["breed", "--analyses", *sorted(case.glob("analysis_*.nc")), "--members", MEMBERS]
    arguments += ["--run", shlex.join(command(case, notes)), "--out", notes / "bred"]
    arguments += ["--from", *sorted(case.glob("earlier_*.nc")), "--delta", 0.5, "--seed", 0]
    arguments += ["--scheduler", client.scheduler.address] if client else []
    assert main(list(map(str, arguments))) == 0
    names = [
        "history.nc",
        "latest/vectors.nc",
        *(f"latest/member_{n:03}.nc" for n in range(MEMBERS)),
    ]
    return [xr.load_dataset(notes / "bred" / name) for name in names]


@pytest.fixture(scope="module", params=[in_python, on_the_command_line])
def breed(request):
    return request.param


@pytest.fixture(scope="module")
def local_results(breed, case, tmp_path_factory):
    notes = tmp_path_factory.mktemp("local")
    (notes / "go").touch()
    return breed(case, notes, None)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_watched_again(supervisor_arguments):
    """Whether a living worker has started a supervisor with these arguments."""
    try:
        return any(p.cmdline() == supervisor_arguments for p in psutil.Process().children(True))
    except psutil.Error:  # One of the processes has just ended.
        return False


def kill_worker(worker, supervisor, program):
    """The program is to be still at work when the cluster asks for its run a second time."""
    arguments = supervisor.cmdline()
    worker.kill()
    wait_until(lambda: supervisor.ppid() != worker.pid and is_watched_again(arguments))


def kill_node(worker, supervisor, program):
    """Each goes before its child, so that none can report the death of another."""
    for process in (worker, supervisor, program):
        process.kill()


def cancel_job(worker, supervisor, program):
    """Slurm may signal the program first, and leave the worker the time to report its end."""
    program.terminate()
    wait_until(lambda: not supervisor.is_running())
    time.sleep(1)
    worker.terminate()


def strike_in_mid_run(mishap, notes, worker_ids):
    """Let a mishap befall the processes of the run that waits, and return that run's key."""
    try:
        wait_until((notes / "waiting").is_symlink)
        program = psutil.Process(int(os.readlink(notes / "waiting")))
        supervisor, worker = program.parents()[:2]
        assert worker.pid in worker_ids
        run = key_of(Path(program.cwd()).parent)
        mishap(worker, supervisor, program)
        return run
    finally:
        (notes / "go").touch()


@pytest.mark.parametrize("mishap", [kill_worker, kill_node, cancel_job])
def test_a_lost_worker_costs_no_bits_and_no_finished_run(
    breed, local_results, case, client, tmp_path, mishap
):
    worker_ids = set(client.run(os.getpid).values())
    with ThreadPoolExecutor(1) as thread:
        struck = thread.submit(strike_in_mid_run, mishap, tmp_path, worker_ids)
        results = breed(case, tmp_path, client)

    for result, expected in zip(results, local_results, strict=True):
        xr.testing.assert_equal(result, expected)
    begun, ended = (
        Counter(key_of(Path(folder)) for folder in (tmp_path / name).read_text().split())
        for name in ("begun", "ended")
    )
    assert list(ended.values()) == [1] * RUNS
    # A run outlives its worker. Only one whose program was killed is begun again.
    run = struck.result()
    assert begun - ended == ({} if mishap is kill_worker else {run: 1})
