"""The IR of the user's code: one node type, which can print itself as the user wrote it.

Kinds, with their children:

    name  literal  attribute(value)  subscript(value, *indices)  call(callee, *arguments)
    keyword(value)  starred(value)  unary(value)  conditional(then, test, otherwise)
    chain  compare  boolean  (operands, with `operators` between them)
    tuple  list  set  dict(key, value, ...)  walrus(target, value)  other(*parts)
    comprehension(*elements, *clauses)  clause_for(target, iterable)  clause_if(test)
    lambda(*parameters, value)  def(*decorators, *parameters, block)  class(..., block)
    parameter(name[, default])  decorator(value)  block(*statements)
    assign(*targets, value)  update(target, value)  expression(value)  return([value])
    if(test, block[, block])  for(target, iterable, block[, block])  while(test, block[, block])
    assert  raise  break  continue  pass  import  global  nonlocal  del  with  try  match

Rewrites add: attempt(*kinds)  finally(block, block)  export(name, value)  refusal  unset
declare(*names)  runtime_call(*arguments). The `operators` of a `try` say what each block is.

Generated code also has `group(value)`, which is brackets, and `runtime`, a name of the runtime.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..runtime.errors import Place
from .recursion import recursive, recursive_property

#: Stands for a line break inside a string literal, where indentation must not be added.
STRING_BREAK = "\0"
SCOPES = ("def", "lambda", "class", "comprehension")
COMPARISONS = {
    "<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal",
    "==": "equal", "!=": "not_equal",
}  # fmt: skip
PRIMARY = (
    "name", "literal", "attribute", "subscript", "call", "list", "dict", "code", "group", "runtime",
    "coefficient",
)  # fmt: skip


class Traits(NamedTuple):
    """What is known of a name in generated code, at the place where it stands."""

    #: it may depend on a variable
    active: bool = False
    #: it is active, and its object may be changed in place
    written: bool = False
    #: it is constant, and its object is never changed, so a reverse sweep may read it again
    stable: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    kind: str
    children: tuple[Node, ...]
    #: the text before, between and after the children
    pieces: tuple[str, ...]
    place: Place
    #: where it starts and ends in its file. Nodes made by rewrites share their origin's.
    span: tuple[int, int]
    #: an identifier, an operator, or which sort of its kind it is
    label: str = ""
    operators: tuple[str, ...] = ()
    #: of a statement: the comments above it, and the source lines that generated code quotes
    comments: tuple[str, ...] = ()
    quote: tuple[str, ...] = ()
    #: of an import: for each name that it binds, the module and the attribute taken from it
    imports: tuple[tuple[str, str, str], ...] = ()
    traits: Traits = Traits()

    def __repr__(self) -> str:
        return f"<{self.kind} {self.text[:60]}>"

    def filled(self, texts: Sequence[str]) -> str:
        """This node's own text around the given text for each child."""
        return "".join(a + b for a, b in zip(self.pieces, [*texts, ""]))

    @recursive_property
    def text(self) -> str:
        return self.filled([child.text for child in self.children])

    @recursive_property
    def key(self) -> str:
        """Equal for expressions that differ only in layout."""
        if self.kind == "literal":
            return self.text
        own = ["".join(piece.split()).strip("()") for piece in self.pieces]
        return "".join(f"{a}<{b.key}>" for a, b in zip(own, self.children)) + own[-1]

    def walk(self, into_scopes: bool = True) -> Iterator[Node]:
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            if into_scopes or node.kind not in SCOPES:
                pending += reversed(node.children)

    def is_text(self) -> bool:
        return self.kind == "string" or (self.kind == "literal" and self.label[-1] in "'\"")

    @recursive_property
    def indexes(self) -> frozenset[str]:
        """The names that this code indexes, and so takes for arrays or lists."""
        owners = [part.children[0] for part in self.walk() if part.kind == "subscript"]
        return frozenset(owner.label for owner in owners if owner.kind == "name")

    def of_kind(self, *kinds: str) -> list[Node]:
        return [child for child in self.children if child.kind in kinds]

    @recursive_property
    def binds(self) -> frozenset[str]:
        """The names that running this node assigns in the scope around it."""
        if self.kind in ("def", "class"):
            return frozenset([self.children[len(self.of_kind("decorator"))].label])
        if self.kind == "import":
            return frozenset(name for name, _, _ in self.imports)
        if self.kind == "lambda":
            return frozenset()
        if self.kind == "comprehension":
            return frozenset(n.children[0].label for n in self.walk() if n.kind == "walrus")
        targets: Sequence[Node] = ()
        if self.kind == "assign":
            targets = self.children[:-1]
        elif self.kind in ("update", "for", "walrus", "binding", "del"):
            targets = self.children[:1]
        own = [name for target in targets for name in target_names(target)]
        return frozenset(own).union(*(child.binds for child in self.children))

    @recursive_property
    def locals(self) -> frozenset[str]:
        """The names that belong to this function or comprehension."""
        if self.kind == "comprehension":
            clauses = self.of_kind("clause_for")
            return frozenset(name for c in clauses for name in target_names(c.children[0]))
        declared = [n for n in self.children[-1].walk(False) if n.kind in ("global", "nonlocal")]
        outer = {name.label for statement in declared for name in statement.children}
        return (self.children[-1].binds | {p.label for p in self.of_kind("parameter")}) - outer

    @recursive_property
    def inner_locals(self) -> frozenset[str]:
        """Those of all the functions and comprehensions in it."""
        own = self.locals if self.kind in ("def", "lambda", "comprehension") else frozenset()
        return own.union(*(child.inner_locals for child in self.children))

    def outer_parts(self) -> list[Node]:
        """The parts of a scope that are evaluated outside it."""
        if self.kind == "comprehension":
            return [self.of_kind("clause_for")[0].children[1]]
        defaults = [d for p in self.of_kind("parameter") for d in p.children[1:]]
        return [*self.of_kind("decorator"), *defaults]

    @recursive_property
    def reads(self) -> frozenset[str]:
        """The names from the scope around it that this node may read."""
        if self.kind == "name":
            return frozenset([self.label])
        children = self.children
        if self.kind in ("assign", "for", "walrus", "binding"):
            count = len(children) - 1 if self.kind == "assign" else 1
            stores = [part for target in children[:count] for part in target_stores(target)]
            children = (*stores, *children[count:])
        elif self.kind in ("def", "lambda", "comprehension"):
            inner = children if self.kind == "comprehension" else children[-1:]
            free = frozenset[str]().union(*(child.reads for child in inner)) - self.locals
            return free.union(*(part.reads for part in self.outer_parts()))
        return frozenset[str]().union(*(child.reads for child in children))

    @recursive
    def respelled(self, spell: Callable[[Node], Node | None]) -> Node:
        """A copy, where `spell` may replace the names of the scope around it, or any node."""
        if (replacement := spell(self)) is not None:
            return replacement
        if self.kind in SCOPES:
            spell = self._spelling_inside(spell)
        children = tuple(child.respelled(spell) for child in self.children)
        return replace(self, children=children) if children != self.children else self

    def _spelling_inside(
        self, spell: Callable[[Node], Node | None]
    ) -> Callable[[Node], Node | None]:
        own = self.children[-1].binds if self.kind == "class" else self.locals
        outer = {part: part.respelled(spell) for part in self.outer_parts()}
        if self.kind in ("def", "class"):
            name = self.children[len(self.of_kind("decorator"))]
            outer[name] = name.respelled(spell)

        def inside(node: Node) -> Node | None:
            if node in outer:
                return outer[node]
            if self.kind == "class" and node.kind == "def":  # methods do not see class names
                name = node.children[len(node.of_kind("decorator"))]
                return node.respelled(lambda n: n if n is name else spell(n))
            return node if node.kind == "name" and node.label in own else spell(node)

        return inside

    def with_names(self, spellings: Mapping[str, str]) -> Node:
        """A copy with other spellings for some names of the scope around it."""

        if self.reads.isdisjoint(spellings) and self.binds.isdisjoint(spellings):
            return self

        def spell(node: Node) -> Node | None:
            new = spellings.get(node.label) if node.kind == "name" else None
            return replace(node, label=new, pieces=(new,)) if new else None

        return self.respelled(spell)


