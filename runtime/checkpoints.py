"""Loops whose body the reverse sweep recomputes, one segment of trips at a time.

The transformer makes the body a function `body(tape, item, *state, *captured)` that returns
the new state. Only the state at the start of each segment is kept.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .cells.values import Value
from .errors import UnsupportedCode
from .rules.floats import inlined
from .tapes import AdjointTape, Tape

IRREPRODUCIBLE = "the body of a checkpointed loop gave another result when it was recomputed"


@inlined
def segment_length(trips: int, state_size: int, body_size: int) -> int:
    """The length at which the saved states and one recomputed segment take equal memory."""
    return max(1, int(math.sqrt(trips * (state_size + 1.0) / (body_size + 1.0))))


def frozen(thing: Any) -> Any:
    """A copy that later changes to `thing` do not reach."""
    if type(thing) in (list, tuple):
        return type(thing)(frozen(item) for item in thing)
    if type(thing) is dict:
        return {key: frozen(item) for key, item in thing.items()}
    return thing.copy() if isinstance(thing, np.ndarray) else thing


def _leaves(thing: Any) -> list[Any]:
    if isinstance(thing, list | tuple | dict):
        items = thing.values() if isinstance(thing, dict) else thing
        return [leaf for item in items for leaf in _leaves(item)]
    return list(thing.flat) if isinstance(thing, np.ndarray) else [thing]


def checkpointed(
    tape: Tape,
    items: Any,
    body: Callable[..., Any],
    reverse_body: Callable[..., Any],
    state: tuple[Any, ...],
    captured: tuple[Any, ...],
) -> tuple[Any, ...]:
    """Run the loop and return its final state."""
    if not isinstance(tape, AdjointTape):
        for item in items:
            state = body(tape, item, *state, *captured)
            tape.marks.clear()
        return state
    sequence: Sequence[Any] = items if isinstance(items, range) else list(items)
    marks, edges = len(tape.marks), len(tape.edges)
    states, starts, length = [frozen(state)], [0], 1
    while starts[-1] < len(sequence):
        for item in sequence[starts[-1] : starts[-1] + length]:
            state = body(tape, item, *state, *captured)
        starts.append(min(starts[-1] + length, len(sequence)))
        states.append(frozen(state))
        if len(starts) == 2:
            length = segment_length(len(sequence), len(_leaves(state)), len(tape.edges) - edges)
        del tape.marks[marks:], tape.edges[edges:]

    arms = list(tape.arms)

    def reverse() -> None:
        outer, tape.arms = tape.arms, arms  # A trip needs the guards that it first ran under.
        for k in range(len(states) - 2, -1, -1):
            again = frozen(states[k])
            for item in sequence[starts[k] : starts[k + 1]]:
                again = body(tape, item, *again, *captured)
            _hand_over(_leaves(states[k + 1]), _leaves(again))
            for _ in range(starts[k], starts[k + 1]):
                reverse_body(tape)
        tape.arms = outer

    tape.marks.append(reverse)
    return state


def _hand_over(saved: list[Any], recomputed: list[Any]) -> None:
    """Move the adjoints of a segment's saved results to their recomputed twins."""
    if [repr(x) for x in saved] != [repr(x) for x in recomputed]:
        raise UnsupportedCode(
            IRREPRODUCIBLE, "Draw random numbers before the loop, and keep no hidden state in it."
        )
    for old, new in zip(saved, recomputed):
        if type(old) is Value and old.link is not new.link:
            new.link[:] = [a + b for a, b in zip(new.link, old.link)]
            old.link[:] = 0.0, 0.0, 0.0, 0.0


def pull_back_call(tape: Tape) -> None:
    """Reverse a checkpointed loop, or a call whose callee was only known when it ran."""
    tape.marks.pop()()
