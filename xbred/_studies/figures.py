"""Figures that go straight to files, without pyplot or a display."""

import io
from typing import Any

import xarray as xr

from .. import plot


def new_figure(columns: int, *, sharey: bool = False) -> tuple[Any, list[Any]]:
    """A Figure with a row of Axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1.2 + 3.9 * columns, 3.8), layout="constrained")
    return figure, list(figure.subplots(1, columns, sharey=sharey, squeeze=False).flat)


def rank_histogram_of_pairs(counts: xr.DataArray, ax: Any) -> Any:
    """Draw a rank histogram with the line of a perfect ensemble of pairs, and return the Axes."""
    return plot.rank_histogram(counts, pairs=True, ax=ax)


def as_png(figure: Any, dpi: int = 90) -> bytes:
    """A figure as a small PNG file."""
    from PIL import Image

    drawn, small = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=dpi)
    image = Image.open(drawn).convert("RGB")
    # A plot has few colours, so a palette shrinks the file without a visible loss.
    image = image.quantize(255, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(small, format="png", optimize=True)
    return small.getvalue()
