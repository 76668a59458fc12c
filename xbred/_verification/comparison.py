"""Pair each forecast variable with its truth, or say why that cannot be done."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._common.evidence import is_loaded
from .._grid.description import Description
from .._grid.weights import Weights, weights_everywhere
from .._labels.batch_matching import Gaps, match_batch_but_gaps
from .._labels.grid_matching import refuse_extra_dims
from .._labels.labels import Labels, read, read_argument
from .._metadata.arguments import Data, from_numbers
from .._metadata.attributes import derived_attrs, finish
from .._metadata.conversion import Conversion, between_units, is_difference
from .._metadata.roles import Dims
from .._metadata.variables import CONTENT, OTHER_CONTENT, WHOLE_NUMBERS, Variables, as_floats
from .._state.align import on_grid
from .._state.layout import Field, Layout
from .pairs import TRUTH, Pair, guarded


def _renamed_like(truth: xr.Dataset, names: Collection[str]) -> xr.Dataset:
    """The truth with the forecast's letter case in the names of its variables."""
    for name in names:
        alike = [other for other in truth.data_vars if str(other).lower() == name.lower()]
        if name not in truth.data_vars and len(alike) == 1 and alike[0] not in names:
            truth = truth.rename_vars({alike[0]: name})
    return truth


def read_truth(truth: object, names: Sequence[str]) -> Labels:
    """Read the truth of a forecast with these variables."""
    labels = read_argument(from_numbers(truth, names), names, TRUTH)
    return replace(labels, data=_renamed_like(labels.data, names))


def line_up_truth(truth: Labels, layout: Layout) -> tuple[xr.Dataset, Gaps | None]:
    """The truth in the forecast's units, at its variables, points and valid times."""
    data = on_grid(truth, layout, TRUTH, difference=False).data
    data = data.drop_vars(set(data.data_vars) - set(layout.names))
    data, gaps = match_batch_but_gaps(
        replace(truth, data=data), layout.labels, layout.batch, TRUTH, member=layout.member
    )
    for field in layout.fields:
        variable = data.variables[field.name]
        refuse_extra_dims(variable.dims, set(field.order) - {layout.member}, TRUTH)
        layout.check_sizes(variable, TRUTH)
    return data, gaps


def _spread_over(truth: Labels, layout: Layout) -> Labels:
    """A truth of plain numbers, at every point."""
    numbers = {
        field.name: truth.data.variables[field.name].set_dims(field.sizes)
        for field in layout.fields
        if field.name in truth.data
    }
    return replace(truth, data=truth.data.assign(numbers))


def _candidates(data: xr.Dataset, member: str | None) -> tuple[Variables, list[str]]:
    """The variables, and the whole numbers among them that may be forecasts."""
    variables = Variables.of(data, member)
    return variables, [
        name
        for name in variables.whole_numbers
        if (member is None or member in data[name].dims)
        and data[name].attrs.get(CONTENT) != OTHER_CONTENT
    ]


def _warn_of_unscored(found: Description, truth: xr.Dataset | None, lacking: Sequence[str]) -> None:
    """Say what is left out, unless it is the same in the truth, as a mask or a depth is."""
    data, member = found.data, found.layout.member
    if varying := [
        name for name in lacking if member and not _is_static(data.variables[name], member)
    ]:
        warn(f"{listing(varying)} cannot be scored, since the truth lacks it. Add it, or drop it.")
    single = [
        name
        for name, reason in found.variables.auxiliary.items()
        if truth is not None
        and name in truth.data_vars
        and (reason == WHOLE_NUMBERS or reason.startswith("it lacks"))
        and not _is_copy(data.variables[name], truth.variables[name])
    ]
    if single:
        warn(
            f"{listing(single)} has no members, and is not scored. Score it alone with "
            "rmse, or drop it."
        )


def _is_static(variable: xr.Variable, member: str) -> bool:
    return is_loaded(variable) and variable.broadcast_equals(variable.isel({member: 0}))


def _is_copy(ours: xr.Variable, theirs: xr.Variable) -> bool:
    """Whether two variables hold the same values, in whatever order."""
    if ours.size != theirs.size or ours.chunks or theirs.chunks:
        return ours.sizes == theirs.sizes
    return np.array_equal(np.sort(ours.values, None), np.sort(theirs.values, None), equal_nan=True)


def _floating(variable: xr.Variable) -> xr.Variable:
    dtype = variable.dtype.newbyteorder("=") if variable.dtype.kind == "f" else np.float64
    return xr.Variable(variable.dims, variable.data.astype(dtype, copy=False))


def _padded_only(truth: xr.Variable, forecast: xr.Variable, gaps: Gaps) -> xr.Variable:
    """The truth, which may lack only times at which the forecast is mere padding."""
    needed = forecast.notnull().any([dim for dim in forecast.dims if dim not in gaps.absent.dims])
    fine = ~(needed & gaps.absent).any()
    return guarded(truth, fine, gaps.error(None if needed.chunks or fine else needed))


