"""Copy an HDF5 file so that the copy holds all its values itself.

Values are read through the original, which is open for reading only. In the copy, a link is
removed and never followed, since HDF5 would open its target for writing.
"""

import posixpath
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .links import borrows_values, contents
from .streaming import SLAB_BYTES

# These attributes tie variables to their dimensions by addresses, which hold in one file only.
_SCALE_ATTRS = ("DIMENSION_LIST", "REFERENCE_LIST")


def _copy_attrs(source: Any, target: Any) -> None:
    """Copy attributes with their exact types, by which NetCDF tells characters from strings."""
    import h5py

    for name in (name for name in source.attrs if name not in _SCALE_ATTRS):
        attr = source.attrs.get_id(name)
        kind = attr.get_type().copy()
        copy = h5py.h5a.create(target.id, name.encode(), kind, attr.get_space())
        if attr.shape is None:  # It is empty.
            continue
        if attr.dtype.hasobject:
            values, kind = np.empty(attr.shape, attr.dtype), h5py.h5t.py_create(attr.dtype)
        else:
            values = np.empty(attr.shape, f"V{kind.get_size()}")
        attr.read(values, mtype=kind)
        copy.write(values, mtype=kind)


def _copy_values(source: Any, parent: Any, name: str) -> None:
    """Store the values that a dataset borrows, a slab at a time."""
    growing = source.maxshape != source.shape
    copy = parent.create_dataset(
        name,
        source.shape,
        source.dtype,
        maxshape=source.maxshape if growing else None,
        fillvalue=source.fillvalue if source.dtype.kind in "fiu" else None,
        track_order=True,
    )
    if not source.shape or not source.size:
        if source.size:
            copy[()] = source[()]
        return
    sizes = [source.dtype.itemsize * np.prod(source.shape[n + 1 :]) for n in range(source.ndim)]
    axis = next((n for n, size in enumerate(sizes) if size <= SLAB_BYTES), source.ndim - 1)
    step = max(1, int(SLAB_BYTES // sizes[axis]))
    for outer in np.ndindex(source.shape[:axis]):
        for start in range(0, source.shape[axis], step):
            slab = (*outer, slice(start, start + step))
            copy[slab] = source[slab]


def _copy_object(source: Any, parent: Any, name: str) -> None:
    import h5py

    if isinstance(source, h5py.Group):
        group = parent.create_group(name, track_order=True)  # NetCDF edits no other groups.
        for child in source:
            if (item := source.get(child)) is not None:
                _copy_object(item, group, child)
    elif borrows_values(source):
        _copy_values(source, parent, name)
    else:
        parent.copy(source, name, without_attrs=True)  # This keeps chunks and compression.
    _copy_attrs(source, parent[name])


def _scale_path(scale: Any, variable: str, objects: Mapping[str, Any]) -> str | None:
    """Where the file has the dimension scale of a variable.

    A linked variable has its scales in its own file. A scale of the same name and length in the
    variable's group, or above it, then stands for that dimension.
    """
    if paths := [path for path, item in objects.items() if item == scale]:
        return max(paths, key=lambda path: len(posixpath.commonpath([path, variable])))
    while variable:
        variable = posixpath.dirname(variable)
        path = posixpath.join(variable, posixpath.basename(scale.name))
        if getattr(objects.get(path), "is_scale", False) and objects[path].shape == scale.shape:
            return path
    return None


def _attach_scales(objects: Mapping[str, Any], copy: Any) -> None:
    """Tie all variables of the copy to their dimensions anew, since objects have moved."""
    for path in objects:
        for name in _SCALE_ATTRS:
            if name in copy[path].attrs:
                del copy[path].attrs[name]
    for path, item in objects.items():
        for axis, references in enumerate(item.attrs.get("DIMENSION_LIST", ())):
            for reference in references:
                if scale := _scale_path(item.file[reference], path, objects):
                    copy[path].dims[axis].attach_scale(copy[scale])


def _refuse_references(objects: Mapping[str, Any], original: Path) -> None:
    """Refuse a file with HDF5 references, which are addresses and break when objects move."""
    import h5py

    for path, item in objects.items():
        typed = [item.attrs.get_id(name) for name in item.attrs if name not in _SCALE_ATTRS]
        typed += [item.id] if isinstance(item, h5py.Dataset) else []
        if any(part.get_type().detect_class(h5py.h5t.REFERENCE) for part in typed):
            raise ValueError(
                f"{original} has links or virtual datasets, and {path or '/'!r} holds HDF5 "
                "references that a copy without them would break. Give a file that holds its "
                "values itself, each under one name."
            )


def copy_standalone(original: Path, target: Path, shared: Sequence[str]) -> None:
    """Copy a file's bytes, and give the objects at the paths ``shared`` values of their own."""
    shutil.copyfile(original, target)
    if not shared:
        return
    import h5py

    with h5py.File(original, "r") as source, h5py.File(target, "r+") as copy:
        objects = contents(source["/"])
        _refuse_references({"": source, **objects}, original)
        # A group of another file is replaced whole, so no parent here leads out of the copy.
        for path in shared:
            parent, name = posixpath.split(f"/{path}")
            del copy[parent][name]
            _copy_object(objects[path], copy[parent], name)
        for parent in {posixpath.dirname(f"/{path}") for path in shared}:
            # NetCDF lists variables in the order of their links' making, so make all anew.
            for name in source[parent]:
                copy[parent].move(name, f"{name}.moving_dims")
                copy[parent].move(f"{name}.moving_dims", name)
        _attach_scales(objects, copy)
