"""Name the NaN or infinity in a function's data that leaves it with no value anywhere."""

from __future__ import annotations

import inspect
import types
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .operations.domains import never_finite
from .runtime.errors import DomainError, printable
from .runtime.libraries import home_of, is_library_module

if TYPE_CHECKING:
    from ._problems import Bound

_DEEPEST, _MOST_ITEMS, _MOST_NAMED = 5, 1000, 3


def _parts(name: str, thing: Any) -> list[tuple[str, Any]]:
    if isinstance(thing, types.FunctionType):
        if is_library_module(home_of(thing)):
            return []
        codes, names = [thing.__code__], set[str]()
        for code in codes:
            codes += [inner for inner in code.co_consts if inspect.iscode(inner)]
            names.update(code.co_names)
        found = {word: thing.__globals__[word] for word in sorted(names & thing.__globals__.keys())}
        return [*found.items(), *inspect.getclosurevars(thing).nonlocals.items()]
    if isinstance(thing, types.MethodType):
        return [("self", thing.__self__), (name, thing.__func__)]
    if isinstance(thing, Mapping) or hasattr(thing, "columns"):
        return [(f"{name}[{key!r}]", item) for key, item in thing.items()]
    if isinstance(thing, list | tuple):
        return [(f"{name}[{k}]", item) for k, item in enumerate(thing)]
    if isinstance(thing, types.ModuleType | type) and is_library_module(home_of(thing)):
        return []
    return [(f"{name}.{key}", item) for key, item in getattr(thing, "__dict__", {}).items()]


def _gaps(name: str, thing: Any, depth: int, seen: dict[int, Any]) -> Iterator[tuple[str, float]]:
    """The first number that is not finite in each array within reach, as the user spells it."""
    if (
        isinstance(thing, float | np.floating)
        or getattr(getattr(thing, "dtype", 0), "kind", 0) == "f"
    ):
        data = np.asarray(thing)
        for index in np.argwhere(~np.isfinite(data))[:1].tolist():
            place = f"[{', '.join(map(str, index))}]" if index else ""
            yield name + ".iloc" * hasattr(thing, "iloc") + place, float(data[tuple(index)])
    elif depth and id(thing) not in seen:
        seen[id(thing)] = thing
        for part in _parts(name, thing)[:_MOST_ITEMS]:
            yield from _gaps(*part, depth - 1, seen)


def refuse_missing_data(function: Bound, role: str) -> None:
    if not never_finite(function.operations):
        return
    engine = function.relaxed._engine
    roots = [*zip(engine.parameters, function.constants), ("", engine.function)]
    gaps = dict(gap for root in roots for gap in _gaps(*root, _DEEPEST, {}))
    named = sorted(gaps, key=lambda name: gaps[name] == gaps[name])[:_MOST_NAMED]
    cause = " and ".join(f"`{name}` is {gaps[name]}".replace("is nan", "is NaN") for name in named)
    raise DomainError(
        printable(f"{role}, `{engine.name}`, has no finite value at any point: ")
        + printable(cause or "one of its constants is NaN or infinite")
        + ". Drop the missing data, or fill it in."
    )
