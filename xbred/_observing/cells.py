"""The cells of a column as numbers or as text, however pandas or a file has stored them."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._kernels.arrays import Array

# Text that can only mean a gap. Other words may be values, such as "trace" or "calm".
_GAPS = ("", "na", "n/a", "#n/a", "nan", "nat", "<na>", "null", "none", "-", "--", "---")
_GAP_CODE = re.compile(r"-9{2,}(\.9+)?|9{3,}(\.9+)?|99\.9+|-?(3276[78]|8{4,}|7{4,})")


def are_gap_codes(values: Array) -> Array:
    """Which of some numbers look like a code for gaps, such as -9999 or 999.9."""
    distinct, numbers = np.unique(values, return_inverse=True)
    return np.array([bool(_GAP_CODE.fullmatch(f"{value:.7g}")) for value in distinct], bool)[
        numbers
    ]


def _text(cell: Any) -> str:
    text = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()
    text = text.strip('\x00"').replace("\N{MINUS SIGN}", "-")
    return "" if text.lower() in _GAPS else text


def distinct_texts(column: xr.Variable) -> tuple[pd.Series, Array]:
    """The distinct cells as stripped text without gaps, and for each cell its number or -1."""
    codes, cells = pd.factorize(np.asarray(column.values, object).ravel())
    texts = np.array([*map(_text, cells), ""], object)  # The code -1 of a null finds the last.
    texts[texts == ""] = None
    renumbered, distinct = pd.factorize(texts)
    return pd.Series(distinct, dtype=object), renumbered[codes].reshape(column.shape)


def is_numeric(column: xr.Variable) -> bool:
    """Whether a column's type is one of numbers, NumPy's or pandas' own."""
    return column.dtype.kind in "fiub"


def numbers_of(name: str, column: xr.Variable, signs: str = "") -> xr.Variable:
    """A column as floats. A cell of text is an error that shows it.

    ``signs`` are the letters for plus and minus that all cells may end in, such as "NS".
    """
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fMm":
        return column
    if is_numeric(column):
        with suppress(ValueError, TypeError):  # pandas' NA cannot always be cast.
            return xr.Variable(column.dims, np.asarray(column.values, float), column.attrs)
    texts, codes = distinct_texts(column)
    factor: Any = 1.0
    if signs and texts.size and (last := texts.str[-1].str.upper()).isin(list(signs)).all():
        texts, factor = texts.str[:-1].str.rstrip("° "), np.where(last == signs[0], 1.0, -1.0)
    numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    if (wrong := np.flatnonzero(np.isnan(numbers))).size:
        cell, rows = texts[wrong[0]], np.flatnonzero(np.isin(codes, wrong))
        remedy = (
            "If the comma is a decimal mark, pass decimal=',' to read_csv."
            if "," in cell
            else f"Correct it, or pass na_values=[{cell!r}] to read_csv if it marks a gap."
        )
        raise ValueError(
            f"The column {name!r} has the text {cell!r} in row {rows[0]}, where a number is needed "
            f"({rows.size} of {codes.size} cells are text). {remedy}"
        )
    return xr.Variable(column.dims, np.append(factor * numbers, np.nan)[codes], column.attrs)
