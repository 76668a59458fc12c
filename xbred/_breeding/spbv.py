"""The verb `spbv`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._common import checks
from .._common.checks import Numbers
from .._grid.description import describe
from .._grid.grid import Grid
from .._kernels import neighbours
from .._kernels.arrays import Array
from .._labels.arguments import Data
from .._labels.metadata import finish
from .._labels.roles import Dims
from .._labels.trees import by_node
from .._labels.values import sweep
from .._norms.gauge import Gauge
from .._norms.norm import Norm
from .._state.blocks import OncePerSea, apply
from .._state.land import Sea
from .._state.layout import Layout
from .._state.seeds import Seed, streams_of
from .._state.streams import Streams
from .fast import Fast, FastPart

_SIGMA_ATTRS = {"long_name": "standard deviation of the multiplicative noise", "units": "1"}


def _correlated_noise(
    grid: Grid, fast: Layout, length: float, streams: Streams
) -> Callable[[Array], Array]:
    """A function from stream numbers to smooth noise of unit variance on the variables ``fast``."""
    sites = grid.sites("Correlated noise", fast.names)
    # Two bumps of deviation 0.548 half-widths overlap like a Gaussian of deviation `length`.
    half_width = length / (0.548 * np.sqrt(2))
    bumps = sites.bumps(slice(None), 0.45 * half_width, half_width)
    bumps = neighbours.normalise_rows(bumps, power=2)
    fields = sorted(fast.fields, key=lambda field: field.name)
    names = [field.name for field in fields]

    def draw(numbers: Array) -> Array:
        noise = np.empty((numbers.size, fast.size))
        for row, number in zip(noise, numbers.ravel(), strict=True):
            for field, stream in zip(fields, streams.by_name(number, names), strict=True):
                smooth = bumps @ stream.standard_normal(bumps.shape[1])
                row[field.span] = smooth[sites.of_value[field.span]]
        return noise

    return draw


def _noise(
    grid: Grid, names: list[str], length: float | None, streams: Streams
) -> Callable[[Sea], Callable[[Array], Array]]:
    """For each sea, a function from stream numbers to noise of unit variance on these variables."""
    fast = grid.layout.only(names)
    if length is None:
        return lambda sea: partial(streams.normal, layout=fast)
    first = _correlated_noise(grid, fast, length, streams)
    return OncePerSea(
        lambda sea: (
            _correlated_noise(grid.at(sea.moment), fast, length, streams) if sea.moment else first
        )
    )


@by_node
def spbv(
    vectors: Data,
    sigma: Numbers = 5.0,
    *,
    fast: Fast = None,
    correlation: float | None = None,
    norm: Norm | None = None,
    rng: Seed = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Data:
    r"""Stochastically perturbed bred vectors (Giggins and Gottwald).

    The slow part stays. The fast part :math:`f` is multiplied by noise, value by value, and
    rescaled so that the vector keeps its size:

    .. math:: f' = \|f\| \frac{(1 + \sigma \xi) f}{\|(1 + \sigma \xi) f\|},
        \qquad \xi \sim N(0, 1)

    Parameters
    ----------
    vectors : Dataset or DataArray
        Bred vectors, or any other perturbations.
    sigma : float or sequence of float
        Standard deviation of the noise. A sequence gives a dimension ``noise_sigma``, with the
        same :math:`\xi` for all.
    fast : str, sequence of str or ScaleSeparation, optional
        The fast part. By default the variables that have a dimension ``fast``.
    correlation : float, optional
        Make :math:`\xi` horizontally correlated, close to :math:`\exp(-d^2 / 2L^2)` with this
        :math:`L` in the grid's unit of length. The levels of a variable then share it.
    norm : Norm, optional
        The size that is kept. Euclidean by default.
    rng : int, Generator or LabelSeed, optional
        Seed.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    Dataset or DataArray

    Examples
    --------
    >>> collapsed = xr.Dataset({"X": ("member", np.ones(3)),
    ...                         "Y": (("member", "fast"), np.ones((3, 99)))})
    >>> diverse = collapsed.bred.spbv(sigma=5, rng=0)
    >>> diverse.bred.norm().values, round(float(diverse.bred.dimension()))
    (array([10., 10., 10.]), 3)
    """
    found = describe(vectors, dim, member_dim)
    sigmas = sweep("sigma", sigma, dim="noise_sigma", attrs=_SIGMA_ATTRS, or_zero=True)
    if sigmas.ndim and "noise_sigma" in found.data.dims:
        raise ValueError("The vectors already have a dimension 'noise_sigma'. Select one value.")
    if correlation is not None:
        correlation = checks.positive("correlation", correlation)
    layout, gauge, streams = found.layout, Gauge(norm, found.grid), streams_of(rng)
    part = FastPart.of(fast, gauge)
    gauge.warn_if_mixed(part.names)
    noise = _noise(found.grid, part.names, correlation, streams)
    projection = OncePerSea(part.projection)

    def perturb(sea: Sea, parents: Array, numbers: Array, strengths: Array) -> Array:
        project = projection(sea)
        old, gain = project(parents), np.ones((len(parents), layout.size))
        gain[:, part.mask] += strengths[:, None] * noise(sea)(numbers)
        return part.recombine(sea, gauge.on(sea), parents, old, project(old * sea.select(gain)))

    result = apply(perturb, layout, found.matrix, streams.of_states(layout), sigmas)
    frame = layout.frame.assign_coords(noise_sigma=sigmas) if sigmas.ndim else layout.frame
    return finish(
        vectors,
        layout.unstack(result, frame, kind="stochastically perturbed vector"),
        "spbv",
        sigma=sigmas.values.tolist(),
        fast=fast,
        correlation=correlation,
        norm=norm,
        rng=rng,
    )
