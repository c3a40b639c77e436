"""Record an operation list by running generated code."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

from ..runtime import scalars
from ..runtime.cells.values import Value, number
from ..runtime.collection import without_collection
from ..runtime.errors import BackendError, DomainError, Error, Place
from ..runtime.places import GENERATED, INSTALLED, quoted_place
from ..runtime.program import Program, trace
from ..runtime.rules import discontinuous, pairs
from ..runtime.rules.planes import EVERYTHING
from ..runtime.rules.registry import Rule
from ..runtime.tapes import Floats, OnNan, OverBudget, Shape, Tape
from .graph import CONSTANT, NO_GUARD, ListBuilder, Operations
from .ranges import Ranges
from .simplifying import with_long_sums

MAX_OPERATIONS = 1_000_000
Recording = TypeVar("Recording", bound="Recorder")


class Recorder(Tape):
    """A tape on which a value is the index of a node."""

    def __init__(
        self, variables: int, every_place: bool, box: Floats | None = None, eager: bool = False
    ) -> None:
        """The box decides conditions if the sweeps follow it, or with `eager` wherever it can."""
        super().__init__(MAX_OPERATIONS)
        self.count(variables)
        self.builder = ListBuilder(variables)
        self.guards = [NO_GUARD]
        self.every_place = every_place
        self.quoted = functools.cache(quoted_place)
        #: for the first nodes, whether they come from an infinity, or from what can give NaN
        self._may_be_nan: list[bool] = []
        rows = None if box is None else list(map(tuple, box.tolist()))
        self.ranges = None if rows is None else Ranges(self.builder, lambda k, node: rows[k])
        self._eager = eager
        #: whether the list holds only on the box
        self.used_box = False

    def value(self, node: int) -> Value:
        return Value(EVERYTHING, node)

    def node(self, x: Any) -> int:
        return x.link if type(x) is Value else self.builder.constant(number(x))

    def place(self, needed: bool = False) -> Place | None:
        """The user's own line, or else one in an installed package."""
        frame: Any = sys._getframe(2) if needed or self.every_place else None
        innermost = None
        while frame:
            file = frame.f_code.co_filename
            if file in GENERATED and (place := self.quoted(file, frame.f_lineno)):
                if place.file not in INSTALLED.get(file, ()):
                    return place
                innermost = innermost or place
            frame = frame.f_back
        return innermost

    def apply(self, rule: Rule, operands: Sequence[Any], parameter: float) -> Value:
        self.count(1)
        nodes, place = [self.node(x) for x in operands], self.place(rule.inside is not None)
        on_nan = self.on_nan
        if on_nan is OnNan.SORTS_LAST:
            on_nan = OnNan.SKIPS_EITHER if rule is pairs.minimum else OnNan.SPREADS
        elif on_nan is OnNan.RAISES and not rule.inside:
            on_nan = OnNan.SPREADS
        index = self.builder.rule(rule.code, nodes, parameter, self.guards[-1], place, on_nan)
        return self.value(index)

    def may_leave_domain(self, x: Value) -> bool:
        known, index = self._may_be_nan, self.node(x)
        for node in self.builder.nodes[len(known) :]:
            is_origin = node.gives_nan or (node.code == CONSTANT and math.isinf(node.parameter))
            known.append(is_origin or any(known[k] for k in node.operands))
        return bool(known[index])

    def sum(self, operands: Sequence[Any]) -> Value:
        self.count(len(operands))
        terms = [(self.node(x), 1.0) for x in operands]
        return self.value(self.builder.linear(terms, self.place()))

    def linear(self, matrix: Floats, operands: Sequence[Any]) -> list[Value]:
        self.count(len(matrix) + matrix.size // 8)  # a weight takes far less room than a node
        nodes, place = [self.node(x) for x in operands], self.place()
        rows = [[term for term in zip(nodes, row) if term[1]] for row in matrix.tolist()]
        return [self.value(self.builder.linear(row, place)) for row in rows]

    def _negated(self, condition: int) -> int:
        return self.builder.linear([(self.builder.constant(1.0), 1.0), (condition, -1.0)])

    def decided(self, condition: Any) -> Any:
        if type(condition) is not Value:
            return bool(condition)
        ranges = self.ranges if self._eager or self.follows_box else None
        if (truth := ranges.truth(self.node(condition)) if ranges else None) is None:
            return condition
        self.used_box = True
        return truth

    def range_of(self, x: Any) -> tuple[float, float] | None:
        if type(x) is not Value:
            return super().range_of(x)
        if not (self.ranges and (self._eager or self.follows_box)):
            return None
        self.used_box = True
        return self.ranges.of(self.node(x))

    def enter(self, conditions: Sequence[Any], holds: bool, runs_anyway: bool = False) -> None:
        guard = self.guards[-1]
        for condition in conditions:
            if type(condition) is Value or bool(condition) != holds:
                node = self.node(condition if type(condition) is Value else float(bool(condition)))
                node = node if holds else self._negated(node)
                guard = (
                    node
                    if guard == NO_GUARD
                    else self.builder.rule(pairs.minimum.code, [guard, node])
                )
        self.guards.append(guard)
        super().enter(conditions, holds, runs_anyway)

    def leave(self) -> None:
        self.guards.pop()
        super().leave()

    def reject(self, rule: Rule, place: Place | None = None) -> None:
        if self.guards[-1] == NO_GUARD:
            raise rule.domain_error([(0.0, 0.0)], place)
        elsewhere = self._negated(self.guards[-1])
        self.builder.rule(rule.code, [elsewhere], 1.0, place=place or self.place(True))


def _started(recorder: Recording) -> tuple[Recording, list[Value]]:
    return recorder, [Value(EVERYTHING, k) for k in range(recorder.builder.variables)]


class Recorded(NamedTuple):
    operations: Operations
    #: that of the outputs
    shape: Shape
    #: the box that the list holds on, unless it holds on all
    box: Floats | None


def _with_no_value(variables: int, place: Place | None) -> Operations:
    builder = ListBuilder(variables)
    check = builder.rule(discontinuous.require.code, [builder.constant(0.0)], 1.0, place=place)
    return builder.finish([check])


@without_collection()
def record(
    program: Program,
    shapes: Sequence[Shape],
    constants: Sequence[Any],
    box: Floats | None = None,
    eager: bool = False,
    every_place: bool = False,
    budget: float = math.inf,
) -> Recorded:
    """The list of a program at these shapes and constants. `box` has a row for each variable.

    It is for that box alone if only the box can decide a loop or rule out an arm. With `eager`
    it may be so wherever that makes it simpler.
    """
    size, recorders = sum(map(math.prod, shapes)), list[Recorder]()

    def start() -> tuple[Recorder, list[Value]]:
        recorders[:] = [Recorder(size, every_place, box, eager)]
        recorders[0].budget = min(budget, recorders[0].budget)
        return _started(recorders[0])

    try:
        recorder, outputs, shape = trace(program, start, shapes, constants)
    except DomainError as error:
        if not recorders[0].used_box:
            raise
        try:  # It has no value on this box. The points outside show the shape of its outputs.
            return record(program, shapes, constants, every_place=every_place)
        except Error:
            return Recorded(_with_no_value(size, error._place), (), box)
    except OverBudget:
        raise BackendError(
            f"the function is too large to record: the limit is {MAX_OPERATIONS:,} operations. "
            'The "compiled" backend runs adjoint, forward and gradient at any size, with '
            "classic rules."
        ) from None
    recorded = recorder.builder.finish([recorder.node(output) for output in outputs])
    recorded = recorded if every_place else with_long_sums(recorded)
    return Recorded(recorded, shape, box if recorder.used_box else None)


class _ConditionRecorder(Recorder):
    def __init__(self, box: Floats, budget: int) -> None:
        super().__init__(len(box), False, box)
        self.budget = budget
        self.conditions: dict[int, None] = {}

    def apply(self, rule: Rule, operands: Sequence[Any], parameter: float) -> Value:
        result = super().apply(rule, operands, parameter)
        if rule is discontinuous.heaviside:
            self.conditions[result.link] = None
        elif rule in (pairs.maximum, pairs.minimum):  # Each of its sides is an arm too.
            if all(type(x) is Value or math.isfinite(x) for x in operands):
                self.apply(discontinuous.heaviside, [scalars.sub(self, *operands)], 0.0)
        return result

    def enter(self, conditions: Sequence[Any], holds: bool, runs_anyway: bool = False) -> None:
        super().enter(conditions, holds, runs_anyway)
        if len(conditions) == 1 and self.guards[-1] != NO_GUARD:
            self.conditions[self.guards[-1]] = None


def conditions(
    program: Program, shapes: Sequence[Shape], constants: Sequence[Any], box: Floats, budget: int
) -> Operations:
    """A list whose outputs are the program's comparisons, and whether each arm is taken."""
    try:
        recorder = trace(
            program, lambda: _started(_ConditionRecorder(box, budget)), shapes, constants
        )[0]
    except OverBudget:
        raise BackendError("the function is too large to search its arms") from None
    return recorder.builder.finish(list(recorder.conditions), keep_domains=False)
