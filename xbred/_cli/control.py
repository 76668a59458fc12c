"""The control of ``xbred breed``: a series of analyses, or a free run of the model."""

from argparse import Namespace
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from .._common.errors import warn
from .._conventions.families import find_convention
from .._files.inputs import Reading
from .._files.reading import open_netcdf
from .._files.series import Record, expanded, in_time_order, records_of
from .._programs.supervisor import Stamp, stamp
from .._programs.timeline import Timeline
from .._time.clock import Clock
from .ledger import Ledger


def _restarts_in(path: Path, reading: Reading) -> list[Record]:
    """The analyses in a file: its records, or only the latest in the restart of a known model.

    ROMS, for one, keeps the record before the latest as a spare.
    """
    records = records_of(path, reading)
    if len(records) > 1:
        with open_netcdf(path, reading.group) as data:
            if find_convention(data, reading.convention):
                return [record for record in records if record.is_latest]
    return records


@dataclass(frozen=True)
class Control:
    """The analyses in the order of their times, or the start of a free run and its cycle.

    ``stamps`` has the size and the time of change of each file of analyses, as it was read.
    """

    records: list[Record]
    timeline: Timeline
    every: float | None
    stamps: dict[Path, Stamp | None]

    @classmethod
    def of(cls, options: Namespace, reading: Reading, ledger: Ledger | None) -> "Control":
        """Read the times of the files, but not again of those that ``ledger`` has seen."""
        if options.start:
            start = next(r for r in records_of(options.start, reading) if r.is_latest)
            if start.time is None:
                warn(f"{start.path} states no time, so that of the runs' output is not checked.")
            timeline = Timeline.of([start], reading, Clock())
            if not (every := timeline.length("--every", options.every)):
                raise ValueError("--every must be positive, not 0.")
            return cls([start], timeline, every, {})
        paths, seen = expanded(options.analyses, "--analyses"), ledger.seen if ledger else {}
        stamps = {path: stamp(path, follow=True) for path in paths}
        known = [path for path in map(Path, seen) if stamps.get(path) == seen[str(path)]]
        # The latest of them is read again, since it speaks for its time where the next overlaps it.
        skipped = set(known[:-1])
        paths = [path for path in paths if path not in skipped]
        records = in_time_order([r for path in paths for r in _restarts_in(path, reading)])
        return cls(records, Timeline.of(records, reading, Clock()), None, stamps)

    def time_of(self, record: Record) -> float:
        """The time of a record. A free run from a file without one begins at 0."""
        return self.timeline.count(record.time) if record.time else 0.0

    def _as_in_ledger(self, time: float) -> float:
        """A time as its text gives it back, so that it is the same after resuming."""
        return self.timeline.number(self.timeline.text(time))

    @cached_property
    def _times(self) -> list[float]:
        return [self._as_in_ledger(self.time_of(record)) for record in self.records]

    def after(self, time: float) -> Iterator[tuple[float, Record | None]]:
        """The ends of the cycles after this time, each with its analysis if there is one."""
        if self.every is None:
            first = bisect_right(self._times, time)
            yield from zip(self._times[first:], self.records[first:], strict=True)
            return
        while True:
            time = self._as_in_ledger(time + self.every)
            yield time, None

    def _past(self, ledger: Ledger) -> list[Record]:
        """The analyses that lie no later than the last cycle that is done."""
        now = self.timeline.number(ledger.entries[-1].time)
        return [] if self.every else self.records[: bisect_right(self._times, now)]

    def changed_analyses(self, ledger: Ledger) -> dict[str, Path]:
        """The analyses of the past that the cycles did not use as they are now, by digest."""
        used = {*(entry.analysis for entry in ledger.entries), *ledger.accepted}
        return {
            content: record.path
            for record in self._past(ledger)
            if ledger.seen.get(str(record.path)) != self.stamps[record.path]
            and (content := record.digest()) not in used
        }

    def note_seen(self, ledger: Ledger) -> None:
        """Note the files that no later call need read, unless they change."""
        past = self._past(ledger)
        to_come = {record.path for record in self.records[len(past) :]}
        for path in (record.path for record in past if record.path not in to_come):
            if (current := self.stamps[path]) is not None:
                ledger.seen[str(path)] = current
