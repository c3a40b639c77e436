"""Bound batches of boxes by planes, by polynomial models, or by both: whichever is seen to pay.

Costs are estimated from the lists and never timed, so that a solve can be repeated.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..operations.graph import Floats
from .model import Best, Model, Settings
from .planes import Planes
from .splitting import NO_SPLIT, Outcome, outcome

if TYPE_CHECKING:
    from .polynomials.bounder import Polynomials

#: points that may be good, and the nanoseconds that the nodes have cost
Found = tuple[Floats, float]
#: With more variables, a polynomial takes too long to bound.
MOST_VARIABLES = 20
#: Nanoseconds: of a batch; and of planes before polynomials are tried, plus some for each node.
_BATCH, _PATIENCE, _PATIENCE_PER_NODE = 2e7, 1e7, 2e4
#: So many nodes, and this share of the rest, get both ways apart, to compare them.
_FIRST_COMPARED, _COMPARED_SHARE = 12, 0.025
#: The scores follow the last so many of those.
_MEMORY = 24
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
        self.nodes = self._first_node = self._compared = 0
        self.work = 0.0
        #: For planes and for polynomials: the share of nodes that it alone closes or narrows, and
        #: the share where its bound is the higher.
        self._wins, self._leads = np.ones(2), np.ones(2)

    @property
    def cost(self) -> float:
        """Roughly, the nanoseconds of a node."""
        return (self.work + self.planes.cost) / (self.nodes + 1)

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
            self._first_node = self.nodes

    def _paying(self, polynomials: Polynomials) -> tuple[bool, bool]:
        costs = np.array([self.planes.cost, polynomials.cost])
        pays = _WORTH * self._wins * costs[::-1] > costs
        if not pays.any():
            pays[int((self._leads / costs).argmax())] = True
        return bool(pays[0]), bool(pays[1])

    def _compare(
        self, polynomials: Polynomials, nodes: Floats, verdicts: Floats, best: Best
    ) -> list[Found]:
        size, cutoff = self.model.size, self.settings.cutoff(best.value)
        before, other = nodes[:, :size].copy(), nodes.copy()
        own = np.stack([verdicts, verdicts])
        own[:, :, 0] = -np.inf
        found = [self.planes.bound(nodes, own[0], best), polynomials.bound(other, own[1], best)]
        halvings = [_log_volumes(part[:, :size], before) for part in (nodes, other)]
        gains = np.where(own[:, :, 0] >= cutoff, np.inf, halvings)
        self._compared += len(nodes)
        weight = min(1.0, len(nodes) / min(self._compared, _MEMORY))
        wins = np.nan_to_num(0.25 * (gains - gains[::-1])).clip(0.0, 1.0).mean(axis=1)
        self._wins += weight * (wins - self._wins)
        self._leads += weight * ((own[:, :, 0] >= own[::-1, :, 0]).mean(axis=1) - self._leads)
        nodes[:, :size, 0] = np.maximum(nodes[:, :size, 0], other[:, :size, 0])
        nodes[:, :size, 1] = np.minimum(nodes[:, :size, 1], other[:, :size, 1])
        is_empty = (nodes[:, :size, 0] > nodes[:, :size, 1]).any(axis=1)
        verdicts[:, 0] = np.fmax(verdicts[:, 0], np.fmax(*own[:, :, 0]))
        verdicts[is_empty, 0] = np.inf
        is_theirs = (own[1, :, 1] != NO_SPLIT) & (own[0, :, 1] < size)  # A jump goes first.
        verdicts[:, 1:] = np.where(is_theirs[:, None], own[1], own[0])[:, 1:]
        return found

    def _bound_open(
        self, way: Planes | Polynomials, nodes: Floats, verdicts: Floats, best: Best, wanted: Any
    ) -> Found:
        """Bound the wanted nodes that are still open. A split at a jump stays as it is."""
        chosen = np.flatnonzero(wanted & (verdicts[:, 0] < self.settings.cutoff(best.value)))
        part, before, after = nodes[chosen], verdicts[chosen], verdicts[chosen]
        found = way.bound(part, after, best)
        if way is not self.planes:
            stays = (after[:, 1] == NO_SPLIT) | (before[:, 1] >= self.model.size)
            after[stays, 1:] = before[stays, 1:]
        nodes[chosen], verdicts[chosen] = part, after
        return found

    def _both_ways(
        self, polynomials: Polynomials, nodes: Floats, verdicts: Floats, best: Best
    ) -> list[Found]:
        wanted = _FIRST_COMPARED + _COMPARED_SHARE * (self.nodes - self._first_node)
        due = int(np.clip(wanted - self._compared, 0, len(nodes)))
        due *= due >= min(4, len(nodes))
        found = self._compare(polynomials, nodes[:due], verdicts[:due], best) if due else []
        ways: tuple[Planes | Polynomials, ...] = self.planes, polynomials
        for way, pays in zip(ways, self._paying(polynomials)):
            if pays and due < len(nodes):
                found.append(self._bound_open(way, nodes[due:], verdicts[due:], best, True))
        # One way may have narrowed a range past the place where the other would split it.
        low, high = nodes[np.arange(len(nodes)), verdicts[:, 1].astype(int)].T
        is_stale = (verdicts[:, 1] == NO_SPLIT) | ~(
            (low < verdicts[:, 2]) & (verdicts[:, 2] < high)
        )
        return [*found, self._bound_open(self.planes, nodes, verdicts, best, is_stale)]

    def process(self, nodes: Floats, bounds: Floats, best: Best) -> Outcome:
        model, verdicts = self.model, np.zeros((len(nodes), 3))
        verdicts[:, 0], verdicts[:, 1] = bounds, NO_SPLIT
        self._start_polynomials()
        if self.polynomials is None:
            found = [self.planes.bound(nodes, verdicts, best)]
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                found = self._both_ways(self.polynomials, nodes, verdicts, best)
        self.nodes += len(nodes)
        self.work += sum(cost for _, cost in found)
        points = np.concatenate([own for own, _ in found])
        cutoff, is_integer = self.settings.cutoff(best.value), model.is_integer[self.planes.rows]
        return outcome(nodes, verdicts, is_integer, cutoff, model.size, points)
