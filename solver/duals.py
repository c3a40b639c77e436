"""The Lagrange multipliers of the constraints at a point."""

from __future__ import annotations

import numpy as np
import scipy.optimize
import scipy.sparse

from ..operations.graph import Floats
from ..operations.problem import Problem
from .model import Model

#: The most entries of the Jacobian, which is dense, and of a matrix that is solved as dense.
_LARGEST, _LARGEST_DENSE = 50_000_000, 250_000


def _sides(values: Floats, ranges: Floats, tolerance: float) -> Floats:
    """The range of each multiplier: it has a sign only where the value is at that bound."""
    near = np.abs(ranges - values[:, None]) <= tolerance * (1.0 + np.abs(values[:, None]))
    return np.stack([np.where(near[:, 1], -np.inf, 0.0), np.where(near[:, 0], np.inf, 0.0)], axis=1)


def multipliers(problem: Problem, x: Floats, feas_tol: float) -> Floats | None:
    """For each constraint, the rate at which the optimum changes with its bound.

    They are the least-squares solution of the optimality conditions. None if those do not hold,
    as at a kink, or if there are integers.
    """
    count = len(problem.ranges)
    if problem.integer.any() or not count or count * len(x) > _LARGEST:
        return None
    model = Model.of(problem)
    outputs, rows = model.evaluate(x, True)
    if not np.isfinite(outputs.sum() + rows.sum()):
        return None
    tolerance = max(2.0 * feas_tol, 1e-7)
    limits = np.concatenate(
        [_sides(outputs[1:], problem.ranges, tolerance), _sides(x, problem.box, tolerance)]
    )
    sizes = np.concatenate([np.abs(rows[1:]).max(axis=1), np.ones(len(x))])
    active = np.flatnonzero((limits[:, 0] < limits[:, 1]) & (sizes > 0.0))
    size, found, residual = max(np.abs(rows[0]).max(), 1e-300), np.zeros(len(limits)), rows[0]
    if len(active):
        gradients = scipy.sparse.vstack(
            [scipy.sparse.csr_array(rows[1:]), scipy.sparse.eye_array(len(x))], format="csr"
        )
        matrix = (scipy.sparse.diags_array(1.0 / sizes[active]) @ gradients[active]).T
        is_small = len(active) * len(x) <= _LARGEST_DENSE
        fit = scipy.optimize.lsq_linear(
            matrix.toarray() if is_small else matrix,
            rows[0] / size,
            tuple(limits[active].T),
            "bvls" if is_small else "trf",
            tol=1e-12,
        )
        found[active], residual = fit.x * size / sizes[active], fit.fun * size
    terms = np.abs(rows[0]) + np.abs(found[:count]) @ np.abs(rows[1:])
    if (np.abs(residual) > 1e-3 * terms + 1e-7 * size + 1e-5).any():
        return None
    return (-1.0 if problem.maximize else 1.0) * found[:count] + 0.0
