"""A run folder: the settings, and one file for each finished piece.

Format 1::

    settings.json               {"format": 1, "xbred": version, "settings": {...}}
    pieces/<name>.<digest>.nc   digest: the first 16 hex digits of the file's SHA-256
    damaged/                    pieces that no longer had their digest; never read, may be absent
    .evidence.json              {"xbred": version, "fingerprint": digest, "trial": [...],
                                 "probe": [...], "untraced": bool}; the file, and any key, may be
                                absent
    .lock                       locked while a run works here; empty
"""

import dataclasses
import inspect
import json
import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._files import atomic
from .._files.lock import locked
from .._files.reading import read_netcdf
from .._kernels.hashing import short_digest
from .._metadata.attributes import as_attribute
from .._version import __version__

FORMAT = 1
_SETTINGS, _EVIDENCE, _LOCK = "settings.json", ".evidence.json", ".lock"
_log = logging.getLogger("xbred")
_netcdf_lock = threading.Lock()  # the NetCDF library is not thread-safe


def recorded(value: Any) -> Any:
    """A setting as JSON. Of a function it shows only the name and the source.

    Run folders hold what this returns, so the names of the dataclasses and fields that reach it
    must not change, but for leading underscores.
    """
    if isinstance(value, xr.Dataset):
        return {str(name): recorded(value[name]) for name in value.data_vars}
    if isinstance(value, xr.DataArray):
        return (
            f"{dict(value.sizes)} {short_digest(np.ascontiguousarray(value).astype(str).tobytes())}"
        )
    if dataclasses.is_dataclass(value):
        # Leaving out defaults keeps old folders valid when a later version adds a setting.
        fields = ((f, getattr(value, f.name)) for f in dataclasses.fields(value))
        changed = {
            f.name.lstrip("_"): recorded(item)
            for f, item in fields
            if recorded(item) != recorded(f.default)
        }
        return {"type": type(value).__name__.lstrip("_")} | changed
    if isinstance(value, Mapping):
        return {str(key): recorded(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fiub":
        return value.tolist()
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [recorded(item) for item in value]
    if isinstance(value, int | float | str | None):
        return value
    if callable(value):
        with suppress(OSError, TypeError):
            return f"{as_attribute(value)} {short_digest(inspect.getsource(value).encode())}"
    return as_attribute(value)


def read_settings(path: Path) -> dict[str, Any]:
    """The settings of a run folder, whose format must be known."""
    try:
        stored = json.loads((path / _SETTINGS).read_text(encoding="utf-8-sig"))
        version, settings = int(stored["format"]), dict(stored["settings"])
    except FileNotFoundError:
        raise ValueError(f"{path} is no run folder: it has no {_SETTINGS}.") from None
    except (ValueError, KeyError, TypeError):
        raise ValueError(
            f"{path / _SETTINGS} is damaged. Restore it, or use a new folder."
        ) from None
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, and this xbred knows {FORMAT}. Upgrade it.")
    return settings


class RunFolder:
    """The pieces in a run folder."""

    def __init__(self, path: Path) -> None:
        self.path, self._pieces = path, path / "pieces"

    @property
    def evidence(self) -> dict[str, Any]:
        """What is known of the code and data behind the pieces; see `_resuming`."""
        try:
            return dict(json.loads((self.path / _EVIDENCE).read_text(encoding="utf-8-sig")))
        except (FileNotFoundError, ValueError, TypeError):
            return {}

    @evidence.setter
    def evidence(self, evidence: dict[str, Any]) -> None:
        atomic.save_text(json.dumps(evidence) + "\n", self.path / _EVIDENCE)

    @property
    def is_empty(self) -> bool:
        """Whether it has no piece yet."""
        return not self._files("*")

    def prepare(self) -> None:
        """Make room for pieces, and remove what a killed run left half written."""
        atomic.make_folder(self._pieces)
        for folder in (self.path, self._pieces):
            atomic.remove_partial_files(folder)

    def _files(self, name: str) -> list[Path]:
        """The files of the pieces that match a name or pattern, whether sound or not."""
        return list(self._pieces.glob(f"{name}.{'[0-9a-f]' * 16}.nc"))

    def _find(self, name: str) -> Path | None:
        """The file of a piece, if it still has the digest in its name."""
        for path in self._files(name):
            if path.name == f"{name}.{short_digest(path.read_bytes())}.nc":
                return path
        return None

    def _set_aside(self, piece: Path) -> None:
        """Keep a piece that is being replaced, since damage cannot be told from a user's edit."""
        folder = self.path / "damaged"
        atomic.make_folder(folder)
        # With its present digest in the name, it can replace only a file of the same bytes.
        kept = piece.replace(folder / f"{piece.stem}.{short_digest(piece.read_bytes())}.nc")
        _log.warning("%s was damaged or edited. It is recomputed, and kept as %s.", piece, kept)

    def __contains__(self, name: str) -> bool:
        return self._find(name) is not None

    def __getitem__(self, name: str) -> xr.Dataset:
        if (path := self._find(name)) is None:
            raise ValueError(
                f"The piece {name!r} in {self._pieces} is missing or damaged. Run the experiment "
                "again with this folder to complete it."
            )
        with _netcdf_lock:
            return read_netcdf(path)

    def __setitem__(self, name: str, piece: xr.Dataset) -> None:
        target = self._pieces / f"{name}.nc"
        with _netcdf_lock, atomic.partial_file(target) as partial:
            atomic.write_netcdf(piece, partial, target)
            for earlier in self._files(name):
                self._set_aside(earlier)
            atomic.publish(partial, target.with_suffix(f".{short_digest(partial.read_bytes())}.nc"))


@contextmanager
def open_for_writing(path: Path, settings: Mapping[str, Any]) -> Iterator[RunFolder]:
    """Lock a run folder. A new one is created with these `recorded` settings.

    Runs take their folder through `_resuming.claim`, which also compares the settings.
    """
    atomic.make_folder(path)
    if not (path / _SETTINGS).exists() and any(not p.name.startswith(".") for p in path.iterdir()):
        raise ValueError(f"{path} holds other files and is no run folder. Use a new or empty one.")
    with locked(path, also_file=_LOCK):
        if not (path / _SETTINGS).exists():
            content = {"format": FORMAT, "xbred": __version__, "settings": settings}
            atomic.save_text(json.dumps(content, indent=1) + "\n", path / _SETTINGS)
        yield RunFolder(path)
