"""Keep xbred's calls of the NetCDF library apart from xarray's, in whatever thread they run."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK


class _LibraryLock:
    """xarray's lock on the NetCDF library, which the thread that holds it may take again.

    xarray takes its lock to read or write values, but not to read a file's description. That is
    safe while files are opened by the main thread only. xbred opens them in dask's tasks, beside
    those of the user's ``to_netcdf``, and so holds the lock throughout. The files that it opens get
    this lock in place of xarray's own, on which the thread would wait for itself.

    Nothing may be computed on dask, and no other file read through xarray, while it is held.
    """

    def __init__(self) -> None:
        self._thread = threading.local()

    def acquire(self, blocking: bool = True) -> bool:
        """Take the lock, and say whether that succeeded."""
        depth = getattr(self._thread, "depth", 0)
        if not depth and not NETCDF4_PYTHON_LOCK.acquire(blocking):
            return False
        self._thread.depth = depth + 1
        return True

    def release(self) -> None:
        """Undo one `acquire`."""
        self._thread.depth -= 1
        if not self._thread.depth:
            NETCDF4_PYTHON_LOCK.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *error: object) -> None:
        self.release()

    @contextmanager
    def released(self) -> Iterator[None]:
        """Undo one `acquire` for a while."""
        self.release()
        try:
            yield
        finally:
            self.acquire()

    def __reduce__(self) -> str:
        # A lazy variable takes its lock to a worker, where this name stands for the worker's own.
        return "LIBRARY_LOCK"


LIBRARY_LOCK = _LibraryLock()