def target_names(target: Node) -> list[str]:
    if target.kind == "name":
        return [target.label]
    if target.kind in ("tuple", "list", "starred"):
        return [name for child in target.children for name in target_names(child)]
    return []


def target_stores(target: Node) -> list[Node]:
    """The parts of an assignment's target that write into an existing object."""
    if target.kind in ("tuple", "list", "starred"):
        return [part for child in target.children for part in target_stores(child)]
    return [] if target.kind == "name" else [target]


def root_name(node: Node) -> str:
    """The `a` of `a.b[c].d`, or nothing."""
    while node.kind in ("subscript", "attribute"):
        node = node.children[0]
    return node.label if node.kind == "name" else ""


@recursive
def mangled(node: Node, owner: str) -> Node:
    """A method with its private attributes, such as `self.__k`, under their true names."""
    if "__" not in node.text or not owner.strip("_"):
        return node
    node = replace(node, children=tuple(mangled(child, owner) for child in node.children))
    if node.kind != "attribute" or not node.label.startswith("__") or node.label.endswith("__"):
        return node
    label = f"_{owner.lstrip('_')}{node.label}"
    return replace(
        node, label=label, pieces=(node.pieces[0], node.pieces[1].replace(node.label, label))
    )


def make(
    kind: str,
    origin: Node,
    children: Sequence[Node] = (),
    pieces: Sequence[str] = (),
    label: str = "",
    operators: Sequence[str] = (),
) -> Node:
    """A node that a rewrite adds. Errors in it point to `origin`."""
    pieces = tuple(pieces) or ("",) * (len(children) + 1)
    return Node(kind, tuple(children), pieces, origin.place, origin.span, label, tuple(operators))


