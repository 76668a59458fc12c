"""The Lorenz 63 model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import xarray as xr

from .._common import checks
from .._kernels.arrays import Array
from ._compiling import traced_adjoint
from ._ode import BuiltIn
from ._protocol import Compiled


@dataclass(frozen=True)
class Lorenz63(BuiltIn):
    r"""Lorenz's convection model in ``x``, ``y`` and ``z``, stepped with classical Runge-Kutta.

    .. math::
        \dot x = \sigma (y - x), \quad \dot y = x (\rho - z) - y, \quad \dot z = xy - \beta z

    Parameters
    ----------
    dt : float
        Time step.
    sigma, rho, beta : float
        The parameters of the equations.

    See Also
    --------
    Lorenz96 : A small model with a direction in space.
    from_rhs : Your own equations.

    Examples
    --------
    >>> list(xbred.models.Lorenz63().initial_state(rng=0))
    ['x', 'y', 'z']
    """

    dt: float = 0.01
    sigma: float = field(default=10.0, kw_only=True)
    rho: float = field(default=28.0, kw_only=True)
    beta: float = field(default=8 / 3, kw_only=True)

    def __post_init__(self) -> None:
        checks.positive("dt", self.dt)
        for name in ("sigma", "rho", "beta"):
            checks.finite(name, getattr(self, name))

    def _variables(self) -> Mapping[str, tuple[list[xr.Variable], str]]:
        return {name: ([], name) for name in "xyz"}

    def _kernels(self) -> Compiled:
        from .._kernels.lorenz63 import advance, tangent

        parameters = [self.dt, self.sigma, self.rho, self.beta]
        return Compiled(
            advance, np.array(parameters, float), tangent, partial(traced_adjoint, self)
        )

    def _slope(self, time: float, state: Array) -> Array:
        x, y, z = state
        return np.array([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])

    def _first_guess(self, noise: Array) -> Array:
        return noise + np.array([0.0, 0.0, self.rho])
