"""Numba, set up for this package: the portable functions, the disk cache, and a notice."""

from __future__ import annotations

import contextlib
import ctypes
import itertools
import os
import pickle
import secrets
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import llvmlite.binding
import numba
from numba import types
from numba.core import bytecode, compiler, serialize
from numba.core.caching import NullCache
from numba.extending import intrinsic as _intrinsic
from numba.extending import overload as _overload

from .. import cache
from ..rules import user
from ..rules.floats import NAN, PORTABLE

Function = TypeVar("Function", bound=Callable[..., Any])
OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
#: How many functions this process has compiled rather than loaded.
compilations = 0


def _randomise_symbols() -> None:
    # Numba tells closures apart by a counter. Cached code from two processes is linked
    # together here, so equal counts must not occur, or one rule would stand in for another.
    bytecode.FunctionIdentity._unique_ids = itertools.count(secrets.randbits(56))


_randomise_symbols()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_randomise_symbols)


def overload(function: Any, inline: bool = True) -> Callable[[Function], Function]:
    """Give a Python function a compiled body, chosen from its arguments' types."""

    def declare(chooser: Function) -> Function:
        _overload(function, jit_options={**OPTIONS, "forceinline": inline}, strict=False)(chooser)
        return chooser

    return declare


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    declared: Callable[..., Any] = _intrinsic(function)
    return declared


def _constantly(body: Any) -> Callable[..., Any]:
    def chooser(*arguments: Any) -> Any:
        return body

    return chooser


def register_portable() -> None:
    """Tell Numba of the functions that were marked since the last call."""
    while PORTABLE:
        function, body, inline = PORTABLE.pop()
        overload(function, inline)(_constantly(body))


class _DiskCache(NullCache):  # type: ignore[misc]
    """Replaces Numba's cache, which misses edits to callees and races on its index."""

    def __init__(self, name: str) -> None:
        self.name = name

    def _variant(self, signature: Any, codegen: Any) -> str:
        return cache.digest(str(signature), codegen.magic_tuple(), numba.__version__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        data = cache.load(self.name, self._variant(signature, context.codegen()))
        return compiler.CompileResult._rebuild(context, *pickle.loads(data)) if data else None

    def save_overload(self, signature: Any, result: Any) -> None:
        global compilations
        compilations += 1
        if not result.library.has_dynamic_globals:
            with contextlib.suppress(pickle.PicklingError):
                data = serialize.dumps(result._reduce())
                cache.save(self.name, self._variant(signature, result.codegen), data)


def cached(function: Callable[..., Any], name: str, **options: Any) -> Any:
    """A compiled function that is kept on disk. `name` must identify all that it depends on."""
    register_portable()
    dispatcher = numba.njit(function, **{**OPTIONS, **options})
    dispatcher._cache = _DiskCache(name)
    return dispatcher


@contextlib.contextmanager
def compiling(what: str) -> Iterator[None]:
    """Say so on a terminal if this takes more than a second."""
    timer = None
    if sys.stderr is not None and sys.stderr.isatty():
        message = f"subtangent: compiling {what}; the result is cached"
        timer = threading.Timer(1.0, print, [message], {"file": sys.stderr})
        timer.start()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            yield
    finally:
        if timer:
            timer.cancel()


@ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_double, ctypes.c_int64)
def _call_back(x: float, index: float, part: int) -> float:
    try:
        declared = user.DECLARED[int(index)]
        return declared.jet(x)[part] if part < 3 else declared.shape[part - 3]
    except Exception:
        return NAN  # Rules turn NaN into the loosest bound.


_SYMBOL = "subtangent_declared_elemental"
llvmlite.binding.add_symbol(_SYMBOL, ctypes.cast(_call_back, ctypes.c_void_p).value)
_declared = types.ExternalFunction(_SYMBOL, types.float64(types.float64, types.float64, types.int64))


@overload(user.declared_jet)
def _declared_jet(x: Any, index: Any) -> Any:
    return lambda x, index: (_declared(x, index, 0), _declared(x, index, 1), _declared(x, index, 2))


@overload(user.declared_shape)
def _declared_shape(low: Any, high: Any, index: Any) -> Any:
    def shape(low: float, high: float, index: float) -> Any:
        ends = _declared(0.0, index, 3), _declared(0.0, index, 4), _declared(0.0, index, 5)
        return (*ends, _declared(0.0, index, 6), _declared(0.0, index, 7), NAN, NAN)

    return shape
