"""A solve as a step of a sweep: record what it solves as a list, and apply that system."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...runtime import scalars
from ...runtime.cells import attempts
from ...runtime.cells.branches import check_watched
from ...runtime.cells.reach import Reach
from ...runtime.cells.snapshots import tidy
from ...runtime.cells.values import DOUBLE, FLOATS, Value, parts
from ...runtime.errors import UnsupportedCode
from ...runtime.rules import implicit
from ...runtime.rules.planes import EVERYTHING
from ...runtime.tapes import CURRENT, Tape, relaxation_of
from ..graph import VARIABLE, ListBuilder, Node, Operations
from ..ranges import Ranges
from ..recording import Recorder
from ..roots import ROOT
from .optimality import conditions, edges_of
from .systems import Method, System

#: the unknowns -> the outputs of the user's code
Run = Callable[[Tape, list[Value]], list[Any]]
#: relative to a solution: the errors that the check allows plain `root` and `argmin`
_ROOT_ERROR, _MINIMISER_ERROR = 1e-12, 1e-6


class _Inner(Recorder):
    """Records code that runs inside a solve. Each value from outside becomes a parameter."""

    def __init__(self, outer: Tape, lower: Sequence[Any], upper: Sequence[Any]) -> None:
        super().__init__(len(lower), False, eager=True)
        self.parameters: list[Value] = []
        self.own: set[int] = set()
        self._positions: dict[int, int] = {}
        self.form, self.outer, self.follows_box = outer.form, outer.outer, outer.follows_box
        self.overseer = attempts.oversee if outer.follows_box else None

        def range_of(k: int, node: Node) -> tuple[float, float] | None:
            if k >= len(lower):
                return outer.range_of(self.parameters[int(node.parameter)])
            low, high = outer.range_of(lower[k]), outer.range_of(upper[k])
            return (low[0], high[1]) if low and high else None

        self.ranges = Ranges(self.builder, range_of)

    def value(self, node: int) -> Value:
        made = super().value(node)
        self.own.add(made.identity)
        return made

    def node(self, x: Any) -> int:
        if type(x) is not Value or x.identity in self.own:
            return super().node(x)
        position = self._positions.setdefault(x.identity, len(self.parameters))
        self.parameters[position:] = self.parameters[position:] or [x]
        return self.builder.add(Node(VARIABLE, parameter=position))

    def finish(self, outputs: Sequence[Any]) -> Operations:
        """The list, with the parameters as variables after the unknowns. It has at least one."""
        nodes, size = [self.node(x) for x in outputs], self.builder.variables
        source, builder = (
            self.builder.finish(nodes),
            ListBuilder(size + max(len(self.parameters), 1)),
        )
        new = list(range(size))
        for k, node in enumerate(source.nodes[size:], size):
            new.append(
                size + int(node.parameter)
                if node.code == VARIABLE
                else builder.copy(source, k, new)
            )
        return builder.finish([new[k] for k in source.outputs])


def _recorded(
    tape: Tape, run: Run, seen: Any, lower: Sequence[Any], upper: Sequence[Any]
) -> tuple[Operations, list[Any]]:
    """The list and its parameters. `seen` is all that the user's code can reach."""
    inner, holders = _Inner(tape, lower, upper), Reach([seen], for_writing=True).holders
    unknowns = [inner.value(k).retyped(FLOATS) for k in range(len(lower))]
    token = CURRENT.set(inner)
    inner.enter([True], True)  # It runs at points that solve nothing, as an arm does.
    try:
        outputs = run(inner, unknowns)
    finally:
        CURRENT.reset(token)
        tidy(inner)
        kept = [
            holder for holder in holders if holder.changed() and _holds_own(holder.read(), inner)
        ]
        for holder in kept:
            holder.write(holder.contents)
    if kept:
        raise UnsupportedCode(
            "the function that is solved keeps a value of its last trial",
            "Work that value out again after the solve, from the solution.",
        )
    check_watched(inner)
    tape.unsettled = tape.unsettled or inner.unsettled
    tape.count(inner.operations)
    return inner.finish(outputs), inner.parameters or [0.0]


def _holds_own(thing: Any, inner: _Inner) -> bool:
    pending, seen = [thing], {}
    while pending:
        if type(item := pending.pop()) is Value:
            if item.identity in inner.own:
                return True
        elif id(item) not in seen:
            seen[id(item)] = item
            pending += parts(item)
    return False


