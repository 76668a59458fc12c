"""A figure for each diagnostic, also reached as ``ds.bred.plot.<kind>(...)``.

Every function takes ``ax=``, passes further keywords on, returns Matplotlib Axes and never calls
``show``. A dimension ``scheme`` gives one colour, or one panel, for each scheme. `snapshot` lists
the keywords that the plots share.
"""

from ._dynamics import mvl, projection, spectrum
from ._fields import hovmoeller, snapshot
from ._filter import health
from ._growth import growth
from ._scores import rank_histogram, reliability, score, spread_error
from ._spaghetti import spaghetti

__all__ = [
    "growth",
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
