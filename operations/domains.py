"""Make a list undefined just where the user's function is.

A recorded list is undefined wherever one operation leaves its domain. The function may still have
a value there: a negative base has whole powers, and NumPy gives a NaN or an infinity that later
code can make a number again. These cases are written out here as conditions.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..runtime.errors import UnsupportedCode
from ..runtime.rules import arithmetic, curves, discontinuous, pairs
from ..runtime.rules.floats import HUGE, INF
from ..runtime.rules.registry import RULES
from ..runtime.tapes import OnNan
from .graph import CONSTANT, LINEAR, NO_GUARD, ListBuilder, Node, Operations
from .intervals import SELECT, VARIABLE_POWER, may_be_undefined, ranges_on
from .logic import TRUE, Logic
from .observing import keeping_operands, may_turn_finite, spreading_operands, surely_observed
from .problem import Problem

_DIV, _POWER, _XLOGX = arithmetic.div.code, curves.power.code, curves.xlogx.code
_QUOTIENTS = (_DIV, arithmetic.reciprocal.code, curves.arrhenius.code)
_LOGARITHMS = tuple(rule.code for rule in (curves.log, curves.log2, curves.log10, curves.log1p))
WITH_LOGARITHMIC_POLES = (*_LOGARITHMS, curves.atanh.code)
#: These give -0.0 at -0.0, and whenever they give 0 for a negative argument.
_KEEP_SIGN = {
    rule.code
    for rule in (
        curves.sin, curves.tan, curves.asin, curves.atan, curves.sinh, curves.tanh, curves.asinh,
        curves.atanh, curves.sqrt, curves.cbrt, curves.expm1, curves.log1p, curves.erf,
        discontinuous.round_up, discontinuous.round_down, discontinuous.round_even,
    )
}  # fmt: skip
_MUL, _EXTREMA = arithmetic.mul.code, (pairs.maximum.code, pairs.minimum.code)
_PERIODIC = (curves.sin.code, curves.cos.code, curves.tan.code)


@dataclass(frozen=True)
class Plan:
    """The nodes that are rewritten, by what they need."""

    #: outside its domain it gives a NaN that may be dropped
    dropped: set[int] = field(default_factory=set)
    #: at its pole it gives an infinity that may turn finite
    infinite: set[int] = field(default_factory=set)
    #: an infinite constant that never turns finite, and so is as good as NaN
    lost: set[int] = field(default_factory=set)
    #: an infinite operand may give a NaN that is dropped, as in inf - inf or sin(inf)
    indeterminate: set[int] = field(default_factory=set)
    #: a power whose base may be negative
    signed: set[int] = field(default_factory=set)
    #: an x*log(x) that has no value at 0
    positive: set[int] = field(default_factory=set)


def _holds_nan(node: Node) -> bool:
    return math.isnan(node.parameter) or any(map(math.isnan, node.weights))


def _divides(node: Node) -> bool:
    """Whether it has a pole at which Python's floats raise, and only NumPy's go on."""
    is_negative_power = node.code == _POWER and node.parameter < 0.0
    return is_negative_power or node.code in (*_QUOTIENTS, VARIABLE_POWER)


class Rewriter:
    """Copies a list, and keeps for each node the condition that it is a number."""

    def __init__(self, source: Operations, plan: Plan) -> None:
        self.source, self.plan = source, plan
        self.builder = ListBuilder(source.variables)
        self.logic = Logic(self.builder)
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
            self.builder.rule(discontinuous.require.code, [condition], 1.0, guard)

    def _is_lost(self, k: int, node: Node) -> bool:
        return _holds_nan(node) or k in self.plan.lost

    def _counted_where(self, guard: int, *conditions: int) -> int:
        return self.logic.all(guard, *conditions)

    def _refuse_sorting(self, numbers: list[int]) -> None:
        raise UnsupportedCode(
            "`sorted` may meet a NaN within these bounds, and its order is then arbitrary",
            "Use np.sort, or keep the values inside their domains.",
            self.builder.place,
        )

    def _rewritten(self, k: int, node: Node) -> tuple[int, int]:
        logic, plan, operands = self.logic, self.plan, [self.new[j] for j in node.operands]
        numbers = [self.is_number[j] for j in node.operands]
        if self._is_lost(k, node):
            return logic.false, logic.false
        if node.code == SELECT:
            is_number = logic.all(numbers[0], logic.chosen(operands[0], *numbers[1:]))
            if logic.false in numbers[1:]:
                return operands[2 if numbers[1] == logic.false else 1], is_number
            return logic.select(*operands), is_number
        inside = self._inside(k, node, operands) if k in plan.dropped else TRUE
        if k in plan.indeterminate:
            inside = logic.all(inside, logic.negated(self._indeterminate(node, operands)))
        off_pole = self._off_pole(node, operands) if k in plan.infinite else TRUE
        guard = TRUE if node.guard == NO_GUARD else self.new[node.guard]
        if node.has_domain:
            guard = self._counted_where(guard, *numbers, inside, off_pole)
        if k in plan.positive:
            self.builder.rule(curves.log.code, operands, guard=guard)
        if k in plan.signed:
            value = self._signed_power(operands[0], operands[1], guard)
        else:
            value = self.builder.add(Node(node.code, tuple(operands), *node[2:4], guard))
        if k in plan.infinite:
            value = logic.select(off_pole, value, self._at_pole(node))
        if set(numbers) <= {TRUE} or spreading_operands(node) == node.operands:
            return value, logic.all(inside, *numbers)
        return self._dropping(node, value, operands, numbers, inside)

    def _dropping(
        self, node: Node, value: int, operands: list[int], numbers: list[int], inside: int
    ) -> tuple[int, int]:
        """An operation that can give a number where an operand is NaN."""
        logic = self.logic
        if node.code == discontinuous.heaviside.code:
            is_unequal = self.source.nodes[node.operands[0]].code == curves.absolute.code
            if is_unequal or node.on_nan is OnNan.HOLDS:
                return logic.node(logic.either(value, logic.negated(numbers[0]))), TRUE
            return logic.node(logic.all(value, numbers[0])), TRUE
        if len(operands) == 1:
            return self.builder.constant(1.0), TRUE
        if node.code == VARIABLE_POWER:
            one = self.builder.constant(1.0)
            excess = self.builder.linear([(operands[0], 1.0), (one, -1.0)])
            is_one = logic.either(
                logic.all(numbers[0], logic.negated(logic.nonzero(excess))),
                logic.all(numbers[1], logic.negated(logic.nonzero(operands[1]))),
            )
            is_number = logic.either(is_one, logic.all(inside, *numbers))
            return logic.select(logic.all(*numbers), value, one), is_number
        if node.on_nan is OnNan.UNKNOWN:
            self._refuse_sorting(numbers)
        value = logic.select(numbers[1], value, operands[0])
        if node.on_nan is OnNan.SKIPS_SECOND:
            return value, numbers[0]
        return logic.select(numbers[0], value, operands[1]), logic.either(*numbers)

    def _inside(self, k: int, node: Node, operands: list[int]) -> int:
        """Where an operation gives a number, or an infinity that is followed further."""
        logic, x, code = self.logic, operands[0], node.code
        off_pole = TRUE if k in self.plan.infinite else self._off_pole(node, operands)
        if code == VARIABLE_POWER:
            is_real = logic.either(logic.beyond(x, 0.0, 1.0, True), logic.is_integer(operands[1]))
            return logic.all(is_real, off_pole)
        if code == _DIV and off_pole == TRUE:
            return logic.either(*map(logic.nonzero, operands))
        if code in _QUOTIENTS or (code == _POWER and node.parameter % 1 == 0):
            return off_pole
        if code == pairs.lmtd.code:
            return logic.all(*(logic.beyond(j, 0.0, 1.0, True) for j in operands))
        shape = RULES[code].shape
        assert shape is not None
        is_closed = node.on_nan is not OnNan.ALSO_AT_ZERO
        # An open end is one float short of a whole number.
        ends = zip(shape(0.0, INF, node.parameter)[:2], (1.0, -1.0))
        within = [
            logic.beyond(x, round(end), side, is_closed) for end, side in ends if abs(end) < INF
        ]
        return logic.all(off_pole, *within)

    def _indeterminate(self, node: Node, operands: list[int]) -> int:
        """Where infinite operands give NaN. The largest float stands for infinity."""
        logic = self.logic
        sides = [[logic.beyond(x, s * HUGE, s, True) for s in (1.0, -1.0)] for x in operands]
        infinite = [logic.either(*pair) for pair in sides]
        if node.code == LINEAR:
            up = down = logic.false
            for (above, below), is_infinite, weight in zip(sides, infinite, node.weights):
                up = logic.either(up, above if weight > 0 else below if weight else is_infinite)
                down = logic.either(down, below if weight > 0 else above if weight else is_infinite)
            return logic.all(up, down)
        if node.code == _MUL:
            zeros = [logic.negated(logic.nonzero(x)) for x in reversed(operands)]
            return logic.either(*map(logic.all, infinite, zeros))
        return logic.all(*infinite)

    def _off_pole(self, node: Node, operands: list[int]) -> int:
        logic, x = self.logic, operands[0]
        if node.code == VARIABLE_POWER:
            return logic.either(logic.nonzero(x), logic.beyond(operands[1], 0.0, 1.0, True))
        if node.code == curves.atanh.code:
            return logic.unequal(logic.apply(curves.absolute, x), 1.0)
        if node.code in _LOGARITHMS:
            return logic.unequal(x, -float(node.code == curves.log1p.code))
        return logic.nonzero(operands[-1]) if _divides(node) else TRUE

    def _at_pole(self, node: Node) -> int:
        logic, constant = self.logic, self.builder.constant
        if node.code in _LOGARITHMS:
            return constant(-INF)
        is_even = node.code == VARIABLE_POWER or (node.code == _POWER and node.parameter % 2 != 1)
        is_negative = logic.false
        for operand in () if is_even else node.operands:
            is_negative = logic.differ(is_negative, self._sign_bit(operand))
        if node.code == curves.arrhenius.code:  # exp(-k/t)
            grows = is_negative if node.parameter > 0.0 else logic.negated(is_negative)
            return logic.select(grows, constant(INF), constant(0.0))
        return logic.select(is_negative, constant(-INF), constant(INF))

    def _sign_bit(self, k: int, depth: int = 6) -> int:
        """Whether a value is negative, or is the -0.0 that a product with 0 can give."""
        logic, node = self.logic, self.source.nodes[k]
        is_odd = node.code in _KEEP_SIGN or (node.code == _POWER and node.parameter % 2 == 1)
        is_scaled = len(node.weights) == 1 or node.code == arithmetic.divide_by.code
        if node.code == CONSTANT:
            return TRUE if math.copysign(1.0, node.parameter) < 0.0 else logic.false
        if depth and (node.code == SELECT or node.code in _EXTREMA):
            bits = [self._sign_bit(operand, depth - 1) for operand in node.operands[-2:]]
            return logic.chosen(self._takes_first(node), *bits)
        if not depth or not (is_odd or is_scaled or node.code in (_MUL, _DIV)):
            return logic.beyond(self.new[k], 0.0, -1.0, False)
        bit = TRUE if is_scaled and (node.weights or [node.parameter])[0] < 0.0 else logic.false
        for operand in node.operands:
            bit = logic.differ(bit, self._sign_bit(operand, depth - 1))
        return bit

    def _takes_first(self, node: Node) -> int:
        """Of two equal operands, the built-in `max` gives the first and NumPy's the second."""
        first, second, *_ = (self.new[k] for k in node.operands)
        if node.code == SELECT:
            return first
        lead = self.builder.linear([(first, 1.0), (second, -1.0)])
        side = 1.0 if node.code == pairs.maximum.code else -1.0
        return self.logic.beyond(lead, 0.0, side, node.on_nan is OnNan.SKIPS_SECOND)

    def _signed_power(self, x: int, y: int, guard: int) -> int:
        """x**y is |x|**y with a sign. A negative x needs a whole y."""
        logic, linear = self.logic, self.builder.linear
        is_negative = logic.beyond(x, 0.0, -1.0, False)
        self._require(logic.is_integer(y), logic.all(guard, is_negative))
        size = self.builder.rule(VARIABLE_POWER, [logic.apply(curves.absolute, x), y], guard=guard)
        rounded = logic.apply(discontinuous.round_down, y)
        half = logic.apply(discontinuous.round_down, linear([(rounded, 0.5)]))
        is_odd = logic.apply(discontinuous.heaviside, linear([(rounded, 1.0), (half, -2.0)]))
        return logic.select(logic.all(is_negative, is_odd), linear([(size, -1.0)]), size)


