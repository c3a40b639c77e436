"""Branch and bound. Every part of the box is at all times closed, stuck, or in the pool."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..operations.graph import Floats
from ..operations.kernels import in_parallel
from .boxes import BoxBounder
from .control import Control
from .linear import LinearBounder
from .local import LocalSearch
from .model import Best, Model, Settings
from .pool import Pool
from .roots import bound_of_several_roots
from .settling import Settler
from .splitting import Outcome, centre

INF = np.inf
#: Once a node that cannot be split holds the gap open, this many more may look for a better point.
_GRACE_NODES = 2000
#: roughly, in nanoseconds: the Python of a round, and one evaluation of a local search
_ROUND_COST, _EVALUATION_COST = 4e5, 1.5e5


class Answer(NamedTuple):
    x: Floats | None
    value: float
    #: proved: no feasible point has a lower value
    bound: float
    #: the variables that kept a node open by having no bounds
    unbounded: frozenset[int] = frozenset()
    #: whether the user's functions had no value, or a worse one, at the best point of the list
    is_refused: bool = False
    #: whether the bounds cover points that have a value only in NumPy's floats
    covers_poles: bool = False
    #: whether a point with several roots holds the gap open
    has_several_roots: bool = False


class Search:
    def __init__(
        self,
        model: Model,
        settings: Settings,
        control: Control,
        linear: bool | None = None,
        best: Best | None = None,
    ) -> None:
        """`linear` chooses the way of bounding; by default, constraints do."""
        self.model, self.settings, self.control = model, settings, control
        self.linear = bool(len(model.ranges)) if linear is None else linear
        self.best = best or Best(model, settings)
        self.settler = Settler(self.best) if self.best.judge else None
        #: without a judge, the boxes that could not be split, and their bounds
        self.unsettled: list[tuple[Floats, float]] = []
        self.local = LocalSearch(model, self.best, control.out_of_time)
        self.bounders = [self._bounder()]
        root = self.bounders[0].root()[: int(model.feasible)]
        self.pool = Pool(root, np.full(len(root), model.bounds[model.objective, 0]))
        self.closed = self.stuck = INF
        #: the least bound at a single point that has several roots. No split can raise it.
        self.ambiguous = INF
        self.unbounded: frozenset[int] = frozenset()
        self.nodes = self.rounds = self.nodes_while_stuck = 0
        #: a bound that is known from elsewhere
        self.floor = -INF
        self.reports = self.descends = True
        self._tried: set[bytes] = set()

    def _bounder(self) -> BoxBounder | LinearBounder:
        if self.linear:
            return LinearBounder(
                self.model, self.settings, self.control.seconds_left, self.local.run
            )
        return BoxBounder(self.model, self.settings)

    def cutoff(self) -> float:
        return self.settings.cutoff(self.best.value)

    @property
    def cost(self) -> float:
        """Roughly, the nanoseconds of a node."""
        others = _ROUND_COST * self.rounds + _EVALUATION_COST * self.local.evaluations
        return self.bounders[0].cost + others / (self.nodes + 100)

    def own_bound(self) -> float:
        return min(self.pool.least(), self.closed, self.stuck, self.best.value)

    def bound(self, elsewhere: float = INF) -> float:
        """Ranges are narrowed against the best value, so that is a bound's limit.

        A node is closed by its proved bound alone, and that bound stays in `closed`.
        """
        return min(max(min(self.own_bound(), elsewhere), self.floor), self.best.value)

    def answer(self) -> Answer:
        return Answer(
            self.best.x,
            self.best.value,
            self.bound(),
            self.unbounded,
            covers_poles=self.model.judged is not self.model.written,
            has_several_roots=self.ambiguous < self.cutoff(),
        )

    def start(self, starts: list[Floats]) -> None:
        """Look for a good point before any node is bounded."""
        middle = np.array([centre(low, high) for low, high in self.model.box.tolist()])
        for x in [*starts, middle][: len(starts) + (not self.control.out_of_time())]:
            if self.model.feasible:
                self.local.run(x)
            elif x is not middle:
                self.best.offer(x)

    def polish(self) -> None:
        """Descend from the best point, unless a descent has ended there."""
        if self.best.x is not None and self.best.x is not self.local.found:
            self.local.run(self.best.x)

    def is_open(self) -> bool:
        return (
            bool(self.pool.count)
            and self.floor < self.cutoff()
            and self.nodes_while_stuck < _GRACE_NODES
        )

    def run(self, most_nodes: float = INF, most_open: float = INF) -> None:
        while self.is_open() and self.nodes < most_nodes and self.pool.count < most_open:
            if self.reports:
                self.control.report(self.best.x, self.best.value, self.bound)
            else:
                self.control.heartbeat()
            if self.control.stopped():
                break
            with np.errstate(over="ignore", invalid="ignore"):  # Ranges may be infinite.
                self._round()

    def _round(self) -> None:
        pool, first = self.pool, self.bounders[0]
        # Small batches while the tree is small keep the order of the search near best first.
        wanted = min(first.batch, 1 + max(pool.count // 4, self.nodes // 32))
        threads = (
            self.settings.threads if wanted == first.batch and pool.count >= 4 * first.batch else 1
        )
        count = min(wanted * threads, self.control.node_limit - self.control.nodes)
        self.rounds += 1
        dive = self.linear and self.rounds % 32 < (16 if self.best.x is None else 4)
        nodes, bounds = pool.take(int(count), dive, spread=self.rounds % 2 == 0)
        self.bounders += [self._bounder() for _ in range(threads - len(self.bounders))]
        tasks = [
            functools.partial(
                bounder.process, nodes[k::threads].copy(), bounds[k::threads], self.best
            )
            for k, bounder in enumerate(self.bounders[: min(threads, len(nodes))])
        ]
        try:
            outcomes = in_parallel(tasks)
        except BaseException:
            pool.add(nodes, bounds)
            raise
        self.absorb(outcomes, len(nodes))
        self._search_locally(outcomes)
        self._sample()
        if pool.count and self.rounds >= 32 and self.rounds % 8 == 0:
            bound = bound_of_several_roots(self.model, self.settings, nodes[0])
            self.ambiguous = min(self.ambiguous, bound)

    def absorb(self, outcomes: list[Outcome], nodes: int) -> None:
        before = self.best.value
        for outcome in outcomes:
            self.pool.add(outcome.children, outcome.bounds)
            self.closed = min(self.closed, outcome.closed)
            for box, bound in zip(outcome.stuck, outcome.stuck_bounds.tolist()):
                self._settle(box, bound)
        self.nodes += nodes
        self.control.nodes += nodes
        for outcome in outcomes:
            for x in outcome.points:
                self.best.offer(x)
        if self.best.value < before and self.best.x is not None:
            if self.descends and self.best.value < before - 1e-3 * abs(self.best.value):
                self.local.run(self.best.x)
            self.closed = min(self.closed, self.pool.prune(self.cutoff()))
        self.nodes_while_stuck += nodes * self._haste()

    def _haste(self) -> int:
        """How fast a node uses up the grace. Those with solves are slow."""
        cutoff, least = self.cutoff(), self.pool.least()
        if self.ambiguous < cutoff:  # Most of the gap may be one that no split can close.
            return 10 if self.ambiguous - least <= cutoff - self.ambiguous else 1
        return int(self.stuck < cutoff and self.stuck <= least)

    def _settle(self, box: Floats, bound: float) -> None:
        if self.settler is None:
            self.unsettled.append((box, bound))
        elif bound < self.cutoff() and not self.control.out_of_time():
            bound = self.settler.bound(box, bound)
        if bound >= self.cutoff():
            self.closed = min(self.closed, bound)
        else:
            self.stuck = min(self.stuck, bound)
            self.unbounded |= frozenset(np.flatnonzero(np.isinf(box).any(axis=1)).tolist())

    def _sample(self) -> None:
        """Each time that the rounds have doubled, descend from the best of some random points.

        Where bounds tie, or most points have no value, the nodes' own points are a poor guide.
        """
        rounds, before = self.rounds, self.best.value
        if self.descends and self.pool.count and rounds >= 8 and rounds & (rounds - 1) == 0:
            self.local.run_from_sample(min(8 * rounds, 1000), self.pool.nodes[: self.pool.count])
        if self.best.value < before:
            self.closed = min(self.closed, self.pool.prune(self.cutoff()))

    def _search_locally(self, outcomes: list[Outcome]) -> None:
        """Descend from a node's point, as often as the nodes so far have earned."""
        model, before = self.model, self.best.value
        share = self.bounders[0].local_share * (3.0 if self.best.x is None else 1.0)
        has_budget = self.local.evaluations < share * self.nodes + (150 if self.linear else 0)
        if not (self.pool.count and self.descends and (has_budget or self.nodes == 1)):
            return
        points = [x for outcome in outcomes for x in outcome.points]
        if not self.linear:
            box = self.pool.nodes[self.pool.count - 1, : model.size].tolist()
            middle = np.array([centre(low, high) for low, high in box])
            points = [*points[::-1], middle] if model.polynomial_plan else [middle]
        for x in points:
            rounded = np.round(x[model.integer])
            is_integral = np.abs(x[model.integer] - rounded).max(initial=0.0) < 1e-5
            if len(rounded) and not is_integral and self.rounds % 8 != 1:
                continue
            key = model.admissible(x).round(4).tobytes()
            if key not in self._tried:
                self._tried.add(key)
                self.local.run(x)
                break
        if self.best.value < before:
            self.closed = min(self.closed, self.pool.prune(self.cutoff()))
