"""The ways to bring vectors back to size, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from .._common.checks import listing
from .._common.messages import Argument
from .._grid.grid import Grid
from .._kernels import status
from .._kernels.arrays import Array
from .._norms.metric import FlatMetric, Metric
from .._state.valid_points import ValidPoints

_TROPIC = 20.0  # degrees


@dataclass(frozen=True)
class Rescaler:
    """A scheme made ready for one grid.

    ``run(vectors, delta, factors, powers)`` works like the kernels of `_kernels.schemes`.
    """

    run: Callable[[Array, float, Array, Array], int]
    compiled: bool = False
    independent: bool = False  # whether each vector is rescaled without regard to the others

    def in_order(self, rank: Array) -> "Rescaler":
        """The same, meeting the members in the order of their labels, whose places are ``rank``."""
        order = np.argsort(rank)
        if self.independent or (np.diff(order) > 0).all():
            return self

        def run(vectors: Array, delta: float, factors: Array, powers: Array) -> int:
            ordered = vectors[order]
            code = self.run(ordered, delta, factors, powers)
            vectors[order] = ordered
            return code

        return Rescaler(run)


class RescalingScheme(ABC):
    """A way to rescale an ensemble of vectors."""

    _sums_variables = True
    _needs_whole_state = False  # whether it looks at where the values lie

    @abstractmethod
    def _prepare(
        self, grid: Grid, valid: ValidPoints, metric: FlatMetric, members: int
    ) -> Rescaler: ...


How: TypeAlias = (
    Literal["each", "largest", "orthogonal", "principal", "transform", "variable", "hemisphere"]
    | RescalingScheme
    | Callable[[Array, float, Metric], Array]
)


@dataclass(frozen=True)
class _Kernel(RescalingScheme):
    name: str
    independent: bool = False
    lost_directions: int | None = None  # set where the other directions must all be there

    def _prepare(
        self, grid: Grid, valid: ValidPoints, metric: FlatMetric, members: int
    ) -> Rescaler:
        from .._kernels import schemes

        if self.lost_directions is not None:
            room = np.count_nonzero(metric.factors) + self.lost_directions
            if not self.lost_directions < members <= room:
                raise ValueError(
                    Argument("how", self.name)
                    + f" needs from {self.lost_directions + 1} to {room} "
                    + Argument("members")
                    + f", since the norm measures {room - self.lost_directions} dimensions; "
                    f"there are {members}."
                )
        return Rescaler(getattr(schemes, self.name), compiled=True, independent=self.independent)


@dataclass(frozen=True)
class _ByParts(RescalingScheme):
    """Measures parts of the state separately; ``parts`` gives where, and each factor's reach."""

    parts: Callable[[Grid, ValidPoints, FlatMetric], list[tuple[Array, Array]]]
    _sums_variables: bool = True
    _needs_whole_state = True

    def _prepare(
        self, grid: Grid, valid: ValidPoints, metric: FlatMetric, members: int
    ) -> Rescaler:
        parts = [(metric.within(part), reach) for part, reach in self.parts(grid, valid, metric)]

        def run(vectors: Array, delta: float, *_: Array) -> int:
            sizes = np.stack([part.size(vectors) for part, _ in parts], axis=1)
            if not sizes.all():
                return status.ZERO_VECTOR
            vectors *= sum(delta / sizes[:, [n]] * reach for n, (_, reach) in enumerate(parts))
            return status.DONE

        return Rescaler(run)


def refuse_unmeasured(names: list[str]) -> None:
    """Refuse to size these variables on their own, since the norm does not see them."""
    if names:
        raise ValueError(
            Argument("how", "variable") + f" needs a norm that measures {listing(names)} too."
        )


def _variables(grid: Grid, valid: ValidPoints, metric: FlatMetric) -> list[tuple[Array, Array]]:
    masks = {name: valid.layout.mask([name], "how")[valid.index] for name in valid.layout.names}
    refuse_unmeasured([name for name, mask in masks.items() if not metric.weights[mask].any()])
    return [(mask, mask) for mask in masks.values()]


def hemisphere_parts(latitude: Any) -> list[tuple[Any, Any]]:
    """For the north and the south: where it is measured, and how much its factor counts."""
    northness = ((latitude + _TROPIC) / (2 * _TROPIC)).clip(0, 1)
    return [(latitude >= _TROPIC, northness), (latitude <= -_TROPIC, 1 - northness)]


def sides_of(grid: Grid, valid: ValidPoints, metric: FlatMetric) -> list[tuple[Array, Array]]:
    """`hemisphere_parts` for each value at sea."""
    by_field = [
        f.spread(grid.latitude(f, Argument("how", "hemisphere"))) for f in valid.layout.fields
    ]
    parts = hemisphere_parts(np.concatenate(by_field)[valid.index])
    if not all(metric.weights[part].any() for part, _ in parts):
        raise ValueError(
            Argument("how", "hemisphere")
            + f" needs points that the norm measures beyond {_TROPIC:g} degrees, "
            "both north and south."
        )
    return parts


@dataclass(frozen=True)
class _UserFunction(RescalingScheme):
    function: Callable[[Array, float, Metric], Array]

    def _prepare(
        self, grid: Grid, valid: ValidPoints, metric: FlatMetric, members: int
    ) -> Rescaler:
        def run(vectors: Array, delta: float, *_: Array) -> int:
            result = self.function(vectors, float(delta), metric)
            if np.shape(result) != vectors.shape or not np.isfinite(result).all():
                raise ValueError(
                    f"The function given as how= must return finite values of the shape "
                    f"{vectors.shape}; its result has the shape {np.shape(result)}."
                )
            vectors[:] = result
            return status.DONE

        return Rescaler(run)


RESCALING_SCHEMES: dict[str, RescalingScheme] = {
    "each": _Kernel("each", independent=True),
    "largest": _Kernel("largest"),
    "orthogonal": _Kernel("orthogonal", lost_directions=0),
    "principal": _Kernel("principal", lost_directions=0),
    "transform": _Kernel("transform", lost_directions=1),
    "variable": _ByParts(_variables, _sums_variables=False),
    "hemisphere": _ByParts(sides_of),
}


def as_rescaling_scheme(how: object) -> RescalingScheme:
    """The Scheme of a ``how=`` argument."""
    if isinstance(how, RescalingScheme):
        return how
    if callable(how):
        return _UserFunction(how)
    if not isinstance(how, str) or how not in RESCALING_SCHEMES:
        raise ValueError(
            f"how must be one of {listing(RESCALING_SCHEMES)}, an xbred.Separately, an "
            "xbred.Regional or a "
            f"function, not {how!r}."
        )
    return RESCALING_SCHEMES[how]


def failure(code: int, where: str = "") -> ValueError:
    """The error for a status other than DONE."""
    if code == status.ZERO_VECTOR:
        return ValueError(
            f"A zero vector cannot be rescaled{where}: it has no size where the norm measures. "
            "The members must differ from the control, by more than rounding. Is it among them?"
        )
    return ValueError(
        f"The vectors have collapsed{where}: they are linearly dependent, and this scheme needs "
        "full rank. Use fewer "
        + Argument("members")
        + ", shorter cycles, or "
        + Argument("noise", text="noise=")
        + " to set them apart."
    )
