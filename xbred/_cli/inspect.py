"""``xbred inspect``."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from .._common.checks import listing
from .._conventions.families import find_convention
from .._files.inputs import Reading
from .._files.reading import group_names, is_grib, open_netcdf, open_undecoded
from .._metadata.variables import Variables
from .._report.findings import report
from .._report.lines import Section, unknown
from .._report.render import as_text
from . import reading

_LARGE = 2**21  # A variable with more values than this is not read.


def define(parser: ArgumentParser) -> None:
    """Add the arguments of ``xbred inspect``."""
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="a NetCDF file, or GRIB if cfgrib is installed"
    )
    reading.define(parser)
    parser.set_defaults(run=_run)


@contextmanager
def _opened(path: Path, group: str | None) -> Iterator[list[xr.Dataset]]:
    """The content of a file. GRIB messages on several kinds of level make several Datasets."""
    with ExitStack() as stack:
        if path.is_file() and is_grib(path) and find_spec("cfgrib"):
            import cfgrib  # type: ignore[import-untyped]

            # An empty index path keeps cfgrib from writing beside the file.
            options: dict[str, Any] = {"indexpath": "", "decode_timedelta": True}
            try:
                parts = [xr.open_dataset(path, engine="cfgrib", errors="raise", **options)]
            except cfgrib.DatasetBuildError:
                parts = cfgrib.open_datasets(str(path), {"indexpath": ""}, decode_timedelta=True)
            yield [stack.enter_context(part) for part in parts]
        else:
            try:
                data = stack.enter_context(open_netcdf(path, group))
            except Exception as error:
                # A file that does not open at all raises its error again here.
                data = stack.enter_context(open_undecoded(path, group))
                print(f"{path} is described as it is stored, since decoding it failed: {error}")
            yield [data]


def _lazily(data: xr.Dataset) -> xr.Dataset:
    """Put what is large on dask, so that standardizing reads none of it."""
    large = {name: item.chunk() for name, item in data.variables.items() if item.size > _LARGE}
    coords = {name: large.pop(name) for name in data.coords if name in large}
    return data.assign(large).assign_coords(coords)


def _as_cycle_reads(data: xr.Dataset, how: Reading, path: Path) -> xr.Dataset:
    """The data standardized as ``xbred cycle`` would, or as it is if that would add nothing."""
    convention = find_convention(data, how.convention)
    state = convention.value.state_of(data) if convention else how.default_state(_lazily(data))
    has_flags = how.grids or how.masks or how.standard_names or how.convention
    if convention or has_flags or set(state or ()) != set(Variables.of(data).state):
        return how.standardized(_lazily(data), path)
    return data


def _report(data: xr.Dataset, how: Reading, path: Path) -> list[Section]:
    """The report on a file. One that cannot be standardized is described as it is stored."""
    try:
        return report(_as_cycle_reads(data, how, path))
    except Exception as error:
        if how.grids or how.masks or how.standard_names:
            raise  # the flags may be at fault, and the file is described without them
        # The hint to standardize would be no remedy here, since that is what has failed.
        sections = [section for section in report(data) if section.title != "Model"]
        title = "Described as it is stored, since xbred cycle could not read it"
        return [*sections, Section(title, [unknown("standard form", error)])]


def _run(options: Namespace) -> None:
    how, path = reading.reading_of(options), options.file
    with _opened(path, options.group) as parts:
        for data in parts:
            print(as_text(_report(data, how, path), options.wording))
        if not any(data.data_vars for data in parts) and (groups := group_names(path)):
            print(f"Its variables are in groups. Pass --group, one of {listing(groups)}.")
