"""The verb `singular_vectors`."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._common import checks
from .._common.errors import warn
from .._common.memory import fits_in_memory
from .._common.messages import Argument
from .._common.progress import Tick, progress_bar
from .._kernels.arrays import Array
from .._kernels.threads import serial_blas
from .._labels.labels import read
from .._labels.trees import by_node
from .._metadata.arguments import Labelled
from .._metadata.attributes import finish_array, stamp
from .._metadata.roles import SINGULAR_INDEX, Dims
from .._norms.bound_norm import bind_norm
from .._norms.directions import unconstrained_directions
from .._norms.metric import FlatMetric
from .._norms.norm import Norm
from .._randomness.seeds import Seed, streams_of
from .._time.clock import Duration, shifted
from ..models._bound_model import BoundModel, bind_states, frame_without_time, name_case
from ..models._protocol import Model, RowFailure
from .lanczos import leading_singular


class SingularVectors(NamedTuple):
    """What `singular_vectors` returns.

    Attributes
    ----------
    values : DataArray
        The growth factors, falling along ``singular_index``. The coordinate ``linear_runs``
        counts the runs of the tangent and the adjoint that they took.
    initial : Dataset
        Orthonormal vectors at the state's time.
    evolved : Dataset
        What the tangent model makes of them. They are orthogonal, with ``values`` as sizes.
    """

    values: xr.DataArray
    initial: xr.Dataset
    evolved: xr.Dataset


@dataclass
class _Propagator:
    """The tangent of one run, between coordinates in which both norms are Euclidean.

    The methods take rows in those coordinates. At the start they have only the values that the norm
    measures, since the others are held at zero.

    Attributes
    ----------
    initial_roots, final_roots : The square roots of the factors of the two norms.
    runs : How many vectors have gone through the tangent or the adjoint so far.
    """

    linear: Any
    state: Array
    start: float
    duration: float
    initial_roots: Array
    final_roots: Array
    tick: Tick
    runs: int = 0

    def _run(self, kernel: Any, vectors: Array) -> Array:
        """Apply the tangent or the adjoint to ``vectors`` in place, and count the runs."""
        kernel(self.state, vectors, self.start, self.duration)
        if not np.isfinite(vectors).all():
            raise RowFailure(0, self.start + self.duration)
        self.runs += len(vectors)
        self.tick(0)
        return vectors

    def initial(self, rows: Array) -> Array:
        """The perturbations of the state that these rows stand for."""
        vectors, measured = np.zeros((len(rows), self.state.size)), self.initial_roots > 0
        vectors[:, measured] = rows / self.initial_roots[measured]
        return vectors

    def evolved(self, rows: Array) -> Array:
        """Those perturbations at the end of the run."""
        return self._run(self.linear.tangent, self.initial(rows))

    def forward(self, rows: Array) -> Array:
        """The product of the matrix with each row."""
        return np.asarray(self.evolved(rows) * self.final_roots)

    def backward(self, rows: Array) -> Array:
        """The product of its transpose with each row."""
        pulled = self._run(self.linear.adjoint, rows * self.final_roots)
        measured = self.initial_roots > 0
        return np.asarray(pulled[:, measured] / self.initial_roots[measured])


def _linear_of(bound: BoundModel) -> Any:
    """The model's exact derivative, which must have an adjoint."""
    linear = bound.stepper.linear
    if getattr(linear, "adjoint", None) is None:
        raise ValueError(
            f"Singular vectors need an adjoint, and {bound.model!r} has none. Make the model "
            "with from_jax, or with from_rhs from an f that compiles or has a jacobian=. "
            "breed and lyapunov need no adjoint."
        )
    return linear


def _roots(metric: FlatMetric, name: str, count: int) -> Array:
    """The square roots of a norm's factors, if it can hold ``count`` orthogonal vectors."""
    if metric.kind == "geometric":
        raise ValueError(f"{name} must be Euclidean or RMS: a geometric one has no inner product.")
    if count > (size := np.count_nonzero(metric.factors)):
        raise ValueError(Argument("vectors") + f"={count}, but {name} measures only {size} values.")
    return np.sqrt(metric.factors)


class _Decomposition(NamedTuple):
    """The singular values and vectors of one case."""

    values: Array
    initial: Array
    evolved: Array
    runs: int
    lost: int  # the number of values that rounding may hide


def _decomposed(propagator: _Propagator, starts: Array) -> _Decomposition:
    """Find as many singular vectors as there are random perturbations in ``starts``."""
    measured = (starts * propagator.initial_roots)[:, propagator.initial_roots > 0]
    values, rows, resolution = leading_singular(
        propagator.forward, propagator.backward, measured, propagator.linear.error
    )
    initial, evolved = propagator.initial(rows), propagator.evolved(rows)
    return _Decomposition(
        values, initial, evolved, propagator.runs, int((values < resolution).sum())
    )


def _final_frame(bound: BoundModel, duration: float) -> xr.Dataset:
    """The frame of the states, at the end of their runs."""
    name, times = bound.axis.dim or "time", shifted(bound.axis.labels, np.array(duration))
    labels = xr.Variable([name] * times.ndim, times, bound.clock.attrs("time"))
    return frame_without_time(bound.layout).assign_coords({name: labels})


