"""The verbs `lyapunov` and `kaplan_yorke`."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._common import checks
from .._common.memory import fits_in_memory
from .._common.messages import Argument
from .._common.progress import progress_bar
from .._kernels.arrays import Array
from .._kernels.threads import serial_blas
from .._labels.labels import read
from .._labels.trees import by_node
from .._metadata.arguments import Labelled
from .._metadata.attributes import finish_array, stamp
from .._metadata.roles import LYAPUNOV_INDEX, Dims
from .._metadata.values import show_labels
from .._norms.bound_norm import BoundNorm, bind_norm
from .._norms.directions import unconstrained_directions
from .._norms.norm import Norm
from .._randomness.seeds import Seed, streams_of
from .._time.clock import Duration, Times
from .._time.instants import Instants, kept_times
from ..models._bound_model import BoundModel, describe_states, name_case
from ..models._protocol import Model, as_model
from .ginelli import Spectrum, spectrum


class Lyapunov(NamedTuple):
    """What `lyapunov` returns.

    Attributes
    ----------
    exponents : DataArray
        Along ``lyapunov_index``, with a coordinate ``standard_error``.
    backward : Dataset
        Orthonormal backward vectors.
    covariant : Dataset or None
        Covariant vectors of size one, if they were asked for.
    """

    exponents: xr.DataArray
    backward: xr.Dataset
    covariant: xr.Dataset | None


def _positions(
    axis: Instants, times: Array, spinup: float, at: Times | None, covariant: bool
) -> tuple[int, Array]:
    """The position where the spin-up ends, and the positions at which vectors are kept."""
    slack = 1e-6 * np.diff(times).min()
    first = int(np.searchsorted(times, times[0] + spinup - slack))
    # Covariant vectors converge backwards in time, so they need a spin-up at the end too.
    last = int(np.searchsorted(times, times[-1] - spinup * covariant + slack)) - 1
    if first > min(last, times.size - 2):
        raise ValueError(
            f"The trajectory, from {show_labels(axis.labels[0])} to "
            f"{show_labels(axis.labels[-1])}, is too short "
            f"for the spinup{' at both ends' if covariant else ''}. Lengthen it, or cut spinup."
        )
    keep = np.array(last) if at is None else kept_times(axis, at)
    if (outside := (keep < first) | (keep > last)).any():
        raise ValueError(
            f"at={show_labels(axis.labels[keep[outside]])} lies in the spinup. Vectors have "
            f"converged from {show_labels(axis.labels[first])} to {show_labels(axis.labels[last])}."
        )
    return first, keep


@dataclass(frozen=True)
class _Tangents:
    """``count`` tangent vectors along each run of a trajectory, kept at the positions ``keep``."""

    bound: BoundModel
    time: str
    count: int
    keep: Array
    covariant: bool

    @property
    def runs(self) -> dict[str, int]:
        """The sizes of the batch dimensions besides time."""
        return self.bound.cases(self.time)

    @property
    def index(self) -> xr.Variable:
        """The coordinate ``lyapunov_index``, which counts from 1."""
        numbers = np.arange(1, self.count + 1, dtype=np.int32)
        return xr.Variable(LYAPUNOV_INDEX, numbers, {"long_name": "Lyapunov index", "units": "1"})

    def check_size(self) -> None:
        """Refuse more vectors than the state has values, or than fit in memory."""
        if self.count > (size := self.bound.valid.size):
            raise ValueError(
                Argument("vectors") + f"={self.count}, but the state has only {size} values."
            )
        # Each kept set of vectors is copied to label it, and the iteration needs a few sets more.
        copies = math.prod(self.runs.values()) * self.keep.size * (4 if self.covariant else 2) + 4
        shape = copies, self.count, self.bound.layout.size
        fits_in_memory(shape, float, "Keep fewer times or vectors.")

    def follow(
        self, bound_norm: BoundNorm, settled: int, rng: Seed, progress: bool | None
    ) -> list[Spectrum]:
        """The spectrum of each run, from the same random vectors."""
        bound, valid, times = self.bound, self.bound.valid, self.bound.times
        runs, metric = bound.states(*self.runs, self.time), bound_norm.on(valid)
        if not metric.factors.all():
            raise ValueError("lyapunov needs a norm that measures every value: no zero weights.")
        bound.stepper.steps(np.diff(times), "The spacing of the trajectory")
        streams = streams_of(rng)
        (numbers,) = streams.of_cycles(self.index.values, bound.axis.labels, range(1))
        first_vectors, spectra = unconstrained_directions(streams, numbers, valid, metric), []
        work = math.prod(self.runs.values()) * (times.size - 1)
        with serial_blas(), progress_bar("lyapunov", work, progress) as tick:
            for run, states in enumerate(runs.reshape(-1, times.size, valid.size)):
                with bound.naming(partial(self._name_of, run)):
                    spectra.append(
                        spectrum(
                            bound.linear_along(states),
                            states,
                            times,
                            vectors=first_vectors.copy(),
                            roots=np.sqrt(metric.factors),
                            settled=settled,
                            keep=self.keep.ravel(),
                            covariant=self.covariant,
                            tick=tick,
                        )
                    )
        return spectra

    def _name_of(self, run: int, row: int) -> str:
        """What to call a run that blows up. The ``row`` is a vector, which has no label."""
        return f"the tangent model {name_case(self.bound.layout.frame, self.runs, run)}".strip()

    def exponents(self, spectra: list[Spectrum]) -> xr.Dataset:
        """The exponents, with their standard errors as a coordinate."""

        def labelled(values: list[Array], long_name: str) -> xr.Variable:
            attrs = {"long_name": long_name, "units": "s-1" if self.bound.clock.dates else "1"}
            shape = *self.runs.values(), self.count
            return xr.Variable([*self.runs, LYAPUNOV_INDEX], np.reshape(values, shape), attrs)

        exponents = labelled([item.exponents for item in spectra], "Lyapunov exponent")
        errors = labelled(
            [item.errors for item in spectra], "standard error of the Lyapunov exponent"
        )
        frame = self.bound.layout.without_state(self.time)
        frame = frame.assign_coords({LYAPUNOV_INDEX: self.index, "standard_error": errors})
        return frame.assign(exponents=exponents)

    def vectors(self, spectra: list[Spectrum], kind: str) -> xr.Dataset:
        """The ``"backward"`` or the ``"covariant"`` vectors."""
        times = {self.time: self.keep.size} if self.keep.ndim else {}
        frame = self.bound.layout.frame.isel({self.time: self.keep})
        return self.bound.labelled(
            np.array([getattr(item, kind) for item in spectra]),
            self.runs | times | {LYAPUNOV_INDEX: self.count},
            frame.assign_coords({LYAPUNOV_INDEX: self.index}),
            f"{kind} Lyapunov vector",
        )


@by_node
def lyapunov(
    trajectory: Labelled,
    model: Model,
    vectors: int,
    spinup: Duration,
    *,
    at: Times | None = None,
    covariant: bool = False,
    norm: Norm | None = None,
    rng: Seed = 0,
    progress: bool | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Lyapunov:
    r"""Lyapunov exponents and vectors along a control trajectory.

    The tangent-linear model :math:`M'` starts afresh from each state of the trajectory, as in
    `breed`. With :math:`M' Q_i = Q_{i+1} R_{i+1}`, the columns of :math:`Q` are the backward
    vectors and

    .. math:: \lambda_k = \sum_i \ln (R_i)_{kk} \Big/ \sum_i \Delta t_i

    over all that follows the first spin-up. Covariant vectors are :math:`Q_i C_i`, with
    :math:`C_i \propto R_{i+1}^{-1} C_{i+1}` run backwards from the end (Ginelli's method).
    The standard error comes from the scatter between 20 stretches.

    Parameters
    ----------
    trajectory : Dataset or DataArray
        A free run or a series of analyses.
    model : Model
        Built-in models, `models.from_jax`, and `models.from_rhs` if compiled or with a Jacobian,
        have exact tangents. Others get central differences.
    vectors : int
        How many leading exponents and vectors.
    spinup : float or duration
        Time for the vectors to converge: at the start, and with ``covariant`` at the end too.
    at : time or sequence of times, optional
        When to keep the vectors. By default only at the last time outside the spin-up.
    covariant : bool
        Compute covariant vectors too.
    norm : Norm, optional
        Gives the inner product, and must measure every value.
    rng : int, Generator or LabelSeed, optional
        Seed of the first vectors. Converged results depend on it only in their signs.
    progress, dim, member_dim
        As for `breed`.

    Returns
    -------
    Lyapunov

    See Also
    --------
    breed : Vectors of finite size.
    singular_vectors : Those that grow most in a given time.
    project : Compare other vectors with these.
    xbred.plot.spectrum : Draw the exponents.

    References
    ----------
    Giggins, B. and Gottwald, G. A. (2019). Stochastically perturbed bred vectors in multi-scale
    systems. *Q. J. R. Meteorol. Soc.* 145, 642-658. https://doi.org/10.1002/qj.3457
    Like them, xbred finds covariant vectors by the method of Ginelli et al. (2007).

    Examples
    --------
    >>> model = xbred.models.Lorenz63()
    >>> run = model.initial_state(rng=0).bred.integrate(model, duration=50, every=0.1)
    >>> round(float(run.bred.lyapunov(model, vectors=3, spinup=5).exponents.sum()), 2)
    -13.67
    """
    labels = read(trajectory).with_state(dim)
    model, count = as_model(model), checks.count("vectors", vectors)
    remedy = "Make a trajectory with state.bred.integrate(model, duration=..., every=...)."
    time, axis = labels.series("The input", remedy, least=2)
    member = labels.roles.dim("member", member_dim)
    description = describe_states(model, labels, dim=dim, member=member, along=time)
    bound = BoundModel(model, description, axis, "The trajectory")
    length = bound.clock.offset("spinup", spinup)
    settled, keep = _positions(axis, bound.times, length, at, bool(covariant))

    tangents = _Tangents(bound, time, count, keep, bool(covariant))
    tangents.check_size()
    spectra = tangents.follow(bind_norm(norm, description.grid), settled, rng, progress)

    settings = {"model": model, "spinup": spinup, "norm": norm, "rng": rng}
    exponents = finish_array(tangents.exponents(spectra), "exponents", "lyapunov", **settings)
    backward = stamp(tangents.vectors(spectra, "backward"), "lyapunov", **settings)
    if not covariant:
        return Lyapunov(exponents, backward, None)
    covariants = tangents.vectors(spectra, "covariant")
    return Lyapunov(exponents, backward, stamp(covariants, "lyapunov", **settings))


@by_node
def kaplan_yorke(exponents: xr.DataArray) -> xr.DataArray:
    r"""The Kaplan-Yorke dimension :math:`k + \sum_{i \le k} \lambda_i / |\lambda_{k+1}|`.

    :math:`k` is the largest number of leading exponents whose sum is not negative.

    Parameters
    ----------
    exponents : DataArray
        Along ``lyapunov_index``, and enough of them that their sum is negative.

    Returns
    -------
    DataArray

    See Also
    --------
    lyapunov : Finds the exponents.

    Examples
    --------
    >>> float(xr.DataArray([1.0, 0.0, -4.0], dims="lyapunov_index").bred.kaplan_yorke())
    2.25
    """
    if isinstance(exponents, xr.Dataset) and "exponents" in exponents:  # a file, or a tree's node
        exponents = exponents["exponents"]
    if not isinstance(exponents, xr.DataArray) or LYAPUNOV_INDEX not in exponents.dims:
        raise TypeError(
            f"kaplan_yorke takes lyapunov(...).exponents, a DataArray along {LYAPUNOV_INDEX!r}."
        )
    ordered = -np.sort(-exponents.transpose(..., LYAPUNOV_INDEX).values, axis=-1)
    sums = np.cumsum(ordered, axis=-1)
    if not (sums[..., -1] < 0).all():
        raise ValueError(
            f"The {ordered.shape[-1]} exponents do not sum to a negative number, so the dimension "
            "is larger than that. Compute more vectors."
        )
    k = (sums >= 0).sum(axis=-1, keepdims=True)
    # Position k holds exponent k + 1 and the sum up to it, which is why 1 is added back.
    values = k + 1 + np.take_along_axis(sums, k, -1) / -np.take_along_axis(ordered, k, -1)
    frame = exponents.to_dataset(name="exponents").drop_dims(LYAPUNOV_INDEX)
    attrs = {"long_name": "Kaplan-Yorke dimension", "units": "1"}
    dims = [dim for dim in exponents.dims if dim != LYAPUNOV_INDEX]
    result = frame.assign(kaplan_yorke=(dims, values[..., 0], attrs))
    return finish_array(result, "kaplan_yorke", "kaplan_yorke")
