"""The one place that imports xskillscore and properscoring.

They take seconds to import, so that waits until a score needs them. Their import also gives
warnings that a user can do nothing about. The invalid escape sequences in properscoring's source
even become a SyntaxError if warnings are errors and it has no bytecode yet.

Warning filters belong to the whole process, and changing them is not safe while other threads do.
So a score calls these functions once before it hands its tiles to threads or to dask. The function
on a tile calls them again, since it may run in another process.
"""

import importlib
import threading
import warnings
from functools import cache
from types import ModuleType

from .._kernels.collector import collector_paused

_lock = threading.Lock()


@cache
def _import_quietly(name: str) -> ModuleType:
    with _lock, collector_paused(), warnings.catch_warnings(action="ignore"):
        return importlib.import_module(name)


def xskillscore() -> ModuleType:
    """The package xskillscore."""
    return _import_quietly("xskillscore")


def properscoring() -> ModuleType:
    """The package properscoring."""
    return _import_quietly("properscoring")
