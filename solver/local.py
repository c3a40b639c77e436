"""Local search with exact derivatives. It finds good points and proves nothing."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from ..operations.graph import Floats
from .model import Best, Model

#: SLSQP is dense, so one of its steps takes seconds beyond this many variables and constraints.
_LARGEST_DENSE = 600
_UNDEFINED = 1e30


class _Stopped(Exception):
    pass


class LocalSearch:
    def __init__(self, model: Model, best: Best, should_stop: Callable[[], bool]) -> None:
        self.model, self.best, self.should_stop = model, best, should_stop
        #: The search weighs this count against its nodes, so that runs are repeatable.
        self.evaluations = 0
        self._last: tuple[bytes, Floats, Floats] | None = None

    def run(self, start: Floats) -> None:
        """Descend from a point, with its integers held."""
        model = self.model
        x = model.admissible(np.clip(start, *model.box.T))
        self.best.offer(x)
        free = np.flatnonzero(~model.integer & (model.box[:, 0] < model.box[:, 1]))
        self.evaluations += 2
        if not len(free):
            return

        def at(y: Floats) -> tuple[Floats, Floats]:
            x[free] = y
            if self._last is None or self._last[0] != x.tobytes():
                if self.should_stop():
                    raise _Stopped
                self.evaluations += 1 + len(free) * len(model.ranges) // 1000
                values, rows = model.evaluate(x, True)
                if not np.isfinite(values.sum() + rows.sum()):
                    values = np.nan_to_num(
                        values, nan=_UNDEFINED, posinf=_UNDEFINED, neginf=-_UNDEFINED
                    )
                    rows = np.nan_to_num(rows, posinf=1e8, neginf=-1e8)
                self._last = x.tobytes(), values, rows[:, free]
            return self._last[1:]

        box, y = model.box[free], x[free]
        with (
            warnings.catch_warnings(),
            np.errstate(all="ignore"),
            contextlib.suppress(_Stopped, np.linalg.LinAlgError),
        ):
            warnings.simplefilter("ignore")
            if not len(model.ranges):
                y = _descend(at, y, box)
            elif len(free) + len(model.ranges) <= _LARGEST_DENSE:
                y = _descend_constrained(at, y, box, model.ranges)
                for _ in range(8):
                    x[free] = y
                    if self.best.offer(x):
                        break
                    y = _towards_feasible(*at(y), y, box, model.ranges)
            x[free] = y
        self.best.offer(x)


_Evaluate = Callable[[Floats], tuple[Floats, Floats]]


def _descend(at: _Evaluate, y: Floats, box: Floats) -> Floats:
    def objective(y: Floats) -> tuple[float, Floats]:
        values, rows = at(y)
        return values[0], rows[0]

    options: Any = {"maxiter": 200, "maxfun": 400, "ftol": 1e-15, "gtol": 1e-12}
    bounds = scipy.optimize.Bounds(*box.T)
    return scipy.optimize.minimize(
        objective, y, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x


def _descend_constrained(at: _Evaluate, y: Floats, box: Floats, ranges: Floats) -> Floats:
    # SLSQP is sensitive to scale, so variables and rows are brought near to size 1.
    width = box[:, 1] - box[:, 0]
    unit = np.maximum(1e-3, np.minimum(width, np.maximum(1.0, np.abs(y))))
    rows = at(y)[1] * unit
    scale = 1.0 / np.clip(np.abs(rows).max(axis=1), 1.0, 1e12)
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
