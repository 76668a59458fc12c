"""What models share that have a fixed set of variables."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from .._common import checks
from .._common.memory import fits_in_memory
from .._grid.description import Description, describe
from .._kernels.arrays import Array
from .._labels.grid_matching import match_grid
from .._labels.labels import Labels, read
from .._metadata.arguments import as_dataset
from .._metadata.attributes import member_labels, stamp
from .._metadata.roles import Dims
from .._metadata.variables import Variables
from .._randomness.seeds import Seed, generator
from .._state.align import on_grid
from .._state.layout import STATE, Layout
from .._state.valid_points import ValidPoints
from .._time.clock import Clock
from ._protocol import Compiled, Stepper, naming_rows
from ._stepping import KernelStepper


def read_like(like: object) -> Description:
    """Describe the ``like`` argument of a model, which must be one state.

    A dimension of leads counts as part of the state: it holds the model's input times.
    """
    data = as_dataset(like, "like")
    if integers := [name for name in data.data_vars if data[name].dtype.kind in "iub"]:
        raise ValueError(
            f"like has integers in {checks.listing(integers)}, which would be left out of the "
            "state. Make them floating (1.0, not 1), or drop them."
        )
    labels = read(data)
    labels = labels.with_state(list(labels.roles.dims["lead"]))
    description = Description.of(labels, member=labels.roles.members())
    if batch := description.layout.batch:
        raise ValueError(
            f"like must be one state, but it has the dimension {checks.listing(batch)}. "
            "Select one with .isel."
        )
    return description


class Templated(ABC):
    """A model whose flat state is laid out like a template."""

    @property
    @abstractmethod
    def _template(self) -> Layout:
        """The layout of one state."""

    def _describe(
        self, labels: Labels, *, dim: Dims, member: str | None, along: str | None
    ) -> Description:
        """Check that the data are states of this model, and order them as the template is."""
        template = self._template
        variables = Variables.of(labels.data, member, along)
        names = variables.require_state(labels.data)
        try:
            if set(names) != set(template.names):
                raise ValueError(
                    f"It has the variables {checks.listing(names)}, where the model has "
                    f"{checks.listing(template.names)}."
                )
            data = on_grid(labels, template, "It", difference=False).data
        except ValueError as error:
            raise ValueError(f"The input is no state of {self}. {error}") from None
        for field in template.fields:
            variable = data.variables[field.name]
            if foreign := set(variable.dims) & set(template.state_sizes) - set(field.sizes):
                raise ValueError(
                    f"The input is no state of {self}. {field.name!r} must not have the "
                    f"dimension {checks.listing(foreign)}."
                )
            if variable.dims[variable.ndim - len(field.sizes) :] != tuple(field.sizes):
                data = data.assign({field.name: variable.transpose(..., *field.sizes)})
        labels, dims = replace(labels, data=data), list(template.state_sizes)
        layout = Layout.of(labels, template.names, dim=dims, member=member)
        return Description(data, variables, layout)


class Ode(Templated):
    """A differential equation, in plain time and without land."""

    @abstractmethod
    def _kernel_stepper(self) -> KernelStepper:
        """The stepper, which needs neither the valid points nor the clock."""

    def _stepper(self, valid: ValidPoints, clock: Clock) -> Stepper:
        if clock.dates:
            raise TypeError(
                f"{self} counts time in plain numbers, but the times are dates. Label them "
                "with numbers, or wrap the model with from_step."
            )
        if not valid.has_no_land:
            land = np.isnan(valid.expand(np.zeros(valid.size)))
            raise ValueError(
                f"{valid.layout.name_at(int(land.argmax()))!r} has NaN, which {self} cannot "
                "advance. Fill it, or wrap a model that knows land with from_step."
            )
        return self._kernel_stepper()


def ring(dim: str, size: int, long_name: str) -> xr.Variable:
    """The coordinate of a periodic chain of variables."""
    return xr.Variable(dim, np.arange(size, dtype=np.int32), {"long_name": long_name, "units": "1"})


class BuiltIn(Ode):
    """A model with SIMD kernels and a known attractor.

    One without a hand-written adjoint also has ``_slope(time, state)``, its right-hand side in
    NumPy, from which `traced_adjoint` compiles one.
    """

    dt: float

    @abstractmethod
    def _variables(self) -> Mapping[str, tuple[list[xr.Variable], str]]:
        """The coordinates and the long name of each variable."""

    @abstractmethod
    def _kernels(self) -> Compiled:
        """The kernels, and their parameters with the time step first."""

    @abstractmethod
    def _first_guess(self, noise: Array) -> Array:
        """Flat states in the attractor's basin, from standard normal ones."""

    @cached_property
    def _template(self) -> Layout:
        state = xr.Dataset()
        for name, (axes, long_name) in self._variables().items():
            state[name] = xr.DataArray(
                np.zeros([axis.size for axis in axes]),
                coords={axis.dims[0]: axis for axis in axes},
                dims=[axis.dims[0] for axis in axes],
                attrs={"long_name": long_name, "units": "1"},
            )
        return describe(state).layout

    def _kernel_stepper(self) -> KernelStepper:
        return KernelStepper(self._kernels(), in_lanes=True)

    def initial_state(
        self, *, rng: Seed = None, members: int | None = None, spinup: float = 50.0
    ) -> xr.Dataset:
        """A state on the attractor, at time 0: a random state after a free run.

        Parameters
        ----------
        rng : int, Generator or LabelSeed, optional
            Seed.
        members : int, optional
            Give this many independent states along ``member``.
        spinup : float
            Length of the free run.

        Returns
        -------
        Dataset

        Examples
        --------
        >>> dict(xbred.models.Lorenz96().initial_state(rng=0, members=3).sizes)
        {'member': 3, 'sector': 40}
        """
        rows = 1 if members is None else checks.count("members", members)
        duration = round(checks.positive("spinup", spinup, or_zero=True) / self.dt) * self.dt
        fits_in_memory((rows, self._template.size), float, "Ask for fewer members.")
        states = self._first_guess(generator(rng).standard_normal((rows, self._template.size)))
        with naming_rows(Clock(), lambda row: f"member {row}, in its spin-up,"):
            # The spin-up ends at time 0.
            self._kernel_stepper().advance(states, -duration, duration)
        frame = self._template.frame.assign_coords(
            time=xr.Variable((), 0.0, Clock().attrs("time")), member=member_labels(rows)
        )
        result = self._template.unstack(xr.Variable(("member", STATE), states), frame)
        if members is None:
            result = result.isel(member=0, drop=True)
        return stamp(result, "initial_state", model=self, rng=rng)


