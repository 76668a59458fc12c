"""The observations and the filter of a twin experiment."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._assimilation.filter import Inflation, Settings
from .._assimilation.localization import GaspariCohn
from .._assimilation.observations import Operator
from .._common import checks
from .._state.align import ByVariable
from .._time.clock import Duration


@dataclass(frozen=True, kw_only=True, eq=False)
class Observing:
    """How the truth is observed and analysed in a `twin_experiment`.

    Parameters
    ----------
    error_std : float, mapping or Dataset
        Observation errors. A mapping also says which variables are observed.
    every : float or duration
        Time between observations. Without a ``window``, it is the breeding cycle too.
    members : int
        Size of the filter's ensemble.
    select : mapping, optional
        The observed labels, as for ``Dataset.sel``. By default all. With `xbred.Interpolate`,
        the columns of a table of places, as in ``{"lat": [...], "lon": [...]}``.
    prior_std : float, mapping or Dataset, optional
        Spread of the first ensemble. By default ``error_std``, if that covers the state.
    inflation, operator, localization, rotate, reject, relaxation, window
        As for `xbred.assimilate`. A window is a multiple of ``every``.

    See Also
    --------
    xbred.assimilate : The filter that it sets up.

    Examples
    --------
    >>> xbred.experiment.Observing(error_std=1.0, every=0.05, members=24).inflation
    1.0
    """

    error_std: ByVariable
    every: Duration
    members: int
    select: Mapping[str, Any] | None = None
    prior_std: ByVariable | None = None
    inflation: Inflation = 1.0
    operator: Operator | None = None
    localization: GaspariCohn | None = None
    rotate: bool = False
    reject: float | None = None
    relaxation: float | None = None
    window: Duration | None = None

    def __post_init__(self) -> None:
        checks.count("members of the filter", self.members, least=2)
        Settings.of(self.inflation, self.localization, self.reject, self.relaxation)
