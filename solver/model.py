"""A problem in the form that the search works on: a minimisation over a simplified list."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..operations.derivatives import JACOBIAN, funnels, values_at
from ..operations.domains import with_true_domains
from ..operations.folding import with_constants_folded
from ..operations.graph import CONSTANT, LINEAR, NO_GUARD, Floats, Ints, ListBuilder, Operations
from ..operations.intervals import STAIRS, VARIABLE_POWER
from ..operations.narrowing import EMPTY, PROPAGATE
from ..operations.problem import Problem
from ..operations.relaxing import FINE, MUL, SQUARE
from ..operations.roots import ROOT
from ..operations.simplifying import for_solving
from ..runtime.collection import without_collection
from .forms import POWER, with_second_forms
from .products import with_product_rows
from .squares import Squares, squares_of

#: a point -> the outputs by the user's own functions, as a minimisation. NaN is no value.
Judge = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Settings:
    abs_tol: float = 1e-6
    rel_tol: float = 1e-4
    feas_tol: float = 1e-6
    adjoint: bool = True
    threads: int = 1

    def tolerance(self, value: float) -> float:
        """The gap that counts as closed around a value."""
        return max(self.abs_tol, self.rel_tol * abs(value)) if abs(value) < np.inf else 0.0

    def cutoff(self, best: float) -> float:
        """A node with this bound is closed. The margin allows for rounding, and a better value."""
        return best - 0.99 * self.tolerance(best)


def _negated(source: Operations) -> Operations:
    builder = ListBuilder(source.variables)
    objective, *rows = builder.include(source)
    return builder.finish([builder.linear([(objective, -1.0)]), *rows])


def _integer_nodes(source: Operations, integer: NDArray[Any]) -> Ints:
    is_integer = [bool(flag) for flag in integer]
    for node in source.nodes[source.variables :]:
        numbers = node.weights if node.code == LINEAR else (node.parameter,)
        exact = node.code in (CONSTANT, LINEAR, MUL, SQUARE) and all(x % 1 == 0 for x in numbers)
        rounds = node.code in STAIRS and node.parameter % 1 == 0
        is_integer.append(rounds or (exact and all(is_integer[k] for k in node.operands)))
    return np.array(is_integer, np.int64)


class Model:
    """`written` is the list as the user wrote it. Bounds use `operations`, its simplified form.

    Points are judged on `judged`, which is `written` or is defined on less of the box.
    """

    def __init__(
        self,
        written: Operations,
        box: Floats,
        ranges: Floats,
        integer: NDArray[Any],
        judged: Operations | None = None,
    ) -> None:
        self.written, self.ranges, self.integer = written, ranges, integer.astype(bool)
        self.judged = judged = judged or written
        inwards = np.stack([np.ceil(box[:, 0]), np.floor(box[:, 1])], axis=1)
        box = np.where(self.integer[:, None], inwards, box)  # with no slack: these are exact
        self.size, self.given_box, self.given_ranges = len(box), box, ranges
        self.is_empty = bool((box[:, 0] > box[:, 1]).any())
        self._powers = np.flatnonzero(np.isin(judged.graph.code, (SQUARE, POWER, VARIABLE_POWER)))
        self.funnels = funnels(judged)
        #: what all searches share for polynomial models, once one has prepared it
        self.polynomial_plan: Any = None
        # A variable that nothing uses would only be split in vain.
        unused = (np.array(written.uses()[: self.size]) == 0) & (box[:, 0] <= box[:, 1])
        box = np.where(unused[:, None], np.clip(0.0, *box.T)[:, None], box)
        self._folded = with_constants_folded(written, box)
        self._use(for_solving(self._folded), box, ranges)
        if self.feasible and any(
            node.code in (MUL, SQUARE, POWER) for node in self.operations.nodes
        ):
            richer = with_second_forms(self.operations, self.bounds)
            if len(ranges):
                richer, ranges = with_product_rows(richer, ranges, self.box)
            self._use(richer, self.box, ranges)

    @classmethod
    @without_collection()
    def of(cls, problem: Problem) -> Model:
        if ROOT in problem.operations.graph.code:
            from ..operations.implicit.cramer import by_cramers_rule

            problem = replace(problem, operations=by_cramers_rule(problem.operations, problem.box))
        written, judged = with_true_domains(problem)
        if problem.maximize:
            is_one = judged is written
            written = _negated(written)
            judged = written if is_one else _negated(judged)
        return cls(written, problem.box, problem.ranges, problem.integer, judged)

    def _use(self, operations: Operations, box: Floats, ranges: Floats) -> None:
        self.operations, self.graph = operations, operations.graph
        self.objective = operations.outputs[0]
        self.is_integer = _integer_nodes(operations, self.integer)
        self.bounds = np.tile([-np.inf, np.inf], (len(operations.nodes), 1))
        self.bounds[: self.size] = box
        np.maximum.at(self.bounds[:, 0], self.graph.outputs[1:], ranges[:, 0])
        np.minimum.at(self.bounds[:, 1], self.graph.outputs[1:], ranges[:, 1])
        self.feasible = PROPAGATE(self.graph, self.bounds, self.is_integer, 50) != EMPTY
        self.box = self.bounds[: self.size]

    @functools.cached_property
    @without_collection()
    def squares(self) -> Squares:
        return squares_of(self._folded)

    def evaluate(self, x: Floats, derivatives: bool) -> tuple[Floats, Floats]:
        """The outputs at x, which are NaN if it is outside a domain, and their gradients."""
        graph = self.judged.graph
        values, rows = (
            np.empty(len(graph.code)),
            np.empty((len(graph.outputs) * derivatives, self.size)),
        )
        defined = JACOBIAN(graph, self.funnels, x, values, rows) == FINE
        # Python's floats raise where a power overflows.
        if not derivatives and np.isinf(values).any():
            bases = values[graph.operand[graph.start[self._powers]]]
            guards = graph.guard[self._powers[np.isinf(values[self._powers]) & np.isfinite(bases)]]
            defined &= not ((guards == NO_GUARD) | (values[guards] > 0.5)).any()
        return (values[graph.outputs] if defined else np.full(len(graph.outputs), np.nan)), rows

    def is_defined(self, x: Floats) -> bool:
        """Whether the bounds must cover this point. It may still be no answer."""
        return values_at(self.written.graph, x) is not None

    def violation(self, outputs: Floats) -> float:
        excess = np.maximum(self.ranges[:, 0] - outputs[1:], outputs[1:] - self.ranges[:, 1])
        return float(excess.max(initial=0.0))

    def admissible(self, x: Floats) -> Floats:
        """The nearest point within the user's bounds that has whole numbers where it must."""
        return np.clip(np.where(self.integer, np.round(x), x), *self.given_box.T) + 0.0  # type: ignore[no-any-return]


