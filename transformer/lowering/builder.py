"""The state of the transform of one function, and the means to emit code."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from ...runtime.errors import UnsupportedCode
from ..analysis.activity import ACTIVE, CONSTANT, MIXED, OUTSIDE, Fact, Facts, Site
from ..analysis.flow import Liveness
from ..analysis.origins import Effects
from ..ir import Code, Plain, Step
from ..references import Definition, Library, Method, Reference, identifiers, resolve
from ..syntax import Node
from . import inertness

if TYPE_CHECKING:
    from .functions import Analysis

_COMMUTATIVE = ("mul", "maximum", "minimum", "both", "either")
_SHAPE_QUERIES = ("builtins.len", "numpy.shape", "numpy.ndim", "numpy.size")


@dataclass(frozen=True)
class Operand:
    """A lowered expression: text with no arithmetic on variables left in it."""

    text: str
    fact: Fact = Fact()
    #: evaluating the text may have effects, so it must run once and in its turn
    effect: bool = False


class Change(NamedTuple):
    """What one piece of code may change."""

    #: objects that it writes to, and the name by which it reaches them
    sites: frozenset[Site] = frozenset()
    root: str = ""
    #: objects that it gives to unknown code
    exposed: frozenset[Site] = frozenset()
    #: objects that it only seems to read, but whose own code may run
    suspected: frozenset[Site] = frozenset()


class Builder:
    def __init__(self, analysis: Analysis, definition: Definition, key: object) -> None:
        self.analysis, self.heap, self.definition, self.key = (
            analysis,
            analysis.heap,
            definition,
            key,
        )
        self.mc: str = analysis.module.mc
        self.tape: str = analysis.module.tape
        self.facts: Facts = {}
        self.locals = set(definition.node.locals)
        self.taken = identifiers(definition.node) | analysis.reserved
        #: local names that have another name in generated code
        self.renamed: dict[str, str] = {}
        self.code: list[Code] = []
        self.statement = definition.node
        self.liveness = Liveness(lambda node: False)
        #: the operations of this statement so far, to share repeated ones
        self.shared: dict[tuple[str, ...], Operand] = {}
        #: in an arm: for the key of an expression that its condition bounds, that expression
        #: and the narrowed value to use in its place
        self.assumed: dict[str, tuple[Node, Operand]] = {}
        self.changes: list[Change] = []
        #: whether a caller may run this function inside an arm
        self.guarded = False
        #: how many branches on variables are open
        self.depth = 0
        #: how many loops are open
        self.loops = 0
        self.temporaries = 0
        #: counts the places where code on constants could not be left as it was
        self.rewrites = 0
        #: names that a branch reads before every path has assigned them
        self.unset: set[str] = set()
        #: the arguments' sites, which the caller can still see
        self.visible: frozenset[Site] = frozenset()
        #: of a nested function: the outer function's names that it receives as parameters
        self.captured: set[str] = set()
        #: generators that are used up where they stand, each with the code that runs meanwhile
        self.consumed: dict[Node, Node | None] = {}
        #: the operands of `&` where just one has a `~`
        self.beside_a_condition: set[Node] = set()
        #: the facts at the head of each loop when it was last visited
        self.loop_facts: dict[Site, Facts] = {}

    def fresh(self, wanted: str) -> str:
        name, count = wanted, 1
        while name in self.taken:
            count += 1
            name = f"{wanted}{count}"
        self.taken.add(name)
        self.locals.add(name)
        return name

    def temporary(self, stem: str = "v") -> str:
        while True:
            self.temporaries += 1
            if (name := f"{stem}{self.temporaries}") not in self.taken:
                self.locals.add(name)
                return name

    def level_name(self, stem: str, level: int) -> str:
        """A name that one branch or loop after another reuses, but not those nested in it."""
        name = f"{stem}{level + 1 if level else ''}"
        while name in self.taken:
            name += "_"
        self.locals.add(name)
        return name

    def site(self, node: Node, tag: str = "") -> frozenset[Site]:
        return frozenset([(self.key, node.span, tag)])

    def local(self, name: str) -> str:
        return self.renamed.get(name, name)

    def spell(self, node: Node) -> str | None:
        if node.kind != "name":
            return None
        if node.label in self.locals or node.label in self.renamed:
            return self.local(node.label)
        return self.definition.scope.spell(node.label)

    def verbatim(self, node: Node) -> str:
        return node.render(self.spell)

    def fact_of(self, name: str) -> Fact:
        if name in self.locals or name in self.renamed:
            return self.facts.get(self.local(name), Fact(unbound=True))
        return Fact(sites=frozenset([OUTSIDE]), reference=self.definition.scope.resolve(name))

    def reference(self, node: Node) -> Reference | None:
        """What a dotted name refers to here."""
        if node.kind == "name":
            return self.fact_of(node.label).reference
        if node.kind == "attribute":
            member = getattr(self.reference(node.children[0]), "member", None)
            found: Reference | None = member(node.label) if member else None
            return found
        return resolve(node, self.definition.scope)

    def callee(self, call: Node) -> Reference | None:
        callee = call.children[0]
        return Library(callee.label) if callee.kind == "library" else self.reference(callee)

    def effects_of(self, function: Reference | None) -> Effects | None:
        definition = function.definition if isinstance(function, Method) else function
        if not isinstance(definition, Definition):
            return None
        return self.analysis.effects.of_function(definition)

    def level(self, value: Operand | Fact, seen: frozenset[Node] = frozenset()) -> int:
        fact = value.fact if isinstance(value, Operand) else value
        function = fact.reference
        if isinstance(function, Definition) and function.owner and function.node not in seen:
            # A nested function depends on variables when what it captures does, as of now.
            inner = [self.fact_of(name) for name in function.node.reads if name in self.locals]
            return min(
                MIXED, max((self.level(f, seen | {function.node}) for f in inner), default=0)
            )
        return self.heap.level(fact)

    def is_constant(self, node: Node) -> bool:
        """Whether no name in the node depends on a variable."""
        return all(self.level(self.fact_of(name)) == CONSTANT for name in node.reads)

    def is_inert(self, node: Node) -> bool:
        """Whether evaluating the node changes nothing, so that it can be repeated or moved."""
        return inertness.is_inert(self, node)

    def only_moves(self, node: Node) -> bool:
        """Whether the node can run as written although it may depend on variables."""
        calls = [part for part in node.walk() if part.kind == "call" and not self.is_constant(part)]
        return all(getattr(self.callee(call), "dotted", "") in _SHAPE_QUERIES for call in calls)

    def reach_of(self, names: Iterable[str]) -> frozenset[Site]:
        return frozenset().union(*(self.heap.reach(self.fact_of(name)) for name in names))

    def holds_objects(self, fact: Fact) -> bool:
        return any(self.heap.contents.get(site) for site in self.heap.same(fact))

    def is_shared(self, name: str, fact: Fact, others: set[str]) -> bool:
        """Whether the object under this name may be seen through another name, or by the caller."""
        sites = self.heap.reach(fact) if self.holds_objects(fact) else self.heap.same(fact)
        if OUTSIDE in sites or sites & (self.visible | self.heap.escaped):
            return True
        facts = (self.facts[other] for other in others & self.facts.keys() if other != name)
        return any(sites & self.heap.reach(other) for other in facts)

    def lifts(self, path: Facts, joined: Facts) -> list[Code]:
        """Mark the objects that are constant on one path, where another makes their name active."""
        lifted: list[Code] = []
        for name, fact in sorted(path.items()):
            becomes_active = not self.level(fact) and self.level(joined.get(name, fact))
            if becomes_active and fact.sites and not fact.unbound and not fact.reference:
                # Compiled code makes a copy, which a change through another name would miss.
                changed = self.heap.same(fact) & self.heap.changed
                if not (changed and self.is_shared(name, fact, set(path))):
                    lifted.append(
                        Plain(f"{name} = {self.mc}.lift{'_changed' * bool(changed)}({name})")
                    )
        return lifted

    def assign(self, name: str, fact: Fact) -> None:
        self.facts[self.local(name)] = replace(fact, unbound=False)
        self.shared.clear()
        self.assumed = {k: v for k, v in self.assumed.items() if name not in v[0].reads}

    def change(self, target: Fact, level: int, root: str = "", only_own: bool = False) -> None:
        """Record that an object is changed in place, by values of this level."""
        sites = self.heap.same(target) - ({OUTSIDE} if only_own else set())
        self.heap.mark(sites, max(level, MIXED if self.depth else CONSTANT))
        self.changes.append(Change(sites, self.local(root)))
        self.forget(sites)

    def forget(self, sites: frozenset[Site]) -> None:
        """Drop what was known of these objects' contents."""
        self.shared.clear()
        self.assumed = {
            key: known
            for key, known in self.assumed.items()
            # A condition on a name bounds a number, which cannot be changed in place.
            if known[0].kind == "name" or not sites & self.reach_of(known[0].reads)
        }

    def expose(self, facts: Iterable[Fact], transformable: bool = True) -> None:
        """Record a call of unknown code. It may change what it gets, and what it got before.

        Only code that can be transformed is able to work on what an arm has left undecided.
        """
        given = frozenset().union(*map(self.heap.reach, facts))
        self.heap.grow(self.heap.escaped, given | {OUTSIDE})
        earlier = self.heap.reach(Fact(sites=frozenset(self.heap.escaped)))
        if self.depth and transformable:  # The arms may leave them differently.
            self.heap.mark(given - {OUTSIDE}, MIXED)
        exposed = given | {OUTSIDE} if transformable else frozenset([OUTSIDE])
        self.changes.append(Change(exposed=exposed, suspected=earlier))
        self.forget(earlier)

    def suspect(self, sites: frozenset[Site]) -> None:
        """Record a use of objects whose getters, iteration or methods may have effects."""
        self.changes.append(Change(suspected=sites))

    def emit(self, text: str) -> None:
        self.code.append(Plain(text))

    def named(self, value: Operand) -> Operand:
        """The value under a name, so that it can be used twice."""
        if value.text.isidentifier():
            return replace(value, effect=False)
        name = self.temporary()
        self.emit(f"{name} = {enclosed(value.text)}")
        self.facts[name] = value.fact
        return Operand(name, value.fact)

    def step(
        self,
        node: Node,
        operation: str,
        operands: Sequence[Operand],
        form: str = "routine",
        boolean: bool = False,
        share: bool = False,
    ) -> Operand:
        """Emit one operation. With `share`, an equal one in this statement serves instead."""
        texts = [operand.text for operand in operands]
        key = (operation, *(sorted(texts) if operation in _COMMUTATIVE else texts))
        if share and key in self.shared:
            return self.shared[key]
        levels = [self.level(operand) for operand in operands]
        line = node.place.line if node.place.line > self.statement.place.line else 0
        name = self.temporary()
        self.code.append(Step(name, operation, texts, form, tuple(map(bool, levels)), line))
        result = Operand(name, Fact(max(MIXED, *levels), self.site(node), boolean=boolean))
        if not any(operand.effect for operand in operands):
            self.shared[key] = result
        return result

    @contextlib.contextmanager
    def nested(self) -> Iterator[list[Code]]:
        """Collect the code of an arm or a loop body, which may not run."""
        outer, shared = self.code, dict(self.shared)
        changes, self.code = len(self.changes), []
        try:
            yield self.code
        finally:
            still = {key: value for key, value in shared.items() if key in self.shared}
            self.code, self.shared = outer, (still if len(self.changes) == changes else {})

    def refuse(self, node: Node, reason: str, advice: str) -> Operand:
        """Note a refusal and carry on, so that one run reports them all."""
        self.analysis.refuse(UnsupportedCode(reason, advice, node.place))
        return Operand("None", Fact(MIXED))

    def data_hint(self, node: Node) -> str:
        """Advice for a variable that is used as only data can be."""
        return self.analysis.data_hint(self, node)

    def constant(self, node: Node, value: Operand, what: str, advice: str) -> Operand:
        """The value, where it has to be a constant."""
        level = self.level(value)
        if level == ACTIVE:
            self.refuse(node, f"{what} depends on a variable", advice + self.data_hint(node))
        if level == CONSTANT:
            return value
        return self.through("constant", value, Fact())

    def through(self, function: str, value: Operand, fact: Fact | None = None) -> Operand:
        """The value, passed through a function of the runtime that is no step."""
        self.rewrites += 1
        return Operand(f"{self.mc}.{function}({value.text})", fact or value.fact, value.effect)

    def emit_raising(self, text: str) -> None:
        """Emit code on constants that may raise, which in an arm means that the arm does."""
        if self.depth or self.guarded:
            text = f"with {self.mc}.rejecting({self.tape}):\n    {text}"
        self.emit(text)


def enclosed(text: str) -> str:
    """Text that is safe to write on the right of `=`, although it may span lines."""
    depth = 0
    for character in text if "\n" in text else "":
        depth += (character in "([{") - (character in ")]}")
        if (character == "\n" and depth <= 0) or character in "'\"#":
            return f"({text})"
    return text
