"""Keep costly preparations for the next tile or chunk of a call, in whichever process it runs."""

import threading
import uuid
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

Prepared = TypeVar("Prepared")

_KEPT = 3  # entries, for all calls together, since nothing tells the cache that a call has ended
# The entries in the order of their last use. Each process has its own.
_latest: dict[Hashable, Any] = {}
_lock = threading.RLock()


@dataclass(frozen=True)
class RecentCache:
    """A handle on the few things that one call has prepared last.

    It holds only a name, so it is cheap to send to dask, and all its copies in one process reach
    the same entries.
    """

    call: str = field(default_factory=lambda: uuid.uuid4().hex)

    def get(self, key: Hashable, prepare: Callable[[], Prepared]) -> Prepared:
        """What ``prepare`` gives, unless it is still there under ``key``."""
        with _lock:
            entry = _latest.pop((self.call, key), None)
            if entry is None:
                entry = prepare()
            _latest[self.call, key] = entry  # Inserting it again makes it the newest.
            while len(_latest) > _KEPT:
                del _latest[next(iter(_latest))]
            return entry
