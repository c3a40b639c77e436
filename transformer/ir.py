"""The IR of generated code: statements whose expressions are nodes.

Lowering makes each operation on a variable a `Step`. `sweeps.placement` then turns steps into
sums, rules, loads and stores. The forward mode and the adjoint are both made from that.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from .making import Runtime
from .recursion import recursive
from .syntax import Node, target_names, target_stores


@dataclass(eq=False)
class Plain:
    """A statement or an expression that runs as it is, and has no derivative."""

    node: Node
    #: in an arm of a branch on a variable, an exception means that the arm has no value
    may_raise: bool = False
    #: it only defines a name, and can go if nothing reads that
    is_definition: bool = False
    line: int = 0


@dataclass(eq=False)
class Assign:
    """It moves values, or computes on constants. After placement it may also add and scale."""

    target: Node
    value: Node
    is_definition: bool = False
    line: int = 0


@dataclass(eq=False)
class Unset:
    """Give a name the mark for "no value", on behalf of the paths that do not assign it."""

    target: Node
    #: it is not needed if this condition surely depends on a variable, so that both arms run
    unless: Node | None = None


@dataclass(eq=False)
class Step:
    """One operation on values that depend on variables."""

    target: Node | None
    operation: str
    operands: list[Node]
    #: the user's line, where it is not the statement's first
    line: int = 0
    #: an operand is a list of values, which only memory can hold
    takes_lists: bool = False
    #: after placement: a name for the slopes in each operand. None for a step on cells.
    slopes: list[Node] | None = None


@dataclass(eq=False)
class Load:
    """Read cells into a register. `cells` names them for the derivative."""

    target: Node
    value: Node
    cells: Node


@dataclass(eq=False)
class Store:
    """Put a register's value into new cells."""

    target: Node
    value: Node
    cells: Node
    #: no register sees this value, so the cells may be changed
    is_fresh: bool


@dataclass(eq=False)
class Call:
    """A call of another sweep."""

    target: Node | None
    sweep: Sweep
    arguments: list[Node]
    #: for a checkpoint, how many arguments after the first are state that the call replaces
    state: int | None = None
    pullback: Node | None = None


@dataclass(eq=False)
class Loop:
    """`for target in source`, or with no target `while source`."""

    target: Node | None
    source: Node
    body: list[Code]
    #: tests at the end of a trip, each of which ends the loop
    exits: list[Node] = field(default_factory=list)


@dataclass(eq=False)
class Branch:
    """A branch on constants."""

    test: Node
    then: list[Code]
    otherwise: list[Code]


@dataclass(eq=False)
class Arm:
    """One arm of a branch on a variable. It is skipped only if the condition is constant."""

    condition: Node
    holds: bool
    body: list[Code]
    #: the condition surely depends on a variable
    always_runs: bool = False


@dataclass(eq=False)
class Attempt(Arm):
    """The body of a `try`. Its condition, that it has not raised, is assigned after it.

    It `always_runs` to its end where there are registers.
    """

    #: what `except` names, if anything
    kinds: list[Node] = field(default_factory=list)


@dataclass(eq=False)
class Group:
    """The code of one of the user's statements."""

    quoted: Node
    body: list[Code]


Code = Plain | Assign | Unset | Step | Load | Store | Call | Loop | Branch | Arm | Group


