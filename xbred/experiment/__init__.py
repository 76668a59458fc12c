"""Twin experiments that compare ensemble schemes on any model."""

from ._observing import Observing
from ._runner import open_run, twin_experiment
from ._schemes import Scheme

__all__ = ["Observing", "Scheme", "open_run", "twin_experiment"]
