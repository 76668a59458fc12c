"""Pair each forecast variable with its truth, or say why that cannot be done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._common.evidence import is_loaded
from .._grid.description import Description
from .._grid.weights import Weights, weights_everywhere
from .._labels.batch_matching import Gaps
from .._labels.labels import Labels, read
from .._metadata.arguments import Data
from .._metadata.attributes import derived_attrs, finish
from .._metadata.conversion import Conversion, known_conversion
from .._metadata.roles import Dims
from .._metadata.variables import CONTENT, OTHER_CONTENT, WHOLE_NUMBERS, Variables, as_floats
from .._state.layout import Field, Layout
from .added_dims import added_coords
from .directions import full_turn
from .pairs import Pair, guarded
from .truth import line_up_truth, read_truth, row_dims

__all__ = ["Comparison", "line_up_truth", "read_truth"]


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


def _attrs_in(truth: Labels | None, field: Field) -> Mapping[Any, Any]:
    """The attributes that a variable has in the truth, as that was given."""
    return truth.data[field.name].attrs if truth and field.name in truth.data else {}


def _refuse_directions(pairs: Sequence[Pair]) -> None:
    """Refuse directions, for a score that needs values to lie on a line."""
    if names := [pair.field.name for pair in pairs if pair.turn]:
        raise ValueError(
            f"{listing(names)} is a direction, and this score has no meaning on a circle. Drop it, "
            "score the eastward and northward components, or use crps, rmse or spread_error."
        )


@dataclass(frozen=True)
class Comparison:
    """A forecast that is lined up with its truth, and so ready to be scored.

    ``reduced`` are the dimensions to average over, and ``pairs`` has one entry for each field.
    ``coords`` label the dimensions that weights or thresholds add.
    """

    layout: Layout
    reduced: list[str]
    pairs: list[Pair]
    coords: Mapping[str, xr.Variable]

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
        directions: bool = True,
    ) -> "Comparison":
        """Read the arguments of a score, and line them up.

        ``truth`` is Ellipsis for a score that has none. ``least`` is the number of members needed,
        and 0 allows a forecast without a member dimension. ``directions`` says whether the score
        has a meaning on the circle.
        """
        description, truth_labels = _read_both(forecast, truth, member_dim, least)
        layout, reduced = description.layout, _reduced(description.layout, dim)
        observed, gaps = line_up_truth(truth_labels, layout) if truth_labels else (None, None)
        weighted = _weights(description, weights)
        coords = added_coords(weights, weighted, layout, "weights", {})
        pairs = []
        for field in layout.fields:
            values = _floating(description.data.variables[field.name])
            field_truth = None if observed is None else _floating(observed.variables[field.name])
            attrs = _attrs_in(truth_labels, field)
            change = known_conversion(field.name, attrs, field.attrs, difference=False)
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
                    conversion=change or Conversion(),
                    turn=full_turn(field.name, field.attrs, attrs),
                )
            )
        if not directions:
            _refuse_directions(pairs)
        return cls(layout, reduced, pairs, coords)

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
        coords = {**self.coords, **(coords or {})}
        # A scalar that is left from a selection gives way to a new dimension of its name.
        replaced = {dim for score in scores for dim in score.dims if dim not in frame.dims}
        frame = frame.drop_vars(set(frame.data_vars) - bounds | replaced, errors="ignore")
        frame = frame.assign_coords(coords)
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
    """What is averaged: by default the state dimensions, the starts, the times and the rows."""
    roles = layout.labels.roles
    if dim is not None:
        if layout.member in (named := roles.named(dim)):
            raise ValueError(
                f"dim= names what is averaged, so it cannot include {layout.member!r}."
            )
        return named
    cases = [*roles.dims["init"], *roles.dims["time"]]
    cases = [name for name in cases if name not in (*roles.dims["lead"], layout.member)]
    return list(dict.fromkeys([*layout.state_sizes, *cases, *row_dims(layout)]))


def _weights(description: Description, weights: Weights) -> dict[str, xr.Variable]:
    """The weights of each variable, summed along the dimensions of the data that it lacks."""
    if weights is None:
        return {}
    layout, summed = description.layout, {}
    for field, weight in zip(
        layout.fields, weights_everywhere(description.grid, weights), strict=True
    ):
        lacking = {*layout.state_sizes, *layout.batch} - set(field.order)
        summed[field.name] = weight.sum([name for name in weight.dims if name in lacking])
    return summed
