"""What a solve says of its outcome."""

from __future__ import annotations

import math

import numpy as np

from .backends.boxes import Layout
from .backends.check.points import box_points
from .operations.derivatives import values_at
from .operations.problem import Problem
from .runtime.errors import printable
from .solver.control import Control
from .solver.model import Settings
from .solver.search import Answer

MESSAGES = {
    "optimal": "The optimum is proved within the tolerances.",
    "infeasible": "It is proved that no point is feasible.",
    "time_limit": "The time limit was reached. The bound is valid.",
    "node_limit": "The node limit was reached. The bound is valid.",
    "interrupted": "The solve was interrupted. The bound is valid.",
    "unresolved": "The gap cannot be closed: a part of the box is too thin to split further. "
    "The function may have a pole or a jump there, or the tolerances are too small.",
}
#: An objective is tiny if it usually lies within this many `abs_tol` of its best value.
_TINY = 1000.0


def status_of(answer: Answer, settings: Settings, control: Control) -> str:
    if answer.x is not None and answer.value - answer.bound <= settings.tolerance(answer.value):
        return "optimal"
    if answer.x is None and answer.bound == math.inf:
        return "infeasible"
    return control.stopped() or "unresolved"


def _usual_distance(problem: Problem, value: float) -> float:
    """How far from a value the objective usually is, by the median of some points of the box."""
    graph, distances = problem.operations.graph, []
    box = Layout(["x"]).centred(*problem.box.T)
    for x in box_points(box, 15, 0, problem.integer):
        if (values := values_at(graph, x)) is not None:
            distances.append(abs(values[graph.outputs[0]] - value))
    return float(np.median(distances)) if distances else math.inf


def message_of(status: str, answer: Answer, problem: Problem, settings: Settings) -> str:
    if status == "optimal" and answer.value - answer.bound > settings.rel_tol * abs(answer.value):
        usual = _usual_distance(problem, -answer.value if problem.maximize else answer.value)
        if 0.0 < usual < _TINY * settings.abs_tol:
            return (
                f"The optimum is proved only within abs_tol = {settings.abs_tol:g}, and the "
                f"objective varies by about {usual:.1g}. Scale it up, or give a smaller abs_tol."
            )
    if status == "unresolved" and answer.unbounded:
        names = [printable(problem.names[k]) for k in sorted(answer.unbounded)]
        more = f" and {len(names) - 20} more" if len(names) > 20 else ""
        listed = ", ".join(names[:20]) + more
        return (
            f"No bounds could be derived for {listed}. Give bounds; the problem may be unbounded."
        )
    if status == "unresolved" and answer.has_several_roots:
        return (
            "The gap cannot be closed: a solve may have several answers at one point, and the "
            "bound covers them all. Narrow the bounds of the solve, or lower its `xtol`."
        )
    if status == "unresolved" and answer.is_refused:
        return (
            "The gap cannot be closed: at the best points, your functions raise, overflow, or "
            "miss a constraint. The bound is valid."
        )
    if status == "unresolved" and answer.covers_poles:
        return (
            f"{MESSAGES[status]} The bound also covers points that divide by zero and have a value "
            "in NumPy. They are never the answer, so guard that division with `if`."
        )
    return MESSAGES[status]