@dataclass(eq=False)
class Sweep:
    """One function, for one pattern of constant and variable arguments."""

    title: str
    #: the start of the names of its two functions
    stem: str
    parameters: list[Node] = field(default_factory=list)
    body: list[Code] = field(default_factory=list)
    #: what it returns; with `returns_tuple`, the items of that
    results: list[Node] = field(default_factory=list)
    returns_tuple: bool = False
    #: the words that new names must avoid, and the names that only hold a part of an expression
    taken: set[str] = field(default_factory=set)
    temporaries: set[str] = field(default_factory=set)
    #: it is called by name while a sweep runs, so its arguments and its result are cells
    is_called_with_cells: bool = False
    #: the sweeps that it hands to the runtime, such as residuals
    helpers: list[Sweep] = field(default_factory=list)
    #: From the escape analysis: the names that have a derivative of their own, the arrays among
    #: them that are indexed, and the names that are assigned.
    may_use_registers: bool = False
    registers: set[str] = field(default_factory=set)
    indexed: set[str] = field(default_factory=set)
    rebound: set[str] = field(default_factory=set)
    _counts: dict[str, int] = field(default_factory=dict)

    @property
    def forward(self) -> str:
        return f"{self.stem}_forward"

    @property
    def adjoint(self) -> str:
        return f"{self.stem}_adjoint"

    def callees(self) -> list[Sweep]:
        called = [code.sweep for code in flattened(self.body) if isinstance(code, Call)]
        return called + self.helpers

    def is_register(self, parameter: Node) -> bool:
        return parameter.traits.active and parameter.label in self.registers

    def accumulates(self, parameter: Node) -> bool:
        """Whether the pullback is given this parameter's adjoint, and updates it in place."""
        is_indexed = parameter.label in self.indexed and parameter.label not in self.rebound
        return is_indexed and self.is_register(parameter)

    def returned_parameters(self) -> list[Node]:
        """Those whose adjoints the pullback returns."""
        return [p for p in self.parameters if self.is_register(p) and not self.accumulates(p)]

    def fresh(self, wanted: str, first: int = 0) -> str:
        count = self._counts.get(wanted, first)
        while (name := f"{wanted}{count or ''}") in self.taken:
            count = max(count, 1) + 1
        self._counts[wanted] = count
        self.taken.add(name)
        return name

    def temporary(self, stem: str = "v") -> str:
        self.temporaries.add(name := self.fresh(stem, 1))
        return name


@dataclass
class Module:
    """What a generated file holds beside its sweeps."""

    mc: Runtime
    imports: list[str] = field(default_factory=list)
    copied: list[str] = field(default_factory=list)
    #: the names that the sweeps read
    used: set[str] = field(default_factory=set)


def blocks(code: Code) -> list[list[Code]]:
    if isinstance(code, Branch):
        return [code.then, code.otherwise]
    return [code.body] if isinstance(code, Loop | Arm | Group) else []


def flattened(codes: Sequence[Code]) -> Iterator[Code]:
    pending = list(reversed(codes))
    while pending:
        yield (code := pending.pop())
        pending += [inner for block in reversed(blocks(code)) for inner in reversed(block)]


def expressions(code: Code) -> list[Node]:
    """What a statement itself evaluates, apart from the blocks in it."""
    match code:
        case Plain():
            return [code.node]
        case Assign():
            return [code.value, *target_stores(code.target)]
        case Load() | Store():
            return [code.value]
        case Step():
            return code.operands
        case Call():
            return code.arguments
        case Loop():
            return [code.source, *code.exits, *(target_stores(code.target) if code.target else ())]
        case Branch():
            return [code.test]
        case Attempt():
            return code.kinds
        case Arm():
            return [code.condition]
    return []


def assigned(code: Code) -> set[str]:
    """The names that a statement itself assigns, apart from the blocks in it."""
    if isinstance(code, Plain):
        return set(code.node.binds)
    made = [getattr(code, part, None) for part in ("target", "cells", "pullback")]
    made += getattr(code, "slopes", None) or ()
    return {name for target in made if target for name in target_names(target)}


def assigned_in(codes: Sequence[Code]) -> set[str]:
    return set().union(*map(assigned, flattened(codes)))


@recursive
def with_nodes(code: Code, change: Callable[[Node], Node]) -> Code:
    """A copy with each expression and target changed, in its blocks too."""

    def changed(part: Any) -> Any:
        if isinstance(part, list):
            return list(map(changed, part))
        if isinstance(part, Node):
            return change(part)
        return with_nodes(part, change) if isinstance(part, Code) else part

    own = [part.name for part in fields(code) if part.name != "quoted"]
    return replace(code, **{name: changed(getattr(code, name)) for name in own})


def rename_in(codes: Sequence[Code], spellings: Mapping[str, str]) -> None:
    """The same for some names, in place."""
    for code in flattened(codes) if spellings else ():
        for name, part in vars(code).items():
            if type(part) is Node and name != "quoted":
                setattr(code, name, part.with_names(spellings))
            elif type(part) is list and part and type(part[0]) is Node:
                setattr(code, name, [node.with_names(spellings) for node in part])


def reachable(entries: Sequence[Sweep]) -> list[Sweep]:
    """These sweeps and all that they call, callees first."""
    ordered: list[Sweep] = []
    seen: set[Sweep] = set()
    pending = [(entry, False) for entry in reversed(entries)]
    while pending:
        sweep, is_done = pending.pop()
        if is_done:
            ordered.append(sweep)
        elif sweep not in seen:
            seen.add(sweep)
            pending += [(sweep, True), *((callee, False) for callee in reversed(sweep.callees()))]
    return ordered
