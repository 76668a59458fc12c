"""Recognise, by their content, the files that xbred 0.1.0 wrote without keeping a record."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from .reading import read_netcdf

_SECONDS_TO_PUBLISH = 60


def made_by(path: Path, *verbs: str) -> xr.Dataset | None:
    """The content of a file, if the last line of its history is one of these verbs of xbred."""
    try:
        data = read_netcdf(path)
    except (OSError, ValueError):
        return None
    last = str(data.attrs.get("history", "")).rpartition("\n")[2]
    return data if last.startswith(tuple(f"xbred 0.1.0: {verb}(" for verb in verbs)) else None


def written_with(path: Path, witness: Path) -> bool:
    """Whether a file is no newer than one that was written a moment before it."""
    return path.is_file() and path.stat().st_mtime < witness.stat().st_mtime + _SECONDS_TO_PUBLISH


def _analysis_behind(path: Path, vector: xr.Dataset) -> xr.Dataset | None:
    """The state in a file less its vector, if the two fit together."""
    try:
        state = read_netcdf(path)
        return xr.Dataset({name: state[name].variable - vector[name].variable for name in vector})
    except (OSError, ValueError, KeyError):
        return None


def _is_same_analysis(one: xr.Dataset | None, other: xr.Dataset | None, vector: xr.Dataset) -> bool:
    """Whether two differ by far less than a vector. Medians allow for clipping and packing."""
    if one is None or other is None:
        return False
    gaps = [float(abs(one[name] - other[name]).median()) for name in vector]
    sizes = [float(abs(vector[name]).median()) for name in vector]
    return any(gap < 0.05 * size for gap, size in zip(gaps, sizes, strict=True)) and bool(
        np.sum(gaps) < np.sum(sizes)
    )


def _each(vectors: xr.Dataset) -> list[xr.Dataset]:
    names = [name for name in vectors.data_vars if "member" in vectors[name].dims]
    return [vectors[names].isel(member=number) for number in range(vectors.sizes["member"])]


def cycle_files(folder: Path) -> Iterator[str]:
    """The files of a finished cycle. Each state must be one analysis plus its stored vector."""
    bred = made_by(folder / "vectors.nc", "cycle", "rescale")
    if bred is None or "member" not in bred.dims:
        return
    yield "vectors.nc"
    spbv = made_by(folder / "spbv.nc", "spbv")
    if spbv is not None and spbv.attrs["history"].startswith(bred.attrs["history"]):
        yield "spbv.nc"
    else:
        spbv = bred
    members, singles = _each(bred), _each(spbv)
    pairs = [sign * vector for vector in singles for sign in (1, -1)]
    # Three witnesses, in case the user has replaced one.
    analyses = [
        _analysis_behind(folder / f"member_{number:03}.nc", vector)
        for number, vector in enumerate(members[:3])
    ]
    for prefix, vectors in (("member", members), ("ensemble", singles), ("ensemble", pairs)):
        for number, vector in enumerate(vectors):
            name = f"{prefix}_{number:03}.nc"
            analysis = _analysis_behind(folder / name, vector)
            others = [a for n, a in enumerate(analyses) if (prefix, number) != ("member", n)]
            if any(_is_same_analysis(analysis, other, vector) for other in others):
                yield name
