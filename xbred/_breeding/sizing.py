"""The ``delta=`` argument: a sweep of sizes, or an amplitude for each part of the state."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import Numbers, listing
from .._common.errors import warn
from .._common.messages import Argument
from .._kernels.arrays import Array
from .._metadata.variables import has_text_labels
from .._norms.bound_norm import BoundNorm
from .._state.align import ByVariable, by_variable
from .._state.layout import Layout
from .groups import InGroups, group_numbers
from .schemes import RESCALING_SCHEMES, RescalingScheme, as_rescaling_scheme
from .separately import Separately

Delta: TypeAlias = Numbers | xr.Dataset | Mapping[str, float | xr.DataArray]


def _lies_on(delta: object, layout: Layout) -> bool:
    if isinstance(delta, xr.DataArray):
        own = {*layout.state_sizes, *layout.batch} - {"delta"}
        return bool(delta.dims) and set(delta.dims) <= own
    return isinstance(delta, Mapping)


def _warn_if_one_variable(layout: Layout) -> None:
    """Warn of a lone variable with named parts, which may be fields or may be stations."""
    named = [dim for dim in layout.state_sizes if has_text_labels(layout.frame, dim)]
    if named and len(layout.fields) == 1 and not layout.stacked_names:
        warn(
            Argument("how", "variable")
            + f" finds only the variable {layout.names[0]!r}. If {named[0]!r} runs "
            f"over variables, pass how=xbred.Separately({named[0]!r})."
        )


def _groups(layout: Layout, maps: Mapping[str, xr.Variable], by_variable: bool) -> Array:
    """For each value of the flat state, the number of the part that shares its amplitude."""
    dims = {}
    for field in layout.fields:
        dims[field.name] = [str(dim) for dim in maps[field.name].dims if dim not in layout.batch]
        if lacking := [dim for dim in dims[field.name] if dim not in field.sizes]:
            raise ValueError(
                f"delta lies along {listing(lacking)}, which {field.name!r} lacks. Give a mapping "
                "with a delta for each variable."
            )
    return group_numbers(layout, dims, by_variable)


@dataclass(frozen=True)
class Sizing:
    """A ``delta=`` and a ``how=`` worked out for one input.

    Attributes
    ----------
    deltas : What the scheme is to bring each ensemble to.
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
        scheme, layout = as_rescaling_scheme(how), bound_norm.grid.layout
        has_amplitudes = _lies_on(delta, layout)
        if scheme is RESCALING_SCHEMES["variable"]:
            _warn_if_one_variable(layout)
            scheme = Separately("variable") if layout.stacked_names else scheme
        if has_amplitudes and scheme in (
            RESCALING_SCHEMES["variable"],
            RESCALING_SCHEMES["hemisphere"],
        ):
            scheme = Separately(str(how))
        if isinstance(scheme, Separately):
            scheme = scheme._in_groups(bound_norm.grid)
        if has_amplitudes:
            sizing = cls._of_amplitudes(delta, scheme, bound_norm)  # type: ignore[arg-type]
        else:
            deltas = bound_norm.deltas(delta)
            sizing = cls(scheme, deltas, deltas, None, float(deltas.min()))
        bound_norm.warn_if_mixed(None if sizing.scheme._sums_variables else ())
        return sizing

    @classmethod
    def _of_amplitudes(
        cls, delta: ByVariable, scheme: RescalingScheme, bound_norm: BoundNorm
    ) -> "Sizing":
        layout = bound_norm.grid.layout
        if "delta" in layout.batch:
            raise ValueError("The input already has a dimension 'delta'. Select one delta first.")
        if scheme._needs_whole_state:
            raise ValueError(
                "This how= sizes the regions itself, so it takes no delta on the data's own "
                "dimensions. Pass one number, and give the norm a scale= instead."
            )
        separate = not scheme._sums_variables or isinstance(delta, Mapping)
        in_own_units = True if separate and bound_norm.norm.scale is None else None
        # The result must not see what the user later changes in place.
        maps = by_variable(deepcopy(delta), layout, "delta", difference=in_own_units)
        groups, amplitudes = _groups(layout, maps, separate), layout.stack(maps).compute()
        if (amplitudes <= 0).any() or np.isinf(amplitudes).any():
            raise ValueError("delta must be positive and finite.")
        by_case = amplitudes if amplitudes.ndim > 1 else None
        fixed = amplitudes.values if by_case is None else np.ones(layout.size)
        label = None
        if isinstance(delta, xr.DataArray):
            first = maps[layout.names[0]]
            label = xr.Variable(first.dims, first.values, bound_norm.attrs("perturbation size"))
        grouped = InGroups(scheme, groups, fixed, not separate)
        if isinstance(scheme, InGroups):
            both = scheme.groups * (groups.max() + 1) + groups
            grouped = replace(scheme, groups=both, amplitude=fixed, _sums_variables=not separate)
        return cls(grouped, xr.Variable((), 1.0), label, by_case, float(amplitudes.min()))

    @property
    def is_sweep(self) -> bool:
        """Whether ``deltas`` are the sizes of whole vectors."""
        return self.label is self.deltas

    def labelled(self, frame: xr.Dataset) -> xr.Dataset:
        """A frame with the result's ``delta``, or with none."""
        if self.label is None:
            return frame.drop_vars("delta", errors="ignore")
        return frame.assign_coords(delta=self.label)