class _Key:
    """A list, equal to any other of the same nodes."""

    def __init__(self, source: Operations) -> None:
        self.source, self._parts = source, (tuple(source.nodes), source.outputs)

    def __hash__(self) -> int:
        return hash(self._parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._parts == other._parts


@functools.lru_cache(maxsize=256)
def _system(key: _Key, method: Method) -> System:
    if method.name != "argmin":
        return System(key.source, method)
    residual, problem = conditions(key.source, method.size, method.equalities)
    return System(residual, method, problem, edges_of(problem, method.size))


def _answer(tape: Tape, system: System, k: int, operands: list[Any]) -> Value:
    if isinstance(tape, Recorder):
        tape.count(len(operands))
        nodes, parameter = [tape.node(x) for x in operands], float(system.parameters()[k])
        return tape.value(tape.builder.rule(ROOT, nodes, parameter, tape.guards[-1], tape.place()))
    given, answer = np.array(list(map(relaxation_of, operands))), np.zeros((len(operands) + 1, 4))
    answer[-1] = EVERYTHING
    system.answer(k, implicit.VALUE if tape.real else implicit.RELAXATION, given, answer)
    *blocks, value = [(a, b, c, d) for a, b, c, d in answer.tolist()]
    if tape.real:
        blocks = [(block[0], 0.0, 0.0, block[0]) for block in blocks]
    varying = [x if any(block) else 0.0 for x, block in zip(operands, blocks)]
    return tape.combine(value, varying, blocks)


def _solutions(
    tape: Tape, system: System, operands: list[Any], count: int, error: type[Exception]
) -> list[Value]:
    """The first unknowns. The user's function raises `error` where there are none."""
    exists = _answer(tape, system, system.size, operands)
    if tape.handlers:
        attempts.raises(tape, error, scalars.negation(tape, exists))
    scalars.applied(tape, implicit.solved, [exists], 1.0)
    relative = _MINIMISER_ERROR if system.problem else _ROOT_ERROR + system.method.tolerances[1]
    absolute = _MINIMISER_ERROR if system.problem else system.method.tolerances[0]
    found = [_answer(tape, system, k, operands) for k in range(count)]
    return [
        tape.inexact(z, absolute, relative).retyped(FLOATS if count == 1 else DOUBLE) for z in found
    ]


def roots(
    tape: Tape,
    run: Run,
    seen: Any,
    lower: list[Any],
    upper: list[Any],
    method: Method,
    error: type[Exception],
) -> list[Value]:
    residual, parameters = _recorded(tape, run, seen, lower, upper)
    system = _system(_Key(residual), method._replace(is_guarded=bool(tape.arms)))
    return _solutions(tape, system, [*lower, *upper, *parameters], len(lower), error)


def _always_holds(inner: Any, row: Any) -> bool:
    """Such a constraint, as 0 <= z @ z, would make a point that touches it pass for a minimum."""
    everywhere = Ranges(inner.builder, lambda k, node: (-np.inf, np.inf))
    found = everywhere.of(inner.node(row))
    return found is not None and found[0] >= 0.0


def minimiser(
    tape: Tape,
    run: Callable[[Tape, list[Value]], tuple[Any, list[Any], list[Any]]],
    seen: Any,
    lower: list[Any],
    upper: list[Any],
    error: type[Exception],
) -> list[Value]:
    """`run` gives the objective, what must be 0, and what must be at least 0."""
    counts: list[int] = []

    def outputs(inner: Tape, z: list[Value]) -> list[Any]:
        objective, equalities, inequalities = run(inner, z)
        inequalities = [row for row in inequalities if not _always_holds(inner, row)]
        counts[:] = len(equalities), len(inequalities)
        return [objective, *equalities, *inequalities, *lower, *upper]

    recorded, parameters = _recorded(tape, outputs, seen, lower, upper)
    system = _system(
        _Key(recorded), Method("argmin", (0.0, 0.0), bool(tape.arms), len(lower), counts[0])
    )
    ends = [*lower, *[-1.0] * counts[0], *[0.0] * counts[1], *upper, *[1.0] * sum(counts)]
    return _solutions(tape, system, [*ends, *parameters], len(lower), error)
