"""The 95% intervals of labelled scores, by the method of `compare`.

Means and their differences come straight from the core of `compare`. Any other quantity, such as a
ratio or a maximum over delta, is worked out for each resample: take `resampled_means`, compute with
them as with plain means, and hand the outcome to `estimate_of`.

An *estimate* has a value and the two ends of its interval along the dimension ``bound``.
"""

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._kernels.bootstrap import block_means, with_bounds
from .._verification.differences import block_lengths, intervals

_BOUNDS = ["value", "lower", "upper"]


def _by_scheme(values: xr.DataArray, dim: str) -> xr.DataArray:
    """The values as (..., scheme, dim). Those that all schemes share count as one scheme."""
    values = values if "scheme" in values.dims else values.expand_dims("scheme")
    return values.transpose(..., "scheme", dim)


def _series(values: xr.DataArray) -> tuple[Array, Array]:
    """The result of `_by_scheme` as (series, scheme, case), and which of its rows are unusable.

    A row is unusable if it is infinite somewhere, or lacks a case that another scheme has.
    `compare` refuses such rows, but a finished experiment must still give its other scores, so they
    are filled with zeros here.
    """
    series = values.values.reshape(-1, *values.shape[-2:]).astype(np.float64)
    shared_gaps = np.isnan(series).all(axis=1, keepdims=True)
    unusable = np.asarray((~np.isfinite(series) & ~shared_gaps).any(axis=-1))
    return np.where(shared_gaps, np.nan, np.where(unusable[..., None], 0, series)), unusable


def compared(scores: xr.DataArray, power: int) -> tuple[xr.DataArray, xr.DataArray]:
    """The estimates of the means over ``forecast``, and of ``scheme`` minus ``versus``."""
    ordered = _by_scheme(scores, "forecast")
    series, unusable = _series(ordered)
    estimates, _ = intervals(series, None, power)
    estimates[unusable[:, :, None] | unusable[:, None]] = np.nan
    schemes = np.arange(ordered.sizes["scheme"])
    diagonal = estimates[:, schemes, schemes]
    estimates[:, schemes, schemes] = np.where(np.isnan(diagonal), np.nan, 0)

    template = ordered.isel(forecast=0, drop=True).drop_attrs(deep=False)
    means = template.expand_dims(bound=_BOUNDS, axis=-1)
    differences = template.expand_dims(
        {"versus": template["scheme"].values, "bound": _BOUNDS}, axis=[-2, -1]
    )
    means = means.copy(data=diagonal.reshape(means.shape))
    differences = differences.copy(data=estimates.reshape(differences.shape))
    if "scheme" not in scores.dims:
        means = means.squeeze("scheme")
    order = [dim for dim in scores.dims if dim not in ("scheme", "forecast")]
    return (
        means.transpose("scheme", *order, "bound", missing_dims="ignore"),
        differences.transpose("scheme", "versus", *order, "bound"),
    )


def blocks_of(values: xr.DataArray, dim: str) -> xr.DataArray:
    """The block lengths that `compare` would take, along all but ``scheme`` and ``dim``."""
    ordered = _by_scheme(values, dim)
    series, _ = _series(ordered)
    lengths, scored = np.ones(len(series), dtype=int), ~np.isnan(series).all(axis=(1, 2))
    lengths[scored] = block_lengths(series[scored])
    return xr.DataArray(lengths.reshape(ordered.shape[:-2]), dims=ordered.dims[:-2])


def resampled_means(values: xr.DataArray, dim: str, block: int | None = None) -> xr.DataArray:
    """The plain mean over ``dim`` and then its bootstrap resamples, along ``resample``.

    All series share one block length, by default the longest that any of them needs, so that they
    may be combined. Results of two calls may be combined only if both had the same ``block``. The
    coordinate ``blocks`` carries the number of blocks through the arithmetic to `estimate_of`.
    """
    block = block or int(blocks_of(values, dim).max())
    values = values.transpose(..., dim)
    coords = {name: coord for name, coord in values.coords.items() if dim not in coord.dims}
    means = xr.DataArray(block_means(values.values, block), coords, [*values.dims[:-1], "resample"])
    return means.assign_coords(blocks=len(range(0, values.sizes[dim], block)))


def estimate_of(resamples: xr.DataArray) -> xr.DataArray:
    """The estimate of a quantity that was computed from `resampled_means`.

    Resamples from elsewhere, without the coordinate ``blocks``, count as independent draws.
    """
    blocks = int(resamples.coords.get("blocks", resamples.sizes["resample"] - 1))
    estimate: xr.DataArray = xr.apply_ufunc(
        with_bounds,
        resamples.drop_vars("blocks", errors="ignore"),
        kwargs={"blocks": blocks},
        input_core_dims=[["resample"]],
        output_core_dims=[["bound"]],
    )
    return estimate.assign_coords(bound=_BOUNDS)


def as_variables(name: str, estimate: xr.DataArray, long_name: str) -> dict[str, xr.DataArray]:
    """An estimate as the variables ``name`` and ``name_interval`` of a result."""
    return {
        name: estimate.sel(bound="value", drop=True).assign_attrs(long_name=long_name),
        f"{name}_interval": estimate.sel(bound=["lower", "upper"]).assign_attrs(
            long_name=f"95% interval of the {long_name}"
        ),
    }
