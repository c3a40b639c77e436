"""The state of one call in plain Python. Generated code passes it along as `tape`."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cells.values import Value, number
from .errors import Place
from .rules.arithmetic import plus
from .rules.floats import EPS, HUGE, inlined
from .rules.planes import IDENTITY, Block, Relaxation, constant
from .rules.registry import Rule

Floats = NDArray[np.float64]
#: result, operand, the block of slopes between them, and which operand of the step it is
Edge = tuple[Value, Value, Block, int]
ALWAYS, SOMETIMES, NEVER = 0, 1, 2


class OnNan(enum.IntEnum):
    """What the user's own operation does with NaN, or where it would give NaN."""

    SPREADS = enum.auto()
    #: as the functions of `math` do outside their domains
    RAISES = enum.auto()
    #: as the built-in max, which keeps a NaN only if it comes first
    SKIPS_SECOND = enum.auto()
    SKIPS_EITHER = enum.auto()
    #: a condition that is true of NaN
    HOLDS = enum.auto()
    #: as np.sort, whose minima skip it and whose maxima spread it
    SORTS_LAST = enum.auto()
    #: as the built-in sorted
    UNKNOWN = enum.auto()
    #: as x * np.log(x), which gives NaN where xlogx gives 0
    ALSO_AT_ZERO = enum.auto()


class OverBudget(Exception):
    """The call has run more operations than its caller allowed."""


def relaxation_of(x: Any) -> Relaxation:
    return x.relaxation if type(x) is Value else constant(number(x))


@inlined
def matrix_image(matrix: Floats, columns: Floats) -> Floats:
    """The relaxations of matrix @ x, from those of x: one row (lower, upper, cv, cc) each."""
    image = np.maximum(matrix, 0.0) @ columns
    opposite = np.minimum(matrix, 0.0) @ columns
    for row in range(image.shape[0]):
        for side in range(4):
            total = image[row, side] + opposite[row, side ^ 1]
            sign = 1.0 if side & 1 else -1.0
            if not abs(total) <= HUGE:  # BLAS makes NaN of 0 times infinity
                total = 0.0
                for k in range(matrix.shape[1]):
                    if matrix[row, k] != 0.0:
                        total += matrix[row, k] * columns[k, side ^ int(matrix[row, k] < 0.0)]
                total = sign * max(sign * total, -HUGE) if total == total else sign * np.inf
            image[row, side] = total
    return image


