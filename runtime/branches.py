"""Branches on variables: run both arms, then select between the results."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import steps
from .errors import UnsupportedCode
from .reverse import begin, end
from .routines import not_equal
from .rules import steps as jumps
from .tapes import Tape
from .values import UNSET, Value, asarray, parts

#: Each mutable container within reach, with a shallow copy of what it held.
Snapshot = list[tuple[Any, Any]]


def _scalar(condition: Any) -> Any:
    if isinstance(condition, np.ndarray):
        if condition.size != 1:
            raise ValueError("the truth value of an array with several elements is ambiguous")
        return condition.flat[0]
    return condition


def truth(tape: Tape, x: Any) -> Any:
    """Python's truth value of x, as a condition."""
    x = _scalar(x)
    if type(x) is Value:
        return not_equal(tape, x, 0.0)
    end(tape, begin(tape))
    return bool(x)


def enter(tape: Tape, condition: Any, holds: bool) -> bool:
    """Whether to run an arm; if so, `leave` must follow. Only a constant condition skips one.

    Running both arms on every box is what lets one recording serve all boxes.
    """
    condition = _scalar(condition)
    if type(condition) is not Value and bool(condition) != holds:
        return False
    tape.enter([condition], holds)
    return True


def enter_where(tape: Tape, condition: Any, holds: bool) -> None:
    """Start an argument of np.where, which NumPy evaluates for every element."""
    tape.enter(asarray(condition).ravel().tolist(), holds)


def leave(tape: Tape) -> None:
    tape.leave()


def reject(tape: Tape) -> None:
    """A `raise` that depends on a variable: the function is undefined on this path."""
    tape.reject(jumps.require)


def _mismatch() -> UnsupportedCode:
    return UnsupportedCode(
        "the arms of a branch on a variable give results of different kinds or sizes",
        "Make both arms give numbers, or containers of the same shape.",
    )


def _select(tape: Tape, condition: Any, x: Any, y: Any) -> Any:
    if x is y or y is UNSET:
        return x
    if x is UNSET:
        return y
    if type(condition) is not Value:
        return x if condition else y
    if isinstance(x, dict) and isinstance(y, dict) and list(x) == list(y):
        return {key: _select(tape, condition, x[key], y[key]) for key in x}
    if isinstance(x, list | tuple) or isinstance(y, list | tuple):
        if type(x) is type(y):
            if len(x) != len(y):
                raise _mismatch()
            items = [_select(tape, condition, a, b) for a, b in zip(x, y)]
            return type(x)(*items) if hasattr(x, "_fields") else type(x)(items)
        raise _mismatch()
    numeric = (Value, int, float, np.number, np.bool_, np.ndarray)
    if not (isinstance(x, numeric) and isinstance(y, numeric)) or np.shape(x) != np.shape(y):
        raise _mismatch()
    return steps.choose(tape, condition, x, y)


def select(tape: Tape, condition: Any, x: Any, y: Any) -> Any:
    """x where the condition holds, else y."""
    start, condition = begin(tape), _scalar(condition)
    result = _select(tape, condition, x, y)
    end(tape, start)
    return result


def select_shared(tape: Tape, condition: Any, x: Any, y: Any) -> Any:
    """`select`, where other names may see x or y.

    In Python the result would *be* one of the two containers. Here it is a third, which is
    right only while none of them changes. `check_watched` makes sure of that.
    """
    result = select(tape, condition, x, y)
    if result is not x and result is not y:
        tape.watched += snapshot((x, y, result))
    return result


def check_watched(tape: Tape) -> None:
    for container, before in tape.watched:
        now, then = parts(container), parts(before)
        changed = len(now) != len(then) or any(a is not b for a, b in zip(now, then))
        if isinstance(container, np.ndarray) and container.dtype != object:
            changed = not np.array_equal(container, before, equal_nan=True)
        if changed:
            raise UnsupportedCode(
                "an array or a list is changed after a branch on a variable chose it by name",
                "Choose a copy, as in `a = u.copy() if condition else v.copy()`.",
            )


def snapshot(roots: tuple[Any, ...]) -> Snapshot:
    """Copy the containers that an arm may change."""
    pending, found = list(roots), {}
    while pending:
        item = pending.pop()
        if isinstance(item, list | dict | np.ndarray):
            if id(item) in found:
                continue
            found[id(item)] = (item, item.copy())
        if not isinstance(item, np.ndarray | Value | int | float):
            pending += parts(item)
    return list(found.values())


def _write(container: Any, contents: Any) -> None:
    if isinstance(container, dict):
        container.clear()
        container.update(contents)
    elif isinstance(container, list):
        container[:] = contents
    elif container.dtype == object:
        container[...] = contents
    elif not np.array_equal(container, contents, equal_nan=True):
        raise UnsupportedCode(
            "a branch on a variable changes an array of constants",
            "Give the function its own array of dtype float, with np.zeros(n) or constant.copy().",
        )


def undo(before: Snapshot) -> Snapshot:
    """Put the containers back as they were, and return what the first arm left in them."""
    after = [(container, container.copy()) for container, _ in before]
    for container, contents in before:
        _write(container, contents)
    return after


def merge(tape: Tape, condition: Any, first: Snapshot) -> None:
    """Select, in place, between what the first arm left and what the containers hold now."""
    start, condition = begin(tape), _scalar(condition)
    merged = []
    for container, contents in first:
        if isinstance(container, np.ndarray):
            if container.dtype == object:
                items = [_select(tape, condition, *p) for p in zip(contents.flat, container.flat)]
                contents = np.array(items, object).reshape(container.shape)
        else:
            contents = _select(tape, condition, contents, container.copy())
        merged.append((container, contents))
    for container, contents in merged:
        _write(container, contents)
    end(tape, start)
