"""Loops whose trips the reverse sweep runs again, one segment at a time.

The transformer makes a segment a sweep of its own, which takes the loop's state and returns it.
Only the state at the start of each segment is kept.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .errors import UnsupportedCode
from .markers import portable
from .registers.values import McCormickArray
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
    if not isinstance(tape, AdjointTape):
        return sweep(segment, *state, *captured)
    start, saved = tape.mark(), frozen(state)
    result = sweep(segment, *state, *captured)[0]
    tape.forget(start)
    expected = _digest(result)

    def pullback(*bars: Any) -> Any:
        with tape.replaying(start):
            again, inner = sweep(segment, *frozen(saved), *captured)
            if _digest(again) != expected:
                advice = "Draw random numbers before the loop, and keep no hidden state in it."
                raise UnsupportedCode(IRREPRODUCIBLE, advice)
            tape.cursor = len(tape.edges)
            return inner(*bars)

    return result, pullback
