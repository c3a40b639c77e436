"""Solve a problem: choose the method, and say what was proved."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..operations.graph import Floats, Operations
from ..operations.problem import Problem
from ..runtime.rules.floats import EPS
from .cluster import run_on_cluster
from .coercive import coercive_box
from .control import Control
from .model import Best, Judge, Model, Settings
from .search import Answer, Search
from .separation import solve_separated

#: After this many boxes, a problem with no constraints tries linear relaxations for a while.
_BOX_NODES, _TRIAL_NODES = 20_000, 300
#: The nodes for a side problem, and the least for a second search after a point was refused.
_SIDE_NODES = 5000
_ROUNDING = 1e-12
_NO_ROWS = np.zeros((0, 2))


@dataclass
class Solver:
    settings: Settings
    control: Control
    separate: bool = True
    client: Any = None
    #: The user's own functions. Without them, the list is all that there is.
    judge: Judge | None = None
    #: It is told of a point that the judge finds worse than the list does, and may raise.
    audit: Callable[[Floats], None] = lambda x: None

    def solve(self, problem: Problem) -> Answer:
        """The answer for the problem as a minimisation."""
        answer = self._solve(problem)
        if answer.bound < np.inf or not len(problem.ranges):
            return answer
        # The feasible points may be so few that our rounding, unlike the user's, leaves none.
        sizes = np.nan_to_num(1.0 + np.abs(problem.ranges), posinf=0.0)
        return self._solve(
            replace(problem, ranges=problem.ranges + sizes * np.array([-_ROUNDING, _ROUNDING]))
        )

    def _solve(self, problem: Problem) -> Answer:
        search = None
        with self.control.limiting_builds():
            model = Model.of(problem)
            best = Best(model, self.settings, self.judge or (lambda x: model.evaluate(x, False)[0]))
            search = Search(model, self.settings, self.control, best=best)
            search.start([] if problem.start is None else [problem.start])
            search = self._within_growth(search)
            self._search(search)
            search.polish()
        return Answer(None, np.inf, -np.inf) if search is None else self._confirmed(search)

    def _search(self, search: Search) -> None:
        control, best = self.control, search.best
        search.run(1)
        is_free = not len(search.model.ranges)
        if self.separate and is_free and search.is_open() and not control.stopped():
            control.heartbeat = functools.partial(control.report, best.x, best.value, search.bound)
            solve_separated(search, self._finish)
        self._finish(search)

    def _confirmed(self, search: Search) -> Answer:
        """The answer as the judge sees it. Its bound holds whatever the judge says."""
        found, best = search.answer(), search.best
        best.confirm()
        if found.x is not None and best.value - found.bound > self.settings.tolerance(best.value):
            if best.value > found.value:
                self.audit(found.x)
            if best.value > found.value + 0.01 * self.settings.tolerance(found.value):
                again = Search(search.model, self.settings, self.control, best=best)
                again.floor = found.bound
                again.run(max(_SIDE_NODES, self.control.nodes))
                found = again.answer()._replace(is_refused=True)
        bound = min(found.bound, best.value)
        if abs(bound) < np.inf and not search.model.integer.all():  # for the rules' own rounding
            bound -= min(32.0 * EPS * abs(bound), 1e-3 * self.settings.tolerance(bound))
        return found._replace(x=best.x, value=best.value, bound=bound)

    def _within_growth(self, search: Search) -> Search:
        """The search on a bounded box, where the growth of the objective gives one."""
        model, best = search.model, search.best
        if np.isfinite(model.box).all() or best.x is None or self.control.stopped():
            return search
        box = coercive_box(model.operations, model.box, best.value, self._least)
        if box is None:
            return search
        model = Model(model.written, box, model.ranges, model.integer, model.judged)
        return Search(model, self.settings, self.control, best=best)

    def _least(self, objective: Operations, box: Floats) -> float:
        """A rough, proved lower bound of a side problem."""
        model = Model(objective, box, _NO_ROWS, np.zeros(len(box), bool))
        search = Search(model, replace(self.settings, abs_tol=1e-9, rel_tol=0.3), self.control)
        search.reports = search.descends = False
        search.run(_SIDE_NODES)
        return search.bound()

    def _run(self, search: Search, most_nodes: float = np.inf) -> None:
        if self.client is not None and search.is_open():
            run_on_cluster(search, self.client, most_nodes)
        search.run(most_nodes)

    def _finish(self, search: Search) -> None:
        if not search.linear:
            self._run(search, _BOX_NODES)
            if search.bound() < search.cutoff() and not self.control.stopped():
                self._try_linear(search)
        self._run(search)

    def _try_linear(self, search: Search) -> None:
        """Linear programmes are slow, but far tighter on many products. Keep them if they pay."""
        other = Search(search.model, search.settings, self.control, True, search.best)
        other.reports, other.floor = search.reports, search.bound()
        other.run(_TRIAL_NODES)
        own_gap, gap = search.best.value - search.bound(), other.best.value - other.bound()
        if gap < 0.5 * own_gap:
            self._run(other)
        search.floor = other.bound()
