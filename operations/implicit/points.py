"""Roots and minimisers at one point, of functions that are only called.

`subtangent.root` and `argmin` run these on plain numbers. Where there are several solutions, a list
runs them too, and so picks the same.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.optimize

from ...runtime.rules.floats import EPS
from ..graph import Floats

#: It gives NaN where it has no value.
Function = Callable[[Floats], Floats]
_STARTS = 24


def _starts(lower: Floats, upper: Floats, count: int) -> Iterator[Floats]:
    """The middle, and then points all over the box."""
    near, random = np.clip(0.0, lower, upper), np.random.default_rng(0)
    for k in range(count):
        reach = (1.0 + np.abs(near)) * 10.0 ** (k % 4)
        low = np.where(np.isfinite(lower), lower, near - reach)
        high = np.where(np.isfinite(upper), upper, near + reach)
        yield np.clip(low + (random.random(len(low)) if k else 0.5) * (high - low), lower, upper)


def _grids(low: float, high: float) -> Iterator[Floats]:
    """Ever finer. The last crowds towards the ends and 0, where a pole or a domain may end."""
    if high - low < math.inf:
        yield from (np.linspace(low, high, count) for count in (2, 17, 257))
    anchors = [x for x in (low, high, 0.0) if math.isfinite(x)]
    scale = high - low if high - low < math.inf else 1e30
    steps = scale * np.geomspace(1e-60 if scale == 1e30 else 1e-17, 1.0, 250)
    points = np.add.outer(anchors, np.concatenate([-steps, [0.0], steps]))
    yield np.unique(points.clip(low, high))


def _scalar_root(function: Function, low: float, high: float) -> Floats | None:
    def at(z: float) -> float:
        return float(function(np.array([z]))[0])

    for grid in _grids(low, high):
        values = np.array([at(z) for z in grid])
        signs = np.sign(values)
        for k in np.flatnonzero((signs == 0.0) | np.append(signs[:-1] * signs[1:] < 0.0, False)):
            if values[k] == 0.0:
                return grid[k : k + 1]
            try:
                z = scipy.optimize.brentq(
                    at, grid[k], grid[k + 1], xtol=1e-300, rtol=4 * EPS, maxiter=2000
                )
            except (ValueError, RuntimeError):
                continue
            # The sign changes at a pole and at a jump too. There it does so without passing 0.
            step = 1e-7 * (abs(z) or grid[k + 1] - grid[k])
            around = [abs(at(min(max(z + side * step, low), high))) for side in (-1.0, 1.0)]
            ends = np.abs(values[k : k + 2])
            if abs(at(z)) <= max(
                0.1 * max(around), 1e-12 * ends[np.isfinite(ends)].max(initial=0.0)
            ):
                return np.array([z])
    return None


def _jacobian(function: Function, z: Floats, value: Floats, lower: Floats, upper: Floats) -> Floats:
    steps = 1.5e-8 * np.maximum(np.abs(z), 1e-3 * np.minimum(upper - lower, 1.0)) + 1e-300
    steps = np.where(z + steps > upper, -steps, steps)
    return np.transpose(
        [(function(z + row) - value) / step for row, step in zip(np.diag(steps), steps)]
    )


def _newton(function: Function, z: Floats, lower: Floats, upper: Floats) -> Floats | None:
    """Damped steps that stay in the box. A step counts if the next would be shorter."""
    value, sizes = function(z), 1e-6 * np.minimum(upper - lower, 1.0) + 1e-300
    for _ in range(100):
        if not value.any():
            return z
        matrix = _jacobian(function, z, value, lower, upper)
        if not np.isfinite(matrix).all():
            return None
        rows = np.abs(matrix).max(axis=1) + 1e-300
        inverse = np.linalg.pinv(matrix / rows[:, None], 1e-14) / rows
        step, scale = -inverse @ value, np.abs(z) + sizes
        length = np.abs(step / scale).max()
        for share in 0.5 ** np.arange(12 if length > 1e-9 else 1):
            trial = np.clip(z + share * step, lower, upper)
            found = function(trial)
            if np.abs(inverse @ found / scale).max() < (1.0 - 0.25 * share) * length:
                z, value = trial, found
                break
        else:
            is_root = length <= 1e-9 and (np.abs(value) <= 1e-8 * np.abs(matrix) @ scale).all()
            return z if is_root else None
    return z if length <= 1e-9 else None


def find_root(function: Function, lower: Floats, upper: Floats) -> Floats | None:
    with np.errstate(all="ignore"):
        if len(lower) == 1 and (z := _scalar_root(function, lower[0], upper[0])) is not None:
            return z
        for start in _starts(lower, upper, _STARTS if len(lower) > 1 else 3):
            if not np.isfinite(function(start)).all():
                continue
            if (z := _newton(function, start, lower, upper)) is not None:
                return z
            if (lower < upper).all():  # A trust region finds its way where Newton's steps do not.

                def finite(z: Floats) -> Floats:
                    return np.nan_to_num(function(z), nan=1e100, posinf=1e100, neginf=-1e100)

                options: Any = {
                    "bounds": (lower, upper),
                    "xtol": 1e-15,
                    "gtol": None,
                    "max_nfev": 100,
                }
                near = scipy.optimize.least_squares(finite, start, x_scale="jac", **options).x
                if (z := _newton(function, near, lower, upper)) is not None:
                    return z
    return None


def _slopes(function: Function, z: Floats, free: Any, lower: Floats, upper: Floats) -> Floats:
    """Central differences of sixth order, whose error is near that of rounding."""
    columns = []
    for k in np.flatnonzero(free):
        size = min(max(abs(z[k]), 0.1 * min(upper[k] - lower[k], 1.0)), upper[k] - lower[k])
        step = np.eye(len(z))[k] * min(2e-3 * size, 0.02 * min(z[k] - lower[k], upper[k] - z[k]))
        rises = [function(z + j * step) - function(z - j * step) for j in (1, 2, 3)]
        columns.append((45.0 * rises[0] - 9.0 * rises[1] + rises[2]) / (60.0 * step[k]))
    return np.transpose(columns)


def _polished(
    function: Function, z: Floats, equalities: int, lower: Floats, upper: Floats
) -> Floats:
    """Newton's steps on the optimality conditions, with what is active held so."""
    near = 1e-7 * np.minimum(upper - lower, 1.0 + np.abs(z))
    z = np.where(z - lower <= near, lower, np.where(upper - z <= near, upper, z))
    free = (lower < z) & (z < upper)
    if not free.any():
        return z
    slopes = _slopes(function, z, free, lower, upper)
    if not np.isfinite(slopes).all():
        return z
    active = function(z) <= 1e-6 * np.abs(slopes) @ (near[free] * 1e7)
    active[0], active[1 : 1 + equalities] = False, True

    def point(unknowns: Floats) -> Floats:
        moved = z.copy()
        moved[free] = unknowns[: free.sum()]
        return moved

    def conditions(unknowns: Floats) -> Floats:
        own = _slopes(function, point(unknowns), free, lower, upper)
        return np.concatenate(
            [own[0] - unknowns[free.sum() :] @ own[active], function(point(unknowns))[active]]
        )

    unknowns = np.concatenate([z[free], np.linalg.lstsq(slopes[active].T, slopes[0])[0]])
    steps = np.concatenate([100.0 * near[free], 1.0 + np.abs(unknowns[free.sum() :])])
    steps[: free.sum()] = np.minimum(
        steps[: free.sum()], 0.1 * np.minimum(z - lower, upper - z)[free]
    )
    rises = [
        (conditions(unknowns + row) - conditions(unknowns - row)) / (2.0 * step)
        for row, step in zip(np.diag(steps), steps)
    ]
    if not np.isfinite(rises).all():
        return z
    inverse = np.linalg.pinv(np.transpose(rises), 1e-13)
    for _ in range(5):
        unknowns = unknowns - inverse @ conditions(unknowns)
        if not ((lower < point(unknowns)) & (point(unknowns) < upper))[free].all():
            return z
    return point(unknowns)


