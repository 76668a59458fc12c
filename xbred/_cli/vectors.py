"""The three ways in which ``xbred cycle`` makes its vectors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import xarray as xr

from .._breeding.difference_vectors import difference_vectors
from .._breeding.random_vectors import random_vectors
from .._breeding.rescaling import cycle_with_sizes, rescale
from .._breeding.schemes import How, needs_of
from .._common import checks
from .._files.analysis import AnalysisFile
from .._files.history import states_with_analysis
from .._files.outputs import VECTORS, stage_vectors, with_coordinate
from .._files.record import Outputs
from .._grid.constraints import Constraints
from .._grid.description import describe
from .._metadata.attributes import finish
from .._norms.bound_norm import BoundNorm
from .._norms.directions import random_fields
from .._norms.norm import Norm
from .._randomness.seeds import Seed, streams_of
from .._state.layout import Fields
from . import growth

# In slabs, a cold start's vectors are a file before the scheme rescales them. It is not published.
_FIRST = "first.nc"


@dataclass(frozen=True)
class Step:
    """One breeding step. Each public method returns the vectors as ``vectors.nc`` is to be."""

    analysis: AnalysisFile
    outputs: Outputs
    delta: float
    norm: Norm
    how: How
    rng: Seed

    def bred(
        self, paths: Sequence[Path], control_path: Path, member_dim: str | None, noise: float
    ) -> xr.Dataset:
        """Rescale the differences of the forecasts from the control, and measure their growth."""
        forecasts = self.analysis.members(paths, member_dim, together=self._mixes_members)
        control = self.analysis.control(control_path)
        if checks.positive("noise", noise, or_zero=True) and self._undrawn:
            vectors, sizes = self._bred_with_noise(forecasts, control, noise)
        else:
            vectors, sizes = cycle_with_sizes(
                forecasts,
                control,
                self.delta,
                norm=self.norm,
                how=self.how,
                noise=noise,
                rng=self.rng,
            )
        # Lazy sizes stay lazy, so that they and the vectors take their sums from one reading.
        return self._finished(growth.with_growth(vectors, sizes, self.norm))

    def from_differences(self, paths: Sequence[Path], count: int) -> xr.Dataset:
        """Start from the differences among the states in these files and the analysis."""
        states = states_with_analysis(self.analysis, paths)
        first = difference_vectors(states, self.delta, members=count, norm=self.norm, rng=self.rng)
        # Every record of the analysis gets the same vectors, with its own land and labels.
        layout = self.analysis.description.layout
        fields = {
            name: (first.variables[name] + 0 * state)
            for name, state in self.analysis.description.fields.items()
        }
        frame = layout.frame.assign_coords(member=first.variables["member"])
        first = layout.label(fields, frame.assign_attrs(first.attrs), kind="difference vector")
        return self._started(first, self._finished)

    def from_white_noise(self, count: int) -> xr.Dataset:
        """Start from random vectors."""
        state, description = self.analysis.state, self.analysis.description
        drawn = state.drop_vars(self._undrawn)
        first = random_vectors(drawn, self.delta, count, norm=self.norm, rng=self.rng)
        if self._undrawn:
            noise = {name: first.variables[name] for name in self._drawn}
            frame = first.drop_vars(self._drawn)
            fields = self._completed(noise, description.fields)
            first = description.layout.label(fields, frame, kind="random vector")
        # The dimension of white noise is the number of its members, and says nothing.
        return self._started(first, partial(self._staged, VECTORS))

    @property
    def _mixes_members(self) -> bool:
        """Whether the scheme combines the members, so that each slab must hold them all."""
        return needs_of(self.how).mixes_members

    @property
    def _drawn(self) -> list[str]:
        """The variables for which white noise is drawn.

        All variables of a state take their numbers from one stream in turn. The others are kept
        out of it, so that they do not shift the draws of a seed.
        """
        return list(self.norm.variables or self.analysis.choice.state)

    @property
    def _undrawn(self) -> list[str]:
        return [name for name in self.analysis.names if name not in self._drawn]

    def _completed(self, noise: Fields, states: Fields) -> Fields:
        """The noise of all variables, from that of the drawn ones.

        A twin takes its leader's noise, a depth mean that of its layers, and the rest get zeros.
        """
        layout, count = self.analysis.description.layout, noise[self._drawn[0]].sizes["member"]
        zeros = {
            name: (0 * states[name]).set_dims({"member": count, **states[name].sizes})
            for name in self._undrawn
        }
        obeyed = Constraints.of(layout).obeyed({**noise, **zeros}, states, self._drawn)
        return {**obeyed, **noise}

    def _bred_with_noise(
        self, forecasts: xr.Dataset, control: xr.Dataset, noise: float
    ) -> tuple[xr.Dataset, xr.Dataset]:
        """What `cycle_with_sizes` gives, but with the noise drawn for only some variables."""
        names = self.analysis.names
        differences = {n: forecasts.variables[n] - control.variables[n] for n in names}
        drawn = describe(forecasts.drop_vars(self._undrawn))
        bound_norm, streams = BoundNorm(self.norm, drawn.grid), streams_of(self.rng)
        fields = drawn.layout.by_field({name: differences[name] for name in self._drawn})
        sizes_before = bound_norm.tiled_norm.sums(fields).size.compute()
        numbers = streams.of_states(drawn.layout)
        pushes = random_fields(bound_norm, fields, streams, numbers, noise * sizes_before)
        pushes = self._completed(pushes, differences)
        # The control is already taken away: adding the noise to full states would round it.
        pushed = {n: forecasts[n].copy(data=(differences[n] + pushes[n]).data) for n in names}
        zero = {n: control[n].copy(data=(0 * control.variables[n]).data) for n in names}
        vectors, sizes = cycle_with_sizes(
            forecasts.assign(pushed), control.assign(zero), self.delta, norm=self.norm, how=self.how
        )
        options = {"norm": self.norm, "how": self.how, "noise": noise, "rng": self.rng}
        return finish(forecasts, vectors, "cycle", **options), sizes.assign(
            size_before=sizes_before
        )

    def _staged(self, file: str, vectors: xr.Dataset, *, together: bool = False) -> xr.Dataset:
        """The vectors with time before the members, as cdo needs it, and in slabs on disk."""
        order = *self.analysis.description.layout.batch, "member", ...
        ordered = {name: vectors.variables[name].transpose(*order) for name in self.analysis.names}
        return stage_vectors(
            self.outputs, self.analysis, file, vectors.assign(ordered), together=together
        )

    def _rescaled(self, first: xr.Dataset) -> xr.Dataset:
        """The first vectors of a cold start, rescaled by the scheme.

        Rescaling by variable refuses one that is all zero, such as a thickness that white noise
        has spared. Ones stand in for it meanwhile, which does not affect the other variables.
        """
        names = self.analysis.names if self.how == "variable" else []
        zeros = {name: first[name] for name in names if not (abs(first[name]) > 0).any()}
        ones = {name: zero.copy(data=zero.data + 1) for name, zero in zeros.items()}
        vectors = rescale(first.assign(ones), self.delta, norm=self.norm, how=self.how)
        return vectors.assign({name: zero.variable for name, zero in zeros.items()})

    def _started(self, first: xr.Dataset, store: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
        """Put the first vectors of a cold start through the scheme, and then through ``store``."""
        first = self._staged(_FIRST, first, together=self._mixes_members)
        vectors = store(self._rescaled(first))
        self.outputs.discard(_FIRST)
        return vectors

    def _finished(self, vectors: xr.Dataset) -> xr.Dataset:
        """Add the ensemble dimension, and stage the result as ``vectors.nc``."""
        # The dimension is worked out from the staged file, and then put into the room left for it.
        staged = self._staged(VECTORS, growth.with_room_for_dimension(vectors), together=True)
        dimension = growth.dimension(staged, self.norm)
        return with_coordinate(self.outputs, self.analysis, staged, growth.DIMENSION, dimension)
