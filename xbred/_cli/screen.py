"""Keep what a command prints within the width of a screen."""

import shutil
import sys
import textwrap
from collections.abc import Sequence
from typing import Any, TextIO

from .._common.messages import QUOTED

# Paths and flags stay whole, so that they can be copied.
_STYLE: dict[str, Any] = {
    "subsequent_indent": "  ",
    "break_long_words": False,
    "break_on_hyphens": False,
}
_WRAPPER = textwrap.TextWrapper(100, **_STYLE)


def say(text: str, *, file: TextIO | None = None) -> None:
    """Print a text, on several lines if it is long."""
    print(_WRAPPER.fill(text), file=file)


def complain(kind: str, message: str) -> None:
    """Print a warning or an error. A terminal gets it wrapped, and a log gets one line.

    The lines of a program's output that it quotes stay as they are.
    """
    message, mark, quoted = message.partition(f"\n{QUOTED}")
    text = f"xbred: {kind}: {' '.join(message.split())}"
    if sys.stderr.isatty():
        text = textwrap.fill(text, shutil.get_terminal_size().columns, **_STYLE)
    print(text + mark + quoted, file=sys.stderr)


def say_names(before: str, names: Sequence[str], after: str = ".", *, lines: int = 1) -> None:
    """Print a sentence with as many of the names as fit on so many lines, and count the others."""
    for count in range(min(len(names), lines * _WRAPPER.width), 0, -1):
        rest = f" and {len(names) - count} more" * (count < len(names))
        text = f"{before}{', '.join(names[:count])}{rest}{after}"
        if count == 1 or len(_WRAPPER.wrap(text)) <= lines:
            say(text)
            return
