"""The values that a model's file can take, to which states are clipped before they are written."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from .._conventions.declaration import matching
from .._conventions.land import valid_range
from .inputs import AnalysisFile

Limits: TypeAlias = dict[str, tuple[float | None, float | None]]


def floors(analysis: AnalysisFile, companions: Iterable[str]) -> dict[str, float]:
    """The least values of those of the ``companions`` that cannot be negative.

    A floor is a tenth of the analysis's least value, which is zero for rain. It is not zero for
    all, since a turbulence scheme may divide by an amount that it keeps positive. A companion that
    is negative in the analysis has no floor: the model evidently bears that, and clipping would
    change it even where the vectors are zero.
    """
    amounts = matching(analysis.family.not_negative, companions) if analysis.family else []
    least = {name: float(analysis.state[name].min()) for name in amounts}
    return {name: value / 10 for name, value in least.items() if value >= 0}


def bounds(analysis: AnalysisFile, asked: Limits, floors: Mapping[str, float]) -> Limits:
    """The bounds ``asked`` for and the floors, within the range beyond which readers see a gap."""
    limits = asked | {name: (low, None) for name, low in floors.items()}
    for name in analysis.names:
        stored = analysis.stored.variables[name]
        least, most = valid_range(stored)
        if stored.encoding["dtype"].kind == "f" and (least, most) != (-np.inf, np.inf):
            low, high = limits.get(name, (None, None))
            low = least if low is None else max(low, least)
            limits[name] = low, most if high is None else min(high, most)
    return limits
