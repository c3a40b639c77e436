"""The conditions of a minimum, as a system of equations.

They are Fritz John's, which need no assumption on the constraints, and whose multipliers are
bounded. The objective's multiplier is 1 less those of the inequalities and the squares of those of
the equalities. A bound needs none: z is stationary if the median of z - upper, the gradient and
z - lower is 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from ...runtime.errors import UnsupportedCode
from ...runtime.rules import arithmetic, curves, discontinuous, pairs, piecewise
from ...runtime.rules.registry import RULES, Rule
from ..graph import CONSTANT, LINEAR, ListBuilder, Node, Operations
from ..smoothing import smoothed
from ..terms import Term

_SQRT, _SQUARE, _RECIPROCAL = curves.sqrt, arithmetic.square, arithmetic.reciprocal
#: Their domains end at poles, where no minimum lies.
_POLES = {
    rule.code
    for rule in (arithmetic.div, _RECIPROCAL, curves.log, curves.log2, curves.log10, curves.log1p)
}


def _step(x: Term) -> Term:
    return x.apply(discontinuous.heaviside, parameter=0.5)


def _power(x: Term, exponent: float) -> Term | float:
    if exponent in (0.0, 1.0):
        return x if exponent else 1.0
    return x.apply(_SQUARE) if exponent == 2.0 else x.apply(curves.power, parameter=exponent)


def _bell(x: Term) -> Term:
    return 2.0 / math.sqrt(math.pi) * (-x.apply(_SQUARE)).apply(curves.exp)


#: For a function of one value: its slope, from its argument, its value and its parameter.
_SLOPES: dict[Rule, Callable[[Term, Term, float], Any]] = {
    arithmetic.divide_by: lambda x, y, p: 1.0 / p,
    _SQUARE: lambda x, y, p: 2.0 * x,
    _RECIPROCAL: lambda x, y, p: -y.apply(_SQUARE),
    curves.exp: lambda x, y, p: y,
    curves.expm1: lambda x, y, p: x.apply(curves.exp),
    curves.exponential: lambda x, y, p: math.log(p) * y,
    curves.log: lambda x, y, p: x.apply(_RECIPROCAL),
    curves.log2: lambda x, y, p: 1.0 / math.log(2.0) * x.apply(_RECIPROCAL),
    curves.log10: lambda x, y, p: 1.0 / math.log(10.0) * x.apply(_RECIPROCAL),
    curves.log1p: lambda x, y, p: (1.0 + x).apply(_RECIPROCAL),
    _SQRT: lambda x, y, p: 0.5 * y.apply(_RECIPROCAL),
    curves.cbrt: lambda x, y, p: (3.0 * y.apply(_SQUARE)).apply(_RECIPROCAL),
    curves.absolute: lambda x, y, p: 2.0 * _step(x) - 1.0,
    curves.relu: lambda x, y, p: _step(x),
    curves.xlogx: lambda x, y, p: x.apply(curves.log) + 1.0,
    curves.asin: lambda x, y, p: (1.0 - x.apply(_SQUARE)).apply(_SQRT).apply(_RECIPROCAL),
    curves.acos: lambda x, y, p: -(1.0 - x.apply(_SQUARE)).apply(_SQRT).apply(_RECIPROCAL),
    curves.atan: lambda x, y, p: (1.0 + x.apply(_SQUARE)).apply(_RECIPROCAL),
    curves.sinh: lambda x, y, p: x.apply(curves.cosh),
    curves.cosh: lambda x, y, p: x.apply(curves.sinh),
    curves.tanh: lambda x, y, p: 1.0 - y.apply(_SQUARE),
    curves.asinh: lambda x, y, p: (1.0 + x.apply(_SQUARE)).apply(_SQRT).apply(_RECIPROCAL),
    curves.acosh: lambda x, y, p: (x.apply(_SQUARE) - 1.0).apply(_SQRT).apply(_RECIPROCAL),
    curves.atanh: lambda x, y, p: (1.0 - x.apply(_SQUARE)).apply(_RECIPROCAL),
    curves.erf: lambda x, y, p: _bell(x),
    curves.erfc: lambda x, y, p: -_bell(x),
    curves.sigmoid: lambda x, y, p: 0.25 - (y - 0.5).apply(_SQUARE),
    curves.softplus: lambda x, y, p: x.apply(curves.sigmoid),
    curves.power: lambda x, y, p: p and p * _power(x, p - 1.0),
    curves.arrhenius: lambda x, y, p: p * (y / x.apply(_SQUARE)),
    curves.tan: lambda x, y, p: 1.0 + y.apply(_SQUARE),
    curves.sin: lambda x, y, p: x.apply(curves.cos),
    curves.cos: lambda x, y, p: -x.apply(curves.sin),
    piecewise.interpolant: lambda x, y, p: x.apply(
        piecewise.interpolant, parameter=piecewise.slope_table(p)
    ),
}
#: The same in each operand of the others.
_PARTIALS: dict[Rule, Callable[..., Sequence[Any]]] = {
    arithmetic.mul: lambda y, a, b: (b, a),
    arithmetic.div: lambda y, a, b: (b.apply(_RECIPROCAL), -(a / b.apply(_SQUARE))),
    pairs.maximum: lambda y, a, b: (_step(a - b), 1.0 - _step(a - b)),
    pairs.minimum: lambda y, a, b: (1.0 - _step(a - b), _step(a - b)),
    arithmetic.meet: lambda y, a, b: (1.0, 0.0),
    pairs.hypot: lambda y, a, b: (a / y, b / y),
    pairs.logaddexp: lambda y, a, b: ((a - b).apply(curves.sigmoid), (b - a).apply(curves.sigmoid)),
    pairs.variable_power: lambda y, a, b: (
        b * a.apply(pairs.variable_power, b - 1.0),
        y * a.apply(curves.log),
    ),
    discontinuous.select: lambda y, c, a, b: (0.0, c, 1.0 - c),
}


def _partials(node: Node, value: Term, operands: list[Term]) -> Sequence[Any]:
    if node.code == LINEAR:
        return node.weights
    rule = RULES[node.code]
    if rule in _SLOPES:
        return [_SLOPES[rule](operands[0], value, node.parameter)]
    if rule in _PARTIALS:
        return _PARTIALS[rule](value, *operands)
    if rule.family == "step":
        return [0.0]
    what = {"solve": "another solve", "curve": "an elemental that is not built in"}
    raise UnsupportedCode(
        "`argmin` needs a formula for the gradient, and has none for "
        + what.get(rule.family, rule.name),
        "Write that part with other operations, or make it a constraint on a further unknown.",
    )


def _varying(nodes: Sequence[Node], size: int) -> list[bool]:
    """Which nodes depend on the first variables."""
    varies = [k < size for k in range(len(nodes))]
    for k, node in enumerate(nodes):
        varies[k] |= any(varies[j] for j in node.sources)
    return varies


def gradient_of(builder: ListBuilder, seeds: list[tuple[int, Any]], size: int) -> list[Term]:
    """That of a sum of nodes with these weights. The formulas have no domains of their own."""
    nodes, never = list(builder.nodes), builder.constant(0.0)
    varies, zero = _varying(nodes, size), Term(builder, never, never)
    bars: dict[int, Any] = {}
    for k, weight in seeds:
        bars[k] = bars[k] + weight if k in bars else weight
    for k in range(len(nodes) - 1, size - 1, -1):
        if varies[k] and k in bars:
            value, *operands = (Term(builder, j, never) for j in (k, *nodes[k].operands))
            for j, partial in zip(nodes[k].operands, _partials(nodes[k], value, operands)):
                share = bars[k] * partial if varies[j] else 0.0
                bars[j] = bars[j] + share if j in bars else share
    return [zero + bars.get(k, 0.0) for k in range(size)]


def edges_of(problem: Operations, size: int) -> list[int] | None:
    """The nodes at whose domain's edge a minimum may lie; or None if it may lie at a jump."""
    own = [
        (k, node)
        for (k, node), varies in zip(enumerate(problem.nodes), _varying(problem.nodes, size))
        if varies
    ]
    if any(node.jumps and node.code != discontinuous.select.code for _, node in own):
        return None
    is_pole = [
        node.code in _POLES or (node.code == curves.power.code and node.parameter < 0)
        for _, node in own
    ]
    return [k for (k, node), pole in zip(own, is_pole) if node.has_domain and not pole]


