"""Publish a command's files, removing and replacing only those that it provably wrote.

The proof is ``.xbred-files.json`` in the folder: ``{command: {name: [SHA-256, ...]}}``. A name has
two digests only while new files are taking the place of old ones. The record of a finished set may
move into an extended attribute of the folder; the file, if there is one, is the newer. Copies lose
such attributes, so that set also has its digests in a seal on its last file.
"""

import hashlib
import json
import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from threading import Event
from typing import Any

import xarray as xr

from .._common.checks import listing
from .._common.messages import Argument
from .._kernels.hashing import digest, file_blocks
from . import atomic
from .lock import locked
from .seal import SEAL_NOTICE, append_seal, read_seal

RECORD, _ATTRIBUTE = ".xbred-files.json", "user.xbred.files"

_OUT, _OVERWRITE = Argument("out", text="folder"), Argument("overwrite", text="overwrite=True")
_ELSEWHERE = "another " + _OUT + "."
ELSEWHERE_OR_OVERWRITE = "Use another " + _OUT + ", or pass " + _OVERWRITE + "."

Digests = dict[str, list[str]]


def file_digest(path: Path) -> str | None:
    """The SHA-256 of a plain file. xbred writes no links, so a link has none."""
    if path.is_symlink() or not path.is_file():
        return None
    return digest(file_blocks(path))


def _settled(path: Path, stop: Event) -> Any:
    """Flush a file, and return its running hash. It gives up once ``stop`` is set."""
    running = hashlib.sha256()
    for block in file_blocks(path):
        if stop.is_set():
            raise InterruptedError
        running.update(block)
    atomic.flush(path)
    return running


def _record_text(folder: Path) -> str:
    """The record as JSON, from its file, or else from the folder's extended attribute."""
    with suppress(FileNotFoundError):
        return (folder / RECORD).read_text(encoding="utf-8-sig")
    with suppress(AttributeError, OSError, zlib.error):
        return zlib.decompress(os.getxattr(folder, _ATTRIBUTE)).decode()
    return "{}"


def _read_record(folder: Path) -> dict[str, Digests]:
    try:
        stored = json.loads(_record_text(folder))
        return {
            command: {name: list(digests) for name, digests in files.items()}
            for command, files in stored.items()
        }
    except (ValueError, TypeError, AttributeError):
        return {}  # a damaged record proves nothing


