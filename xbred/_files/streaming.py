"""Work on files that are too large for memory, slab by slab."""

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._common.progress import progress_bar
from .._kernels.arrays import Array
from .._tiles.chunks import unique_name
from .reading import loaded, reading_values

IN_MEMORY_BYTES = 2**27  # The states of a cycle are simply loaded if together they are no larger.
SLAB_BYTES = 2**24
_SMALL_VARIABLE = 2**16  # A variable with no more values than this is loaded at once.


@contextmanager
def streaming() -> Iterator[None]:
    """Run dask on this thread, since the kernels use all cores, and without NetCDF's caches.

    Those would hold 16 MB or more for each variable of each file.
    """
    import dask
    import netCDF4

    before = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(2**16)
    try:
        with dask.config.set(scheduler="synchronous"):
            yield
    finally:
        netCDF4.set_chunk_cache(*before)


@contextmanager
def watched(label: str) -> Iterator[None]:
    """Show the progress of one dask computation."""
    from dask.callbacks import Callback

    with (
        progress_bar(label, 1, None) as tick,
        Callback(posttask=lambda key, value, tasks, *_: tick(1 / len(tasks))),
    ):
        yield


def slab_sizes(
    variable: xr.Variable, most_bytes: int, last: Collection[str] = ()
) -> dict[Any, int]:
    """The sizes of a slab of about ``most_bytes``, by dimension.

    The leading dimensions are cut first, and those in ``last`` only if that is not enough.
    """
    stored = (
        variable.encoding.get("preferred_chunks", {}) if variable.encoding.get("complevel") else {}
    )
    sizes = dict(variable.sizes)
    for dim in sorted(variable.dims, key=lambda dim: dim in last):
        excess = math.prod(sizes.values()) * variable.dtype.itemsize / most_bytes
        step = stored.get(dim, 1)  # a compressed chunk is read whole
        sizes[dim] = min(sizes[dim], max(1, int(sizes[dim] / excess) // step) * step)
    return sizes


def in_slabs(data: xr.Dataset) -> xr.Dataset:
    """A file from `open_netcdf`, with its large variables on dask."""
    return data.assign(
        {
            name: variable.chunk(slab_sizes(variable, SLAB_BYTES))
            for name, variable in data.data_vars.variables.items()
            if variable.size > _SMALL_VARIABLE and variable.dtype.kind in "fiu"
        }
    )


def at_hand(data: xr.Dataset, path: Path, names: Iterable[Hashable] | None = None) -> xr.Dataset:
    """``data`` with these variables, by default all, in memory unless they are on dask."""
    data = data.copy()
    with reading_values(path):
        for name in data.variables if names is None else names:
            if not data.variables[name].chunks:
                data.variables[name].load()
    return data


def _read(parts: Sequence[tuple[Path, xr.Variable]], dtype: Any, block_info: Any) -> Array:
    """Read one chunk of `stacked` from its files. Dask says in ``block_info`` which."""
    members, *box = (slice(*ends) for ends in block_info[None]["array-location"])
    slabs = [loaded(xr.DataArray(part[tuple(box)]), path).values for path, part in parts[members]]
    if len(slabs) == 1:  # This spares a copy.
        return slabs[0][None].astype(dtype, copy=False)
    return np.stack(slabs, dtype=dtype)


def stacked(parts: Sequence[tuple[Path, xr.Variable]], *, together: bool = False) -> Any:
    """The variables of some files along a new first axis, as one layer of independent tasks.

    A sum can then read them again, where after a concatenation dask would keep them all. With
    ``together``, each chunk has them all.
    """
    import dask.array as da

    first, dtype = parts[0][1], np.result_type(*(part.dtype for _, part in parts))
    sizes = slab_sizes(first, 2 * SLAB_BYTES // len(parts) if together else SLAB_BYTES)
    wanted = tuple(sizes.values()) if together or not first.chunks else first.chunks
    shape = (len(parts), *first.shape)
    chunks = da.core.normalize_chunks((-1 if together else 1, *wanted), shape)

    def read(block_info: Any = None) -> Array:
        return _read(parts, dtype, block_info)

    meta = np.empty((0,) * len(shape), dtype)
    return da.map_blocks(read, chunks=chunks, name=unique_name(), meta=meta)


def read_back(
    data: xr.Dataset, path: Path, horizontal: Mapping[str, Collection[str]], together: bool
) -> xr.Dataset:
    """``data`` with the variables in ``horizontal`` from the file that it was written to.

    Its small lazy coordinates are loaded from there, since writing has worked them out.
    """
    file = xr.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False)
    stored = {name: file.variables[name] for name in horizontal}
    for name, variable in stored.items():
        members = variable.sizes["member"] if together else 1
        one = slab_sizes(variable.isel(member=0), SLAB_BYTES // members, horizontal[name])
        values = variable.chunk({"member": members, **one}).data
        data = data.assign({name: data[name].copy(data=values)})
    small = {
        name: variable.copy(data=file.variables[name].values)
        for name, variable in data.coords.variables.items()
        if variable.chunks and variable.size <= _SMALL_VARIABLE and variable.dtype.kind == "f"
    }
    data = data.assign_coords(small)
    data.set_close(file.close)
    return data


def slabs_of(variable: xr.Variable) -> Iterator[tuple[tuple[slice, ...], Array]]:
    """The values of a variable, one chunk at a time, each with its slices."""
    chunks = variable.chunks or [(size,) for size in variable.shape]
    edges = [itertools.pairwise(np.cumsum([0, *sizes]).tolist()) for sizes in chunks]
    for box in itertools.product(*([slice(*ends) for ends in intervals] for intervals in edges)):
        yield box, variable[box].values
