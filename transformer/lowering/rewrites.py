"""Rewrites that only a source tool can make. None of them makes a relaxation looser."""

from __future__ import annotations

from dataclasses import dataclass

from .. import syntax
from ..recursion import recursive
from ..references import Library
from ..syntax import Node
from .builder import Builder

_LOG, _EXP = ("math.log", "numpy.log"), ("math.exp", "numpy.exp")


def rewritten(b: Builder, node: Node) -> Node:
    if node.label == "rewritten" or b.analysis.takes_objects or b.is_constant(node):
        return node
    if node.kind == "call":
        return _arrhenius(b, node) or node
    if node.operators[0] in ("+", "-"):
        return _collected(b, node) or node
    return _merged_factors(b, node) or node


def library_call(origin: Node, dotted: str, arguments: list[Node]) -> Node:
    """A call of a library function, whatever the user has imported."""
    return syntax.call(
        origin, syntax.make("library", origin, pieces=[dotted], label=dotted), arguments
    )


def _argument_of(b: Builder, node: Node, names: tuple[str, ...]) -> Node | None:
    if node.kind == "call" and len(node.children) == 2:
        callee = b.reference(node.children[0])
        if isinstance(callee, Library) and callee.dotted in names:
            return None if node.of_kind("starred", "keyword") else node.children[1]
    return None


@dataclass
class _Product:
    """An expression as constants, which multiply or divide, and the factors that are left."""

    negative: bool
    constants: list[tuple[str, Node]]
    factors: list[tuple[str, Node]]

    def coefficient(self, b: Builder, origin: Node) -> Node:
        as_given = len(self.constants) == 1 and self.constants[0][0] == "*" and not self.negative
        size = _multiplied(origin, self.constants if as_given else _as_floats(b, self.constants))
        return syntax.unary(origin, "-", size) if self.negative else size


def _as_floats(b: Builder, constants: list[tuple[str, Node]]) -> list[tuple[str, Node]]:
    """Constants that a rewrite may compute with. They may be lists, or integers that wrap."""

    @recursive
    def is_number(node: Node) -> bool:
        simple = all(part.kind in ("literal", "name", "chain", "unary") for part in node.walk())
        is_number = b.definition.scope.is_number
        return simple and all(name not in b.names.own and is_number(name) for name in node.reads)

    return [
        (
            operator,
            node if is_number(node) else syntax.make("coefficient", node, [node], ["(", ")"]),
        )
        for operator, node in constants
    ]


def _multiplied(origin: Node, parts: list[tuple[str, Node]]) -> Node:
    if not parts or parts[0][0] == "/":
        parts = [("*", syntax.literal(origin, "1")), *parts]
    return syntax.chain(origin, [node for _, node in parts], [op for op, _ in parts[1:]])


@recursive
def _split(b: Builder, node: Node) -> _Product:
    if node.kind == "unary" and node.label == "-":
        inner = _split(b, node.children[0])
        return _Product(not inner.negative, inner.constants, inner.factors)
    product = _Product(False, [], [])
    is_product = node.kind == "chain" and set(node.operators) <= {"*", "/"}
    for operator, factor in (
        zip(("*", *node.operators), node.children) if is_product else [("*", node)]
    ):
        while factor.kind == "unary" and factor.label == "-":
            product.negative, factor = not product.negative, factor.children[0]
        is_number = b.is_constant(factor) and factor.kind not in ("list", "tuple")
        (product.constants if is_number else product.factors).append((operator, factor))
    return product


def _merged_factors(b: Builder, node: Node) -> Node | None:
    """c*x*x as c*x**2, and c*x*log(x) as c*xlogx(x).

    Only the first factors merge: y*x*x is (y*x)*x, and y*x**2 is not tighter at every point.
    """
    if not set(node.operators) <= {"*", "/"}:
        return None
    product = _split(b, node)
    factors = product.factors
    if len(factors) < 2 or "/" in (factors[0][0], factors[1][0]) or not b.is_inert(node):
        return None
    base, count = factors[0][1], 1
    if base.kind == "compare" or (base.kind == "name" and b.fact_of(base.label).boolean):
        return None  # A product of conditions is a condition, and a power is not.
    while count < len(factors) and factors[count][0] == "*" and factors[count][1].key == base.key:
        count += 1
    if count > 1:
        merged = syntax.chain(node, [base, syntax.literal(node, str(count))], ["**"])
    else:
        pairs = [(base, factors[1][1]), (factors[1][1], base)]
        found = [x for x, y in pairs if (inner := _argument_of(b, y, _LOG)) and inner.key == x.key]
        if not found:
            return None
        raises = any(_argument_of(b, y, ("math.log",)) for x, y in pairs if x is found[0])
        dotted = "math.xlogx" if raises else "numpy.xlogx"
        merged, count = library_call(node, dotted, found[:1]), 2
    position = {part: k for k, child in enumerate(node.children) for part in child.walk(False)}
    rest = sorted([*product.constants, *factors[count:]], key=lambda part: position[part[1]])
    before = [part for part in rest if position[part[1]] < position[base]]
    result = _multiplied(node, [*before, ("*", merged), *rest[len(before) :]])
    return syntax.unary(node, "-", result) if product.negative else result


