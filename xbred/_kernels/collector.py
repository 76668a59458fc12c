"""Pause Python's garbage collector while numba compiles or a large library is imported.

Both make a great many objects that live on. The collector would search all objects again and again
as their number grows, which takes about a fifth of the time.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Collect no reference cycles inside this block, or this function.

    The setting belongs to the whole process. Only a caller that found the collector running starts
    it again, so calls may nest or overlap, and a user's own ``gc.disable()`` stays in force.
    """
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
