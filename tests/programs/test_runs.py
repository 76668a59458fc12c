"""How runs are started, reused, reported and removed."""

import _thread
import multiprocessing
import re
import shlex
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import xbred
from tests.programs.cases import (
    ARGUMENTS,
    COMMAND,
    DT,
    START,
    Case,
    advance,
    is_alive,
    members,
    state,
    wait_until,
    write,
)
from xbred._programs.command import Command

slow = pytest.mark.slow


@pytest.fixture
def case(tmp_path, monkeypatch):
    return Case(tmp_path, monkeypatch)


def check_step(model, count=1, forcing=8):
    start = members(count)
    expected = advance(start.X.values, forcing=forcing)
    assert_allclose(start.bred.integrate(model, DT).X, expected, rtol=1e-12)


def test_only_a_change_makes_a_run_again(case):
    def runs_for(command=COMMAND, forcing=8, **options):
        case.forget_calls()
        check_step(case.model(command, **options), forcing=forcing)
        return len(case.calls())

    assert runs_for() == 1
    case.script.touch()
    write("start.nc")
    assert runs_for(jobs=2, timeout=60) == 0
    case.script.write_text(case.script.read_text() + "# A change.\n")
    assert runs_for() == 1
    write("start.nc", START + 1)  # The restart counts too, although its state is replaced.
    assert runs_for() == 1
    assert runs_for(f"env A=1 {COMMAND}") == 1
    case.configure(forcing=9)
    assert runs_for(forcing=9) == 1


def test_a_file_that_the_run_writes_is_not_watched(case):
    Path("run.sh").write_text(f'cd "{case.folder}"; echo >> diary.txt; ./forecast.py "$@"')
    Path("diary.txt").touch()
    check_step(case.model(f"sh run.sh {ARGUMENTS}"))
    check_step(case.model(f"sh run.sh {ARGUMENTS}"))
    assert len(case.calls()) == 1


def test_the_files_of_scripts_within_scripts_are_watched_but_no_logs(case):
    Path("run.sh").write_text('out=$2; "$(dirname "$0")/forecast.py" "$@" > model.log')
    for name in ("out", "model.log", "unnamed.txt", "case.nml"):
        Path(name).touch()
    watched = Command.of(f"sh run.sh --nml=case.nml {ARGUMENTS}", is_local=True).dependencies()
    assert set(watched) == {"sh", "run.sh", "--nml=case.nml", "forecast.py", "settings.txt"}


@pytest.mark.parametrize("how", ["jobs", "threads", "fork", pytest.param("spawn", marks=slow)])
def test_members_run_side_by_side(case, how):
    case.meet(2)
    if how == "jobs":
        check_step(case.model(jobs=2), 2)
        return
    context = None if how == "threads" else multiprocessing.get_context(how)
    with ProcessPoolExecutor(2, context) if context else ThreadPoolExecutor(2) as executor:
        check_step(case.model(executor=executor), 2)


@slow
@pytest.mark.parametrize("threads", [None, 8])
def test_no_more_than_jobs_run_at_once(case, threads):
    check_step(case.model(jobs=2, executor=threads and ThreadPoolExecutor(threads)), 8)
    running = 0
    for event in re.findall("begin|end", Path("calls.log").read_text()):
        running += 1 if event == "begin" else -1
        assert running <= 2


FAULTS = {
    "fail": "exited with status 1",
    "silent": "wrote nothing",
    "nan": "NaN.* in 'X'",
    "late": "wrong time, 0.075 .*every=",
    "frozen": "wrong time, 0 .*must advance",
    "junk": "NetCDF",
    "cut": "cut|short|truncated",
    "renamed": "'X'",
    "hang": "timed out after 2 s",
}


@pytest.mark.parametrize(
    "fault",
    [pytest.param(f, marks=[] if f in ("fail", "silent", "nan", "late") else slow) for f in FAULTS],
)
def test_a_bad_run_is_named_and_the_others_are_kept(case, fault):
    case.misbehave(fault, 1)
    start = members().assign_coords(member=[7, 9])
    with pytest.raises(ValueError, match=FAULTS[fault]) as raised:
        start.bred.integrate(case.model(timeout=2 if fault == "hang" else None), DT)
    message = str(raised.value)
    assert "member 7 from 0 to 0.05" in message
    assert "| step 1 of call 1" in message
    (folder,) = [folder for folder in case.runs() if str(folder) in message]
    assert "step 1 of call 1" in (folder / "log.txt").read_text()
    assert (folder / "input.nc").exists()
    check_step(case.model(), 2)
    assert len(case.calls()) == 3


@pytest.mark.parametrize("target", ["$$", pytest.param("$PPID", marks=slow)])
def test_an_executor_begins_a_run_again_that_was_told_to_stop(case, target):
    """A batch job that ends takes the program along, or the process that watches it."""
    script = f'mkdir "$0/first" && kill {target} && sleep 9; exec "$0/forecast.py" "$@"'
    with ThreadPoolExecutor(1) as executor:
        command = ["sh", "-c", script, case.folder, *ARGUMENTS.split()]
        check_step(case.model(command, executor=executor))
    assert len(case.calls()) == len(case.runs()) == 1


