"""The values that a model's file can take, to which states are clipped before they are written."""

from collections.abc import Collection, Iterable, Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._conventions.declaration import matching
from .._conventions.land import valid_range
from .analysis import AnalysisFile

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


def with_whole_columns(
    analysis: AnalysisFile, states: xr.Dataset, but: Collection[str] = ()
) -> tuple[xr.Dataset, list[str]]:
    """States without layers of negative thickness, and the variables that had some.

    A vector can take more from a layer than the analysis has, where that is nearly empty. The model
    would fill the layer, and so gain water. It is filled here, to the analysis's least thickness,
    and the rest of its column shrinks by as much. The variables ``but`` are left as they are.
    """
    layout, filled = analysis.description.layout, {}
    names = matching(analysis.family.thicknesses, layout.names) if analysis.family else []
    for field in (field for field in layout.fields if field.name in set(names) - set(but)):
        values = states.variables[field.name]
        levels = matching(analysis.family.levels, field.sizes) if analysis.family else []
        least = float(analysis.state[field.name].min())
        if least < 0 or not levels or not (values < 0).any():
            continue
        clipped, depth = values.clip(min=least), values.sum(levels)
        # A column that is left no water at all cannot be mended, and gets a warning.
        is_mended = (values < 0).any(levels) & (depth > 0)
        whole = clipped * (depth / clipped.sum(levels).where(is_mended))
        filled[field.name] = values.copy(data=values.where(~is_mended, whole).data)
    return states.assign(filled), list(filled)
