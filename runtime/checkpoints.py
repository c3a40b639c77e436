"""Loops whose trips the reverse sweep runs again, one segment at a time.

The transformer makes a segment a sweep of its own, which takes the loop's state and returns it.
Only the state at the start of each segment is kept.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .cells.reach import Reach
from .cells.values import UNSET, Value
from .errors import UnsupportedCode
from .markers import portable
from .registers.values import McCormickArray, Register
from .tapes import AdjointTape, current

IRREPRODUCIBLE = "the body of a checkpointed loop gave another result when it was recomputed"


@portable
def segment_length(trips: int, weight: int) -> int:
    """The saved states and one segment take about equal memory, if a trip saves `weight` states."""
    return max(1, int(math.sqrt(trips / weight)))


def segments(items: Any, weight: int = 1) -> list[Sequence[Any]]:
    sequence = items if isinstance(items, range) else list(items)
    length = segment_length(len(sequence), weight)
    return [sequence[start : start + length] for start in range(0, len(sequence), length)]


def frozen(thing: Any) -> Any:
    """A copy that later changes to `thing` do not reach."""
    if type(thing) in (list, tuple):
        return type(thing)(frozen(item) for item in thing)
    if type(thing) is dict:
        return {key: frozen(item) for key, item in thing.items()}
    return thing.copy() if isinstance(thing, np.ndarray) else thing


def _uncopied(thing: Any) -> list[Any]:
    """The objects in it that may change, although `frozen` has been applied."""
    if type(thing) in (list, tuple, dict):
        items = thing.values() if type(thing) is dict else thing
        return [found for item in items for found in _uncopied(item)]
    is_safe = isinstance(
        thing, np.ndarray | numbers.Number | np.generic | range | str | Register | Value
    )
    return [] if is_safe or thing is None or thing is UNSET else [thing]


def _digest(thing: Any) -> int:
    if isinstance(thing, list | tuple | dict | np.ndarray):
        items = thing.values() if isinstance(thing, dict) else getattr(thing, "flat", thing)
        return hash(tuple(map(_digest, items)))
    if type(thing) is McCormickArray:
        return hash(thing.data.tobytes())
    return hash((repr(thing), getattr(thing, "identity", None)))


def checkpointed(
    sweep: Callable[..., Any], segment: Any, state: tuple[Any, ...], captured: tuple[Any, ...]
) -> Any:
    """`sweep(segment, *state, *captured)`, with a pullback that runs it again."""
    tape = current()
    # A later run would not know the `try` or the path that it lies in.
    if not isinstance(tape, AdjointTape) or tape.handlers or tape.path_finder:
        return sweep(segment, *state, *captured)
    start, saved = tape.mark(), frozen(state)
    result = sweep(segment, *state, *captured)[0]
    tape.forget(start)
    expected, objects = _digest(result), _uncopied((segment, saved, captured))
    before = Reach([*objects, sweep]).fingerprint() if objects else None

    def pullback(*bars: Any) -> Any:
        if objects and Reach([*objects, sweep]).fingerprint() != before:
            advice = "Give the loop a copy of the object, or the numbers that it needs."
            raise UnsupportedCode("an object that a checkpointed loop reads is changed", advice)
        with tape.replaying(start):
            again, inner = sweep(segment, *frozen(saved), *captured)
            if _digest(again) != expected:
                advice = "Draw random numbers before the loop, and keep no hidden state in it."
                raise UnsupportedCode(IRREPRODUCIBLE, advice)
            tape.cursor = len(tape.edges)
            return inner(*bars)

    return result, pullback
