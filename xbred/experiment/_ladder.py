"""The search for the best delta of one scheme, on a ladder of sizes that double."""

import math
from dataclasses import dataclass, field

import numpy as np

from .._kernels.arrays import Array

MOST_TRIALS = 8
FLAT = 0.02  # A CRPS counts as good if it exceeds the least by no more than this share.
_LONGEST_JUMP = 3  # rungs
# Collapsed vectors are equally bad over many sizes, and improve only when their spread does. So
# while spread over error is short of this, only a much worse CRPS ends the way up.
_SHORT, _MUCH_WORSE = 0.8, 0.1


@dataclass
class Ladder:
    """The sizes ``first * 2**rung`` that have been tried.

    Attributes
    ----------
    losses : By rung, the logarithm of the CRPS; infinite where the model blew up.
    ratios : By rung, spread over error.
    """

    first: float
    losses: dict[int, float] = field(default_factory=dict)
    ratios: dict[int, float] = field(default_factory=dict)

    def delta(self, rung: float) -> float:
        """The size on a rung."""
        return float(self.first * 2.0**rung)

    @property
    def _best(self) -> int:
        """The rung of least loss; of several such, the lowest."""
        return min(sorted(self.losses), key=self.losses.__getitem__)

    def _jump(self, rung: int, direction: int) -> int:
        """The next rung that way: a far one, if spread must change much to match the error."""
        # If spread is proportional to delta, this many doublings make it equal to the error.
        wanted = -direction * math.log2(max(self.ratios[rung], 1e-9))
        return rung + direction * round(min(max(wanted, 1), _LONGEST_JUMP))

    def next_rung(self) -> int | None:
        """What to try next, until the best has its neighbours and both ends are clearly worse."""
        if not self.losses:
            return 0
        if len(self.losses) == MOST_TRIALS:
            return None
        best, bottom, top = self._best, min(self.losses), max(self.losses)
        if math.isinf(self.losses[best]) or (best == bottom and self.ratios[bottom] > 1):
            return self._jump(bottom, -1)
        below, above = (self.losses[end] - self.losses[best] for end in (bottom, top))
        if above < (_MUCH_WORSE if self.ratios[top] < _SHORT else FLAT):
            return self._jump(top, 1)
        if lacking := [rung for rung in (best - 1, best + 1) if rung not in self.losses]:
            return lacking[0]
        return bottom - 1 if below < FLAT else None

    def _curve(self) -> tuple[Array, Array]:
        """Losses on fine rungs: a parabola about the best, and straight lines further out."""
        rungs = sorted(rung for rung, loss in self.losses.items() if math.isfinite(loss))
        # With 64 steps to a doubling, neighbouring sizes differ by about one per cent.
        fine = np.arange(64 * rungs[0], 64 * rungs[-1] + 1) / 64
        losses = np.interp(fine, rungs, [self.losses[rung] for rung in rungs])
        if 0 < (position := rungs.index(self._best)) < len(rungs) - 1:
            near = rungs[position - 1 : position + 2]
            inside = (fine >= near[0]) & (fine <= near[-1])
            parabola = np.polyfit(near, [self.losses[rung] for rung in near], 2)
            losses[inside] = np.polyval(parabola, fine[inside])
        return fine, losses

    def choice(self) -> tuple[float, float, float]:
        """The best delta, and the ends of the good ones around it, as far as they were tried."""
        rungs, losses = self._curve()
        best = int(np.argmin(losses))
        worse = np.flatnonzero(losses > losses[best] + math.log1p(FLAT))
        low = worse[worse < best].max(initial=-1) + 1
        high = worse[worse > best].min(initial=rungs.size) - 1
        chosen, lower, upper = (float(f"{self.delta(rungs[n]):.3g}") for n in (best, low, high))
        return chosen, lower, upper
