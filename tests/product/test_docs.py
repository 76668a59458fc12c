import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xbred
from tests.samples import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "page.py"
    script.write_text("\n".join(BLOCK.findall(page.read_text("utf-8"))), "utf-8")
    assert "xbred" in runpy.run_path(script)


def test_the_reference_lists_every_verb_of_the_accessor():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text("utf-8")))
    accessor = xbred.models.Lorenz63().initial_state(spinup=0).bred
    assert {name for name in (*dir(accessor), *dir(accessor.plot)) if name[0] != "_"} <= listed


@pytest.mark.parametrize("name", ["tour", "real_ensemble"])
def test_the_page_of_a_notebook_is_up_to_date_and_holds_no_path(name):
    page = (ROOT / f"docs/notebooks/{name}.md").read_text("utf-8")
    cells = json.loads((ROOT / f"examples/{name}.ipynb").read_text("utf-8"))["cells"]
    for cell in cells:
        assert "".join(cell["source"]).removesuffix(";") in page, "Run docs/make_notebooks.py."
    assert ".png)" in page
    assert not re.search(r"(?<![\w.])/\w+/", page)


def run_recipe(number):
    """Run a recipe as it is printed, in the current folder, and return its variables."""
    page = (ROOT / "docs/recipes.md").read_text("utf-8")
    code = re.findall(r"^```py\n(.*?)^```", page, re.M | re.S)[number]
    assert len(code.splitlines()) <= 10
    variables = {}
    exec(code, variables)
    return variables


@pytest.mark.slow
def test_the_recipe_for_stamp_maps(real_files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(real_files / "era5-levels-members.nc", "era5.nc")
    assert run_recipe(0)["spbv"].sizes["number"] == 10
    assert (tmp_path / "stamps.png").exists()


@pytest.mark.slow
def test_the_recipe_for_a_program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for name in ("model.py", "analyses.py"):
        shutil.copy(ROOT / "examples/file_cycling" / name, name)
    subprocess.run([sys.executable, "analyses.py", "4"], check=True)
    assert run_recipe(1)["vectors"].log_growth.sizes == {"time": 5, "member": 3}
    assert (tmp_path / "growth.png").exists()


@pytest.mark.slow
def test_the_recipe_for_a_scorecard(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("2020-01-01", periods=4)
    labels = {"init": days[:2], "lead": pd.to_timedelta([1, 2], "D"), "member": [0, 1]}
    labels |= {"lat": [-60.0, 0, 60], "lon": [0.0, 10]}
    xr.DataArray(np.full((2, 2, 2, 3, 2), 280.0), labels, name="t").to_netcdf("forecasts.nc")
    rows = [(lat, 5, day, t) for lat, t in [(50, 281), (0, 282), (-50, 283)] for day in days]
    pd.DataFrame(rows, columns=["lat", "lon", "time", "t"]).to_csv("stations.csv", index=False)
    card = run_recipe(2)["card"].sel(region=["north", "tropics", "south"])
    np.testing.assert_allclose(card.transpose("lead", "region"), [[1, 2, 3]] * 2)


def run_notebook(name, folder):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "examples" / name, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": folder}}
    ).execute()
    return {path.name for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("name", "product"),
    [
        pytest.param("tour.ipynb", "crps.nc", marks=pytest.mark.slow),
        ("real_ensemble.ipynb", "spbv_ensemble.nc"),
    ],
)
def test_a_notebook_runs(name, product, tmp_path):
    assert run_notebook(name, tmp_path) == {product}


@pytest.mark.slow
def test_the_second_notebook_takes_a_users_file(real_files, tmp_path, monkeypatch):
    monkeypatch.setenv("XBRED_ENSEMBLE", str(real_files / "era5-levels-members.nc"))
    assert run_notebook("real_ensemble.ipynb", tmp_path) == {"spbv_ensemble.nc"}
