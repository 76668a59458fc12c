"""Coordinate values: making them selectable, and finding them within rounding."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._common.checks import positive
from .._kernels.arrays import Array


def snap_to_decimal(values: Any, *, scale: float | Array | None = None) -> Array:
    """Move floats to the short decimal that they miss only by rounding, as 0.1 * 3 misses 0.3.

    ``scale`` is the magnitude at which the rounding happened; by default each value's own.
    """
    array = np.asarray(values)
    if array.dtype.kind == "f" and array.dtype.itemsize < 8:
        # NumPy prints the shortest decimal that identifies a float of low precision.
        return array.astype(str).astype(np.float64)
    array = array.astype(np.float64)
    magnitude = np.abs(array) if scale is None else np.asarray(abs(scale))
    # Round to 12 significant digits. 10**22 is the largest power of ten that float64 holds exactly.
    power = 10.0 ** np.clip(11 - np.floor(np.log10(np.maximum(magnitude, 1e-300))), 0, 22)
    short = np.rint(array * power) / power + 0.0  # adding zero turns -0.0 into 0.0
    # A value that is further away than some tens of rounding errors was meant as it is.
    return np.where(np.abs(short - array) <= 1e-14 * magnitude, short, array)


def sweep(
    name: str, values: Any, *, dim: str, attrs: Mapping[str, str], or_zero: bool = False
) -> xr.Variable:
    """The argument ``name`` as a scalar coordinate, or as one along ``dim`` if a sequence.

    The values must be distinct and positive, or with ``or_zero`` not negative.
    """
    array = np.asarray(values)
    if array.ndim > 1 or array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a number or a flat sequence of numbers, not {values!r}.")
    if array.size == 0:
        raise ValueError(f"{name} is empty; give at least one value.")
    for value in array.ravel().tolist():
        positive(name, value, or_zero=or_zero)
    labels = snap_to_decimal(array)
    if np.unique(labels).size < labels.size:
        raise ValueError(f"{name} has repeated values: {labels.tolist()}. Give each once.")
    return xr.Variable((dim,) * array.ndim, labels, dict(attrs))


def calendar_of(labels: Array) -> str | None:
    """The calendar of dates, or None for other labels."""
    if labels.dtype.kind == "M":
        return "datetime64"
    if labels.dtype.kind == "O" and labels.size:
        first = next((label for label in labels.flat if label is not None), None)
        return getattr(first, "calendar", None)  # Dates of cftime know their calendar.
    return None


def kind_of(labels: Array) -> str:
    """What sort of labels these are, in words. Only labels of one sort can match."""
    if calendar := calendar_of(labels):
        return f"dates ({calendar})"
    if labels.dtype.kind == "m":
        return "durations"
    return "numbers" if labels.dtype.kind in "fiub" else "text"


def seconds_since(origin: Any, dates: Array) -> Array:
    """Dates, or durations, as seconds after ``origin``."""
    dates = np.asarray(dates)
    if dates.dtype.kind == "O":
        subtract_origin = np.frompyfunc(lambda date: None if date is None else date - origin, 1, 1)
        elapsed = np.asarray(subtract_origin(dates)).astype("m8[us]")
    else:  # Work in microseconds, since nanoseconds overflow after 292 years.
        coarse = f"{dates.dtype.kind}8[us]"
        elapsed = dates.astype(coarse) - np.asarray(origin).astype(coarse)
    return np.asarray(elapsed / np.timedelta64(1, "s"))


def rounding(*arrays: Array) -> float:
    """How far numbers of these arrays may differ and still be the same label."""
    single = any(array.dtype.kind == "f" and array.dtype.itemsize < 8 for array in arrays)
    largest = max(np.abs(array[np.isfinite(array)], dtype=float).max(initial=0) for array in arrays)
    # 2.5e-7 is about two steps of float32. 1e-11 covers the 12 digits that labels are shown with.
    return float(largest) * (2.5e-7 if single else 1e-11)


def indices_of(labels: Array, wanted: Array) -> Array:
    """Where each of ``wanted`` stands in the 1-D ``labels``, within rounding, or -1.

    Missing labels (NaN, NaT) match nothing.
    """
    wanted = np.asarray(wanted)
    usable = np.flatnonzero(~pd.isnull(labels))
    if not usable.size or kind_of(labels) != kind_of(wanted):
        return np.full(wanted.shape, -1)
    known = labels[usable]
    if kind_of(labels) == "text":
        index = dict(zip(known.tolist(), usable, strict=True))
        positions = [index.get(label, -1) for label in wanted.ravel().tolist()]
        return np.reshape(np.array(positions, int), wanted.shape)
    if kind_of(labels) == "numbers":
        tolerance = rounding(known, wanted)
        known, wanted = known.astype(float), wanted.astype(float)
    else:
        tolerance = 1e-3  # seconds
        known, wanted = seconds_since(known[0], known), seconds_since(known[0], wanted)
    order = np.argsort(known, kind="stable")
    ordered = known[order]
    gaps = np.diff(ordered)
    # However close the labels lie, a value between two of them must match neither.
    tolerance = min(tolerance, gaps[gaps > 0].min(initial=np.inf) / 4)
    # The midpoints between neighbours divide the axis by the nearest label.
    nearest = np.searchsorted(ordered[:-1] + gaps / 2, wanted)
    return np.where(np.abs(ordered[nearest] - wanted) <= tolerance, usable[order[nearest]], -1)


def show_labels(labels: Any, most: int = 3) -> str:
    """The first few labels, for a message."""
    flat = np.ravel(labels)
    if flat.dtype.kind in "Mm":
        flat = pd.Index(flat[: most + 1])
    texts = [f"{label:.12g}" if isinstance(label, float) else str(label) for label in flat[:most]]
    return ", ".join(texts) + (", ..." if len(flat) > most else "")
