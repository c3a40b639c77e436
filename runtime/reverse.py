"""What a reverse sweep is written in: `x_bar += slopes.T @ y_bar`, and the path taken."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .cells.values import Value
from .rules.floats import inlined
from .rules.planes import Block, chain
from .tapes import Edge, Tape


@inlined
def pulled(bar: Block, slopes: Block) -> Block:
    """An operand's share of a result's adjoints."""
    share = chain(bar, slopes)
    if share[0] + share[3] == share[0] + share[3]:
        return share
    # NaN. A value that no output uses may have any slopes, as in an arm that np.where drops.
    unused = bar[0] == 0.0 and bar[1] == 0.0 and bar[2] == 0.0 and bar[3] == 0.0
    return (0.0, 0.0, 0.0, 0.0) if unused else share


def _accumulate(value: Value, share: Sequence[float]) -> None:
    bar = value.link
    for side in range(4):
        bar[side] += share[side]


class Adjoints:
    """The adjoints of one value, or of an array's elements. They alias as the values do."""

    def __init__(self, tape: Tape, values: list[Value]) -> None:
        self.tape, self.values = tape, values

    def __iadd__(self, shares: list[Block]) -> Adjoints:
        for value, share in zip(self.values, shares):
            _accumulate(value, share)
        self.tape.unclaimed -= len(shares)
        return self

    def __repr__(self) -> str:
        distinct = {id(value): value.link for value in self.values}
        return f"Adjoints({list(distinct.values())})"


class Slopes:
    """The saved 2x2 blocks d(cv, cc)/d(cv, cc) of a step's results in one of its operands."""

    def __init__(self, edges: list[Edge], results: list[int]) -> None:
        self.blocks = [edge[2] for edge in edges]
        self.results = results

    @property
    def T(self) -> Slopes:  # noqa: N802
        """The transpose. Only transposes are ever multiplied, so `@` does the transposing."""
        return self

    def __matmul__(self, bar: Adjoints) -> list[Block]:
        return [pulled(bar.values[k].link, block) for k, block in zip(self.results, self.blocks)]

    def __repr__(self) -> str:
        return f"Slopes({self.blocks})"


def _pop_edges(tape: Tape) -> list[Any]:
    start = tape.marks.pop()
    edges = tape.edges[start:]
    del tape.edges[start:]
    return edges


def pop_unary(tape: Tape) -> tuple[Adjoints, Adjoints, Slopes]:
    """The adjoints of the last step's result and of its operand, and the slopes between."""
    edges = _pop_edges(tape)
    tape.unclaimed += len(edges)
    results, operands = Adjoints(tape, [e[0] for e in edges]), Adjoints(tape, [e[1] for e in edges])
    return results, operands, Slopes(edges, list(range(len(edges))))


def pop_binary(tape: Tape) -> tuple[Adjoints, tuple[Adjoints, ...], tuple[Slopes, ...]]:
    """The same for a step with two operands. A constant operand has no adjoints."""
    edges = _pop_edges(tape)
    tape.unclaimed += len(edges)
    sides = [[k for k, edge in enumerate(edges) if edge[3] == side] for side in (0, 1)]
    return (
        Adjoints(tape, [edge[0] for edge in edges]),
        tuple(Adjoints(tape, [edges[k][1] for k in side]) for side in sides),
        tuple(Slopes([edges[k] for k in side], side) for side in sides),
    )


def pull_back(tape: Tape) -> None:
    """Reverse the last step, where it is a routine made of several rules."""
    for result, operand, slopes, side in reversed(_pop_edges(tape)):
        if side >= 0:
            _accumulate(operand, pulled(result.link, slopes))
            continue
        bars = np.array([value.link for value in result]).reshape(-1, 4)
        shares = np.maximum(slopes, 0.0).T @ bars
        shares += np.minimum(slopes, 0.0).T @ bars[:, [1, 0, 3, 2]]
        for value, share in zip(operand, shares.tolist()):
            if type(value) is Value:
                _accumulate(value, share)


def push(tape: Tape, path: int) -> None:
    """Save a loop's trip count, or which arm of a branch was taken."""
    tape.marks.append(path)


def pop(tape: Tape) -> Any:
    return tape.marks.pop()


def backwards(tape: Tape) -> range:
    """The trips of the last loop, from last to first."""
    return range(tape.marks.pop() - 1, -1, -1)


def guarded(tape: Tape) -> bool:
    """Whether this code runs inside an arm of a branch on a variable."""
    return bool(tape.arms)


def begin(tape: Tape) -> tuple[int, int]:
    """Start a routine, whose inner steps `end` joins into one."""
    return len(tape.marks), len(tape.edges)


def end(tape: Tape, start: tuple[int, int]) -> None:
    tape.marks[start[0] :] = [start[1]]
