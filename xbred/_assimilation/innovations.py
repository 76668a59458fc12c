"""Innovation statistics, which judge a filter without the truth."""

import itertools

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._kernels.arrays import Array
from .._metadata.values import show_labels

# Divergence is judged over sliding windows of at least so many cycles and observations.
_WINDOW_CYCLES, _WINDOW_OBSERVATIONS = 20, 100
_DIVERGED = 2.0  # chance alone gives this ratio to 100 observations once in 10^8 windows


def statistics(sums: xr.Variable, names: list[str]) -> xr.Dataset:
    """Label the sums of `_kernels.etkf.whiten`, whose last two axes are variable and sum."""
    dims = (*sums.dims[:-2], "observed")
    count, total, squares, variance = np.moveaxis(sums.values, -1, 0)
    with np.errstate(invalid="ignore"):
        columns = {
            "observations": (count.astype(np.int32), "number of observations used"),
            "bias": (total / count, "mean innovation over its observation error"),
            "rms": (np.sqrt(squares / count), "RMS innovation over its observation error"),
            "expected": (np.sqrt(1 + variance / count), "RMS innovation that the filter expects"),
            "ratio": (squares / (count + variance), "squared innovation over its expectation"),
        }
    return xr.Dataset(
        {
            key: (dims, data, {"long_name": text, "units": "1"})
            for key, (data, text) in columns.items()
        },
        {"observed": ("observed", names, {"long_name": "observed variable"})},
    )


def _find_divergence(sums: Array, times: Array) -> tuple[float, int] | None:
    """The largest innovation ratio, and the time at which a window first exceeds its limit.

    ``sums`` is (time, sum) for one variable. The result is None if no window exceeds it.
    """
    observed = sums[:, 0] > 0
    if not observed.any():
        return None
    sums, times = sums[observed], times[observed]
    length = max(_WINDOW_CYCLES, int(np.ceil(_WINDOW_OBSERVATIONS / sums[:, 0].mean())))
    # The first window is the filter's spin-up, and is left out; of a short run, the first half.
    running = np.cumsum(sums[min(length, len(sums) // 2) :], axis=0)
    length = min(length, len(running))
    # Differences of the running sums are the sums over each window.
    windows = running[length - 1 :] - np.vstack([np.zeros(4), running[:-length]])
    ratios = windows[:, 2] / (windows[:, 0] + windows[:, 3])
    # A window of few observations must stand out further from its sampling error.
    limit = np.maximum(_DIVERGED, 1 + _WINDOW_OBSERVATIONS / windows[:, 0])
    if not (ratios > limit).any():
        return None
    return float(ratios.max()), times[len(times) - len(ratios) + int(np.argmax(ratios > limit))]


def divergence(sums: Array, rejected: Array, names: list[str], times: Array) -> Array:
    """Whether the filter has diverged by each time, with one warning if it has.

    ``sums`` is (..., time, variable, sum). A filter that has lost the truth may reject what would
    show it, so a rejected observation counts as an innovation of twice the expected size.
    """
    sums, diverged = sums.copy(), np.zeros(sums.shape[:-2], bool)
    # A rejected observation is taken to have the mean forecast variance of the used ones. It adds 1
    # to the count, nothing to the bias, 4 times its expectation to the squares, and that variance.
    expected_squares = rejected * (1 + sums[..., 3] / np.maximum(sums[..., 0], 1))
    sums += np.stack(
        [rejected, 0 * expected_squares, 4 * expected_squares, expected_squares - rejected], axis=-1
    )
    for case, number in itertools.product(np.ndindex(diverged.shape[:-1]), range(len(names))):
        if onset := _find_divergence(sums[case][:, number], np.arange(times.size)):
            ratio, first = onset
            if not diverged.any():
                warn(
                    f"The filter has diverged by time {show_labels(times[first])}: the squared "
                    f"innovations of {names[number]!r} reach {ratio:.1f} times what its spread and "
                    "error_std explain. Raise inflation=, add members or localization=, or check "
                    "error_std. See the result's .innovations."
                )
            diverged[case][first:] = True
    return diverged
