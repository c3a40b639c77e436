"""The state of one call in plain Python: its open arms, and the tape of the steps on cells."""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Callable, Container, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .cells.values import Value, number
from .errors import NeedsCells, Place
from .markers import portable_inline
from .rules.arithmetic import plus
from .rules.discontinuous import heaviside
from .rules.floats import EPS, HUGE
from .rules.planes import IDENTITY, ZERO, Block, Relaxation, chain, constant
from .rules.registry import Rule

Floats = NDArray[np.float64]
Shape = tuple[int, ...]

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


_SKIPPING = (OnNan.SKIPS_SECOND, OnNan.SKIPS_EITHER, OnNan.SORTS_LAST, OnNan.UNKNOWN)


class Form(enum.Enum):
    """How much a function's sweeps take for granted. Each form gives way to the next."""

    #: that a name is a number or an array, unless it is seen to escape
    REGISTERS = enum.auto()
    #: that the operands of arithmetic are numbers, so that algebra may rewrite it
    CELLS = enum.auto()
    #: nothing: any operand may have operators of the user's
    OBJECTS = enum.auto()


class OverBudget(Exception):
    """The call has run more operations than its caller allowed."""


class PathEnds(BaseException):
    """The function raises on the one path that is being run. See `paths`."""


class Arm(NamedTuple):
    conditions: Sequence[Any]
    holds: bool
    #: as an argument of np.where does, which the user's function evaluates in any case
    runs_anyway: bool = False


def relaxation_of(x: Any) -> Relaxation:
    return x.relaxation if type(x) is Value else constant(number(x))


