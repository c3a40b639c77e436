"""Numba, set up for this package: the marked functions, the disk cache, and a notice."""

from __future__ import annotations

import contextlib
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any, NoReturn, TypeAlias

import numba
from numba import extending, types

from ...runtime.markers import MARKED, Function, Way
from ..native import notice
from . import numba_private, rule_calls
from .numba_private import Dispatcher

Type: TypeAlias = types.Type
#: What an overload chooses for some types: the function to compile, or None if it has none.
Body = Callable[..., Any] | None
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INNER = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": numba_private.LinkOnly}
_registered: set[Callable[..., Any]] = set()
_registering = threading.RLock()


def compiled_only(*arguments: object) -> NoReturn:
    raise NotImplementedError("only compiled code can call this")


def stub() -> Callable[..., Any]:
    """A new name for a function that exists only as overloads."""
    return lambda *arguments: compiled_only()


def unsupported(what: str) -> Exception:
    return numba.TypingError(f"subtangent: {what}")  # type: ignore[no-any-return]


def overload(
    function: Callable[..., Any], inline: bool = True, borrowing: bool = False, **options: bool
) -> Callable[[Function], Function]:
    """Give a Python function a compiled body, chosen from its arguments' types."""
    given = {
        **_INNER,
        "forceinline": inline,
        **options,
        **(numba_private.BORROWING if borrowing else {}),
    }

    def declare(chooser: Function) -> Function:
        extending.overload(function, jit_options=given, strict=False)(chooser)
        return chooser

    return declare


def member(owner: type, name: str, is_method: bool = False) -> Callable[[Function], Function]:
    """The same for an attribute or a method of one of our types."""
    declare = extending.overload_method if is_method else extending.overload_attribute
    options = {**_INNER, "forceinline": True}
    return lambda chooser: declare(owner, name, jit_options=options, strict=False)(chooser)


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    declared: Callable[..., Any] = extending.intrinsic(function)
    return declared


def inner(function: Callable[..., Any], **options: bool) -> Dispatcher:
    """A function that only other compiled code calls."""
    return numba.njit(function, **{**_INNER, **options})


def _constantly(body: Body) -> Callable[..., Body]:
    return lambda *arguments: body


def register_marked() -> None:
    """Tell Numba of the marked functions that it does not know yet."""
    with _registering:
        for function, way in list(MARKED.items()):
            if function in _registered:
                continue
            _registered.add(function)
            if Way.TRANSLATED in way:
                rule_calls.declare(function)
            else:
                overload(function, Way.INLINED in way, Way.BORROWING in way)(_constantly(function))


def cached(function: Callable[..., Any], name: str, **options: object) -> Dispatcher:
    """A compiled function that is kept on disk. `name` must identify all that it depends on."""
    register_marked()
    own = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    own.__qualname__ = re.sub(r"\W", "_", name)  # Its symbol must differ from all others on disk.
    dispatcher = numba.njit(own, **{**_OPTIONS, "pipeline_class": numba_private.Sealed, **options})
    numba_private.keep_on_disk(dispatcher, name)
    return dispatcher


def core(function: Callable[..., Any], variant: str = "") -> Dispatcher:
    """A loop that is the same for every model, and so is compiled and cached on its own."""
    name = f"core-{function.__name__}{variant}"
    return cached(function, name, no_cpython_wrapper=True, pipeline_class=numba_private.Core)


@contextlib.contextmanager
def compiling(what: str) -> Iterator[None]:
    with notice.compiling(what), warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        yield
