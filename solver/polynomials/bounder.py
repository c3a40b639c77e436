"""Prepare a problem for polynomial models, and run them on batches of nodes."""

from __future__ import annotations

import numpy as np

from ...operations.graph import UNIVARIATE, Floats
from ...operations.polynomials.approximation import PIECES, table_span
from ...operations.polynomials.plan import Plan, cost_of, planned
from ...operations.polynomials.sweeps import Tables, workspace
from ...operations.roots import solving_cost
from ..model import Best, Model, Settings
from ..squares import with_fractions
from .bounding import BOUND_BY_MODELS, Terms, Work

#: Higher orders save nodes, but only repay their cost while they have few monomials.
_ORDER, _MOST_TERMS, _PLANNING = 4, {2: 250, 3: 170, 4: 80}, 700_000
#: A function gets a table if it recurs this often.
_RECURRING, _MOST_TABLES = 8, 12


class Polynomials:
    """Each thread has one."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        plan: Plan,
        fractions: list[int],
        tables: Tables | None,
    ) -> None:
        self.model, self.settings, self.plan = model, settings, plan
        squares, rows = model.squares.weights, model.ranges
        self.terms = Terms(
            np.concatenate([[0.0], squares, np.zeros(len(rows) + len(fractions))]),
            np.concatenate([np.zeros((1 + len(squares), 2)), rows, np.zeros((len(fractions), 2))]),
            squares,
            np.array(fractions, np.int64),
            model.squares.is_fit,
        )
        count = len(self.terms.weights)
        self.models, self.work = workspace(plan, tables), Work.of(plan, count)
        #: roughly, the nanoseconds of one sweep
        self.cost = (
            cost_of(plan)
            + count * (300 + 10 * model.size**2)
            + 3000.0
            + 0.4 * solving_cost(plan.graph)
        )

    @classmethod
    def of(cls, model: Model, settings: Settings) -> Polynomials | None:
        """None if the list is so large that only constants fit in the budget."""
        if model.polynomial_plan is None:
            listed, fractions = with_fractions(model.squares)
            plan = planned(listed, _ORDER, _MOST_TERMS.__getitem__, _PLANNING)
            if plan.ends.shape[1] < 2:
                return None
            tables = cls(model, settings, plan, fractions, None)._new_tables()
            model.polynomial_plan = plan, fractions, tables
        return cls(model, settings, *model.polynomial_plan)

    def _run(
        self, nodes: Floats, verdicts: Floats, best: float, cutoff: float
    ) -> tuple[Floats, int]:
        guesses, fixed = np.empty((len(nodes), self.model.size + 1)), (self.plan, self.terms)
        room = self.models, self.work, nodes, verdicts, guesses
        return guesses, BOUND_BY_MODELS.compiled(*fixed, self.model.is_integer, best, cutoff, *room)

    def _new_tables(self) -> Tables:
        """For the functions that recur, over all that their arguments reach on the whole box."""
        graph, verdicts = self.plan.graph, np.zeros((1, 3))
        self._run(self.model.box[None].copy(), verdicts, np.inf, -np.inf)
        applying = np.flatnonzero(graph.code == UNIVARIATE)
        numbers = graph.parameter[applying].astype(int)
        reached = self.models.facts[graph.operand[graph.start[applying]], :2]
        own, spans = self.models.tables.number, list[tuple[float, float]]()
        for number in np.argsort(-np.bincount(numbers), kind="stable")[:_MOST_TABLES].tolist():
            ends = reached[(numbers == number) & (np.abs(reached).max(axis=1) < 1e9)]
            if len(ends) >= _RECURRING and np.ptp(ends) > 1e-6 * np.abs(ends).max() > 1e-100:
                own[number] = len(spans)
                spans.append(table_span(ends.min(), ends.max()))
        pieces, is_empty = np.zeros((len(spans), 2 * PIECES, 4)), np.ones(len(spans), np.int64)
        tables = Tables(own, np.reshape(spans, (-1, 2)), pieces, is_empty)
        self.models = self.models._replace(tables=tables)
        self._run(np.zeros((0, self.model.size, 2)), verdicts, np.inf, -np.inf)  # This fills them.
        return tables

    def bound(self, nodes: Floats, verdicts: Floats, best: Best) -> tuple[Floats, float]:
        """Narrow the nodes and fill their verdicts. Returns any best guess, and the cost."""
        guesses, sweeps = self._run(nodes, verdicts, best.value, self.settings.cutoff(best.value))
        guesses = guesses[guesses[:, -1] < np.inf]
        return guesses[np.argsort(guesses[:, -1])[:1], :-1], sweeps * self.cost
