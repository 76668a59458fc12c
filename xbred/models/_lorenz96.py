"""The Lorenz 96 model."""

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
class Lorenz96(BuiltIn):
    r"""Lorenz's ring of variables ``X(sector)``, stepped with classical Runge-Kutta.

    .. math:: \dot X_k = (X_{k+1} - X_{k-2}) X_{k-1} - X_k + F

    Parameters
    ----------
    K : int
        Number of variables, at least 4.
    F : float
        Forcing.
    dt : float
        Time step.

    See Also
    --------
    TwoScaleLorenz96 : The same ring with fast variables.

    Examples
    --------
    >>> xbred.models.Lorenz96().initial_state(rng=0).X.shape
    (40,)
    """

    K: int = 40
    F: float = 8
    dt: float = 0.05

    def __post_init__(self) -> None:
        checks.count("K", self.K, least=4)
        checks.finite("F", self.F)
        checks.positive("dt", self.dt)

    def _variables(self) -> Mapping[str, tuple[list[xr.Variable], str]]:
        return {"X": ([ring("sector", self.K, "sector")], "X")}

    def _kernels(self) -> Compiled:
        from .._kernels.lorenz96 import advance, tangent

        parameters = np.array([self.dt, self.K, self.F], np.float64)
        return Compiled(advance, parameters, tangent, partial(traced_adjoint, self))

    def _slope(self, time: float, x: Array) -> Array:
        return np.asanyarray((np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + self.F)

    def _first_guess(self, noise: Array) -> Array:
        return noise
