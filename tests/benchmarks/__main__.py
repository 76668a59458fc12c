import argparse
import os
import platform
from importlib.metadata import version

from . import files, gridded, peers, resources

OWN = {
    task.__name__: task
    for task in (
        resources.start,
        resources.scaling,
        resources.memory,
        gridded.gridded,
        gridded.grids,
        gridded.tenfold,
        gridded.local_dimension,
        gridded.smoothing,
        gridded.shared,
        files.restarts,
        files.large_files,
        files.tenfold_files,
    )
}
AGAINST = [case.__name__ for case in peers.CASES]

parser = argparse.ArgumentParser(prog="python -m tests.benchmarks")
parser.add_argument(
    "cases", nargs="*", help=f"any of {', '.join([*AGAINST, *OWN])}; all by default"
)
cases = parser.parse_args().cases or [*AGAINST, *OWN]
if unknown := set(cases) - {*AGAINST, *OWN}:
    parser.error(f"unknown cases: {', '.join(unknown)}")

libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "xarray"))
print(
    f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {libraries}"
)
if set(cases) & set(AGAINST):
    peers.report(cases)
for name in cases:
    if name in OWN:
        OWN[name]()
