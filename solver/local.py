"""Local search with exact derivatives. It finds good points and proves nothing."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from ..operations.derivatives import JACOBIAN, Patterns, funnels
from ..operations.graph import Floats, Ints
from ..operations.relaxing import FINE
from .fitting import least_squares, on_one_thread
from .model import Best, Model

#: SLSQP is dense, so one of its steps takes seconds beyond this many variables and constraints.
_LARGEST_DENSE = 600
_UNDEFINED = 1e30
_RESTARTS = 12
#: So few evaluations do not repay looking for the libraries that keep threads.
_FEW = 100
#: A fit of more nodes than this gets Gauss-Newton steps: so many, and more if it is then promising.
_SHORT, _FIT_STEPS = 40, (40, 400)
#: A sample evaluates this many operations at most, and a descent past this value is lost.
_SAMPLED_OPERATIONS, _RUNAWAY = 2_000_000, -1e20


class _Stopped(Exception):
    pass


class _Progress:
    """Ends a descent that has stalled, as at a jump. SciPy's methods would go on for long."""

    def __init__(self, x: Floats, patience: int) -> None:
        self.x, self.patience, self.idle = x.copy(), patience, 0
        #: the least violation with its value, and the lowest value
        self.record, self.lowest = (np.inf, np.inf), np.inf

    def note(self, x: Floats, value: float, violation: float) -> None:
        least, lowest = self.record
        # Off the constraints, a step gains if it is lower, or nearer to them, than all before.
        gains = violation < 0.99 * least or value < self.lowest - 1e-9 * abs(value)
        gains |= violation <= least and value < lowest - 1e-9 * abs(value)
        self.idle = 0 if gains and value > _RUNAWAY else self.idle + 1
        self.lowest = min(self.lowest, value)
        if (violation, value) < self.record:
            self.record, self.x = (violation, value), x.copy()

    def has_stalled(self) -> bool:
        return self.idle > self.patience


