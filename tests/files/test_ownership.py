"""Commands remove and replace only what they can prove they wrote."""

import hashlib
import itertools
import json
import os
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.samples import ROOT, globe
from xbred._cli import main
from xbred._files.record import claim_outputs
from xbred.experiment._resuming import claim

OUT, RECORD = Path("out"), ".xbred-files.json"
RELEASED = ROOT / "tests/product/stored/format-1/cycle"

pytestmark = pytest.mark.filterwarnings("default::xbred.XbredWarning")


@pytest.fixture(autouse=True)
def _analysis(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    globe(step=60).to_netcdf("analysis.nc")
    OUT.mkdir()


def cycle(members, *more, seed=1):
    files = ["--analysis", "analysis.nc", "--out", str(OUT)]
    return main(
        ["cycle", *files, *f"--cold-start {members} --delta 1 --seed {seed}".split(), *more]
    )


def contents():
    return {
        path.name: path.read_bytes()
        for path in OUT.iterdir()
        if path.is_file() and path.name != RECORD
    }


def states():
    return {path.name: xr.load_dataset(path) for path in OUT.glob("[!.]*")}


def plant(*names):
    for name in names:
        (OUT / name).write_text(f"my {name}")
    return {name: f"my {name}".encode() for name in names}


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_files_of_the_user_stay(flags, capsys):
    mine = plant("ensemble_20240101.nc", "member_1.nc", "member_017.nc", "spbv.nc", ".a.partial")
    assert cycle(2, *flags) == 0
    assert "'member_017.nc', 'member_1.nc': no part of this cycle" in capsys.readouterr().err
    assert cycle(1, "--overwrite") == 0
    assert mine.items() <= contents().items()
    assert set(contents()) == {*mine, "member_000.nc", "vectors.nc"}


def test_a_file_that_only_looks_unfinished_stays():
    mine = plant(".notes.20240101.partial", f".member_000.nc.{'0' * 20}.partial")
    assert cycle(1) == 0
    assert mine.items() <= contents().items()


@pytest.mark.parametrize("name", ["member_001.nc", "vectors.nc", "ensemble_003.nc"])
def test_a_taken_name_needs_overwrite(name, capsys):
    mine = plant(name)
    assert cycle(2, "--pairs") == 1
    assert f"already holds '{name}'" in capsys.readouterr().err
    assert contents() == mine
    assert cycle(2, "--pairs", "--overwrite") == 0
    assert "u" in states()[name]


def test_a_link_takes_its_name_and_its_target_stays():
    (OUT / "member_000.nc").symlink_to("../elsewhere")
    assert cycle(1) == 1
    Path("elsewhere").write_text("mine")
    assert cycle(1, "--overwrite") == 0
    assert Path("elsewhere").read_text() == "mine"


def test_a_member_that_changed_since_is_the_users():
    cycle(3)
    mine = plant("member_002.nc")
    assert cycle(1, "--overwrite") == 0
    assert set(contents()) == {*mine, "member_000.nc", "vectors.nc"}


@pytest.mark.parametrize("record", ["", "[1]", '{"cycle": 3}'])
def test_a_damaged_record_proves_nothing(record):
    mine = plant("member_000.nc")
    (OUT / RECORD).write_text(record)
    assert cycle(1) == 1
    assert mine.items() <= contents().items()


def test_the_record_is_no_file_where_the_folder_can_hold_it():
    try:
        os.setxattr(OUT, "user.probe", b"")
    except (AttributeError, OSError):
        pytest.skip("needs extended attributes")
    cycle(2)
    assert sorted(os.listdir(OUT)) == ["member_000.nc", "member_001.nc", "vectors.nc"]
    (OUT / "vectors.nc").unlink()  # without which no content could show whose the members are
    assert cycle(1) == 0
    assert sorted(os.listdir(OUT)) == ["member_000.nc", "vectors.nc"]


def test_a_record_reaches_no_further_than_its_folder(monkeypatch):
    monkeypatch.delattr(os, "setxattr", raising=False)
    cycle(1)
    record = json.loads((OUT / RECORD).read_text())
    record["cycle"]["../kept.nc"] = record["cycle"]["member_000.nc"]
    (OUT / RECORD).write_text(json.dumps(record))
    shutil.copy(OUT / "member_000.nc", "kept.nc")
    assert cycle(1, "--overwrite") == 0
    assert Path("kept.nc").exists()


@pytest.mark.parametrize("replaced", [[], ["member_002.nc"], ["member_000.nc", "ensemble_004.nc"]])
def test_a_cycle_of_the_release_is_recognised_by_its_content(replaced, capsys):
    shutil.copytree(RELEASED, OUT, dirs_exist_ok=True)
    for name in (*replaced, "member_003.nc"):
        globe(5, step=60).to_netcdf(OUT / name)
    assert cycle(1) == 1
    assert "holds a finished cycle" in capsys.readouterr().err
    assert cycle(1, "--overwrite") == 0
    assert set(states()) == {*replaced, "member_003.nc", "member_000.nc", "vectors.nc"}


def copy_without_record(*, seal=True):
    """Put in the folder's place a copy that has nothing but the bytes of its NetCDF files."""
    files = contents()
    shutil.rmtree(OUT)
    OUT.mkdir()
    for name, content in files.items():
        (OUT / name).write_bytes(content)
    if not seal:
        with netCDF4.Dataset(OUT / "vectors.nc", "r+") as file:  # Closing cuts the digests off.
            file.delncattr("xbred_seal")


def edit(name, how):
    with netCDF4.Dataset(OUT / name, "r+") as file:
        if how == "attribute":
            file.note = "mine"
        elif how == "variable":
            file.createVariable("mine", "f8", ("lat",))[:] = 1
        elif how == "coordinate":
            file["lat"][0] += 1
        else:
            file["u"][..., 1, 1] += 1e-12


EDITS = ["attribute", "variable", "coordinate", "value"]


@pytest.mark.parametrize("how", EDITS)
def test_the_proof_goes_with_a_copy(how, capsys):
    cycle(3)
    for name in ("member_000.nc", "member_002.nc"):  # Only a digest can now prove the third.
        edit(name, how)
    copy_without_record()
    assert cycle(1) == 1
    assert "holds a finished cycle" in capsys.readouterr().err
    assert cycle(1, "--overwrite") == 0
    assert set(contents()) == {"member_000.nc", "member_002.nc", "vectors.nc"}


@pytest.mark.parametrize("copied", [False, True])
def test_one_edit_to_every_file_of_a_cycle_is_kept(copied):
    cycle(3)
    if copied:
        copy_without_record()
    for name in contents():
        edit(name, "attribute")
    assert cycle(1, "--overwrite") == 0
    assert {"member_001.nc", "member_002.nc"} <= set(contents())


def test_the_content_of_a_release_does_not_overrule_its_record():
    shutil.copytree(RELEASED, OUT, dirs_exist_ok=True)
    record = {name: [hashlib.sha256(content).hexdigest()] for name, content in contents().items()}
    (OUT / RECORD).write_text(json.dumps({"cycle": record}))
    for name in record:
        edit(name, "attribute")
    assert cycle(1, "--overwrite") == 0
    assert set(contents()) == set(record)


def test_a_file_that_is_edited_while_a_command_runs_stays():
    def publish(outputs, name):
        outputs.stage_bytes(name, b"result")
        outputs.publish()

    with claim_outputs(OUT, "demo", overwrite=False) as outputs:
        publish(outputs, "old")
    with claim_outputs(OUT, "demo", overwrite=False) as outputs:
        mine = plant("old")
        publish(outputs, "new")
    assert contents() == mine | {"new": b"result"}


def test_vectors_that_are_saved_anew_carry_no_proof():
    cycle(2)
    plant("member_000.nc")  # Only a digest can now prove the other.
    digest = hashlib.sha256(contents()["member_001.nc"]).hexdigest().encode()
    assert digest in contents()["vectors.nc"]
    copy_without_record()
    xr.load_dataset(OUT / "vectors.nc").to_netcdf(OUT / "vectors.nc")
    assert digest not in contents()["vectors.nc"]
    assert cycle(1, "--overwrite") == 0
    assert "member_001.nc" in contents()


def test_sealed_vectors_prove_themselves_only_while_unchanged(capsys):
    cycle(1)
    copy_without_record()
    value = xr.load_dataset(OUT / "vectors.nc").u.values.flat[0]
    changed = contents()["vectors.nc"].replace(value.tobytes(), (2 * value).tobytes())
    (OUT / "vectors.nc").write_bytes(changed)
    assert cycle(1) == 1
    assert "already holds 'vectors.nc'" in capsys.readouterr().err


@pytest.mark.parametrize("how", EDITS)
@pytest.mark.parametrize("name", ["member_002.nc", "spbv.nc"])
def test_an_edited_file_of_the_release_stays(name, how):
    shutil.copytree(RELEASED, OUT, dirs_exist_ok=True)
    edit(name, how)
    mine = contents()[name]
    assert cycle(1, "--overwrite") == 0
    assert contents()[name] == mine
    if name != "spbv.nc":
        assert set(contents()) == {name, "member_000.nc", "vectors.nc"}


def test_states_of_the_release_that_the_user_clipped_stay():
    shutil.copytree(RELEASED, OUT, dirs_exist_ok=True)
    clipped = {"member_001.nc", "member_002.nc"}
    for name in clipped:
        with netCDF4.Dataset(OUT / name, "r+") as file:
            file["v"][:] = file["v"][:].clip(0, None)
    assert cycle(1, "--overwrite") == 0
    assert set(contents()) == {*clipped, "member_000.nc", "vectors.nc"}


@pytest.mark.parametrize("spared", [{"member_000.nc"}, set()])
def test_an_addition_to_most_states_of_the_release_is_no_proof(spared):
    shutil.copytree(RELEASED, OUT, dirs_exist_ok=True)
    edited = {name for name in contents() if "_" in name} - spared
    for name in edited:
        edit(name, "attribute")
    assert cycle(1, "--overwrite") == 0
    assert edited <= set(contents())


@pytest.mark.parametrize(
    "encoding",
    [{"dtype": "f4", "zlib": True}, {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32767}],
)
def test_states_without_a_seal_are_proven_in_any_storage(encoding):
    data = globe(land=True, step=60)
    data["v"] *= np.logspace(-9, 0, data.sizes["lon"])  # Sums round most of such values away.
    data.to_netcdf("analysis.nc", encoding={"u": encoding})
    cycle(3, "--pairs", "--bounds", "u=-1:1")
    copy_without_record(seal=False)
    assert cycle(1, "--overwrite") == 0
    assert set(contents()) == {"member_000.nc", "vectors.nc"}


def killed_at(step, command):
    """Run a command in a child that dies before its ``step``-th change to the disk."""
    if not (child := os.fork()):
        steps = itertools.count()

        def dying(original):
            return lambda *a, **k: os._exit(9) if next(steps) == step else original(*a, **k)

        for name in ("fsync", "replace", "unlink"):
            setattr(os, name, dying(getattr(os, name)))
        os._exit(command())
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9


def is_part(found, cycle):
    return all(name in cycle and cycle[name].identical(found[name]) for name in found)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize(
    "before",
    [
        "a cycle",
        "nothing",
        "a cycle of the release",
    ],
)
@pytest.mark.slow
def test_a_kill_at_every_step_of_publishing(before):
    flags = [] if before == "nothing" else ["--overwrite"]
    cycle(2, seed=2)
    new = states()
    shutil.rmtree(OUT)
    if before == "a cycle":
        cycle(3)
    elif flags:
        shutil.copytree(RELEASED, OUT)
    OUT.mkdir(exist_ok=True)
    old = states()
    shutil.copytree(OUT, "start")
    for step in itertools.count():
        shutil.rmtree(OUT)
        shutil.copytree("start", OUT)
        if not killed_at(step, lambda: cycle(2, *flags, seed=2)):
            break
        found = states()
        (source,) = [c for c in (old, new) if is_part(found, c)][:1]
        finished = "vectors.nc" in found
        assert not finished or set(found) == set(source)
        assert cycle(2, *flags, seed=2) == int(finished and not flags)
        assert set(contents()) == set(new)
        assert is_part(states(), new)
    assert step > 12


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
def test_two_commands_do_not_share_a_folder(capsys):
    import fcntl

    descriptor = os.open(OUT, os.O_RDONLY)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    assert cycle(1) == 1
    assert "in use by another" in capsys.readouterr().err
    os.close(descriptor)
    assert cycle(1) == 0


@pytest.mark.slow
def test_the_demo_replaces_only_its_own_files(capsys):
    demo = ["demo", "--out", str(OUT), "--forecasts", "1"]
    mine = plant("scores.nc")
    assert main(demo) == 1
    assert "already holds 'scores.nc'" in capsys.readouterr().err
    assert contents() == mine
    assert main([*demo, "--overwrite"]) == 0
    (OUT / RECORD).unlink()  # as the release left it
    assert main(demo) == 0
    plant("demo.png")
    assert main(demo) == 1


def test_every_edit_of_a_piece_is_set_aside():
    piece, edits = xr.Dataset({"score": 1.0}), {b"first edit", b"second edit"}
    with claim(OUT, {}) as folder:
        folder["piece"] = piece
        for content in edits:
            next(OUT.glob("pieces/*")).write_bytes(content)
            assert "piece" not in folder
            folder["piece"] = piece
        assert folder["piece"].identical(piece)
    assert {path.read_bytes() for path in OUT.glob("damaged/*")} == edits
