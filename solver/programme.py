"""A linear programme in HiGHS. Nothing that it reports is believed without a check."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np

from ..operations.graph import Floats
from .rows import SAFE_BOUND, SCALE_ROWS, Rows

_STATUS = highspy.HighsModelStatus
_DUAL, _PRIMAL = 1, 4
_ERROR = highspy.HighsStatus.kError
#: HiGHS reads 1e20 as infinite, and refuses it for a lower bound.
_FARTHEST = 1e19


def _in_units(low: Floats, high: Floats, unit: Floats) -> tuple[Floats, Floats]:
    return np.minimum(low / unit, _FARTHEST), np.maximum(high / unit, -_FARTHEST)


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
        self._scaled = np.zeros(len(rows.value))
        #: whether HiGHS holds these very rows. If it has refused them, nothing is proved.
        self._is_loaded = False

    def load(self, bounds: Floats, objective: int) -> None:
        """Minimise one column over the rows as they are now."""
        rows, count = self.rows, int(self.rows.used[0])
        entries, costs = int(rows.start[count]), np.zeros(len(bounds))
        costs[objective] = 1.0
        self.bounds, self.loaded, self.column, self.cost = bounds, count, objective, 1.0
        lower = bounds[:, 0].copy()
        if objective in rows.owner[:count]:
            lower[objective] = -np.inf  # At its own bound, all duals would be 0 and say nothing.
        SCALE_ROWS(rows, 0, self._scaled)
        status = self.highs.passModel(
            len(bounds),
            count,
            entries,
            2,
            1,
            0.0,
            costs,
            *_in_units(lower, bounds[:, 1], rows.column_unit),
            *_in_units(rows.low[:count], rows.high[:count], rows.row_unit[:count]),
            rows.start[:count].astype(np.int32),
            rows.column[:entries].astype(np.int32),
            self._scaled[:entries],
            self._continuous,
        )
        self.highs.setOptionValue("simplex_strategy", _DUAL)
        self._is_loaded = status != _ERROR
        if self._is_loaded and self.basis is not None and self.highs.setBasis(self.basis) == _ERROR:
            self.basis = None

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
            SCALE_ROWS(rows, first, self._scaled)
            new = slice(first, count)
            status = self.highs.addRows(
                count - first,
                *_in_units(rows.low[new], rows.high[new], rows.row_unit[new]),
                end - start,
                starts,
                columns,
                self._scaled[start:end],
            )
            if status == _ERROR:  # The rows that it holds are still a relaxation.
                rows.used[0] = count = first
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
        units, row_units = self.rows.column_unit, self.rows.row_unit[: self.loaded]
        for attempt in range(2 * self._is_loaded):
            self.highs.setOptionValue("time_limit", self.highs.getRunTime() + seconds)
            has_failed = self.highs.run() == _ERROR
            status = _STATUS.kSolveError if has_failed else self.highs.getModelStatus()
            if status == _STATUS.kOptimal:
                found = self.highs.getSolution()
                self.solution = np.array(found.col_value) * units
                self.duals = np.array(found.row_dual) / row_units * units[self.column]
                return self._bound(self.duals, self.cost)
            if status == _STATUS.kInfeasible:
                _, exists, ray = self.highs.getDualRay()
                if exists and any(
                    self._bound(sign * np.array(ray, float) / row_units, 0.0) > 0.0
                    for sign in (1.0, -1.0)
                ):
                    return np.inf
            if attempt or status in (_STATUS.kUnbounded, _STATUS.kTimeLimit):
                break
            self.highs.clearSolver()  # The old basis may have led it astray.
        return -np.inf

    def _bound(self, duals: Floats, cost: float) -> float:
        return float(SAFE_BOUND(self.rows, duals, self.column, cost, self.bounds, self.reduced))
