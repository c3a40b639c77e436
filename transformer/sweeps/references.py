"""How an expression uses the names in it.

A *reference* is a name that depends on variables, or a part or a view of one, such as `x[1:].T`.
The same index then applies to its derivative. A *look* only asks for a shape or a type.
"""

from __future__ import annotations

from collections.abc import Callable, Container
from dataclasses import replace

from .. import making
from ..making import callee_of
from ..recursion import recursive
from ..syntax import Node

_VIEWS = ("reshape", "ravel", "transpose")
#: These change the type of a value at most, and so pass its derivative on.
_CONVERSIONS = frozenset(
    "array as_bool as_double as_int as_numpy_bool as_numpys asarray floats items number "
    "operand real "
    "receiver scalar".split()
)
#: For each call that only looks, the position of what it looks at.
_LOOKS = {
    **dict.fromkeys(["builtins.len", "numpy.ndim", "numpy.shape", "numpy.size"], 1),
    **dict.fromkeys(["constant", "example", "if_any", "imaginary", "indices", "single"], 1),
    "ask": 2,
}
_SHAPE_LOOKS = ("builtins.len", "indices", "shape", "size", "ndim")
#: Code in these may run later, or not at all.
LAZY = frozenset("boolean class comprehension conditional def lambda match try with".split())
_REPLAYED_KINDS = frozenset(
    "attribute boolean chain compare conditional group keyword list literal runtime subscript "
    "tuple unary".split()
)
_REPLAYED_CALLS = (
    "math.", "numpy.", "builtins.abs", "builtins.float", "builtins.int", "builtins.len",
    "builtins.max", "builtins.min", "builtins.range", "coefficient", "indices",
)  # fmt: skip


def _method(node: Node) -> str:
    is_method = node.kind == "call" and node.children[0].kind == "attribute"
    is_plain = is_method and not node.label and not node.of_kind("keyword", "starred")
    return node.children[0].label if is_plain else ""


def _is_view(node: Node) -> bool:
    is_transpose = node.kind == "attribute" and node.label == "T"
    is_view = _method(node) in (*_VIEWS, "flatten") and not any(map(Node.is_text, node.children))
    return node.kind == "subscript" or is_transpose or is_view


def _inner(node: Node) -> Node | None:
    """What a view or a conversion is applied to."""
    if node.kind == "call" and (
        _is_view(node) or (_method(node), len(node.children)) == ("copy", 1)
    ):
        return node.children[0].children[0]
    if _is_view(node):
        return node.children[0]
    return node.children[1] if callee_of(node) in _CONVERSIONS else None


def _layers(node: Node) -> list[Node]:
    layers = [node]
    while (inner := _inner(layers[-1])) is not None:
        layers.append(inner)
    return layers


def base_of(node: Node) -> str:
    """The name, if the node is a reference."""
    innermost = _layers(node)[-1]
    return innermost.label if innermost.kind == "name" and innermost.traits.active else ""


def is_part(reference: Node) -> bool:
    """Whether it picks elements, or puts them in another shape."""
    return any(map(_is_view, _layers(reference)))


def picks_items(reference: Node) -> bool:
    """Whether it has an index with no slice in it."""
    indices = [layer for layer in _layers(reference) if layer.kind == "subscript"]
    return any(":" not in "".join(index.pieces) for index in indices)


def is_copy(reference: Node) -> bool:
    copies = [_method(layer) or callee_of(layer) for layer in _layers(reference)]
    return not {"copy", "flatten", "array"}.isdisjoint(copies)


def _around(layer: Node, inner: Node, constants: Callable[[Node], Node]) -> Node:
    first, *rest = layer.children
    if layer.kind == "call" and first.kind == "runtime":
        return replace(layer, children=(first, inner))
    own = replace(first, children=(inner,)) if layer.kind == "call" else inner
    return replace(layer, children=(own, *map(constants, rest)))


def rebased(reference: Node, base: Node) -> Node:
    """The same elements of another array, such as the derivative."""
    for layer in filter(_is_view, reversed(_layers(reference))):
        base = _around(layer, base, lambda index: index)
    return base


def with_indices(reference: Node, change: Callable[[Node], Node]) -> Node:
    *layers, result = _layers(reference)
    for layer in reversed(layers):
        result = _around(layer, result, change)
    return result


def _looked_at(node: Node) -> int | None:
    """The position of the child that a look is at."""
    if node.kind == "attribute" and node.label in _SHAPE_LOOKS:
        return 0
    if node.kind == "compare" and set(node.operators) <= {"is", "is not"}:
        return int(node.children[0].kind == "literal")
    return _LOOKS.get(callee_of(node))


def used_parts(node: Node) -> list[Node]:
    """The children whose values count."""
    looked = _looked_at(node)
    return [
        child
        for k, child in enumerate(node.children)
        if node.kind != "raise" and not (k == looked and base_of(child))
    ]


def active_names(node: Node) -> set[str]:
    """The names that depend on variables, and whose values the node uses."""
    found, pending = set(), [node]
    while pending:
        part = pending.pop()
        if part.traits.active:
            found.add(part.label)
        pending += used_parts(part)
    return found


@recursive
def is_active(node: Node) -> bool:
    is_plain = callee_of(node) in ("constant", "example", "imaginary", "ask", "builtins.len")
    return not is_plain and (node.traits.active or any(map(is_active, used_parts(node))))


@recursive
def with_references(node: Node, names: Container[str], change: Callable[[Node], Node]) -> Node:
    """A copy in which each used reference to one of these names is changed."""
    if base_of(node) in names:
        return change(node)
    used = [] if node.kind in LAZY else used_parts(node)
    children = tuple(
        with_references(child, names, change) if child in used else child for child in node.children
    )
    return node if children == node.children else replace(node, children=children)


@recursive
def can_be_replayed(node: Node, registers: Container[str]) -> bool:
    """Whether a constant expression gives the same again while its names stay as they are."""
    if node.kind == "name":
        return node.traits.stable
    if (callee_of(node) or node.label) in _SHAPE_LOOKS and _looked_at(node) is not None:
        subject = node.children[node.kind == "call"]
        if subject.kind == "name" and base_of(subject) in registers:
            return True
    is_known = node.kind in _REPLAYED_KINDS or callee_of(node).startswith(_REPLAYED_CALLS)
    return is_known and all(can_be_replayed(child, registers) for child in node.children)


def item_of(reference: Node, index: object) -> Node:
    return making.subscript(reference, index if isinstance(index, Node) else making.literal(index))
