"""A linear programme in HiGHS. Nothing that it reports is believed without a check."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np

from ..operations.graph import Floats
from .rows import SAFE_BOUND, Rows

_STATUS = highspy.HighsModelStatus
_DUAL, _PRIMAL = 1, 4


class Programme:
    """Consecutive programmes have the same layout, so each starts from the last one's basis."""

    def __init__(self, rows: Rows, columns: int) -> None:
        self.rows, self.highs = rows, highspy.Highs()
        options = {
            "output_flag": False,
            "presolve": "off",
            "solver": "simplex",
            "time_limit": np.inf,
        }
        options |= {"primal_feasibility_tolerance": 1e-8, "dual_feasibility_tolerance": 1e-8}
        options |= {
            "simplex_iteration_limit": 2000 + 10 * len(rows.low),
            "small_matrix_value": 1e-12,
        }
        for name, value in options.items():
            self.highs.setOptionValue(name, value)
        self.basis: Any = None
        self.loaded = self.column = self.solves = 0
        self.cost = 1.0
        self.bounds = np.zeros((columns, 2))
        self.reduced = np.zeros(columns)
        self.duals = np.zeros(0)
        self.solution: Floats | None = None
        self._continuous = np.zeros(columns, np.int32)

    def load(self, bounds: Floats, objective: int) -> None:
        """Minimise one column over the rows as they are now."""
        rows, count = self.rows, int(self.rows.used[0])
        entries, costs = int(rows.start[count]), np.zeros(len(bounds))
        costs[objective] = 1.0
        self.bounds, self.loaded, self.column, self.cost = bounds, count, objective, 1.0
        lower = bounds[:, 0].copy()
        if objective in rows.owner[:count]:
            lower[objective] = -np.inf  # At its own bound, all duals would be 0 and say nothing.
        self.highs.passModel(
            len(bounds),
            count,
            entries,
            2,
            1,
            0.0,
            costs,
            lower,
            bounds[:, 1].copy(),
            rows.low[:count],
            rows.high[:count],
            rows.start[:count].astype(np.int32),
            rows.column[:entries].astype(np.int32),
            rows.value[:entries],
            self._continuous,
        )
        self.highs.setOptionValue("simplex_strategy", _DUAL)
        if self.basis is not None:
            self.highs.setBasis(self.basis)

    def keep_basis(self) -> None:
        basis = self.highs.getBasis()
        self.basis = basis if basis.valid else None

    def add_new_rows(self) -> int:
        rows, first, count = self.rows, self.loaded, int(self.rows.used[0])
        start, end = int(rows.start[first]), int(rows.start[count])
        if count > first:
            starts, columns = (
                (rows.start[first:count] - start).astype(np.int32),
                rows.column[start:end].astype(np.int32),
            )
            self.highs.addRows(
                count - first,
                rows.low[first:count],
                rows.high[first:count],
                end - start,
                starts,
                columns,
                rows.value[start:end],
            )
        self.loaded = count
        return count - first

    def aim_at(self, column: int, cost: float) -> None:
        self.highs.changeColCost(self.column, 0.0)
        self.highs.changeColCost(column, cost)
        self.column, self.cost = column, cost
        self.highs.setOptionValue("simplex_strategy", _PRIMAL)  # The basis is still feasible.

    def solve(self, seconds: float) -> float:
        """A proved lower bound: infinite if the rows are proved infeasible, -inf for no proof."""
        self.solution, self.solves = None, self.solves + 1
        for attempt in range(2):
            self.highs.setOptionValue("time_limit", self.highs.getRunTime() + seconds)
            self.highs.run()
            status = self.highs.getModelStatus()
            if status == _STATUS.kOptimal:
                found = self.highs.getSolution()
                self.solution, self.duals = np.array(found.col_value), np.array(found.row_dual)
                return self._bound(self.duals, self.cost)
            if status == _STATUS.kInfeasible:
                _, exists, ray = self.highs.getDualRay()
                if exists and any(
                    self._bound(sign * np.array(ray, float), 0.0) > 0.0 for sign in (1.0, -1.0)
                ):
                    return np.inf
            if attempt or status in (_STATUS.kUnbounded, _STATUS.kTimeLimit):
                break
            self.highs.clearSolver()  # The old basis may have led it astray.
        return -np.inf

    def _bound(self, duals: Floats, cost: float) -> float:
        return float(
            SAFE_BOUND.compiled(self.rows, duals, self.column, cost, self.bounds, self.reduced)
        )
