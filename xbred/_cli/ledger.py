"""The record by which ``xbred breed`` resumes: its settings, and the cycles that are done.

A cycle is done once it stands in ``breeding.json``. Its files are published before that and its
runs are removed after, so a kill in between only repeats the arithmetic.
"""

import json
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from .._common.checks import listing
from .._files import atomic
from .._files.record import ELSEWHERE_OR_OVERWRITE
from .._kernels.hashing import digest, file_blocks

LEDGER = "breeding.json"
_FORMAT = 1
# These flags say where, how fast and how far to go, and do not change any result.
_NO_SETTINGS = {
    *("run", "wording", "out", "overwrite", "accept_changes", "jobs", "scheduler", "timeout"),
    *("analyses", "cycles", "earlier"),
}
# With another value of one of these flags, the sizes of two cycles could not be compared.
_FIXED = {
    *("members", "variables", "all_fields", "norm", "measure", "weights", "scale", "region"),
    *("group", "convention", "mask", "standard_name", "start", "seed"),
}
_FLAGS = {"command": "--run"}


def _flag(name: str) -> str:
    return _FLAGS.get(name, f"--{name.replace('_', '-')}")


def _recorded(value: Any) -> Any:
    """The value of a flag as JSON gives it back. A file counts by its content."""
    if isinstance(value, Path):
        return digest(file_blocks(value))
    if isinstance(value, list | tuple):
        return [_recorded(item) for item in value]
    return value


def settings_of(options: Namespace) -> dict[str, Any]:
    """The flags that determine the result. Those that are not given are left out."""
    return {
        name: _recorded(value)
        for name, value in vars(options).items()
        if name not in _NO_SETTINGS and value is not None and value is not False
    }


@dataclass(frozen=True)
class Entry:
    """One finished cycle, or the cold start.

    Attributes
    ----------
    time : The time of its analysis, as the command gets it.
    analysis : The digest of that.
    sizes : Those of its vectors.
    log_growth : The logarithm of each member's growth in this cycle.
    """

    time: str
    analysis: str | None
    sizes: list[float]
    log_growth: list[float]
    dimension: float


@dataclass
class Ledger:
    """What a breeding folder holds.

    Attributes
    ----------
    seed : The user's, or one that was drawn so that the run can be resumed.
    starts : The digests of the files in ``latest``, from which the next runs start.
    names : The variables that are bred.
    earlier : The digests of the files of the cold start, by path.
    used : The digests of the files that the command named in the last cycle.
    seen : The size and time of change of each file of analyses that lies wholly in the past, the
        earliest first.
    accepted : The digests of past analyses whose change the user has accepted.
    changes : What the user has changed on the way, in words.
    """

    settings: dict[str, Any]
    seed: int
    entries: list[Entry] = field(default_factory=list)
    starts: dict[str, str] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    earlier: dict[str, str] = field(default_factory=dict)
    used: dict[str, str] = field(default_factory=dict)
    seen: dict[str, list[int]] = field(default_factory=dict)
    accepted: list[str] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> "Ledger | None":
        """The ledger of a folder, if it has one."""
        if not (path := folder / LEDGER).exists():
            return None
        try:
            stored = json.loads(path.read_text(encoding="utf-8-sig"))
            if (version := stored.pop("xbred_breed")) <= _FORMAT:
                return cls(**stored | {"entries": [Entry(**item) for item in stored["entries"]]})
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(
                f"{path} is damaged, or was not written by xbred. " + ELSEWHERE_OR_OVERWRITE
            ) from None
        raise ValueError(
            f"{path} has format {version}, and this xbred knows {_FORMAT}. Upgrade it."
        )

    def save(self, folder: Path) -> None:
        """Write it whole or not at all."""
        text = json.dumps({"xbred_breed": _FORMAT, **asdict(self)}, indent=1)
        atomic.save_text(text + "\n", folder / LEDGER)

    @property
    def cycles(self) -> int:
        """How many cycles are done, the cold start aside."""
        return max(len(self.entries) - 1, 0)

    def changed_flags(self, settings: Mapping[str, Any], folder: Path) -> list[str]:
        """The flags that differ from those of the last cycle. Some of them must not."""
        names = sorted(
            name
            for name in {*settings, *self.settings}
            if settings.get(name) != self.settings.get(name)
        )
        if self.cycles and (fixed := [_flag(name) for name in names if name in _FIXED]):
            raise ValueError(
                f"{folder} was bred with another {listing(fixed, quoted=False)}; see its {LEDGER}. "
                "Repeat those flags, use another --out, or pass --overwrite to begin anew."
            )
        return [_flag(name) for name in names]
