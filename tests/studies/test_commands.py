import json
import re
import shutil

import pytest
import xarray as xr

from tests.experiment.cluster import cluster_that_loses_a_worker
from xbred._cli import main

TINY = "--forecasts 10 --sweep-forecasts 2 --leaderboard-forecasts 2 --spinup 0.5 --lyapunov-time 1"


@pytest.fixture(scope="module")
def reproduced(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    assert main(["reproduce", "--out", str(folder), *TINY.split()]) == 0
    return folder


@pytest.mark.slow
def test_a_tiny_reproduction_has_its_report_and_keeps_the_users(reproduced, tmp_path, capsys):
    folder = shutil.copytree(reproduced, tmp_path / "paper")
    command = ["reproduce", "--out", str(folder), *TINY.split()]
    report = (folder / "report.md").read_text("utf-8")
    figures = re.findall(r"\]\((figures/.*)\)", report)
    assert len(figures) == 11
    assert all((folder / name).stat().st_size > 5000 for name in figures)
    assert all(f"| {scheme} |" in report for scheme in ("orthogonal", "random", "ETKF"))

    (folder / "report.md").write_text("my notes")
    assert main(command) == 1
    assert "already holds 'report.md'" in capsys.readouterr().err
    assert (folder / "report.md").read_text() == "my notes"

    assert main([*command, "--seed", "1"]) == 1
    assert "other settings (seed)" in capsys.readouterr().err


WITHOUT_RANKING = TINY.replace("--leaderboard-forecasts 2", "").split()


@pytest.mark.slow
def test_a_folder_with_a_ranking_keeps_it_without_the_flag(reproduced, tmp_path, capsys):
    folder = shutil.copytree(reproduced, tmp_path / "paper")
    assert main(["reproduce", "--out", str(folder), *WITHOUT_RANKING]) == 0
    assert " 0 of 11 pieces" in capsys.readouterr().err
    for name in ("report.md", "settings.json"):
        assert (folder / name).read_bytes() == (reproduced / name).read_bytes()
    assert (folder / "leaderboard.nc").exists()


@pytest.mark.slow
def test_there_is_no_ranking_unless_it_is_asked_for(reproduced, tmp_path, capsys):
    # The other pieces are the same with and without a ranking, so they need not be computed again.
    shutil.copytree(reproduced / "pieces", tmp_path / "pieces")
    stored = json.loads((reproduced / "settings.json").read_text())
    stored["settings"]["leaderboard_forecasts"] = None
    (tmp_path / "settings.json").write_text(json.dumps(stored))
    assert main(["reproduce", "--out", str(tmp_path), *WITHOUT_RANKING]) == 0
    assert " 0 of 9 pieces" in capsys.readouterr().err
    assert "Leaderboard" not in (tmp_path / "report.md").read_text("utf-8")
    assert not (tmp_path / "leaderboard.nc").exists()


@pytest.mark.slow
def test_it_resumes_on_a_cluster_with_the_same_bits(reproduced, tmp_path, capsys):
    folder = shutil.copytree(reproduced, tmp_path / "paper")
    names = "scores", "vectors", "example"
    lost = [path for name in names for path in folder.glob(f"pieces/{name}-*")]
    lost[0].write_bytes(lost[0].read_bytes()[:-1])
    for path in (*lost[1:], folder / "report.md", folder / "scores.nc"):
        path.unlink()
    with cluster_that_loses_a_worker() as client:
        command = ["reproduce", "--out", str(folder), *TINY.split()]
        assert main([*command, "--scheduler", client.scheduler.address]) == 0
    assert re.search("Expect about.* 4 of 11 pieces", capsys.readouterr().err)
    assert (folder / "report.md").read_bytes() == (reproduced / "report.md").read_bytes()
    xr.testing.assert_identical(
        *(xr.load_dataset(run / "scores.nc") for run in (folder, reproduced))
    )


def test_the_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--forecasts", "2"]) == 0
    scores = xr.load_dataset(tmp_path / "scores.nc").sel(scheme="SPBV", lead=1.5).squeeze()
    assert re.search(
        rf"SPBV +{scores.dimension:.2f} .* {scores.crps:.2f}\n", capsys.readouterr().out
    )
    assert (tmp_path / "demo.png").stat().st_size > 5000


@pytest.mark.parametrize("command", ["demo", "reproduce", "leaderboard"])
def test_an_unwritable_folder_is_refused_at_once(command, tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main([command, "--out", str(tmp_path / "file" / "out")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "Cannot write there" in line


@pytest.mark.slow
def test_a_tiny_leaderboard_resumes_and_keeps_the_systems_that_it_has(tmp_path, capsys):
    command = ["leaderboard", "--out", str(tmp_path), "--forecasts", "2", "--systems"]
    assert main([*command, "wilks"]) == 0
    report, scores = (
        (tmp_path / "leaderboard.md").read_text("utf-8"),
        xr.load_dataset(tmp_path / "wilks.nc"),
    )
    crps = scores.crps.squeeze()
    rows = {row[0]: row for row in (line[2:].split(" | ") for line in report.splitlines())}
    assert [name for name in rows if name in crps.scheme] == list(crps.scheme.sortby(crps).values)
    against = 100 * float(crps.sel(scheme="BV") / crps.sel(scheme="SPBV") - 1)
    assert float(rows["BV"][3].split()[0]) == pytest.approx(against, abs=0.51)
    assert float(rows["BV"][1].split()[0]) == pytest.approx(
        float(scores.chosen_delta.sel(scheme="BV")), rel=0.05
    )
    assert (tmp_path / "leaderboard.png").stat().st_size > 5000

    capsys.readouterr()
    assert main([*command, "wilks"]) == 0
    assert "Finished" not in capsys.readouterr().err
    assert (tmp_path / "leaderboard.md").read_text("utf-8") == report
    assert main([*command, "lorenz96"]) == 0
    assert report.partition("##")[2] in (tmp_path / "leaderboard.md").read_text("utf-8")


@pytest.mark.slow
def test_the_leaderboard_on_its_larger_systems(tmp_path):
    command = [
        "leaderboard",
        "--out",
        str(tmp_path),
        "--forecasts",
        "2",
        "--systems",
        "paper",
        "qg",
    ]
    assert main(command) == 0
    assert (tmp_path / "leaderboard.md").read_text("utf-8").count("| singular |") == 2
