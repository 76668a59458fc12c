"""The verb `spbv`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from .._common import checks
from .._common.checks import Numbers
from .._grid.description import describe
from .._kernels.arrays import Array
from .._labels.trees import by_node
from .._metadata.arguments import Data
from .._metadata.attributes import finish
from .._metadata.roles import Dims
from .._metadata.values import sweep
from .._norms.bound_norm import BoundNorm
from .._norms.norm import Norm
from .._random.noise import LONGEST_DRAW, Noise
from .._random.seeds import Seed, streams_of
from .._state.layout import Fields, Layout
from .correlated import CorrelatedNoise
from .fast import Fast, FastPart

_SIGMA_ATTRS = {"long_name": "standard deviation of the multiplicative noise", "units": "1"}


def _perturb(
    draw: Callable[..., Array], out: Array, values: Array, sigma: Array, *operands: Array
) -> None:
    noise = draw(*operands)
    gain = np.multiply(noise, sigma, out=noise if sigma.size == 1 else None, casting="same_kind")
    gain += 1
    np.multiply(values, gain, out=out, casting="same_kind")


def _perturbed(
    layout: Layout, fields: Fields, sigmas: xr.Variable, noise: Mapping[str, Noise]
) -> dict[str, xr.Variable]:
    result = {}
    for field in layout.only(fields).fields:
        own, tiling = noise[field.name], replace(layout.tiling(field), most_points=LONGEST_DRAW)
        operands = fields[field.name], sigmas, *own.operands
        result[field.name] = tiling.map(partial(_perturb, own.draw), *operands)
    return result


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
    layout, bound_norm, streams = found.layout, BoundNorm(norm, found.grid), streams_of(rng)
    part = FastPart.of(fast, bound_norm)
    bound_norm.warn_if_mixed(part.names)
    old = part.project(part.select(found.fields))
    if correlation is None:
        noise = streams.noise(streams.of_states(layout), layout.only(part.names), old)
    else:
        noise = CorrelatedNoise(found.grid, part.names, correlation, streams).on(old)
    new = part.project(_perturbed(layout, old, sigmas, noise))
    result = part.recombine(found.fields, old, new)
    frame = layout.frame.assign_coords(noise_sigma=sigmas) if sigmas.ndim else layout.frame
    return finish(
        vectors,
        layout.label(result, frame, kind="stochastically perturbed vector"),
        "spbv",
        sigma=sigmas.values.tolist(),
        fast=fast,
        correlation=correlation,
        norm=norm,
        rng=rng,
    )
