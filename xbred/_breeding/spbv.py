"""The verb `spbv`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._common import checks
from .._common.checks import Numbers
from .._common.messages import Argument
from .._grid.constraints import Constraints
from .._grid.description import describe
from .._grid.seams import find_seams
from .._kernels.arrays import Array
from .._labels.trees import by_node
from .._metadata.arguments import Data
from .._metadata.attributes import finish
from .._metadata.roles import Dims
from .._metadata.values import sweep
from .._norms.bound_norm import BoundNorm
from .._norms.norm import Norm
from .._randomness.noise import LONGEST_DRAW, Noise
from .._randomness.seeds import Seed, streams_of
from .._state.layout import Fields, Layout
from .correlated import CorrelatedNoise
from .fast import Fast, FastPart, ScaleSeparation

_SIGMA_ATTRS = {"long_name": "standard deviation of the multiplicative noise", "units": "1"}

# It takes the fast variables, and returns for each a source of standard normal noise.
_NoiseSource: TypeAlias = Callable[[Fields], Mapping[str, Noise]]


def _stochastically_perturbed(
    vectors: Fields, part: FastPart, sigma: xr.Variable, noise_on: _NoiseSource
) -> dict[str, xr.Variable]:
    """Return b - f + c P((1 + sigma xi) f), which is the whole formula of an SPBV.

    P takes the fast part, f = P(b), and the factor c keeps the size of the vector b. The second P
    matters only with a scale separation: it removes the large scales that the noise has made.
    """
    layout = part.bound_norm.grid.layout
    fast = part.project(part.select(vectors))  # f
    noise = _tied(layout, noise_on(fast), vectors)  # xi
    times_gain = partial(_times_gain, layout, sigma, noise)
    noisy = Constraints.of(layout).keeping_depth_means(times_gain, fast)  # (1 + sigma xi) f
    noisy = part.project_again(noisy, fast)  # g = P((1 + sigma xi) f)
    factor = part.size_keeping_factor(vectors, fast, noisy)  # c, which as a rule is |f| / |g|
    return part.replaced(vectors, fast, noisy, factor)  # b - f + c g


def _tile_of_noise(draw: Callable[..., Array], out: Array, _: Array, *operands: Array) -> None:
    out[...] = draw(*operands)


def _tied(layout: Layout, noise: Mapping[str, Noise], vectors: Fields) -> Mapping[str, Noise]:
    """Return noise that is the same on all copies of one quantity, such as its time levels.

    Where there can be copies, the noise is drawn in full first. Else it stays to be drawn by tile.
    """
    if not (constraints := Constraints.of(layout)):
        return noise
    drawn = {}
    for field in layout.only(noise).fields:
        source = noise[field.name]
        drawn[field.name] = replace(layout.tiling(field), most_points=LONGEST_DRAW).map(
            partial(_tile_of_noise, source.draw), vectors[field.name], *source.operands
        )
    tied = constraints.tied(drawn, vectors)
    return {name: Noise(np.array, [values]) for name, values in tied.items()}


def _tile_times_gain(
    draw: Callable[..., Array], out: Array, values: Array, sigma: Array, *operands: Array
) -> None:
    """Write ``(1 + sigma xi) values`` to ``out``, where ``draw(*operands)`` is this tile's xi."""
    noise = draw(*operands)
    # With one sigma the gain has the shape of the noise, and can take over its memory.
    gain = np.multiply(noise, sigma, out=noise if sigma.size == 1 else None, casting="same_kind")
    gain += 1
    np.multiply(values, gain, out=out, casting="same_kind")


def _times_gain(
    layout: Layout, sigmas: xr.Variable, noise: Mapping[str, Noise], fields: Fields
) -> dict[str, xr.Variable]:
    """Multiply each variable by ``1 + sigma xi``. The noise xi is drawn a tile at a time."""
    result = {}
    for field in layout.only(fields).fields:
        source = noise[field.name]
        tiling = replace(layout.tiling(field), most_points=LONGEST_DRAW)
        operands = fields[field.name], sigmas, *source.operands
        result[field.name] = tiling.map(partial(_tile_times_gain, source.draw), *operands)
    return result


def _all_by_default(fast: Fast, names: list[str]) -> Fast:
    """The argument ``fast`` with all variables, companions too, where it names none."""
    if isinstance(fast, ScaleSeparation):
        return replace(fast, variables=fast.variables or names)
    return names if fast is None else fast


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
    shared: bool = False,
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
    shared : bool
        Give all variables one field :math:`\xi`, each at its own position. It needs
        ``correlation``, and ``fast`` then defaults to all variables. A smooth common factor
        disturbs the balance between them least, and `balance` removes most of what remains. The
        field wraps round where the grid does. To find that out, the outermost points of a model's
        staggered variables are read, even if they are lazy.

    Returns
    -------
    Dataset or DataArray

    See Also
    --------
    rdbv : Draw the fast part from a library.
    ScaleSeparation : Take a field's small scales as its fast part.
    balance : Filter out the waves that the noise starts.
    dimension : Measure how diverse the vectors are.

    References
    ----------
    Giggins, B. and Gottwald, G. A. (2019). Stochastically perturbed bred vectors in multi-scale
    systems. *Q. J. R. Meteorol. Soc.* 145, 642-658. https://doi.org/10.1002/qj.3457

    Examples
    --------
    >>> collapsed = xr.Dataset({"X": ("member", np.ones(3)),
    ...                         "Y": (("member", "fast"), np.ones((3, 99)))})
    >>> diverse = collapsed.bred.spbv(sigma=5, rng=0)
    >>> diverse.bred.norm().values, round(float(diverse.bred.dimension()))
    (array([10., 10., 10.]), 3)
    """
    description = describe(vectors, dim, member_dim)
    sigmas = sweep("sigma", sigma, dim="noise_sigma", attrs=_SIGMA_ATTRS, or_zero=True)
    if sigmas.ndim and "noise_sigma" in description.data.dims:
        raise ValueError("The vectors already have a dimension 'noise_sigma'. Select one value.")
    if correlation is not None:
        correlation = checks.positive("correlation", correlation)
    elif shared:
        raise ValueError(
            Argument("shared", text="shared=True")
            + " makes one smooth field. Give its length with "
            + Argument("correlation", text="correlation=")
            + "."
        )
    layout = description.layout
    bound_norm = BoundNorm(norm, description.grid)
    streams = streams_of(rng)
    part = FastPart.of(_all_by_default(fast, layout.names) if shared else fast, bound_norm)
    part = part.confined_to(description.fields)
    bound_norm.warn_if_mixed(part.names)
    noise_on: _NoiseSource
    if correlation is None:
        noise_on = partial(streams.noise, streams.of_states(layout), layout.only(part.names))
    else:
        seams = find_seams(layout, description.fields) if shared else []
        noise_on = CorrelatedNoise(
            description.grid, part.names, correlation, streams, bool(shared), seams
        ).on
    result = _stochastically_perturbed(description.fields, part, sigmas, noise_on)
    frame = layout.frame.assign_coords(noise_sigma=sigmas) if sigmas.ndim else layout.frame
    return finish(
        vectors,
        layout.label(result, frame, kind="stochastically perturbed vector"),
        "spbv",
        sigma=sigmas.values.tolist(),
        fast=fast,
        correlation=correlation,
        shared=bool(shared) or None,
        norm=norm,
        rng=rng,
    )
