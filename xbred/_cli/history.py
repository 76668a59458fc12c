"""The growth and the dimension through the cycles of ``xbred breed``, as a file and a figure."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import plot
from .._files.outputs import VECTORS
from .._files.reading import open_netcdf
from .._grid.description import describe
from .._metadata.attributes import member_labels, stamp
from .._metadata.log_growth import LOG_GROWTH, RUN
from .._metadata.quantities import SAME_QUANTITY, called, without_companions
from .._programs.timeline import Timeline
from .._studies.figures import as_png
from ..plot._fields import is_map, shown_dims
from .ledger import Ledger

# The figure shows the first variable whose standard name has one of these words, in this order.
_TELLING = ("temperature", "wind", "velocity")


def history(ledger: Ledger, timeline: Timeline) -> xr.Dataset:
    """The content of ``history.nc``. Its first time is that of the cold start."""
    entries, clock = ledger.entries, timeline.clock
    times = clock.labels([timeline.number(entry.time) for entry in entries])
    time_attrs = clock.attrs("time")
    if timeline.axis and not clock.dates and "units" in timeline.axis.attrs:
        time_attrs["units"] = timeline.axis.attrs["units"]
    growth_attrs = {
        "long_name": "logarithm of the growth",
        "units": "1",
        "growth_over": RUN,
        "comment": "Sum of ln(size of the difference / size before the cycle) since the run began.",
    }
    data = xr.Dataset(
        {
            LOG_GROWTH: (
                ("time", "member"),
                np.cumsum([entry.log_growth for entry in entries], axis=0),
                growth_attrs,
            ),
            "dimension": (
                "time",
                [entry.dimension for entry in entries],
                {"long_name": "ensemble dimension of the vectors", "units": "1"},
            ),
        },
        {"time": ("time", times, time_attrs), "member": member_labels(len(entries[0].sizes))},
        {"changes": "\n".join(ledger.changes)} if ledger.changes else {},
    )
    return stamp(data, "breed", rng=ledger.seed)


def _telling_field(vectors: xr.Dataset, measured: list[str]) -> xr.DataArray:
    """One variable of the first vector, at the level at which it is largest."""
    description = describe(vectors.isel(member=0))
    layout, links = description.layout, description.layout.attrs_by_name
    names = [called(links, name) for name in measured] or without_companions(links)
    # One time level stands for its twins, and a field of zeros, such as dry air's water, for none.
    names = [name for name in names if links[name].get(SAME_QUANTITY, name) == name] or names
    names = [name for name in names if (abs(description.data[name]) > 0).any()] or names
    preferred = [
        name for word in _TELLING for name in names if word in links[name].get("standard_name", "")
    ]
    (field,) = layout.only([(preferred or names)[0]]).fields
    values = description.data[field.name].isel(dict.fromkeys(layout.batch, -1)).load()
    # Without known positions, the two longest dimensions are the likeliest to make a map.
    shown: Collection[str] = sorted(field.sizes, key=field.sizes.__getitem__)[-2:]
    with suppress(ValueError):
        shown = description.grid.horizontal_dims(field) or shown
    for dim in (dim for dim in field.sizes if dim not in shown):
        strength = (values**2).sum([other for other in values.dims if other != dim])
        values = values.isel({dim: int(np.argmax(strength.values))})
    return values


def _draw_scalars(vectors: xr.Dataset, axes: Any) -> None:
    """A bar for each variable of the first vector that is one number, as in Lorenz 63."""
    first = vectors.isel(member=0)
    numbers = {
        str(name): values.item()
        for name, values in first.data_vars.items()
        if values.size == 1 and values.dtype.kind == "f"
    }
    axes.bar(list(numbers), list(numbers.values()))
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set_title("The latest vector of member 0")


def _draw_vector(latest: Path, measured: list[str], axes: Any) -> None:
    with open_netcdf(latest / VECTORS) as vectors:
        field = _telling_field(vectors, measured)
        if not field.ndim:
            _draw_scalars(vectors, axes)
            return
    # A vector has both signs, however unevenly, so its colours are centred on zero.
    colours: dict[str, Any] = {"center": 0} if is_map(field, shown_dims(field)) else {}
    plot.snapshot(field, ax=axes, **colours)
    axes.set_title(f"{field.name} of the latest vector of member 0")


def figure(data: xr.Dataset, latest: Path, measured: list[str]) -> bytes:
    """A PNG of the growth, the dimension and the latest vector."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(10, 4.6), layout="constrained")
    axes = canvas.subplot_mosaic([["growth", "vector"], ["dimension", "vector"]])
    if data["time"].dtype.kind in "fiu":
        # Times without dates are often seconds, in which a rate is too small to read.
        data = data.assign_coords(time=("time", np.arange(data.sizes["time"]), {"units": "cycle"}))
    axes["dimension"].sharex(axes["growth"])
    plot.growth(data, ax=[axes["growth"], axes["dimension"]])
    _draw_vector(latest, measured, axes["vector"])
    return as_png(canvas)