def _labelled(
    bound: BoundModel,
    duration: float,
    decompositions: list[_Decomposition],
    settings: dict[str, Any],
) -> SingularVectors:
    """Turn the decompositions of all cases into the result."""
    values, initial, evolved, runs, lost = map(np.array, zip(*decompositions, strict=True))
    if lost.any():
        warn(
            f"The last {lost.max()} singular vectors grow so much less than the first that "
            "rounding may hide them. Use a shorter duration, or fewer vectors."
        )
    cases, count = bound.layout.batch, values.shape[-1]
    sizes, numbers = cases | {SINGULAR_INDEX: count}, np.arange(1, count + 1, dtype=np.int32)
    index = {SINGULAR_INDEX: (SINGULAR_INDEX, numbers, {"long_name": "rank", "units": "1"})}
    growth = bound.layout.without_state().assign_coords(index)
    growth.coords["linear_runs"] = xr.Variable(
        list(cases),
        runs.reshape([*cases.values()]).astype(np.int32),
        {"long_name": "runs of the tangent and the adjoint", "units": "1"},
    )
    growth["singular_value"] = xr.Variable(
        list(sizes),
        values.reshape([*sizes.values()]).astype(bound.layout.dtype),
        {"long_name": "singular value", "units": "1"},
    )

    def vectors(rows: Array, frame: xr.Dataset, kind: str) -> xr.Dataset:
        result = bound.labelled(rows, sizes, frame.assign_coords(index), f"{kind} singular vector")
        return stamp(result, "singular_vectors", **settings)

    return SingularVectors(
        finish_array(growth, "singular_value", "singular_vectors", **settings),
        vectors(initial, bound.layout.frame, "initial"),
        vectors(evolved, _final_frame(bound, duration), "evolved"),
    )


@by_node
def singular_vectors(
    state: Labelled,
    model: Model,
    duration: Duration,
    vectors: int = 10,
    *,
    norm: Norm | None = None,
    final_norm: Norm | None = None,
    rng: Seed = 0,
    progress: bool | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> SingularVectors:
    r"""The perturbations that grow most, linearly, in a run of this duration from a state.

    With the tangent :math:`M` of that run, and norms with the matrices :math:`E_0` and
    :math:`E_1`, they solve

    .. math:: M^T E_1 M\, v = \sigma^2 E_0\, v

    by SciPy's Lanczos method, or for a few hundred values by a dense SVD. They are zero where
    ``norm`` does not measure.

    Parameters
    ----------
    state : Dataset or DataArray
        One state, or several along batch dimensions.
    model : Model
        One with an adjoint: built in, `models.from_jax`, or `models.from_rhs` if compiled or with
        a Jacobian.
    duration : float or duration
        The time over which growth is greatest.
    vectors : int
        How many leading ones.
    norm : Norm, optional
        Measures the vectors at the start. Any but a geometric one; Euclidean by default.
    final_norm : Norm, optional
        Measures them at the end, as in a target region. By default ``norm``.
    rng : int, Generator or LabelSeed, optional
        Seed of the iteration. It sets only the signs, and the choice among equal values.
    progress, dim, member_dim
        As for `breed`.

    Returns
    -------
    SingularVectors

    See Also
    --------
    lyapunov : The vectors that grow most in the long run.
    project : Compare other vectors with these.

    Examples
    --------
    >>> like = xr.DataArray([1.0, 1.0], dims="k", name="y")
    >>> model = xbred.models.from_rhs(lambda t, y: np.log([2, 3]) * y, like, dt=0.01)
    >>> like.bred.singular_vectors(model, duration=1, vectors=2).values.values.round(6)
    array([3., 2.])
    """
    bound = bind_states(read(state), model, dim, member_dim)
    count = checks.count("vectors", vectors)
    if SINGULAR_INDEX in bound.layout.batch:
        raise ValueError(f"The state has a dimension {SINGULAR_INDEX!r}. Rename it.")
    length = checks.positive("duration", bound.clock.offset("duration", duration))
    bound.stepper.steps(np.array(length), "duration")
    linear, valid, cases = _linear_of(bound), bound.valid, bound.layout.batch
    grid = bound.description.grid
    initial_metric = bind_norm(norm, grid).on(valid)
    final_metric = initial_metric if final_norm is None else bind_norm(final_norm, grid).on(valid)
    roots = _roots(initial_metric, "the norm", count), _roots(final_metric, "final_norm", count)
    # Each case keeps its initial and evolved vectors, which are copied to label them. The rest is
    # an allowance for the iteration.
    copies = 4 * math.prod(cases.values()) + 8
    fits_in_memory((copies, count, bound.layout.size), float, "Use fewer states or vectors.")

    streams, states = streams_of(rng), bound.states(*cases).reshape(-1, valid.size)
    (numbers,) = streams.of_cycles(np.arange(1, count + 1), np.zeros(1), range(1))
    starts = unconstrained_directions(streams, numbers, valid, initial_metric)
    times = xr.Variable(bound.axis.dims, bound.times).set_dims(cases).values.ravel()
    decompositions = []
    with serial_blas(), progress_bar("singular vectors", len(states), progress) as tick:
        for case, (flat_state, time) in enumerate(zip(states, times, strict=True)):
            propagator = _Propagator(
                linear, flat_state.astype(float), float(time), length, *roots, tick
            )
            with bound.naming(partial(_name_of, bound, case)):
                decompositions.append(_decomposed(propagator, starts))
            tick(1)
    settings = {"model": model, "duration": duration, "norm": norm, "final_norm": final_norm}
    return _labelled(bound, length, decompositions, settings | {"rng": rng})


def _name_of(bound: BoundModel, case: int, row: int) -> str:
    """What to call a case that blows up. The ``row`` is a vector, which has no label."""
    return f"the tangent model {name_case(bound.layout.frame, bound.layout.batch, case)}".strip()
