"""A model from the right-hand side of a differential equation."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from .._common import checks
from .._common.snapshot import HoldsUserCode
from .._kernels import user_rhs
from .._kernels.arrays import Array
from .._kernels.user_rhs import Function
from .._metadata.attributes import as_attribute
from .._state.layout import Layout
from .._tracing.graph import Trace, Untraceable
from .._tracing.tracer import trace
from ._checked import CheckedStepper
from ._compiling import Machine
from ._ode import Ode, read_like
from ._protocol import Compiled, Model
from ._stepping import KernelStepper

_LARGEST_STATE = 50_000  # beyond this, NumPy is fast by itself and tracing is slow


class _FromRhs(Ode, HoldsUserCode):
    """The model that `from_rhs` returns.

    ``first`` has the time and the state of ``like``, at which ``f`` is traced. ``refusal`` says why
    it is never traced, if so; its default serves a model that an earlier release pickled, and
    `untraced`. ``required`` stands for ``compile=True``. The "plain" way to step calls ``f``
    itself.
    """

    def __init__(
        self,
        f: Function,
        layout: Layout,
        dt: float,
        jacobian: Function | None,
        first: tuple[float, Array] | None = None,
        refusal: str | None = "runs as it did in an earlier version",
        required: bool = False,
    ) -> None:
        self._f, self._like, self.dt, self._jacobian = f, layout, dt, jacobian
        self._first, self._refusal, self._required = first, refusal, required
        self._machine: Machine | None = None
        self._disproved: tuple[Trace, str] | None = None

    def __str__(self) -> str:
        return f"from_rhs({as_attribute(self._f)}, dt={self.dt})"

    def __repr__(self) -> str:
        reason = self._why_plain(self._compiled())
        return f"<{self}, {f'not compiled: f {reason}' if reason else 'compiled'}>"

    def __reduce__(self) -> tuple[Any, ...]:
        settings = self._first, self._refusal, self._required
        return _FromRhs, (self._f, self._like, self.dt, self._jacobian, *settings)

    @property
    def _template(self) -> Layout:
        return self._like

    def _compiled(self) -> Machine | str:
        """The machine code of ``f`` as it is now, or why there is none.

        It is traced for every call of a verb, since the user may have changed a parameter.
        """
        if self._refusal or not self._first:
            return str(self._refusal)
        try:
            return self._machine_for(trace(self._f, *self._first), *self._first)
        except Untraceable as reason:
            return str(reason)
        except Exception as error:  # whatever stops the compiler, f can still run as it is
            return f"cannot be compiled ({type(error).__name__}: {error})"

    def _machine_for(self, traced: Trace, time: float, state: Array) -> Machine:
        """The machine for a trace: the last one if nothing has changed, or else a new one.

        Raises `Untraceable` if its code differs from ``f``, now or in an earlier run.
        """
        if self._disproved and self._disproved[0] == traced:
            raise Untraceable(self._disproved[1])
        machine = self._machine
        if machine is None or (machine.trace, machine.dt) != (traced, self.dt):
            machine = Machine(traced, self.dt)
            if not machine.agrees_with(self._f, time, state):
                raise Untraceable("gives other values than the code compiled from it")
            self._machine = machine
        return machine

    def _why_plain(self, machine: Machine | str) -> str | None:
        """Why the steps call ``f`` itself, if they do. A machine still gives the derivatives."""
        if isinstance(machine, str):
            return machine
        if self._required:
            return None
        if not set(np.geterr().values()) <= {"ignore", "warn"}:
            return "is called while NumPy is set to act on floating-point errors"
        if machine.may_flip_a_switch:
            return (
                "switches on a value that compiled code rounds otherwise, such as a matrix "
                "product; compile=True accepts that"
            )
        return None

    def _check_compiled(self, machine: Machine | str) -> None:
        """With ``compile=True``, turn the reason why there is no machine into an error."""
        if self._required and isinstance(machine, str):
            raise ValueError(
                f"f cannot be compiled: it {machine}. Change f, or leave out compile=True."
            )

    def _disprove(self, traced: Trace, reason: str) -> None:
        """Note that the code of a trace has differed from ``f`` during a run."""
        self._disproved = traced, reason
        self._check_compiled(reason)

    @cached_property
    def _plain(self) -> Compiled:
        """The kernels that call ``f`` itself. They have derivatives only with a Jacobian."""
        makers = user_rhs.make_tangent, user_rhs.make_adjoint
        tangent, adjoint = (self._jacobian and make(self._f, self._jacobian) for make in makers)
        return Compiled(user_rhs.make_advance(self._f), np.array([self.dt]), tangent, adjoint)

    def _kernel_stepper(self) -> KernelStepper:
        self._check_compiled(machine := self._compiled())
        # numba's own threads must not be started from ours.
        functions = [self._f, self._jacobian or self._f]
        parallel = any(getattr(f, "targetoptions", {}).get("parallel") for f in functions)
        threaded = user_rhs.is_compiled(self._f) and not parallel
        plain = KernelStepper(self._plain, in_lanes=False, threaded=threaded)
        if isinstance(machine, str):
            return plain
        report, only_linear = partial(self._disprove, machine.trace), bool(self._why_plain(machine))
        return CheckedStepper(machine, self._f, plain, report, only_linear=only_linear)


def is_traced(model: Model) -> bool:
    """Whether a model runs on code that was compiled from a trace."""
    return isinstance(model, _FromRhs) and not model._why_plain(model._compiled())


def untraced(model: Model) -> Model:
    """The same model, with any right-hand side called as it is."""
    if isinstance(model, _FromRhs):
        return _FromRhs(model._f, model._like, model.dt, model._jacobian)
    return model


def _try_once(name: str, function: Any, time: float, state: Array, shape: tuple[int, ...]) -> None:
    """Call a function of the user's, so that a result of the wrong shape is refused at once."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of (t, y), not {function!r}.")
    result = function(time, state.copy())
    if np.shape(result) != shape:
        returned = "None" if result is None else f"the shape {np.shape(result)}"
        raise ValueError(
            f"{name}(t, y) returned {returned}, but like has {state.size} values, so it must "
            f"return the shape {shape}."
        )


