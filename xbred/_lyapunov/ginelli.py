"""Benettin's QR iteration and Ginelli's backward pass, on plain arrays."""

from dataclasses import dataclass

import numpy as np

from .._common.memory import fits_in_memory
from .._common.progress import Tick
from .._kernels.arrays import Array
from ..models._protocol import Linear, RowFailure

_LONGEST_STRIDE = 256  # the most intervals of the trajectory between two QR decompositions
_BLOCKS = 20  # the number of stretches whose scatter gives the standard error


@dataclass(frozen=True)
class Spectrum:
    """Exponents and their errors, and vectors as (time, vector, value)."""

    exponents: Array
    errors: Array
    backward: Array
    covariant: Array | None


def _orthonormalise(vectors: Array, roots: Array) -> tuple[Array, float]:
    """Make the rows orthonormal in place, in the norm whose factors have these ``roots``.

    Returns R, with a positive diagonal, and the independence of the rows: the least sine of the
    angle between a row and the span of those before it.
    """
    from scipy.linalg import qr

    q, r = qr((vectors * roots).T, mode="economic", overwrite_a=True, check_finite=False)
    signs = np.where(r.diagonal() < 0, -1.0, 1.0)
    vectors[:] = q.T * signs[:, None] / roots
    r *= signs[:, None]
    with np.errstate(invalid="ignore"):
        return r, float((r.diagonal() / np.linalg.norm(r, axis=0)).min())


def _batch_means(growth: Array, durations: Array) -> tuple[Array, Array]:
    """Mean growth rates, and their standard errors from the scatter between stretches."""
    rates = growth.sum(axis=0) / durations.sum()
    # Each stride belongs to the stretch in which its middle lies.
    block = (np.cumsum(durations) - durations / 2) * _BLOCKS // durations.sum()
    firsts = np.unique(block, return_index=True)[1]
    if firsts.size < 2:
        return rates, np.full_like(rates, np.nan)
    # The stretches differ in length, so this is the standard error of a ratio of two sums.
    excess = np.add.reduceat(growth - durations[:, None] * rates, firsts)
    variance = (excess**2).sum(axis=0) * firsts.size / (firsts.size - 1)
    return rates, np.sqrt(variance) / durations.sum()


def _covariant(factors: dict[int, Array], backward: Array, slots: dict[int, int]) -> Array:
    """Ginelli's backward pass, which returns the covariant vectors at the kept positions.

    ``factors`` maps the position at the end of each stride to its R, and is emptied to free the
    memory. ``slots`` maps a kept position to its index in ``backward``. The columns of ``mixing``
    are the covariant vectors in the basis of the backward ones.
    """
    from scipy.linalg import solve_triangular

    covariant, mixing = np.empty_like(backward), np.eye(backward.shape[1])
    for position in [*sorted(factors, reverse=True), min(slots)]:
        if position in slots:
            covariant[slots[position]] = mixing.T @ backward[slots[position]]
        if position in factors:
            mixing = solve_triangular(factors.pop(position), mixing, check_finite=False)
            mixing /= np.linalg.norm(mixing, axis=0)
    return covariant


def spectrum(
    linear: Linear,
    states: Array,
    times: Array,
    *,
    vectors: Array,
    roots: Array,
    settled: int,
    keep: Array,
    covariant: bool,
    tick: Tick,
) -> Spectrum:
    """Follow ``states`` with ``vectors``, averaging from the position ``settled`` on.

    ``roots`` are the square roots of the norm's factors. QR is done as seldom as the accuracy
    of the tangent allows, which also bounds the memory that the backward pass needs. A stride is
    the number of intervals from one QR to the next.
    """
    # The accuracy of the tangent, in powers of e. Vectors that close in on each other by a factor
    # of e between two QR decompositions lose one of these digits.
    digits = -np.log(linear.error)
    slots = {int(position): slot for slot, position in enumerate(keep)}
    # A stride must end at each of these positions. The next one is last in the list.
    stops = sorted({settled, *slots, len(times) - 1}, reverse=True)
    backward = np.empty((keep.size, *vectors.shape))
    factors: dict[int, Array] = {}
    growth, durations, position, stride = [], [], 0, 1
    _orthonormalise(vectors, roots)
    while stops:
        if position == stops[-1]:
            if position in slots:
                backward[slots[position]] = vectors
            stops.pop()
            continue
        end, before = min(position + stride, stops[-1]), vectors.copy()
        for step in range(position, end):
            state = np.array(states[step], np.float64)
            linear.tangent(state, vectors, float(times[step]), times[step + 1] - times[step])
        finite = np.isfinite(vectors).all()
        r, independence = _orthonormalise(vectors, roots) if finite else (np.eye(1), 0.0)
        # A stride that lost four fifths of the accuracy is done again, one interval at a time.
        if not independence > np.exp(-0.8 * digits):
            if end - position > 1:
                vectors[:], stride = before, 1
                continue
            if not finite:
                raise RowFailure(0, times[end])
            raise ValueError(
                "The trajectory is spaced too widely for a stable QR: within one interval the "
                "vectors become parallel to rounding. Use a smaller every=, or fewer vectors."
            )
        logs = np.log(r.diagonal())
        # Choose the next stride so that it loses about a quarter of the accuracy. It at most
        # doubles, and stays short enough for each stretch of the standard error to get one.
        spread = max(np.ptp(logs), np.abs(logs).max() / 4, -np.log(independence), 1e-9)
        stride = int(np.clip((end - position) * 0.25 * digits / spread, 1, 2 * stride))
        stride = min(stride, _LONGEST_STRIDE, max(1, (len(times) - settled) // _BLOCKS))
        if position >= settled:
            growth.append(logs)
            durations.append(times[end] - times[position])
        if covariant and position >= keep.min():
            factors[end] = r
            # Twenty strides show how many there will be, early enough to refuse a run that cannot
            # fit.
            if len(factors) == 20:
                expected = 20 * (len(times) - keep.min()) / (end - keep.min())
                fits_in_memory((expected, r.size), float, "Use fewer vectors, or a later at=.")
        tick(end - position)
        position = end
    exponents, errors = _batch_means(np.array(growth), np.array(durations))
    return Spectrum(
        exponents, errors, backward, _covariant(factors, backward, slots) if covariant else None
    )
