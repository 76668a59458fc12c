"""Twin experiments and hindcasts, which compare ensemble schemes on any model."""

from ._hindcast import hindcast
from ._observing import Observing
from ._runner import open_run
from ._schemes import Scheme
from ._twin_experiment import twin_experiment

__all__ = ["Observing", "Scheme", "hindcast", "open_run", "twin_experiment"]
