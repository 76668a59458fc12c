"""The verb `breed`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from .._common import checks
from .._common.memory import fits_in_memory
from .._common.progress import progress_bar
from .._grid.description import Description
from .._kernels.arrays import Array
from .._labels.labels import Labels, read, read_argument
from .._labels.trees import by_node
from .._metadata.arguments import Data, Labelled
from .._metadata.attributes import finish, member_labels
from .._metadata.roles import VECTOR_INDICES, Dims
from .._metadata.values import show_labels
from .._norms.bound_norm import BoundNorm
from .._norms.directions import random_directions
from .._norms.norm import Norm
from .._randomness.seeds import Seed, streams_of
from .._randomness.streams import Streams
from .._state.align import align
from .._state.layout import STATE
from .._state.whole_states import flat_index
from .._time.clock import Times
from .._time.instants import kept_times
from ..models._bound_model import BoundModel, describe_states, name_case
from ..models._protocol import Model, as_model
from .cycles import Cycles, SchemeFailure
from .growth import with_growth_of_run
from .rescaler import failure
from .rescaling import warn_if_lost
from .schemes import How
from .sizing import Delta, Sizing

_NEEDS_TRAJECTORY = (
    "breed follows a trajectory, whose spacing is the breeding cycle. Make one with "
    "state.bred.integrate(model, duration=..., every=...)."
)


def _members(description: Description, start: Labels | None, members: int | None) -> xr.Variable:
    """Return the members' labels: those of the control, else those of ``start``, else new ones."""
    control_dim = description.layout.member
    source = description.layout.labels if control_dim else start
    if source is None:
        if members is None:
            raise TypeError("breed needs members=, unless start= or the control has members.")
        return member_labels(checks.count("members", members))
    dim = source.roles.require_members(control_dim)
    size = source.roles.sizes[dim]
    if members is not None and checks.count("members", members) != size:
        raise ValueError(
            f"members={members}, but {'the control' if control_dim else 'start'} has "
            f"{size} along {dim!r}. Make them agree, or leave members out."
        )
    if dim in VECTOR_INDICES:  # Lyapunov or singular vectors become ordinary members.
        return member_labels(size)
    return source.data.variables.get(dim, member_labels(size, dim))