def test_a_timeout_ends_the_program_and_its_children(case):
    command = ["sh", "-c", 'sleep 60 & echo "$! $$"; wait', "sh", "{input}", "{output}"]
    with pytest.raises(ValueError, match=r"the state from 0 to 1 .* timed out after 0.3 s"):
        state().bred.integrate(case.model(command, timeout=0.3), 1)
    pids = (case.runs()[0] / "log.txt").read_text().split()
    wait_until(lambda: not any(map(is_alive, pids)), 10)


def test_a_hopeless_command_is_not_tried_for_every_member(case):
    with pytest.raises(ValueError, match=r"So did 3 more.*log is empty"):
        members(20).bred.integrate(case.model("false {input} {output}"), DT)
    assert len(case.runs()) == 4


@pytest.mark.parametrize("how", ["jobs", pytest.param("executor", marks=slow)])
def test_ctrl_c_ends_the_runs_of_xbred_and_no_other_process(case, how):
    def interrupt():
        wait_until(lambda: case.calls("hang"))
        _thread.interrupt_main()

    case.misbehave("hang", 2)
    options = {"executor": ThreadPoolExecutor(1)} if how == "executor" else {}
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            members(3).bred.integrate(case.model(**options), DT)
        assert not is_alive(case.calls("hang")[0].pid)
        assert bystander.poll() is None
    assert len(case.calls()) == 2
    check_step(case.model(), 3)
    assert not case.repeated()


@pytest.mark.parametrize("absolute", [False, True])
def test_odd_characters_in_paths_stay_text(tmp_path, monkeypatch, absolute):
    case = Case(tmp_path / 'it\'s "$HOME"; touch hit {input} {x} [1] `id` ü', monkeypatch)
    command = f"{shlex.quote(str(case.script))} {ARGUMENTS}" if absolute else COMMAND
    model = case.model(command, folder="my {output} $(touch hit)")
    monkeypatch.chdir(tmp_path)
    check_step(model)
    assert not list(tmp_path.rglob("hit"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"command": "./forecast.py {input}"}, "needs {input} and {output}"),
        ({"command": ""}, "needs {input} and {output}"),
        ({"command": COMMAND + " {hours}"}, "fills in only"),
        ({"command": COMMAND + " > log"}, "no shell"),
        ({"command": COMMAND + "; rm x"}, "no shell"),
        ({"command": COMMAND + " 'open"}, "cannot be split"),
        ({"command": "sh -c 'cp {input} {output}'"}, "as its arguments"),
        ({"command": "./absent.sh {input} {output}"}, "neither in"),
        ({"command": "./settings.txt {input} {output}"}, "chmod"),
        ({"command": f"A=1 {COMMAND}"}, "put env first"),
        ({"command": print}, "must be text"),
        ({"files": "absent*.nc"}, "matches no file"),
        ({"jobs": 0}, "jobs"),
        ({"timeout": -1}, "timeout"),
        ({"keep_gb": 0}, "keep_gb"),
        ({"executor": 4}, "get_executor"),
    ],
)
def test_bad_arguments_are_refused_at_once(case, options, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        case.model(**options)


def test_quoted_shell_syntax_and_numbers_are_plain_words(case):
    words = Command.of("""cp {input} {output} '>' --title="it's; a|b" \\;""", is_local=True).words
    assert words[3:] == (">", "--title=it's; a|b", ";")
    assert Command.of([sys.executable, 4, "{input}", "{output}"], is_local=True).words[1] == "4"


def test_keep_gb_bounds_the_folder_and_spares_the_users_files(case):
    Path("data").mkdir()
    Path("data/terrain").write_text("mine")
    script = 'ln -s "$0/data" "$0/data/terrain" .; exec "$0/forecast.py" "$@"'
    command = ["sh", "-c", script, case.folder, *ARGUMENTS.split()]
    check_step(case.model(command))
    (first,) = case.runs()
    assert not (first / "work").exists()
    (first / "notes.txt").write_text("mine")
    (first / "log.txt").write_text("mine")
    lookalike = Path("runs/0_0123456789abcdef-012345")
    lookalike.mkdir()
    (lookalike / "output.nc").write_text("mine")
    with pytest.warns(xbred.XbredWarning, match="keep_gb"):
        run = state().bred.integrate(case.model(command, keep_gb=1e-9), 4 * DT, every=DT)
    assert_allclose(run.X[-1], advance(START, 4), rtol=1e-12)
    assert len(list(Path("runs").glob("*/job.json"))) == 2
    assert {path.name for path in first.iterdir()} == {"notes.txt", "log.txt"}
    for path in (first / "notes.txt", first / "log.txt", lookalike / "output.nc", "data/terrain"):
        assert Path(path).read_text() == "mine"


def test_an_output_that_is_a_link_to_a_scratch_file_is_kept(case):
    script = '"$0/forecast.py" "$1" new.nc "$3" "$4" "$5" && ln -s "$PWD/new.nc" "$2"'
    model = case.model(["sh", "-c", script, case.folder, *ARGUMENTS.split()])
    run = state().bred.integrate(model, 2 * DT, every=DT)
    assert_allclose(run.X[-1], advance(START, 2), rtol=1e-12)
    assert len(case.calls()) == 2