class LocalSearch:
    def __init__(self, model: Model, best: Best, should_stop: Callable[[], bool]) -> None:
        self.model, self.best, self.should_stop = model, best, should_stop
        #: The search weighs this count against its nodes, so that runs are repeatable.
        self.evaluations = 0
        #: the last best point that a descent gave
        self.found: Floats | None = None
        self._is_long = len(model.written.nodes) > _SHORT
        self._random = np.random.default_rng(0)
        self._last: tuple[bytes, Floats, Floats] | None = None

    def run_from_sample(self, count: int, nodes: Floats) -> None:
        """Descend from the best of some random points, of the whole box and of these nodes."""
        model, random = self.model, self._random
        count = max(2, min(count, _SAMPLED_OPERATIONS // len(model.written.nodes)))
        boxes = nodes[random.integers(len(nodes), size=count), : model.size, :2]
        boxes[::2] = model.box
        low, high = boxes.transpose(2, 0, 1)
        # A range with no end, or a far one, is sampled where models usually live.
        near = np.clip(0.0, low, high)
        reach = (1.0 + np.abs(near)) * 10.0 ** random.uniform(0.0, 2.0, near.shape)
        reach[high - low < 1e9] = np.inf
        low, high = np.maximum(low, near - reach), np.minimum(high, near + reach)
        points = low + random.random(low.shape) * (high - low)
        if self.best.x is not None:  # Some differ from the best point in one variable only.
            changed = np.arange(model.size) == random.integers(model.size, size=(count, 1))
            changed[np.arange(count) % 3 > 0] = True
            points = np.where(changed, points, self.best.x)
        ranked = []
        for x in map(model.admissible, points):
            if np.isfinite(outputs := model.evaluate(x, False)[0]).all():
                ranked.append((max(model.violation(outputs), self.best.feas_tol), outputs[0], x))
        if ranked:
            self.run(min(ranked, key=lambda entry: entry[:2])[2])

    def _at_edge(self, inside: Floats, outside: Floats) -> Floats:
        """The last point that has a value, on the way from one that has to one that has none."""
        for _ in range(48):
            middle = 0.5 * (inside + outside)
            inside, outside = (
                (middle, outside) if self.model.is_defined(middle) else (inside, middle)
            )
        self.evaluations += 8
        return inside

    @functools.cached_property
    def _is_fit(self) -> bool:
        return self._is_long and self.model.squares.is_fit

    @functools.cached_property
    def _residual_funnels(self) -> Patterns:
        return funnels(self.model.squares.operations)

    def _linearised(self, x: Floats, wanted: bool) -> tuple[Floats, Floats] | None:
        if self.should_stop():
            raise _Stopped
        (listed, weights, _), self.evaluations = self.model.squares, self.evaluations + 2
        values, rows = np.empty(len(listed.nodes)), np.empty((len(listed.outputs) * wanted, len(x)))
        if JACOBIAN(listed.graph, self._residual_funnels, x, values, rows) != FINE:
            return None
        roots = np.sqrt(weights)
        return roots * values[listed.graph.outputs[1:]], roots[: len(rows), None] * rows[1:]

    def _fit(self, x: Floats, free: Ints) -> Floats:
        box = np.stack([x, x], axis=1)
        box[free] = self.model.box[free]
        for steps in _FIT_STEPS:
            x, value, has_converged = least_squares(self._linearised, x, box, steps)
            is_promising = value < 1.5 * self.best.value
            self.best.offer(x)
            if has_converged or not is_promising:
                break
        return x[free]

    def run(self, start: Floats) -> None:
        """Descend from a point, with its integers held."""
        model = self.model
        x = model.admissible(np.clip(start, *model.box.T))
        if self.best.x is not None and np.isfinite(x).all() and not model.is_defined(x):
            inside = np.where(model.integer, x, self.best.x)
            x = self._at_edge(inside, x) if model.is_defined(inside) else x
        self.best.offer(x)
        free = np.flatnonzero(~model.integer & (model.box[:, 0] < model.box[:, 1]))
        self.evaluations += 2
        if not len(free) or not np.isfinite(x).all():
            return

        progress = _Progress(x, (60 if len(model.ranges) else 30) + 5 * len(free))

        def at(y: Floats) -> tuple[Floats, Floats]:
            x[free] = y
            if self._last is None or self._last[0] != x.tobytes():
                if self.should_stop() or progress.has_stalled():
                    x[:] = progress.x
                    raise _Stopped
                self.evaluations += 1 + len(free) * len(model.ranges) // 1000
                values, rows = model.evaluate(x, True)
                if not np.isfinite(values.sum() + rows.sum()):
                    values = np.nan_to_num(
                        values, nan=_UNDEFINED, posinf=_UNDEFINED, neginf=-_UNDEFINED
                    )
                    rows = np.nan_to_num(rows, posinf=1e8, neginf=-1e8)
                progress.note(x, values[0], max(model.violation(values), self.best.feas_tol))
                self._last = x.tobytes(), values, rows[:, free]
            return self._last[1:]

        box, y = model.box[free], x[free]
        with (
            on_one_thread()
            if self.evaluations > _FEW or self._is_long
            else contextlib.nullcontext(),
            warnings.catch_warnings(),
            np.errstate(all="ignore"),
            contextlib.suppress(_Stopped, np.linalg.LinAlgError),
        ):
            warnings.simplefilter("ignore")
            if not len(model.ranges):
                y = self._fit(x, free) if self._is_fit else y
                if not (self._is_fit and at(y)[0][0] > self.best.value):
                    y = _descend(at, y, box, self.best.value)
            elif len(free) + len(model.ranges) <= _LARGEST_DENSE:
                y = _descend_constrained(at, y, box, model.ranges)
                for _ in range(8):
                    x[free] = y
                    if self.best.offer(x):
                        break
                    y = _towards_feasible(*at(y), y, box, model.ranges)
            x[free] = y
        before = self.best.x
        self.best.offer(x)
        if self.best.x is not before or np.array_equal(x, self.best.x):  # type: ignore[arg-type]
            self.found = self.best.x


_Evaluate = Callable[[Floats], tuple[Floats, Floats]]


def _units(y: Floats, box: Floats) -> Floats:
    """The size of a sensible step in each variable. SciPy's methods assume that it is 1.

    It is a power of two, so that a bound comes back unchanged.
    """
    size = np.minimum(np.maximum(1.0, np.abs(y)), box[:, 1] - box[:, 0])
    return np.exp2(np.round(np.log2(np.clip(size, 1e-150, 1e150))))  # type: ignore[no-any-return]


def _descend(at: _Evaluate, y: Floats, box: Floats, best: float) -> Floats:
    """Quasi-Newton steps. While they beat the best value and still gain, they are scaled anew."""
    value = at(y)[0][0]
    for _ in range(_RESTARTS):
        before, (y, value) = value, _quasi_newton(at, y, box)
        if not _RUNAWAY < value < min(best, before - 1e-3 * abs(value)):
            break
    return y


def _quasi_newton(at: _Evaluate, y: Floats, box: Floats) -> tuple[Floats, float]:
    unit = _units(y, box)
    slope = np.abs(at(y)[1][0] * unit).max()
    if not 1e-300 < slope < 1e300:
        return y, at(y)[0][0]

    def objective(z: Floats) -> tuple[float, Floats]:
        values, rows = at(np.clip(z * unit, box[:, 0], box[:, 1]))
        return values[0] / slope, rows[0] * (unit / slope)

    options: Any = {"maxiter": 300, "maxfun": 400, "ftol": 1e-15, "gtol": 1e-12, "maxcor": 20}
    bounds = scipy.optimize.Bounds(*(box.T / unit))
    found = scipy.optimize.minimize(
        objective, y / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.clip(np.nan_to_num(found.x * unit), *box.T), found.fun * slope


def _descend_constrained(at: _Evaluate, y: Floats, box: Floats, ranges: Floats) -> Floats:
    # SLSQP is sensitive to scale, so variables and rows are brought near to size 1.
    unit = _units(y, box)
    rows = at(y)[1] * unit
    scale = 1.0 / np.clip(np.abs(rows).max(axis=1), 1.0, 1e300)
    if 1e-300 < (size := max(np.abs(rows[0]).max(), abs(at(y)[0][0]))) < 1.0:
        scale[0] = 1.0 / size
    varies = (
        np.abs(rows[1:]).max(axis=1)
        + np.abs(at(np.clip(y + 1e-3 * unit, *box.T))[1][1:]).max(axis=1)
        > 0.0
    )
    equal = varies & (ranges[:, 0] == ranges[:, 1])
    sides = [varies & ~equal & np.isfinite(ranges[:, side]) for side in (0, 1)]

    def constraint(kind: str, masks: list[Any], signs: list[float]) -> dict[str, Any]:
        index = np.concatenate([np.flatnonzero(mask) for mask in masks])
        sign = np.concatenate([np.full(mask.sum(), s) for mask, s in zip(masks, signs)])
        target, factor = (
            np.where(sign > 0, ranges[index, 0], ranges[index, 1]),
            sign * scale[index + 1],
        )
        return {
            "type": kind,
            "fun": lambda z: factor * (at(z * unit)[0][index + 1] - target),
            "jac": lambda z: factor[:, None] * at(z * unit)[1][index + 1] * unit,
        }

    constraints: Any = (
        [constraint("ineq", sides, [1.0, -1.0])] if sides[0].any() or sides[1].any() else []
    )
    constraints += [constraint("eq", [equal], [1.0])] if equal.any() else []
    slsqp: Any = functools.partial(scipy.optimize.minimize, method="SLSQP")
    found = slsqp(
        lambda z: scale[0] * at(z * unit)[0][0],
        y / unit,
        jac=lambda z: scale[0] * at(z * unit)[1][0] * unit,
        bounds=scipy.optimize.Bounds(*(box.T / unit)),
        constraints=constraints,
        options={"maxiter": 80, "ftol": 1e-11},
    )
    return np.clip(np.nan_to_num(found.x * unit), *box.T)  # type: ignore[no-any-return]


def _towards_feasible(
    values: Floats, rows: Floats, y: Floats, box: Floats, ranges: Floats
) -> Floats:
    """One Gauss-Newton step on the equalities and the violated inequalities."""
    residual = np.clip(values[1:], *ranges.T) - values[1:]
    active = (residual != 0.0) | (np.abs(ranges - values[1:, None]).min(axis=1) < 1e-9)
    movable, step = np.ones(len(y), bool), np.zeros(len(y))
    for _ in range(3):  # Variables that the step would push past a bound are held.
        step = np.linalg.lstsq(rows[1:][active] * movable, residual[active])[0]
        blocked = ((y <= box[:, 0]) & (step < 0.0)) | ((y >= box[:, 1]) & (step > 0.0))
        if not (blocked & movable).any():
            break
        movable &= ~blocked
    return np.clip(y + step, box[:, 0], box[:, 1])
