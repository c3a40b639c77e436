"""From a line of generated code back to the user's line, by the comments that quote it."""

from __future__ import annotations

import re
import sys
import types
import weakref
from collections.abc import Collection
from typing import TypeGuard

from .errors import Place
from .markers import Function

#: How generated code quotes a statement, marks one that it copied, and marks an operation
#: on a later line of a statement.
_QUOTE = re.compile(r"\s*# (.+?):(\d+): (.*)")
_UNCHANGED = re.compile(r"(.*)  # (.+?):(\d+)")
_LATER_LINE = re.compile(r"  # line (\d+)$")

#: The lines of each generated module that is in use, by the file name in its code objects.
GENERATED: dict[str, list[str]] = {}
#: For each of them, the names of the quoted files that belong to installed packages.
INSTALLED: dict[str, set[str]] = {}

#: The ids of the code of all sweeps.
SWEEP_CODE: set[int] = set()


def sweep(function: Function) -> Function:
    """Mark a generated function."""
    SWEEP_CODE.add(key := id(function.__code__))
    weakref.finalize(function.__code__, SWEEP_CODE.discard, key)
    return function


def is_sweep(thing: object) -> TypeGuard[types.FunctionType]:
    return isinstance(thing, types.FunctionType) and id(thing.__code__) in SWEEP_CODE


def with_first_places(source: str, origin: str) -> list[str]:
    """The lines of generated code. If its source was generated too, they quote the user's file."""
    first, lines = {}, source.split("\n")
    for line in reversed(GENERATED.get(origin, ())):
        if quote := _QUOTE.fullmatch(line):
            first[quote[3]] = f"# {quote[1]}:{quote[2]}: {quote[3]}"
    quotes = map(_QUOTE.fullmatch, lines) if first else ()
    return [
        first.get(quote[3], line) if quote else line for quote, line in zip(quotes, lines)
    ] or lines


def without_quotes_of(files: Collection[str], lines: list[str]) -> list[str]:
    """Our own Python may be transformed too. An error in it belongs to the line that called it."""
    quotes = ((_UNCHANGED.fullmatch(line), _QUOTE.fullmatch(line)) for line in lines)
    named = (after[2] if after else alone[1] if alone else "" for after, alone in quotes)
    return ["" if file in files else line for file, line in zip(named, lines)] if files else lines


def quoted_place(file: str, line: int) -> Place | None:
    lines = GENERATED.get(file, [])
    if not 0 < line <= len(lines):
        return None
    if unchanged := _UNCHANGED.fullmatch(lines[line - 1]):
        return Place(unchanged[2], int(unchanged[3]), 0, unchanged[1])
    for start in range(line - 1, -1, -1):
        if quote := _QUOTE.fullmatch(lines[start]):
            number, text = int(quote[2]), quote[3]
            if later := _LATER_LINE.search(lines[line - 1]):
                continued = lines[min(start + int(later[1]) - number, line - 1)]
                number, text = int(later[1]), continued.strip().lstrip("#")
            return Place(quote[1], number, 0, text)
        if lines[start].startswith("def "):
            break
    return None


def running_place() -> Place | None:
    """The user's line for the innermost frame of generated code that is running now."""
    frame: types.FrameType | None = sys._getframe(1)
    while frame:
        if place := quoted_place(frame.f_code.co_filename, frame.f_lineno):
            return place
        frame = frame.f_back
    return None


def place_in(traceback: types.TracebackType | None) -> Place | None:
    """The user's line for the innermost frame of generated code in a traceback."""
    place = None
    while traceback:
        file = traceback.tb_frame.f_code.co_filename
        place = quoted_place(file, traceback.tb_lineno) or place
        traceback = traceback.tb_next
    return place


def users_call_in(traceback: types.TracebackType | None) -> tuple[str, Place] | None:
    """If a traceback ends in an installed package: the callee, and the user's line."""
    own, callee = None, ""
    while traceback:
        code = traceback.tb_frame.f_code
        if place := quoted_place(code.co_filename, traceback.tb_lineno):
            if place.file not in INSTALLED.get(code.co_filename, ()):
                own, callee = place, ""
            elif not callee:
                callee = re.sub(r"(_\d+)?_(forward|adjoint)$", "", code.co_name)
        traceback = traceback.tb_next
    return (callee, own) if own and callee else None
