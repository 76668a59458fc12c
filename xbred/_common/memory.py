"""Refuse work that would not fit in the memory that this process may still take."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

_ROOT = Path("/")
# Linux limits memory by control groups. For each of their two versions, these are the mount point,
# the files that hold the limit and the use, and the key of inactive cached files in memory.stat.
_VERSION_2 = "sys/fs/cgroup", ("memory.max", "memory.current", "inactive_file")
_VERSION_1 = (
    "sys/fs/cgroup/memory",
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
# Smaller results are not checked, since finding the free memory means reading several files.
_SMALLEST_CHECKED_BYTES = 2**27


def _group_of_process(controller: str) -> Path:
    """The path of this process's control group. In version 2, ``controller`` is empty."""
    with suppress(OSError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                return Path(path.lstrip("/"))
    return Path()


def _room_in_groups(resident: int) -> Iterator[int]:
    """Yield the bytes left in this process's control group, and in each group above it.

    A container limits its root group, and a batch system a group above the job's. If a group does
    not tell its use, the ``resident`` bytes of this process stand in for it.
    """
    for controller, (mount, (limit, usage, inactive)) in (("", _VERSION_2), ("memory", _VERSION_1)):
        innermost = _group_of_process(controller)
        for folder in (_ROOT / mount / group for group in (innermost, *innermost.parents)):
            used = resident
            with suppress(OSError, ValueError, KeyError):
                lines = (folder / "memory.stat").read_text().splitlines()
                stat = {key: int(value) for key, value in map(str.split, lines)}
                # The system gives up cached files before it refuses memory.
                cached = stat[inactive] + stat.get(inactive.replace("inactive", "active"), 0)
                used = int((folder / usage).read_text()) - cached
            with suppress(OSError, ValueError):  # no such group, or the limit is "max"
                yield int((folder / limit).read_text()) - used


def _room_in_ulimits(usage: Any) -> Iterator[int]:
    """Yield the bytes left under each ``ulimit`` on memory, given psutil's ``usage``."""
    with suppress(ImportError):  # Windows has no such limits.
        import resource

        for kind, used in (
            (resource.RLIMIT_AS, usage.vms),
            (resource.RLIMIT_DATA, getattr(usage, "data", usage.rss)),
            (resource.RLIMIT_RSS, usage.rss),
        ):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                yield limit - used


def free_memory() -> int:
    """The bytes left on the host, in a container or batch job, and under ``ulimit``."""
    import psutil

    usage = psutil.Process().memory_info()
    rooms = [
        psutil.virtual_memory().available,
        *_room_in_groups(usage.rss),
        *_room_in_ulimits(usage),
    ]
    return max(0, min(rooms))


def fits_in_memory(shape: Iterable[int], dtype: Any, remedy: str) -> None:
    """Refuse a result that is larger than the free memory."""
    needed = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    if needed >= _SMALLEST_CHECKED_BYTES and needed > (free := free_memory()):
        raise ValueError(
            f"The result would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory "
            f"is free. {remedy}"
        )
