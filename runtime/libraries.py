"""Tell the user's code from libraries' and from our own."""

from __future__ import annotations

import functools
import os
import sys
import types
from typing import Any

_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "numba", "subtangent"}


def home_of(thing: Any) -> str:
    """The name of the module that a module, class or Python function comes from."""
    if isinstance(thing, types.ModuleType):
        return thing.__name__
    if isinstance(thing, types.FunctionType):  # `__module__` may have been copied from another
        return thing.__globals__.get("__name__") or ""
    return thing.__module__ if isinstance(thing.__module__, str) else ""


def is_library_module(name: str) -> bool:
    top = name.partition(".")[0]
    if name.startswith("subtangent.twins."):  # They stand for the user's own code.
        return False
    if top not in sys.stdlib_module_names or top == "__main__":
        return top in _LIBRARIES and top != "__main__"
    # A user's module may share its name with one of the standard library.
    file = getattr(sys.modules.get(name), "__file__", None)
    return file is None or file.startswith((sys.base_prefix, sys.base_exec_prefix))


def is_ours(file: str) -> bool:
    """Whether source that is being transformed is a twin, a forwarder or a helper of ours."""
    folders = (sys.modules.get(name) for name in ("subtangent", "subtangent.twins"))
    own = {os.path.dirname(module.__file__ or "") for module in folders if module}
    return file.startswith("<call ") or os.path.dirname(file) in own


def is_installed(file: str) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(file.split(os.sep))


def is_library(thing: Any) -> bool:
    """Whether this is a module, class or function that is not the user's."""
    if isinstance(thing, types.ModuleType | types.FunctionType | type):
        return is_library_module(home_of(thing))
    if isinstance(thing, types.BuiltinFunctionType):
        return isinstance(thing.__self__, types.ModuleType | None)
    return type(thing).__name__ in ("ufunc", "_ArrayFunctionDispatcher")


def inner_function(thing: Any) -> Any:
    """The Python function inside a relaxed, compiled or cached one."""
    while isinstance(thing, functools._lru_cache_wrapper) or (
        callable(thing) and home_of(type(thing)).partition(".")[0] in ("numba", "subtangent")
    ):
        inner = getattr(thing, "py_func", None) or getattr(thing, "__wrapped__", None)
        if inner is None:
            break
        thing = inner
    return thing
