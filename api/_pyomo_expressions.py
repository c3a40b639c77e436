"""Record Pyomo's expressions, through the same steps as generated code."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import expr as kinds
from pyomo.core import value
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor, identify_variables

from .operations.graph import Operations
from .operations.recording import Recorder
from .operations.simplifying import with_long_sums
from .runtime.cells import primitives
from .runtime.cells.values import Value
from .runtime.errors import UnsupportedCode, printable
from .runtime.rules.planes import EVERYTHING

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **primitives.ELEMENTALS,
    "abs": primitives.ELEMENTALS["absolute"],
    "floor": primitives.floor,
    "ceil": primitives.ceil,
}


def _listed(fold: Callable[..., Any]) -> Callable[..., Any]:
    return lambda tape, *operands: fold(tape, list(operands), None)


#: A subclass comes before its base.
_STEPS: list[tuple[type, Callable[..., Any]]] = [
    (kinds.SumExpression, _listed(primitives.sum_along)),
    (kinds.ProductExpression, primitives.mul),
    (kinds.DivisionExpression, primitives.div),
    (kinds.PowExpression, primitives.power),
    (kinds.NegationExpression, primitives.neg),
    (kinds.MaxExpression, _listed(primitives.amax)),
    (kinds.MinExpression, _listed(primitives.amin)),
    (kinds.Expr_ifExpression, primitives.where),
    (kinds.EqualityExpression, primitives.equal),
]


def free_variables(expressions: Iterable[Any]) -> list[Any]:
    found = ComponentMap()
    for expression in expressions:
        found.update((variable, None) for variable in identify_variables(expression, False))
    return list(found)


class _Walker(StreamBasedExpressionVisitor):  # type: ignore[misc]
    """Its methods have the names that Pyomo calls."""

    def __init__(self, variables: Sequence[Any]) -> None:
        super().__init__()
        self.tape = Recorder(len(variables), every_place=False)
        self.variables = ComponentMap((x, Value(EVERYTHING, k)) for k, x in enumerate(variables))

    def initializeWalker(self, root: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, root, 0)

    def beforeChild(self, node: Any, child: Any, position: int) -> tuple[bool, Any]:
        if type(child) in kinds.native_types or not child.is_potentially_variable():
            return False, float(value(child))
        if child.is_expression_type():
            return True, None
        return False, float(value(child)) if child.is_fixed() else self.variables[child]

    def acceptChildResult(self, node: Any, operands: list[Any], result: Any, position: int) -> Any:
        """An arm of a choice need be defined only where it is taken."""
        operands.append(result if type(result) is Value else float(result))
        if isinstance(node, kinds.Expr_ifExpression):
            if position == 0:
                operands[0] = primitives.not_equal(self.tape, operands[0], 0.0)
            else:
                self.tape.leave()
            if position < 2:
                self.tape.enter(operands[:1], position == 0)
        return operands

    def exitNode(self, node: Any, operands: list[Any]) -> Any:
        tape = self.tape
        if node.is_named_expression_type():
            return operands[0]
        if isinstance(node, kinds.InequalityExpression | kinds.RangedExpression):
            strict = node.strict if len(operands) > 2 else [node.strict]
            tests = [
                (primitives.less if is_strict else primitives.less_equal)(tape, low, high)
                for is_strict, low, high in zip(strict, operands, operands[1:])
            ]
            return primitives.amin(tape, tests, None)
        if isinstance(node, kinds.UnaryFunctionExpression) and node.getname() in _FUNCTIONS:
            return _FUNCTIONS[node.getname()](tape, *operands)
        for kind, step in _STEPS:
            if isinstance(node, kind):
                return step(tape, *operands) if operands else 0.0
        raise UnsupportedCode(
            printable(f"`{node.getname()}`, a {type(node).__name__}, cannot be relaxed"),
            "Write it with Pyomo's own arithmetic and functions.",
        )


def recorded(expressions: Sequence[Any], variables: Sequence[Any]) -> Operations:
    """A list with an output for each expression. Fixed variables and parameters are constants."""
    walker = _Walker(variables)
    outputs = [walker.tape.node(walker.walk_expression(own)) for own in expressions]
    return with_long_sums(walker.tape.builder.finish(outputs))