@dataclass(frozen=True)
class _Breeding:
    """The labelled side of a breeding run, which feeds `Cycles` and labels its result.

    The vectors are the rows of one array, with a row for each delta, control and member.
    """

    bound: BoundModel
    bound_norm: BoundNorm
    time: str
    members: xr.Variable
    sizing: Sizing

    @property
    def deltas(self) -> xr.Variable:
        return self.sizing.deltas

    @property
    def member(self) -> str:
        return str(self.members.dims[0])

    @property
    def controls(self) -> dict[str, int]:
        """The sizes of the dimensions along which there are several control trajectories."""
        return self.bound.cases(self.time)

    @property
    def ensembles(self) -> dict[str, int]:
        """The sizes of the dimensions that tell ensembles apart: a sweep, and the cases."""
        sweep = {str(dim): size for dim, size in self.deltas.sizes.items()}
        return sweep | self.bound.cases(self.time, self.member)

    @property
    def rows(self) -> dict[str, int]:
        """The sizes of the dimensions that the rows count through, with the member last."""
        return self.ensembles | {self.member: self.members.size}

    @cached_property
    def frame(self) -> xr.Dataset:
        """The trajectory's frame, with the labels of the members and of delta."""
        return self.sizing.labelled(
            self.bound.layout.frame.assign_coords({self.member: self.members})
        )

    def name_of(self, row: int) -> str:
        """The labels of a row of the vectors, or of control ``c`` for the row ``-1 - c``."""
        if row < 0:
            return f"the control {name_case(self.frame, self.controls, -1 - row)}".strip()
        return name_case(self.frame, self.rows, row)

    def check_memory(self, kept: int) -> None:
        """Refuse a run that would not fit in memory if it keeps the vectors of ``kept`` times."""
        layout = self.bound.layout
        remedy = "Keep fewer times in at=, or breed fewer deltas at once."
        # The 4 allows for the working copies: the vectors, the perturbed states and temporaries.
        fits_in_memory([kept + 4, *self.rows.values(), layout.size], layout.dtype, remedy)

    def directions(self, streams: Streams, positions: range) -> Array:
        """Random (time, member, value) vectors of size one, at these positions of the run."""
        bound = self.bound
        numbers = streams.of_cycles(self.members.values, bound.axis.labels, positions)
        return random_directions(streams, numbers, self.bound_norm, bound.valid, bound.first_state)

    def cycles(self, noise: float, streams: Streams, growth: bool) -> Cycles:
        """Return the run on plain arrays, and warn if delta is lost in rounding."""
        bound, valid = self.bound, self.bound.valid
        control = bound.states(self.time, *self.controls).reshape(bound.times.size, -1, valid.size)
        metric = self.bound_norm.on(valid)
        rank = self.members.values.argsort().argsort()  # It numbers the members by their labels.
        spacing = float(metric.size(np.abs(np.spacing(control[0, 0]))))
        warn_if_lost(spacing, control.dtype, self.sizing.least)

        def pushes(cycles: range) -> Array:
            # The noise of a cycle belongs to the time at its end; position 0 is the random start.
            return noise * self.directions(streams, range(cycles.start + 1, cycles.stop + 1))

        return Cycles(
            stepper=bound.stepper,
            rescaler=self.sizing.scheme._prepare(
                self.bound_norm.grid, valid, metric, rank.size
            ).in_order(rank),
            metric=metric,
            control=control,
            times=bound.times,
            owners=flat_index(self.controls).set_dims(self.rows).values.ravel(),
            deltas=self.deltas.set_dims(self.ensembles).values.ravel(),
            noise=pushes if noise else None,
            measures_growth=growth,
        )

    def random_start(self, streams: Streams, cycles: Cycles) -> Array:
        """Return random first vectors, with the same directions for every delta and control."""
        vectors = self.directions(streams, range(1)) * cycles.deltas[:, None, None]
        return vectors.reshape(-1, self.bound.valid.size).astype(cycles.control.dtype)

    def is_sized(self, start: xr.Dataset) -> bool:
        """Tell whether ``start`` is labelled with the sizes asked for, and so is not rescaled."""
        return "delta" in start.dims or (
            self.sizing.is_sweep
            and "delta" in start.coords
            and np.array_equal(start["delta"], self.deltas)
        )

    def given_start(self, start: Labels) -> Array:
        """Line ``start`` up with the trajectory's first state, and return it as rows."""
        data, when, axis = start.data, start.time, self.bound.axis
        if when is not None and when.dim is None and axis.find(when, "The trajectory") != 0:
            raise ValueError(
                f"start is valid at time {show_labels(when.labels)}, but the trajectory begins at "
                f"{show_labels(axis.labels[0])}. Select the trajectory from that time on."
            )
        start_dim = start.roles.require_members(self.member if self.member in data.dims else None)
        if start_dim != self.member:
            data = data.drop_vars(start_dim, errors="ignore").rename_dims({start_dim: self.member})
        if not self.is_sized(data):
            data = data.drop_vars("delta", errors="ignore")
        first = self.frame.isel({self.time: 0})
        target = self.bound.layout.with_frame(first, self.rows, self.member)
        matrix = target.stack(align(data, target, "start", difference=True)).set_dims(
            self.rows | {STATE: target.size}
        )
        rows = self.bound.valid.compress(matrix.values.reshape(-1, target.size), "start")
        return np.array(rows, target.dtype)

    @contextmanager
    def naming_failures(self) -> Iterator[None]:
        """Report a blow-up or a collapse with the labels and the time at which it happened."""
        try:
            with self.bound.naming(self.name_of):
                yield
        except SchemeFailure as error:
            time = show_labels(self.bound.clock.labels(error.time))
            raise failure(error.code, f" ({self.name_of(error.row)}, time {time})") from None

    def labelled(self, kept: Array, growth: Array, keep: Array) -> xr.Dataset:
        """Label the (time, row, value) vectors that were kept at the positions ``keep``.

        ``growth`` is their (time, row) ``log_growth``, which is empty if it was not measured.
        """
        by_time = kept.reshape(keep.size, -1, self.members.size, kept.shape[-1]).swapaxes(0, 1)
        times = {self.time: keep.size} if keep.ndim else {}
        sizes = self.ensembles | times | {self.member: self.members.size}
        vectors = self.bound.labelled(
            by_time, sizes, self.frame.isel({self.time: keep}), "bred vector"
        )
        if not growth.size:
            return vectors
        dims = times | self.rows
        sums = xr.Variable(tuple(dims), growth.reshape(tuple(dims.values())))
        return with_growth_of_run(vectors, sums, keep.size, self.bound_norm.norm)


