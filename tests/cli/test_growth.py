"""What ``xbred cycle`` says and stores of growth, and its cold start from other states."""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xbred._cli import main
from xbred._files import streaming

POINTS = 12
WARM = "--analysis an.nc --control an.nc --forecasts fc.nc"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("an.nc", np.ones((1, POINTS)))


def write(path, values, days=(9.0,), **more):
    """A file whose days count from the year 1, as those of idealised runs do."""
    dims = ("member", "time", "lon")[-np.ndim(values) :]
    time = "time", list(days), {"units": "days since 0001-01-01"}
    coords = {"time": time, "lon": np.arange(POINTS) * 30.0}
    xr.Dataset({"u": (dims, values)} | more, coords).to_netcdf(path)


def cycle(flags):
    return main(["cycle", *flags.split(), "--delta", "0.5", "--seed", "0", "--out", "out"])


def vectors():
    return xr.load_dataset("out/vectors.nc", decode_times=False)


def forecasts(sizes):
    """Forecasts that differ from the analysis by these sizes, each at one point."""
    directions = np.eye(POINTS)[np.arange(len(sizes)) % POINTS]
    write("fc.nc", 1 + (np.array(sizes)[:, None] * directions)[:, None])


def test_sizes_growth_and_dimension_are_printed_and_stored(capsys):
    forecasts([1.0, 0.25, 0.75])
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert cycle(WARM) == 0
    stored, said = vectors(), capsys.readouterr()
    assert stored.u.dims == ("time", "member", "lon")
    assert_allclose(stored.size_before_rescaling, [[1, 0.25, 0.75]])
    assert_allclose(stored.growth_factor, [[2, 0.5, 1.5]])
    assert_allclose(stored.log_growth, np.log([[2, 0.5, 1.5]]))
    assert_allclose(stored.ensemble_dimension, 3)
    for phrase in ("began at the size --delta 0.5", "001: 0.25 x0.5", "dimension is 3.00 of 3"):
        assert phrase in said.out
    assert not said.err


def test_members_that_exploded_or_died_are_named_and_many_fit_a_screen(capsys):
    forecasts([*[0.6] * 38, 500, 1e-4])
    assert cycle(WARM) == 0
    said = capsys.readouterr()
    assert "Member 038 exploded" in said.err
    assert "Member 039 died" in said.err
    lines = (said.out + said.err).splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 100


def test_a_member_of_size_zero_adds_no_dimension(capsys):
    forecasts([1.0, 0.5, 0.0])
    assert cycle(f"{WARM} --how largest") == 0
    assert_allclose(vectors().ensemble_dimension, 2)
    assert "Member 002 died" in capsys.readouterr().err


def test_all_fields_moves_what_differs_but_no_bookkeeping():
    def fields(value):
        ones = np.ones((1, POINTS))
        moving = {"q": {}, "wet_mask": {}, "wait": {"units": "s"}, "n": {"long_name": "a counter"}}
        more = {name: (("time", "lon"), value * ones, attrs) for name, attrs in moving.items()}
        return more | {"same": (("time", "lon"), ones), "steps": ("time", [value])}

    write("an.nc", np.ones((1, POINTS)), **fields(1.0))
    write("fc.nc", 1 + np.eye(POINTS)[:1], **fields(4.0))
    assert cycle(f"{WARM} --variables u --all-fields") == 0
    assert set(vectors().data_vars) == {"u", "q"}
    assert_allclose(vectors().q, 0.5 * 3)


@pytest.mark.parametrize("in_slabs", [False, True])
def test_a_cold_start_lies_in_the_span_of_the_differences(in_slabs, monkeypatch):
    if in_slabs:
        monkeypatch.setattr(streaming, "IN_MEMORY_BYTES", 0)
        monkeypatch.setattr(streaming, "_SMALL_VARIABLE", 5)
    write("early.nc", 1 + np.eye(POINTS)[:2], days=[1.0, 2.0])
    assert cycle("--analysis an.nc --cold-start 4 --from early.nc") == 0
    first = vectors().u
    assert first.dims == ("time", "member", "lon")
    assert not first[..., 2:].any()
    assert_allclose(np.linalg.norm(first, axis=-1), 0.5)
    assert np.linalg.matrix_rank(first[0]) == 2
    # Neither the analysis among the states nor the order of the files changes anything.
    assert cycle("--analysis an.nc --cold-start 4 --from an.nc early.nc --overwrite") == 0
    xr.testing.assert_equal(vectors().u, first)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{WARM} --from an.nc", "--from goes with --cold-start"),
        ("--analysis an.nc --cold-start 2 --from an.nc", "only the state of the analysis"),
        (f"{WARM} --spbv 5 --shared", "--shared goes with --spbv and --correlation"),
        (f"{WARM} --norm dry-energy --measure u", "measures its own variables"),
        (f"{WARM} --how variable --all-fields", "its own factor"),
        (f"{WARM} --measure w", "--measure names 'w'"),
    ],
)
def test_flags_that_do_not_go_together(flags, message, capsys):
    forecasts([1.0])
    assert cycle(flags) == 1
    assert message in capsys.readouterr().err
