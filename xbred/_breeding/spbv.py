"""The verb `spbv`."""

from collections.abc import Callable

import numpy as np

from .._common import checks
from .._common.checks import Numbers
from .._grid.sites import Sites
from .._kernels import neighbours
from .._kernels.arrays import Array
from .._labels.arguments import Data, as_dataset
from .._labels.metadata import finish
from .._labels.roles import Dims, find_members
from .._labels.values import sweep
from .._norms.norm import Norm, measure
from .._state.blocks import apply, once_per_sea
from .._state.land import Sea
from .._state.layout import Layout
from .._state.streams import Seed, Streams, stream_numbers
from .fast import Fast, FastPart

_SIGMA_ATTRS = {"long_name": "standard deviation of the multiplicative noise", "units": "1"}


def _noise(layout: Layout, length: float | None, streams: Streams) -> Callable[[Array], Array]:
    """A function from stream numbers to flat noise of unit variance."""
    if length is None:
        return lambda numbers: streams.normal(numbers, layout)
    sites = Sites.of(layout, "Correlated noise")
    # Two bumps of deviation 0.548 half-widths overlap like a Gaussian of deviation `length`.
    half_width = length / (0.548 * np.sqrt(2))
    bumps = neighbours.bumps(sites.points, 0.45 * half_width, half_width, sites.period)
    bumps = neighbours.normalise_rows(bumps, power=2)
    fields = sorted(layout.fields, key=lambda field: field.name)

    def draw(numbers: Array) -> Array:
        noise = np.empty((numbers.size, layout.size))
        for row, stream in zip(noise, streams.each(numbers), strict=True):
            for field in fields:
                smooth = bumps @ stream.standard_normal(bumps.shape[1])
                row[field.span] = smooth[sites.of_value[field.span]]
        return noise

    return draw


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
        :math:`L` in kilometres (sectors on a ring). The levels of a variable then share it.
    norm : Norm, optional
        The size that is kept. Euclidean by default.
    rng : int or Generator, optional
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
    data = as_dataset(vectors)
    sigmas = sweep("sigma", sigma, dim="noise_sigma", attrs=_SIGMA_ATTRS, or_zero=True)
    if sigmas.ndim and "noise_sigma" in data.dims:
        raise ValueError("The vectors already have a dimension 'noise_sigma'. Select one value.")
    if correlation is not None:
        correlation = checks.positive("correlation", correlation)
    member = find_members(data, member_dim)
    layout = Layout.of(data, dim=dim, member=member)
    part = FastPart.of(fast, layout, norm)
    metric = measure(norm, layout, among=part.names)
    draw = _noise(layout.only(part.names), correlation, Streams.of(rng))
    projection = once_per_sea(part.projection)

    def perturb(sea: Sea, parents: Array, numbers: Array, strengths: Array) -> Array:
        project = projection(sea)
        old, gain = project(parents), np.ones((len(parents), layout.size))
        gain[:, part.mask] += strengths[:, None] * draw(numbers)
        return part.recombine(sea, metric._on(sea), parents, old, project(old * sea.select(gain)))

    numbers = stream_numbers(layout, member)
    result = apply(perturb, layout, layout.stack(data), numbers, sigmas, member=member)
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
