"""Branches on variables: run both arms, then select between the results."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import Error, UnsupportedCode
from ..places import running_place
from ..rules import discontinuous as jumps
from ..tapes import NEVER, PathEnds, Tape
from . import attempts, typed
from .conversions import asarray
from .holders import is_same
from .primitives import not_equal
from .reach import Reach
from .values import UNSET, Undecided, Value, same


def scalar_of(condition: Any) -> Any:
    if type(condition) is not Value and isinstance(condition, np.ndarray):
        if condition.size != 1:
            raise ValueError("the truth value of an array with several elements is ambiguous")
        return condition.flat[0]
    return condition


def truth(tape: Tape, x: Any) -> Any:
    """Python's truth value of x, as a condition."""
    x = scalar_of(x)
    if type(x) is Value:
        result = not_equal(tape, x, 0.0)
        if typed.may_be_nan(tape, x):
            raise typed.nan_is_tested()
        return result.retyped(typed.BOOL) if type(result) is Value else bool(result)
    return bool(x)


def can_be(condition: Any, holds: bool) -> bool:
    """Whether an arm runs. Only a constant condition skips one.

    Running both arms on every box is what lets one recording serve all boxes.
    """
    condition = scalar_of(condition)
    return type(condition) is Value or bool(condition) == holds


def if_(tape: Tape, condition: Any) -> bool:
    """Start a branch, and say whether its first arm runs. `end_if` must follow."""
    tape.enter([scalar_of(condition)], True)
    return can_be(condition, True)


def else_(tape: Tape, condition: Any) -> bool:
    tape.leave()
    tape.enter([scalar_of(condition)], False)
    return can_be(condition, False)


def if_any(tape: Tape, condition: Any, holds: bool) -> None:
    """Start an argument of np.where, which NumPy evaluates for every element."""
    tape.enter(list(asarray(condition).flat), holds, runs_anyway=True)


def end_if(tape: Tape) -> None:
    tape.leave()


def reject(tape: Tape, kind: Any = None) -> None:
    """A `raise` that depends on a variable: unless it is handled, this path has no value."""
    if tape.handlers and not isinstance(kind, type):
        if not isinstance(kind, BaseException):
            raise UnsupportedCode(
                "it cannot be told what this raises, and a `try` around it may handle that",
                "Name the class, as in `raise ValueError(...)`.",
            )
        kind = type(kind)
    if not attempts.raises(tape, kind):
        tape.reject(jumps.require)
        if tape.path_finder:
            raise PathEnds


def refuse(tape: Tape, reason: str, advice: str) -> None:
    """In place of an arm that cannot be relaxed. It does no harm where the box rules it out."""
    if NEVER not in tape.arms:
        raise UnsupportedCode(reason, advice)


@contextlib.contextmanager
def rejecting(tape: Tape) -> Iterator[None]:
    """Around code on constants that may raise. In an arm, that is a `raise` of the arm's."""
    try:
        yield
    except Exception as error:
        if isinstance(error, Error | RecursionError | MemoryError) or not tape.arms:
            raise
        reject(tape, type(error))


class NoSelection(UnsupportedCode):
    """No rule selects between these."""

    def __init__(self) -> None:
        super().__init__(
            "the arms of a branch on a variable give results of different kinds or sizes",
            "Make both arms give numbers, or containers of the same shape.",
        )


def selected(tape: Tape, condition: Any, x: Any, y: Any, copies: list[tuple[Any, ...]]) -> Any:
    """x or y. Each pair of lists, dicts or arrays gives a third, and all three go to `copies`."""
    if x is y or y is UNSET:
        return x
    if x is UNSET:
        return y
    if type(condition) is not Value:
        return x if condition else y
    if Undecided in (type(x), type(y)):
        return Undecided()
    kind = type(x)
    result: Any
    if kind is type(y) is dict and list(x) == list(y):
        result = {key: selected(tape, condition, x[key], y[key], copies) for key in x}
    elif kind is type(y) and (kind in (list, tuple) or hasattr(kind, "_make")) and len(x) == len(y):
        items = [selected(tape, condition, a, b, copies) for a, b in zip(x, y)]
        result = getattr(kind, "_make", kind)(items)
    elif _is_numeric(x) and _is_numeric(y) and _shape(x) == _shape(y):
        if same(x, y) and type(x) is Value:
            return x.retyped(x.types | y.types)
        result = typed.choose(tape, condition, x, y)
    elif is_same(x, y):
        return x
    else:
        raise NoSelection
    if type(result) is not Value and not isinstance(result, tuple):
        copies.append((x, y, result))
    return result


def _is_numeric(x: Any) -> bool:
    return type(x) is Value or isinstance(x, int | float | np.number | np.bool_ | np.ndarray)


def _shape(x: Any) -> tuple[int, ...]:
    return getattr(x, "shape", ())


def select(tape: Tape, condition: Any, x: Any, y: Any) -> Any:
    """x where the condition holds, else y."""
    copies = list[tuple[Any, ...]]()
    result = selected(tape, scalar_of(condition), x, y, copies)
    watch_repeated(tape, copies, ())
    return result


def select_shared(tape: Tape, condition: Any, x: Any, y: Any) -> Any:
    """`select`, where other names may see x or y.

    In Python the result would *be* one of the two containers. Here it is a third, which is
    right only while none of them changes. `check_watched` makes sure of that.
    """
    copies = list[tuple[Any, ...]]()
    result = selected(tape, scalar_of(condition), x, y, copies)
    watch(tape, copies)
    return result


def watch(tape: Tape, copies: list[tuple[Any, ...]]) -> None:
    if copies:
        triples = {id(thing) for triple in copies for thing in triple}
        holders = Reach(copies, for_writing=True).holders
        place = running_place()
        tape.watched += [(holder, place) for holder in holders if id(holder.thing) in triples]


def memory_of(thing: Any) -> int:
    """Equal for a container and its views."""
    while isinstance(thing, np.ndarray) and isinstance(thing.base, np.ndarray):
        thing = thing.base
    return id(thing)


def watch_repeated(tape: Tape, copies: list[tuple[Any, ...]], others: Any) -> None:
    """Watch the copies of containers that were chosen twice, or that are still among `others`."""
    uses = collections.Counter(
        (side, memory_of(triple[side])) for triple in copies for side in (0, 1)
    )
    kept = set(map(memory_of, others)) if copies else set()
    watch(
        tape,
        [
            triple
            for triple in copies
            if any(
                uses[k, memory_of(triple[k])] > 1 or memory_of(triple[k]) in kept for k in (0, 1)
            )
        ],
    )


def check_watched(tape: Tape) -> None:
    for holder, place in tape.watched:
        if holder.changed():
            raise UnsupportedCode(
                "an array or a list is changed after a branch on a variable chose it by name",
                "Choose a copy, as in `a = u.copy() if condition else v.copy()`.",
                place,
            )
