"""The one way in which xbred hashes: SHA-256 of bytes, text, arrays and files.

Run folders and records of files store these digests, and seeds are derived from them. So the
bytes that a value stands for must never change. This module lies in the lowest layer because
the cache of the kernels needs it too.
"""

import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

Content: TypeAlias = bytes | str | np.ndarray[Any, Any]

_BLOCK_BYTES = 2**20


def _as_bytes(content: Content) -> Any:
    if isinstance(content, str):
        return content.encode(errors="surrogateescape")  # which lets any file name through
    if isinstance(content, np.ndarray):
        return np.ascontiguousarray(content).reshape(-1).view(np.uint8).data
    return content


def digest(content: Content | Iterable[Content]) -> str:
    """The 64 hex digits of some content, or of several parts laid end to end.

    An array counts by its bytes in C order, without its shape or type. It must hold no objects.
    """
    running = hashlib.sha256()
    for part in [content] if isinstance(content, bytes | str | np.ndarray) else content:
        running.update(_as_bytes(part))
    return running.hexdigest()


def short_digest(content: Content | Iterable[Content]) -> str:
    """The first 16 digits of the `digest`, for names of files and for settings."""
    return digest(content)[:16]


def digest_as_number(text: str) -> int:
    """The first 64 bits of the `digest`, for seeds."""
    return int.from_bytes(bytes.fromhex(short_digest(text)), "little")


def file_blocks(path: Path, length: int | None = None) -> Iterator[bytes]:
    """A file's first ``length`` bytes, by default all, in parts that `digest` takes."""
    remaining = path.stat().st_size if length is None else length
    with path.open("rb") as file:
        while block := file.read(min(remaining, _BLOCK_BYTES)):
            remaining -= len(block)
            yield block
