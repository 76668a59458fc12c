"""What release abce00a gave and stored still holds, opens and resumes."""

import shutil
from pathlib import Path

import pytest
import xarray as xr

from tests.product.second_release import CALLS, CYCLE_FLAGS, RUNS, result_of
from tests.product.seeded import assert_as_released
from xbred import XbredWarning
from xbred._cli import main
from xbred.experiment import open_run
from xbred.experiment._folder import RunFolder

STORED = Path(__file__).parent / "stored/abce00a"

# So few members and forecasts are enough to compare numbers, but not for a sound filter or search.
pytestmark = [
    pytest.mark.filterwarnings("ignore:The filter ha. diverged"),
    pytest.mark.filterwarnings("ignore:delta='auto' chose at a lead"),
]


@pytest.fixture
def copies(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


def pieces(folder):
    return {path.name: path.read_bytes() for path in folder.glob("pieces/*")}


def assert_has_the_stored_scores(scores, name):
    stored = xr.load_dataset(STORED / f"{name}.nc")
    xr.testing.assert_allclose(scores[list(stored)], stored, rtol=1e-6)


@pytest.mark.parametrize("name", CALLS)
def test_a_seeded_call_gives_what_the_release_gave(name):
    assert_as_released(result_of(name), xr.load_dataset(STORED / "seeded.nc", group=name))


@pytest.mark.parametrize("name", RUNS)
def test_a_run_folder_opens_and_resumes(name, copies):
    folder = copies / name
    before = pieces(folder)
    assert_has_the_stored_scores(open_run(folder), name)
    xr.testing.assert_identical(RUNS[name](folder), open_run(folder))
    assert before.items() <= pieces(folder).items()  # A search now adds its check of the leads.
    with pytest.raises(ValueError, match=r"other settings \(seed\)"):
        RUNS[name](folder, seed=1)


@pytest.mark.parametrize("name", RUNS)
def test_a_missing_piece_is_computed_as_the_release_did(name, copies):
    folder = copies / name
    max(folder.glob("pieces/*-000?.*"), key=lambda path: path.stat().st_size).unlink()
    kept = pieces(folder)
    assert_has_the_stored_scores(RUNS[name](folder), name)
    assert kept.items() < pieces(folder).items()


@pytest.mark.parametrize(
    ("name", "outcome"),
    [
        ("twin", lambda: pytest.raises(ValueError, match="now gives other numbers")),
        ("twin-compiled", lambda: pytest.warns(XbredWarning, match="rounded compiled equations")),
    ],
)
def test_only_a_compiled_model_excuses_a_piece_with_other_numbers(name, outcome, copies):
    folder = RunFolder(copies / name)
    for piece in ("twin-0000", "twin-0001"):
        folder[piece] = folder[piece].assign(crps=1.001 * folder[piece]["crps"])
    with outcome():
        RUNS[name](folder.path)


@pytest.mark.filterwarnings("default::xbred.XbredWarning")
def test_a_cycle_holds_and_is_known_without_its_record(copies):
    def cycle(out, *flags):
        return main(["cycle", "--analysis", str(copies / "analysis.nc"), "--out", str(out), *flags])

    old, new = copies / "cycle", copies / "new"
    assert cycle(new, *CYCLE_FLAGS) == 0
    for path in old.iterdir():
        xr.testing.assert_allclose(xr.load_dataset(new / path.name), xr.load_dataset(path))
    smaller = ["--cold-start", "1", "--delta", "1"]
    assert cycle(old, *smaller) == 1
    assert cycle(old, *smaller, "--overwrite") == 0
    assert sorted(path.name for path in old.glob("*.nc")) == ["member_000.nc", "vectors.nc"]