def conditions(recorded: Operations, size: int, equalities: int) -> tuple[Operations, Operations]:
    """The system, and the problem on the same variables: the unknowns, multipliers and parameters.

    The outputs of `recorded` are the objective, the equalities, what must be at least 0, the lower
    bounds and the upper bounds.
    """
    recorded = smoothed(recorded, True)
    count = len(recorded.outputs) - 1 - 2 * size
    builder = ListBuilder(recorded.variables + count)
    variables, plain = (
        [*range(size), *range(size + count, builder.variables)],
        ListBuilder(builder.variables),
    )
    problem = plain.finish(plain.include(recorded, variables)[: 1 + count])
    # A pole may lie on a bound, where only the gradient's sign counts. So no domain is checked.
    outputs = builder.include(recorded, variables, builder.constant(0.0))
    (objective, *rows), ends = outputs[: 1 + count], outputs[1 + count :]
    multipliers = [Term(builder, size + k) for k in range(count)]
    shares = [m.apply(_SQUARE) if k < equalities else m for k, m in enumerate(multipliers)]
    weight: Any = 1.0 - sum(shares)
    if count:
        weight.apply(discontinuous.require)
    seeds = [(objective, weight), *((row, -m) for row, m in zip(rows, multipliers))]
    equations = []
    for k, slope in enumerate(gradient_of(builder, seeds, size)):
        for rule, end in ((pairs.minimum, ends[k]), (pairs.maximum, ends[size + k])):
            if not (
                builder.nodes[end].code == CONSTANT and math.isinf(builder.nodes[end].parameter)
            ):
                slope = slope.apply(rule, Term(builder, k) - Term(builder, end))
        equations.append(slope.node)
    equations += rows[:equalities]
    equations += [
        m.apply(pairs.minimum, Term(builder, row)).node
        for m, row in list(zip(multipliers, rows))[equalities:]
    ]
    return builder.finish(equations), problem
