"""What a function of the user's refers to, and where the user's code ends and libraries begin."""

import sys
import sysconfig
from types import CodeType, FunctionType, ModuleType, SimpleNamespace

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")})


class ModuleCopy(SimpleNamespace):
    """A copy of the attributes of a user's module.

    It stands in for the module, which pickle would store by its name alone and so without its
    values.
    """


def is_library(module: ModuleType | str | None) -> bool:
    """Whether a module, or the module of this name, is installed. Else it is the user's code."""
    if isinstance(module, str):
        module = sys.modules.get(module)
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    # xbred is a library even in a checkout. A module without a file is built in if it has a spec,
    # and was made at run time if not.
    return module.__name__.partition(".")[0] == "xbred" or (
        str(file).startswith(_LIBRARY_FOLDERS) if file else module.__spec__ is not None
    )


def is_library_function(function: FunctionType) -> bool:
    """Whether a function is installed.

    Its globals are checked too, since ``functools.wraps`` can give a user's function the
    ``__module__`` of a library.
    """
    return is_library(function.__module__) and is_library(function.__globals__.get("__name__"))


def nested_code(code: CodeType) -> list[CodeType]:
    """Some code, and that of all the functions and comprehensions that it defines."""
    inner = (nested_code(item) for item in code.co_consts if isinstance(item, CodeType))
    return [code, *(item for items in inner for item in items)]


def names_in(code: CodeType) -> list[str]:
    """The global names and the attributes that some code uses. Python does not tell them apart."""
    names = {name for item in nested_code(code) for name in item.co_names}
    if names & {"getattr", "globals", "vars", "__dict__"}:  # These take names as strings.
        constants = (constant for item in nested_code(code) for constant in item.co_consts)
        names |= {constant for constant in constants if isinstance(constant, str)}
    return sorted(names)
