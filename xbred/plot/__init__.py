"""A figure for each diagnostic, also reached as ``ds.bred.plot.<kind>(...)``.

Every function takes ``ax=``, returns Matplotlib Axes and never calls ``show``. A dimension
``scheme`` gives one colour, or one panel, for each scheme.
"""

from ._dynamics import mvl, projection, spectrum
from ._fields import hovmoeller, snapshot, spaghetti
from ._filter import health
from ._scores import rank_histogram, reliability, score, spread_error

__all__ = [
    "health",
    "hovmoeller",
    "mvl",
    "projection",
    "rank_histogram",
    "reliability",
    "score",
    "snapshot",
    "spaghetti",
    "spectrum",
    "spread_error",
]
