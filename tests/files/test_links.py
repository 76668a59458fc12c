"""A cycle changes no file that its inputs point to, and writes states that stand alone."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xbred._cli import main

VALUES = 280 + np.random.default_rng(0).normal(size=(4, 6))
KINDS = ["virtual", "absolute virtual", "link", "absolute link", "soft link", "raw"]

pytestmark = pytest.mark.filterwarnings("default::xbred.XbredWarning")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def write(path, netcdf=True, group=None):
    if netcdf:
        fields = {name: (("y", "x"), VALUES, {"units": "K"}) for name in ("t", "s")}
        data = xr.Dataset(fields, {"y": np.arange(4.0), "x": np.arange(6.0)})
        data.to_netcdf(path, group=group, encoding={"t": {"zlib": True, "chunksizes": (2, 3)}})
        return
    with h5py.File(path, "w") as file:
        for name in ("t", "s"):
            path = f"{group or ''}/{name}"
            file.create_dataset(path, data=VALUES, chunks=(2, 3)).attrs["units"] = "K"


def point(path, name, kind, source="data.nc"):
    """Make a variable of a file take its values from another file."""
    source = str(Path("in", source).absolute()) if "absolute" in kind else source
    with h5py.File(path, "r+") as file:
        scales = [dim[0] for dim in file[name].dims if len(dim)]
        for dim, scale in zip(file[name].dims, scales, strict=False):
            dim.detach_scale(scale)
        del file[name]
        if kind == "soft link":
            file[f"{name}_link"] = h5py.ExternalLink(source, name)
            file[name] = h5py.SoftLink(f"/{name}_link")
        elif "link" in kind:
            file[name] = h5py.ExternalLink(source, name)
        else:
            if kind == "raw":
                VALUES.tofile("in/raw")
                file.create_dataset(name, (4, 6), "f8", external=[("in/raw", 0, VALUES.nbytes)])
            else:
                layout = h5py.VirtualLayout((4, 6), "f8")
                layout[:] = h5py.VirtualSource(source, name, (4, 6))
                file.create_virtual_dataset(name, layout)
            file[name].attrs["units"] = "K"
            for dim, scale in zip(file[name].dims, scales, strict=False):
                dim.attach_scale(scale)


def cycle(*more, start="--cold-start 2"):
    return main([*f"cycle --analysis in/an.nc {start} --delta 1 --seed 0 --out o".split(), *more])


def check_cycle(*flags, group=None, perturbed=("t",)):
    inputs = {path: path.read_bytes() for path in Path("in").iterdir()}
    analysis = xr.load_dataset("in/an.nc", group=group)
    flags += ("--group", group) if group else ()
    assert cycle("--variables", *perturbed, *flags) == 0
    assert {path: path.read_bytes() for path in inputs} == inputs
    shutil.rmtree("in")
    vectors = xr.load_dataset("o/vectors.nc")
    for number in range(2):
        state = xr.load_dataset(f"o/member_00{number}.nc", group=group)
        assert list(state.variables) == list(analysis.variables)
        for name in perturbed:
            assert_allclose(state[name], VALUES + vectors[name][number], rtol=1e-15)
            state[name].values[:] = VALUES
        xr.testing.assert_identical(state, analysis)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("netcdf", "group"), [(True, None), (True, "core"), (False, "core")])
def test_values_in_other_files_are_copied_in(kind, netcdf, group):
    for path in ("in/an.nc", "in/data.nc"):
        write(path, netcdf, group)
    for name in ("t",) if kind == "soft link" else ("t", "s"):
        point("in/an.nc", f"{group or ''}/{name}", kind)
    check_cycle(group=group)


@pytest.mark.parametrize("netcdf", [True, False])
def test_a_linked_group_keeps_its_chunks(netcdf):
    write("in/data.nc", netcdf, "core")
    with h5py.File("in/an.nc", "w", track_order=True) as file:
        file["core"] = h5py.ExternalLink("data.nc", "core")
    check_cycle(group="core")
    with h5py.File("o/member_000.nc") as file:
        assert file["core/t"].chunks == (2, 3)


@pytest.mark.parametrize("kind", ["hard", "soft", "virtual"])
@pytest.mark.parametrize("perturbed", [("t",), ("s",), ("t", "s")])
def test_two_names_of_one_variable_are_parted(kind, perturbed):
    write("in/an.nc", netcdf=kind != "virtual")
    with h5py.File("in/an.nc", "r+") as file:
        del file["s"]
        if kind == "virtual":
            layout = h5py.VirtualLayout((4, 6), "f8")
            layout[:] = h5py.VirtualSource(file["t"])
            file.create_virtual_dataset("s", layout)
        else:
            file["s"] = file["t"] if kind == "hard" else h5py.SoftLink("/t")
    check_cycle(perturbed=perturbed)


def test_an_external_link_to_the_file_itself_is_parted():
    write("in/an.nc", netcdf=False)
    with h5py.File("in/an.nc", "r+") as file:
        file["again"] = h5py.ExternalLink(str(Path("in/an.nc").absolute()), "s")
    check_cycle()


def test_two_names_of_one_group_are_parted():
    write("in/an.nc", False, "core")
    with h5py.File("in/an.nc", "r+") as file:
        file["backup"] = h5py.SoftLink("/core")
    check_cycle(group="core")
    with h5py.File("o/member_000.nc") as file:
        assert_array_equal(file["backup/t"], VALUES)


@pytest.mark.parametrize("kind", ["virtual", "link", "raw"])
def test_missing_values_are_refused(kind, capsys):
    write("in/an.nc")
    point("in/an.nc", "t", kind)
    Path("in/raw").write_bytes(b"short")
    assert cycle() == 1
    assert "Restore what it points to" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "status"), [("t", 1), ("s", 0)])
def test_a_forecast_needs_the_sources_of_the_state_only(name, status, capsys):
    write("in/an.nc")
    (xr.load_dataset("in/an.nc") + 1).to_netcdf("in/forecast.nc")
    point("in/forecast.nc", name, "virtual")
    warm = "--control in/an.nc --forecasts in/forecast.nc"
    assert cycle("--variables", "t", start=warm) == status
    assert ("data.nc, which is missing" in capsys.readouterr().err) == bool(status)


@pytest.mark.parametrize("kinds", [("virtual", "link"), ("link", "link"), ("link", "virtual")])
@pytest.mark.parametrize("depth", [1, 2])
def test_a_source_in_the_output_folder_is_an_input(kinds, depth, capsys):
    Path("o").mkdir()
    chain = ["in/an.nc", "in/data.nc", "in/last.nc"]
    chain[depth] = "o/member_001.nc"
    for path in chain:
        write(path, netcdf=False)
    for path, source, kind in zip(chain, chain[1:], kinds, strict=False):
        point(path, "t", kind, f"../{source}")
    before = Path(chain[depth]).read_bytes()
    assert cycle("--overwrite") == 1
    assert "is an input" in capsys.readouterr().err
    assert Path(chain[depth]).read_bytes() == before


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_nothing_is_written_through_a_link_in_the_output_folder(link):
    write("in/an.nc")
    Path("o").mkdir()
    Path("mine").write_text("mine")
    link(Path("mine").absolute(), "o/vectors.nc")
    link(Path("in/an.nc").absolute(), "o/member_000.nc")
    assert cycle("--overwrite") == 1
    Path("o/member_000.nc").unlink()
    check_cycle("--overwrite")
    assert Path("mine").read_text() == "mine"


def test_references_that_would_break_are_refused(capsys):
    for path in ("in/an.nc", "in/data.nc"):
        write(path, netcdf=False)
    point("in/an.nc", "t", "virtual")
    with h5py.File("in/an.nc", "r+") as file:
        file["s"].attrs["partner"] = file["t"].ref
    assert cycle() == 1
    assert "holds HDF5 references" in capsys.readouterr().err
    assert not os.listdir("o")