class Tape:
    """Applies rules, checks domains, and tracks the branches that the box leaves undecided."""

    def __init__(self, budget: float = np.inf, real: bool = False) -> None:
        #: Ordinary derivatives, at a point, in place of relaxations.
        self.real = real
        self.budget = budget
        self.operations = 0
        #: For each open arm of a branch on a variable, whether the box takes it.
        self.arms: list[int] = []
        #: For each step, where its edges start; between them, trip counts and paths taken.
        self.marks: list[Any] = []
        self.edges: list[Any] = []
        self.first_operand: Any = None
        #: Edges that the reverse sweep has popped and not yet added to any adjoint.
        self.unclaimed = 0
        #: Containers that must not change any more; see `branches.select_shared`.
        self.watched: list[Any] = []
        #: What outlives the call, and what arms have done to it; see `snapshots`.
        self.outer: list[Any] = []
        self.undecided: list[Any] = []
        self.unsettled: Exception | None = None
        #: The last branch that put a value into a list, a dict or an object.
        self.merged_at: Place | None = None
        #: By their ids, the variables, and the values that are NaN in some arm.
        self.inputs: dict[int, Value] = {}
        self.nans: dict[int, Value] = {}
        #: The magnitudes at the end of the floats that some arm gives: infinity, or the largest.
        self.extremes: set[float] = set()
        #: The relative rounding error of the shortest float that the function computes in.
        self.precision = EPS
        #: Why compiled code, which takes every value for a float, would give another result.
        self.beyond_floats = ""
        #: Of the step that is running. Only the solver, which goes outside domains, needs it.
        self.on_nan = OnNan.SPREADS

    def variable(self, relaxation: Relaxation, index: int) -> Value:
        raise NotImplementedError

    def combine(self, value: Relaxation, operands: Sequence[Any], blocks: Sequence[Block]) -> Value:
        """The new value, with its dependence on the operands."""
        raise NotImplementedError

    def linear(self, matrix: Floats, operands: Sequence[Any]) -> list[Value]:
        """A constant matrix times a vector of values."""
        raise NotImplementedError

    def note_system(self, matrix: Any) -> None:
        """A linear system is about to be solved, which magnifies rounding errors."""

    def may_leave_domain(self, x: Value) -> bool:
        """Whether x can be NaN. In a sweep it cannot: to leave a domain is an error there."""
        return False

    def count(self, operations: int) -> None:
        self.operations += operations
        if self.operations > self.budget:
            raise OverBudget

    def apply(self, rule: Rule, operands: Sequence[Any], parameter: float) -> Value:
        self.count(1)
        arguments = [relaxation_of(x) for x in operands]
        if rule.inside and not rule.inside(*arguments, parameter) and not any(self.arms):
            raise rule.domain_error([(x[0], x[1]) for x in arguments], None)
        if self.real:
            y, *slopes = rule.jet(*[x[2] for x in arguments], parameter)
            # A slope of 0 cuts the path, or an infinite one further on would make it NaN.
            operands = [x if slope else 0.0 for x, slope in zip(operands, slopes)]
            return self.combine((y, y, y, y), operands, [(d, 0.0, 0.0, d) for d in slopes])
        value, *blocks = rule.relax(*arguments, parameter)
        return self.combine(value, operands, blocks)

    def total(self, operands: Sequence[Any]) -> Value:
        self.count(len(operands))
        value = constant(0.0)
        for x in operands:
            value = plus(value, relaxation_of(x), 0.0)[0]
        return self.combine(value, operands, [IDENTITY] * len(operands))

    def _image(self, matrix: Floats, operands: Sequence[Any]) -> list[Any]:
        self.count(len(operands) + len(matrix))
        columns = np.array([relaxation_of(x) for x in operands]).reshape(-1, 4)
        return [tuple(row) for row in matrix_image(matrix, columns).tolist()]

    def enter(self, conditions: Sequence[Any], holds: bool) -> None:
        """Start an arm that counts where the conditions equal `holds`."""
        ranges = [relaxation_of(c)[:2] for c in conditions]
        always = all(low > 0.0 if holds else high < 1.0 for low, high in ranges)
        possible = any(high > 0.0 if holds else low < 1.0 for low, high in ranges)
        self.arms.append(ALWAYS if always else SOMETIMES if possible else NEVER)

    def leave(self) -> None:
        self.arms.pop()

    def reject(self, rule: Rule) -> None:
        """The function raises on the path being run."""
        if NEVER not in self.arms:
            raise rule.domain_error([(0.0, float(any(self.arms)))], None)


class TangentTape(Tape):
    """Forward mode: each value carries its two subgradients, as a 2 by n array."""

    def __init__(self, size: int, budget: float = np.inf) -> None:
        super().__init__(budget)
        self.size = size

    def variable(self, relaxation: Relaxation, index: int) -> Value:
        tangent = np.zeros((2, self.size))
        tangent[:, index] = 1.0
        return Value(relaxation, tangent)

    def combine(self, value: Relaxation, operands: Sequence[Any], blocks: Sequence[Block]) -> Value:
        tangent = np.zeros((2, self.size))
        for x, slopes in zip(operands, blocks):
            if type(x) is Value and any(slopes):
                tangent += x.link if slopes is IDENTITY else np.reshape(slopes, (2, 2)) @ x.link
        return Value(value, tangent)

    def linear(self, matrix: Floats, operands: Sequence[Any]) -> list[Value]:
        none = np.zeros((2, self.size))
        tangents = np.array([x.link if type(x) is Value else none for x in operands])
        image = np.tensordot(np.maximum(matrix, 0.0), tangents, 1)
        image += np.tensordot(np.minimum(matrix, 0.0), tangents[:, ::-1], 1)
        return [Value(*pair) for pair in zip(self._image(matrix, operands), image)]


class AdjointTape(Tape):
    """Adjoint mode: saves the local slopes. Each value carries its four adjoints.

    They are d cv/d v.cv, d cv/d v.cc, d cc/d v.cv and d cc/d v.cc, of the output's cv and cc.
    """

    def variable(self, relaxation: Relaxation, index: int) -> Value:
        return Value(relaxation, [0.0] * 4)

    def combine(self, value: Relaxation, operands: Sequence[Any], blocks: Sequence[Block]) -> Value:
        result = Value(value, [0.0] * 4)
        for x, slopes in zip(operands, blocks):
            if type(x) is Value:
                self.edges.append((result, x, slopes, int(x is not self.first_operand)))
        return result

    def linear(self, matrix: Floats, operands: Sequence[Any]) -> list[Value]:
        results = [Value(value, [0.0] * 4) for value in self._image(matrix, operands)]
        self.edges.append((results, list(operands), matrix.copy(), -1))
        return results