def _is_smooth_minimum(
    function: Function, z: Floats, usual: float, lower: Floats, upper: Floats
) -> bool:
    """Whether short steps to both sides rise, and no faster than on a parabola."""
    value = function(z)[0]
    noise = 1e-13 * (abs(value) + usual)
    for step in np.diag(1e-6 * np.minimum(upper - lower, 1.0 + np.abs(z))):
        trials = [x for x in (z - step, z + step) if ((lower <= x) & (x <= upper)).all()]
        rises = [function(x)[0] - value for x in trials]
        if min(rises, default=0.0) < -noise or (len(rises) == 2 and sum(rises) > 1e4 * noise):
            return False
    return True


def _at_kink(function: Function, z: Floats, lower: Floats, upper: Floats) -> Floats:
    """Close in on a minimum by values alone, as far as they can tell."""
    reach = 1e-3 * np.minimum(upper - lower, 1.0 + np.abs(z))
    if len(z) == 1:
        low, high = np.maximum(z - reach, lower), np.minimum(z + reach, upper)
        for _ in range(75):
            left, right = low + (high - low) / 3.0, high - (high - low) / 3.0
            low, high = (low, right) if function(left)[0] < function(right)[0] else (left, high)
        return low

    def objective(x: Any) -> float:
        return float(function(x)[0])

    for share in (10.0, 1.0, 0.01):  # A simplex may collapse on a ridge, so it starts anew.
        steps = np.diag(share * np.where(z + share * reach > upper, -reach, reach))
        options: Any = {
            "initial_simplex": np.vstack([z, z + steps]),
            "xatol": 1e-7 * reach.max(),
            "fatol": np.inf,
            "adaptive": True,
        }
        how: Any = {"method": "Nelder-Mead", "bounds": list(zip(lower, upper)), "options": options}
        z = scipy.optimize.minimize(objective, z, **how).x
    return z


