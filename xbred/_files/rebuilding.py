"""Copy a NetCDF file variable by variable, to make some plain floats or to keep one record."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._conventions.land import is_valid
from .._kernels.arrays import Array
from .._metadata.decoding import FILL_ATTRS
from .library_lock import LIBRARY_LOCK
from .packing import QUANTIZERS

_PACKING = ("scale_factor", "add_offset", "_Unsigned", "valid_range", "valid_min", "valid_max")


def _storage(variable: Any, cuts: Mapping[str, slice]) -> dict[str, Any]:
    """The arguments of ``createVariable`` that keep chunks, compression and checksums."""
    filters, chunks = variable.filters() or {}, variable.chunking()
    options = {
        key: filters[key] for key in ("complevel", "shuffle", "fletcher32") if key in filters
    }
    options["compression"] = next((k for k in ("zlib", "zstd", "bzip2") if filters.get(k)), None)
    if szip := filters.get("szip"):
        options |= {"compression": "szip", "szip_coding": szip["coding"], "complevel": 4}
        options["szip_pixels_per_block"] = szip["pixels_per_block"]
    if blosc := filters.get("blosc"):
        options |= {"compression": blosc["compressor"], "blosc_shuffle": blosc["shuffle"]}
    if not isinstance(chunks, list):
        return options
    by_dim = zip(variable.dimensions, chunks, strict=True)
    return options | {"chunksizes": [1 if dim in cuts else size for dim, size in by_dim]}


def _copy_types(source: Any, target: Any) -> dict[str, Any]:
    """Define a group's enumerated, ragged and compound types in the copy; return them by name."""
    types = {n: target.createEnumType(t.dtype, n, t.enum_dict) for n, t in source.enumtypes.items()}
    types |= {n: target.createVLType(t.dtype, n) for n, t in source.vltypes.items()}
    return types | {n: target.createCompoundType(t.dtype, n) for n, t in source.cmptypes.items()}


def _as_floats(data: Array, attrs: dict[str, Any], decoded: xr.Variable) -> Array:
    """The decoded values with NetCDF's default fill value, and ``attrs`` changed to suit."""
    from netCDF4 import default_fillvals

    dtype = decoded.dtype if decoded.dtype.kind == "f" else np.dtype(np.float64)
    fill = dtype.type(default_fillvals[dtype.str[1:]])
    with LIBRARY_LOCK.released():  # A large variable is read by dask's threads.
        decoded = decoded.compute()
    missing = (decoded.isnull() | ~is_valid(decoded)).values
    for key in (*_PACKING, *QUANTIZERS):
        attrs.pop(key, None)
    attrs.update({key: fill for key in FILL_ATTRS if key in attrs})
    if missing.any():
        attrs["_FillValue"] = fill
    return np.where(missing, fill, decoded.values).astype(dtype).reshape(data.shape)


def _copy_variable(
    source: Any,
    target: Any,
    types: Mapping[str, Any],
    decoded: xr.Variable | None,
    cuts: Mapping[str, slice],
) -> None:
    """Copy a variable into the group ``target``: as stored, or as floats if it is ``decoded``."""
    attrs = {key: source.getncattr(key) for key in source.ncattrs()}
    data = source[tuple(cuts.get(dim, slice(None)) for dim in source.dimensions) or ...]
    kind = (
        str
        if source.dtype is str
        else types.get(getattr(source.datatype, "name", ""), source.dtype)
    )
    if decoded is not None:
        data = _as_floats(data, attrs, decoded)
        kind = data.dtype
    fill = attrs.pop("_FillValue", None)
    misfit = isinstance(fill, np.number) and fill.dtype != np.asarray(data).dtype.newbyteorder("=")
    copy = target.createVariable(
        source.name,
        kind,
        source.dimensions,
        fill_value=None if misfit else fill,
        endian=source.endian() if decoded is None else "native",
        **_storage(source, cuts),
    )
    if misfit:  # the library lets only a renaming give a fill value another type
        copy.setncattr("xFillValue", fill)
        copy.renameAttribute("xFillValue", "_FillValue")
    copy.set_auto_maskandscale(False)
    copy.set_auto_chartostring(False)
    if isinstance(members := getattr(source.datatype, "enum_dict", None), dict):
        # Only members can be written; the rest is the fill value, which is there already.
        known = np.isin(data, list(members.values()))
        for index in [...] if known.all() else map(tuple, np.argwhere(known)):
            copy[index] = data[index]
    elif np.size(data):
        copy[...] = data
    copy.setncatts(attrs)


def _copy_group(
    source: Any,
    target: Any,
    types: Mapping[str, Any],
    floats: Mapping[str, xr.Variable],
    cuts: Mapping[str, slice],
) -> None:
    target.setncatts({key: source.getncattr(key) for key in source.ncattrs()})
    for name, dimension in source.dimensions.items():
        size = 1 if name in cuts else dimension.size
        target.createDimension(name, None if dimension.isunlimited() else size)
    types = {**types, **_copy_types(source, target)}
    for name, variable in source.variables.items():
        decoded = floats.get(f"{source.path}/{name}".strip("/"))
        _copy_variable(variable, target, types, decoded, cuts)
    for name, group in source.groups.items():
        _copy_group(group, target.createGroup(name), types, floats, cuts)


def rebuild(
    template: Path,
    target: Path,
    floats: Mapping[str, xr.Variable],
    record: Mapping[str, int] | None = None,
) -> None:
    """Copy ``template``, with the decoded variables ``floats``, by their paths, as plain floats.

    ``record`` maps a dimension to the only index that is kept of it.
    """
    from netCDF4 import Dataset

    with (
        LIBRARY_LOCK,
        Dataset(template) as source,
        Dataset(target, "w", format=source.data_model) as copy,
    ):
        source.set_auto_maskandscale(False)
        source.set_auto_chartostring(False)
        cuts = {dim: slice(index, index + 1) for dim, index in (record or {}).items()}
        _copy_group(source, copy, {}, floats, cuts)
