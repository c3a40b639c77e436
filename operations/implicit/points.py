"""A root at one point, of a function that is only called.

`subtangent.root` runs this on plain numbers. Where there are several roots, a list runs it too, and
so picks the same.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.optimize

from ...runtime.rules.floats import EPS
from ..graph import Floats

#: It gives NaN where it has no value.
Function = Callable[[Floats], Floats]
STARTS = 24


def starts(lower: Floats, upper: Floats, count: int) -> Iterator[Floats]:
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
        for start in starts(lower, upper, STARTS if len(lower) > 1 else 3):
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
