"""``xbred inspect``."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import xarray as xr

from .._files.reading import is_grib, open_netcdf
from .._report.findings import report
from .._report.render import as_text


def define(parser: ArgumentParser) -> None:
    """Add the arguments of ``xbred inspect``."""
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="a NetCDF file, or GRIB if cfgrib is installed"
    )
    parser.set_defaults(run=_run)


@contextmanager
def _opened(path: Path) -> Iterator[xr.Dataset]:
    if path.is_file() and is_grib(path) and find_spec("cfgrib"):
        # An empty index path keeps cfgrib from writing beside the file.
        with xr.open_dataset(path, engine="cfgrib", indexpath="", decode_timedelta=True) as data:
            yield data
    else:
        with open_netcdf(path) as data:
            yield data


def _run(options: Namespace) -> None:
    with _opened(options.file) as data:
        print(as_text(report(data)))
