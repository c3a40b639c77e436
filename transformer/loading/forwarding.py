"""Plain functions that call what has no source of its own, so that they can be transformed."""

from __future__ import annotations

import functools
import inspect
import types
from collections.abc import Sequence
from typing import Any

from ...runtime.libraries import inner_function
from ..reading.live import library_name
from .modules import run_source


def forwarding(target: Any, parameters: Sequence[inspect.Parameter], name: str = "function") -> Any:
    """A plain function with these parameters, that calls any other callable, or a named method."""
    space: dict[str, Any] = {"__name__": "forwarding"}

    def bound(stem: str, value: Any) -> str:
        while stem in space or stem == name or any(stem == p.name for p in parameters):
            stem += "_"
        space[stem] = value
        return stem

    leading: list[str] = []
    while type(target) is functools.partial:  # Its keywords are defaults in the signature.
        leading[:0] = [bound("argument", value) for value in target.args]
        fixed = target.keywords.keys() - {p.name for p in parameters}
        if fixed:
            target = functools.partial(target.func, **{key: target.keywords[key] for key in fixed})
            break
        target = target.func
    owner = getattr(target, "__self__", None)
    if isinstance(target, str):  # a method of the first argument
        callee = f"{parameters[0].name}.{target}"
    elif isinstance(target, types.MethodType) and getattr(owner, target.__name__, None) == target:
        callee = f"{bound('model', owner)}.{target.__name__}"
    else:
        callee = bound("original", target)
    stars: dict[object, str] = {
        inspect.Parameter.VAR_POSITIONAL: "*",
        inspect.Parameter.VAR_KEYWORD: "**",
    }
    passed = [
        f"{p.name}={p.name}" if p.kind is p.KEYWORD_ONLY else stars.get(p.kind, "") + p.name
        for p in parameters
    ]
    declared = [
        p.replace(
            default=p.empty
            if p.default is p.empty
            else _Text(bound(f"default_{p.name}", p.default)),
            annotation=p.empty if p.annotation is p.empty else _annotation_text(p.annotation),
        )
        for p in parameters
    ]
    call = f"{callee}({', '.join(leading + passed[isinstance(target, str) :])})"
    source = f"def {name}{inspect.Signature(declared)}:\n    return {call}\n"
    run_source(source, space, "call")
    return space[name]


class _Text(str):
    """Prints in a signature as the name that it holds."""

    __repr__ = str.__str__


def _annotation_text(annotation: Any) -> str:
    return annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)


def plain_function(function: Any) -> Any:
    """The function itself if its own source says what it does, else one that calls it."""
    function = inner_function(function)
    wraps = hasattr(function, "__wrapped__")
    if isinstance(function, types.FunctionType) and not wraps and not library_name(function):
        return function
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        parameters = [inspect.Parameter("x", inspect.Parameter.POSITIONAL_ONLY)]
    if library_name(function):
        parameters = [p for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
    name = getattr(function, "__name__", "")
    return forwarding(function, parameters, name if name.isidentifier() else "function")
