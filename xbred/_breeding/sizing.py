"""The ``delta=`` argument: a sweep of sizes, or an amplitude for each part of the state."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import Numbers, listing
from .._norms.bound_norm import BoundNorm
from .._state.align import ByVariable, by_variable
from .._state.layout import Layout
from .by_parts import ByParts, Parts
from .rescaler import RescalingScheme
from .schemes import CLASSICAL, as_rescaling_scheme

Delta: TypeAlias = Numbers | xr.Dataset | Mapping[str, float | xr.DataArray]


def _is_amplitude(delta: object, layout: Layout) -> bool:
    """Tell whether ``delta`` varies over the data's variables or dimensions, and is no sweep."""
    if isinstance(delta, xr.DataArray):
        data_dims = {*layout.state_sizes, *layout.batch} - {"delta"}
        return bool(delta.dims) and set(delta.dims) <= data_dims
    return isinstance(delta, Mapping)


def _parts_of(layout: Layout, maps: Mapping[str, xr.Variable], by_variable: bool) -> Parts:
    """Divide the state into the parts that each have one value of the ``maps`` of delta."""
    cut_dims = {}
    for field in layout.fields:
        dims = [str(dim) for dim in maps[field.name].dims if dim not in layout.batch]
        if lacking := [dim for dim in dims if dim not in field.sizes]:
            raise ValueError(
                f"delta lies along {listing(lacking)}, which {field.name!r} lacks. Give a mapping "
                "with a delta for each variable."
            )
        cut_dims[field.name] = frozenset(dims)
    return Parts(cut_dims, by_variable)


@dataclass(frozen=True)
class Sizing:
    """A ``delta=`` and a ``how=`` worked out for one input.

    Attributes
    ----------
    scheme : The rescaling scheme. It includes any amplitudes that are the same in every case.
    deltas : The size to which the scheme is to bring each ensemble.
    label : The coordinate ``delta`` of the result, if it has one.
    by_case : Amplitudes that vary along batch dimensions, which multiply the scheme's result.
    least : The smallest size asked for.
    """

    scheme: RescalingScheme
    deltas: xr.Variable
    label: xr.Variable | None
    by_case: xr.Variable | None
    least: float

    @classmethod
    def of(cls, delta: Delta, how: object, bound_norm: BoundNorm) -> "Sizing":
        """Tell a sweep from amplitudes, and warn if the norm then sums different units."""
        scheme = as_rescaling_scheme(how)._for_input(bound_norm)
        if _is_amplitude(delta, bound_norm.grid.layout):
            sizing = cls._of_amplitudes(delta, scheme, bound_norm)  # type: ignore[arg-type]
        else:
            deltas = bound_norm.deltas(delta)
            sizing = cls(scheme, deltas, deltas, None, float(deltas.min()))
        bound_norm.warn_if_mixed(None if sizing.scheme._needs.sums_variables else ())
        return sizing

    @classmethod
    def _of_amplitudes(
        cls, delta: ByVariable, scheme: RescalingScheme, bound_norm: BoundNorm
    ) -> "Sizing":
        """Work out a ``delta`` that gives parts of the state, or cases, sizes of their own."""
        layout = bound_norm.grid.layout
        if "delta" in layout.batch:
            raise ValueError("The input already has a dimension 'delta'. Select one delta first.")
        if scheme._needs.positions and not isinstance(scheme, ByParts):
            raise ValueError(
                "This how= sizes the regions itself, so it takes no delta on the data's own "
                "dimensions. Pass one number, and give the norm a scale= instead."
            )
        separate = not scheme._needs.sums_variables or isinstance(delta, Mapping)
        # A variable that is measured alone and without a scale has a size in its own units.
        in_own_units = True if separate and bound_norm.norm.scale is None else None
        # The result must not see what the user later changes in place.
        maps = by_variable(deepcopy(delta), layout, "delta", difference=in_own_units)
        parts, amplitudes = _parts_of(layout, maps, separate), layout.stack(maps).compute()
        if (amplitudes <= 0).any() or np.isinf(amplitudes).any():
            raise ValueError("delta must be positive and finite.")
        by_case = amplitudes if amplitudes.ndim > 1 else None
        fixed = amplitudes.values if by_case is None else np.ones(layout.size)
        label = None
        if isinstance(delta, xr.DataArray):
            first = maps[layout.names[0]]
            label = xr.Variable(first.dims, first.values, bound_norm.attrs("perturbation size"))
        if isinstance(scheme, ByParts):
            by_parts = ByParts(scheme.parts.cut_by(parts), fixed)
        else:
            by_parts = ByParts(parts, fixed, inner=None if scheme is CLASSICAL else scheme)
        # The amplitudes carry the sizes, so the scheme itself rescales to 1.
        return cls(by_parts, xr.Variable((), 1.0), label, by_case, float(amplitudes.min()))

    @property
    def is_sweep(self) -> bool:
        """Whether ``deltas`` are the sizes of whole vectors, and no amplitudes were given."""
        return self.label is self.deltas

    def labelled(self, frame: xr.Dataset) -> xr.Dataset:
        """Return the frame with the result's coordinate ``delta``, or without an outdated one."""
        if self.label is None:
            return frame.drop_vars("delta", errors="ignore")
        return frame.assign_coords(delta=self.label)
