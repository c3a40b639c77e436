"""A minimiser at one point, of a function that is only called, as `points` finds a root."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from ...runtime.rules.floats import EPS
from ..graph import Floats
from .points import STARTS, Function, starts

#: how often a descent may start anew, on a smaller box about a point that beats its end
_ZOOMS = 12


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
        samples = list(starts(lower, upper, 8 * STARTS))
        if (first := next(filter(None, map(function, samples)), None)) is None:
            return None
        nothing, equalities = (np.full(len(first[0]), np.nan), 0), first[1]

        def rows(z: Floats) -> Floats:
            return (function(z) or nothing)[0]

        best = _descended(rows, equalities, samples, lower, upper)
        for _ in range(_ZOOMS):
            if best is None or not (probe := _better_nearby(rows, equalities, best, lower, upper)):
                break
            best = _zoomed(rows, equalities, *probe, lower, upper)
        return best


def _violation(rows: Floats, equalities: int) -> float:
    """`rows` starts with the objective."""
    missed = np.abs(rows[1 : 1 + equalities]).max(initial=0.0)
    return float(max(missed, -rows[1 + equalities :].min(initial=0.0)))


def _better_nearby(
    function: Function, equalities: int, z: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats] | None:
    """The best point that lies along an axis, at any scale, if it beats z; and a reach about it.

    A descent stops early where its box is far wider than the valley.
    """
    rows, widths = function(z), np.where(upper - lower < np.inf, upper - lower, 1.0 + np.abs(z))
    # Third differences over such short steps are all rounding.
    near = [function((z * (1.0 + k * 3.7e-10)).clip(lower, upper))[0] for k in range(-3, 4)]
    noise = 8.0 * EPS * abs(rows[0]) + 2.0 * np.median(np.nan_to_num(np.abs(np.diff(near, 3))))
    least, allowed, found = rows[0] - noise, _violation(rows, equalities), None
    for share in 10.0 ** -np.arange(1.0, 17.0):
        steps = np.diag(share * widths)[share * widths > 1e-9 * np.abs(z)]
        for trial in np.concatenate([z + steps, z - steps]).clip(lower, upper):
            own = function(trial)
            if own[0] < least and _violation(own, equalities) <= allowed:
                least, found = own[0], (trial, 10.0 * share * widths)
    return found


def _zoomed(
    function: Function, equalities: int, z: Floats, reach: Floats, lower: Floats, upper: Floats
) -> Floats:
    """Descend in the variables of a unit box about z. The result is no worse than z."""
    low, high = np.maximum(z - reach, lower), np.minimum(z + reach, upper)
    unit = np.zeros(len(z)), np.ones(len(z))

    def point(shares: Floats) -> Floats:
        return np.clip((1.0 - shares) * low + shares * high, low, high)

    samples = [np.nan_to_num((z - low) / (high - low)), *starts(*unit, STARTS)]
    shares = _descended(lambda own: function(point(own)), equalities, samples, *unit)
    return (
        point(shares) if shares is not None and function(point(shares))[0] <= function(z)[0] else z
    )


def _descended(
    function: Function, equalities: int, samples: list[Floats], lower: Floats, upper: Floats
) -> Floats | None:
    known: dict[bytes, Floats] = {}

    def at(z: Floats) -> Floats:
        if (key := z.tobytes()) not in known:
            known[key] = np.nan_to_num(function(z), nan=1e100, posinf=1e100, neginf=-1e100)
        return known[key]

    def violation(z: Floats) -> float:
        return _violation(at(z), equalities)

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
