"""One system of equations, and its answers to the kernels' questions."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...runtime.rules.floats import EPS
from ...runtime.rules.implicit import ANSWERS, RELAXATION, SLOPES, VALUE
from ..derivatives import JACOBIAN, funnels, values_at
from ..graph import Floats, Operations
from ..intervals import may_be_undefined, ranges_on
from ..relaxing import FINE
from ..simplifying import collected
from .enclosing import ENCLOSE_ROOTS, ENCLOSED, NO_ROOT, UNFINISHED, UNIQUE
from .kinks import Linearised, around_root, left_inverse, on_jumps
from .newton import Linear, room_for
from .planes import RELAX_ROOTS, RELAX_STEP, ROOT_SLOPES, newton_step

#: The splits of a search: at first, for wide ranges of the parameters, and for narrow ones.
_FIRST_SPLITS, _WIDE_SPLITS, _NARROW_SPLITS = 3, 100, 2000
#: A batch asks for each answer of sixteen boxes in turn.
_KEPT = 64
#: A solve with a smaller relative error has the slopes of the exact root.
_FINE_ENOUGH = 1e-8
USUAL_TOLERANCES = 2e-12, 8.881784197001252e-16
_LOCK = threading.Lock()


class Method(NamedTuple):
    """How the user's own function solves."""

    #: "root", "linear", "argmin", or the name of one of SciPy's solvers on a bracket
    name: str
    #: the absolute and the relative error that it allows itself
    tolerances: tuple[float, float] = (0.0, 0.0)
    #: whether the solve lies in an arm, and so may count where it has no solution
    is_guarded: bool = False
    #: of a minimisation: the unknowns that are no multipliers, and the equality constraints
    size: int = 0
    equalities: int = 0

    @property
    def has_bracket(self) -> bool:
        return self.name not in ("root", "linear", "argmin")


class Enclosure(NamedTuple):
    outcome: int
    #: a row for each unknown, and then for each parameter
    box: Floats
    linear: Linear | None = None


class Solution(NamedTuple):
    #: the unknowns, and after them any that `kinks` has added
    z: Floats
    #: the inverse of dh/dz, and dz/dp
    inverse: Floats
    slopes: Floats
    #: the h that those are of
    residual: Operations


def _kept(method: Callable[[System, Floats], Any]) -> Callable[[System, Floats], Any]:
    """Each unknown is a node of its own, and all ask the same."""

    def kept(self: System, given: Floats) -> Any:
        key = method, given.tobytes()
        if (found := self.recent.get(key, kept)) is kept:
            if len(self.recent) > 4 * _KEPT:
                self.recent = {}
            with np.errstate(all="ignore"):
                self.recent[key] = found = method(self, given)
        return found

    return kept


