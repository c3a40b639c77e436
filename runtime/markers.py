"""Marks for the functions that run both as Python and in compiled code.

They are only listed here, so that plain Python never has to import Numba.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


class Way(enum.Flag):
    #: It keeps to floats and tuples, and is translated straight to LLVM. Numba compiles the rest.
    TRANSLATED = enum.auto()
    INLINED = enum.auto()
    #: It makes no array, so it need not count references.
    BORROWING = enum.auto()


MARKED: dict[Callable[..., Any], Way] = {}


def _marker(way: Way) -> Callable[[Function], Function]:
    def mark(function: Function) -> Function:
        MARKED[function] = way
        return function

    return mark


inlined, outlined = _marker(Way.TRANSLATED | Way.INLINED), _marker(Way.TRANSLATED)
portable, portable_inline = _marker(Way(0)), _marker(Way.INLINED)
borrowing, borrowing_inline = _marker(Way.BORROWING), _marker(Way.BORROWING | Way.INLINED)

#: For a function of Python's objects, the one on tuples that a translation takes in its place.
TWINS: dict[Callable[..., Any], Callable[..., Any]] = {}
