"""The state of the lowering of one function, and the means to emit code."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from ...runtime.errors import UnsupportedCode
from .. import making
from ..analysis.activity import ACTIVE, ARRAY, CONSTANT, LIST, MIXED, OUTSIDE, Fact, Facts, Site
from ..analysis.flow import Liveness
from ..analysis.origins import Effects
from ..ir import Assign, Code, Plain, Step, Sweep
from ..references import Definition, Library, Method, Record, Reference, identifiers, resolve
from ..syntax import Node, Traits
from . import inertness
from .names import LocalNames

if TYPE_CHECKING:
    from .functions import Analysis

_COMMUTATIVE = ("mul", "maximum", "minimum", "both", "either")
_REDUCTIONS = frozenset("sum prod mean amax amin max_of min_of norm var std dot matmul".split())
_SHAPE_QUERIES = ("builtins.len", "numpy.shape", "numpy.ndim", "numpy.size")


@dataclass(frozen=True)
class Operand:
    """A lowered expression: one with no arithmetic on variables left in it."""

    node: Node
    fact: Fact = Fact()
    #: evaluating it may have effects, so it must run once and in its turn
    effect: bool = False

    @classmethod
    def literal(cls, value: object) -> Operand:
        return cls(making.literal(value))

    def is_literal(self, *spellings: str) -> bool:
        return self.node.kind == "literal" and self.node.label in spellings

    def is_atom(self) -> bool:
        """Whether it can be written twice."""
        return self.node.kind == "name" or self.is_literal("True", "False", "None")


class Change(NamedTuple):
    """What one piece of code may change."""

    #: objects that it writes to, and the name by which it reaches them
    sites: frozenset[Site] = frozenset()
    root: str = ""
    #: objects that it gives to unknown code
    exposed: frozenset[Site] = frozenset()
    #: objects that it only seems to read, but whose own code may run
    suspected: frozenset[Site] = frozenset()


@dataclass(frozen=True)
class Function:
    """What is being lowered, and what its callers decide."""

    definition: Definition
    key: object
    #: whether a caller may run it inside an arm
    guarded: bool
    #: the arguments' sites, which the caller can still see
    visible: frozenset[Site]


@dataclass(frozen=True)
class Scope:
    """Where code goes now. `Builder.within` opens an inner one, and restores this one."""

    code: list[Code]
    statement: Node
    #: how many branches on variables, and how many loops, are open
    arms: int = 0
    loops: int = 0


@dataclass
class Notes:
    """What one part of the lowering tells a later one."""

    liveness: Liveness = field(default_factory=lambda: Liveness(lambda node: False))
    #: counts the places where code on constants could not be left as it was
    rewrites: int = 0
    #: names that a branch reads before every path has assigned them
    unset: set[str] = field(default_factory=set)
    #: names that only one arm of a branch on a variable has assigned
    half_bound: set[str] = field(default_factory=set)
    #: generators that are used up where they stand, each with the code that runs meanwhile
    consumed: dict[Node, Node | None] = field(default_factory=dict)
    #: the operands of `&` where just one has a `~`
    beside_a_condition: set[Node] = field(default_factory=set)
    has_try: bool = False
    helpers: list[Sweep] = field(default_factory=list)


@dataclass
class Trial:
    """Code that may be given up, in favour of the expression as the user wrote it."""

    code: list[Code]
    #: puts back the names and facts of before
    give_up: Callable[[], None]
    #: whether it has steps, or changes the user's code in another way
    is_needed: bool = False


class LowerAgain(Exception):
    """A `try` or a `while` has turned out to depend on variables, and so needs another form."""


class Builder:
    def __init__(self, analysis: Analysis, function: Function) -> None:
        self.analysis, self.heap = analysis, analysis.heap
        self.mc: making.Runtime = analysis.module.mc
        self.function, self.definition = function, function.definition
        node = self.definition.node
        self.names = LocalNames(set(node.locals), identifiers(node) | analysis.reserved)
        self.scope, self.notes = Scope([], node), Notes()
        self.facts: Facts = {}
        self.changes: list[Change] = []
        #: the refusals that the code meets if it runs at all: those in no inner arm
        self.blocking: list[UnsupportedCode] = []
        #: the operations of this statement so far, to share repeated ones
        self.shared: dict[tuple[str, ...], Operand] = {}
        #: in an arm: for the key of an expression that its condition bounds, that expression
        #: and the narrowed value to use in its place
        self.assumed: dict[str, tuple[Node, Operand]] = {}

    # Scopes

    @property
    def code(self) -> list[Code]:
        return self.scope.code

    @property
    def may_be_in_arm(self) -> bool:
        return bool(self.scope.arms) or self.function.guarded

    @contextlib.contextmanager
    def within(
        self, arms: int = 0, loops: int = 0, statement: Node | None = None
    ) -> Iterator[list[Code]]:
        """Collect the code of a statement, an arm or a loop body, which may not run."""
        outer, shared, changes = self.scope, dict(self.shared), len(self.changes)
        self.scope = Scope([], statement or outer.statement, outer.arms + arms, outer.loops + loops)
        try:
            yield self.code
        finally:
            still = {key: value for key, value in shared.items() if key in self.shared}
            self.scope, self.shared = outer, (still if len(self.changes) == changes else {})

    @contextlib.contextmanager
    def unnarrowed(self) -> Iterator[None]:
        """For code that needs an object itself, and not a narrowed copy of its value."""
        assumed, self.assumed = self.assumed, {}
        try:
            yield
        finally:
            self.assumed = assumed

    @contextlib.contextmanager
    def trial(self) -> Iterator[Trial]:
        """Lower code that may turn out not to be needed."""
        rewrites, temporaries, facts = self.notes.rewrites, self.names.temporaries, dict(self.facts)

        def give_up() -> None:
            self.names.temporaries, self.facts = temporaries, facts

        with self.within() as code:
            yield (trial := Trial(code, give_up))
        trial.is_needed = self.notes.rewrites != rewrites

    # Names

    def site(self, node: Node, tag: str = "") -> frozenset[Site]:
        return frozenset([(self.function.key, node.span, tag)])

    def traits(self, fact: Fact) -> Traits:
        heap, is_active = self.heap, bool(self.level(fact))
        is_written = is_active and not heap.changed.isdisjoint(heap.same(fact))
        return Traits(is_active, is_written, not is_active and heap.is_stable(fact))

    def name(self, spelled: str, fact: Fact | None = None) -> Node:
        """A local name of the generated code, with what is known of its value now."""
        return making.name(spelled, self.traits(fact or self.facts.get(spelled, Fact())))

    def _spelled(self, node: Node) -> Node | None:
        if node.kind == "code":
            return self.name(node.label)
        if node.kind != "name":
            return None
        if self.names.is_local(node.label):
            return self.name(self.names[node.label])
        scope = self.definition.scope
        is_stable = self.heap.is_stable(Fact(sites=frozenset([OUTSIDE])))
        is_stable = is_stable or isinstance(scope.resolve(node.label), Library)
        return making.name(scope.spell(node.label), Traits(stable=is_stable))

    def verbatim(self, node: Node) -> Node:
        return node.respelled(self._spelled)

    def fact_of(self, name: str) -> Fact:
        if self.names.is_local(name):
            return self.facts.get(self.names[name], Fact(unbound=True))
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

    # What is known of values

    def level(self, value: Operand | Fact, seen: frozenset[Node] = frozenset()) -> int:
        fact = value.fact if isinstance(value, Operand) else value
        function = fact.reference
        if isinstance(function, Definition) and function.owner and function.node not in seen:
            # A nested function depends on variables when what it captures does, as of now.
            inner = [self.fact_of(name) for name in function.node.reads & self.names.own]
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

    def may_overload(self, fact: Fact) -> bool:
        """Whether it may have accessors of the user's. Only sweeps with no registers run those."""
        if self.analysis.uses_registers:
            return False
        return isinstance(fact.reference, Record) or bool(self.heap.same(fact) & self.heap.objects)

    def holds_objects(self, fact: Fact) -> bool:
        return any(self.heap.contents.get(site) for site in self.heap.same(fact))

    def is_shared(self, name: str, fact: Fact, others: set[str]) -> bool:
        """Whether the object under this name may be seen through another name, or by the caller."""
        sites = self.heap.reach(fact) if self.holds_objects(fact) else self.heap.same(fact)
        if OUTSIDE in sites or sites & (self.function.visible | self.heap.escaped):
            return True
        facts = (self.facts[other] for other in others & self.facts.keys() if other != name)
        return any(sites & self.heap.reach(other) for other in facts)

    def lifts(self, path: Facts, joined: Facts) -> list[Code]:
        """Mark the objects that are constant on one path, where another makes their name active."""
        lifted: list[Code] = []
        for name, fact in sorted(path.items()):
            after = joined.get(name, fact)
            becomes_active = after is not fact and not self.level(fact) and self.level(after)
            if becomes_active and fact.sites and not fact.unbound and not fact.reference:
                # Compiled code makes a copy, which a change through another name would miss.
                changed = self.heap.same(fact) & self.heap.changed
                if not (changed and self.is_shared(name, fact, set(path))):
                    own = self.name(name, fact)
                    lifted.append(Assign(own, self.mc("lift" + "_changed" * bool(changed), own)))
        return lifted

    # Changes

    def assign(self, name: str, fact: Fact) -> None:
        self.facts[self.names[name]] = replace(fact, unbound=False)
        self.shared.clear()
        self.assumed = {k: v for k, v in self.assumed.items() if name not in v[0].reads}

    def change(self, target: Fact, level: int, root: str = "", only_own: bool = False) -> None:
        """Record that an object is changed in place, by values of this level."""
        sites = self.heap.same(target) - ({OUTSIDE} if only_own else set())
        self.heap.mark(sites, max(level, MIXED if self.scope.arms else CONSTANT))
        self.changes.append(Change(sites, self.names[root]))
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
        if self.scope.arms and transformable:  # The arms may leave them differently.
            self.heap.mark(given - {OUTSIDE}, MIXED)
        exposed = given | {OUTSIDE} if transformable else frozenset([OUTSIDE])
        self.changes.append(Change(exposed=exposed, suspected=earlier))
        self.forget(earlier)

    def suspect(self, sites: frozenset[Site]) -> None:
        """Record a use of objects whose getters, iteration or methods may have effects."""
        self.changes.append(Change(suspected=sites))

    # Code

    def lower(self, node: Node, share: bool = False) -> Operand:
        """`share` says that the result is only read, so it may be one that was computed before."""
        return self.analysis.lower_expression(self, node, share)

    def lower_block(self, statements: Sequence[Node]) -> None:
        self.analysis.lower_block(self, statements)

    def emit(self, node: Node, may_raise: bool = False) -> None:
        self.code.append(Plain(node, may_raise and self.may_be_in_arm))

    def copied(self, value: Operand, position: int | None = None) -> Operand:
        """The value under a new name, from now on or from an earlier place in the code."""
        name = self.names.temporary()
        self.facts[name] = value.fact
        target = self.name(name)
        self.code.insert(
            len(self.code) if position is None else position, Assign(target, value.node)
        )
        return Operand(target, value.fact)

    def named(self, value: Operand) -> Operand:
        """The value under a name, so that it can be used twice."""
        return replace(value, effect=False) if value.is_atom() else self.copied(value)

    def step(
        self,
        node: Node,
        operation: str,
        operands: Sequence[Operand],
        boolean: bool = False,
        share: bool = False,
    ) -> Operand:
        """Emit one operation. With `share`, an equal one in this statement serves instead."""
        keys = [operand.node.key for operand in operands]
        key = (operation, *(sorted(keys) if operation in _COMMUTATIVE else keys))
        self.notes.rewrites += 1
        if share and key in self.shared and not self.analysis.takes_objects:
            return self.shared[key]
        levels, kinds = list(map(self.level, operands)), {x.fact.container for x in operands}
        joins_lists = operation in ("add", "mul") and LIST in kinds and ARRAY not in kinds
        container = (
            LIST if joins_lists else ARRAY * (ARRAY in kinds and operation not in _REDUCTIONS)
        )
        fact = Fact(max(MIXED, *levels), self.site(node), boolean=boolean, container=container)
        if self.analysis.takes_objects and not boolean:
            self.heap.grow(self.heap.objects, self.site(node))
            for operand in operands:  # An operator may return its operand, or a part of it.
                self.heap.hold(
                    self.site(node), Fact(sites=self.heap.reach(operand.fact) - {OUTSIDE})
                )
            fact = replace(fact, level=MIXED)
        line = node.place.line if node.place.line > self.scope.statement.place.line else 0
        takes_lists = any(level and x.fact.container == LIST for x, level in zip(operands, levels))
        result = Operand(self.name(self.names.temporary(), fact), fact)
        self.code.append(
            Step(result.node, operation, [x.node for x in operands], line, takes_lists)
        )
        if not any(operand.effect for operand in operands):
            self.shared[key] = result
        return result

    def through(self, function: str, value: Operand, fact: Fact | None = None) -> Operand:
        """The value, passed through a function of the runtime that is no step."""
        self.notes.rewrites += 1
        return Operand(self.mc(function, value.node), fact or value.fact, value.effect)

    def is_on_variables(self, statement: Node) -> bool:
        return (self.definition.node, statement.span) in self.analysis.on_variables

    def lower_again(self, statement: Node) -> NoReturn:
        self.analysis.on_variables.add((self.definition.node, statement.span))
        raise LowerAgain

    # Refusals

    def refuse(self, node: Node, reason: str, advice: str) -> Operand:
        """Note a refusal and carry on, so that one run reports them all."""
        self.blocking.append(self.analysis.refuse(UnsupportedCode(reason, advice, node.place)))
        return Operand(making.literal(None), Fact(MIXED))

    def data_hint(self, node: Node) -> str:
        """Advice for a variable that is used as only data can be."""
        return self.analysis.data_hint(self, node)

    def constant(
        self, node: Node, value: Operand, what: str, advice: str, advises: bool = False
    ) -> Operand:
        """The value, where it has to be a constant. With `advises`, a run gives the advice too."""
        level = self.level(value)
        if level == ACTIVE:
            self.refuse(node, f"{what} depends on a variable", advice + self.data_hint(node))
        if level == CONSTANT:
            return value
        self.notes.rewrites += 1
        words = [making.text(part) for part in (what, advice * advises) if part]
        return Operand(self.mc("constant", value.node, *words), Fact(), value.effect)
