"""Do a piece of work with the program, in a process that is to be killed.

    python -m tests.programs.victim WORK OUT [FIRST STRIDE alone|all]

WORK is a verb, or ``command`` for ``xbred breed``. With the further arguments the work is begun
again and again, in the folders OUT-FIRST, OUT-(FIRST + STRIDE) and so on, until it ends. Each
time it dies by SIGKILL, alone or with all its processes, before the change to the disk of that
number.
"""

import itertools
import os
import shlex
import signal
import sys
from contextlib import suppress

import psutil

import xbred
from tests.programs.cases import COMMAND
from tests.programs.verbs import VERBS
from xbred._cli import main

CHANGES = ("os.rename", "os.remove", "os.rmdir", "os.mkdir", "subprocess.Popen")
FLAGS = "--start start.nc --every 0.05 --cycles 2 --members 1 --delta 0.1 --noise 0.1 --seed 0"


def work(name, out):
    if name == "command":
        assert main(["breed", "--run", COMMAND, "--out", out, *shlex.split(FLAGS)]) == 0
        return None
    model = xbred.models.from_command(COMMAND, files="start.nc", folder=f"{out}/runs")
    return VERBS[name](model, **({"folder": f"{out}/pieces"} if name == "hindcast" else {}))


def kill(process, with_children):
    family = [*(process.children(recursive=True) if with_children else ()), process]
    # All are stopped first, so that none sees another die.
    for number in (signal.SIGSTOP, signal.SIGKILL):
        for member in family:
            if member.pid != os.getpid() or number == signal.SIGKILL:
                with suppress(psutil.NoSuchProcess):
                    member.send_signal(number)


def die_at(moment, out, with_children):
    count = itertools.count(1)

    def hook(event, arguments):
        if event in CHANGES and out in str(arguments[:2]) and next(count) == moment:
            kill(psutil.Process(), with_children)

    sys.addaudithook(hook)


def die_again_and_again(name, out, first, stride, who):
    """Each try is a fork, which spares it the imports."""
    import dask.array  # noqa: F401
    import netCDF4  # noqa: F401

    for moment in itertools.count(int(first), int(stride)):
        folder = f"{out}-{moment}"
        if not (child := os.fork()):
            os.environ["L96_CALLS"] = os.path.abspath(f"{folder}.log")
            die_at(moment, folder, who == "all")
            work(name, folder)
            os._exit(0)
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(code)


if __name__ == "__main__":
    (work if len(sys.argv) == 3 else die_again_and_again)(*sys.argv[1:])