@portable_inline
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

    #: Whether it must see every operation, so that registers are only names for cells.
    records = True

    def __init__(self, budget: float = np.inf, real: bool = False) -> None:
        #: Ordinary derivatives, at a point, in place of relaxations.
        self.real = real
        self.budget = budget
        #: How many there have been. A new value takes this count as its identity.
        self.operations = 0
        #: For each open arm of a branch on a variable, whether the box takes it.
        self.arms: list[int] = []
        self.path: list[Arm] = []
        #: Whether a comparison that the box decides is a constant, so that one arm is skipped.
        self.follows_box = False
        #: It decides the other comparisons, where each path has a run of its own.
        self.path_finder: Callable[[Value], bool] | None = None
        #: It applies the rules, inside a `try` and where the box is followed. See `attempts`.
        self.overseer: Callable[..., Any] | None = None
        self.handlers: list[Any] = []
        self.completed: Any = True
        #: the modes that each open `np.errstate` has set, by its place
        self.errstates: dict[str, dict[str, Any]] = {}
        #: What the reverse sweep has to undo, of the steps on cells.
        self.edges: list[Any] = []
        #: Whether the links of new cells are their slopes in the operands of a register's step.
        self.preaccumulates = False
        self.form = Form.REGISTERS
        #: Containers that must not change any more; see `branches.select_shared`.
        self.watched: list[Any] = []
        #: What outlives the call, and what arms have done to it; see `snapshots`.
        self.outer: list[Any] = []
        self.undecided: list[Any] = []
        self.unsettled: Exception | None = None
        #: The identities of the variables, and of the values that are NaN in some arm.
        self.inputs: Container[int] = ()
        self.nans: set[int] = set()
        #: Whether a value may be NaN with no error, and whether a later step may have dropped it.
        self.hides_nan = self.drops_nan = False
        #: The magnitudes at the end of the floats that some arm gives: infinity, or the largest.
        self.extremes: set[float] = set()
        #: The relative rounding error of the shortest float that the function computes in.
        self.precision = EPS
        #: Why compiled code, which takes every value for a float, would give another result.
        self.beyond_floats = ""
        #: Of the step that is running. Only the solver, which goes outside domains, needs it.
        self.on_nan = OnNan.SPREADS
        #: Of the step that is running in a `try`: whether its operands may all be Python's numbers.
        self.on_python_floats = False

    @property
    def uses_registers(self) -> bool:
        return self.form is Form.REGISTERS

    def combine(self, value: Relaxation, operands: Sequence[Any], blocks: Sequence[Block]) -> Value:
        """The new value, with its dependence on the operands."""
        self.count(1)
        pairs = [pair for pair in zip(operands, blocks) if type(pair[0]) is Value]
        link = _preaccumulated(pairs) if self.preaccumulates else self._link(pairs)
        return Value(value, link, self.operations)

    def _link(self, pairs: list[tuple[Value, Block]]) -> Any:
        return None

    def linear(self, matrix: Floats, operands: Sequence[Any]) -> list[Value]:
        """A constant matrix times a vector of values."""
        raise NotImplementedError

    def note_system(self, matrix: Any) -> None:
        """A linear system is about to be solved, which magnifies rounding errors."""

    def inexact(self, x: Value, absolute: float, relative: float) -> Value:
        """x is the result of a solve, which the user's own function finds only so nearly."""
        return x

    def range_of(self, x: Any) -> tuple[float, float] | None:
        """That on the box, if it is known, and x is never NaN."""
        return relaxation_of(x)[:2]

    def may_leave_domain(self, x: Value) -> bool:
        """Whether x can be NaN. In a sweep it cannot: to leave a domain is an error there.

        The exception is a hidden NaN, for which the sweep gives way to an operation list.
        """
        self.drops_nan |= self.hides_nan
        return False

    def count(self, operations: int) -> None:
        self.operations += operations
        if self.operations > self.budget:
            raise OverBudget

    def apply(self, rule: Rule, operands: Sequence[Any], parameter: float) -> Value:
        arguments = [relaxation_of(x) for x in operands]
        if self.hides_nan and (rule is heaviside or self.on_nan in _SKIPPING):
            self.drops_nan = True
        if rule.inside and not rule.inside(*arguments, parameter):
            if not any(self.arms):
                raise rule.domain_error([(x[0], x[1]) for x in arguments], None)
            self.hides_nan |= self.on_nan is not OnNan.RAISES and NEVER not in self.arms
        self.hides_nan |= self.on_nan is OnNan.ALSO_AT_ZERO
        if self.real:
            y, *slopes = rule.jet(*[x[2] for x in arguments], parameter)
            # A slope of 0 cuts the path, or an infinite one further on would make it NaN.
            operands = [x if slope else 0.0 for x, slope in zip(operands, slopes)]
            return self.combine((y, y, y, y), operands, [(d, 0.0, 0.0, d) for d in slopes])
        value, *blocks = rule.relax(*arguments, parameter)
        return self.combine(value, operands, blocks)

    def sum(self, operands: Sequence[Any]) -> Value:
        self.count(len(operands))
        value = constant(0.0)
        for x in operands:
            value = plus(value, relaxation_of(x), 0.0)[0]
        return self.combine(value, operands, [IDENTITY] * len(operands))

    def _image(self, matrix: Floats, operands: Sequence[Any]) -> list[Value]:
        self.count(len(operands) + len(matrix))
        columns = np.array([relaxation_of(x) for x in operands]).reshape(-1, 4)
        rows = enumerate(matrix_image(matrix, columns).tolist())
        return [Value(tuple(row), None, self.operations - k) for k, row in rows]

    def decided(self, condition: Any) -> Any:
        """True or False if the condition is that throughout the box, and else the condition."""
        if type(condition) is not Value:
            return bool(condition)
        low, high = condition.relaxation[:2]
        return True if low > 0.0 else False if high < 1.0 else condition

    def enter(self, conditions: Sequence[Any], holds: bool, runs_anyway: bool = False) -> None:
        """Start an arm that counts where the conditions equal `holds`."""
        ranges = [c.relaxation[:2] if type(c) is Value else [bool(c)] * 2 for c in conditions]
        always = all(low > 0.0 if holds else high < 1.0 for low, high in ranges)
        possible = any(high > 0.0 if holds else low < 1.0 for low, high in ranges)
        self.arms.append(ALWAYS if always else SOMETIMES if possible else NEVER)
        self.path.append(Arm(conditions, holds, runs_anyway))

    def leave(self) -> None:
        self.arms.pop()
        self.path.pop()

    def is_on_one_path(self) -> bool:
        """Whether no other arm is still to run from the same state."""
        conditions = (c for arm in self.path for c in arm.conditions)
        return bool(self.path_finder) or Value not in map(type, conditions)

    def replace_arm(self, depth: int, condition: Any) -> None:
        """From now on, this open arm counts where the condition holds."""
        inner = self.path[depth + 1 :]
        while len(self.path) > depth:
            self.leave()
        for arm in (Arm([condition], True), *inner):
            self.enter(*arm)

    def reject(self, rule: Rule, place: Place | None = None) -> None:
        """The function raises on the path being run."""
        if NEVER not in self.arms:
            raise rule.domain_error([(0.0, float(any(self.arms)))], place)


def pulled(bar: Block, slopes: Block) -> Block:
    """An operand's share of a result's adjoints."""
    share = chain(bar, slopes)
    if share[0] + share[3] == share[0] + share[3]:
        return share
    # NaN. A value that no output uses may have any slopes, as in an arm that np.where drops.
    return share if any(bar) else ZERO


