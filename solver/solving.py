"""Solve a problem: choose the method, and say what was proved."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..operations.graph import ListBuilder
from ..operations.problem import Problem
from ..operations.relaxing import MUL
from .cluster import run_on_cluster
from .control import Control
from .model import Model, Settings, minimisation
from .search import Answer, Search
from .separation import Separation, solve_separated

#: After this many boxes, a problem with no constraints tries linear relaxations for a while.
_BOX_NODES, _TRIAL_NODES = 20_000, 300


def _finish(search: Search, client: Any) -> None:
    if client is not None and search.is_open():
        run_on_cluster(search, client)
    if not search.linear:
        search.run(_BOX_NODES)
        if search.bound() < search.cutoff() and not search.control.stopped():
            _try_linear(search, client)
    search.run()


def _try_linear(search: Search, client: Any) -> None:
    """Linear programmes are slow, but far tighter on many products. Keep them if they gain more."""
    other = Search(search.model, search.settings, search.control, linear=True)
    other.reports, other.floor = search.reports, search.bound()
    if search.best.x is not None:
        other.best.offer(search.best.x)
    other.run(_TRIAL_NODES)
    own_gap, gap = search.best.value - search.bound(), other.best.value - other.bound()
    if gap < 0.5 * own_gap:
        _finish(other, client)
    search.floor = other.bound()
    if other.best.x is not None:
        search.best.offer(other.best.x)


def solve(
    problem: Problem, settings: Settings, control: Control, separate: bool, client: Any
) -> Answer:
    """The answer for the problem as a minimisation."""
    model = Model(minimisation(problem), problem.box, problem.ranges, problem.integer)
    search = Search(model, settings, control)
    finish = functools.partial(_finish, client=client)
    try:
        search.start([] if problem.start is None else [problem.start])
        search.run(1)
        if separate and not len(problem.ranges) and search.is_open() and not control.stopped():
            control.heartbeat = functools.partial(
                control.report, search.best.x, search.best.value, search.bound
            )
            solve_separated(search, finish)
        finish(search)
    except KeyboardInterrupt:
        control.interrupted = True
    return search.answer()


@functools.cache
def prepare() -> None:
    """Load or compile every kernel on a small problem, so that none does so on a solve's clock."""
    builder = ListBuilder(2)
    product = builder.rule(MUL, [0, 1])
    objective = builder.finish([builder.linear([(product, 1.0), (0, 0.3)])])
    model = Model(
        objective, np.array([[-1.0, 1.0], [-2.0, 1.0]]), np.zeros((0, 2)), np.zeros(2, bool)
    )
    Separation(model, Control(), Search.run)
    for linear in (False, True):
        search = Search(model, Settings(), Control(), linear)
        search.best.offer(np.zeros(2))
        search.bounders[0].warm_up(search.best)
