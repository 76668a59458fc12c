"""What `growth_rate` does about rescaled vectors, whose sizes do not show their growth.

Each function returns the logarithm of the growth over the intervals of the dimension ``along``.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._grid.description import Description
from .._kernels.arrays import Array
from .._metadata.log_growth import RUN
from .._norms.norm import Norm
from .._norms.signature import signature_of
from .._state.layout import Layout
from .._tiles.tiling import finalize

# These verbs set the size of their vectors, or keep the size of rescaled ones.
_SIZING_VERBS = {
    *("breed", "cycle", "rescale", "random_vectors", "difference_vectors"),
    *("spbv", "rdbv", "balance"),
}
_FREE_VERBS = {"integrate", "forecast"}

_REMEDY = (
    "Pass growth=True to breed or cycle, and call growth_rate on their result, with its "
    "coordinate log_growth along time."
)


def _changes(values: xr.Variable, along: str) -> xr.Variable:
    return values[{along: slice(1, None)}] - values[{along: slice(None, -1)}]


def _is_rounding(log_ratios: xr.Variable, dtype: np.dtype[Any]) -> xr.Variable:
    """Tell whether all these ratios of sizes are one, but for the rounding of values and sums."""
    return (abs(log_ratios) <= max(16 * float(np.finfo(dtype).eps), 1e-12)).all()


def _last_verb(data: xr.Dataset) -> str | None:
    """The verb that made the data, by their history. A DataArray's is on its one variable."""
    for attrs in (data.attrs, *(variable.attrs for variable in data.data_vars.values())):
        if verbs := re.findall(r"^xbred \S+: (\w+)\(", str(attrs.get("history", "")), re.MULTILINE):
            return str(verbs[-1])
    return None


def _refuse(growth: Array, is_rescaled: Array) -> Array:
    if is_rescaled.any():
        raise ValueError(
            f"The vectors were rescaled to one size, which hides their growth. {_REMEDY} If they "
            "did run freely, drop their coordinate delta and their attribute history."
        )
    return growth


def unless_rescaled(
    log_sizes: xr.Variable, along: str, description: Description, is_lead: bool
) -> xr.Variable:
    """Return the growth that the sizes show, unless they are those of rescaled vectors.

    On dask, the error comes when the result is computed.
    """
    data, dtype = description.data, description.layout.dtype
    growth, verb = _changes(log_sizes, along), _last_verb(data)
    if verb in _SIZING_VERBS:
        growth = finalize(_refuse, growth, _is_rounding(growth, dtype))
        # Perturbations along a lead grew freely as a rule, and have only inherited that history.
        if not is_lead:
            warn(
                f"By their history, these vectors come from {verb}. If they were rescaled at each "
                f"time, the rates are not those of their growth. {_REMEDY}"
            )
        return growth
    delta = data.variables.get("delta")
    if is_lead or verb in _FREE_VERBS or delta is None or delta.dtype.kind != "f":
        return growth
    if not set(delta.dims) <= set(log_sizes.dims):  # It holds amplitudes of parts of the state.
        return growth
    log_delta = xr.Variable(delta.dims, np.log(delta.data, dtype=float))
    return finalize(_refuse, growth, _is_rounding(log_sizes - log_delta, dtype))


def recorded_growth(
    record: xr.Variable,
    along: str,
    norm: Norm | None,
    layout: Layout,
    log_sizes: Callable[[], xr.Variable],
) -> xr.Variable:
    """Return the growth that the coordinate ``log_growth`` records, unless that is stale.

    Perturbations that grew freely from a bred vector may still carry its value at every time.
    So a record that never changes is stale if the sizes, from ``log_sizes()``, do change.
    """
    changes = _changes(record, along)
    is_sum = record.attrs["growth_over"] == RUN
    growth = changes if is_sum else record[{along: slice(1, None)}]
    is_repeated = (changes == 0).all()
    if record.chunks or is_repeated:
        free_growth = _changes(log_sizes(), along)
        is_stale = is_repeated & ~_is_rounding(free_growth, layout.dtype)
        if not is_stale.chunks and is_stale:
            return free_growth
        growth = growth.where(~is_stale, free_growth)
    measured_by = record.attrs.get("norm")
    if norm is not None and signature_of(norm) != measured_by:
        raise ValueError(
            f"The vectors' log_growth was measured with {measured_by}, not with "
            f"{signature_of(norm)}. Leave norm= out, or breed with that norm."
        )
    if is_sum and record.sizes[along] > record.attrs.get("times_kept", np.inf):
        raise ValueError(
            "These vectors were joined from several calls of breed, and log_growth starts anew in "
            "each. Join the results of growth_rate instead, or keep all times in one call with at=."
        )
    if lacking := [
        dim for dim, size in layout.batch.items() if size > 1 and dim not in record.dims
    ]:
        warn(
            f"log_growth does not lie along {listing(lacking)}, as when vectors with it are joined "
            "to vectors without. The rates hold only for those that were bred with growth=True."
        )
    return growth
