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
from .boxes import MOST_VARIABLES
from .cluster import run_on_cluster
from .coercive import coercive_box
from .control import Control
from .model import Best, Judge, Model, Settings
from .search import Answer, Search
from .separation import solve_separated

#: Boxes with no constraints have this many nodes to themselves. Otherwise the first of two searches
#: has this many nanoseconds, and the second a share of that which halves while it stays behind.
_BOX_NODES, _HEAD_START, _FIRST_SHARE, _LEAST_SHARE = 20_000, 3e8, 1 / 3, 1 / 16
#: A list is long with this many edges for each variable.
_LONG = 60
#: The nodes for a side problem, and the least for a second search after a point was refused.
_SIDE_NODES = 5000
_ROUNDING = 1e-12
_NO_ROWS = np.zeros((0, 2))


def _is_well_ahead(search: Search, other: Search) -> bool:
    """Whether its bound is the higher, and leaves at most half the gap where there is one."""
    gap, other_gap = (own.best.value - own.own_bound() for own in (search, other))
    return search.own_bound() > other.own_bound() and not gap > 0.5 * other_gap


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
            search = self._new_search(model, best)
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
                again = self._new_search(search.model, best)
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
        return self._new_search(model, best)

    def _new_search(self, model: Model, best: Best) -> Search:
        """A linear programme would have a column for each operation of a long list."""
        is_long = len(model.written.graph.operand) > _LONG * model.size + 200
        is_linear = len(model.ranges) > 0 and not (is_long and model.size <= MOST_VARIABLES // 2)
        return Search(model, self.settings, self.control, is_linear, best)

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
        model = search.model
        if len(model.ranges) and model.size > MOST_VARIABLES:
            self._run(search)
            return
        self._run(search, _HEAD_START / search.cost if len(model.ranges) else _BOX_NODES)
        if search.bound() < search.cutoff() and not self.control.stopped():
            self._race(search)

    def _race(self, search: Search) -> None:
        """Linear programmes are slow, but far tighter on many products, and blind to curvature.

        So a search of the other kind takes turns with this one, and the one in front gets more.
        """
        other = Search(search.model, search.settings, self.control, not search.linear, search.best)
        other.reports, other.descends = search.reports, search.descends
        work, share = max(_HEAD_START, search.nodes * search.cost), _FIRST_SHARE
        leader, follower = search, other
        while search.bound() < search.cutoff() and not self.control.stopped():
            for own, allowed in ((follower, share * work), (leader, work)):
                own.floor, start = max(search.bound(), other.bound()), own.nodes
                # A node's cost is only known once some have run.
                while own.is_open() and (left := allowed / own.cost - (own.nodes - start)) >= 1:
                    self._run(own, own.nodes + max(1.0, 0.5 * left))
                    if self.control.stopped():
                        break
                search.floor = max(search.floor, other.bound())
            # Once the first search has ended, the other goes on only while it is in front.
            takes_over = _is_well_ahead(follower, leader) or (
                follower is search and not leader.is_open()
            )
            if takes_over and follower.is_open():
                leader, follower, share = follower, leader, 2.0 * _FIRST_SHARE
            elif not leader.is_open():
                return
            work, share = 1.5 * work, max(0.5 * share, _LEAST_SHARE)
