"""Solve an unconstrained problem through its separators, from the innermost outwards.

Each separator is minimised or maximised over its own variables, and is then one variable to
the function around it. Where the objective is monotone in it, one of the two is enough. Where
not, a continuous separator takes every value in between, so it gets the whole range. Ranges
are the subproblems' proved bounds, so their tolerances carry into the final bound.

This assumes that the objective is defined on the whole box, in undecided arms too. A separator
that may jump, or that has integers, is used only where the objective is monotone in it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from ..operations import structure
from ..operations.graph import LINEAR, Floats, ListBuilder, Operations
from ..operations.intervals import ENCLOSE, may_be_undefined
from ..runtime.collection import without_collection
from .control import Control
from .model import Model, Settings
from .search import Answer, Search

#: Nodes for one side of a separator that is not monotone. That side may be needlessly hard.
_SIDE_NODES = 30_000
#: A list of more nodes than this is not worth a second search with as many variables.
_LONG, _ENTANGLED = 200, 30
_NO_ROWS = np.zeros((0, 2))
Finisher = Callable[[Search], None]


@dataclass
class _Part:
    """A separator, as a function of the variables and inner separators just below it."""

    node: int
    leaves: list[int]
    operations: Operations
    #: 1 if only its minimum matters, -1 if only its maximum, 0 if its whole range
    direction: int


def _extract(source: Operations, root: int, cuts: set[int]) -> tuple[list[int], Operations]:
    inside, pending = {root}, [root]
    while pending:
        k = pending.pop()
        fresh = set(source.nodes[k].sources) - inside if k == root or k not in cuts else set()
        inside |= fresh
        pending += fresh
    leaves = sorted(k for k in inside if k < source.variables or (k in cuts and k != root))
    builder, new = ListBuilder(len(leaves)), {k: j for j, k in enumerate(leaves)}
    for k in sorted(inside - set(leaves)):
        new[k] = builder.copy(source, k, new)
    return leaves, builder.finish([new[root]])


def _is_entangled(source: Operations) -> bool:
    """A list with many curved terms of all variables, as a fit has, is not worth regrouping."""
    everything, masks = (1 << source.variables) - 1, structure.variable_masks(source)
    return (
        sum(node.code >= 0 and mask == everything for node, mask in zip(source.nodes, masks))
        > _ENTANGLED
    )


class Separation:
    def __init__(self, model: Model, control: Control, finish: Finisher) -> None:
        self.model, self.control, self.finish = model, control, finish
        self.parts: list[_Part] = []
        #: The tighter tolerances of a later try may be out of reach, so it has few nodes.
        self.retrying = False
        if _is_entangled(model.written):
            return
        source = structure.regrouped(model.written)
        (top,), uses = source.outputs, source.uses()
        self.ranges = np.zeros((len(source.nodes), 2))
        self.ranges[: model.size] = model.box
        slopes = np.empty((1, len(source.nodes), 2))
        ENCLOSE(source.graph, self.ranges, slopes)
        limited = [k for k, node in enumerate(source.nodes) if node.has_domain]
        defined = not any(may_be_undefined(source.graph, k, self.ranges) for k in limited)
        checks = any(not uses[k] for k in range(model.size, len(uses)))
        if not defined or checks:
            return  # Undefined points would leave gaps in a separator's range.
        masks = structure.separators(source)
        everything = masks.get(top, 0)
        connected = [not is_integer for is_integer in model.integer]
        first: dict[int, int] = {}
        last: dict[int, int] = {}
        for node in source.nodes[model.size :]:
            connected.append(
                not node.jumps and node.guard < 0 and all(connected[k] for k in node.operands)
            )
        directions = np.where(slopes[0, :, 0] >= 0.0, 1, np.where(slopes[0, :, 1] <= 0.0, -1, 0))
        for k, mask in masks.items():
            if directions[k] or connected[k]:
                first.setdefault(mask, k)
                last[mask] = k
        # For one set of variables: where they first join, and the last value before others do.
        cuts = {k for mask, k in first.items() if mask.bit_count() > 1}
        cuts |= {
            k for mask, k in last.items() if mask != everything and not self._is_affine(source, k)
        }
        if cuts - {top}:
            self.parts = [
                _Part(k, *_extract(source, k, cuts), int(directions[k]))
                for k in sorted(cuts | {top})
            ]
            last_part = self.parts[-1].operations
            is_most = len(last_part.nodes) > max(_LONG, 0.8 * len(source.nodes))
            if is_most and last_part.variables >= model.size:
                self.parts = []  # The outermost part would be the whole problem over again.

    @staticmethod
    def _is_affine(source: Operations, k: int) -> bool:
        node = source.nodes[k]
        return node.code == LINEAR and not any(source.nodes[j].operands for j in node.operands)

    def solve(self, settings: Settings) -> Answer:
        """A point and a proved bound, with every subproblem solved to these tolerances.

        If a limit stops it first, the bound is -inf.
        """
        ranges, integer = self.ranges.copy(), np.zeros(len(self.ranges), bool)
        integer[: self.model.size] = self.model.integer
        found: dict[int, list[Answer]] = {}
        known: dict[object, Answer] = {}
        for part in self.parts:
            if self.control.stopped():
                return Answer(None, np.inf, -np.inf)
            box, is_integer, found[part.node] = ranges[part.leaves], integer[part.leaves], []
            for sign in (part.direction,) if part.direction else (1, -1):
                key = part.operations.nodes, box.tobytes(), is_integer.tobytes(), sign
                if key not in known:
                    known[key] = self._optimum(part, box, is_integer, sign, settings)
                answer = known[key]
                found[part.node].append(answer._replace(value=sign * answer.value))
                ranges[part.node, int(sign < 0)] = sign * answer.bound
                if part.direction and answer.x is not None:  # The optimum lies between these two.
                    ranges[part.node, int(sign > 0)] = sign * answer.value
        return Answer(self._point(found), np.inf, float(ranges[self.parts[-1].node, 0]))

    def _optimum(
        self, part: _Part, box: Floats, is_integer: Floats, sign: int, settings: Settings
    ) -> Answer:
        builder = ListBuilder(len(box))
        objective = builder.linear([(builder.include(part.operations)[0], float(sign))])
        search = Search(
            Model(builder.finish([objective]), box, _NO_ROWS, is_integer), settings, self.control
        )
        search.reports = False
        if len(box) > 1:  # On a line, the nodes' own points are good enough and far cheaper.
            search.start([])
        search.descends = len(box) > 1
        if part.direction and not self.retrying:
            self.finish(search)
        else:
            search.run(_SIDE_NODES)
        return search.answer()

    def _point(self, found: dict[int, list[Answer]]) -> Floats | None:
        """Map the outermost optimum back to the variables."""
        values: Floats = np.clip(0.0, *self.ranges.T)
        for part in reversed(self.parts):
            ends = [answer.x for answer in found[part.node] if answer.x is not None]
            if len(ends) < len(found[part.node]):
                return None
            levels = [answer.value for answer in found[part.node]]
            values[part.leaves] = (
                ends[0] if part.direction else _reaching(part, ends, levels, values[part.node])
            )
        return values[: self.model.size]


def _reaching(part: _Part, ends: list[Floats], levels: list[float], target: float) -> Floats:
    """A point between a separator's minimiser and its maximiser where it has the target value."""
    if not levels[0] < target < levels[1]:
        return ends[int(target > levels[0])]
    model = Model(
        part.operations, np.sort(np.stack(ends, axis=1)), _NO_ROWS, np.zeros(len(ends[0]))
    )

    def point(share: float) -> Floats:
        return np.clip((1.0 - share) * ends[0] + share * ends[1], *model.given_box.T)

    def miss(share: float) -> float:
        return float(np.nan_to_num(model.evaluate(point(share), False)[0][0] - target))

    if not miss(0.0) < 0.0 < miss(1.0):
        return ends[int(miss(0.0) < 0.0)]
    return point(scipy.optimize.brentq(miss, 0.0, 1.0, xtol=1e-300, maxiter=200, disp=False))


def solve_separated(search: Search, finish: Finisher) -> None:
    """Give the search a point and a bound, tightening the subproblems until they close its gap."""
    with without_collection():
        separation = Separation(search.model, search.control, finish)
    settings, share = search.settings, 0.25 / max(1, len(separation.parts))
    for _ in range(3 if separation.parts else 0):
        own = replace(
            settings,
            abs_tol=max(share * settings.abs_tol, 1e-14),
            rel_tol=max(share * settings.rel_tol, 1e-12),
        )
        answer, before = separation.solve(own), search.best.value - search.floor
        search.floor = max(search.floor, answer.bound)
        if answer.x is not None:
            search.best.offer(answer.x)
            if search.is_open():
                search.local.run(answer.x)
        if (
            not search.is_open()
            or search.control.stopped()
            or not search.best.value - search.floor < 0.5 * before
        ):
            return
        share, separation.retrying = 1e-3 * share, True
