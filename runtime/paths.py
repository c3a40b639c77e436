"""Run a function once for each way through it, where its arms cannot be merged.

Each condition that the box leaves open is decided one way in one run, and the other way in
another. The outputs of the runs are then selected between.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from . import scalars
from .cells.reach import Reach
from .cells.snapshots import Unsettled
from .cells.values import NoValue, Value, converted, outputs_of
from .errors import DomainError, Place
from .places import place_in
from .rules import discontinuous
from .tapes import PathEnds, Shape, Tape

MOST_PATHS = 64
#: Later paths may add this many operations to those of the first.
_MOST_OPERATIONS = 60_000
Outputs = tuple[list[Any], Shape] | None


class NoPaths(Exception):
    """There are too many, or their outputs differ in shape."""


def along_each_path(tape: Tape, run: Callable[[], Any], place: Place) -> Any:
    """What `run` returns, for all paths together. `place` is that of the user's function."""
    outer, runs, budget = Reach(tape.outer, for_writing=True), 0, np.inf

    def explore(given: list[bool]) -> Outputs:
        nonlocal runs, budget
        if (runs := runs + 1) > MOST_PATHS or tape.operations > budget:
            raise NoPaths
        outputs, conditions = _one_path(tape, run, given, place)
        budget = min(budget, tape.operations + _MOST_OPERATIONS)
        for holder in outer.holders if conditions else ():
            if holder.changed():  # The next path would start from another state.
                raise Unsettled(holder.thing)
        for k in reversed(range(len(given), len(conditions))):
            others = explore([*given, *[True] * (k - len(given)), False])
            outputs = _selected(tape, conditions[k], outputs, others)
        return outputs

    if (outputs := explore([])) is None:
        raise DomainError("the function has no value anywhere on this box", place)
    items = np.empty(len(outputs[0]), object)
    items[:] = outputs[0]
    return converted(items.reshape(outputs[1])) if outputs[1] else items[0]


def _one_path(
    tape: Tape, run: Callable[[], Any], given: list[bool], place: Place
) -> tuple[Outputs, list[Value]]:
    """The first conditions are decided as given, and the rest are taken to hold."""
    conditions: list[Value] = []
    reached: list[Any] = []

    def decide(condition: Value) -> bool:
        if len(conditions) >= MOST_PATHS:
            raise NoPaths
        holds = given[len(conditions)] if len(conditions) < len(given) else True
        conditions.append(condition)
        own = condition if holds else scalars.negation(tape, condition)
        reached.append(scalars.minimum(tape, reached[-1], own) if reached else own)
        tape.replace_arm(0, reached[-1])
        return holds

    tape.path_finder, outputs = decide, None
    tape.enter([True], True)
    try:
        outputs = outputs_of(run())
    except PathEnds:
        pass
    except NoValue as error:
        place = error._place or place_in(error.__traceback__) or place
        if not (tape.records and conditions):
            raise DomainError(f"on this box, it may be that {error._reason}", place) from None
        tape.reject(discontinuous.require, place)
    while tape.path:
        tape.leave()
    tape.handlers.clear()
    return outputs, conditions


def _selected(tape: Tape, condition: Value, first: Outputs, second: Outputs) -> Outputs:
    if first is None or second is None:
        return first or second
    if first[1] != second[1]:
        raise NoPaths
    return [scalars.select(tape, condition, *pair) for pair in zip(first[0], second[0])], first[1]
