"""Figures that go straight to files, without pyplot or a display."""

import io
from pathlib import Path
from typing import Any

from .._files.whole import whole_file, writing


def new_figure(columns: int, *, sharey: bool = False) -> tuple[Any, list[Any]]:
    """A Figure with a row of Axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1.2 + 3.9 * columns, 3.8), layout="constrained")
    return figure, list(figure.subplots(1, columns, sharey=sharey, squeeze=False).flat)


def save_figure(figure: Any, target: Path) -> None:
    """Write a small PNG, whole or not at all."""
    from PIL import Image

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    image = (
        Image.open(buffer)
        .convert("RGB")
        .quantize(255, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    )
    with whole_file(target) as partial, writing(target, buffer.tell()):
        image.save(partial, format="png", optimize=True)
