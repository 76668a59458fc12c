"""Recognise by their history the results of which a folder has no record.

Release 5b1149f kept no record of any command. Release abce00a kept that of a cycle in an extended
attribute, which copies lose. A history is no proof, since an edited file keeps it. So it only
chooses how a command goes on, and never allows a file to be replaced.
"""

import re
from pathlib import Path

from .._files.reading import open_netcdf

# What xarray and netCDF4 raise for a file that is missing, damaged or of another kind.
UNREADABLE = (OSError, RuntimeError, ValueError, KeyError, TypeError, AttributeError)


def names_verb(path: Path, *verbs: str) -> bool:
    """Whether a file's history ends with one of these verbs, of any version of xbred."""
    try:
        with open_netcdf(path) as data:
            last_line = str(data.attrs.get("history", "")).rpartition("\n")[2]
    except UNREADABLE:
        return False
    call = re.match(r"xbred \S+: (?P<verb>\w+)\(", last_line)
    return call is not None and call["verb"] in verbs


def looks_like_cycle_vectors(path: Path) -> bool:
    """Whether a file seems to be the vectors of ``xbred cycle``, after a warm or a cold start."""
    return names_verb(path, "cycle", "rescale")


def looks_like_demo_scores(path: Path) -> bool:
    """Whether a file seems to be the scores of ``xbred demo``."""
    return names_verb(path, "bootstrap")
