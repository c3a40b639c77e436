"""Judge a solve by the user's own functions, before the search and before a claim of proof."""

from __future__ import annotations

import time

import numpy as np

from ._problems import Bound, Originals
from .backends.boxes import Layout
from .backends.check.comparing import POINTS, SECONDS
from .backends.check.points import box_points
from .backends.check.rounding import rounding_error
from .backends.engine import values_of
from .operations.graph import Floats
from .operations.intervals import PROMISES
from .operations.problem import Problem
from .runtime.errors import MismatchError
from .runtime.program import Box
from .solver.model import Settings
from .solver.search import Answer


def _functions(originals: Originals) -> list[Bound]:
    return [f for f in (originals.objective, *originals.constraints) if isinstance(f, Bound)]


def _box(problem: Problem) -> Box | None:
    """The problem's box, or None if it holds no whole number where it must."""
    lower, upper = problem.box.T
    lower = np.where(problem.integer, np.ceil(lower), lower)
    upper = np.where(problem.integer, np.floor(upper), upper)
    return Layout(["x"]).centred(lower, upper) if (lower <= upper).all() else None


def before(problem: Problem, originals: Originals) -> None:
    box = _box(problem)
    for f in _functions(originals) if box else ():
        assert box is not None
        own = box._replace(shapes=f.shapes)
        f.relaxed._engine.check.in_full(values_of(f.evaluator), own, f.constants, problem.integer)


def compare(
    problem: Problem, originals: Originals, points: list[Floats], proved: bool = False
) -> None:
    box = _box(problem)
    # A failed search for free variables may run out to where nothing is left but cancellation.
    is_free = np.isinf(problem.box).any(axis=1)
    points = [x for x in points if proved or not (np.abs(x[is_free]) > 1e15).any()]
    for f in _functions(originals) if box else ():
        assert box is not None
        own, deadline = box._replace(shapes=f.shapes), time.perf_counter() + SECONDS
        f.relaxed._engine.check.compare(values_of(f.evaluator), own, f.constants, points, deadline)


def after(
    problem: Problem, originals: Originals, answer: Answer, settings: Settings, proved: bool
) -> None:
    """Compare at the answer. A proof rules out all other points, so then at some of those too."""
    if (box := _box(problem)) is None:
        return
    points = [] if answer.x is None else [answer.x]
    if proved:
        others = box_points(box, POINTS, 1, problem.integer)[1:]
        # A point that is nearly the answer is the likeliest to be feasible, and better.
        for x, share in zip(others[::2] * len(points), (0.3, 0.1, 0.03, 0.01)):
            others.append(np.where(problem.integer, points[0], points[0] + share * (x - points[0])))
        points += [np.clip(x, box.lower, box.upper) for x in others]
    compare(problem, originals, points, proved)
    # A point that breaks a promise does not count.
    if proved and not np.isin(problem.operations.graph.code, PROMISES).any():
        deadline = time.perf_counter() + SECONDS
        for x in points[answer.x is not None :]:
            _confirm_ruled_out(
                x, problem, originals, answer.bound - settings.tolerance(answer.bound)
            )
            if time.perf_counter() > deadline:
                break


def _confirm_ruled_out(x: Floats, problem: Problem, originals: Originals, bound: float) -> None:
    sign, objective = -1.0 if problem.maximize else 1.0, originals.objective
    found = objective.values(x)
    if not (np.isfinite(found[0]) and sign * found[0] + 1e-9 * abs(found[0]) < bound):
        return
    values = originals.outputs(x)[1:]
    low, high = problem.ranges.T
    if not ((low <= values) & (values <= high) & np.isfinite(values)).all():
        return
    engine, at = objective.relaxed._engine, Box(x, x, x, objective.shapes)
    error, ours = rounding_error(engine.state().program, at, objective.constants)
    # Where our own sweep has no value, there is no rounding to speak of.
    if ours is not None and not sign * found[0] + np.max(error) < bound:
        return
    claim = (
        "no point is feasible" if bound == np.inf else f"nothing is better than {sign * bound!r}"
    )
    raise MismatchError(
        f"the search found that {claim}, but {engine.check.shown(at)} "
        f"is feasible, and there `{engine.name}` gives {float(found[0])!r}",
        "An operation may leave its domain there. Guard it with `if`, or narrow the bounds, and "
        "please report it.",
    )
