"""Find the first line at which the generated code parts from the user's function.

Both run under a tracer. A value that a statement of the user's reads must be among those that the
generated code has under the same name in the same statement.
"""

from __future__ import annotations

import contextlib
import linecache
import re
import sys
import types
from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ...runtime.cells.values import Value
from ...runtime.errors import Place
from ...runtime.libraries import is_library_module
from ...runtime.places import GENERATED, quoted_place
from ...runtime.program import Box, run
from ...runtime.registers.values import as_cells

if TYPE_CHECKING:
    from ..engine import Engine

_MOST_LINES, _MOST_NUMBERS = 20_000, 500
Numbers = list[float]


class _Enough(BaseException):
    """Ends a run that is too long to trace."""


def _numbers(thing: Any, depth: int = 3) -> Numbers | None:
    """The numbers in a value, in a row. None if it is too large, or is not made of numbers."""
    thing = as_cells(thing)
    if type(thing) is Value:
        return [thing.relaxation[2]]
    if isinstance(thing, int | float | np.integer | np.floating | np.bool_):
        return [float(thing)] if -1e308 < thing < 1e308 else None
    items: Any = getattr(thing, "__dict__", None) if not callable(thing) else None
    if isinstance(thing, np.ndarray | list | tuple | dict):
        items = thing
    if (
        items is None
        or not depth
        or np.prod(getattr(items, "shape", None) or len(items)) > _MOST_NUMBERS
    ):
        return None
    items = items.values() if isinstance(items, dict) else getattr(items, "flat", items)
    return [x for item in items for x in _numbers(item, depth - 1) or ()]


def _trace(call: Callable[[], object], on_line: Callable[[types.FrameType], None]) -> None:
    lines = 0

    def tracer(frame: types.FrameType, event: str, argument: object) -> Any:
        nonlocal lines
        if is_library_module(frame.f_globals.get("__name__") or ""):
            return None
        if event == "line":
            if (lines := lines + 1) > _MOST_LINES:
                raise _Enough
            on_line(frame)
        return tracer

    before = sys.gettrace()
    with contextlib.suppress(Exception, _Enough):  # The mismatch is reported whatever happens.
        try:
            sys.settrace(tracer)
            call()
        finally:
            sys.settrace(before)


def _read(frame: types.FrameType, text: str, suffix: str = "") -> dict[str, Numbers]:
    """The numbers under the local names that a statement reads."""
    words = set(re.findall(r"\w+", re.sub(r"^[\w, ]+=(?!=)|^for [\w, ]+ in ", "", text)))
    named = [(re.sub(suffix, "", name), value) for name, value in sorted(frame.f_locals.items())]
    values = {name: _numbers(value) for name, value in named if name in words}
    return {name: numbers for name, numbers in values.items() if numbers}


def _close(first: Numbers, second: Numbers) -> bool:
    return len(first) == len(second) and bool(np.allclose(first, second, 1e-7, 1e-12, True))


def first_difference(engine: Engine, at: Box, constants: list[Any]) -> tuple[Place | None, str]:
    """The line, and the name that differs after it. With no name, it is the last line that ran."""
    ours: dict[tuple[str, str], list[Numbers]] = defaultdict(list)
    places: dict[str, Place] = {}

    def in_sweep(frame: types.FrameType) -> None:
        file = frame.f_code.co_filename
        if file in GENERATED and (place := quoted_place(file, frame.f_lineno)):
            places.setdefault(text := place.text.strip(), place)
            # An arm has a name of its own for what it assigns.
            for name, numbers in _read(frame, text, r"_(then|else)\d*_*$").items():
                ours[text, name].append(numbers)

    program = engine.state().program
    _trace(lambda: run(program, "gradient", at, constants), in_sweep)
    found: list[tuple[Place | None, str]] = []
    #: for each frame and name, its numbers, and the line that last changed them
    history: dict[tuple[int, str], tuple[Numbers | None, Place | None]] = {}
    previous: dict[int, Place] = {}
    last: list[Place] = []

    def in_original(frame: types.FrameType) -> None:
        file, line = frame.f_code.co_filename, frame.f_lineno
        text = linecache.getline(file, line).strip()
        for name, value in frame.f_locals.items():
            numbers = _numbers(value)
            if history.get((id(frame), name), [None])[0] != numbers:
                history[id(frame), name] = numbers, previous.get(id(frame))
        for name, numbers in _read(frame, text).items():
            known, culprit = ours.get((text, name)), history[id(frame), name][1]
            if known and culprit and not any(_close(numbers, other) for other in known):
                found.append((culprit, name))
                raise _Enough
        # A generated module holds a copy of the function, whose lines are not the user's.
        is_copy = file in GENERATED and text in places
        previous[id(frame)] = places[text] if is_copy else Place(file, line, 0, text)
        if text in places and text.startswith("return"):
            last[:] = [previous[id(frame)]]

    _trace(lambda: engine.original(at, constants), in_original)
    return found[0] if found else (last[0] if last else None, "")
