"""A model from one time step in JAX."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from .._common.fingerprint import fingerprint
from .._common.progress import Pacer, Tick, no_tick
from .._common.snapshot import HoldsUserCode, copy_of, watch
from .._kernels.arrays import Array
from .._metadata.attributes import as_attribute
from .._state.layout import Layout
from .._state.valid_points import ValidPoints
from .._time.clock import Clock, Duration
from ._ode import Templated, read_like
from ._protocol import Model, RowFailure, Stepper
from ._stepping import whole_steps

JaxStep = Callable[[dict[str, Any]], Mapping[str, Any]]


def _missing_from_jax(name: str) -> ImportError:
    """The error for an interface that JAX does not promise to keep."""
    return ImportError(
        f"from_jax needs {name}, which this version of JAX lacks. "
        "Upgrade xbred, or install a JAX that has it: pip install 'jax>=0.6,<0.11'"
    )


def _precision(layout: Layout) -> AbstractContextManager[Any]:
    """A context in which JAX keeps float64, if the state has any."""
    import jax

    if layout.dtype != np.float64:
        return nullcontext()
    for module in (jax, getattr(jax, "experimental", None)):  # older versions have only the second
        # JAX raises an error if one of its options is used as a truth value.
        if (enable := getattr(module, "enable_x64", None)) is not None:
            return enable(True)
    raise _missing_from_jax("jax.enable_x64")


def _flat_step(step: JaxStep, layout: Layout, state: Any) -> Any:
    """The user's step, from one flat state to the next."""
    import jax.numpy as jnp

    fields = {
        field.name: state[field.span].reshape(tuple(field.sizes.values())).astype(field.dtype)
        for field in layout.fields
    }
    # The shapes are noted first, since the step may change the dict.
    shapes = {name: values.shape for name, values in fields.items()}
    result = step(fields)
    returned = (
        {name: jnp.shape(values) for name, values in result.items()}
        if isinstance(result, Mapping)
        else None
    )
    if returned != shapes:
        raise ValueError(
            f"step must return a dict of arrays with the shapes {shapes}, as like has them, "
            f"not {returned or type(result).__name__}."
        )
    return jnp.concatenate([jnp.ravel(result[name]) for name in layout.names]).astype(state.dtype)


class _TracedStep:
    """The step with the parameters that it has now: for many members, and its linear forms.

    JAX freezes what a function reads from outside, and compiling takes long. So the step is traced
    for every call of a verb, and earlier code is reused only if the trace is the same program with
    the same constants. ``earlier`` keeps the latest code of each form for that.
    """

    def __init__(self, step: JaxStep, layout: Layout, earlier: dict[str, tuple[Any, Any]]) -> None:
        import jax

        try:
            from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
        except ImportError as error:
            raise _missing_from_jax("ClosedJaxpr and jaxpr_as_fun of jax.extend.core") from error

        self.layout, self._earlier = layout, earlier
        self._state = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        with _precision(layout):
            trace = jax.make_jaxpr(partial(_flat_step, step, layout))(self._state)
        # The trace refers to the user's NumPy arrays, which may later be changed in place.
        self._captured = [
            item if isinstance(item, jax.Array) else np.array(item) for item in trace.consts
        ]
        program = jaxpr_as_fun(ClosedJaxpr(trace.jaxpr, self._captured))
        self._once = lambda state: program(state)[0]

    def _jitted(self, form: str, function: Callable[..., Any], *examples: Any) -> Any:
        """Jit ``function``, or return the earlier code of this ``form`` if it is the same."""
        import jax

        jitted = jax.jit(function)
        text = jitted.lower(*examples).as_text()
        key = fingerprint([text, self._captured])
        earlier_key, earlier = self._earlier.get(form, (None, None))
        # The text names a callback into Python, and does not show what that does.
        if key.is_complete and key == earlier_key and "callback" not in text:
            return earlier
        self._earlier[form] = key, jitted
        return jitted

    @property
    def _rows(self) -> Any:
        """The shape and dtype of a stack of one flat state, as an example for lowering."""
        return self._state.update(shape=(1, self.layout.size))

    def _repeated(self, state: Any, steps: Any) -> Any:
        """The state after ``steps`` steps. The count is traced, so a new one compiles nothing."""
        import jax

        return jax.lax.fori_loop(0, steps, lambda _, now: self._once(now), state)

    @cached_property
    def advance(self) -> Any:
        """The jitted ``advance(states, steps)``."""
        import jax

        return self._jitted("advance", jax.vmap(self._repeated, (0, None)), self._rows, 1)

    @cached_property
    def tangent(self) -> Any:
        """The jitted ``tangent(state, vectors, steps)``."""
        import jax

        def push(state: Any, vector: Any, steps: Any) -> Any:
            return jax.jvp(lambda now: self._repeated(now, steps), (state,), (vector,))[1]

        return self._jitted("tangent", jax.vmap(push, (None, 0, None)), self._state, self._rows, 1)

    @cached_property
    def adjoint(self) -> Any:
        """The jitted ``adjoint(state, vectors)``, which goes back through one step."""
        import jax

        def pull(state: Any, vectors: Any) -> Any:
            return jax.vmap(jax.vjp(self._once, state)[1])(vectors)[0]

        return self._jitted("adjoint", pull, self._state, self._rows)


