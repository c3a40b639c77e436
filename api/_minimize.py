"""The global solver, with the arguments of `scipy.optimize`."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy.optimize import OptimizeResult

from . import _check_solve, _progress
from .operations.graph import Floats
from .operations.kernels import cores
from .operations.nl.reader import read
from .operations.problem import Problem
from .runtime.errors import UsageError, printable
from .solver.control import Control
from .solver.model import Settings
from .solver.search import Answer
from .solver.solving import prepare, solve

if TYPE_CHECKING:
    from ._problems import Originals

Mode = Literal["adjoint", "forward"]
_MESSAGES = {
    "optimal": "The optimum is proved within the tolerances.",
    "infeasible": "It is proved that no point is feasible.",
    "time_limit": "The time limit was reached. The bound is valid.",
    "node_limit": "The node limit was reached. The bound is valid.",
    "interrupted": "The solve was interrupted. The bound is valid.",
    "unresolved": "The gap cannot be closed: a part of the box is too thin to split further. "
    "The function may have a pole or a jump there, or the tolerances are too small.",
}


def read_nl(path: str | os.PathLike[str]) -> Problem:
    """Read an AMPL .nl file, text or binary, as a problem that `minimize` takes for `fun`.

    The file says whether to minimise or maximise. Names come from .col and .row files beside it.
    """
    return read(Path(path))


def minimize(
    fun: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    args: Any = (),
    constraints: Any = (),
    integrality: Any = None,
    x0: Any = None,
    abs_tol: float = 1e-6,
    rel_tol: float = 1e-4,
    feas_tol: float = 1e-6,
    time_limit: float | None = None,
    node_limit: int | None = None,
    mode: Mode = "adjoint",
    separate: bool = True,
    threads: int | None = None,
    client: Any = None,
    callback: Callable[[OptimizeResult], object] | None = None,
    progress: bool = False,
    check: bool = True,
) -> OptimizeResult:
    """The global minimum of `fun(x, *args)`, with a proved bound.

    `bounds`, `constraints` and `integrality` are as in `scipy.optimize`. The result has `x`,
    `fun`, `bound`, `gap`, `nodes`, `seconds`, `success`, `message` and `status`. The status is
    "optimal" once the gap is at most `max(abs_tol, rel_tol * abs(fun))`. `callback` gets the
    result so far, and stops the solve by returning True. `client` is a Dask client. With
    `check`, the functions are called before and after the search, to compare our reading with them.
    """
    return _optimize(False, **locals())


def maximize(
    fun: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    args: Any = (),
    constraints: Any = (),
    integrality: Any = None,
    x0: Any = None,
    abs_tol: float = 1e-6,
    rel_tol: float = 1e-4,
    feas_tol: float = 1e-6,
    time_limit: float | None = None,
    node_limit: int | None = None,
    mode: Mode = "adjoint",
    separate: bool = True,
    threads: int | None = None,
    client: Any = None,
    callback: Callable[[OptimizeResult], object] | None = None,
    progress: bool = False,
    check: bool = True,
) -> OptimizeResult:
    """The global maximum. It is `minimize`'s twin, and its `bound` lies above `fun`."""
    return _optimize(True, **locals())


def _optimize(
    maximizing: bool,
    fun: Any,
    bounds: Any,
    args: Any,
    constraints: Any,
    integrality: Any,
    x0: Any,
    **options: Any,
) -> OptimizeResult:
    from . import _problems

    if not isinstance(fun, Problem):
        box = _problems.box_of(bounds, x0)
        objective = _problems.bound(fun, args if isinstance(args, tuple) else (args,), len(box))
        both = _problems.problem_of(objective, box, constraints, integrality, x0, maximizing)
        return solve_problem(*both, **options)
    if bounds is not None or args or constraints or integrality is not None:
        raise UsageError("a problem from read_nl has its own bounds, constraints and integers")
    start = fun.start if x0 is None else _problems.start_of(x0, len(fun.box))
    return solve_problem(
        dataclasses.replace(fun, start=start, maximize=fun.maximize or maximizing), None, **options
    )


def _check_amounts(**amounts: Any) -> None:
    for name, amount in amounts.items():
        least = 1 if name == "threads" else 0
        allowed = amount is None and not name.endswith("_tol")
        if not allowed and not (isinstance(amount, numbers.Real) and float(amount) >= least):
            raise UsageError(f"{name} must be a number of at least {least}, not {amount!r}")


