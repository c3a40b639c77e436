"""Make a list undefined just where the user's function is.

A recorded list is undefined wherever one operation leaves its domain. The function may still have
a value there: a negative base has whole powers, and NumPy gives a NaN that a branch, a comparison
or `max` can drop. These cases are written out here as conditions.

A division by zero, or another pole, leaves no value unless a branch drops it unseen. Python's own
floats raise there, and the infinity that NumPy gives has only the sign of a zero to go by.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ..runtime.rules import arithmetic, curves, pairs, steps
from ..runtime.rules.floats import INF
from ..runtime.rules.registry import RULES, Rule
from ..runtime.tapes import OnNan
from .graph import CONSTANT, LINEAR, NO_GUARD, ListBuilder, Node, Operations
from .intervals import ENCLOSE, may_be_undefined
from .observing import spreading_operands, surely_observed
from .problem import Problem

#: As a condition, the lack of a guard is "always true".
TRUE = NO_GUARD
_KEEP_INFINITY = {
    rule.code
    for rule in (
        arithmetic.mul,
        arithmetic.divide_by,
        arithmetic.square,
        curves.absolute,
        curves.sqrt,
    )
}
_POLE_AT_ZERO = (arithmetic.div.code, arithmetic.reciprocal.code, curves.arrhenius.code)


class _Logic:
    """Conditions as nodes."""

    def __init__(self, builder: ListBuilder) -> None:
        self.builder, self.false = builder, builder.constant(0.0)

    def apply(self, rule: Rule, *operands: int, parameter: float = 0.0) -> int:
        return self.builder.rule(rule.code, operands, parameter)

    def node(self, condition: int) -> int:
        return self.builder.constant(1.0) if condition == TRUE else condition

    def all(self, *conditions: int) -> int:
        if self.false in conditions:
            return self.false
        return functools.reduce(
            functools.partial(self.apply, pairs.minimum),
            sorted(set(conditions) - {TRUE}) or [TRUE],
        )

    def negated(self, condition: int) -> int:
        if condition in (TRUE, self.false):
            return self.false if condition == TRUE else TRUE
        return self.builder.linear([(self.builder.constant(1.0), 1.0), (condition, -1.0)])

    def either(self, a: int, b: int) -> int:
        if self.false in (a, b) or TRUE in (a, b):
            return TRUE if TRUE in (a, b) else a if b == self.false else b
        return self.apply(pairs.maximum, a, b)

    def chosen(self, condition: int, a: int, b: int) -> int:
        """The condition a where `condition` holds, else b."""
        if a == b:
            return a
        return self.all(self.either(self.negated(condition), a), self.either(condition, b))

    def select(self, condition: int, a: int, b: int) -> int:
        if condition in (TRUE, self.false):
            return a if condition == TRUE else b
        return self.apply(steps.select, condition, a, b)

    def beyond(self, x: int, end: float, side: float, or_equal: bool) -> int:
        """x > end if `side` is 1, else x < end."""
        offset = [(self.builder.constant(end), -side)] if end else []
        distance = self.builder.linear([(x, side), *offset])
        return self.apply(steps.heaviside, distance, parameter=float(or_equal))

    def nonzero(self, x: int) -> int:
        return self.apply(steps.heaviside, self.apply(curves.absolute, x))


class _Rewriter:
    """Copies a list, and keeps for each node the condition that it is a number."""

    def __init__(
        self, source: Operations, dropped: dict[int, bool], signed: set[int], positive: set[int]
    ) -> None:
        self.source, self.dropped, self.signed, self.positive = source, dropped, signed, positive
        self.builder = ListBuilder(source.variables)
        self.logic = _Logic(self.builder)
        self.new, self.is_number = list(range(source.variables)), [TRUE] * source.variables
        for k in range(source.variables, len(source.nodes)):
            self.builder.place = source.places.get(k)
            value, is_number = self._rewritten(k, source.nodes[k])
            self.new.append(value)
            self.is_number.append(is_number)

    def finish(self) -> Operations:
        self.builder.place = None
        for k in self.source.outputs:
            self._require(self.is_number[k], TRUE)
        return self.builder.finish([self.new[k] for k in self.source.outputs])

    def _require(self, condition: int, guard: int) -> None:
        if condition != TRUE:
            self.builder.rule(steps.require.code, [condition], 1.0, guard)

    def _rewritten(self, k: int, node: Node) -> tuple[int, int]:
        logic, operands = self.logic, [self.new[j] for j in node.operands]
        numbers = [self.is_number[j] for j in node.operands]
        if _holds_nan(node):
            return logic.false, logic.false
        if node.code == steps.select.code:
            is_number = logic.all(numbers[0], logic.chosen(operands[0], *numbers[1:]))
            if logic.false in numbers[1:]:
                return operands[2 if numbers[1] == logic.false else 1], is_number
            return logic.select(*operands), is_number
        is_number = logic.all(*(self.is_number[j] for j in spreading_operands(node)))
        guard = TRUE if node.guard == NO_GUARD else self.new[node.guard]
        if node.has_domain:
            guard = logic.all(guard, *numbers)
        if k in self.dropped:
            inside = self._inside(node, operands, self.dropped[k])
            guard, is_number = logic.all(guard, inside), logic.all(is_number, inside)
        if k in self.signed:
            return self._signed_power(operands[0], operands[1], guard), is_number
        if k in self.positive:
            self.builder.rule(curves.log.code, operands, guard=guard)
        value = self.builder.add(Node(node.code, tuple(operands), *node[2:4], guard))
        if set(numbers) <= {TRUE} or spreading_operands(node) == node.operands:
            return value, is_number
        return self._dropping(node, value, operands, numbers)

    def _dropping(
        self, node: Node, value: int, operands: list[int], numbers: list[int]
    ) -> tuple[int, int]:
        """An operation that can give a number where an operand is NaN."""
        logic = self.logic
        if node.code == steps.heaviside.code:
            is_unequal = self.source.nodes[node.operands[0]].code == curves.absolute.code
            if is_unequal or node.on_nan is OnNan.HOLDS:
                return logic.either(value, logic.negated(numbers[0])), TRUE
            return logic.node(logic.all(value, numbers[0])), TRUE
        if node.code == curves.power.code:
            return value, TRUE
        value = logic.select(numbers[1], value, operands[0])
        if node.on_nan is OnNan.SKIPS_SECOND:
            return value, numbers[0]
        return logic.select(numbers[0], value, operands[1]), logic.either(*numbers)

    def _inside(self, node: Node, operands: list[int], drops_poles: bool) -> int:
        """Where an operation gives no NaN. With `drops_poles`, no infinity either."""
        logic, x, code = self.logic, operands[0], node.code
        if code == pairs.variable_power.code:
            is_real = logic.either(logic.beyond(x, 0.0, 1.0, True), self._is_whole(operands[1]))
            is_finite = logic.either(logic.nonzero(x), logic.beyond(operands[1], 0.0, 1.0, True))
            return logic.all(is_real, is_finite if drops_poles else TRUE)
        if code in _POLE_AT_ZERO or (code == curves.power.code and node.parameter % 1 == 0):
            return logic.nonzero(operands[-1]) if drops_poles else TRUE
        if code == pairs.lmtd.code:
            return logic.all(*(logic.beyond(j, 0.0, 1.0, not drops_poles) for j in operands))
        shape = RULES[code].shape
        assert shape is not None
        conditions = []
        for end, side in zip(shape(0.0, INF, node.parameter)[:2], (1.0, -1.0)):
            if abs(end) < INF:  # An open end is one float short of a whole number.
                is_closed = end % 1 == 0 or not drops_poles
                conditions.append(logic.beyond(x, float(round(end)), side, is_closed))
        return logic.all(*conditions)

    def _is_whole(self, y: int) -> int:
        below = self.logic.apply(steps.round_down, y)
        return self.logic.beyond(self.builder.linear([(below, 1.0), (y, -1.0)]), 0.0, 1.0, True)

    def _signed_power(self, x: int, y: int, guard: int) -> int:
        """x**y is |x|**y with a sign. A negative x needs a whole y."""
        logic, linear = self.logic, self.builder.linear
        is_negative = logic.beyond(x, 0.0, -1.0, False)
        self._require(self._is_whole(y), logic.all(guard, is_negative))
        size = self.builder.rule(
            pairs.variable_power.code, [logic.apply(curves.absolute, x), y], guard=guard
        )
        whole = logic.apply(steps.round_down, y)
        half = logic.apply(steps.round_down, linear([(whole, 0.5)]))
        is_odd = logic.apply(steps.heaviside, linear([(whole, 1.0), (half, -2.0)]))
        return logic.select(logic.all(is_negative, is_odd), linear([(size, -1.0)]), size)


def _holds_nan(node: Node) -> bool:
    return math.isnan(node.parameter) or any(map(math.isnan, node.weights))


def with_true_domains(problem: Problem) -> Operations:
    """A list that is equal to the problem's on its box."""
    source, box, integer = problem.operations, problem.box, problem.integer
    graph, nodes = source.graph, source.nodes
    bounds = np.empty((len(nodes), 2))
    bounds[: len(box)] = box
    ENCLOSE.compiled(graph, bounds, np.empty((0, 0, 2)))
    quiet = [k for k, node in enumerate(nodes) if problem.drops_nan and node.gives_nan]
    #: the nodes whose NaN may be dropped, and whether their infinity may be too
    dropped: dict[int, bool] = {}
    if any(may_be_undefined(graph, k, bounds) for k in quiet):
        as_nan, as_pole = surely_observed(source, False), surely_observed(source, True)
        dropped = {k: not as_pole[k] for k in quiet if not as_nan[k]}
        if not any(may_be_undefined(graph, k, bounds) for k in dropped):
            dropped = {}
    # Once a NaN is dropped, the ranges say nothing about what follows it.
    powers = np.flatnonzero(graph.code == pairs.variable_power.code).tolist()
    signed = {k for k in powers if dropped or bounds[nodes[k].operands[0], 0] < 0.0}
    # x * math.log(x) raises at 0. A free real variable can come as close as it likes.
    is_free = not len(problem.ranges)
    positive = {
        k
        for k in np.flatnonzero(graph.code == curves.xlogx.code).tolist()
        if nodes[k].on_nan is OnNan.RAISES
        and bounds[x := nodes[k].operands[0], 0] <= 0.0
        and not (x < len(box) and not integer[x] and box[x, 1] > 0.0 and is_free)
    }
    is_marked = any(node.on_nan is not OnNan.SPREADS for node in nodes)
    if dropped or signed or is_marked or np.isnan(graph.parameter.sum() + graph.weight.sum()):
        return _Rewriter(source, dropped, signed, positive).finish()
    return source


def never_finite(source: Operations) -> bool:
    """Whether a constant that is NaN or infinite makes some output so, whatever the variables."""
    graph = source.graph
    if np.isfinite(graph.parameter).all() and np.isfinite(graph.weight).all():
        return False
    is_nan: list[bool] = []
    is_lost: list[bool] = []
    for node in source.nodes:
        operands = node.operands[:1] if node.code == steps.select.code else spreading_operands(node)
        is_nan.append(_holds_nan(node) or any(is_nan[k] for k in operands))
        keeps = node.code == LINEAR or node.code in _KEEP_INFINITY
        is_infinite = node.code == CONSTANT and math.isinf(node.parameter)
        is_lost.append(is_infinite or (keeps and any(is_lost[k] for k in operands)))
    return any(is_nan[k] or is_lost[k] for k in source.outputs)
