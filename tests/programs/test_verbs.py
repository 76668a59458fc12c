"""The verbs give with a program what they give in memory."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xbred
from tests.programs.cases import (
    DT,
    START,
    Case,
    K,
    adams_bashforth,
    advance,
    analyses,
    members,
    state,
    tendency,
    write,
)
from tests.programs.verbs import VERBS

slow = pytest.mark.slow
IN_MEMORY = xbred.models.Lorenz96(K=K, dt=DT)
OLD = tendency(START) + 1  # No program could guess this old tendency from the state.


@pytest.fixture
def case(tmp_path, monkeypatch):
    return Case(tmp_path, monkeypatch)


@pytest.mark.parametrize("verb", [pytest.param(v, marks=[slow] * (v == "lyapunov")) for v in VERBS])
def test_a_verb_equals_the_one_in_memory(case, verb):
    actual, expected = VERBS[verb](case.model()), VERBS[verb](IN_MEMORY)
    # Finite differences stand in for the exact derivative of the built-in model.
    xr.testing.assert_allclose(actual, expected, rtol=1e-4 if verb == "lyapunov" else 1e-9)
    assert case.calls()
    # The finite differences go back to an old step, whose restart has been removed by then.
    assert verb == "lyapunov" or not case.repeated()


def test_singular_vectors_are_refused(case):
    with pytest.raises((ValueError, TypeError), match="adjoint"):
        xbred.singular_vectors(analyses(2), case.model(), 1)
    assert not case.calls()


@pytest.mark.parametrize("threads", [pytest.param(None, marks=slow), 2])
def test_lazy_members_are_run_only_when_computed(case, threads):
    model = case.model(executor=threads and ThreadPoolExecutor(threads))
    lazy = members().chunk(member=1).bred.forecast(model, [DT, 2 * DT])
    assert not case.calls()
    assert_allclose(lazy.X.isel(lead=-1), advance(members().X.values, 2), rtol=1e-12)
    assert len(case.calls()) == 4


def test_legs_equal_a_piece_with_a_hidden_field(case):
    write("start.nc", old=OLD)
    start, model = members(), case.model()
    piece = start.bred.forecast(model, [2 * DT]).X.isel(lead=0)
    assert_allclose(piece, adams_bashforth(start.X.values, OLD, 2)[0], rtol=1e-12)
    assert_array_equal(start.bred.forecast(model, [DT, 2 * DT]).X.isel(lead=1), piece)
    case.forget_calls()
    halfway = start.bred.integrate(case.model(), DT)
    assert_array_equal(halfway.bred.integrate(case.model(), DT).X, piece)
    assert not case.calls()


def test_a_later_state_takes_the_hidden_fields_of_an_unperturbed_run(case):
    write("start.nc", old=OLD)
    start = members(1, time=2 * DT)
    old = adams_bashforth(START, OLD, 2)[1]
    end = start.bred.integrate(case.model(), DT)
    assert_allclose(end.X, adams_bashforth(start.X.values, old)[0], rtol=1e-12)
    assert [(call.start, call.end) for call in case.calls()] == [("0", "0.1"), ("0.1", "0.15")]


def test_breeding_gives_the_members_the_hidden_fields_of_each_analysis(case):
    control, vector = analyses(3), np.eye(K)[:1] * 0.1
    for number in range(3):
        write(f"an_{number}.nc", control.X.values[number], number / 20, old=OLD + number)
    first = state(vector).drop_vars("time")
    bred = control.bred.breed(case.model(files="an_*.nc"), 0.1, start=first)
    for number, x in enumerate(control.X.values[:-1]):
        vector = adams_bashforth(x + vector, OLD + number)[0] - adams_bashforth(x, OLD + number)[0]
        vector *= 0.1 / np.linalg.norm(vector)
    assert_allclose(bred.X, vector, atol=1e-13)


@pytest.mark.parametrize("legs", [4, pytest.param(150, marks=slow)])
def test_a_removed_restart_is_made_anew_with_its_hidden_fields(case, legs):
    write("start.nc", old=OLD)
    case.configure(forcing=2)  # Adams-Bashforth is stable for long with so little forcing.
    start = state(START / 4)
    run = start.bred.integrate(case.model(), legs * DT, every=DT)
    assert len(list(Path("runs").glob("*/output.nc"))) == 2
    branch = run.isel(time=-3).bred.integrate(case.model(), 2 * DT)
    assert_array_equal(branch.X, run.X.isel(time=-1))
    assert len(list(Path("runs").glob("*/output.nc"))) == 4


def test_a_state_before_all_files_is_refused(case):
    write("start.nc", time=1.0)
    with pytest.raises(ValueError, match=r"start at 0, but its files= begin at 1\."):
        state().bred.integrate(case.model(), DT)


@slow
def test_the_folder_of_a_hindcast_notices_other_settings(case):
    VERBS["hindcast"](case.model(), folder="pieces")
    case.forget_calls()
    VERBS["hindcast"](case.model(jobs=2), folder="pieces")
    assert not case.calls()
    case.configure(forcing=9)
    with pytest.raises(ValueError, match="other settings"):
        VERBS["hindcast"](case.model(), folder="pieces")