def _sum(a: Block, b: Block) -> Block:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


def _preaccumulated(pairs: list[tuple[Value, Block]]) -> dict[int, Block]:
    slopes: dict[int, Block] = {}
    for x, block in pairs:
        if type(x.link) is not dict:
            raise NeedsCells
        for position, inner in x.link.items():
            own = block if inner is IDENTITY else pulled(block, inner)
            slopes[position] = _sum(slopes[position], own) if position in slopes else own
    return slopes


def signed_product(matrix: Floats, pairs: Floats) -> Floats:
    """matrix @ pairs, where a negative entry swaps the last axis: that of cv and cc."""
    image = np.tensordot(np.maximum(matrix, 0.0), pairs, 1)
    return image + np.tensordot(np.minimum(matrix, 0.0), pairs[..., ::-1], 1)


class TangentTape(Tape):
    """Forward mode: a cell's link has a row (cv, cc) of slopes for each variable, or is None."""

    records = False

    def _link(self, pairs: list[tuple[Value, Block]]) -> Any:
        tangent = None
        for x, slopes in pairs:
            if x.link is not None and any(slopes):
                own = x.link if slopes is IDENTITY else x.link @ (slopes[::2], slopes[1::2])
                tangent = own if tangent is None else tangent + own
        return tangent

    def linear(self, matrix: Floats, operands: Sequence[Any]) -> list[Value]:
        results = self._image(matrix, operands)
        known = [k for k, x in enumerate(operands) if type(x) is Value and x.link is not None]
        tangents = np.array([operands[k].link for k in known])
        for result, link in zip(
            results, signed_product(matrix[:, known], tangents) if known else ()
        ):
            result.link = link
        return results


class Mark(NamedTuple):
    position: int
    operations: int
    arms: list[int]


class AdjointTape(Tape):
    """Adjoint mode: saves the slopes of the steps on cells, and has their adjoints by identity.

    The reverse sweep undoes these steps when it asks for the adjoint of an earlier store.
    """

    records = False

    def __init__(self, budget: float = np.inf, real: bool = False) -> None:
        super().__init__(budget, real)
        self.bars: dict[int, Block] = {}
        #: how many of the edges are still to be undone
        self.cursor = 0

    def _link(self, pairs: list[tuple[Value, Block]]) -> None:
        self.edges.append((self.operations, pairs))

    def linear(self, matrix: Floats, operands: Sequence[Any]) -> list[Value]:
        results, transpose, operands = self._image(matrix, operands), matrix.T.copy(), [*operands]

        def pull_back() -> None:
            bars = np.array([self.bars.pop(result.identity, ZERO) for result in results])
            shares = signed_product(transpose, bars.reshape(-1, 2, 2)).reshape(-1, 4)
            for x, share in zip(operands, shares.tolist()):
                if type(x) is Value:
                    self.add(x.identity, share)

        self.edges.append(pull_back)
        return results

    def add(self, identity: int, share: Any) -> None:
        known = self.bars.get(identity)
        self.bars[identity] = share if known is None else _sum(known, share)

    def pull_back(self, position: int) -> None:
        """Undo the steps from this position on."""
        while self.cursor > position:
            self.cursor -= 1
            if type(edge := self.edges[self.cursor]) is not tuple:
                edge()
            elif bar := self.bars.pop(edge[0], None):
                for x, slopes in edge[1]:
                    self.add(x.identity, pulled(bar, slopes))

    def mark(self) -> Mark:
        return Mark(len(self.edges), self.operations, self.arms.copy())

    def forget(self, mark: Mark) -> None:
        del self.edges[mark.position :]

    @contextlib.contextmanager
    def replaying(self, mark: Mark) -> Iterator[None]:
        """Run code again as from this mark. Its values get the identities that they first had."""
        self.pull_back(mark.position)
        now, cursor = self.mark(), self.cursor
        self.operations, self.arms = mark.operations, mark.arms.copy()
        yield
        self.pull_back(now.position)
        self.forget(now)
        self.operations, self.arms, self.cursor = now.operations, now.arms, cursor


CURRENT: ContextVar[Tape] = ContextVar("tape")
current = CURRENT.get


def on_current_tape(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function whose first argument is a tape, without that argument."""

    def implicit(*arguments: Any, **keywords: Any) -> Any:
        return function(current(), *arguments, **keywords)

    implicit.with_tape = function  # type: ignore[attr-defined]
    implicit.__doc__ = function.__doc__
    return implicit
