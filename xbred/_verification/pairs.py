"""One variable's forecast and truth: scoring each point, and averaging."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._kernels.arrays import Array
from .._kernels.threads import for_each
from .._metadata.decoding import is_ordinary, refuse_unwritten
from .._state.layout import Field
from .._tiles.chunks import in_whole_chunks
from .._tiles.tiling import tile_slices

TRUTH = "The truth"

_PIECE = 2**20  # values; bounds the temporaries


def guarded(values: xr.Variable, fine: xr.Variable, error: ValueError) -> xr.Variable:
    """``values``, unless ``fine`` is false: an error at once, or for lazy data when computed."""

    def check(fine: Array) -> Array:
        if not fine:
            raise error
        return np.zeros((), bool)

    if fine.chunks is None:
        check(fine.values)
        return values
    zero = xr.Variable((), fine.data.map_blocks(check, meta=np.zeros((), bool)))
    return values + zero


@dataclass(frozen=True)
class Checks:
    """What is checked in each block of values. It goes to dask, so it holds no data.

    ``offset`` is what the conversion of units added to the truth.
    """

    name: str
    skipna: bool
    offset: float

    def members(self, members: Array) -> None:
        """Refuse what is no number and no land."""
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
        """The truth, without an offset that the values show to be wrong."""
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


@dataclass(frozen=True)
class Pair:
    """One variable's forecast and truth, and how its points are to be averaged."""

    field: Field
    member: str | None
    forecast: xr.Variable
    truth: xr.Variable | None
    weights: xr.Variable | None
    dims: list[str]
    skipna: bool
    offset: float

    @property
    def checks(self) -> Checks:
        """What each block of its values must pass."""
        return Checks(self.field.name, self.skipna, self.offset)

    def pointwise(
        self, function: Callable[..., Array], *others: xr.Variable, along: bool = False
    ) -> xr.Variable:
        """``function(members, truth, *others)`` at each point, with the members last.

        Its arguments are checked and broadcast. With ``along`` it returns members again.
        """
        checks, member = self.checks, self.member or "_member"

        def score(members: Array, truth: Array, *rest: Array) -> Array:
            checks.members(members)
            return np.asarray(function(members, checks.truth(truth, members), *rest), np.float64)

        def on_all_cores(members: Array, truth: Array, *rest: Array) -> Array:
            shape = np.broadcast_shapes(members.shape[:-1], *map(np.shape, (truth, *rest)))
            arguments = [np.broadcast_to(members, (*shape, members.shape[-1]))]
            arguments += [np.broadcast_to(array, shape) for array in (truth, *rest)]
            result = np.empty(arguments[0].shape if along else shape)

            def work(box: tuple[slice, ...]) -> None:
                result[box] = score(*(array[box] for array in arguments))

            most = max(1, _PIECE // members.shape[-1])
            for_each(work, tile_slices(shape, [False] * len(shape), most)[0])
            return result

        forecast = (
            self.forecast if self.member else self.forecast.set_dims((*self.forecast.dims, member))
        )
        return xr.apply_ufunc(
            on_all_cores,
            in_whole_chunks(forecast, [member]) if forecast.chunks else forecast,
            xr.Variable((), 0.0) if self.truth is None else self.truth,
            *others,
            input_core_dims=[[member]] + [[]] * (1 + len(others)),
            output_core_dims=[[member] if along else []],
            dask="parallelized",
            keep_attrs=False,
            dask_gufunc_kwargs={"allow_rechunk": True, "meta": np.empty((0,))},
        )

    def mean(self, values: xr.Variable, dims: list[str] | None = None) -> xr.Variable:
        """The weighted mean, in which NaN counts for nothing."""
        dims = self.dims if dims is None else dims
        total = self.some(self.weights_of(values).sum(dims))
        products = values if self.weights is None else values * self.weights
        return products.sum(dims, skipna=True) / total.where(total > 0)

    def some(self, totals: xr.Variable) -> xr.Variable:
        """Counts or total weights, which must not all be zero."""
        error = ValueError(
            f"Nothing is left to score for {self.field.name!r}: at every point the truth or "
            "the forecast is NaN, or the weight is zero."
        )
        return guarded(totals, totals.any(), error)

    def weights_of(self, values: xr.Variable) -> xr.Variable:
        """The weight of each point; zero where it has no value."""
        return values.notnull() if self.weights is None else values.notnull() * self.weights


def present(members: Array) -> Array | int:
    """The number of members at each point that are not NaN."""
    missing = np.isnan(members)
    return members.shape[-1] - missing.sum(axis=-1) if missing.any() else members.shape[-1]
