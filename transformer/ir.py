"""The IR of generated code. One list of these prints as the tangent and as both sweeps."""

from __future__ import annotations

from dataclasses import dataclass, field

from .syntax import Node


@dataclass
class Plain:
    """Python that needs no reversal: code on constants, or code that only moves values."""

    text: str
    #: a name that this line defines and that may turn out unused
    defines: str = ""
    #: the indentation that its later lines had in the user's file
    indent: str = ""


@dataclass
class Step:
    """`target = mc.operation(tape, *arguments)`."""

    target: str
    operation: str
    arguments: list[str]
    #: "unary", "binary", "routine" or "call": how the reverse sweep undoes it
    form: str
    #: which operands depend on variables
    active: tuple[bool, ...] = ()
    #: the user's line, where it is not the statement's first
    line: int = 0


@dataclass
class Call:
    """A call of another generated sweep."""

    target: str
    sweep: Sweep
    arguments: list[str]


@dataclass
class Checkpointed:
    """A loop whose body is a sweep of its own, which the reverse sweep runs again."""

    items: str
    body: Sweep
    state: list[str]
    captured: list[str]


@dataclass
class Loop:
    header: str
    body: list[Code]
    #: the name that counts its trips
    trips: str


@dataclass
class Branch:
    condition: str
    then: list[Code]
    otherwise: list[Code]


@dataclass
class Group:
    """The code of one of the user's statements."""

    statement: Node
    body: list[Code]


Code = Plain | Step | Call | Checkpointed | Loop | Branch | Group


@dataclass(eq=False)
class Sweep:
    """One function, for one pattern of constant and variable arguments."""

    title: str
    tangent: str
    forward: str
    reverse: str
    parameters: list[str] = field(default_factory=list)
    #: the parameters that depend on variables
    variables: list[str] = field(default_factory=list)
    body: list[Code] = field(default_factory=list)

    def callees(self) -> list[Sweep]:
        calls = [code for code in flattened(self.body) if isinstance(code, Call | Checkpointed)]
        return [code.sweep if isinstance(code, Call) else code.body for code in calls]


@dataclass
class Module:
    """What a generated file holds beside its sweeps."""

    #: the names of the runtime and of the tape
    mc: str
    tape: str
    imports: list[str] = field(default_factory=list)
    copied: list[str] = field(default_factory=list)
    #: the words that occur in the sweeps
    used: set[str] = field(default_factory=set)


def nested(code: Code) -> list[list[Code]]:
    if isinstance(code, Branch):
        return [code.then, code.otherwise]
    return [code.body] if isinstance(code, Loop | Group) else []


def flattened(codes: list[Code]) -> list[Code]:
    found = []
    for code in codes:
        found.append(code)
        for inner in nested(code):
            found += flattened(inner)
    return found


def records(codes: list[Code]) -> bool:
    """Whether this code leaves anything for the reverse sweep."""
    return any(
        isinstance(code, Step | Call | Checkpointed) or any(map(records, nested(code)))
        for code in codes
    )
