import re

import pytest
import xarray as xr

from tests.experiment.cluster import cluster_that_loses_a_worker
from xbred._cli import main

TINY = "--forecasts 10 --sweep-forecasts 2 --leaderboard-forecasts 2 --spinup 0.5 --lyapunov-time 1"


def test_a_tiny_reproduction_resumes_on_a_cluster_with_the_same_bits(tmp_path, capsys):
    command = ["reproduce", "--out", str(tmp_path), *TINY.split()]
    assert main(command) == 0
    assert capsys.readouterr().err.startswith("Expect about")
    report, scores = (
        (tmp_path / "report.md").read_text("utf-8"),
        xr.load_dataset(tmp_path / "scores.nc"),
    )
    figures = re.findall(r"\]\((figures/.*)\)", report)
    assert len(figures) == 11
    assert all((tmp_path / name).stat().st_size > 5000 for name in figures)
    assert all(f"| {scheme} |" in report for scheme in ("orthogonal", "random", "ETKF"))

    lost = [
        path
        for name in ("scores", "vectors", "example")
        for path in tmp_path.glob(f"pieces/{name}-*")
    ]
    lost[0].write_bytes(lost[0].read_bytes()[:-1])
    for path in (*lost[1:], tmp_path / "report.md", tmp_path / "scores.nc"):
        path.unlink()
    with cluster_that_loses_a_worker() as client:
        assert main([*command, "--scheduler", client.scheduler.address]) == 0
    assert "4 of 11 pieces" in capsys.readouterr().err
    assert (tmp_path / "report.md").read_text("utf-8") == report
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "scores.nc"), scores)

    (tmp_path / "report.md").write_text("my notes")
    assert main(command) == 1
    assert "already holds 'report.md'" in capsys.readouterr().err
    assert (tmp_path / "report.md").read_text() == "my notes"

    assert main([*command, "--seed", "1"]) == 1
    assert "other settings (seed)" in capsys.readouterr().err


def test_the_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--forecasts", "2"]) == 0
    scores = xr.load_dataset(tmp_path / "scores.nc").sel(scheme="SPBV", lead=1.5).squeeze()
    assert re.search(
        rf"SPBV +{scores.dimension:.2f} .* {scores.crps:.2f}\n", capsys.readouterr().out
    )
    assert (tmp_path / "demo.png").stat().st_size > 5000


@pytest.mark.parametrize("command", ["demo", "reproduce"])
def test_an_unwritable_folder_is_refused_at_once(command, tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main([command, "--out", str(tmp_path / "file" / "out")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "Cannot write there" in line
