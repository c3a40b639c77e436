"""Bound batches of boxes by planes, by polynomial models, or by both: whichever is seen to pay.

Costs are estimated from the lists and never timed, so that a solve can be repeated.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..operations.graph import Floats
from .model import Best, Model, Settings
from .planes import Planes
from .splitting import NO_SPLIT, Outcome, outcome

if TYPE_CHECKING:
    from .polynomials.bounder import Polynomials

#: With more variables, a polynomial takes too long to bound.
MOST_VARIABLES = 20
#: Nanoseconds: of a batch; and of planes before polynomials get a trial, plus so many for each node.
_BATCH, _PATIENCE, _PATIENCE_PER_NODE = 2e7, 1e7, 2e4
#: This share of the nodes gets both ways apart, to compare them. The scores follow so many of those.
_COMPARED_SHARE, _MEMORY = 0.05, 40.0
#: A node that only one way closes is worth this many that the other bounds.
_WORTH = 12.0


def _log_volumes(nodes: Floats, before: Floats) -> Floats:
    """By how many halvings each box has shrunk."""
    with np.errstate(all="ignore"):
        shares = np.diff(nodes)[..., 0] / np.diff(before)[..., 0]
        return -np.log2(np.nan_to_num(shares, nan=1.0).clip(0.125, 1.0)).sum(axis=1)  # type: ignore[no-any-return]


class BoxBounder:
    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings, self.planes = model, settings, Planes(model, settings)
        self.root = self.planes.root
        self.polynomials: Polynomials | None = None
        self._is_untried = model.size <= MOST_VARIABLES
        #: the nodes so far, how many of them were compared, and what they have cost
        self.nodes = self._compared = 0
        self.work = 0.0
        #: For planes and for polynomials: the share of nodes that it alone closes or narrows, and
        #: the share where its bound is the higher.
        self._wins, self._leads = np.ones(2), np.ones(2)

    @property
    def cost(self) -> float:
        """Roughly, the nanoseconds of a node."""
        return self.work / self.nodes if self.nodes else self.planes.cost

    @property
    def batch(self) -> int:
        return int(max(1, min(2048, _BATCH // self.cost)))

    @property
    def local_share(self) -> float:
        """How many evaluations of local search a node earns."""
        return max(0.01, 0.1 * self.cost / (1e5 + 0.3 * self.planes.cost))

    def _start_polynomials(self) -> None:
        """Preparing them takes a while, which an easy problem should not pay."""
        patience = _PATIENCE + _PATIENCE_PER_NODE * len(self.model.graph.code)
        if self._is_untried and (self.work > patience or self.model.polynomial_plan):
            from .polynomials.bounder import Polynomials

            self._is_untried, self.polynomials = False, Polynomials.of(self.model, self.settings)
            self._compared = int(_COMPARED_SHARE * self.nodes - _MEMORY)

    def _paying(self, polynomials: Polynomials) -> tuple[bool, bool]:
        costs = np.array([self.planes.cost, polynomials.cost])
        pays = _WORTH * self._wins * costs[::-1] > costs
        if not pays.any():
            pays[int((self._leads / costs).argmax())] = True
        return bool(pays[0]), bool(pays[1])

    def _compare(
        self, polynomials: Polynomials, nodes: Floats, verdicts: Floats, best: Best
    ) -> list[tuple[Floats, float]]:
        size, cutoff = self.model.size, self.settings.cutoff(best.value)
        before, other = nodes[:, :size].copy(), nodes.copy()
        own = np.stack([verdicts, verdicts])
        own[:, :, 0] = -np.inf
        found = [self.planes.bound(nodes, own[0], best), polynomials.bound(other, own[1], best)]
        halvings = [_log_volumes(part[:, :size], before) for part in (nodes, other)]
        gains = np.where(own[:, :, 0] >= cutoff, np.inf, halvings)
        weight = min(1.0, len(nodes) / _MEMORY)
        wins = np.nan_to_num(0.25 * (gains - gains[::-1])).clip(0.0, 1.0).mean(axis=1)
        self._wins += weight * (wins - self._wins)
        self._leads += weight * ((own[:, :, 0] >= own[::-1, :, 0]).mean(axis=1) - self._leads)
        self._compared += len(nodes)
        nodes[:, :size, 0] = np.maximum(nodes[:, :size, 0], other[:, :size, 0])
        nodes[:, :size, 1] = np.minimum(nodes[:, :size, 1], other[:, :size, 1])
        is_empty = (nodes[:, :size, 0] > nodes[:, :size, 1]).any(axis=1)
        verdicts[:, 0] = np.fmax(verdicts[:, 0], np.fmax(*own[:, :, 0]))
        verdicts[is_empty, 0] = np.inf
        self._choose_splits(nodes, verdicts, own[0], own[1])
        return found

    def _choose_splits(
        self, nodes: Floats, verdicts: Floats, by_planes: Floats, by_polynomials: Floats
    ) -> None:
        """A jump goes first. A place that the narrowed range no longer holds becomes its middle."""
        is_theirs = (by_polynomials[:, 1] != NO_SPLIT) & (by_planes[:, 1] < self.model.size)
        verdicts[:, 1:] = np.where(is_theirs[:, None], by_polynomials, by_planes)[:, 1:]
        rows = verdicts[:, 1].astype(int)
        low, high = nodes[np.arange(len(nodes)), rows].T
        middle = 0.5 * low + 0.5 * high
        middle = np.where(self.model.is_integer[self.planes.rows[rows]], middle // 1 + 0.5, middle)
        is_outside = (verdicts[:, 2] < low) | (verdicts[:, 2] > high)
        verdicts[is_outside, 2] = np.minimum(middle, high)[is_outside]

    def _in_turn(
        self, polynomials: Polynomials, nodes: Floats, verdicts: Floats, best: Best
    ) -> list[tuple[Floats, float]]:
        (uses_planes, uses_polynomials), found = self._paying(polynomials), []
        by_planes, by_polynomials = verdicts.copy(), verdicts.copy()
        cutoff = self.settings.cutoff(best.value)

        def run(way: Planes | Polynomials, own: Floats, wanted: Floats) -> None:
            chosen = np.flatnonzero(wanted & (verdicts[:, 0] < cutoff))
            part, results = nodes[chosen], verdicts[chosen]
            found.append(way.bound(part, results, best))
            nodes[chosen], own[chosen], verdicts[chosen, 0] = part, results, results[:, 0]

        everywhere = np.ones(len(nodes), bool)
        if uses_planes:
            run(self.planes, by_planes, everywhere)
        if uses_polynomials:
            run(polynomials, by_polynomials, everywhere)
        if not uses_planes:
            run(self.planes, by_planes, by_polynomials[:, 1] == NO_SPLIT)
        self._choose_splits(nodes, verdicts, by_planes, by_polynomials)
        return found

    def process(self, nodes: Floats, bounds: Floats, best: Best) -> Outcome:
        model, verdicts = self.model, np.zeros((len(nodes), 3))
        verdicts[:, 0], verdicts[:, 1] = bounds, NO_SPLIT
        self._start_polynomials()
        if self.polynomials is None:
            found = [self.planes.bound(nodes, verdicts, best)]
        else:
            due = int(np.clip(_COMPARED_SHARE * self.nodes - self._compared, 0, len(nodes)))
            due *= due >= min(8, len(nodes))
            with np.errstate(over="ignore", invalid="ignore"):
                found = [
                    result
                    for way, part in (
                        (self._compare, slice(due)),
                        (self._in_turn, slice(due, None)),
                    )
                    if len(nodes[part])
                    for result in way(self.polynomials, nodes[part], verdicts[part], best)
                ]
        self.nodes, self.work = self.nodes + len(nodes), self.work + sum(c for _, c in found)
        points = np.concatenate([own for own, _ in found])
        cutoff, is_integer = self.settings.cutoff(best.value), model.is_integer[self.planes.rows]
        return outcome(nodes, verdicts, is_integer, cutoff, model.size, points)
