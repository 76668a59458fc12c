"""A model from one time step in JAX."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import xarray as xr

from .._common.fingerprint import fingerprint
from .._common.progress import Pacer, Tick, no_tick
from .._kernels.arrays import Array
from .._labels.clock import Clock, Duration
from .._labels.metadata import as_attribute
from .._state.land import Sea
from .._state.layout import Layout
from ._ode import Templated, read_like
from ._protocol import Model, RowFailure, Stepper
from ._stepping import whole_steps

JaxStep = Callable[[dict[str, Any]], Mapping[str, Any]]


class _Jitted:
    """The step on flat states, for many members, with its tangent and its adjoint."""

    def __init__(self, step: JaxStep, layout: Layout) -> None:
        import jax

        self._step, self._layout = step, layout

        def repeated(state: Any, steps: Any) -> Any:
            return jax.lax.fori_loop(0, steps, lambda _, own: self.flat_step(own), state)

        def tangent(state: Any, vector: Any, steps: Any) -> Any:
            return jax.jvp(lambda own: repeated(own, steps), (state,), (vector,))[1]

        self.advance = jax.jit(jax.vmap(repeated, (0, None)))
        self.tangent = jax.jit(jax.vmap(tangent, (None, 0, None)))
        self.adjoint = jax.jit(
            lambda state, vectors: jax.vmap(jax.vjp(self.flat_step, state)[1])(vectors)[0]
        )

    def precision(self) -> AbstractContextManager[Any]:
        """A context in which JAX keeps float64, if the state has any."""
        import jax

        enable = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64  # type: ignore[attr-defined, unused-ignore]
        return enable(True) if self._layout.dtype == np.float64 else nullcontext()

    def flat_step(self, state: Any) -> Any:
        import jax.numpy as jnp

        layout = self._layout
        fields = {
            field.name: state[field.span].reshape(tuple(field.sizes.values())).astype(field.dtype)
            for field in layout.fields
        }
        shapes, result = {name: own.shape for name, own in fields.items()}, self._step(fields)
        found = (
            {n: jnp.shape(own) for n, own in result.items()}
            if isinstance(result, Mapping)
            else None
        )
        if found != shapes:
            raise ValueError(
                f"step must return a dict of arrays with the shapes {shapes}, as like has them, "
                f"not {found or type(result).__name__}."
            )
        return jnp.concatenate([jnp.ravel(result[name]) for name in layout.names]).astype(
            state.dtype
        )


class _JaxStepper:
    compiled = None

    def __init__(self, jitted: _Jitted, dt: float, sea: Sea, dtype: np.dtype[Any]) -> None:
        self._jitted, self.dt, self._sea, self._dtype = jitted, dt, sea, dtype
        self.linear, self.error, self._pacer = self, float(np.finfo(dtype).eps), Pacer(1e-2)

    def steps(self, durations: Array, what: str) -> Array:
        return whole_steps(durations, self.dt, what)

    def _whole(self, states: Array) -> Array:
        return self._sea.expand(states).astype(self._dtype)

    def advance(
        self, states: Array, starts: Array | float, duration: float, tick: Tick = no_tick
    ) -> None:
        with self._jitted.precision():
            for steps in self._pacer.slices(round(duration / self.dt)):
                advanced = self._sea.select(
                    np.asarray(self._jitted.advance(self._whole(states), len(steps)))
                )
                if not np.isfinite(advanced).all():
                    row, column = np.argwhere(~np.isfinite(advanced))[0]
                    time = np.full(len(states), starts)[row] + steps.stop * self.dt
                    raise RowFailure(row, time, self._sea.name_at(column))
                states[:] = advanced
                tick(len(states) * len(steps) * self.dt)

    def tangent(self, state: Array, vectors: Array, start: float, duration: float) -> None:
        with self._jitted.precision():
            given = self._whole(state), np.nan_to_num(self._whole(vectors))
            result = self._jitted.tangent(*given, round(duration / self.dt))
            vectors[:] = self._sea.select(np.asarray(result))

    def adjoint(self, state: Array, vectors: Array, start: float, duration: float) -> None:
        with self._jitted.precision():
            run, pulled = [self._whole(state[None])], np.nan_to_num(self._whole(vectors))
            for _ in range(round(duration / self.dt)):
                run.append(self._jitted.advance(run[-1], 1))
            for own in reversed(run[:-1]):
                pulled = self._jitted.adjoint(own[0], pulled)
            vectors[:] = self._sea.select(np.asarray(pulled))


class _FromJax(Templated):
    def __init__(self, step: JaxStep, layout: Layout, dt: Duration) -> None:
        self._step, self._like, self.dt = step, layout, dt
        self._latest: tuple[str | None, _Jitted] | None = None

    def __repr__(self) -> str:
        return f"from_jax({as_attribute(self._step)}, dt={self.dt})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _FromJax, (self._step, self._like, self.dt)

    @property
    def _template(self) -> Layout:
        return self._like

    def _jitted(self) -> _Jitted:
        """JAX freezes what the step reads from outside, so a change there needs new code."""
        key, latest = fingerprint(self._step), self._latest
        if latest is None or latest[0] != key:
            latest = self._latest = key, _Jitted(self._step, self._like)
        return latest[1]

    def _stepper(self, sea: Sea, clock: Clock) -> Stepper:
        if not (dt := clock.offset("dt", self.dt)):
            raise ValueError("dt must be positive, not 0.")
        return _JaxStepper(self._jitted(), dt, sea, self._like.dtype)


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
        import jax
    except ImportError:
        raise ImportError("from_jax needs JAX. Install it with: pip install jax") from None
    model = _FromJax(step, (layout := read_like(like).layout), dt)
    with (jitted := model._jitted()).precision():
        jax.eval_shape(jitted.flat_step, jax.ShapeDtypeStruct((layout.size,), layout.dtype))
    return model