@by_node
def breed(
    trajectory: Data,
    model: Model,
    delta: Delta,
    members: int | None = None,
    *,
    at: Times | None = None,
    start: Labelled | None = None,
    norm: Norm | None = None,
    how: How = "each",
    noise: float = 0.0,
    rng: Seed = None,
    progress: bool | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
    growth: bool = False,
) -> Data:
    r"""Breed vectors along a control trajectory.

    In each cycle the model :math:`M` advances the control and the perturbed states from one
    time of the trajectory to the next:

    .. math:: d = M(x_i + b_i) - M(x_i), \qquad b_{i+1} = \delta\, d / \|d\|

    Parameters
    ----------
    trajectory : Dataset or DataArray
        A free run or a series of analyses. With a member dimension, each vector has its own
        control, which is how a library for `rdbv` is bred.
    model : Model
        From `xbred.models`.
    delta : float, sequence of float, DataArray, Dataset or mapping
        The size, as for `rescale`. All sizes of a sequence start from the same noise.
    members : int
        Number of vectors. It may be left out if ``start`` or the trajectory has members.
    at : time or sequence of times, optional
        When to keep the vectors. By default only at the last time.
    start : Dataset or DataArray, optional
        Vectors at the trajectory's first time, in place of random ones. They are rescaled first,
        unless they are labelled with the same ``delta``.
    norm, how, noise
        As for `rescale`, at every cycle.
    rng : int, Generator or LabelSeed, optional
        Seed of the first vectors and of the noise.
    progress : bool, optional
        Show a progress bar. By default only in terminals and notebooks.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.
    growth : bool
        Add the coordinate ``log_growth``: for each vector, the sum of
        :math:`\ln(\|d\| / \|b_i\|)` over all cycles since the start of this call, before any
        noise. `growth_rate` turns it into rates. The vectors stay the same.

    Returns
    -------
    Dataset or DataArray
        The bred vectors along ``member``.

    See Also
    --------
    cycle : One step, from forecasts that were run elsewhere.
    spbv, rdbv : Set collapsed vectors apart.
    ensemble : Add the vectors to a control.
    xbred.plot.growth : Draw their growth and dimension through the cycles.

    References
    ----------
    Toth, Z. and Kalnay, E. (1997). Ensemble forecasting at NCEP and the breeding method. *Mon. Wea.
    Rev.* 125, 3297-3319.

    Giggins, B. and Gottwald, G. A. (2019). Stochastically perturbed bred vectors in multi-scale
    systems. *Q. J. R. Meteorol. Soc.* 145, 642-658. https://doi.org/10.1002/qj.3457

    Examples
    --------
    >>> model = xbred.models.Lorenz63()
    >>> run = model.initial_state(rng=0).bred.integrate(model, duration=20, every=0.05)
    >>> vectors = run.bred.breed(model, delta=1e-6, members=3, rng=1)
    >>> round(float(vectors.bred.dimension()), 2)
    1.0
    >>> vectors = run.bred.breed(model, delta=1e-6, members=3, rng=1, growth=True)
    >>> bool((vectors.log_growth > 0).all())
    True
    """
    labels, model = read(trajectory).with_state(dim), as_model(model)
    noise = checks.positive("noise", noise, or_zero=True)
    time, axis = labels.series("The input", _NEEDS_TRAJECTORY, least=2)
    member = labels.roles.dim("member", member_dim)
    description = describe_states(model, labels, dim=dim, member=member, along=time)
    start_labels = (
        None if start is None else read_argument(start, description.layout.names, "start")
    )
    bound_norm = BoundNorm(norm, description.grid)
    sizing = Sizing.of(delta, how, bound_norm)
    if sizing.by_case is not None:
        raise ValueError("In breed, delta may lie only along state dimensions. Pass a plain list.")
    bound, keep = BoundModel(model, description, axis, "The trajectory"), kept_times(axis, at)

    breeding = _Breeding(
        bound, bound_norm, time, _members(description, start_labels, members), sizing
    )
    breeding.check_memory(keep.size)
    streams = streams_of(rng)
    cycles = breeding.cycles(noise, streams, growth)
    vectors = (
        breeding.given_start(start_labels)
        if start_labels
        else breeding.random_start(streams, cycles)
    )
    with breeding.naming_failures(), progress_bar("breed", keep.max(), progress) as tick:
        if not (start_labels and breeding.is_sized(start_labels.data)):
            cycles.rescale_first(vectors)
        kept, kept_growth = cycles.run(vectors, keep.ravel(), tick)

    result = breeding.labelled(kept, kept_growth, keep)
    return finish(
        trajectory, result, "breed", model=model, norm=norm, how=how, noise=noise, rng=rng
    )