def best_point(
    function: Callable[[Floats], tuple[Floats, int] | None], lower: Floats, upper: Floats
) -> Floats | None:
    """The best of several descents. Where it has a value, `function` gives the objective, what
    must be 0 and what must be at least 0; and how many must be 0.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        starts = list(_starts(lower, upper, 8 * _STARTS))
        if (first := next(filter(None, map(function, starts)), None)) is None:
            return None
        nothing = np.full(len(first[0]), np.nan), 0
        return _descended(lambda z: (function(z) or nothing)[0], first[1], starts, lower, upper)


def _descended(
    function: Function, equalities: int, samples: list[Floats], lower: Floats, upper: Floats
) -> Floats | None:
    known: dict[bytes, Floats] = {}

    def at(z: Floats) -> Floats:
        if (key := z.tobytes()) not in known:
            known[key] = np.nan_to_num(function(z), nan=1e100, posinf=1e100, neginf=-1e100)
        return known[key]

    def violation(z: Floats) -> float:
        rows = at(z)[1:]
        return float(
            max(np.abs(rows[:equalities]).max(initial=0.0), -rows[equalities:].min(initial=0.0))
        )

    values = np.array([at(z) for z in samples])
    usual = np.median(np.abs(values - np.median(values, axis=0)), axis=0)
    usual = np.where((usual > 0.0) & (usual < 1e99), usual, 1.0)
    parts = {"eq": slice(1, 1 + equalities), "ineq": slice(1 + equalities, None)}
    constraints: Any = [
        {"type": kind, "fun": lambda z, part=part: (at(z) / usual)[part]}
        for kind, part in parts.items()
        if len(usual[part])
    ]
    merits = values[:, 0] / usual[0] + 10.0 * np.array(list(map(violation, samples))) / usual[
        1:
    ].min(initial=1.0)
    slsqp: Any = {"method": "SLSQP", "jac": "3-point", "options": {"ftol": 1e-14, "maxiter": 200}}
    ends = [
        np.clip(
            scipy.optimize.minimize(
                lambda z: at(z)[0] / usual[0],  # type: ignore[misc]
                samples[k],
                bounds=list(zip(lower, upper)),
                constraints=constraints,
                **slsqp,
            ).x,
            lower,
            upper,
        )
        for k in (0, *np.argsort(merits)[:4])
    ]
    slack = 1e-7 * usual[1:].max(initial=0.0)
    feasible = [z for z in ends if violation(z) <= slack and at(z)[0] < 1e99]
    if not feasible:
        return None
    best = min(feasible, key=lambda z: at(z)[0])
    better = _polished(function, best, equalities, lower, upper)
    # A point that misses a constraint may have the lower value.
    noise = 1e-13 * abs(at(best)[0]) + usual[0] * (
        1e-13 + 100.0 * violation(best) / usual[1:].min(initial=1.0)
    )
    if violation(better) <= slack and at(better)[0] <= at(best)[0] + noise:
        best = better
    if len(usual) > 1 or _is_smooth_minimum(at, best, usual[0], lower, upper):
        return best
    kink = _at_kink(at, best, lower, upper)
    return kink if at(kink)[0] < at(best)[0] - noise else best
