"""Refuse work that would not fit in memory."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np


def fits_in_memory(shape: Iterable[int], dtype: Any, remedy: str) -> None:
    """Refuse a result that is larger than the free memory."""
    needed = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    if needed < 2**27:
        return
    import psutil

    free = psutil.virtual_memory().available
    if needed > free:
        raise ValueError(
            f"The result would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory "
            f"is free. {remedy}"
        )
