"""The verb `compare`, and its intervals, which the experiments use too."""

from functools import partial

import numpy as np
import xarray as xr

from .._common import checks
from .._kernels.arrays import Array
from .._kernels.bootstrap import RESAMPLES, block_means, with_bounds
from .._labels.labels import Labels, read
from .._labels.trees import by_node
from .._metadata.arguments import Labelled
from .._metadata.attributes import stamp
from .._tiles.chunks import in_whole_chunks
from .independence import FALSE_ALARMS, Dependence, anomalies, warn_if_dependent

_USUAL_BLOCK = 10  # cases
_LEAST_BLOCKS = 8  # with fewer, Student's t widens an interval steeply
_VALUES_AT_ONCE = 2**22  # bounds the memory of the resampled differences


def _persistence(series: Array) -> Array:
    """The greatest correlation of consecutive cases, over the schemes and their differences."""
    rows = np.nan_to_num(anomalies(series))
    squares = (rows**2).sum(-1)
    correlations = (rows[..., 1:] * rows[..., :-1]).sum(-1) / np.where(squares > 0, squares, np.inf)
    return np.asarray(correlations.max(-1).clip(0, 0.999))


def block_lengths(series: Array) -> Array:
    """The cases in a block, for each series of an array (series, scheme, case).

    Blocks of length L lose about 2 rho / (L (1 - rho^2)) of the variance of an AR(1) mean. They
    are made long enough to lose only a tenth, as far as the number of cases allows.
    """
    cases, persistence = series.shape[-1], _persistence(series)
    wanted, longest = 20 * persistence / (1 - persistence**2), max(1, cases // _LEAST_BLOCKS)
    # Doubling leaves few distinct lengths, and the series of one length are resampled together.
    doublings = np.ceil(np.log2(np.maximum(wanted / _USUAL_BLOCK, 1)))
    return np.asarray(np.minimum(_USUAL_BLOCK * 2**doublings, longest).astype(int))


def _estimates(series: Array, block: int, power: float) -> Array:
    """The differences between schemes, each with its two bounds: (series, scheme, versus, 3).

    The diagonal, where the difference would be zero, holds each scheme's mean instead.
    """
    means, schemes = block_means(series**power, block) ** (1 / power), np.arange(series.shape[1])
    differences = means[:, :, None] - means[:, None]
    differences[:, schemes, schemes] = means
    # A block of nothing but gaps adds no degree of freedom.
    known, firsts = ~np.isnan(series[:, 0]), np.arange(0, series.shape[-1], block)
    filled_blocks = np.logical_or.reduceat(known, firsts, axis=-1).sum(-1)
    return with_bounds(differences, filled_blocks[:, None, None])


def _paired(name: str, values: Array, power: float, skipna: bool) -> Array:
    """The checked scores as (series, scheme, case). A gap of one scheme becomes a gap of all."""
    series = values.reshape(-1, *values.shape[-2:]).astype(np.float64)
    if np.isinf(series).any():
        raise ValueError(f"{name!r} has infinite scores. Mark gaps with NaN.")
    if power != 1 and (series < 0).any():
        raise ValueError(f"{name!r} has negative scores, so power must be 1.")
    missing = np.isnan(series)
    if not skipna and (missing != missing[:, :1]).any():
        raise ValueError(
            f"{name!r} has NaN for some schemes only. Pass skipna=True to compare them on the "
            "cases that all have."
        )
    return np.where(missing.any(axis=1, keepdims=True), np.nan, series)


def intervals(series: Array, block: int | None, power: float) -> tuple[Array, Dependence]:
    """The `_estimates` of (series, scheme, case), where all schemes have the same gaps.

    This does not warn. The second result is what `warn_if_dependent` needs to do so.
    """
    _, schemes, cases = series.shape
    result = np.full((len(series), schemes, schemes, 3), np.nan)
    dependences = []
    scored = np.flatnonzero(~np.isnan(series).all(axis=(1, 2)))
    step = max(1, _VALUES_AT_ONCE // (schemes**2 * max(cases, RESAMPLES)))
    for rows in (scored[first : first + step] for first in range(0, scored.size, step)):
        averaged = series[rows] ** power
        blocks = np.full(rows.size, block) if block else block_lengths(averaged)
        dependences.append(Dependence.of(averaged, blocks))
        for length in np.unique(blocks):
            alike = rows[blocks == length]
            result[alike] = _estimates(series[alike], int(length), power)
    return result, Dependence.joined(dependences)


def _compared(
    name: str, block: int | None, power: float, skipna: bool, all_values: int, values: Array
) -> Array:
    """`intervals` for one chunk of one variable, out of ``all_values`` scores in the call."""
    result, dependence = intervals(_paired(name, values, power, skipna), block, power)
    # Variables and chunks are judged apart, so they share the false alarms that a call may raise.
    warn_if_dependent(name, dependence, FALSE_ALARMS * values.size / max(all_values, 1))
    return result.reshape(*values.shape[:-2], *result.shape[1:])


def _cases(labels: Labels, dim: str | None) -> str:
    """The dimension of the cases: ``dim``, or else that of the starts, times or forecasts."""
    roles = labels.roles
    candidates = roles.named(dim) if dim is not None else [*roles.dims["init"], *roles.dims["time"]]
    candidates = list(dict.fromkeys(candidates)) or [
        name for name in ("forecast",) if name in roles.sizes
    ]
    if len(candidates) != 1:
        raise ValueError(
            f"compare needs the score of each forecast, along one dimension; there are "
            f"{checks.listing(roles.sizes)}. Keep the starts by scoring with dim= naming only the "
            "state dimensions, or name them here with dim=."
        )
    return candidates[0]


def _score_names(data: xr.Dataset, along: str, cases: str) -> list[str]:
    """The numeric variables that have the dimension of the schemes, checked to be comparable."""
    if along not in data.dims or along == cases:
        raise ValueError(
            f"The scores need a dimension {along!r} besides {cases!r}. Join them with "
            "xr.concat([a, b], 'scheme').assign_coords(scheme=['a', 'b']), or pass scheme_dim=."
        )
    if taken := {"versus", "bound"} & set(data.dims):
        raise ValueError(f"The result needs the name {checks.listing(taken)}. Select the scores.")
    scores = [str(name) for name in data.data_vars if along in data[name].dims]
    scores = [name for name in scores if data[name].dtype.kind in "fiub"]
    if not scores or (lacking := [name for name in scores if cases not in data[name].dims]):
        what = checks.listing(lacking if scores else data.data_vars)
        raise ValueError(f"{what} must hold numbers along {along!r} and {cases!r}. Drop the rest.")
    return scores


def _in_order(labels: Labels, cases: str) -> xr.Dataset:
    """The scores in the order of time, which the blocks need."""
    data = labels.data
    times = [cases, *labels.roles.names["init"], *labels.roles.names["time"]]
    keys = [name for name in times if name in data.coords and data[name].dims == (cases,)]
    # The alphabetical order of text need not be that of time.
    return data.sortby(keys[0]) if keys and data[keys[0]].dtype.kind not in "US" else data


def _labelled(name: str, score: xr.Variable, estimates: xr.Variable, along: str) -> xr.Dataset:
    """The four variables of one score, from its `_estimates`."""
    same = xr.Variable((along, "versus"), np.eye(estimates.sizes[along], dtype=bool))
    # Summing a row whose other entries are zero picks the diagonal, and stays lazy.
    means = estimates.where(same, 0).sum("versus", skipna=False)
    differences = estimates.where(
        ~same, 0 * estimates
    )  # The diagonal is 0, or NaN where all is NaN.
    text, result = score.attrs.get("long_name", name), xr.Dataset()
    units = {"units": score.attrs["units"]} if "units" in score.attrs else {}
    for key, long_name, values in (
        (name, f"mean {text}", means),
        (f"{name}_difference", f"difference in {text}", differences),
    ):
        values = values.transpose(along, "versus", ..., "bound", missing_dims="ignore")
        # Adding 0 turns -0.0 into 0.0.
        data = values.data.astype(np.float32 if score.dtype == np.float32 else np.float64) + 0
        result[key] = values.dims[:-1], data[..., 0], {"long_name": long_name} | units
        attrs = {"long_name": f"95% interval of the {long_name}"} | units
        result[f"{key}_interval"] = values.dims, data[..., 1:], attrs
    return result


@by_node
def compare(
    scores: Labelled,
    *,
    dim: str | None = None,
    scheme_dim: str = "scheme",
    block: int | None = None,
    power: float = 1,
    skipna: bool = False,
) -> xr.Dataset:
    r"""Mean scores and their paired differences, with 95% block-bootstrap intervals.

    .. math:: \Delta_{ab} = \big(\overline{s_a^p}\big)^{1/p} - \big(\overline{s_b^p}\big)^{1/p}

    The means are over the cases. Blocks of consecutive cases are resampled 1000 times, the same
    for all schemes. An interval is their standard deviation times Student's t for the blocks.
    There is a warning if the cases are so correlated that they are worth fewer than 20
    independent ones, or if the blocks are too short for their correlation.

    Parameters
    ----------
    scores : Dataset or DataArray
        Any score of each forecast, along ``scheme``. Other dimensions, such as leads, are kept.
    dim : str, optional
        The cases. By default the starts, the times or ``forecast``.
    scheme_dim : str
        The dimension of what is compared.
    block : int, optional
        Cases in a block. By default 10, or more where consecutive scores are correlated, but no
        more than an eighth of all.
    power : float
        :math:`p`. Give 2 for an RMS error or a spread, to get the RMS over all cases.
    skipna : bool
        Leave out the cases that only some schemes have. Those that none has are always left out.

    Returns
    -------
    Dataset
        For each variable, its mean, and ``<name>_difference``: ``scheme`` minus ``versus``. Each
        has an ``_interval`` along ``bound``.

    See Also
    --------
    crps, rmse : Scores to compare; their ``dim=`` must leave the starts.
    xbred.experiment.hindcast : Makes the forecasts too.

    Examples
    --------
    >>> crps = xr.DataArray([[1.0, 5, 3, 7], [2, 6, 4, 8]], dims=("scheme", "init"), name="X")
    >>> compared = crps.assign_coords(scheme=["new", "old"]).bred.compare()
    >>> compared.X_difference_interval.sel(scheme="new", versus="old").values
    array([-1., -1.])
    """
    labels = read(scores, unpack=True)
    cases, power = _cases(labels, dim), checks.positive("power", power)
    names, data = _score_names(labels.data, scheme_dim, cases), _in_order(labels, cases)
    block = None if block is None else checks.count("block", block)
    if data.sizes[cases] <= (block or 1) or not data.sizes[scheme_dim]:
        raise ValueError(
            f"An interval needs a scheme and at least two blocks; there are {data.sizes[cases]} "
            f"cases along {cases!r}. Give more" + (", or a smaller block." if block else ".")
        )
    schemes = data[scheme_dim].values
    result = (
        data.drop_dims(cases)
        .coords.to_dataset()
        .assign_coords(
            versus=("versus", schemes, {"long_name": "what is subtracted"}),
            bound=("bound", ["lower", "upper"], {"long_name": "end of the 95% interval"}),
        )
    )
    all_values = sum(data[name].size for name in names)
    for name in names:
        score, core = data.variables[name], [scheme_dim, cases]
        estimates = xr.apply_ufunc(
            partial(_compared, name, block, power, bool(skipna), all_values),
            in_whole_chunks(score, core) if score.chunks else score,
            input_core_dims=[core],
            output_core_dims=[[scheme_dim, "versus", "bound"]],
            dask="parallelized",
            keep_attrs=False,
            dask_gufunc_kwargs={
                "output_sizes": {"versus": schemes.size, "bound": 3},
                "meta": np.empty((0,)),
            },
        )
        result = result.assign(_labelled(name, score, estimates, scheme_dim).variables)
    result.attrs = {key: data.attrs[key] for key in ("history",) if key in data.attrs}
    return stamp(result, "compare", block=block, power=power, resamples=RESAMPLES)
