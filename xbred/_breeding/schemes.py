"""The rescaling schemes that ``how=`` knows by name.

To add one, put a `SchemeRecord` into ``_RECORDS`` and its name into ``How``. The verbs, the
command line and the error messages all follow from those two.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.messages import Argument
from .._grid.grid import Grid
from .._kernels import status
from .._kernels.arrays import Array
from .._norms.bound_norm import BoundNorm
from .._norms.metric import FlatMetric, Metric
from .._state.layout import Fields
from .._state.valid_points import ValidPoints
from . import chunked
from .by_parts import EachVariable, Separately
from .rescaler import ChunkedForm, Needs, Rescaler, RescalingScheme

# ``kernel(vectors, delta, metric)`` returns the rescaled (member, value) array, which has no land.
NumpyKernel: TypeAlias = Callable[[Array, float, Metric], Array]

# A type checker cannot read the names from the records, so they are spelled out here.
How: TypeAlias = (
    Literal["each", "largest", "orthogonal", "principal", "transform", "variable", "hemisphere"]
    | RescalingScheme
    | NumpyKernel
)


@dataclass(frozen=True)
class CompiledKernel:
    """A kernel that the compiled breeding loop can call.

    ``pick`` takes it from the module `_kernels.schemes`. That module is imported only on first
    use, so that ``import xbred`` does not wait for numba.
    """

    pick: Callable[[Any], Any]

    def load(self) -> Any:
        """Import the kernel and return it."""
        from .._kernels import schemes

        return self.pick(schemes)


@dataclass(frozen=True)
class SchemeRecord(RescalingScheme):
    """The declaration of one rescaling scheme.

    Attributes
    ----------
    name : The value of ``how=``.
    kernel : It rescales one ensemble in memory: a NumPy function, or for speed a `CompiledKernel`.
    chunked_form : The same for an ensemble that is too large for one task. It may be left out,
        and each task then gets a whole ensemble.
    needs : What the scheme needs of its input.
    """

    name: str
    kernel: NumpyKernel | CompiledKernel
    chunked_form: ChunkedForm | None = None
    needs: Needs = field(default_factory=Needs)

    @property
    def _needs(self) -> Needs:
        return self.needs

    def _prepare(
        self, grid: Grid, valid: ValidPoints, metric: FlatMetric, members: int
    ) -> Rescaler:
        self._check_rank(members, metric)
        kernel, independent = self.kernel, self.needs.independent
        if isinstance(kernel, CompiledKernel):
            return Rescaler(kernel.load(), compiled=True, independent=independent)

        def run(vectors: Array, delta: float, *_: Array) -> int:
            result = kernel(vectors, float(delta), metric)
            if np.shape(result) != vectors.shape or not np.isfinite(result).all():
                raise ValueError(
                    f"The function given as how= must return finite values of the shape "
                    f"{vectors.shape}; its result has the shape {np.shape(result)}."
                )
            vectors[:] = result
            return status.DONE

        return Rescaler(run, independent=independent)

    def _check_rank(self, members: int, metric: FlatMetric) -> None:
        """Refuse a number of members that cannot have the rank that the scheme needs."""
        if (lost := self.needs.lost_directions) is None:
            return
        measured = np.count_nonzero(metric.factors)
        if not lost < members <= measured + lost:
            raise ValueError(
                Argument("how", self.name)
                + f" needs from {lost + 1} to {measured + lost} "
                + Argument("members")
                + f", since the norm measures {measured} dimensions; there are {members}."
            )

    def _chunked_form(self) -> ChunkedForm | None:
        if (form := self.chunked_form) is None:
            return None

        def checked(bound_norm: BoundNorm, vectors: Fields, delta: xr.Variable) -> Fields:
            # The land is not known before the chunks are read, so too many members show only
            # later, as a collapse.
            layout, least = bound_norm.grid.layout, (self.needs.lost_directions or 0) + 1
            if (members := layout.batch.get(str(layout.member), 1)) < least:
                raise ValueError(
                    Argument("how", self.name)
                    + f" needs at least {least} "
                    + Argument("members")
                    + f"; there is {members}."
                )
            return form(bound_norm, vectors, delta)

        return checked


CLASSICAL = SchemeRecord(
    "each",
    kernel=CompiledKernel(lambda kernels: kernels.each),
    chunked_form=chunked.each,
    needs=Needs(independent=True),
)

_RECORDS = (
    CLASSICAL,
    SchemeRecord(
        "largest",
        kernel=CompiledKernel(lambda kernels: kernels.largest),
        chunked_form=chunked.largest,
        needs=Needs(members=True),
    ),
    SchemeRecord(
        "orthogonal",
        kernel=CompiledKernel(lambda kernels: kernels.orthogonal),
        chunked_form=chunked.orthogonal,
        needs=Needs(members=True, mixes_members=True, lost_directions=0),
    ),
    SchemeRecord(
        "principal",
        kernel=CompiledKernel(lambda kernels: kernels.principal),
        chunked_form=chunked.principal,
        needs=Needs(members=True, mixes_members=True, lost_directions=0),
    ),
    SchemeRecord(
        "transform",
        kernel=CompiledKernel(lambda kernels: kernels.transform),
        chunked_form=chunked.transform,
        needs=Needs(members=True, mixes_members=True, lost_directions=1),
    ),
)

RESCALING_SCHEMES: dict[str, RescalingScheme] = {
    **{record.name: record for record in _RECORDS},
    # These two are short names for rescaling by part, which has its own kernel and chunked form.
    "variable": EachVariable(),
    "hemisphere": Separately("hemisphere"),
}


def as_rescaling_scheme(how: object) -> RescalingScheme:
    """Return the scheme that a ``how=`` argument stands for, or refuse the argument."""
    if isinstance(how, RescalingScheme):
        return how
    if callable(how):
        return SchemeRecord("function", kernel=how)
    if not isinstance(how, str) or how not in RESCALING_SCHEMES:
        names = listing(RESCALING_SCHEMES, most=len(RESCALING_SCHEMES))
        raise ValueError(
            f"how must be one of {names}, an xbred.Separately, an xbred.Regional or a "
            f"function, not {how!r}."
        )
    return RESCALING_SCHEMES[how]


def needs_of(how: object) -> Needs:
    """Return what the scheme of a ``how=`` argument needs of its input."""
    return as_rescaling_scheme(how)._needs
