"""A model from the right-hand side of a differential equation."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._common import checks
from .._grid.description import describe
from .._kernels import user_rhs
from .._kernels.arrays import Array
from .._kernels.user_rhs import Function
from .._labels.arguments import as_dataset
from .._labels.metadata import as_attribute
from .._state.layout import Layout
from ._ode import Ode
from ._protocol import Compiled, Model
from ._stepping import KernelStepper


class _FromRhs(Ode):
    def __init__(self, f: Function, layout: Layout, dt: float, jacobian: Function | None) -> None:
        self._f, self._like, self.dt, self._jacobian = f, layout, dt, jacobian

    def __repr__(self) -> str:
        return f"from_rhs({as_attribute(self._f)}, dt={self.dt})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _FromRhs, (self._f, self._like, self.dt, self._jacobian)

    @property
    def _template(self) -> Layout:
        return self._like

    @cached_property
    def _kernels(self) -> Compiled:
        tangent = user_rhs.make_tangent(self._f, self._jacobian) if self._jacobian else None
        return Compiled(user_rhs.make_advance(self._f), np.array([self.dt]), tangent)

    def _kernel_stepper(self) -> KernelStepper:
        # numba's own threads must not be started from ours.
        functions = [self._f, self._jacobian or self._f]
        parallel = any(getattr(f, "targetoptions", {}).get("parallel") for f in functions)
        threaded = user_rhs.is_compiled(self._f) and not parallel
        return KernelStepper(self._kernels, in_lanes=False, threaded=threaded)


def _try_once(name: str, function: Any, time: float, state: Array, shape: tuple[int, ...]) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function of (t, y), not {function!r}.")
    result = function(time, state.copy())
    if np.shape(result) != shape:
        found = "None" if result is None else f"the shape {np.shape(result)}"
        raise ValueError(
            f"{name}(t, y) returned {found}, but like has {state.size} values, so it must "
            f"return the shape {shape}."
        )


def from_rhs(
    f: Function, like: xr.Dataset | xr.DataArray, dt: float, *, jacobian: Function | None = None
) -> Model:
    r"""Make a model of :math:`\dot y = f(t, y)`, stepped with classical Runge-Kutta.

    Parameters
    ----------
    f : callable
        ``f(t, y)`` gives the tendency of a flat float64 vector, as for SciPy's ``solve_ivp``.
        If it is a numba function, the whole loop is compiled and runs on all cores.
    like : Dataset or DataArray
        One state. Its variables, in order and each flattened in C order, make up ``y``.
    dt : float
        Time step.
    jacobian : callable, optional
        ``jacobian(t, y)`` gives the dense matrix :math:`\partial f_i / \partial y_j`. Without
        it, `lyapunov` uses finite differences.

    Returns
    -------
    Model

    Examples
    --------
    >>> state = xr.Dataset({"y": 1.0})
    >>> decay = xbred.models.from_rhs(lambda t, y: -y, state, dt=0.01)
    >>> round(float(state.bred.integrate(decay, duration=1).y), 6)
    0.367879
    """
    data = as_dataset(like, "like")
    if whole := [name for name in data.data_vars if data[name].dtype.kind in "iub"]:
        raise ValueError(
            f"like has integers in {checks.listing(whole)}, which would be left out of y. "
            "Make them floating (1.0, not 1), or drop them."
        )
    found = describe(data)
    layout = found.layout
    if layout.batch:
        raise ValueError(
            f"like must be one state, but it has the dimension {checks.listing(layout.batch)}. "
            "Select one with .isel."
        )
    state = found.matrix.values.astype(np.float64)
    axis = layout.labels.time
    time = float(axis.labels) if axis and axis.labels.dtype.kind in "fiu" else 0.0
    _try_once("f", f, time, state, state.shape)
    if jacobian is not None:
        _try_once("jacobian", jacobian, time, state, state.shape * 2)
    return _FromRhs(f, layout, checks.positive("dt", dt), jacobian)
