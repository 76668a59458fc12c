"""Keep costly preparations for the next piece of the same call, in whichever process it runs."""

import threading
import uuid
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

Prepared = TypeVar("Prepared")

_KEPT = 3
_latest: dict[Hashable, Any] = {}
_lock = threading.RLock()


@dataclass(frozen=True)
class RecentCache:
    """The few things that one call has prepared last. Its copies on dask workers share them."""

    call: str = field(default_factory=lambda: uuid.uuid4().hex)

    def get(self, key: Hashable, prepare: Callable[[], Prepared]) -> Prepared:
        """What ``prepare`` gives, unless it is still there under ``key``."""
        with _lock:
            found = _latest.pop((self.call, key), None)
            found = _latest[self.call, key] = prepare() if found is None else found
            while len(_latest) > _KEPT:
                del _latest[next(iter(_latest))]
            return found
