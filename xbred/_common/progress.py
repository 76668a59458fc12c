"""Progress bars, and slices of work short enough for Ctrl-C."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event
from typing import TypeAlias

Tick: TypeAlias = Callable[[float], object]  # A function that is told how much more work is done.

_SLICE_SECONDS = 0.1


# Ctrl-C reaches only the main thread, so work on others watches this event.
stop_signal: ContextVar[Event | None] = ContextVar("xbred_stop", default=None)


def no_tick(amount: float) -> None:
    """The tick without a progress bar. It only raises if the run has been told to stop."""
    if (stop := stop_signal.get()) is not None and stop.is_set():
        raise InterruptedError("The run was stopped.")


def is_watched() -> bool:
    """Whether a person is likely to see standard error."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(label: str, total: float, progress: bool | None) -> Iterator[Tick]:
    """Yield a tick that advances a bar. With ``progress=None``, it shows only if watched."""
    if not total or not (is_watched() if progress is None else progress):
        yield no_tick
        return
    from tqdm import tqdm

    bar_format = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    delay = 0 if progress else 1  # A bar that nobody asked for appears only after a second.
    with tqdm(desc=label, total=total, delay=delay, leave=False, bar_format=bar_format) as bar:
        yield lambda amount: bar.update(min(amount, total - bar.n))


class Pacer:
    """Cuts a loop into slices of about a tenth of a second, learning the speed as it goes.

    Compiled code does not notice Ctrl-C, so it must return to Python that often.
    ``seconds_per_unit`` is a first guess.
    """

    def __init__(self, seconds_per_unit: float) -> None:
        self._seconds_per_unit = seconds_per_unit

    def slices(self, total: int, *, units: float = 1, most: int = 2**62) -> Iterator[range]:
        """Slices of ``range(total)``, where one iteration is ``units`` of work."""
        start = 0
        while start < total:
            length = int(_SLICE_SECONDS / (self._seconds_per_unit * units))
            length = max(1, min(length, most, total - start))
            began = time.perf_counter()
            yield range(start, start + length)
            measured = (time.perf_counter() - began) / (length * units)
            # A slice that included compilation must not shrink the next ones much.
            self._seconds_per_unit = min(max(measured, 1e-12), 8 * self._seconds_per_unit)
            start += length
