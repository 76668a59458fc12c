"""One lock keeps commands and experiments out of each other's folders."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from xbred._files import lock
from xbred._files.record import claim_outputs
from xbred.experiment._resuming import claim

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs flock")

CLAIMS = {
    "command": lambda folder: claim_outputs(folder, "cycle", overwrite=False),
    "experiment": lambda folder: claim(folder, {}),
}


def take_in_another_thread(kind, folder):
    def take():
        with CLAIMS[kind](folder):
            pass

    with ThreadPoolExecutor(1) as pool:
        pool.submit(take).result()


@pytest.mark.parametrize("first", CLAIMS)
@pytest.mark.parametrize("second", CLAIMS)
def test_a_folder_has_one_holder(first, second, tmp_path):
    with CLAIMS[first](tmp_path), pytest.raises(ValueError, match="in use by another run"):
        take_in_another_thread(second, tmp_path)
    take_in_another_thread(second, tmp_path)


def test_the_holder_may_take_it_again_and_still_holds_it_afterwards(tmp_path):
    with CLAIMS["experiment"](tmp_path):
        with CLAIMS["command"](tmp_path):
            pass
        with pytest.raises(ValueError, match="in use"):
            take_in_another_thread("command", tmp_path)


def test_a_kill_releases_the_folder_and_leaves_no_file(tmp_path):
    # The module is run as a file, which spares the new process the import of xbred.
    code = (
        "import pathlib, runpy, sys\n"
        "with runpy.run_path(sys.argv[1])['locked'](pathlib.Path(sys.argv[2])):\n"
        "    print(flush=True); input()"
    )
    command = [sys.executable, "-c", code, Path(lock.__file__), tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="in use"):
            take_in_another_thread("command", tmp_path)
        holder.kill()
    take_in_another_thread("command", tmp_path)
    assert not os.listdir(tmp_path)
