"""A repeated call, from its arguments to its result, with no Python between.

A small model takes half a microsecond, and Python would add three. This code handles Python's
objects by their addresses, so it holds the GIL.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...runtime.markers import inlined
from ...runtime.tapes import Floats
from . import machine
from .objects import c_function, new_vector

Ints = NDArray[np.int64]
_EQUAL = 2
_entry, _call, _compare = map(
    c_function, ("PyDict_GetItem", "PyObject_CallObject", "PyObject_RichCompareBool")
)
_code, _defaults, _keywords = (
    c_function(f"PyFunction_Get{part}") for part in ("Code", "Defaults", "KwDefaults")
)
_tuple, _put, _float = map(c_function, ("PyTuple_New", "PyTuple_SetItem", "PyFloat_FromDouble"))
_release, _clear_error = map(c_function, ("Py_DecRef", "PyErr_Clear"))


class Prepared(NamedTuple):
    """If `run(*arguments) == expected`, it has filled `rows` from `box`. One thread may use it."""

    run: Callable[..., Any]
    arguments: tuple[Any, ...]
    expected: object
    #: the point, the lower bounds and the upper bounds
    box: Floats
    rows: Floats
    #: whatever holds memory that the arguments name by its address
    owner: object = None


class Conditions(NamedTuple):
    """While these hold, a call may take the shortcut."""

    #: each is a dict, a key, and its value if it has one
    bindings: Sequence[tuple[Any, ...]]
    #: each with its code, and both kinds of defaults
    functions: Sequence[tuple[Any, ...]]
    #: one number, which each call counts down, and which must stay above 0
    countdown: Ints
    may_have_width: bool


@inlined
def _is_rebound(bindings: Ints, functions: Ints) -> bool:
    for k in range(len(bindings)):
        if _entry(bindings[k, 0], bindings[k, 1]) != bindings[k, 2]:
            return True
    for k in range(len(functions)):
        own = functions[k]
        if _code(own[0]) != own[1] or _defaults(own[0]) != own[2] or _keywords(own[0]) != own[3]:
            return True
    return False


@inlined
def _has_run(run: Ints) -> bool:
    """The full path will meet an error again, and explain it."""
    outcome = _call(run[0], run[1])
    is_expected = outcome != 0 and _compare(outcome, run[2], _EQUAL) == 1
    _release(outcome)
    if not is_expected:
        _clear_error()
    return is_expected


@inlined
def _result(make: int, row: Floats) -> int:
    """`make` takes lower, upper, cv, cc and both subgradients of the first output."""
    fields, result, size = _tuple(6), 0, len(row) // 2 - 2
    is_whole = fields != 0
    for k in range(6 if is_whole else 0):
        value = _float(row[k]) if k < 4 else new_vector(row[4 + (k - 4) * size :][:size])
        _put(fields, k, value)
        is_whole &= value != 0
    if is_whole:
        result = _call(make, fields)
    _release(fields)
    return result


def _take(
    bindings: Ints,
    functions: Ints,
    countdown: Ints,
    may_have_width: bool,
    run: Ints,
    box: Floats,
    row: Floats,
    point: Floats,
    lower: Floats,
    upper: Floats,
) -> int:
    size, has_width = len(box[0]), False
    if len(point) != size or len(lower) != size or len(upper) != size or countdown[0] <= 1:
        return 0
    for k in range(size):
        box[0, k], box[1, k], box[2, k] = point[k], lower[k], upper[k]
        has_width |= lower[k] != upper[k]
    if (has_width and not may_have_width) or _is_rebound(bindings, functions):
        return 0
    countdown[0] -= 1
    return _result(run[3], row) if _has_run(run) else 0


_machine_code: Callable[..., Any] | None = None


def shortcut(
    prepared: Prepared, conditions: Conditions, make: Callable[..., Any]
) -> Callable[[Any, Any, Any], Any]:
    """A function of a point and its bounds, which gives a result or NotImplemented."""
    global _machine_code
    entries = [[*map(id, own), 0][:3] for own in conditions.bindings]
    parts = [[0 if part is None else id(part) for part in own] for own in conditions.functions]
    fixed = (
        np.array(entries, np.int64).reshape(-1, 3),
        np.array(parts, np.int64).reshape(-1, 4),
        *conditions[2:],
        np.array(list(map(id, (*prepared[:3], make))), np.int64),
        prepared.box,
        prepared.rows[0],
    )
    if _machine_code is None:
        example = *fixed, *prepared.box
        _machine_code = machine.compiled("core-shortcut", _take, example, on_objects=True)
    function = functools.partial(_machine_code, *fixed)
    vars(function)["addressed"] = prepared, conditions, make  # These must stay alive.
    return function