def from_rhs(
    f: Function,
    like: xr.Dataset | xr.DataArray,
    dt: float,
    *,
    jacobian: Function | None = None,
    compile: bool | None = None,
) -> Model:
    r"""Make a model of :math:`\dot y = f(t, y)`, stepped with classical Runge-Kutta.

    Parameters
    ----------
    f : callable
        ``f(t, y)`` gives the tendency of a flat float64 vector, as for SciPy's ``solve_ivp``.
    like : Dataset or DataArray
        One state. Its variables, in order and each flattened in C order, make up ``y``.
    dt : float
        Time step.
    jacobian : callable, optional
        ``jacobian(t, y)`` gives the dense matrix :math:`\partial f_i / \partial y_j`. It
        serves where ``f`` is not compiled; without it, `xbred.lyapunov` takes finite differences.
    compile : bool, optional
        Trace ``f`` into machine code that steps several members at once, with exact tangents and
        adjoints. By default that is done where ``f`` allows it, and the model's repr says why not.
        The code is compared with ``f`` along each run, and ``f`` takes over if they differ.
        True makes a failure an error, and False never traces.

    Returns
    -------
    Model

    See Also
    --------
    from_jax, from_step, from_command : Models that take their own time steps.

    Examples
    --------
    >>> state = xr.Dataset({"y": 1.0})
    >>> decay = xbred.models.from_rhs(lambda t, y: -y, state, dt=0.01)
    >>> round(float(state.bred.integrate(decay, duration=1).y), 6)
    0.367879
    """
    description, dt = read_like(like), checks.positive("dt", dt)
    state, axis = description.matrix.values.astype(np.float64), description.layout.labels.time
    time = float(axis.labels) if axis and axis.labels.dtype.kind in "fiu" else 0.0
    _try_once("f", f, time, state, state.shape)
    refusal = None
    if compile is not None and not compile:
        refusal = "was given with compile=False"
    elif compile is None and state.size > _LARGEST_STATE:
        refusal = f"has more than {_LARGEST_STATE:,} variables; compile=True tries anyway"
    if jacobian is not None:
        _try_once("jacobian", jacobian, time, state, state.shape * 2)
    model = _FromRhs(f, description.layout, dt, jacobian, (time, state), refusal, bool(compile))
    if compile:
        model._check_compiled(model._compiled())
    return model
