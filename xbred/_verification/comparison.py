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
    """The truth in the forecast's units, at its variables, points and valid times.

    It is NaN at the valid times that it lacks. The `Gaps` describe those, if there are any.
    """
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
    """Broadcast a truth of plain numbers to every point of its field."""
    numbers = {
        field.name: truth.data.variables[field.name].set_dims(field.sizes)
        for field in layout.fields
        if field.name in truth.data
    }
    return replace(truth, data=truth.data.assign(numbers))


def _candidates(data: xr.Dataset, member: str | None) -> tuple[Variables, list[str]]:
    """The data variables, and the names of the integer or boolean ones that may be forecasts."""
    variables = Variables.of(data, member)
    return variables, [
        name
        for name in variables.whole_numbers
        if (member is None or member in data[name].dims)
        and data[name].attrs.get(CONTENT) != OTHER_CONTENT
    ]


def _warn_of_unscored(
    description: Description, truth: xr.Dataset | None, lacking: Sequence[str]
) -> None:
    """Warn of variables that look like forecasts and are not scored.

    Those are the whole numbers ``lacking`` in the truth, if they differ between the members, and
    variables without members that the truth has too. Of the latter, a mere copy of the truth's,
    such as a mask or a depth, needs no warning.
    """
    data, member = description.data, description.layout.member
    if varying := [
        name for name in lacking if member and not _is_static(data.variables[name], member)
    ]:
        warn(f"{listing(varying)} cannot be scored, since the truth lacks it. Add it, or drop it.")
    # `Variables` gives the reason "it lacks 'member'" for a variable without that dimension.
    memberless = [
        name
        for name, reason in description.variables.auxiliary.items()
        if truth is not None
        and name in truth.data_vars
        and (reason == WHOLE_NUMBERS or reason.startswith("it lacks"))
        and not _is_copy(data.variables[name], truth.variables[name])
    ]
    if memberless:
        warn(
            f"{listing(memberless)} has no members, and is not scored. Score it alone with "
            "rmse, or drop it."
        )


def _is_static(variable: xr.Variable, member: str) -> bool:
    """Whether a variable is in memory, and the same in all members."""
    return is_loaded(variable) and variable.broadcast_equals(variable.isel({member: 0}))


def _is_copy(first: xr.Variable, second: xr.Variable) -> bool:
    """Whether two variables hold the same values, in whatever order."""
    # Lazy values are not computed for a warning, so their sizes must do.
    if first.size != second.size or first.chunks or second.chunks:
        return first.sizes == second.sizes
    return np.array_equal(np.sort(first.values, None), np.sort(second.values, None), equal_nan=True)


def _floating(variable: xr.Variable) -> xr.Variable:
    """A variable without attributes, as floats in this machine's byte order."""
    dtype = variable.dtype.newbyteorder("=") if variable.dtype.kind == "f" else np.float64
    return xr.Variable(variable.dims, variable.data.astype(dtype, copy=False))


def _guard_gaps(truth: xr.Variable, forecast: xr.Variable, gaps: Gaps) -> xr.Variable:
    """Return the truth, and refuse it if it lacks a time at which the forecast has values.

    The truth may lack a time at which the forecast is all NaN, since nothing is scored there.
    """
    needed = forecast.notnull().any([dim for dim in forecast.dims if dim not in gaps.absent.dims])
    fine = ~(needed & gaps.absent).any()
    # A lazy forecast is not computed for a message, which then names all the absent times.
    return guarded(truth, fine, gaps.error(None if needed.chunks or fine else needed))


