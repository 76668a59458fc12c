"""Write files whole or not at all."""

import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from .._kernels.hashing import digest

# The name of an unfinished file has its target, 8 random digits and 12 check digits.
_PARTIAL = re.compile(r"\.(?P<target>.+)\.(?P<token>[0-9a-f]{8})[0-9a-f]{12}\.partial")


def _partial_name(target: str, token: str) -> str:
    """A hidden name with check digits, which prove that xbred chose it.

    A file that is cut off by a kill has no content to prove itself by, and other programs name
    their unfinished files in much the same way.
    """
    check = digest(f"xbred {target} {token}")[:12]
    return f".{target}.{token}{check}.partial"


def make_folder(folder: Path) -> None:
    """Create a folder, and make sure now that files can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with partial_file(folder / "probe") as probe:
            probe.write_bytes(b"x")
    except OSError as error:
        raise OSError(error.errno, f"Cannot write there: {error.strerror}", str(folder)) from None


@contextmanager
def partial_file(target: Path) -> Iterator[Path]:
    """A hidden path beside ``target``, removed afterwards unless it has been renamed."""
    partial = target.with_name(_partial_name(target.name, uuid.uuid4().hex[:8]))
    try:
        yield partial
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    """Remove what a killed writer left under the names that `partial_file` makes."""
    for path in folder.iterdir():
        parts = _PARTIAL.fullmatch(path.name)
        if parts and path.name == _partial_name(parts["target"], parts["token"]):
            path.unlink(missing_ok=True)


@contextmanager
def writing(target: Path, size: int) -> Iterator[None]:
    """Report a failure to write about ``size`` bytes with its true cause and ``target``."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        # The NetCDF library reports a full disk as a mere "HDF error" or "Permission denied".
        full = shutil.disk_usage(target.parent).free < size + 2**16
        reason = os.strerror(errno.ENOSPC) if full else f"Cannot write ({error})"
        raise OSError(errno.ENOSPC if full else errno.EIO, reason, str(target)) from None


def write_netcdf(data: xr.Dataset, partial: Path, target: Path) -> None:
    """Write to ``partial``, with errors that speak of ``target``."""
    with writing(target, data.nbytes):
        data.to_netcdf(partial, engine="netcdf4")


def flush(path: Path) -> None:
    """Wait until a file's bytes are safely on disk."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def publish(partial: Path, target: Path) -> None:
    """Give a finished file its name, once its bytes are safely on disk."""
    flush(partial)
    partial.replace(target)


def save_text(text: str, target: Path) -> None:
    """Write a text file whole or not at all."""
    with partial_file(target) as partial:
        with writing(target, len(text)):
            partial.write_text(text, encoding="utf-8")
        publish(partial, target)