class Best:
    """The best feasible point so far."""

    def __init__(self, model: Model, settings: Settings, judge: Judge | None = None) -> None:
        self.model, self.feas_tol, self.judge = model, settings.feas_tol, judge
        #: The user's functions may be slow. They judge each point only once they have refused one.
        self.always_asks = False
        self.value = np.inf
        self.x: Floats | None = None
        self._earlier: collections.deque[Floats] = collections.deque(maxlen=16)

    def _value(self, outputs: Floats) -> float:
        """Infinite unless the outputs are those of a feasible point."""
        is_feasible = np.isfinite(outputs).all() and self.model.violation(outputs) <= self.feas_tol
        return float(outputs[0]) if is_feasible else np.inf

    def _keep(self, x: Floats, value: float) -> None:
        if value < self.value:
            self.value, self.x = value, x
            self._earlier.append(x)

    def offer(self, x: Floats) -> bool:
        """Keep the point if it is better. Returns whether it is feasible."""
        if not np.isfinite(x).all() or self.model.is_empty:
            return False
        x = self.model.admissible(x)
        value = self._value(self.model.evaluate(x, False)[0])
        if self.always_asks and value < self.value:
            x, value = self._judged(x)
        self._keep(x, value)
        return value < np.inf

    def exact_value(self, x: Floats) -> float:
        """The judge's value at this very point, which is kept if it is better.

        It is -inf where only the judge has none, as after an overflow. The search may have moved
        there from points that do have a value, so such a point closes nothing.
        """
        assert self.judge is not None
        if not self.model.is_defined(x):
            return np.inf
        outputs = self.judge(x)
        if not outputs[0] > -np.inf:
            return -np.inf
        value = self._value(outputs)
        if not np.isnan(self.model.evaluate(x, False)[0][0]):
            self._keep(x, value)
        return value

    def _judged(self, x: Floats) -> tuple[Floats, float]:
        """The judge's value. It may have none at the very edge, as x*log(x) at 0: then x moves."""
        assert self.judge is not None
        model = self.model
        low, high = model.given_box.T
        inwards = np.sign(np.minimum(high - x, 1.0) - np.minimum(x - low, 1.0))
        for direction in (0.0, inwards, 1.0, -1.0):
            near = model.admissible(x + 1e-14 * direction * (1.0 + np.abs(x)))
            if (value := self._value(self.judge(near))) < np.inf:
                return near, value
        return x, np.inf

    def confirm(self) -> None:
        """Go over to the judge's value, at the best point so far that it takes."""
        if self.judge is None or self.always_asks:
            return
        points = list(self._earlier)
        self.x, self.value, self.always_asks = None, np.inf, True
        while points and self.x is None:
            self._keep(*self._judged(points.pop()))
