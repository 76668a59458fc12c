"""Find what an HDF5 file, and so a NetCDF-4 file, keeps elsewhere or under several names.

HDF5 reads and writes through external links, virtual datasets and external raw storage as if the
values were in the file itself. Everything here opens files for reading only.
"""

import os
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any


class BrokenLinkError(ValueError):
    """A file points to values that cannot be read."""


def is_hdf5(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        if file.read(3) == b"CDF":  # A classic file is spared the import of h5py.
            return False
    import h5py

    return bool(h5py.is_hdf5(path))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    with h5py.File(path, "r") as file:
        yield file["/"]


def contents(group: Any, prefix: str = "", above: tuple[Any, ...] = ()) -> dict[str, Any]:
    """The objects below a group, under every path that leads to them, with parents first."""
    import h5py

    objects, above = {}, (*above, group)
    for name in group:
        path = prefix + name
        try:
            item = objects[path] = group[name]
        except (KeyError, OSError, RuntimeError):
            link = group.get(name, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                raise BrokenLinkError(
                    f"{path!r} is a link to {link.path!r} in {link.filename}, which cannot be read"
                ) from None
            if isinstance(link, h5py.SoftLink):
                continue  # It leads nowhere, so nothing can be written through it.
            raise
        if isinstance(item, h5py.Group):
            if item in above:
                raise BrokenLinkError(f"{path!r} is a link to a group that contains it")
            objects |= contents(item, f"{path}/", above)
    return objects


def borrows_values(item: Any) -> bool:
    """Whether an object is a dataset whose values are in other datasets or in raw files."""
    import h5py

    return isinstance(item, h5py.Dataset) and bool(item.is_virtual or item.external)


def _is_plain(path: Path) -> bool:
    """Whether a file holds all its values itself, each under one name, as nearly all files do.

    This asks HDF5 directly, which is several times quicker than `contents` on a restart with
    hundreds of variables. The answer is kept while the file stays the same.
    """
    if not is_hdf5(path):
        return True
    status = path.stat()
    return _is_plain_at(path, status.st_ino, status.st_size, status.st_ctime_ns)


@lru_cache(maxsize=256)
def _is_plain_at(path: Path, *stamp: int) -> bool:
    from h5py import h5d, h5l, h5o

    with _opened(path) as root:
        links: dict[bytes, Any] = {}
        root.id.links.visit(lambda name, link: links.update({name: (link.type, link.u)}), info=True)
        # The second item of a hard link is the address of its object.
        kinds, addresses = zip(*links.values(), strict=True) if links else ((), ())
        if set(kinds) - {h5l.TYPE_HARD} or len(set(addresses)) < len(links):
            return False
        for item in (h5o.open(root.id, name) for name in links):
            if isinstance(item, h5d.DatasetID):
                storage = item.get_create_plist()
                if storage.get_layout() == h5d.VIRTUAL or storage.get_external_count():
                    return False
            elif h5o.get_info(item).rc > 1:  # This may be a link to the root.
                return False
    return True


def _prefixes(variable: str, holder: Path) -> list[Path]:
    """The folders that an environment variable tells HDF5 to search for the file ``holder``."""
    listed = os.environ.get(variable, "").replace("${ORIGIN}", str(holder.absolute().parent))
    return [Path(folder) for folder in listed.split(os.pathsep) if folder]


def _linked_file(name: str, holder: Path, variable: str) -> Path | None:
    """The file that HDF5 takes for a name in ``holder``. It does not tell, so search as it does."""
    if name == ".":
        return holder
    named = Path(name)
    relative = Path(named.name) if named.is_absolute() else named
    folders = [*_prefixes(variable, holder), holder.parent, Path(), holder.resolve().parent]
    candidates = [named] * named.is_absolute() + [folder / relative for folder in folders]
    return next(filter(is_hdf5, candidates), None)


def _raw_files(dataset: Any) -> Iterator[Path]:
    """The files of external raw storage. HDF5 would read the end of a short one as zeros."""
    folder = [*_prefixes("HDF5_EXTFILE_PREFIX", Path(dataset.file.filename)), Path()][0]
    remaining = dataset.size * dataset.id.get_type().get_size()
    for name, offset, room in dataset.external:
        path, used = folder / name, min(room, remaining)
        remaining -= used
        if used and not (path.is_file() and path.stat().st_size >= offset + used):
            raise BrokenLinkError(f"has its values in {path}, which is missing or too short")
        yield path


def _reaches_beyond(storage: Any, number: int, source: Any) -> bool:
    """Whether a virtual dataset asks one of its sources for more than that has."""
    import h5py

    try:
        selection = storage.get_virtual_srcspace(number)
        if selection.get_select_type() == h5py.h5s.SEL_ALL:
            return bool(storage.get_virtual_vspace(number).get_select_npoints() > source.size)
        if selection.is_regular_hyperslab() and any(
            h5py.h5s.UNLIMITED in part for part in selection.get_regular_hyperslab()
        ):
            return False  # An unlimited selection takes as much as there is.
        _, last = selection.get_select_bounds() or (None, ())
    except (RuntimeError, ValueError):  # The selection is empty or unlimited.
        return False
    return any(index >= size for index, size in zip(last, source.shape, strict=False))


def _virtual_files(dataset: Any, above: tuple[Any, ...]) -> Iterator[Path]:
    """The sources of a virtual dataset. HDF5 would read a missing one as fill values."""
    import h5py

    storage, holder = dataset.id.get_create_plist(), Path(dataset.file.filename)
    for number in range(storage.get_virtual_count()):
        names = storage.get_virtual_filename(number), storage.get_virtual_dsetname(number)
        # In these names, %b stands for a running number and %% for a per cent sign.
        if any("%b" in name.replace("%%", "") for name in names):
            raise BrokenLinkError(f"has a series of sources, {names[0]}, that cannot be checked")
        file_name, source_name = (name.replace("%%", "%") for name in names)
        if (path := _linked_file(file_name, holder, "HDF5_VDS_PREFIX")) is None:
            raise BrokenLinkError(f"has its values in {file_name}, which is missing or not HDF5")
        with _opened(path) as root:
            source = root.get(source_name)
            if not isinstance(source, h5py.Dataset) or _reaches_beyond(storage, number, source):
                raise BrokenLinkError(
                    f"has its values in {source_name!r} of {path}, which is missing or too small"
                )
            if source in above:
                raise BrokenLinkError("is its own source")
            yield path
            yield from _files_on_the_way(root, source_name)
            yield from _files_with_values(source, above)


def _files_with_values(item: Any, above: tuple[Any, ...] = ()) -> Iterator[Path]:
    """The files that a dataset borrows values from. ``above`` are those that borrow from it."""
    if borrows_values(item):
        yield from _virtual_files(item, (*above, item)) if item.is_virtual else _raw_files(item)


def _files_on_the_way(group: Any, path: str) -> Iterator[Path]:
    """Every file that HDF5 opens to follow a path, where one link may lead to the next."""
    import h5py

    group = group["/"] if path.startswith("/") else group
    for name in (name for name in path.split("/") if name not in ("", ".")):
        link, holder = group.get(name, getlink=True), Path(group.file.filename)
        if isinstance(link, h5py.SoftLink):
            yield from _files_on_the_way(group, link.path)
        elif isinstance(link, h5py.ExternalLink) and (
            linked := _linked_file(link.filename, holder, "HDF5_EXT_PREFIX")
        ):
            yield linked
            with _opened(linked) as root:
                yield from _files_on_the_way(root, link.path)
        group = group[name]


def _source_files(root: Any, needed: Collection[str] | None) -> Iterator[Path]:
    for path, item in contents(root).items():
        if item.id.fileno != root.id.fileno:
            yield from _files_on_the_way(root, path)
        try:
            yield from _files_with_values(item)
        except BrokenLinkError as error:
            if needed is None or path in needed:
                raise BrokenLinkError(f"{path!r} {error}") from None


def source_files(path: Path, needed: Collection[str] | None = None) -> list[Path]:
    """The files that a file points to, at any depth.

    It is an error if the variables at the paths ``needed``, by default all, lack some values.
    """
    try:
        if _is_plain(path):
            return []
        with _opened(path) as root:
            return list(dict.fromkeys(_source_files(root, needed)))
    except BrokenLinkError as error:
        raise ValueError(
            f"{path}: {error}. Restore what it points to, or give a file that holds its values."
        ) from None
    except (OSError, KeyError, RuntimeError) as error:
        if isinstance(error, PermissionError):
            raise
        raise ValueError(f"{path} is truncated, damaged or not NetCDF ({error}).") from None


def _is_within(path: str, outer: str) -> bool:
    """Whether a path in a file is ``outer`` or lies below it."""
    return f"{path}/".startswith(f"{outer}/")


def shared_paths(path: Path, edited: Collection[str]) -> list[str]:
    """The objects that a copy of a file's bytes would share with other files or other names.

    Several names for one object matter only on the way to the variables at the paths ``edited``.
    The list names no object inside a group that it names.
    """
    if _is_plain(path):
        return []
    import h5py

    with _opened(path) as root:
        objects = contents(root)
        name_counts = Counter(objects.values())
        # An external link may name the file itself, and in a copy it would lead to the original.
        external = [
            name for name in objects if isinstance(root.get(name, getlink=True), h5py.ExternalLink)
        ]
        borrowed = {
            item
            for name, item in objects.items()
            if item.id.fileno != root.id.fileno
            or borrows_values(item)
            or any(_is_within(name, link) for link in external)
            or (name_counts[item] > 1 and any(_is_within(variable, name) for variable in edited))
        }
        shared: list[str] = []
        for name, item in objects.items():
            if item in borrowed and not any(_is_within(name, group) for group in shared):
                shared.append(name)
        return shared
