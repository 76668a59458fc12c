"""Measure the growth of bred vectors, and label it as the coordinate ``log_growth``."""

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._kernels.arrays import Array
from .._metadata.log_growth import CYCLE, LOG_GROWTH, RUN
from .._norms.norm import Norm
from .._norms.signature import signature_of
from .._tiles.tiling import finalize
from .by_parts import ByParts
from .rescaler import RescalingScheme
from .schemes import RESCALING_SCHEMES

# These schemes give every member the size delta, whatever the vectors were.
_TO_DELTA = tuple(RESCALING_SCHEMES[name] for name in ("each", "orthogonal", "principal"))


def gives_delta(scheme: RescalingScheme) -> bool:
    """Tell whether each member has the size delta after this scheme, so that none is measured."""
    return scheme in _TO_DELTA


def _fixes_sizes(scheme: RescalingScheme) -> bool:
    """Tell whether a member comes out of the scheme with the same size in every cycle."""
    if isinstance(scheme, ByParts):
        # The tropics belong to neither hemisphere, so nothing fixes their share of the size.
        return not scheme.parts.by_hemisphere and _fixes_sizes(scheme.inner or _TO_DELTA[0])
    # The transform gives all directions one variance, and so all members one size.
    return gives_delta(scheme) or scheme is RESCALING_SCHEMES["transform"]


def warn_if_sizes_vary(scheme: RescalingScheme) -> None:
    """Warn if the size that `cycle` assumes a member to have had may not be the true one."""
    if not _fixes_sizes(scheme):
        warn(
            "log_growth assumes that each member began the cycle with the size that it has now, "
            "but this rescaling does not fix a member's size. For the true growth, divide the "
            "norm of forecast minus control by that of the previous cycle's vectors."
        )


def _log_ratio(later: Array, earlier: Array) -> Array:
    # Some schemes let a vector of size zero pass, whose growth is then NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.log(later) - np.log(earlier))


def _labelled(
    vectors: xr.Dataset, values: xr.Variable, norm: Norm | None, **attrs: object
) -> xr.Dataset:
    """Attach ``log_growth``, with its dimensions in the order that the vectors have."""
    order = dict.fromkeys(dim for field in vectors.data_vars.values() for dim in field.dims)
    values = values.transpose(*order, ..., missing_dims="ignore")
    attrs = {"long_name": "logarithm of the growth", "units": "1", **attrs}
    coordinate = xr.Variable(values.dims, values.data, attrs | {"norm": signature_of(norm)})
    return vectors.assign_coords({LOG_GROWTH: coordinate})


def with_growth_of_cycle(
    vectors: xr.Dataset, grown: xr.Variable, rescaled: xr.Variable, norm: Norm | None
) -> xr.Dataset:
    """Attach the growth in one cycle, from the members' sizes before and after rescaling."""
    comment = (
        "ln(size of the difference / earlier size). The earlier size is assumed to be the one "
        "that this rescaling gives the member."
    )
    values = finalize(_log_ratio, grown, rescaled)
    return _labelled(vectors, values, norm, growth_over=CYCLE, comment=comment)


def with_growth_of_run(
    vectors: xr.Dataset, sums: xr.Variable, times: int, norm: Norm | None
) -> xr.Dataset:
    """Attach the running sums of a call of `breed` that kept so many ``times``."""
    comment = "Sum of ln(size of the difference / size before the cycle) since the run began."
    return _labelled(
        vectors, sums, norm, growth_over=RUN, times_kept=np.int32(times), comment=comment
    )
