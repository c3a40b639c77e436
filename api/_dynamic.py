"""Calls whose callee is known only when a sweep runs. It is transformed then."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import types
import weakref
from typing import Any

import numpy as np

from .runtime import steps
from .runtime.constants import inner_function, is_library
from .runtime.reverse import pull_back
from .runtime.tapes import AdjointTape, Tape
from .runtime.values import closure_of, holds_values, widen

_MODULES: dict[Any, Any] = {}
_KEPT_MODULES = 256


def call(tape: Tape, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """Call anything. Leaves on the tape the function that `pull_back_call` runs."""
    function = inner_function(function)
    if isinstance(function, functools.partial):
        return call(tape, function.func, *function.args, *arguments, **function.keywords | keywords)
    if isinstance(function, types.MethodType):
        return call(tape, function.__func__, function.__self__, *arguments, **keywords)
    is_builtin_method = isinstance(function, types.BuiltinMethodType) and not is_library(function)
    is_record = isinstance(function, type) and _only_stores(function)
    if is_builtin_method or is_record or not holds_values((function, arguments, keywords)):
        tape.marks.append(lambda: None)
        return _widened_if_new([function(*arguments, **keywords)])
    if hasattr(type(function), "_declared"):  # a user's elemental
        result = steps.elemental(tape, *arguments, float(function._declared))
        tape.marks.append(functools.partial(pull_back, tape))
        return result
    if isinstance(function, type) and not is_library(function):
        return _construct(tape, function, arguments, keywords)
    if is_library(function):
        function = _forwarder(function, len(arguments), tuple(keywords))
    elif not isinstance(function, types.FunctionType):
        return call(tape, type(function).__call__, function, *arguments, **keywords)
    return _sweep(tape, function, arguments, keywords)


def _only_stores(kind: type) -> bool:
    if dataclasses.is_dataclass(kind):
        made = getattr(kind.__init__, "__code__", None)
        return (
            not hasattr(kind, "__post_init__")
            and made is not None
            and made.co_filename == "<string>"
        )
    return hasattr(kind, "_fields") or kind is types.SimpleNamespace


def _construct(tape: Tape, kind: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    instance = kind.__new__(kind)
    call(tape, kind.__init__, instance, *arguments, **keywords)
    return instance


def _widened_if_new(holder: list[Any]) -> Any:
    """An array that nothing else refers to may be replaced by one that takes variables."""
    if not isinstance(holder[0], np.ndarray) or holder[0].base is not None:
        return holder[0]
    widened, original = widen(holder[0]), weakref.ref(holder.pop())
    survivor = original()
    return widened if survivor is None else survivor


@functools.lru_cache(maxsize=_KEPT_MODULES)
def _forwarder(function: Any, count: int, names: tuple[str, ...]) -> Any:
    from ._live import forwarding

    parameters = [
        inspect.Parameter(f"argument_{k}", inspect.Parameter.POSITIONAL_ONLY) for k in range(count)
    ]
    parameters += [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    return forwarding(function, parameters)


def _sweep(tape: Tape, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    from ._live import LiveModule
    from .transformer.live import passed_captures

    bound = inspect.signature(function, follow_wrapped=False).bind(*arguments, **keywords)
    bound.apply_defaults()
    closure = closure_of(function)
    values = [*bound.arguments.values(), *(closure.pop(name) for name in passed_captures(function))]
    # A list of constants may be about to receive variables.
    levels = tuple(
        int(holds_values(value) or value == [] if type(value) is list else holds_values(value))
        for value in values
    )
    code = function.__code__
    key = code, code.co_filename, id(function.__globals__), levels, tuple(closure.items())
    module = _MODULES.get(key)
    if module is None:
        if len(_MODULES) >= _KEPT_MODULES:
            _MODULES.clear()
        module = _MODULES[key] = LiveModule(function, None, levels)
    module.refresh()
    program = module.program
    if not isinstance(tape, AdjointTape):
        return program.tangent(tape, *values)
    result = program.forward_sweep(tape, *values)
    tape.marks.append(functools.partial(program.reverse_sweep, tape))
    return result
