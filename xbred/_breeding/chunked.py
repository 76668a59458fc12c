"""The rescaling schemes for an ensemble that no task may hold: sums first, then one product."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from .._common.messages import Argument
from .._grid.grid import Grid
from .._kernels import status
from .._kernels.arrays import Array
from .._norms.sums import COLUMN, ROW, TiledNorm
from .._state.algebra import combined, multiplied
from .._state.layout import Fields
from .._tiles.tiling import finalize
from .regional import Regional, capped
from .schemes import (
    RESCALING_SCHEMES,
    RescalingScheme,
    failure,
    hemisphere_parts,
    refuse_unmeasured,
)

InChunks = Callable[["Chunked", Fields, xr.Variable], Fields]


def _nonzero(sizes: Array) -> Array:
    if not sizes.all():
        raise failure(status.ZERO_VECTOR)
    return sizes


def _triangular(order: Array, tolerance: float, gram: Array) -> Array:
    """What Gram-Schmidt in this order does to the vectors."""
    lengths = np.sqrt(_nonzero(gram.diagonal()))
    try:
        lower = np.linalg.cholesky((gram / lengths / lengths[:, None])[np.ix_(order, order)])
    except np.linalg.LinAlgError:
        raise failure(status.DEPENDENT) from None
    if lower.diagonal().min() <= tolerance:
        raise failure(status.DEPENDENT)
    rank = np.argsort(order)
    return np.linalg.inv(lower)[np.ix_(rank, rank)] / lengths


def _principal_axes(rank: Array, tolerance: float, gram: Array) -> Array:
    """What turns the vectors into their principal components, the strongest at the first label."""
    from .._kernels.schemes import leading_sign

    _nonzero(gram.diagonal())
    values, axes = np.linalg.eigh(gram)
    if values[0] <= tolerance * values[-1]:
        raise failure(status.DEPENDENT)
    signs = np.array([leading_sign(axis[np.argsort(rank)]) for axis in axes.T])
    return (signs * axes).T[::-1][rank]


def _whitening(tolerance: float, gram: Array) -> Array:
    """The symmetric inverse root of the Gram matrix of the centred vectors."""
    centring = np.eye(len(gram)) - 1 / len(gram)
    values, axes = np.linalg.eigh(centring @ gram @ centring)
    if values[1] <= tolerance * values[-1]:
        raise failure(status.DEPENDENT)
    return axes[:, 1:] / np.sqrt(values[1:]) @ axes[:, 1:].T @ centring


@dataclass(frozen=True)
class Chunked:
    """Each method takes the vectors and the size that they are to have."""

    grid: Grid
    tiled_norm: TiledNorm

    @property
    def _member(self) -> str:
        return str(self.grid.layout.member)

    def _times(self, vectors: Fields, factor: xr.Variable) -> Fields:
        return multiplied(self.grid.layout, vectors, dict.fromkeys(vectors, factor))

    def each(self, vectors: Fields, delta: xr.Variable) -> Fields:
        """Every vector on its own."""
        return self._times(vectors, delta / finalize(_nonzero, self.tiled_norm.sums(vectors).size))

    def largest(self, vectors: Fields, delta: xr.Variable) -> Fields:
        """One factor for all."""
        most = self.tiled_norm.sums(vectors).size.max(self._member)
        return self._times(vectors, delta / finalize(_nonzero, most))

    def variable(self, vectors: Fields, delta: xr.Variable) -> Fields:
        """Every variable on its own."""
        refuse_unmeasured(
            [name for name in vectors if not self.tiled_norm.weighting.measures(name)]
        )
        sums = self.tiled_norm.sums(vectors)
        factors = {name: delta / finalize(_nonzero, sums.only([name]).size) for name in vectors}
        return multiplied(self.grid.layout, vectors, factors)

    def hemisphere(self, vectors: Fields, delta: xr.Variable) -> Fields:
        """The north and the south on their own, blended in the tropics."""
        layout, whole = self.grid.layout, self.tiled_norm.sums(vectors)
        parts = {
            item.name: hemisphere_parts(self.grid.latitude(item, Argument("how", "hemisphere")))
            for item in layout.fields
        }
        factors = dict.fromkeys(vectors, xr.Variable((), 0.0))
        for side in range(2):
            within = self.tiled_norm.within({name: own[side][0] for name, own in parts.items()})
            factor = delta / finalize(_nonzero, within.of_parts(vectors, whole).size)
            factors = {name: factors[name] + factor * parts[name][side][1] for name in vectors}
        return multiplied(layout, vectors, factors)

    def _mixed(self, vectors: Fields, matrix_of: Callable[[Array], Array]) -> Fields:
        """The vectors times a matrix that follows from their Gram matrix.

        That squares their condition, so a second round mends the digits lost in the first.
        """
        layout, member = self.grid.layout, self._member
        out = dict.fromkeys((ROW, COLUMN), layout.batch[member])
        function = np.vectorize(matrix_of, signature="(n,n)->(n,n)")
        for _ in range(2):
            matrix = finalize(function, self.tiled_norm.gram(vectors), out=out)
            vectors = combined(layout, matrix, vectors)
        return vectors

    def orthogonal(self, vectors: Fields, delta: xr.Variable) -> Fields:
        """Gram-Schmidt, as a Cholesky factor."""
        layout = self.grid.layout
        order = np.argsort(layout.label_rank([self._member]).values)
        tolerance = max(1e-7, float(np.finfo(layout.dtype).eps) ** (2 / 3))
        return self.each(self._mixed(vectors, partial(_triangular, order, tolerance)), delta)

    @property
    def _least_eigenvalue(self) -> float:
        """The share of a Gram matrix's largest eigenvalue below which another is rounding."""
        return max(1e-13, float(np.finfo(self.grid.layout.dtype).eps) ** (4 / 3))

    def principal(self, vectors: Fields, delta: xr.Variable) -> Fields:
        """The principal directions."""
        rank = self.grid.layout.label_rank([self._member]).values
        turned = self._mixed(vectors, partial(_principal_axes, rank, self._least_eigenvalue))
        return self.orthogonal(turned, delta)

    def transform(self, vectors: Fields, delta: xr.Variable) -> Fields:
        """The ensemble transform."""
        layout = self.grid.layout
        if layout.batch[self._member] < 2:
            raise ValueError(
                Argument("how", "transform")
                + " needs at least 2 "
                + Argument("members")
                + "; there is 1."
            )
        white = self._mixed(vectors, partial(_whitening, self._least_eigenvalue))
        return self._times(white, delta / self.tiled_norm.sums(white).size.mean(self._member))


def in_chunks(scheme: RescalingScheme) -> InChunks | None:
    """The form of a scheme that works on any chunks, if it has one."""
    if isinstance(scheme, Regional):
        return lambda own, vectors, delta: capped(scheme, own.grid, own.tiled_norm, vectors, delta)
    name = next((name for name, known in RESCALING_SCHEMES.items() if known is scheme), "")
    return getattr(Chunked, name, None)
