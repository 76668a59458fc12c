"""The two-layer quasi-geostrophic model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from .._common import checks
from .._grid.plane import PERIOD
from .._kernels.arrays import Array
from ._ode import BuiltIn
from ._protocol import Compiled


@dataclass(frozen=True)
class TwoLayerQG(BuiltIn):
    r"""Baroclinic turbulence in two equal layers: ``psi(layer, y, x)`` on a doubly periodic plane.

    .. math::
        \partial_t q_i + J(\psi_i, q_i) \pm \tfrac U2 \partial_x q_i
        + (\beta \pm \tfrac U2)\, \partial_x \psi_i
        = -\delta_{i2}\, r \nabla^2 \psi_2 - \nu\, (k / k_{max})^8 q_i,
        \qquad q_i = \nabla^2 \psi_i \mp \tfrac12 (\psi_1 - \psi_2)

    The upper signs are for the upper layer, 1. Lengths are in deformation radii. The model is
    pseudo-spectral, and stepped with classical Runge-Kutta. It keeps the wavenumbers below
    :math:`k_{max}`, two thirds of the highest along a side. The first step drops all others, and
    each layer's mean.

    Parameters
    ----------
    n : int
        Points along each side, at least 4.
    length : float
        Of a side.
    shear, beta, drag, damping : float
        :math:`U`, :math:`\beta`, :math:`r` and :math:`\nu`.
    dt : float, optional
        Time step. By default 0.1, halved until it is at most 0.13 of the grid's spacing over
        :math:`\max(1, U^2)`. Less drag makes faster eddies, which may need a shorter one.

    See Also
    --------
    Lorenz96 : A far cheaper model.
    from_step : Your own gridded model.

    Examples
    --------
    >>> dict(xbred.models.TwoLayerQG(n=16).initial_state(rng=0, spinup=1).sizes)
    {'layer': 2, 'y': 16, 'x': 16}
    """

    n: int = 32
    length: float = field(default=8 * math.pi, kw_only=True)
    shear: float = field(default=1.0, kw_only=True)
    beta: float = field(default=0.2, kw_only=True)
    drag: float = field(default=0.5, kw_only=True)
    damping: float = field(default=2.0, kw_only=True)
    dt: float = field(default=None, kw_only=True)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        spacing = checks.positive("length", self.length) / checks.count("n", self.n, least=4)
        if self.dt is None:
            speed = max(1, checks.finite("shear", self.shear) ** 2)
            halvings = max(0, math.ceil(math.log2(0.1 * speed / (0.13 * spacing))))
            object.__setattr__(self, "dt", 0.1 / 2**halvings)
        checks.positive("dt", self.dt)
        for name in ("shear", "beta"):
            checks.finite(name, getattr(self, name))
        for name in ("drag", "damping"):
            checks.positive(name, getattr(self, name), or_zero=True)

    def _axis(self, name: str) -> xr.Variable:
        attrs = {"long_name": f"{name} in deformation radii", "units": "1", "axis": name.upper()}
        return xr.Variable(
            name, np.arange(self.n) * self.length / self.n, attrs | {PERIOD: float(self.length)}
        )

    def _variables(self) -> Mapping[str, tuple[list[xr.Variable], str]]:
        attrs = {"long_name": "layer", "units": "1", "axis": "Z", "positive": "down"}
        layer = xr.Variable("layer", np.array([1, 2], np.int32), attrs)
        return {"psi": ([layer, self._axis("y"), self._axis("x")], "streamfunction")}

    def _kernels(self) -> Compiled:
        from .._kernels.two_layer_qg import adjoint, advance, tangent

        parameters = [self.dt, self.n, self.length, self.shear, self.beta, self.drag, self.damping]
        numbers = np.array(parameters, np.float64)
        return Compiled(advance, numbers, tangent, adjoint, lanes=1, uses_blas=True)

    def _first_guess(self, noise: Array) -> Array:
        """Large eddies of about the final strength, which settle far sooner than white noise."""
        fields = noise.reshape(-1, 2, self.n, self.n)
        waves = 2 * np.pi * np.fft.fftfreq(self.n, self.length / self.n)
        squares = waves[:, None] ** 2 + waves**2
        # Damp the waves that are shorter than the longest, and drop the mean.
        smooth = np.fft.ifft2(
            np.fft.fft2(fields) * np.exp(-8 * (squares - waves[1] ** 2).clip(0)) * (squares > 0)
        ).real
        # Scale to a deviation of one, or less in a domain that is smaller than the default.
        smooth /= smooth.std(axis=(2, 3), keepdims=True) / min(1, self.length / (8 * np.pi)) ** 2
        # The lower layer is weaker than the upper one, and partly follows it.
        upper, independent = smooth.swapaxes(0, 1)
        return np.stack([4 * upper, 1.2 * upper + independent], axis=1).reshape(noise.shape)
