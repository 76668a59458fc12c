"""``xbred inspect``."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import xarray as xr

from .._common.checks import listing
from .._conventions.families import find_convention
from .._files.reading import group_names, is_grib, open_netcdf
from .._labels.variables import Variables
from .._report.findings import report
from .._report.render import as_text
from . import reading
from .wording import in_flags

_LARGE = 2**21  # values


def define(parser: ArgumentParser) -> None:
    """Add the arguments of ``xbred inspect``."""
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="a NetCDF file, or GRIB if cfgrib is installed"
    )
    reading.define(parser)
    parser.set_defaults(run=_run)


@contextmanager
def _opened(path: Path, group: str | None) -> Iterator[xr.Dataset]:
    if path.is_file() and is_grib(path) and find_spec("cfgrib"):
        # An empty index path keeps cfgrib from writing beside the file.
        with xr.open_dataset(path, engine="cfgrib", indexpath="", decode_timedelta=True) as data:
            yield data
    else:
        with open_netcdf(path, group) as data:
            yield data


def _lazily(data: xr.Dataset) -> xr.Dataset:
    """Put what is large on dask, so that standardizing reads none of it."""
    large = {name: item.chunk() for name, item in data.variables.items() if item.size > _LARGE}
    coords = {name: large.pop(name) for name in data.coords if name in large}
    return data.assign(large).assign_coords(coords)


def _run(options: Namespace) -> None:
    how, path = reading.reading_of(options), options.file
    with _opened(path, options.group) as data:
        found = find_convention(data, how.convention)
        state = found.value.state_of(data) if found else how.default_state(_lazily(data))
        told = how.grids or how.masks or how.standard_names or how.convention
        if found or told or set(state or ()) != set(Variables.of(data).state):
            data = how.standardized(_lazily(data), path)
        print(as_text(report(data), in_flags))
        if not data.variables and (groups := group_names(path)):
            print(f"Its variables are in groups. Pass --group, one of {listing(groups)}.")