def _arrhenius(b: Builder, node: Node) -> Node | None:
    """exp(c/t), for any constant c."""
    argument = _argument_of(b, node, _EXP)
    if argument is None or not b.is_inert(argument):
        return None
    product = _split(b, argument)
    if len(product.factors) != 1 or product.factors[0][0] != "/":
        return None
    product.negative = not product.negative
    arguments = [product.factors[0][1], product.coefficient(b, node)]
    home = "math" if _argument_of(b, node, ("math.exp",)) else "subtangent"
    return library_call(node, f"{home}.arrhenius", arguments)


@recursive
def _terms(b: Builder, node: Node, outer: _Product) -> list[_Product]:
    """A sum's terms, with constant factors multiplied through inner sums."""
    own = _split(b, node)
    term = _Product(outer.negative != own.negative, outer.constants + own.constants, own.factors)
    if len(own.factors) != 1 or own.factors[0][0] != "*":
        return [term]
    inner = own.factors[0][1]
    if inner.kind != "chain" or inner.operators[0] not in ("+", "-"):
        return [term]
    return [
        part
        for sign, child in zip(("+", *inner.operators), inner.children)
        for part in _terms(b, child, _Product(term.negative != (sign == "-"), term.constants, []))
    ]


def _signed_sum(origin: Node, terms: list[tuple[bool, Node]]) -> Node:
    first = syntax.unary(origin, "-", terms[0][1]) if terms[0][0] else terms[0][1]
    signs = ["-" if negative else "+" for negative, _ in terms[1:]]
    return syntax.chain(origin, [first, *(node for _, node in terms[1:])], signs)


def _collected(b: Builder, node: Node) -> Node | None:
    """3*x - x as (3 - 1)*x. Terms of one sign gain nothing, and may be lists that are joined."""
    groups: dict[object, list[_Product]] = {}
    for k, term in enumerate(_terms(b, node, _Product(False, [], []))):
        groups.setdefault(tuple((op, f.key) for op, f in term.factors) or k, []).append(term)
    opposed = [group for group in groups.values() if len({term.negative for term in group}) > 1]
    if not opposed or not b.is_inert(node):
        return None
    terms = []
    for group in groups.values():
        negative, constants = group[0].negative, _as_floats(b, group[0].constants)
        if len(group) > 1:
            sizes = [
                (term.negative, _multiplied(node, _as_floats(b, term.constants))) for term in group
            ]
            negative, constants = False, [("*", _signed_sum(node, sizes))]
        origin = group[0].factors[0][1] if group[0].factors else node
        terms.append((negative, _multiplied(origin, constants + group[0].factors)))
    total = _signed_sum(node, terms)
    if total.kind != "chain" or total.operators[0] not in ("+", "-"):
        return total
    return syntax.make("chain", node, total.children, total.pieces, "rewritten", total.operators)


def selection(node: Node) -> Node | None:
    """np.select with its two lists written out, as nested calls of np.where."""
    conditions, choices, *rest = [*node.children[1:], node, node][: max(2, len(node.children) - 1)]
    listed = all(
        part.kind in ("list", "tuple") and not part.of_kind("starred")
        for part in (conditions, choices)
    )
    if not listed or len(conditions.children) != len(choices.children) or len(rest) > 1:
        return None
    result = (
        (rest[0].children[0] if rest[0].kind == "keyword" else rest[0])
        if rest
        else syntax.literal(node, "0")
    )
    for pair in reversed(list(zip(conditions.children, choices.children))):
        result = library_call(node, "numpy.where", [*pair, result])
    return result