class Outputs:
    """The files of one command in one folder. Get it from `claim_outputs`."""

    def __init__(
        self, folder: Path, command: str, overwrite: bool, sealed: str | None, cleanup: ExitStack
    ) -> None:
        self.folder, self.overwrite = folder, overwrite
        self._command, self._sealed, self._cleanup = command, sealed, cleanup
        self._staged: dict[str, Path] = {}
        self._settling: dict[str, Future[Any]] = {}
        self._background, self._stop = ThreadPoolExecutor(1), Event()
        cleanup.callback(self._stop.set)
        cleanup.callback(self._background.shutdown, wait=False, cancel_futures=True)
        recorded = _read_record(folder).get(command, {})
        for name, in_seal in (read_seal(folder / sealed) if sealed else {}).items():
            recorded.setdefault(name, []).append(in_seal)
        self._recorded = set(recorded)
        # A file is proven if it has a recorded digest now. A name that leads out of the folder is
        # never proven, whatever the record says.
        self._proven = {
            name: current
            for name, digests in recorded.items()
            if (folder / name).resolve().is_relative_to(folder.resolve())
            and (current := file_digest(folder / name))
            and current in digests
        }

    @property
    def ours(self) -> list[str]:
        """The files that the command wrote earlier, and that nobody has changed since."""
        return list(self._proven)

    @property
    def digests(self) -> dict[str, str]:
        """The digest of each of those files."""
        return dict(self._proven)

    @property
    def is_whole(self) -> bool:
        """Whether all files of an earlier call are there, as they are not after a kill."""
        return bool(self._proven) and self._recorded == set(self._proven)

    def adopt(self, names: Iterable[str]) -> None:
        """Count as ours these files, whose content proves that xbred wrote them.

        A recorded digest has the last word, so a file that differs from its own stays the user's.
        """
        self._proven |= {
            name: current
            for name in names
            if name not in self._recorded and (current := file_digest(self.folder / name))
        }

    def check(self, names: Sequence[str], inputs: Sequence[Path] = ()) -> None:
        """Make sure that publishing files of these names will destroy nothing of the user's."""
        for path in (self.folder / name for name in [*names, *self._proven]):
            if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
                raise ValueError(f"{path} is an input, and would be overwritten. Use " + _ELSEWHERE)
            if path.is_dir():
                raise ValueError(f"{path} is a folder. Move it, or use " + _ELSEWHERE)
        taken = [n for n in names if os.path.lexists(self.folder / n) and n not in self._proven]
        if taken and not self.overwrite:
            raise ValueError(
                f"{self.folder} already holds {listing(taken)}, which xbred {self._command} did "
                "not write or which changed since. " + ELSEWHERE_OR_OVERWRITE
            )

    def stage(self, name: str) -> Path:
        """A hidden path to write to, which `publish` renames to ``name``."""
        target = self.folder / name
        target.parent.mkdir(exist_ok=True)
        self._staged[name] = self._cleanup.enter_context(atomic.partial_file(target))
        return self._staged[name]

    def stage_netcdf(self, name: str, data: xr.Dataset) -> Path:
        """`stage` a NetCDF file."""
        if name == self._sealed:
            data = data.assign_attrs(SEAL_NOTICE)
        atomic.write_netcdf(data, self.stage(name), self.folder / name)
        return self._staged[name]

    def staged(self, name: str) -> Path:
        """The path that `stage` gave."""
        return self._staged[name]

    def settle(self, name: str) -> None:
        """Say that a staged file is complete, so that another core can hash it and flush it."""
        if name not in self._settling:
            self._settling[name] = self._background.submit(_settled, self._staged[name], self._stop)

    def put_last(self, name: str) -> None:
        """Make a staged file the last, whose presence marks a finished set."""
        self._staged[name] = self._staged.pop(name)

    def discard(self, name: str) -> None:
        """Remove a file if it is staged."""
        if staged := self._staged.pop(name, None):
            staged.unlink()

    def stage_bytes(self, name: str, content: bytes) -> None:
        """`stage` any other file."""
        with atomic.writing(self.folder / name, len(content)):
            self.stage(name).write_bytes(content)

    def publish(self) -> None:
        """Put the staged files in place of the earlier ones.

        The file staged last marks a finished set: it goes first and comes last. Whenever this is
        killed, the folder holds no mix of two sets, and the record proves every file in it.
        """
        new = self._seal_and_digest()
        # A command may run for hours, in which the user may have edited what was proven at first.
        self._proven = {
            name: proven
            for name, proven in self._proven.items()
            if file_digest(self.folder / name) == proven
        }
        # A file with the very bytes of its successor needs no record: nothing of it can be lost.
        self._proven |= {
            name: digests[0]
            for name, digests in new.items()
            if not self.overwrite
            and name not in self._proven
            and file_digest(self.folder / name) in digests
        }
        self.check(list(self._staged))
        old = {name: [proven_digest] for name, proven_digest in self._proven.items()}
        # While files change places, the record holds the digests of both the old and the new.
        self._record({name: old.get(name, []) + new.get(name, []) for name in old | new})
        for name in [*reversed(new), *old]:
            (self.folder / name).unlink(missing_ok=True)
        for name, partial in self._staged.items():
            partial.replace(self.folder / name)
        self._record(new)
        self._proven = {name: digests[0] for name, digests in new.items()}

    def _seal_and_digest(self) -> Digests:
        """Append the seal to the file that carries it, and return all staged files' digests."""
        for name in self._staged:
            self.settle(name)
        with atomic.writing(self.folder / next(reversed(self._staged), RECORD), 0):
            running = {name: self._settling[name].result() for name in self._staged}
        digests = {name: running[name].hexdigest() for name in running if name != self._sealed}
        if sealed := self._sealed:
            with atomic.writing(self.folder / sealed, 0):
                digests[sealed] = append_seal(
                    self._staged[sealed], sealed, running[sealed], digests
                )
                atomic.flush(self._staged[sealed])
        return {name: [digests[name]] for name in self._staged}

    def hide_record(self) -> None:
        """Leave no file but those published, where the system has extended attributes with room."""
        with suppress(AttributeError, OSError):
            os.setxattr(self.folder, _ATTRIBUTE, zlib.compress((self.folder / RECORD).read_bytes()))
            (self.folder / RECORD).unlink()

    def _record(self, digests: Digests) -> None:
        """Replace this command's part of the record."""
        record = _read_record(self.folder) | {self._command: digests}
        atomic.save_text(json.dumps(record, indent=1) + "\n", self.folder / RECORD)


@contextmanager
def claim_outputs(
    folder: Path, command: str, *, overwrite: bool, sealed: str | None = None
) -> Iterator[Outputs]:
    """Take a folder for a command's files, creating it if need be.

    ``sealed`` names a NetCDF-4 file among them that is to carry the digests of all.
    """
    atomic.make_folder(folder)
    with locked(folder), ExitStack() as cleanup:
        atomic.remove_partial_files(folder)
        yield Outputs(folder, command, overwrite, sealed, cleanup)
