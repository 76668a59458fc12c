"""Choose dask chunks so that no task, and no worker, holds a large ensemble."""

import math
import uuid
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

# An ensemble up to this size has its chunks joined, so its result has the bits of one in memory.
SMALL_BYTES = 2**24
# An ensemble beyond this size is never joined, and is read a second time rather than kept.
LARGE_BYTES = 2**28
# A chunk that grows beyond this size by joining some dimensions is divided along the others.
_CHUNK_BYTES = 2**26


def _divided(chunks: tuple[int, ...], most: int) -> tuple[int, ...]:
    """The chunk sizes of one dimension, with each cut into even parts of at most ``most``."""
    counts = [-(-size // most) for size in chunks]
    return tuple(
        size * (part + 1) // count - size * part // count
        for size, count in zip(chunks, counts, strict=True)
        for part in range(count)
    )


def in_whole_chunks(variable: xr.Variable, dims: Collection[Hashable]) -> xr.Variable:
    """Make ``dims`` one chunk, and divide the chunks of other dimensions if they then grow large.

    Chunks of other dimensions are never merged, so the number of tasks stays in proportion to the
    number of chunks.
    """
    chunks: dict[Any, tuple[int, ...]] = {
        dim: (size,) if dim in dims else variable.chunksizes.get(dim, (size,))
        for dim, size in variable.sizes.items()
    }
    if variable.chunks is not None and chunks == variable.chunksizes:
        return variable
    for dim in (dim for dim in variable.dims if dim not in dims):
        largest = math.prod(map(max, chunks.values())) * variable.dtype.itemsize
        if largest > _CHUNK_BYTES:
            chunks[dim] = _divided(chunks[dim], max(1, max(chunks[dim]) * _CHUNK_BYTES // largest))
    return variable.chunk(chunks)


def is_cut(variables: Iterable[xr.Variable], dims: Collection[str | None]) -> bool:
    """Whether any of the variables has several chunks along any of ``dims``."""
    return any(
        len(chunks) > 1 and dim in dims
        for variable in variables
        for dim, chunks in variable.chunksizes.items()
    )


def chunked_like(small: xr.Variable, like: xr.Variable) -> xr.Variable:
    """``small`` with the chunks of ``like``, if that has any, so that work on it is lazy too."""
    if like.chunks is None:
        return small
    return small.chunk({dim: like.chunksizes[dim] for dim in small.dims if dim in like.dims})


def unique_name() -> str:
    """A name for new dask tasks. Without one, dask would hash the function and all it holds."""
    return f"xbred-{uuid.uuid4().hex}"


def reread(variable: xr.Variable) -> xr.Variable:
    """The same values from separate tasks, which repeat the reading and all elementwise steps.

    Rescaling uses each chunk twice: for a sum, and then with the factor that follows from the sum.
    If one task served both, dask would keep every chunk in memory until the sum is complete.
    """
    if variable.chunks is None:
        return variable
    import dask.array as da

    try:
        from dask.blockwise import optimize_blockwise
    except ImportError:  # It is not public. Without it the values are the same, in more memory.
        return variable

    # Fusing the earlier steps into a task with a new name hides from dask that they are shared.
    twin = variable.data.map_blocks(
        np.asarray, name=unique_name(), meta=np.empty(0, variable.dtype)
    )
    fused = optimize_blockwise(twin.dask, keys=[twin.name])
    return xr.Variable(variable.dims, da.Array(fused, twin.name, twin.chunks, twin.dtype))
