"""Notice when a constant has changed, so that no recording or compiled code goes stale."""

from __future__ import annotations

import enum
import functools
import pickle
import sys
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from .values import closure_of, parts

_FIXED = (int, str, bytes, complex, range, types.NoneType, enum.Enum, np.dtype)
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "numba", "subtangent"}


def is_library(thing: Any) -> bool:
    """Whether this is a module, class or function that is not the user's."""
    if isinstance(thing, types.ModuleType):
        home = thing.__name__
    elif isinstance(thing, types.FunctionType):
        home = thing.__globals__.get("__name__") or ""
    elif isinstance(thing, type):
        home = thing.__module__
    else:
        free = isinstance(getattr(thing, "__self__", None), types.ModuleType | None)
        built_in = isinstance(thing, types.BuiltinFunctionType) and free
        return built_in or type(thing).__name__ in ("ufunc", "_ArrayFunctionDispatcher")
    if home.split(".")[0] not in _LIBRARIES:
        return False
    # A user's module may share its name with one of the standard library.
    file = getattr(sys.modules.get(home), "__file__", None)
    return (
        file is None
        or home.split(".")[0] not in sys.stdlib_module_names
        or file.startswith(sys.base_prefix)
    )


def inner_function(thing: Any) -> Any:
    """The Python function inside a relaxed, compiled or cached one."""
    while isinstance(thing, functools._lru_cache_wrapper) or (
        type(thing).__module__.split(".")[0] in ("numba", "subtangent")
    ):
        inner = getattr(thing, "py_func", None) or getattr(thing, "__wrapped__", None)
        if inner is None:
            break
        thing = inner
    return thing


def names_in(code: types.CodeType) -> list[str]:
    """The global and attribute names that a function and those nested in it use."""
    nested = [names_in(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)]
    return list(dict.fromkeys([*code.co_names, *(name for names in nested for name in names)]))


def fingerprint(thing: Any, names: Iterable[str] = (), seen: dict[int, Any] | None = None) -> Any:
    """A value that is equal later only if everything that code can read through `thing` is."""
    if isinstance(thing, _FIXED):
        return type(thing), thing
    if isinstance(thing, float):
        return type(thing), thing.hex()
    if isinstance(thing, np.ndarray | np.generic) and thing.dtype != object:
        return thing.dtype, thing.shape, thing.tobytes()
    if hasattr(type(thing), "_declared"):  # a user's elemental, which cannot change
        return thing
    seen = {} if seen is None else seen
    thing = inner_function(thing)
    if id(thing) in seen or is_library(thing):
        return thing if callable(thing) else None
    seen[id(thing)] = thing
    label: Any = type(thing), getattr(thing, "shape", None) if isinstance(thing, np.ndarray) else ()
    inner = parts(thing)
    if isinstance(thing, types.FunctionType):
        label, names = thing.__code__, names_in(thing.__code__)
        inner += [thing.__globals__.get(name) for name in names]
    elif isinstance(thing, types.ModuleType):
        inner = [vars(thing).get(name) for name in names]
    elif isinstance(thing, type):
        members = [v for base in thing.__mro__ if not is_library(base) for v in vars(base).items()]
        inner = [
            getattr(v, "fget", getattr(v, "__func__", v)) for k, v in members if _is_member(k, v)
        ]
    elif isinstance(thing, dict | functools.partial):
        inner += list(thing if isinstance(thing, dict) else thing.keywords)
    elif not isinstance(
        thing, list | tuple | np.ndarray | types.MethodType | types.SimpleNamespace
    ):
        if not is_library(type(thing)) and hasattr(thing, "__dict__") | hasattr(thing, "__slots__"):
            inner.append(type(thing))
        else:
            try:
                return pickle.dumps(thing)
            except Exception:
                return object()  # It cannot be seen into, so it counts as changed every time.
    return label, [fingerprint(item, names, seen) for item in inner]


def _is_member(name: str, value: Any) -> bool:
    if name.startswith("_abc") or isinstance(value, types.MemberDescriptorType):
        return False
    return not name.startswith("__") or name in ("__call__", "__getitem__", "__getattr__")


class Watch:
    """The module constants that some functions read. Checking plain ones costs almost nothing."""

    def __init__(self, functions: Iterable[Any]) -> None:
        self.bindings: list[tuple[dict[str, Any], str, Any]] = []
        self.mutable: list[tuple[Any, list[str], Any]] = []
        pending, seen = list(functions), set()
        while pending:
            function = pending.pop()
            if id(function) in seen:
                continue
            seen.add(id(function))
            names, space = names_in(function.__code__), function.__globals__
            for name in names:
                value = inner_function(space.get(name))
                if name not in space or is_library(value):
                    continue
                self.bindings.append((space, name, space[name]))
                if isinstance(value, types.FunctionType) and _is_self_contained(value):
                    pending.append(value)
                elif not isinstance(value, (float, np.generic, *_FIXED)):
                    self.mutable.append((value, names, fingerprint(value, names)))

    def changed(self) -> bool:
        for space, name, value in self.bindings:
            if space.get(name) is not value:
                return True
        for value, names, before in self.mutable:
            if fingerprint(value, names) != before:
                return True
        return False


def _is_self_contained(function: types.FunctionType) -> bool:
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return not closure_of(function) and all(isinstance(d, (float, *_FIXED)) for d in defaults)
