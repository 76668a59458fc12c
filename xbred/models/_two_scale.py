"""The two-scale Lorenz 96 model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from .._common import checks
from .._kernels.arrays import Array
from ._compiling import traced_adjoint
from ._ode import BuiltIn, ring
from ._protocol import Compiled


@dataclass(frozen=True)
class TwoScaleLorenz96(BuiltIn):
    r"""Lorenz's ring of slow variables ``X(sector)``, each driving fast ``Y(sector, fast)``.

    .. math::
        \dot X_k &= -X_{k-1} (X_{k-2} - X_{k+1}) - X_k + F - \frac{hc}{b} \sum_j Y_{j,k} \\
        \dot Y_{j,k} &= -cb\, Y_{j+1,k} (Y_{j+2,k} - Y_{j-1,k}) - c\, Y_{j,k} + \frac{hc}{b} X_k

    The fast variables form one ring through all sectors. Steps are classical Runge-Kutta, and
    the defaults are those of Giggins and Gottwald.

    Parameters
    ----------
    K, J : int
        Number of slow variables (at least 4), and of fast variables for each.
    c, b : float
        Ratios of time scale and of amplitude.
    F, h : float
        Forcing and coupling.
    dt : float
        Time step.

    See Also
    --------
    Lorenz96 : The slow ring alone.
    xbred.spbv : Perturbs the fast variables.

    References
    ----------
    Giggins, B. and Gottwald, G. A. (2019). Stochastically perturbed bred vectors in multi-scale
    systems. *Q. J. R. Meteorol. Soc.* 145, 642-658. https://doi.org/10.1002/qj.3457
    They take the model from Lorenz (1996).

    Examples
    --------
    >>> xbred.models.TwoScaleLorenz96(K=8, J=4).initial_state(rng=0).Y.shape
    (8, 4)
    """

    K: int = 12
    J: int = 24
    c: float = 10
    b: float = 10
    F: float = 20
    h: float = 1
    dt: float = 0.0005

    def __post_init__(self) -> None:
        checks.count("K", self.K, least=4)
        checks.count("J", self.J)
        for name in ("c", "b", "dt"):
            checks.positive(name, getattr(self, name))
        for name in ("F", "h"):
            checks.finite(name, getattr(self, name))

    def _variables(self) -> Mapping[str, tuple[list[xr.Variable], str]]:
        sector, fast = ring("sector", self.K, "sector"), ring("fast", self.J, "place in the sector")
        return {"X": ([sector], "slow variable"), "Y": ([sector, fast], "fast variable")}

    def _kernels(self) -> Compiled:
        from .._kernels.two_scale import advance, tangent

        parameters = [self.dt, self.K, self.J, self.c, self.b, self.F, self.h]
        return Compiled(
            advance, np.array(parameters, float), tangent, partial(traced_adjoint, self)
        )

    def _slope(self, time: float, state: Array) -> Array:
        x, y, coupling = state[: self.K], state[self.K :], self.h * self.c / self.b
        slow = (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + self.F
        fast = self.c * (self.b * (np.roll(y, 1) - np.roll(y, -2)) * np.roll(y, -1) - y)
        slow -= coupling * y.reshape(self.K, self.J).sum(axis=1)
        return np.concatenate([slow, fast + coupling * np.repeat(x, self.J)])

    def _first_guess(self, noise: Array) -> Array:
        noise[:, self.K :] /= self.b
        return noise