def _offset(field: Field, truth: xr.Dataset) -> float:
    """What the conversion of units adds to the truth."""
    attrs = truth.variables[field.name].attrs
    if (
        "units" not in attrs
        or "units" not in field.attrs
        or is_difference(attrs)
        or is_difference(field.attrs)
    ):
        return 0.0
    return (between_units(str(attrs["units"]), str(field.attrs["units"])) or Conversion()).offset


@dataclass(frozen=True)
class Comparison:
    """A forecast that is ready to be scored."""

    layout: Layout
    reduced: list[str]
    pairs: list[Pair]

    @classmethod
    def of(
        cls,
        forecast: object,
        truth: object,
        dim: Dims,
        weights: Weights,
        member_dim: str | None,
        skipna: bool,
        *,
        least: int = 1,
    ) -> "Comparison":
        """Line everything up. ``truth`` is Ellipsis for none; ``least=0`` allows no members."""
        found, actual = _read_both(forecast, truth, member_dim, least)
        layout, reduced = found.layout, _reduced(found.layout, dim)
        observed, gaps = line_up_truth(actual, layout) if actual else (None, None)
        weighted = _weights(found, weights)
        pairs = []
        for field in layout.fields:
            values = _floating(found.data.variables[field.name])
            own = None if observed is None else _floating(observed.variables[field.name])
            pairs.append(
                Pair(
                    field,
                    layout.member,
                    forecast=values,
                    truth=_padded_only(own, values, gaps) if gaps and own is not None else own,
                    weights=weighted.get(field.name),
                    dims=[name for name in field.order if name in reduced],
                    skipna=bool(skipna),
                    offset=_offset(field, actual.data) if actual else 0.0,
                )
            )
        return cls(layout, reduced, pairs)

    def result(
        self,
        original: Data,
        verb: str,
        quantity: str,
        scores: list[xr.Variable],
        *,
        units: str | None = None,
        power: float = 1,
        coords: Mapping[str, xr.Variable] | None = None,
        **parameters: Any,
    ) -> Data:
        """Label one score for each variable, by default in its units to this ``power``."""
        gone = [*self.reduced, *filter(None, [self.layout.member])]
        frame = self.layout.frame.drop_dims(gone, errors="ignore")
        bounds = {variable.attrs.get("bounds") for variable in frame.coords.values()}
        frame = frame.drop_vars(set(frame.data_vars) - bounds).assign_coords(coords)
        variables = {}
        for field, score in zip(self.layout.fields, scores, strict=True):
            dtype = field.dtype if score.dtype.kind == "f" else score.dtype
            attrs = derived_attrs(field.name, field.attrs, quantity, units)
            if power != 1 and attrs.get("units", "1") != "1":
                attrs["units"] = f"({attrs['units']})^{power:g}"
            variables[field.name] = xr.Variable(score.dims, score.data.astype(dtype), attrs)
        skipna = any(pair.skipna for pair in self.pairs) or None
        return finish(original, frame.assign(variables), verb, **parameters, skipna=skipna)


def _read_both(
    forecast: object, truth: object, member_dim: str | None, least: int
) -> tuple[Description, Labels | None]:
    """Describe the forecast, with those whole numbers as floats that the truth has too."""
    labels = read(forecast, unpack=True)
    roles = labels.roles
    member = roles.require_members(member_dim, least=least) if least else roles.members(member_dim)
    variables, whole = _candidates(labels.data, member)
    names = [*variables.state, *whole]
    lone = variables.state if isinstance(truth, xr.DataArray) and truth.name not in whole else []
    actual = None if truth is ... else read_truth(truth, lone or names)
    lacking = [name for name in whole if actual and variables.state and name not in actual.data]
    if actual is None and variables.state:  # a mask that concat has repeated is no forecast
        whole = [name for name in whole if not _is_static(labels.data.variables[name], str(member))]
    data = as_floats(labels.data, set(whole) - set(lacking))
    found = Description.of(replace(labels, data=data), member=member)
    _warn_of_unscored(found, actual.data if actual else None, lacking)
    if actual and not isinstance(truth, xr.Dataset | xr.DataArray):
        actual = _spread_over(actual, found.layout)
    return found, actual


def _reduced(layout: Layout, dim: Dims) -> list[str]:
    """What is averaged: by default the state dimensions, the starts and the times."""
    roles = layout.labels.roles
    if dim is not None:
        if layout.member in (named := roles.named(dim)):
            raise ValueError(
                f"dim= names what is averaged, so it cannot include {layout.member!r}."
            )
        return named
    cases = [*roles.dims["init"], *roles.dims["time"]]
    return [
        *layout.state_sizes,
        *(name for name in cases if name not in (*roles.dims["lead"], layout.member)),
    ]


def _weights(found: Description, weights: Weights) -> dict[str, xr.Variable]:
    """The weights of each variable, summed along the dimensions that it lacks."""
    if weights is None:
        return {}
    layout, summed = found.layout, {}
    for field, own in zip(layout.fields, weights_everywhere(found.grid, weights), strict=True):
        refuse_extra_dims(
            own.dims, {*layout.state_sizes, *layout.batch} - {layout.member}, "weights"
        )
        summed[field.name] = own.sum([name for name in own.dims if name not in field.order])
    return summed
