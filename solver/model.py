"""A problem in the form that the search works on: a minimisation over a simplified list."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..operations.derivatives import JACOBIAN, funnels
from ..operations.graph import CONSTANT, LINEAR, Floats, Ints, ListBuilder, Operations
from ..operations.intervals import STAIRS
from ..operations.narrowing import EMPTY, PROPAGATE
from ..operations.problem import Problem
from ..operations.relaxing import FINE, MUL, SQUARE
from ..operations.simplifying import for_solving
from ..runtime.rules import steps
from .forms import POWER, with_second_forms
from .products import with_product_rows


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


def minimisation(problem: Problem) -> Operations:
    source = problem.operations
    if not problem.maximize:
        return source
    builder = ListBuilder(source.variables)
    objective, *rows = builder.include(source)
    return builder.finish([builder.linear([(objective, -1.0)]), *rows])


def _whole_numbers(source: Operations, integer: NDArray[Any]) -> Ints:
    whole = [bool(flag) for flag in integer]
    for node in source.nodes[source.variables :]:
        numbers = node.weights if node.code == LINEAR else (node.parameter,)
        exact = node.code in (CONSTANT, LINEAR, MUL, SQUARE) and all(x % 1 == 0 for x in numbers)
        rounds = node.code in STAIRS and node.parameter % 1 == 0
        whole.append(rounds or (exact and all(whole[k] for k in node.operands)))
    return np.array(whole, np.int64)


class Model:
    """Points are judged on `written`, the list as the user wrote it. Bounds use `operations`."""

    def __init__(
        self, written: Operations, box: Floats, ranges: Floats, integer: NDArray[Any]
    ) -> None:
        self.written, self.ranges, self.integer = written, ranges, integer.astype(bool)
        self.size, self.given_box = len(box), box
        self.funnels = funnels(written)
        self._use(for_solving(written), box, ranges)
        if self.feasible and any(
            node.code in (MUL, SQUARE, POWER) for node in self.operations.nodes
        ):
            richer = with_second_forms(self.operations, self.bounds)
            richer, all_ranges = with_product_rows(richer, ranges, self.box)
            self._use(richer, self.box, all_ranges)
        #: Where a promise is broken, the function has a value but the point does not count.
        self.has_promises = any(
            n.code in (steps.at_least.code, steps.at_most.code) for n in written.nodes
        )

    def _use(self, operations: Operations, box: Floats, ranges: Floats) -> None:
        self.operations, self.graph = operations, operations.graph
        self.objective = operations.outputs[0]
        self.whole = _whole_numbers(operations, self.integer)
        self.bounds = np.tile([-np.inf, np.inf], (len(operations.nodes), 1))
        self.bounds[: self.size] = box
        np.maximum.at(self.bounds[:, 0], self.graph.outputs[1:], ranges[:, 0])
        np.minimum.at(self.bounds[:, 1], self.graph.outputs[1:], ranges[:, 1])
        self.feasible = PROPAGATE.compiled(self.graph, self.bounds, self.whole, 50) != EMPTY
        self.box = self.bounds[: self.size]

    def evaluate(self, x: Floats, derivatives: bool) -> tuple[Floats, Floats]:
        """The outputs at x, which are NaN if it is outside a domain, and their gradients."""
        graph = self.written.graph
        values, rows = (
            np.empty(len(graph.code)),
            np.empty((len(graph.outputs) * derivatives, self.size)),
        )
        defined = JACOBIAN.compiled(graph, self.funnels, x, values, rows) == FINE
        return (values[graph.outputs] if defined else np.full(len(graph.outputs), np.nan)), rows

    def violation(self, outputs: Floats) -> float:
        excess = np.maximum(self.ranges[:, 0] - outputs[1:], outputs[1:] - self.ranges[:, 1])
        return float(excess.max(initial=0.0))

    def admissible(self, x: Floats) -> Floats:
        """The nearest point within the user's bounds that has whole numbers where it must."""
        low, high = self.given_box.T
        x = np.clip(x, low, high)
        return np.where(self.integer, np.clip(np.round(x), np.ceil(low), np.floor(high)), x) + 0.0


class Best:
    """The best feasible point so far."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.feas_tol = model, settings.feas_tol
        self.value = np.inf
        self.x: Floats | None = None

    def offer(self, x: Floats) -> bool:
        """Keep the point if it is better. Returns whether it is feasible."""
        x = self.model.admissible(x)
        outputs = self.model.evaluate(x, False)[0]
        usable = np.isfinite(outputs).all() and np.isfinite(x).all()
        if not (usable and self.model.violation(outputs) <= self.feas_tol):
            return False
        if outputs[0] < self.value:
            self.value, self.x = float(outputs[0]), x
        return True
