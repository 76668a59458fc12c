"""The colours of schemes, and the colour scale of a field."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

# The colours are Okabe and Ito's colour-blind-safe palette, continued with Paul Tol's muted one.
# The three schemes of the paper have the same colours in every figure.
_PAPER_COLOURS = {"bv": "#D55E00", "spbv": "#0072B2", "rdbv": "#009E73"}
# Those that are least like the paper's come first.
_MORE_COLOURS = ("#CC79A7", "#332288", "#E69F00", "#56B4E9", "#882255", "#000000", "#999933")
PLAIN = "#0072B2"  # the colour of data that belong to no scheme


def _farthest_colour(taken: Sequence[str]) -> str:
    """The colour that is least like any of those taken, and dark enough for white paper."""
    candidates = np.array(list(product(range(0, 256, 51), repeat=3)))
    candidates = candidates[candidates @ [0.3, 0.59, 0.11] < 200]  # The weights give brightness.
    used = np.array([list(bytes.fromhex(colour[1:])) for colour in taken])
    distances = np.linalg.norm(candidates[:, None] - used, axis=-1).min(axis=1)
    return "#" + bytes(candidates[distances.argmax()].tolist()).hex()


def _scheme_colours(names: Sequence[str]) -> list[str]:
    """A colour for each scheme, of which no two are the same."""
    reserved = dict(_PAPER_COLOURS)
    colours = [reserved.pop(name.lower(), "") for name in names]
    unused = list(reserved.values())
    # Beside a scheme of the paper, other schemes take the paper's remaining colours only as a last
    # resort, so that they are not mistaken for its schemes.
    spare = iter([*_MORE_COLOURS, *unused] if any(colours) else [*unused, *_MORE_COLOURS])
    for number, colour in enumerate(colours):
        colours[number] = colour or next(spare, "") or _farthest_colour([*filter(None, colours)])
    return colours


def by_scheme(array: xr.DataArray) -> Iterator[tuple[str, str, xr.DataArray]]:
    """The name, the colour and the data of each scheme."""
    if "scheme" not in array.dims:
        name = str(array["scheme"].item()) if "scheme" in array.coords else ""
        yield name, _PAPER_COLOURS.get(name.lower(), PLAIN), array
        return
    names = [str(name) for name in array["scheme"].values]
    for number, (name, colour) in enumerate(zip(names, _scheme_colours(names), strict=True)):
        yield name, colour, array.isel(scheme=number)


def _limits(values: Any, options: dict[str, Any]) -> tuple[float, float, bool]:
    """The ends of the scale, and whether it diverges. This uses up the keywords that set them."""
    vmin, vmax, center = (options.pop(key, None) for key in ("vmin", "vmax", "center"))
    robust = options.pop("robust", False)
    low, high = np.percentile(values, [2, 98]) if robust else (values.min(), values.max())
    # Data count as signed if the weaker sign reaches a tenth of the stronger.
    is_signed = low < 0 < high and min(-low, high) > 0.1 * max(-low, high)
    diverges = bool(is_signed) if center is None else center is not False
    if vmin is not None and vmax is not None:
        return vmin, vmax, vmin < 0 < vmax if center is None else diverges
    middle, given = float(center or 0), vmax if vmin is None else vmin
    # One limit sets both, unless it lies on the wrong side of the middle, as vmin=0 does.
    if (
        not diverges
        or (vmin is not None and vmin >= middle)
        or (vmax is not None and vmax <= middle)
    ):
        return low if vmin is None else vmin, high if vmax is None else vmax, False
    reach = max(middle - low, high - middle)
    if given is not None:
        reach = abs(given - middle)
    elif not robust:  # The quantile keeps a few extreme points from paling all others.
        reach = float(np.quantile(np.abs(values - middle), 0.999)) or reach
    return middle - reach, middle + reach, True


def colour_scale(array: xr.DataArray, options: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """The ``cmap`` and ``norm`` for all panels, and the ends at which values exceed the scale.

    The keywords that xarray has for this are taken out of ``options``. By default the scale
    diverges about zero for signed data, and is sequential for any other.
    """
    from matplotlib import colormaps
    from matplotlib.colors import BoundaryNorm, Normalize
    from matplotlib.ticker import MaxNLocator

    values = np.asarray(array, float)
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    norm, levels = options.pop("norm", None), options.pop("levels", None)
    if norm is not None and any(options.get(key) is not None for key in ("vmin", "vmax")):
        raise ValueError("Pass either norm= or vmin= and vmax=, since a norm has its own limits.")
    low, high, diverges = _limits(values, options)
    cmap = colormaps.get_cmap(options.pop("cmap", None) or ("RdBu_r" if diverges else "viridis"))
    if levels is not None:
        edges = levels if np.ndim(levels) else MaxNLocator(levels - 1).tick_values(low, high)
        norm = BoundaryNorm(edges, cmap.N)
    elif norm is None:
        norm = Normalize(low, high)
    norm.autoscale_None(values)
    beyond = int(values.min() < norm.vmin) + 2 * int(values.max() > norm.vmax)
    extend = options.pop("extend", None) or ("neither", "min", "max", "both")[beyond]
    return {"cmap": cmap, "norm": norm}, extend
