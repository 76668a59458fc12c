"""The package's own warning and error classes."""

import functools
import os
import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent) + os.sep


class XbredWarning(UserWarning):
    """A result was computed, but may not be what you want."""


class BlowUpError(ValueError):
    """A model returned values that are not finite. The message names the member and the time."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    # A cached property puts a frame of functools between two of the package.
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, functools.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, XbredWarning, stacklevel=level)
