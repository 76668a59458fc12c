"""How kernels are compiled: free of the GIL, and cached on disk where that is safe."""

import contextlib
import inspect
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.extending import register_jitable

from .collector import collector_paused
from .hashing import digest

try:
    from numba.core.caching import FunctionCache
except ImportError:
    FunctionCache = object  # type: ignore[assignment, misc, unused-ignore]

# numba's cache is private. If it lacks a method that `_SharedCache` builds on, stale code might be
# loaded, so kernels are then compiled afresh in each process.
_CAN_CACHE = all(
    hasattr(FunctionCache, name)
    for name in ("_index_key", "cache_path", "flush", "load_overload", "save_overload")
)

# The name, for `numba_interface`, of all that lets xbred write LLVM instructions into kernels.
EXTENSION_API = "low-level extension API"

# These flags let the compiler regroup sums ("reassoc") and fuse a product with a sum ("contract").
# Full fastmath would also let it drop the checks for NaN.
_REORDER = {"reassoc", "contract"}


@contextlib.contextmanager
def numba_interface(name: str) -> Iterator[None]:
    """Guard a block, or a function, that uses a part of numba which numba may change or remove."""
    try:
        yield
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"xbred needs numba's {name}, which numba {numba.__version__} with its llvmlite does "
            f"not provide ({error}). Upgrade xbred, or install a numba that does: "
            "pip install 'numba>=0.62,<0.69'"
        ) from error


@cache
def _source_digest(module_name: str) -> str:
    """Hash a kernel module together with the kernel modules that it imports from."""
    module = sys.modules[module_name]
    origins = {str(getattr(value, "__module__", "")) for value in vars(module).values()}
    imported = sorted(name for name in origins - {module_name} if name.startswith(__package__))
    text = inspect.getsource(module) + "".join(map(_source_digest, imported))
    return digest(text)


class _KeyedFiles:
    """The files of numba's cache, with each entry's key stored beside its code.

    numba writes its index before the code, and uses the names of outdated files again. After a
    kill between the two, the index would point at the code of an older source or of other types.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: Any, code: Any) -> None:
        self._files.save(key, (key, code))

    def load(self, key: Any) -> Any:
        stored_key, code = self._files.load(key) or (None, None)
        return code if stored_key == key else None


class _SharedCache(FunctionCache):
    """numba's cache on disk, made safe for several processes and for edits of the source.

    A file lock keeps two processes from writing one index at once. A cache that cannot be read or
    written is ignored, which only costs a compilation.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._module_name = function.__module__
        self._cache_file = _KeyedFiles(self._cache_file)  # type: ignore[has-type, assignment]

    def _lock(self) -> FileLock:
        return FileLock(Path(self.cache_path) / "xbred.lock", timeout=10)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # A kernel's code includes the kernels that it calls, but numba watches only its own file.
        return *super()._index_key(signature, codegen), _source_digest(self._module_name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Unpickling damaged bytes can raise anything.
        with contextlib.suppress(Exception), self._lock():
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception), self._lock():
            try:
                super().save_overload(signature, compiled)
            except OSError:
                raise
            except Exception:  # saving reads the index first, so a damaged one would stay for good
                self.flush()
                super().save_overload(signature, compiled)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    """Make a kernel that releases the GIL, and divides by zero as NumPy does, without raising."""
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", **options)
    with contextlib.suppress(AttributeError):  # With NUMBA_DISABLE_JIT, nothing is compiled.
        dispatcher.compile = collector_paused()(dispatcher.compile)
    if _CAN_CACHE:
        # A RuntimeError means that no folder is writable, and the others that numba has changed.
        with contextlib.suppress(RuntimeError, TypeError, AttributeError):
            dispatcher._cache = _SharedCache(function)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, with arithmetic in the order written."""
    return _compile(function)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile on first use, letting sums be reordered so that they vectorise."""
    return _compile(function, fastmath=_REORDER)


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call. From Python it would run uncompiled.

    It gets no entry points for Python and for C, which take longer to compile than a short loop
    does, and no cache of its own.
    """
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True, **options)(function)


def summing_helper(function: Callable[..., Any]) -> Any:
    """A `helper` whose sums may be reordered so that they vectorise."""
    return helper(function, fastmath=_REORDER)


def inline(function: Callable[..., Any]) -> Any:
    """Have numba paste the function into each kernel that calls it.

    Such a function may take kernels as arguments: once it is pasted in, they are ordinary calls,
    and the caller can still be cached on disk. Called from Python, it is a `kernel` of its own.
    """
    return _compile(function, inline="always")
