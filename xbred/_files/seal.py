"""Keep the digests of a set of files inside its last file, where every copy takes them along.

The seal follows the end of a NetCDF-4 file, where HDF5 does not look. So no reader shows it, no
result that is derived from the file inherits it, and a file that is saved anew does not have it.
It is JSON, ``{name: SHA-256}``, then the length of that in 16 digits, then a fixed mark. The sealed
file's own entry is the digest of the bytes before the seal.
"""

import json
import os
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from .._kernels.hashing import digest, file_blocks

# HDF5 cuts the seal off when it closes a file that was open for writing. This attribute survives
# that, and tells a file that has lost its seal from one of a release that made none.
SEAL_NOTICE = {"xbred_seal": "written with digests after the end of the file"}

_MARK = b" xbred seal 1\n"
_LENGTH_DIGITS = 16
_FOOTER_BYTES = _LENGTH_DIGITS + len(_MARK)


def _as_bytes(digests: Mapping[str, str]) -> bytes:
    text = json.dumps(digests).encode()
    return text + b"%0*d" % (_LENGTH_DIGITS, len(text)) + _MARK


def append_seal(path: Path, name: str, running: Any, others: Mapping[str, str]) -> str:
    """Seal a file that will be called ``name``, and return the digest of the whole.

    ``running`` is the hash of what the file holds so far.
    """
    seal = _as_bytes({**others, name: running.hexdigest()})
    with path.open("ab") as file:
        file.write(seal)
    running.update(seal)
    return str(running.hexdigest())


def read_seal(path: Path) -> dict[str, str]:
    """The digests that the files of a set had when it was sealed; none without a sound seal."""
    if not path.is_file():
        return {}
    try:
        with path.open("rb") as file:
            footer_start = file.seek(-_FOOTER_BYTES, os.SEEK_END)
            footer = file.read()
            if not footer.endswith(_MARK):
                return {}
            body_length = file.seek(footer_start - int(footer[:_LENGTH_DIGITS]))
            digests = dict(json.loads(file.read()[:-_FOOTER_BYTES]))
        body = digest(file_blocks(path, body_length))
    except (OSError, ValueError, TypeError):
        return {}
    # The file proves itself if its body is unchanged. The others are proven even if it is not.
    sealed = chain(file_blocks(path, body_length), [_as_bytes(digests)])
    is_unchanged = digests.pop(path.name, None) == body
    return digests | ({path.name: digest(sealed)} if is_unchanged else {})
