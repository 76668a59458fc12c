"""Write the files of one breeding cycle: each whole, and none before all are ready."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import xarray as xr

from .._space.checks import listing
from .._space.errors import warn
from . import whole
from .inputs import AnalysisFile
from .restart import packing_holds, write_like

VECTORS = "vectors.nc"
_OURS = re.compile(r"(member|ensemble)_\d+\.nc|spbv\.nc|vectors\.nc")


def _earlier(out: Path) -> list[Path]:
    return [path for path in out.iterdir() if _OURS.fullmatch(path.name)]


def check_folder(out: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    """Make sure that writing to ``out`` can work, and will destroy nothing."""
    whole.make_folder(out)
    for path in _earlier(out):
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise ValueError(f"{path} is an input, and would be overwritten. Use another --out.")
    if (out / VECTORS).exists() and not overwrite:
        raise ValueError(f"{out} holds a finished cycle. Use another --out, or pass --overwrite.")


def write_cycle(
    out: Path,
    analysis: AnalysisFile,
    states: Mapping[str, xr.Dataset],
    vectors: Mapping[str, xr.Dataset],
) -> None:
    """Write ``<prefix>_000.nc`` and so on for each set of states, and then the vectors."""
    names = analysis.layout.names
    unpack = [
        name
        for name in names
        if not all(
            packing_holds(analysis.state[name], members[name]) for members in states.values()
        )
    ]
    if unpack:
        warn(f"The packing of {listing(unpack)} cannot hold the perturbations; writing floats.")
    for pattern in ("member_*", "ensemble_*", "spbv.nc.*", f"{VECTORS}.*"):
        whole.remove_partial_files(out, pattern)
    with ExitStack() as stack:
        ready = {}
        for prefix, members in states.items():
            for number in range(members.sizes["member"]):
                state, target = members.isel(member=number), out / f"{prefix}_{number:03}.nc"
                values = {
                    name: state.variables[name].set_dims(analysis.whole[name].sizes).values
                    for name in names
                }
                ready[target] = stack.enter_context(whole.partial_file(target))
                with whole.writing(target, analysis.whole.nbytes):
                    write_like(analysis.path, ready[target], values, unpack)
        for name in sorted(vectors, key=lambda name: name == VECTORS):  # last: it marks the end
            ready[out / name] = stack.enter_context(whole.partial_file(out / name))
            whole.write_netcdf(vectors[name], ready[out / name], out / name)
        # A kill from here on must leave neither a marker nor a mix of two cycles.
        for path in sorted(_earlier(out), key=lambda path: path.name != VECTORS):
            path.unlink()
        for target, partial in ready.items():
            whole.publish(partial, target)
