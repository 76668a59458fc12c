"""A model bound to labelled states and times: all that a verb needs to run it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._common.snapshot import AsCalled, HoldsUserCode
from .._grid.description import Description
from .._kernels.arrays import Array
from .._labels.labels import Labels
from .._metadata.roles import Dims
from .._metadata.values import show_labels
from .._state.layout import STATE, Layout
from .._state.valid_points import ValidPoints
from .._time.clock import Clock
from .._time.instants import Instants
from ._differences import Differences, natural_scales
from ._protocol import Linear, Model, Stepper, as_model, naming_rows


def describe_states(
    model: Model, labels: Labels, *, dim: Dims, member: str | None, along: str | None
) -> Description:
    """Describe an input as states of this model, in the model's own order."""
    return model._describe(labels, dim=dim, member=member, along=along)


def name_case(frame: xr.Dataset, sizes: Mapping[str, int], case: int) -> str:
    """The labels of the flat position ``case`` among the batch dimensions ``sizes``."""
    index = np.unravel_index(case, tuple(sizes.values()))
    return ", ".join(
        f"{dim} {show_labels(frame.variables[dim].values[at]) if dim in frame.variables else at}"
        for dim, at in zip(sizes, index, strict=True)
    )


@contextmanager
def _stepper_on(model: AsCalled[Model], clock: Clock, valid: ValidPoints) -> Iterator[Stepper]:
    """The stepper of the model as it was when the verb was called."""
    with model.in_use() as current:
        yield current._stepper(valid, clock)


@dataclass(frozen=True)
class BoundModel:
    """A model, the states that it is to run, and the times that it is to meet.

    Attributes
    ----------
    description : The description of the states, from `describe_states`.
    axis : The times, which also give the clock.
    what : What to call the states in an error.
    """

    model: Model
    description: Description
    axis: Instants
    what: str = "The input"

    @property
    def layout(self) -> Layout:
        """The layout of the states."""
        return self.description.layout

    @property
    def clock(self) -> Clock:
        """What turns labels of time into the model's floats, and back."""
        return self.axis.clock

    @cached_property
    def times(self) -> Array:
        """The times as the model counts them."""
        return self.clock.numbers(self.axis.labels)

    @property
    def stepper_on(self) -> Callable[[ValidPoints], AbstractContextManager[Stepper]]:
        """A function from valid points to a stepper, with the parameters that the model has now.

        It holds no states, so it can go to dask.
        """
        is_lazy = self.description.matrix.chunks is not None
        model = AsCalled(self.model, watched=is_lazy and isinstance(self.model, HoldsUserCode))
        return partial(_stepper_on, model, self.clock)

    @cached_property
    def _loaded(self) -> xr.Variable:
        return self.description.matrix.compute()

    @cached_property
    def valid(self) -> ValidPoints:
        """The valid points of the first state, which all states of a run in memory must share."""
        return ValidPoints.of(self.layout, self._loaded.values[(0,) * len(self.layout.batch)])

    @property
    def first_state(self) -> Array:
        """The first of the states, without its land."""
        return self.valid.select(self._loaded.values[(0,) * len(self.layout.batch)])

    @cached_property
    def stepper(self) -> Stepper:
        """The stepper on those valid points."""
        return self.model._stepper(self.valid, self.clock)

    def linear_along(self, run: Array) -> Linear:
        """The model's exact derivative, or else finite differences that suit this run."""
        if exact := self.stepper.linear:
            return exact
        fields = self.layout.fields
        precision = np.repeat([np.finfo(f.dtype).eps for f in fields], [f.size for f in fields])
        return Differences(
            self.stepper, natural_scales(run), precision[self.valid.index].astype(float)
        )

    def states(self, *dims: str) -> Array:
        """The states without their land, along the batch dimensions in this order."""
        return self.valid.compress(self._loaded.transpose(*dims, STATE).values, self.what)

    def cases(self, *besides: str) -> dict[str, int]:
        """The sizes of the batch dimensions ``besides`` these."""
        return {dim: size for dim, size in self.layout.batch.items() if dim not in besides}

    def naming(self, name_of: Callable[[int], str]) -> AbstractContextManager[None]:
        """A context that reports a blow-up with its time and ``name_of(row)``."""
        return naming_rows(self.clock, name_of)

    def labelled(
        self, values: Array, sizes: Mapping[str, int], frame: xr.Dataset, kind: str | None = None
    ) -> xr.Dataset:
        """States without land as a Dataset along ``sizes``. ``kind`` is as for `Layout.unstack`."""
        with_land = self.valid.expand(values).reshape(*sizes.values(), self.layout.size)
        return self.layout.unstack(xr.Variable((*sizes, STATE), with_land), frame, kind=kind)


def bind_states(labels: Labels, model: object, dim: Dims, member_dim: str | None) -> BoundModel:
    """Bind a model to states that are to run from their time labels, or from 0 without any."""
    roles = (labels := labels.with_state(dim)).roles
    if lead := roles.dim("lead"):
        raise ValueError(
            f"The states have a dimension {lead!r}. Select one lead first; or if it holds the "
            "model's input times, name it among the state dimensions in dim=."
        )
    checked, member, axis = as_model(model), roles.members(member_dim), labels.time
    if axis is None:
        if unlabelled := roles.dim("time"):
            raise ValueError(f"The dimension {unlabelled!r} has no labels. Assign the times.")
        if times := labels.valid_times.times:
            warn(
                f"The states' times, from {times.evidence}, vary along "
                f"{listing(times.value.dims)}, so the model starts at time 0 instead. To start "
                "from them, select one label of the first of those dimensions at a time."
            )
        axis = Instants("time", (), np.array(0.0))
    axis.check_unique("The input")
    description = describe_states(checked, labels, dim=dim, member=member, along=member or axis.dim)
    return BoundModel(checked, description, axis)


def frame_without_time(layout: Layout) -> xr.Dataset:
    """The frame without its time coordinates, so that a result can get new ones."""
    return layout.frame.drop_vars(layout.labels.time_names, errors="ignore")
