"""Public names that are imported at their first use, which keeps ``import xbred`` quick."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def deferred(
    package: str, name: str, module: str
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The ``__getattr__`` and ``__dir__`` of a package that takes ``name`` from a ``module`` of it.

    If the two are equal, the name stands for the module itself.
    """

    def attribute(wanted: str) -> Any:
        if wanted != name:
            raise AttributeError(f"module {package!r} has no attribute {wanted!r}")
        imported = import_module(f"{package}.{module}")
        return imported if name == module else getattr(imported, name)

    return attribute, lambda: sorted({*vars(sys.modules[package]), name})
