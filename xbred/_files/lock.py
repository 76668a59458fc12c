"""Keep two runs of xbred from writing to one folder at the same time.

Every command and every experiment takes this one lock. The system holds it for the process, so a
kill releases it. It lies on the folder itself and leaves no file there, because scripts open every
file in the folder of a cycle as NetCDF.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# The folders that are locked now, each with the thread that holds it.
_held: set[tuple[Path, int]] = set()


def _in_use(folder: Path) -> ValueError:
    return ValueError(f"{folder} is in use by another run of xbred. Wait, or use another folder.")


def _lock_folder(folder: Path, releases: ExitStack) -> None:
    """Lock the folder itself, unless the system cannot, as Windows and some file systems cannot."""
    holder = folder.resolve(), threading.get_ident()
    if holder in _held:
        return
    with suppress(ImportError, OSError):
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        releases.callback(os.close, descriptor)  # Closing the descriptor releases the lock.
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _in_use(folder) from None
        _held.add(holder)
        releases.callback(_held.discard, holder)


def _lock_file(path: Path, releases: ExitStack) -> None:
    from filelock import FileLock, Timeout

    try:
        releases.enter_context(FileLock(path, timeout=0))
    except Timeout:
        raise _in_use(path.parent) from None


@contextmanager
def locked(folder: Path, *, also_file: str | None = None) -> Iterator[None]:
    """Hold a folder, or refuse at once if another process or thread holds it.

    The thread that holds a folder may take it again, as ``xbred reproduce`` does: once for its
    pieces, and once for its results.

    A folder that has room for a hidden file names it as ``also_file``. The lock then extends to
    that file, and so holds where a folder cannot be locked, and against the older releases, which
    locked a run folder by its file alone.
    """
    with ExitStack() as releases:
        _lock_folder(folder, releases)
        if also_file:
            _lock_file(folder / also_file, releases)
        yield