def model_part(model: object, states: xr.Dataset, names: Sequence[str] | None = None) -> xr.Dataset:
    """The variables and points of ``states``, from another model, that ``model`` has too.

    A model from a step has no template. It is given the variables ``names``, by default all.
    """
    template = model._template if isinstance(model, Templated) else None
    present = describe(states).layout.names
    part = states.drop_vars(set(present) - set(template.names if template else names or present))
    used = {dim for name in part.data_vars for dim in part[name].dims}
    part = part.drop_dims(set(part.dims) - used)
    if template is None:
        return part
    if lacking := [name for name in template.names if name not in present]:
        raise ValueError(f"The truth lacks {checks.listing(lacking)}, which {model} needs.")
    return match_grid(part, template.frame, template.state_sizes, "The truth", superset=True)


def with_missing_variables(model: object, state: xr.Dataset, seed: int) -> xr.Dataset:
    """Add the variables of a built-in model that ``state`` lacks, from that model's attractor."""
    if not isinstance(model, BuiltIn) or set(model._template.names) <= set(state.data_vars):
        return state
    on_attractor = model.initial_state(rng=seed).drop_vars(
        ["time", *state.data_vars], errors="ignore"
    )
    return state.assign(
        match_grid(on_attractor, state, map(str, state.dims), f"A state of {model}")
    )


def template_names(model: object) -> list[str] | None:
    """The variables of a model; None for one from a step, which takes any."""
    return list(model._template.names) if isinstance(model, Templated) else None
