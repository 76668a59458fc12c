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
        self._sizes: dict[tuple[int, Path], int] = {}

    def prune(self, needed: Collection[Path]) -> list[Path]:
        """Remove runs, but none of the folders ``needed``, and return the folders of those."""
        stamps = [(folder.stat().st_mtime_ns, folder) for folder in self._runs.folders()]
        self._sizes = {stamp: self._sizes.get(stamp) or Run(stamp[1]).size() for stamp in stamps}
        excess, removed = sum(self._sizes.values()) - self._most_bytes, []
        for (_, folder), size in sorted(self._sizes.items()):
            if excess <= 0:
                break
            if folder not in needed and (run := Run(folder)).is_ours and not run.is_running:
                run.remove()
                excess -= size
                removed.append(folder)
        return removed
