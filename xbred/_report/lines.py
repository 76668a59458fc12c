"""The lines and sections of a report, and how a question about the data becomes a line."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from .._common.checks import listing
from .._common.errors import XbredWarning
from .._common.evidence import Fact, NotRead
from .._common.messages import message_of

Status = Literal["found", "missing", "not read"]

_MOST_NAMES = 12


@dataclass(frozen=True)
class Finding:
    """One line of a report. ``why`` is the evidence, or else what is lacking and the remedy."""

    topic: str
    text: str
    why: str = ""
    status: Status = "found"


@dataclass(frozen=True)
class Section:
    """Findings under a title. The first section, a summary, has none."""

    title: str
    findings: list[Finding]


def names_text(names: Iterable[object]) -> str:
    return listing(names, quoted=False, most=_MOST_NAMES)


def sizes_text(sizes: Mapping[str, int], besides: str | None = None) -> str:
    """Dimensions with their sizes as text, without the dimension ``besides``."""
    return names_text(f"{dim} ({size})" for dim, size in sizes.items() if dim != besides)


def ask(topic: str, question: Callable[[], Fact[str]], subject: str = "unknown") -> Finding:
    """Call ``question``, and turn its answer, its warning or its error into a finding.

    ``subject`` stands in the place of the answer if there is an error.
    """
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fact = question()
    except NotRead as error:
        return Finding(topic, "not read", f"it needs the values of {error.args[0]!r}", "not read")
    except Exception as error:
        return replace(unknown(topic, error), text=subject)
    if doubts := [message_of(item.message) for item in caught if item.category is XbredWarning]:
        return Finding(topic, fact.value, doubts[0], "missing")
    return Finding(topic, fact.value, fact.evidence)


def unknown(topic: str, error: Exception) -> Finding:
    """The line for a fact that could not be found.

    Broken attributes and odd types make other libraries raise errors of any class. A report must
    go on all the same, since it is what the user turns to when a file is strange.
    """
    is_worded = isinstance(error, ValueError | TypeError)
    why = (
        message_of(error)
        if is_worded
        else f"reading it failed with {type(error).__name__}: {error}"
    )
    return Finding(topic, "unknown", why, "missing")
