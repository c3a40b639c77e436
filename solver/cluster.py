"""Run subtrees on a Dask cluster.

A task is a pure function: it takes nodes and the best point, searches for a short time, and
returns what is still open. Its nodes stay in the bound here until it has returned, and go back
into the pool if it fails, so a worker that dies loses nothing.
"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from ..operations.graph import Floats
from ..operations.roots import ROOT
from ..runtime.errors import BackendError
from ..runtime.rules import piecewise, user
from .control import Control
from .model import Model, Settings
from .pool import Pool
from .search import Search
from .splitting import Outcome

#: The best value is shared between tasks, so they are kept short.
_TASK_SECONDS = 0.5
_MOST_FAILURES = 8


def _subtrees(
    model: Model,
    settings: Settings,
    linear: bool,
    nodes: Floats,
    bounds: Floats,
    best: Floats | None,
    most_nodes: float,
) -> tuple[Outcome, int]:
    control = Control(node_limit=most_nodes)
    search = Search(model, replace(settings, threads=1), control, linear)
    search.pool = pool = Pool(nodes.copy(), bounds.copy())
    if best is not None:
        search.best.offer(best)
    search.run(1)  # It may have to compile first, which should not use up its time.
    control.seconds = control.elapsed() + _TASK_SECONDS
    search.run()
    points = np.array([] if search.best.x is None else [search.best.x])
    still_open = pool.nodes[: pool.count], pool.bounds[: pool.count]
    stuck = np.array([box for box, _ in search.unsettled]).reshape(-1, model.size, 2)
    stuck_bounds = np.array([bound for _, bound in search.unsettled])
    # Ranges were narrowed against this task's best value, which the user's function may refuse.
    closed = min(search.closed, search.best.value)
    return Outcome(*still_open, closed, stuck, stuck_bounds, points), search.nodes


def run_on_cluster(search: Search, client: Any, most_nodes: float = np.inf) -> None:
    """Search until the gap is closed, a limit is reached, or the search has had `most_nodes`."""
    control, pool = search.control, search.pool
    if np.isin(
        [user.elemental.code, piecewise.interpolant.code, ROOT], search.model.graph.code
    ).any():
        raise BackendError(
            "your own elementals, special functions, interpolants and solves exist only in this "
            "process; leave out the client"
        )
    workers = max(1, sum(client.nthreads().values()))
    search.run(most_nodes, most_open=8 * workers)
    running: dict[Any, tuple[Floats, Floats, float]] = {}
    failures = 0
    try:
        while (
            (search.is_open() or (running and search.floor < search.cutoff()))
            and not control.stopped()
            and search.nodes < most_nodes
        ):
            while pool.count and search.is_open() and len(running) < workers:
                allowed = (
                    control.node_limit
                    - control.nodes
                    - sum(task[2] for task in running.values() if task[2] < np.inf)
                )
                if allowed < 1:
                    break
                share = allowed if allowed == np.inf else max(1, allowed // workers)
                nodes, bounds = pool.take(
                    min(
                        -(-pool.count // (workers - len(running))),
                        4 * search.bounders[0].batch + 60,
                    )
                )
                arguments = (
                    search.model,
                    search.settings,
                    search.linear,
                    nodes,
                    bounds,
                    search.best.x,
                    share,
                )
                running[client.submit(_subtrees, *arguments, pure=False)] = nodes, bounds, share
            done = [future for future in running if future.done()]
            for future in done:
                try:
                    outcome, count = future.result(timeout=2.0)
                except Exception as error:
                    failures += 1
                    if failures > _MOST_FAILURES:
                        raise BackendError(
                            f"tasks keep failing on the cluster: {error!r}"
                        ) from error
                    pool.add(*running.pop(future)[:2])
                else:
                    del running[future]
                    search.absorb([outcome], count)
            if not done:
                time.sleep(0.005)
            if search.reports:
                away = min((float(task[1].min()) for task in running.values()), default=np.inf)
                control.report(search.best.x, search.best.value, lambda: search.bound(away))  # noqa: B023
    finally:
        for future, (nodes, bounds, _) in running.items():
            pool.add(nodes, bounds)
            future.cancel()
