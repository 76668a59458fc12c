"""The ways to make an ensemble that an experiment compares."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from .._breeding.fast import Fast
from .._breeding.schemes import How, as_rescaling_scheme
from .._common import checks
from .._norms.norm import Norm
from .._time.clock import Clock, Duration


def _check_span(span: object) -> None:
    """Refuse a ``balance`` that no model could take. Its experiment checks the rest."""
    is_duration = isinstance(span, str | datetime.timedelta | np.timedelta64)
    # A clock with any origin reads durations, and one without reads numbers.
    clock = Clock(np.datetime64(0, "s") if is_duration else None)
    try:
        is_span = clock.offset("balance", span) > 0
    except (TypeError, ValueError):
        is_span = False
    if not is_span:
        raise ValueError(
            f"balance must be one positive span, such as '6h', or 0.1 if the times are plain "
            f"numbers, not {span!r}."
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Scheme:
    """One way to make an ensemble around the analysis, in a `twin_experiment` or a `hindcast`.

    Parameters
    ----------
    source : {"bred", "random", "lyapunov", "singular", "analysis"}
        Where the vectors come from: breeding, white noise, the leading backward Lyapunov
        vectors, the leading initial singular vectors, or the members of the analysis ensemble,
        which are centred but not rescaled.
    how, noise
        As for `xbred.breed`.
    norm : Norm, optional
        In place of the experiment's.
    delta_factor : float
        Multiplies the experiment's deltas, for a norm with sizes of another order.
    perturb : {"spbv", "rdbv"}, optional
        What is then done to the vectors.
    sigma, fast, correlation, shared
        As for `xbred.spbv`.
    duration : float or duration, optional
        As for `xbred.singular_vectors`. By default a third of the longest lead.
    balance : float or duration, optional
        The span over which `xbred.balance` filters the vectors, last of all. Those of the analysis
        ensemble are then centred again.

    See Also
    --------
    xbred.rescale, xbred.spbv, xbred.rdbv, xbred.balance : The steps of a scheme.

    Examples
    --------
    >>> xbred.experiment.Scheme(how="orthogonal", perturb="spbv").sigma
    5.0
    """

    source: Literal["bred", "random", "lyapunov", "singular", "analysis"] = "bred"
    how: How = "each"
    noise: float = 0.0
    norm: Norm | None = None
    delta_factor: float = 1.0
    perturb: Literal["spbv", "rdbv"] | None = None
    sigma: float = 5.0
    fast: Fast = None
    correlation: float | None = None
    duration: Duration | None = None
    shared: bool = False
    balance: Duration | None = None

    def __post_init__(self) -> None:
        sources = "bred", "random", "lyapunov", "singular", "analysis"
        checks.choice("source", self.source, sources)
        if self.duration is not None and self.source != "singular":
            raise ValueError("duration= is for source='singular'. Leave it out.")
        checks.choice("perturb", self.perturb, (None, "spbv", "rdbv"))
        checks.positive("delta_factor", self.delta_factor)
        checks.positive("sigma", self.sigma, or_zero=True)
        checks.positive("noise", self.noise, or_zero=True)
        as_rescaling_scheme(self.how)
        if self.perturb == "rdbv" and self.source != "bred":
            raise ValueError("perturb='rdbv' draws from bred vectors, so source must be 'bred'.")
        if self.shared and (self.perturb != "spbv" or self.correlation is None):
            raise ValueError("shared=True needs perturb='spbv', and a length in correlation=.")
        if self.balance is not None:
            _check_span(self.balance)

    def _parent_key(self) -> tuple[Any, ...]:
        """A key that is equal for schemes whose vectors are the same before they are perturbed."""
        how = self.how if isinstance(self.how, str) else id(self.how)
        return self.source, how, self.noise, id(self.norm), self.delta_factor, self.duration


NAMED_SCHEMES = {
    "BV": Scheme(),
    "SPBV": Scheme(perturb="spbv"),
    "RDBV": Scheme(perturb="rdbv"),
    "orthogonal": Scheme(how="orthogonal"),
    "principal": Scheme(how="principal"),
    "largest": Scheme(how="largest"),
    "transform": Scheme(how="transform"),
    "random": Scheme(source="random"),
    "Lyapunov": Scheme(source="lyapunov"),
    "singular": Scheme(source="singular"),
    "ETKF": Scheme(source="analysis"),
}
LIBRARY_TIMES = 10  # Each free run gives the library of RDBVs an entry at this many times.


Schemes: TypeAlias = Sequence[str] | Mapping[str, Scheme | str]


def as_schemes(schemes: Schemes) -> dict[str, Scheme]:
    """The Schemes of a ``schemes=`` argument."""
    listed = [schemes] if isinstance(schemes, str) else schemes
    if isinstance(listed, Scheme) or (
        not isinstance(listed, Mapping) and any(isinstance(item, Scheme) for item in listed)
    ):
        raise TypeError("A Scheme needs a label: pass schemes={'mine': Scheme(...), 'BV': 'BV'}.")
    by_label = listed if isinstance(listed, Mapping) else {name: name for name in listed}
    if not by_label:
        raise ValueError("schemes is empty; give at least one.")
    for scheme in by_label.values():
        if not isinstance(scheme, Scheme):
            checks.choice("A scheme", scheme, NAMED_SCHEMES)
    return {
        str(key): s if isinstance(s, Scheme) else NAMED_SCHEMES[s] for key, s in by_label.items()
    }
