"""Which values surely reach an output. Only there does a NaN leave the function with no value."""

from __future__ import annotations

from ..runtime.rules import arithmetic, curves, discontinuous, pairs
from ..runtime.tapes import OnNan
from .graph import CONSTANT, LINEAR, NO_GUARD, Node, Operations

#: conditions that hold together, each a node and its truth value
Case = frozenset[tuple[int, bool]]
_ALWAYS: list[Case] = [frozenset()]
#: To forget a case is safe: the value then counts as one that may be dropped.
_MOST_CASES, _LONGEST_CASE = 4, 16
#: An infinite operand of these gives infinity or NaN.
_KEEP_INFINITY = {LINEAR} | {
    rule.code
    for rule in (
        arithmetic.mul, arithmetic.divide_by, arithmetic.square, curves.absolute, curves.sqrt,
        curves.cbrt, curves.log, curves.log2, curves.log10, curves.log1p, curves.xlogx, curves.sin,
        curves.cos, curves.tan, curves.asin, curves.acos, curves.sinh, curves.cosh, curves.asinh,
        curves.acosh, curves.atanh, pairs.hypot, discontinuous.round_down,
        discontinuous.round_up, discontinuous.round_even,
    )
}  # fmt: skip


def _case(source: Operations, condition: int, holds: bool) -> Case:
    """A condition, with its `and`, `or` and `not` taken apart as far as they go."""
    found: set[tuple[int, bool]] = set()
    pending = [(condition, holds)]
    while pending and len(found) <= _LONGEST_CASE:
        k, holds = pending.pop()
        node = source.nodes[k]
        if node.code == (pairs.minimum if holds else pairs.maximum).code:
            pending += [(operand, holds) for operand in node.operands]
        elif _is_negation(source, node):
            pending.append((node.operands[1], not holds))
        else:
            found.add((k, holds))
    return frozenset([*found, *pending])


def _is_negation(source: Operations, node: Node) -> bool:
    first = source.nodes[node.operands[0]] if node.operands else node
    is_one = first.code == CONSTANT and first.parameter == 1.0
    return node.code == LINEAR and node.weights == (1.0, -1.0) and is_one


def _joined(cases: list[Case], more: list[Case]) -> list[Case]:
    if _ALWAYS in (cases, more) or not cases:
        return _ALWAYS if cases == _ALWAYS else more
    cases = cases.copy()
    for case in more:
        for other in cases:
            differing = case ^ other
            if len(differing) == 2 and len({k for k, _ in differing}) == 1:  # in both arms
                case &= other
        if not any(other <= case for other in cases):
            cases = [other for other in cases if not case <= other] + [case]
    return sorted(cases, key=len)[:_MOST_CASES]


def spreading_operands(node: Node) -> tuple[int, ...]:
    """The operands whose NaN always makes the result NaN."""
    if node.code in (pairs.maximum.code, pairs.minimum.code):
        count = {OnNan.SKIPS_SECOND: 1, OnNan.SKIPS_EITHER: 0, OnNan.UNKNOWN: 0}.get(node.on_nan, 2)
        return node.operands[:count]
    is_comparison = node.code == discontinuous.heaviside.code and node.parameter in (0.0, 1.0)
    is_one = (node.code, node.parameter) in ((curves.power.code, 0), (curves.exponential.code, 1))
    may_be_one = node.code == pairs.variable_power.code  # as NaN**0 and 1**NaN are
    return () if is_comparison or is_one or may_be_one else node.operands


def keeping_operands(node: Node) -> tuple[int, ...]:
    """The operands whose infinity never gives a finite result."""
    if node.code in _KEEP_INFINITY or (node.code == curves.power.code and node.parameter > 0.0):
        return node.operands
    return node.operands[: node.code == arithmetic.div.code]


def may_turn_finite(source: Operations) -> list[bool]:
    """For each node, whether an infinity there can be made a number again, as by exp or min."""
    absorbed = [False] * len(source.nodes)
    for k in range(len(absorbed) - 1, source.variables - 1, -1):
        node = source.nodes[k]
        kept = (
            node.operands[1:] if node.code == discontinuous.select.code else keeping_operands(node)
        )
        for operand in node.operands:
            absorbed[operand] |= absorbed[k] or operand not in kept
    return absorbed


def surely_observed(source: Operations) -> list[bool]:
    """For each node, whether its NaN reaches an output wherever its guard holds."""
    cases: list[list[Case]] = [[] for _ in source.nodes]
    for k in source.outputs:
        cases[k] = _ALWAYS
    observed = [False] * len(cases)
    for k in range(len(cases) - 1, source.variables - 1, -1):
        node = source.nodes[k]
        guard = _ALWAYS[0] if node.guard == NO_GUARD else _case(source, node.guard, True)
        own = [guard] if node.code == discontinuous.require.code else cases[k]
        observed[k] = any(case <= guard for case in own)
        operands = spreading_operands(node)
        for position, operand in enumerate(operands if own else ()):
            passed = own
            if node.code == discontinuous.select.code and position:
                arm = _case(source, node.operands[0], position == 1)
                passed = [case | arm for case in own if len(case | arm) <= _LONGEST_CASE]
            cases[operand] = _joined(cases[operand], passed)
    return observed