def indeterminate_nodes(nodes: Sequence[Node], origins: set[int]) -> list[int]:
    """The nodes that an infinity from these origins may turn into NaN."""
    infinite, found = set(origins), []
    for k in range(min(origins, default=len(nodes)), len(nodes)):
        node = nodes[k]
        count = sum(operand in infinite for operand in node.operands)
        needed = 2 if node.code == _DIV or (node.code == LINEAR and all(node.weights)) else 1
        if count >= needed and node.code in (LINEAR, _MUL, _DIV, *_PERIODIC):
            found.append(k)
        if count and node.code not in (discontinuous.heaviside.code, *_PERIODIC):
            infinite.add(k)
    return found


def _plan(problem: Problem) -> Plan:
    source, box = problem.operations, problem.box
    graph, nodes = source.graph, source.nodes
    bounds = ranges_on(graph, box)

    def reaches_zero(k: int) -> bool:
        is_product = nodes[k].code == _XLOGX and nodes[k].on_nan is not OnNan.SPREADS
        return is_product and bool(bounds[nodes[k].operands[0], 0] <= 0.0)

    def may_fail(k: int) -> bool:
        return may_be_undefined(graph, k, bounds) or reaches_zero(k)

    plan = Plan()
    quiet = [k for k, node in enumerate(nodes) if problem.drops_nan and node.gives_nan]
    endless = np.flatnonzero(np.isinf(graph.parameter) & (graph.code == CONSTANT)).tolist()
    powers = np.flatnonzero(graph.code == VARIABLE_POWER).tolist()
    signed = {k for k in powers if bounds[nodes[k].operands[0], 0] < 0.0}
    is_bounded = np.isfinite(bounds[:, 0]) & np.isfinite(bounds[:, 1])
    overflows = [
        k
        for k in np.flatnonzero(~is_bounded & (graph.code >= 0) & problem.drops_nan).tolist()
        if is_bounded[list(nodes[k].operands)].all() and not may_fail(k)
    ]
    if endless or signed or overflows or any(map(may_fail, quiet)):
        observed, absorbed = surely_observed(source), may_turn_finite(source)
        plan.lost.update(k for k in endless if not absorbed[k])
        poles = [k for k in quiet if _divides(nodes[k]) or nodes[k].code in WITH_LOGARITHMIC_POLES]
        infinite = {k for k in poles if absorbed[k] or nodes[k].code == curves.arrhenius.code}
        dropped = {k for k in quiet if not observed[k]}
        poles = list(filter(may_fail, infinite))
        indeterminate = indeterminate_nodes(nodes, {*endless, *overflows, *poles} - plan.lost)
        plan.indeterminate.update(k for k in indeterminate if not observed[k])
        # The ranges say nothing about what follows a dropped NaN, or a power's negative base.
        sources = signed | plan.indeterminate | set(filter(may_fail, infinite | dropped))
        follows = [False] * len(nodes)
        for k in range(min(sources, default=len(nodes)), len(nodes)):
            follows[k] = k in sources or any(follows[j] for j in nodes[k].operands)
        plan.infinite.update(k for k in infinite if follows[k])
        plan.dropped.update(k for k in dropped if follows[k])
        bounds[follows] = -INF, INF
    plan.signed.update(k for k in powers if bounds[nodes[k].operands[0], 0] < 0.0)
    for k in filter(reaches_zero, np.flatnonzero(graph.code == _XLOGX).tolist()):
        x = nodes[k].operands[0]  # A free real variable can come as close to 0 as it likes.
        if x >= len(box) or problem.integer[x] or box[x, 1] <= 0.0 or len(problem.ranges):
            plan.positive.add(k)
    return plan


