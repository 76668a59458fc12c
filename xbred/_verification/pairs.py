"""One variable's forecast and truth: scoring each point, and averaging."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._kernels.arrays import Array
from .._metadata.conversion import Conversion
from .._metadata.decoding import is_ordinary, refuse_unwritten
from .._state.algebra import renamed
from .._state.layout import Field
from .._tiles.tiling import CORE, Tiling
from .directions import unrolled

TRUTH = "The truth"  # what messages call that argument
MEMBER = f"{CORE}_member"  # Under this name the members stay whole in a tile, and come last.

# The forecast values in one tile. Fewer would let the fixed cost of each call to xskillscore or
# properscoring show, and more would make their temporary arrays large.
_TILE_VALUES = 2**20


def guarded(values: xr.Variable, fine: xr.Variable, error: ValueError) -> xr.Variable:
    """Return ``values`` if the scalar ``fine`` is true, and else raise ``error``.

    If ``fine`` is lazy, nothing is computed now, and the error comes when the result is.
    """

    def check(fine: Array) -> Array:
        if not fine:
            raise error
        return np.zeros((), bool)

    if fine.chunks is None:
        check(fine.values)
        return values
    # Adding the check's zero changes no value, but makes the check a part of the result's graph.
    zero = xr.Variable((), fine.data.map_blocks(check, meta=np.zeros((), bool)))
    return values + zero


def conversion_error(values: Array, change: Conversion, *dtypes: np.dtype[Any]) -> Array:
    """How far rounding may have moved values that were converted, and held in these ``dtypes``.

    Whatever lies so near to a converted value may have been equal to it, and counts as equal.
    """
    if change == Conversion():
        return np.zeros(())
    # A conversion moves a float64 by up to 1e-14 of itself, to reach a short decimal.
    precision = max(
        2e-14, *(float(np.finfo(dtype).eps) for dtype in dtypes if dtype.kind == "f"), 0
    )
    finite = np.where(np.isfinite(values), values, np.float64(0))
    # The value was rounded once in the old units, and once in the new.
    return np.asarray(precision * (np.abs(finite - change.offset) + np.abs(finite)))


@dataclass(frozen=True)
class Checks:
    """The checks of each tile of one variable. They go to dask, so they hold no data.

    ``offset`` is what the conversion of units added to the truth.
    """

    name: str
    skipna: bool
    offset: float

    def members(self, members: Array) -> None:
        """Refuse infinite and unwritten values, and without ``skipna`` NaN that is not land."""
        if is_ordinary(members):
            return
        if np.isinf(members).any():
            raise ValueError(
                f"The forecast has infinite values in {self.name!r}: a member has blown up."
            )
        refuse_unwritten(members, f"The forecast of {self.name!r}")
        missing = np.isnan(members)
        if not self.skipna and (missing != missing[..., :1]).any():
            raise ValueError(
                f"The forecast has NaN in {self.name!r} for some members only. "
                "Pass skipna=True to score the members that are there, or mask those points in "
                "all of them."
            )

    def truth(self, truth: Array, members: Array) -> Array:
        """Check a tile of the truth, and take the offset back if both look like anomalies.

        Converting anomalies from degC to K adds 273.15 that does not belong there. It shows as a
        mean error within a tenth of the offset.
        """
        if np.isinf(truth).any():
            raise ValueError(f"{TRUTH} has infinite values in {self.name!r}. Mark gaps with NaN.")
        refuse_unwritten(truth, f"{TRUTH} of {self.name!r}")
        errors = truth - members[..., 0] if self.offset else np.empty(0)
        if np.isfinite(errors).any() and abs(np.nanmean(errors) / self.offset - 1) < 0.1:
            warn(
                f"{TRUTH} of {self.name!r} has other units than the forecast, and both look like "
                "anomalies, so no offset is added. To say so, give one of them the attribute "
                "units_metadata='temperature: difference'."
            )
            return truth - self.offset
        return truth


def _score_tile(
    function: Callable[..., Array],
    checks: Checks,
    turn: float | None,
    by_member: bool,
    out: Array,
    members: Array,
    *others: Array,
) -> None:
    """Check one tile, and write its scores to ``out``. The first of ``others`` is the truth."""
    shape = out.shape
    if by_member:
        # The result's axis of members has length one in all operands. In ``members`` it stands
        # before the core axis that holds them.
        shape, members = shape[:-1], members[..., 0, :]
        others = tuple(array[..., 0] for array in others)
    members = np.broadcast_to(members, (*shape, members.shape[-1]))
    truth, *rest = (np.broadcast_to(array, shape) for array in others)
    checks.members(members)
    truth = checks.truth(truth, members)
    if turn:
        members, truth = unrolled(members, truth, turn)
    out[...] = function(members, truth, *rest)


@dataclass(frozen=True)
class Pair:
    """One variable's forecast and truth, and how its points are to be averaged.

    ``member`` is None for a single forecast, and ``truth`` for a score that needs none. ``dims``
    are the dimensions to average over. ``conversion`` is what brought the truth to the
    forecast's units. ``turn`` is a full circle if the variable is a direction, and else None.
    """

    field: Field
    member: str | None
    forecast: xr.Variable
    truth: xr.Variable | None
    weights: xr.Variable | None
    dims: list[str]
    skipna: bool
    conversion: Conversion
    turn: float | None

    @property
    def members(self) -> xr.Variable:
        """The forecast along `MEMBER`. A single forecast is an ensemble of one."""
        if self.member:
            return renamed(self.forecast, self.member, MEMBER)
        return self.forecast.set_dims((*self.forecast.dims, MEMBER))

    @property
    def offset(self) -> float:
        """What the conversion added to the truth, such as 273.15 from Celsius to kelvin."""
        return self.conversion.offset

    @property
    def checks(self) -> Checks:
        """The checks that each tile of the values must pass."""
        return Checks(self.field.name, self.skipna, self.offset)

    def pointwise(
        self, function: Callable[..., Array], *others: xr.Variable, by_member: bool = False
    ) -> xr.Variable:
        """``function(members, truth, *others)`` at each point, in float64.

        The function gets tiles that are checked and broadcast to one shape, after which
        ``members`` has one more axis. It returns one value for each point, or with ``by_member``
        one for each member there. Dimensions that the forecast lacks, such as ``threshold``,
        follow the forecast's in the result, and the members come last. Directions come `unrolled`.
        """
        members = self.members
        size = members.sizes[MEMBER]
        operands = [members, xr.Variable((), 0.0) if self.truth is None else self.truth, *others]
        # What a tiling calls its points are the last dimensions of its result.
        last = {
            str(dim): length
            for operand in operands
            for dim, length in operand.sizes.items()
            if dim not in members.dims
        }
        if by_member:
            member = str(self.member)
            tiling = Tiling(last | {member: size}, whole=[member], most_values=_TILE_VALUES)
        else:  # A tiling counts the values of its result, each of which takes all the members.
            tiling = Tiling(last, most_values=_TILE_VALUES // size)
        score = partial(_score_tile, function, self.checks, self.turn, by_member)
        return tiling.map(score, *operands, dtype=np.float64)

    def mean(self, values: xr.Variable, dims: list[str] | None = None) -> xr.Variable:
        """The weighted mean, in which NaN counts for nothing."""
        dims = self.dims if dims is None else dims
        total = self.require_any(self.weights_of(values).sum(dims))
        products = values if self.weights is None else values * self.weights
        return products.sum(dims, skipna=True) / total.where(total > 0)

    def require_any(self, totals: xr.Variable) -> xr.Variable:
        """Return these counts or total weights, and refuse them if they are all zero."""
        error = ValueError(
            f"Nothing is left to score for {self.field.name!r}: at every point the truth or "
            "the forecast is NaN, or the weight is zero."
        )
        return guarded(totals, totals.any(), error)

    def weights_of(self, values: xr.Variable) -> xr.Variable:
        """The weight of each point; zero where it has no value."""
        return values.notnull() if self.weights is None else values.notnull() * self.weights


def present(members: Array) -> Array | int:
    """The number of members that are not NaN: at each point, or one int if none is NaN."""
    missing = np.isnan(members)
    return members.shape[-1] - missing.sum(axis=-1) if missing.any() else members.shape[-1]
