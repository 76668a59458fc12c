"""A norm worked out for one grid, with each weight on the few dimensions that it varies along."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._grid.weights import Factors, product
from .._state.layout import Layout
from .metric import FlatMetric


@dataclass(frozen=True)
class Weighting:
    """The kind of a norm, and each field's weights and scale.

    Attributes
    ----------
    weights : For each field, factors whose product is its weights, such as areas and layers. They
        are kept apart because the product would be as large as the field.
    scale : What divides each field. It is infinite for one that the norm does not measure.
    by_term : Whether each field's weights are made to sum to one half over its valid points. The
        squared size is then half the sum of the fields' mean squares, as an energy is.
    """

    kind: str
    weights: Mapping[str, Factors]
    scale: Mapping[str, xr.Variable]
    by_term: bool = False

    @classmethod
    def of_some(
        cls,
        layout: Layout,
        kind: str,
        weights: Mapping[str, Factors],
        scale: Mapping[str, xr.Variable],
        *,
        by_term: bool = False,
    ) -> "Weighting":
        """A weighting that measures only the fields which ``weights`` and ``scale`` name.

        The others get a weight of zero, and an infinite scale, which keeps white noise off them.
        """
        return cls(
            kind,
            {name: weights.get(name, (xr.Variable((), 0.0),)) for name in layout.names},
            {name: scale.get(name, xr.Variable((), np.inf)) for name in layout.names},
            by_term,
        )

    def measures(self, name: str) -> bool:
        """Whether a variable has any weight."""
        return all(factor.values.any() for factor in self.weights[name])

    def flat(self, layout: Layout) -> FlatMetric:
        """The same with one weight and one scale for each value of the flat state."""
        weights = [field.spread(product(self.weights[field.name])) for field in layout.fields]
        scale = [field.spread(self.scale[field.name]) for field in layout.fields]
        return FlatMetric(
            self.kind,
            np.concatenate(weights, dtype=np.float64),
            np.concatenate(scale, dtype=np.float64),
            tuple(field.span for field in layout.fields if self.by_term),
        )