def with_true_domains(problem: Problem) -> tuple[Operations, Operations]:
    """A list that covers the problem's functions on its box, and one for the possible answers.

    The second has no value at a division by zero that only NumPy's floats survive, unless the code
    asks whether a value is finite. Such a point would fail a caller who passes Python's floats.
    """
    source, plan = problem.operations, _plan(problem)
    is_marked = any(node.on_nan is not OnNan.SPREADS or _holds_nan(node) for node in source.nodes)
    if plan == Plan() and not is_marked:
        return source, source
    covering = Rewriter(source, plan).finish()
    divisions = {k for k in plan.infinite if _divides(source.nodes[k])}
    asks = any(node.on_nan is OnNan.HOLDS or abs(node.parameter) == HUGE for node in source.nodes)
    if asks or not divisions:
        return covering, covering
    strict = replace(plan, infinite=plan.infinite - divisions, dropped=plan.dropped - divisions)
    return covering, Rewriter(source, strict).finish()


def never_finite(source: Operations) -> bool:
    """Whether a constant that is NaN or infinite makes some output so, whatever the variables."""
    graph = source.graph
    if np.isfinite(graph.parameter).all() and np.isfinite(graph.weight).all():
        return False
    is_nan: list[bool] = []
    is_lost: list[bool] = []
    for node in source.nodes:
        operands = node.operands[:1] if node.code == SELECT else spreading_operands(node)
        is_nan.append(_holds_nan(node) or any(is_nan[k] for k in operands))
        is_infinite = node.code == CONSTANT and math.isinf(node.parameter)
        is_lost.append(is_infinite or any(is_lost[k] for k in keeping_operands(node)))
    return any(is_nan[k] or is_lost[k] for k in source.outputs)
