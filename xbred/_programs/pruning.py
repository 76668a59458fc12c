"""Keep the folder of the runs within its size."""

from collections.abc import Collection
from pathlib import Path

from .run import Run
from .runs import Runs


class Pruner:
    """Removes the oldest runs of a folder once it holds more than ``most_bytes``."""

    def __init__(self, runs: Runs, most_bytes: float) -> None:
        self._runs, self._most_bytes = runs, most_bytes
        # A folder's time changes whenever a file in it comes or goes, and only then is it measured.
        self._sizes: dict[tuple[Path, int], int] = {}

    def prune(self, needed: Collection[Path]) -> list[Path]:
        """Remove runs, but none of the folders ``needed``, and return the folders of those."""
        stamps = [(folder, folder.stat().st_mtime_ns) for folder in self._runs.folders()]
        self._sizes = {key: self._sizes.get(key) or Run(key[0]).size() for key in stamps}
        excess, removed = sum(self._sizes.values()) - self._most_bytes, []
        for key in sorted(self._sizes, key=lambda key: key[1]) if excess > 0 else ():
            run = Run(key[0])
            if excess > 0 and run.folder not in needed and run.is_ours and not run.is_running:
                run.remove()
                excess -= self._sizes[key]
                removed.append(run.folder)
        return removed