@dataclass(eq=False)
class System:
    """Its nodes' operands are the unknowns' lower bounds, their upper ones, and the parameters.

    Its answers are the unknowns, and last whether there is a solution.
    """

    #: of the unknowns and then the parameters
    residual: Operations
    method: Method
    #: of a minimisation: the objective and the constraints, of the same variables
    problem: Operations | None = None
    #: their nodes at the edge of whose domain a minimum may lie; None if they may jump
    edges: list[int] | None = None

    def __post_init__(self) -> None:
        self.size, self.graph = len(self.residual.outputs), collected(self.residual).graph
        self.recent: dict[Any, Any] = {}
        self._funnels, self._first = funnels(self.residual), -1
        self._with_domains = [k for k, node in enumerate(self.residual.nodes) if node.has_domain]
        self._is_piecewise = any(node.jumps for node in self.residual.nodes)
        # A change of sign counts as a root for a bracket, and for a gradient at a kink.
        self._may_jump = self.method.name != "root" and self._is_piecewise

    def parameters(self) -> range:
        """Those of the nodes for its answers."""
        with _LOCK:
            if self._first < 0:
                self._first = len(ANSWERS)
                ANSWERS.extend(functools.partial(self.answer, k) for k in range(self.size + 1))
        return range(self._first, self._first + self.size + 1)

    def _at_ends(self, ends: Floats, given: Floats) -> Floats:
        """The range of a lone equation at each of these ranges of its unknown."""
        graph = self.residual.graph
        return np.array(
            [ranges_on(graph, np.vstack([end, given]))[graph.outputs[0]] for end in ends]
        )

    def _has_no_change_of_sign(self, ranges: Floats) -> bool:
        ends = self._at_ends(ranges[:2], ranges[2:])
        return bool(ends.min() > 0.0 or ends.max() < 0.0)

    def _crosses_once(self, found: Enclosure, box: Floats, inner: Floats) -> bool:
        """Whether a lone equation changes sign, and is monotone where its roots are.

        Newton's test fails on a wide box, and for a root near a bound.
        """
        if self.size > 1 or self._is_piecewise or self.problem or found.linear is None:
            return False
        if not (found.linear.jacobian[0, 0].prod() > 0.0 and inner[0, 0] <= inner[0, 1]):
            return False
        graph = self.residual.graph
        bounds = ranges_on(graph, box)
        if not np.isfinite(bounds).all() or any(
            may_be_undefined(graph, k, bounds) for k in self._with_domains
        ):
            return False
        first, last = self._at_ends(np.repeat(inner.T, 2, axis=1), box[1:])
        return bool(first[1] < 0.0 < last[0] or last[1] < 0.0 < first[0])

    def _searched(self, box: Floats, inner: Floats) -> Enclosure:
        is_exact = not self._may_jump
        if self.method.has_bracket and is_exact:  # So does one across a pole.
            is_exact = bool(
                np.isfinite(ranges_on(self.residual.graph, box)[self.residual.outputs[0]]).all()
            )
        given = box[self.size :]
        is_narrow = (given[:, 1] - given[:, 0] <= 0.01 * (np.abs(given[:, 0]) + 1e-3)).all()
        budgets = [_FIRST_SPLITS, _NARROW_SPLITS if is_narrow else _WIDE_SPLITS]
        for budget in [0] if self.method.name == "linear" else budgets:
            found, linear = box.copy(), room_for(self.graph)
            run = ENCLOSE_ROOTS.on(
                "auto", 20 * (1 + budget) * (self.size + 2) * len(self.graph.code)
            )
            outcome = run(self.graph, found, inner, is_exact, budget, linear)
            if outcome != UNFINISHED:
                break
        return Enclosure(outcome, box if outcome == NO_ROOT else found, linear)

    @_kept
    def enclosure(self, ranges: Floats) -> Enclosure:
        n = self.size
        lower, upper, given = ranges[:n], ranges[n : 2 * n], ranges[2 * n :]
        box = np.concatenate([np.stack([lower[:, 0], upper[:, 1]], 1), given])
        inner = np.stack([lower[:, 1], upper[:, 0]], 1)
        if not (box[:, 0] <= box[:, 1]).all():
            return Enclosure(NO_ROOT, np.sort(np.nan_to_num(box)))
        if self.problem:
            bounds = ranges_on(self.problem.graph, box)
            graph = self.problem.graph
            if self.edges is None or any(may_be_undefined(graph, k, bounds) for k in self.edges):
                return Enclosure(ENCLOSED, box)
            inner[:] = -np.inf, np.inf  # The conditions have no root outside the bounds.
        found = self._searched(box, inner)
        if found.outcome in (UNFINISHED, ENCLOSED) and self._crosses_once(found, box, inner):
            return found._replace(outcome=UNIQUE)
        if (
            self.method.has_bracket
            and found.outcome != UNIQUE
            and self._has_no_change_of_sign(ranges)
        ):
            return Enclosure(NO_ROOT, box)
        return found

    def _function(self, source: Operations, given: Floats, size: int) -> Callable[[Floats], Floats]:
        def at(z: Floats) -> Floats:
            values = values_at(source.graph, np.concatenate([z, np.zeros(self.size - size), given]))
            return (
                np.full(len(source.outputs), np.nan)
                if values is None
                else values[source.graph.outputs]
            )

        return at

    def _as_the_user_does(self, lower: Floats, upper: Floats, given: Floats) -> Floats | None:
        import scipy.optimize

        from .descents import best_point
        from .points import find_root

        method, residual = self.method, self._function(self.residual, given, self.size)
        if method.has_bracket:
            solver = getattr(scipy.optimize, method.name)
            xtol, rtol = method.tolerances
            try:
                return np.array(
                    [
                        solver(
                            lambda z: residual(np.array([z]))[0],
                            lower[0],
                            upper[0],
                            xtol=xtol,
                            rtol=rtol,
                        )
                    ]
                )
            except (ValueError, RuntimeError):
                return None
        if self.problem is None:
            return None if method.name == "linear" else find_root(residual, lower, upper)
        size, function = method.size, self._function(self.problem, given, method.size)
        if (
            z := best_point(lambda z: (function(z), method.equalities), lower[:size], upper[:size])
        ) is None:
            return None
        # Close by, the conditions give the multipliers, and the last digits.
        box = np.stack([np.append(lower, given), np.append(upper, given)], 1)
        reach = 1e-5 * np.minimum(upper - lower, 1.0 + np.abs(np.resize(z, len(lower))))[:size]
        box[:size] = np.stack([z - reach, z + reach], 1).clip(
            lower[:size, None], upper[:size, None]
        )
        near = self._searched(box, box[: self.size].copy())
        middle: Floats = near.box[: self.size].mean(axis=1)
        return middle if _is_thin(near, self.size) else np.append(z, middle[size:])

    @_kept
    def solution(self, point: Floats) -> Solution | None:
        n = self.size
        found = self.enclosure(np.stack([point, point], 1))
        if found.outcome == NO_ROOT or np.isnan(point).any():
            return None
        lower, upper, given = point[:n], point[n : 2 * n], point[2 * n :]
        is_known = _is_thin(found, n) or found.outcome == UNIQUE
        z = found.box[:n].mean(axis=1) if is_known else self._as_the_user_does(lower, upper, given)
        if z is None:
            return None
        values, rows = np.empty(len(self.residual.nodes)), np.empty((n, n + len(given)))
        if (
            JACOBIAN(self.residual.graph, self._funnels, np.append(z, given), values, rows) != FINE
            and not self.problem
        ):
            return None
        smooth = Linearised(self.residual, z, rows)
        if self._may_jump:
            x = np.append(z, given)
            if (near := around_root(self.residual, x)) is not None:
                smooth = on_jumps(self.residual, x, near, values) or smooth
            elif self.problem:  # The descents have ended at no minimum.
                rows[:] = np.nan
        by_unknowns, by_parameters = np.hsplit(smooth.rows, [len(smooth.unknowns)])
        inverse = left_inverse(by_unknowns, n)
        return Solution(smooth.unknowns, inverse, -inverse @ by_parameters, smooth.residual)

    @_kept
    def _slopes(self, ranges: Floats) -> Floats | None:
        outcome, box, linear = self.enclosure(ranges)
        found = np.empty((len(box) - self.size, self.size, 2))
        nearest = abs(np.clip(0.0, *box[0]))
        # A coarse solve moves by steps, so a slope of one sign says nothing of where it is least.
        if outcome != UNIQUE or self.error(nearest) > _FINE_ENOUGH * nearest:
            return None
        own = linear._replace(
            **{name: getattr(linear, name).copy() for name in ("factors", "image", "vector")}
        )
        return found if ROOT_SLOPES.on("auto", found.size * self.size)(own, found) else None

    @_kept
    def _planes(self, given: Floats) -> Floats | None:
        outcome, box, linear = self.enclosure(np.ascontiguousarray(given[:, :2]))
        # Where it has no root a plane may pass the bounds, and a selection counts on those.
        if linear is None or outcome == NO_ROOT or (self.method.is_guarded and outcome != UNIQUE):
            return None
        answers = np.empty((self.size, len(box) - self.size + 1, 4))
        RELAX_ROOTS(self.graph, box, linear, given[2 * self.size :], answers)
        if self.size == 1 and 0.0 < linear.jacobian[0, 0].prod() < np.inf:
            self._tighten(answers[0], box[0], linear, given[2:])
        return answers

    @functools.cached_property
    def _newton_step(self) -> Operations | None:
        return newton_step(self.residual)

    def _tighten(self, planes: Floats, unknown: Floats, linear: Linear, given: Floats) -> None:
        """Take the cv or the cc of `newton_step`, where it is the tighter."""
        if self._newton_step is None:
            return
        # Any point of the box will do. This one is near the root at the parameters' middle.
        middle = np.clip(np.nan_to_num(linear.middle[0] - linear.right[0].mean()), *unknown)
        slope = linear.jacobian[0, 0]
        rows = np.vstack([np.tile(unknown, 2), given, np.full(4, middle), np.tile(slope, 2)])
        found = np.empty((len(rows) + 1, 4))
        RELAX_STEP(self._newton_step.graph, rows, found)
        blocks, (cv, cc) = found[1:-3], found[-1, 2:]
        noise = 2.0 * EPS * abs(middle) + linear.noise[0] / np.abs(slope).min()
        if np.isfinite(blocks).all():
            if cv - noise > planes[-1, 2]:
                planes[:-1, :2], planes[-1, 2] = blocks[:, :2], cv - noise
            if cc + noise < planes[-1, 3]:
                planes[:-1, 2:], planes[-1, 3] = blocks[:, 2:], cc + noise

    def answer(self, k: int, question: int, given: Floats, answer: Floats) -> None:
        """See `runtime.rules.implicit`. `answer` starts as the loosest there is."""
        n = self.size
        if question == VALUE:
            found = self.solution(given[:, 0].copy())
            answer[-1] = float(found is not None) if k == n else found.z[k] if found else np.nan
            if found and k < n:
                answer[2 * n : -1, 0] = found.slopes[k]
            return
        ranges = np.ascontiguousarray(given[:, :2])
        outcome, box, _ = self.enclosure(ranges)
        low, high = box[k] if k < n else (float(outcome == UNIQUE), float(outcome != NO_ROOT))
        answer[-1] = low, high, low, high
        if question == SLOPES and k == n and low == high:
            answer[:-1] = 0.0
        elif question == SLOPES and k < n and (slopes := self._slopes(ranges)) is not None:
            answer[: 2 * n], answer[2 * n : -1, :2] = 0.0, slopes[:, k]
        elif question == RELAXATION and k < n and (planes := self._planes(given)) is not None:
            if np.isfinite(planes[k, :-1]).all():
                answer[2 * n :] = planes[k]
        if k < n and any(self.method.tolerances):
            self._widen(answer, max(-low, high), given[0, 0], given[1, 1], question)

    def _widen(
        self, answer: Floats, size: float, lower: float, upper: float, question: int
    ) -> None:
        """By the error that the user's own solve allows itself. It never leaves its bracket."""
        error = 2.0 * self.error(size)
        wider = answer[-1] + (-error, error, -error, error)
        if question == RELAXATION:
            answer[:-1, :2] *= wider[2] >= lower
            answer[:-1, 2:] *= wider[3] <= upper
        answer[-1, ::2], answer[-1, 1::2] = wider[::2].clip(min=lower), wider[1::2].clip(max=upper)

    def error(self, size: float) -> float:
        """How far the user's own solve may be from a root of this size."""
        return self.method.tolerances[0] + self.method.tolerances[1] * size


def _is_thin(found: Enclosure, count: int) -> bool:
    low, high = found.box[:count].T
    return found.outcome != NO_ROOT and bool((high - low <= 1e-10 * np.abs(high) + 1e-15).all())


def system_of(parameter: float) -> tuple[System, int]:
    """That of a node, and which of its answers the node is."""
    answer: Any = ANSWERS[int(parameter)]
    return answer.func.__self__, answer.args[0]