def name(origin: Node, identifier: str) -> Node:
    return make("name", origin, pieces=[identifier], label=identifier)


def literal(origin: Node, text: str) -> Node:
    return make("literal", origin, pieces=[text], label=text)


def _around(children: Sequence[Node], between: Sequence[str]) -> list[str]:
    """Pieces that put brackets around each child that needs them."""
    opening = ["" if child.kind in PRIMARY else "(" for child in children]
    closing = [")" * len(bracket) for bracket in opening]
    return [a + b + c for a, b, c in zip(["", *closing], between, [*opening, ""])]


def chain(origin: Node, operands: Sequence[Node], operators: Sequence[str]) -> Node:
    if not operators:
        return operands[0]
    pieces = _around(operands, ["", *(f" {operator} " for operator in operators), ""])
    return make("chain", origin, operands, pieces, operators=operators)


def comparison(origin: Node, operands: Sequence[Node], operators: Sequence[str]) -> Node:
    return replace(chain(origin, operands, operators), kind="compare")


def unary(origin: Node, operator: str, operand: Node) -> Node:
    spaced = operator + " " * operator.isalpha()
    return make("unary", origin, [operand], _around([operand], [spaced, ""]), operator)


def call(origin: Node, callee: Node, arguments: Sequence[Node]) -> Node:
    between = ["(", *[", "] * (len(arguments) - 1), ")"] if arguments else ["()"]
    opening, closing = _around([callee], ["", between[0]])
    return make("call", origin, [callee, *arguments], [opening, closing, *between[1:]])


def assign(origin: Node, target: Node, value: Node) -> Node:
    return make("assign", origin, [target, value], ["", " = ", ""])


def runtime(origin: Node, function: str, *arguments: Node) -> Node:
    """A call of a function of the runtime that gives a constant."""
    return make("runtime_call", origin, arguments, label=function)


def refusal(origin: Node, reason: str, advice: str) -> Node:
    """A statement that is refused when it is lowered."""
    return replace(make("refusal", origin, operators=[reason, advice]), quote=origin.quote)


def block(origin: Node, statements: Sequence[Node]) -> Node:
    return make("block", origin, statements)


def branch(origin: Node, test: Node, then: Sequence[Node], otherwise: Sequence[Node] = ()) -> Node:
    return make("if", origin, [test, block(origin, then), block(origin, otherwise)])