def _offset(field: Field, truth: xr.Dataset) -> float:
    """What the conversion of units adds to the truth, such as 273.15 from Celsius to kelvin.

    `Checks.truth` takes it back if the forecast and the truth turn out to be anomalies.
    """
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
    """A forecast that is lined up with its truth, and so ready to be scored.

    ``reduced`` are the dimensions to average over, and ``pairs`` has one entry for each field.
    """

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
        """Read the arguments of a score, and line them up.

        ``truth`` is Ellipsis for a score that has none. ``least`` is the number of members needed,
        and 0 allows a forecast without a member dimension.
        """
        description, truth_labels = _read_both(forecast, truth, member_dim, least)
        layout, reduced = description.layout, _reduced(description.layout, dim)
        observed, gaps = line_up_truth(truth_labels, layout) if truth_labels else (None, None)
        weighted = _weights(description, weights)
        pairs = []
        for field in layout.fields:
            values = _floating(description.data.variables[field.name])
            field_truth = None if observed is None else _floating(observed.variables[field.name])
            pairs.append(
                Pair(
                    field,
                    layout.member,
                    forecast=values,
                    truth=_guard_gaps(field_truth, values, gaps)
                    if gaps and field_truth is not None
                    else field_truth,
                    weights=weighted.get(field.name),
                    dims=[name for name in field.order if name in reduced],
                    skipna=bool(skipna),
                    offset=_offset(field, truth_labels.data) if truth_labels else 0.0,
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
        """Label one score for each variable, by default in its units to this ``power``.

        ``original`` is the forecast as the user passed it, whose type the result takes.
        ``quantity`` names the score in each variable's attributes, and ``coords`` label any new
        dimensions. The attributes record the call as ``verb`` with its ``parameters``.
        """
        averaged = [*self.reduced, *filter(None, [self.layout.member])]
        frame = self.layout.frame.drop_dims(averaged, errors="ignore")
        # Of the auxiliary variables, only the cell bounds of the remaining coordinates are kept.
        bounds = {variable.attrs.get("bounds") for variable in frame.coords.values()}
        frame = frame.drop_vars(set(frame.data_vars) - bounds).assign_coords(coords)
        variables = {}
        for field, score in zip(self.layout.fields, scores, strict=True):
            dtype = field.dtype if score.dtype.kind == "f" else score.dtype
            attrs = derived_attrs(field.name, field.attrs, quantity, units)
            if power != 1 and attrs.get("units", "1") != "1":
                attrs["units"] = f"({attrs['units']})^{power:g}"
            variables[field.name] = xr.Variable(score.dims, score.data.astype(dtype), attrs)
        # None keeps the default, False, out of the record of the call.
        skipna = any(pair.skipna for pair in self.pairs) or None
        return finish(original, frame.assign(variables), verb, **parameters, skipna=skipna)


def _read_both(
    forecast: object, truth: object, member_dim: str | None, least: int
) -> tuple[Description, Labels | None]:
    """Describe the forecast, and read the truth if there is one.

    Integer and boolean variables are scored, as floats, if the truth has them too or if the
    forecast has nothing else.
    """
    labels = read(forecast, unpack=True)
    roles = labels.roles
    member = roles.require_members(member_dim, least=least) if least else roles.members(member_dim)
    variables, whole_numbers = _candidates(labels.data, member)
    names = [*variables.state, *whole_numbers]
    # A DataArray is the truth of the floating variable, unless it is named after another one.
    lone = (
        variables.state
        if isinstance(truth, xr.DataArray) and truth.name not in whole_numbers
        else []
    )
    truth_labels = None if truth is ... else read_truth(truth, lone or names)
    lacking = [
        name
        for name in whole_numbers
        if truth_labels and variables.state and name not in truth_labels.data
    ]
    if truth_labels is None and variables.state:
        # A mask that xr.concat has repeated for each member is no forecast.
        whole_numbers = [
            name
            for name in whole_numbers
            if not _is_static(labels.data.variables[name], str(member))
        ]
    data = as_floats(labels.data, set(whole_numbers) - set(lacking))
    description = Description.of(replace(labels, data=data), member=member)
    _warn_of_unscored(description, truth_labels.data if truth_labels else None, lacking)
    if truth_labels and not isinstance(truth, xr.Dataset | xr.DataArray):
        truth_labels = _spread_over(truth_labels, description.layout)
    return description, truth_labels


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


def _weights(description: Description, weights: Weights) -> dict[str, xr.Variable]:
    """The weights of each variable, summed along the dimensions that it lacks."""
    if weights is None:
        return {}
    layout, summed = description.layout, {}
    for field, weight in zip(
        layout.fields, weights_everywhere(description.grid, weights), strict=True
    ):
        refuse_extra_dims(
            weight.dims, {*layout.state_sizes, *layout.batch} - {layout.member}, "weights"
        )
        summed[field.name] = weight.sum([name for name in weight.dims if name not in field.order])
    return summed
