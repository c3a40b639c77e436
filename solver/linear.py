"""Bound a constrained problem by linear relaxations, one node at a time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..operations.graph import CONSTANT, LINEAR, VARIABLE, Floats, Ints
from ..operations.intervals import MEET, STAIRS
from ..operations.narrowing import EMPTY, PROPAGATE
from ..operations.roots import ROOT, solving_cost
from .branching import SCORES, PseudoCosts
from .model import Best, Model, Settings
from .programme import Programme
from .rows import BUILD_ROWS, NARROW_BY_DUALS, NODE_VALUES, PLANES, SEPARATE, Rows, layout
from .splitting import NO_SPLIT, Outcome, outcome, split_point

INF = np.inf
_ROOT_CUT_ROUNDS, _CUT_ROUNDS, _ROOT_PASSES = 30, 3, 10
_INTEGRAL = 1e-6
#: Programmes for narrowing that each node earns, and that success earns per programme spent.
_NARROWING_ALLOWANCE, _NARROWING_REWARD = 0.15, 1.5


class LinearBounder:
    """A node has a row (lower, upper, the parent's solution) for each node of the list.

    Its last row says how it was made: the integer that was split, its value, and the depth.
    """

    local_share = 1.0
    batch = 4

    def __init__(
        self,
        model: Model,
        settings: Settings,
        seconds_left: Callable[[], float],
        descend: Callable[[Floats], None],
    ) -> None:
        """`descend` searches locally from a point. The root calls it between its passes."""
        self.descend = descend
        self.model, self.settings, self.seconds_left = model, settings, seconds_left
        graph, nodes = model.graph, len(model.graph.code)
        self.counts = layout(graph, model.bounds)
        self.is_column = np.ones(nodes, np.int64)
        self.is_column[graph.outputs[1:][graph.code[graph.outputs[1:]] == LINEAR]] = 0
        self.is_column[graph.operand] = self.is_column[model.objective] = 1
        curved = int((graph.code >= 0).sum())
        room = nodes + curved * (2 * PLANES + _ROOT_CUT_ROUNDS)
        of_roots = 2 * PLANES * int(np.diff(graph.start)[graph.code == ROOT].sum())
        self.rows = Rows.with_capacity(room, len(graph.operand) + 4 * room + of_roots, nodes)
        self.programme = Programme(self.rows, nodes)
        #: the operands of curved operations: narrowing these tightens the rows
        self.operands = np.zeros(nodes, bool)
        self.direct = np.zeros(nodes, np.int64)
        self.direct[: model.size] = self.direct[np.isin(graph.code, STAIRS)] = 1
        for node in model.operations.nodes:
            if node.code >= 0 and node.code != MEET:
                self.operands[list(node.operands)] = True
        self.operands &= graph.code != CONSTANT
        self.costs, self.hints = PseudoCosts(model.size), np.full((nodes, 2), np.nan)
        self.scale, self._best_x = np.ones(nodes), np.zeros(0)
        self._rescale(model.bounds)
        #: programmes solved for narrowing below the root, and how many those have earned
        self.narrowing_spent = self.narrowing_earned = 0.0
        self.nodes = 0

    @property
    def cost(self) -> float:
        """Roughly, the nanoseconds of a node."""
        graph = self.model.graph
        solves = (self.programme.solves + 3) / (self.nodes + 1) if self.nodes else _ROOT_CUT_ROUNDS
        return solves * (4e5 + 1e3 * (len(graph.code) + len(graph.operand))) + 2 * solving_cost(
            graph
        )

    def _rescale(self, bounds: Floats) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            width = bounds[:, 1] - bounds[:, 0]
        self.scale = np.where((width > 0.0) & (width < INF), width, 1e3)

    def root(self) -> Floats:
        node = np.full((1, len(self.model.bounds) + 1, 3), np.nan)
        node[0, :-1, :2], node[0, -1] = self.model.bounds, (NO_SPLIT, 0.0, 0.0)
        return node

    def process(self, nodes: Floats, bounds: Floats, best: Best) -> Outcome:
        model, self.nodes = self.model, self.nodes + len(nodes)
        # Ranges may be infinite, and a worker thread does not inherit the search's error state.
        with np.errstate(over="ignore", invalid="ignore"):
            verdicts = np.array([self._node(*pair, best) for pair in zip(nodes, bounds)])
        # The LP may miss a range by its tolerance, and so land on the wrong side of a jump.
        low, high, solved = nodes[verdicts[:, 0] < best.value, : model.size].transpose(2, 0, 1)
        points = np.clip(solved, low, high)
        cutoff, points = self.settings.cutoff(best.value), points[np.isfinite(points).all(axis=1)]
        return outcome(nodes, verdicts, model.is_integer, cutoff, model.size, points)

    def _use_best(self, best: Best, ranges: Floats) -> tuple[float, float]:
        """Use the best point for bounds and planes. Returns its value and the cutoff."""
        if best.x is not None and best.x is not self._best_x:
            self._best_x, values = best.x, np.empty(len(self.hints))
            NODE_VALUES(self.model.graph, best.x, values)
            self.hints[:, 1] = values
        ranges[self.model.objective, 1] = min(ranges[self.model.objective, 1], best.value)
        return best.value, self.settings.cutoff(best.value)

    def _node(self, node: Floats, inherited: float, incumbent: Best) -> tuple[float, int, float]:
        model, programme = self.model, self.programme
        ranges, (variable, value, depth) = node[:-1, :2].copy(), node[-1]
        self.hints[:, 0], bound = node[:-1, 2], inherited
        for turn in range(_ROOT_PASSES):
            best, cutoff = self._use_best(incumbent, ranges)
            before = ranges[self.operands]
            bound = max(bound, self._relaxed(ranges, best, cutoff, depth == 0))
            solution, duals = programme.solution, programme.duals
            if turn == 0 and variable != NO_SPLIT and inherited > -INF:
                k, gain = (
                    int(variable),
                    min(bound, cutoff, inherited + 1e3 * (1.0 + abs(inherited))) - inherited,
                )
                side = int(node[k, 0] > value)
                self.costs.record(
                    k, side, max(gain, 0.0) / max(abs(node[k, 1 - side] - value), 0.01)
                )
            if solution is not None:
                node[:-1, 2] = self.hints[:, 0] = solution
            if bound >= cutoff or self.seconds_left() <= 0.0:
                break
            if depth == 0 and turn in (0, 1, 3, 6) and solution is not None:
                self.descend(solution[: model.size])
                if self.settings.cutoff(incumbent.value) < cutoff - 1e-3 * min(abs(bound), 1e15):
                    continue  # Narrowing against the better value will gain more.
            if self._should_narrow(depth, solution):
                solves = programme.solves
                closed = not self._narrow_by_optimising(ranges, solution)
                shrunk = 1.0 if closed else _shrinkage(before, ranges[self.operands])
                if depth:
                    self.narrowing_spent += programme.solves - solves
                    self.narrowing_earned += (
                        shrunk * (programme.solves - solves) * _NARROWING_REWARD
                    )
                if closed:
                    bound = INF
                    break
            if _shrinkage(before, ranges[self.operands]) < (0.05 if depth == 0 else 0.2):
                break
        node[:-1, :2] = ranges
        if depth == 0:
            self._rescale(ranges)
        if bound >= cutoff:
            return bound, NO_SPLIT, 0.0
        k, at, fractional = self._branch(ranges, solution, duals)
        node[-1] = (k if fractional else NO_SPLIT), node[k, 2], depth + 1
        return bound, k, at

    def _should_narrow(self, depth: float, solution: Floats | None) -> bool:
        """Always at the root. Below it, for as long as it has paid."""
        if depth == 0:
            return True
        self.narrowing_earned += _NARROWING_ALLOWANCE
        return (
            solution is not None
            and self.narrowing_spent <= self.narrowing_earned
            and not len(self._fractional(solution))
        )

    def _relaxed(self, ranges: Floats, best: float, cutoff: float, is_root: bool) -> float:
        """Propagate, solve the LP with rounds of cuts, and narrow the ranges by its duals."""
        model, programme = self.model, self.programme
        programme.solution = None
        if PROPAGATE(model.graph, ranges, model.is_integer, 20 if is_root else 6) == EMPTY:
            return INF
        bound = float(ranges[model.objective, 0])
        if bound >= cutoff:
            return bound
        BUILD_ROWS(model.graph, self.counts, self.is_column, ranges, self.hints, self.rows)
        programme.load(ranges, model.objective)
        proved, kept = -INF, None
        for turn in range(_ROOT_CUT_ROUNDS if is_root else _CUT_ROUNDS):
            last, proved = proved, programme.solve(max(self.seconds_left(), 0.01))
            if turn == 0:
                programme.keep_basis()
            is_integer = model.is_integer[model.objective] and abs(proved) < INF
            bound = max(bound, np.ceil(proved - 1e-7) if is_integer else proved)
            if programme.solution is None or bound >= cutoff:
                break
            kept = programme.solution, programme.duals
            NARROW_BY_DUALS(ranges, programme.reduced, best - proved)
            gap = cutoff - proved if cutoff < INF else 1.0 + abs(proved)
            if proved - last < (0.002 if is_root else 0.1) * gap and (turn > 3 or not is_root):
                break
            SEPARATE(model.graph, ranges, programme.solution, self.rows)
            if not programme.add_new_rows():
                break
        if kept:
            programme.solution, programme.duals = kept
        return bound

    def _narrow_by_optimising(self, ranges: Floats, solution: Floats | None) -> bool:
        """Minimise and maximise each operand over the rows. Returns whether anything is left.

        It assumes only that the rows hold at every feasible point that beats the best.
        """
        model, programme = self.model, self.programme
        width = ranges[:, 1] - ranges[:, 0]
        wanted = (
            self.operands
            & (width > 1e-7 * self.scale)
            & ((model.graph.code == VARIABLE) | ((model.graph.code == LINEAR) & (width == INF)))
        )
        pending = np.stack([wanted, wanted], axis=1)
        for k, side in np.argwhere(pending).tolist():
            if solution is not None:  # A bound that some solution touches cannot move.
                pending &= (
                    np.abs(ranges - solution[:, None])
                    > 1e-3 * np.minimum(width, 1e3 + np.abs(solution))[:, None]
                )
            if not pending[k, side] or self.seconds_left() <= 0.0:
                solution = None
                continue
            sign = 1.0 - 2.0 * side
            programme.aim_at(k, sign)
            proved = programme.solve(max(self.seconds_left(), 0.01))
            if proved > sign * ranges[k, 1 - side]:
                return False
            ranges[k, side] = sign * max(proved, sign * ranges[k, side])
            solution = programme.solution
        return bool(PROPAGATE(model.graph, ranges, model.is_integer, 10) != EMPTY)

    def _fractional(self, solution: Floats) -> Ints:
        x = solution[: self.model.size]
        return np.flatnonzero(self.model.integer & (np.abs(x - np.round(x)) > _INTEGRAL))

    def _branch(
        self, ranges: Floats, solution: Floats | None, duals: Floats
    ) -> tuple[int, float, bool]:
        """What to split and where, and whether it is an integer with a fractional value."""
        model = self.model
        if solution is None:
            solution, duals = np.clip(0.0, *ranges.T), np.zeros(0)
        solution = np.clip(solution, *ranges.T)
        fractional = self._fractional(solution)
        if len(fractional):
            k = self.costs.best(fractional, solution[fractional] % 1.0)
            return k, np.floor(solution[k]) + 0.5, True
        scores = np.empty(len(ranges))
        for weights in (duals, duals[:0]):
            SCORES(
                model.graph, self.rows, weights, solution, ranges, self.scale, self.direct, scores
            )
            if scores.max(initial=0.0) > 1e-14:
                break
        if not scores.max(initial=0.0) > 0.0:  # Only integers can still make a difference.
            scores = (
                model.integer
                * np.minimum(model.box[:, 1] - model.box[:, 0], 1.0)
                * (ranges[: model.size, 0] < ranges[: model.size, 1])
            )
        if not scores.max(initial=0.0) > 0.0:
            return NO_SPLIT, 0.0, False
        k = int(scores.argmax())
        low, high = ranges[k].tolist()
        middle = (
            0.5 * low + 0.5 * high
            if high - low < 1e6 * (1.0 + abs(solution[k])) and len(duals)
            else solution[k]
        )
        wanted = (
            0.5 * (solution[k] + middle)
            if len(duals) or high - low == INF
            else 0.5 * low + 0.5 * high
        )
        return k, split_point(low, high, float(wanted), bool(model.is_integer[k])), False


def _shrinkage(before: Floats, after: Floats) -> float:
    """The mean share by which some ranges have narrowed."""
    old, new = (np.minimum(r[:, 1], 1e20) - np.maximum(r[:, 0], -1e20) for r in (before, after))
    wide = old > 1e-9
    return float(np.mean(1.0 - new[wide] / old[wide])) if wide.any() else 0.0
