"""Expressions of generated code. They are nodes like the user's, but stand nowhere in a file."""

from __future__ import annotations

from collections.abc import Sequence

from ..runtime.errors import Place
from .recursion import recursive
from .syntax import PRIMARY, Node, Traits

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "@": 2, "//": 2, "%": 2}
#: Python's compiler recurses once for each term of a sum, so longer ones are written as calls.
LONGEST_CHAIN = 400


def node(kind: str, form: str, *children: Node, label: str = "") -> Node:
    """A node whose text is `form`, with a child at each `{}`."""
    return Node(kind, children, tuple(form.split("{}")), Place(), (0, 0), label)


def name(identifier: str, traits: Traits | None = None) -> Node:
    return Node("name", (), (identifier,), Place(), (0, 0), identifier, traits=traits or Traits())


def literal(text: object) -> Node:
    return Node("literal", (), (str(text),), Place(), (0, 0), str(text))


def string(text: str) -> Node:
    return literal(f'"{text}"')


def text(words: str) -> Node:
    """A string that may hold anything."""
    return (
        string(words)
        if words.isascii() and words.isprintable() and not {*words} & {*'"\\'}
        else literal(ascii(words))
    )


def group(inner: Node) -> Node:
    return node("group", "({})", inner)


def primary(inner: Node) -> Node:
    """The node, in brackets unless it binds as tightly as a name does."""
    is_bracketed = inner.kind in PRIMARY or (inner.kind == "tuple" and inner.label != "bare")
    return inner if is_bracketed else group(inner)


def _listed(count: int) -> str:
    return ", ".join(["{}"] * count)


def call(callee: Node, *arguments: Node) -> Node:
    return node("call", f"{{}}({_listed(len(arguments))})", callee, *arguments)


def attribute(owner: Node, label: str) -> Node:
    return node("attribute", f"{{}}.{label}", primary(owner), label=label)


def subscript(owner: Node, index: Node) -> Node:
    return node("subscript", "{}[{}]", primary(owner), index, label="item")


def tuple_of(items: Sequence[Node], bare: bool = False) -> Node:
    inner = _listed(len(items)) + "," * (len(items) == 1)
    is_bare = bare and len(items) > 1
    return node("tuple", inner if is_bare else f"({inner})", *items, label="bare" * is_bare)


def list_of(items: Sequence[Node]) -> Node:
    return node("list", f"[{_listed(len(items))}]", *items)


def function(parameters: Sequence[str], value: Node) -> Node:
    own = [node("parameter", "{}", name(label), label=label) for label in parameters]
    return node("lambda", f"lambda{' ' * bool(own)}{_listed(len(own))}: {{}}", *own, value)


def unary(operator: str, operand: Node) -> Node:
    spaced = operator + " " * operator.isalpha()
    return node("unary", spaced + "{}", primary(operand), label=operator)


def _binds_as(inner: Node) -> int:
    if inner.kind == "chain":
        return _PRECEDENCE.get(inner.operators[0], 3 if inner.operators[0] == "**" else 0)
    return 3 if inner.kind == "unary" and inner.label != "not" else 0


def chain(operands: Sequence[Node], operators: Sequence[str]) -> Node:
    """Operands joined by operators of one precedence, with the brackets that keep their order."""
    if not operators:
        return operands[0]
    level = _PRECEDENCE.get(operators[0], 9)
    children = tuple(
        part if _binds_as(part) >= level + (k > 0) else primary(part)
        for k, part in enumerate(operands)
    )
    pieces = ("", *(f" {operator} " for operator in operators), "")
    return Node("chain", children, pieces, Place(), (0, 0), operators=tuple(operators))


def binary(left: Node, operator: str, right: Node) -> Node:
    return chain([left, right], [operator])


class Runtime:
    """The names of the runtime, under the name that generated code has for that module."""

    def __init__(self, alias: str) -> None:
        self.alias = alias

    def __getitem__(self, member: str) -> Node:
        return node("runtime", f"{self.alias}.{member}", label=member)

    def __call__(self, member: str, *arguments: Node) -> Node:
        return call(self[member], *arguments)


def callee_of(expression: Node) -> str:
    """The runtime's name for what a call calls, or the dotted name of a library's function."""
    if expression.kind != "call":
        return ""
    callee = expression.children[0]
    return callee.label if callee.kind == "runtime" else expression.label


@recursive
def with_short_chains(code: Node, mc: Runtime) -> Node:
    """Write very long sums as calls, which Python can compile. The order of terms is kept."""

    def shortened(part: Node) -> Node | None:
        if part.kind != "chain" or len(part.operators) <= LONGEST_CHAIN:
            return None
        first, *rest = (primary(with_short_chains(child, mc)) for child in part.children)
        pairs = zip(map(string, part.operators), rest)
        return mc("left_to_right", first, *(item for pair in pairs for item in pair))

    return code.respelled(shortened)