def solve_problem(
    problem: Problem,
    originals: Originals | None,
    *,
    abs_tol: float = 1e-6,
    rel_tol: float = 1e-4,
    feas_tol: float = 1e-6,
    time_limit: float | None = None,
    node_limit: int | None = None,
    mode: str = "adjoint",
    separate: bool = True,
    threads: int | None = None,
    client: Any = None,
    callback: Callable[[OptimizeResult], object] | None = None,
    progress: bool = False,
    check: bool = True,
) -> OptimizeResult:
    """`originals` are the user's own functions, if there are any."""
    _check_amounts(abs_tol=abs_tol, rel_tol=rel_tol, feas_tol=feas_tol)
    _check_amounts(time_limit=time_limit, node_limit=node_limit, threads=threads)
    if mode not in ("adjoint", "forward"):
        raise UsageError(f'mode must be "adjoint" or "forward", not {mode!r}')
    settings = Settings(abs_tol, rel_tol, feas_tol, mode == "adjoint", int(threads or cores()))
    sign = -1.0 if problem.maximize else 1.0
    if originals and check:
        _check_solve.before(problem, originals)
    prepare()

    def state(x: Floats | None, value: float, bound: float) -> OptimizeResult:
        gap = value - bound if value < math.inf else math.inf
        point = None if x is None else x.copy()
        numbers = {"fun": sign * value + 0.0, "bound": sign * float(bound) + 0.0, "gap": float(gap)}
        result = OptimizeResult()
        result.update(x=point, **numbers, nodes=control.nodes, seconds=control.elapsed())
        return result

    def observe(x: Floats | None, value: float, bound: float) -> bool:
        now = state(x, value, bound)
        show(now)
        try:
            return callback is not None and bool(callback(now))
        except StopIteration:
            return True

    seconds, nodes = (math.inf if limit is None else limit for limit in (time_limit, node_limit))
    control = Control(seconds, nodes, observe if callback or progress else None)
    shown: Any = _progress.display() if progress else contextlib.nullcontext(lambda state: None)
    with shown as show, control.catching_ctrl_c():
        answer = found = solve(problem, settings, control, separate, client)
        if originals and answer.x is not None:
            answer = _confirmed(answer, answer.x, originals.objective, problem)
        result = state(*answer[:3])
        status = _status(answer, settings, control)
        if originals and check:
            _check_solve.after(
                problem, originals, found, settings, status in ("optimal", "infeasible")
            )
        result.update(
            status=status, success=status == "optimal", message=_message(status, answer, problem)
        )
        show(result)
    return result


def _confirmed(
    answer: Answer, x: Floats, objective: Callable[[Floats], float], problem: Problem
) -> Answer:
    """The answer with the user's own value.

    Their code may have none at the very edge, as x*log(x) at 0. Then x moves in by a hair.
    """
    low, high = problem.box.T
    inwards = np.where(
        problem.integer, 0.0, np.sign(np.minimum(high - x, 1.0) - np.minimum(x - low, 1.0))
    )
    for step in (0.0, 1e-14 * inwards, 1e-14 * ~problem.integer):
        near = np.clip(x + step * (1.0 + np.abs(x)), low, high)
        with contextlib.suppress(ArithmeticError, ValueError):
            if math.isfinite(value := objective(near) * (-1.0 if problem.maximize else 1.0)):
                return answer._replace(x=near, value=value, bound=min(answer.bound, value))
    return answer._replace(x=None, value=math.inf)


def _status(answer: Answer, settings: Settings, control: Control) -> str:
    if answer.x is not None and answer.value - answer.bound <= settings.tolerance(answer.value):
        return "optimal"
    if answer.x is None and answer.bound == math.inf:
        return "infeasible"
    return control.stopped() or "unresolved"


def _message(status: str, answer: Answer, problem: Problem) -> str:
    if status != "unresolved" or not answer.unbounded:
        return _MESSAGES[status]
    names = [printable(problem.names[k]) for k in sorted(answer.unbounded)]
    listed = ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")
    return f"No bounds could be derived for {listed}. Give bounds; the problem may be unbounded."