class _JaxStepper:
    """The `Stepper` of a JAX model, which is its own `Linear` too."""

    compiled = None

    def __init__(self, step: _TracedStep, dt: float, valid: ValidPoints) -> None:
        self._step, self.dt, self._valid, self._dtype = step, dt, valid, step.layout.dtype
        self.linear, self.error, self._pacer = self, float(np.finfo(self._dtype).eps), Pacer(1e-2)

    def steps(self, durations: Array, what: str) -> Array:
        return whole_steps(durations, self.dt, what)

    def _with_land(self, states: Array) -> Array:
        """Flat states as the user's step takes them: with NaN over land, in its precision."""
        return self._valid.expand(states).astype(self._dtype)

    def advance(
        self, states: Array, starts: Array | float, duration: float, tick: Tick = no_tick
    ) -> None:
        with _precision(self._step.layout):
            for steps in self._pacer.slices(round(duration / self.dt)):
                advanced = self._valid.select(
                    np.asarray(self._step.advance(self._with_land(states), len(steps)))
                )
                if not np.isfinite(advanced).all():
                    row, column = np.argwhere(~np.isfinite(advanced))[0]
                    time = np.full(len(states), starts)[row] + steps.stop * self.dt
                    raise RowFailure(row, time, self._valid.name_at(column))
                states[:] = advanced
                tick(len(states) * len(steps) * self.dt)

    def tangent(self, state: Array, vectors: Array, start: float, duration: float) -> None:
        with _precision(self._step.layout):
            # Land is NaN in a state, but zero in a perturbation.
            operands = self._with_land(state), np.nan_to_num(self._with_land(vectors))
            result = self._step.tangent(*operands, round(duration / self.dt))
            vectors[:] = self._valid.select(np.asarray(result))

    def adjoint(self, state: Array, vectors: Array, start: float, duration: float) -> None:
        with _precision(self._step.layout):
            run, pulled = [self._with_land(state[None])], np.nan_to_num(self._with_land(vectors))
            # Run forwards and keep every state, then pull the vectors back through the steps.
            for _ in range(round(duration / self.dt)):
                run.append(self._step.advance(run[-1], 1))
            for earlier in reversed(run[:-1]):
                pulled = self._step.adjoint(earlier[0], pulled)
            vectors[:] = self._valid.select(np.asarray(pulled))


class _FromJax(Templated, HoldsUserCode):
    """The model that `from_jax` returns. It is pickled without its compiled code."""

    def __init__(self, step: JaxStep, layout: Layout, dt: Duration) -> None:
        self._step, self._like, self.dt = step, layout, dt
        self._compiled: dict[str, tuple[Any, Any]] = {}
        self._first_parameters = watch(step)

    def __repr__(self) -> str:
        return f"from_jax({as_attribute(self._step)}, dt={self.dt})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _FromJax, (self._step, self._like, self.dt)

    @property
    def _template(self) -> Layout:
        return self._like

    def _stepper(self, valid: ValidPoints, clock: Clock) -> Stepper:
        if not (dt := clock.offset("dt", self.dt)):
            raise ValueError("dt must be positive, not 0.")
        return _JaxStepper(self._traced(), dt, valid)

    def _traced(self) -> _TracedStep:
        """Trace the step with the parameters that it has now."""
        # JAX remembers the trace of a function that it has met, such as the body of a scan, with
        # the parameters of that time. It has not met a copy.
        if watch(self._step) != self._first_parameters:
            with suppress(Exception):  # the copy of a class is not registered as a pytree
                return _TracedStep(copy_of(self._step), self._like, self._compiled)
        return _TracedStep(self._step, self._like, self._compiled)


def from_jax(step: JaxStep, like: xr.Dataset | xr.DataArray, dt: Duration) -> Model:
    r"""Make a model of one time step in JAX: :math:`x(t + \Delta t) = M(x(t))`.

    The step is jitted and mapped over the members. Its tangent and its adjoint come from
    automatic differentiation. JAX is not installed with xbred.

    Parameters
    ----------
    step : callable
        ``step(fields)`` takes a dict with an array for each variable of one state, and returns
        such a dict, ``dt`` later. Land is NaN.
    like : Dataset or DataArray
        One state. It gives the arrays their shapes and their precision.
    dt : float or duration
        The time that one step covers.

    Returns
    -------
    Model

    See Also
    --------
    from_rhs : Equations in NumPy.
    from_step : Any Python code.

    Examples
    --------
    >>> state = xr.Dataset({"y": 8.0})
    >>> halving = xbred.models.from_jax(lambda now: {"y": now["y"] / 2}, state, dt=1)
    >>> float(state.bred.integrate(halving, duration=3).y)
    1.0
    """
    if not callable(step):
        raise TypeError(f"step must be a function from a dict of arrays to another, not {step!r}.")
    try:
        import jax  # noqa: F401
    except ImportError:
        raise ImportError("from_jax needs JAX. Install it with: pip install jax") from None
    layout = read_like(like).layout
    _TracedStep(step, layout, {})  # so that a step of the wrong shape fails now
    return _FromJax(step, layout, dt)
