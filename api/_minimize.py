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

from . import _progress
from ._messages import MESSAGES, message_of, status_of
from ._scipy import also_a_method, result_callback
from .operations.graph import Floats
from .operations.kernels import cores
from .operations.nl.reader import read
from .operations.problem import Problem
from .runtime.errors import UsageError
from .solver.control import Control
from .solver.duals import multipliers
from .solver.model import Settings
from .solver.search import Answer
from .solver.solving import Solver

if TYPE_CHECKING:
    from ._problems import Originals

Mode = Literal["adjoint", "forward"]


def read_nl(path: str | os.PathLike[str]) -> Problem:
    """Read an AMPL .nl file, text or binary, as a problem that `minimize` takes for `fun`.

    The file says whether to minimise or maximise. Names come from .col and .row files beside it.
    """
    return read(Path(path))


@also_a_method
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
    callback: Callable[..., object] | None = None,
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


@also_a_method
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
    callback: Callable[..., object] | None = None,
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
    try:
        from . import _problems

        if isinstance(fun, Problem):
            problem = _as_read(fun, bounds, args, constraints, integrality, maximizing)
            if x0 is not None:
                problem = dataclasses.replace(problem, start=_problems.start_of(x0, len(fun.box)))
            originals = None
        else:
            box = _problems.box_of(bounds, x0)
            objective = _problems.bound(fun, args if isinstance(args, tuple) else (args,), box)
            problem, originals = _problems.problem_of(
                objective, box, constraints, integrality, x0, maximizing
            )
    except KeyboardInterrupt:
        return _interrupted_early(maximizing)
    return solve_problem(problem, originals, **options)


def _as_read(
    problem: Problem, bounds: Any, args: Any, constraints: Any, integrality: Any, maximizing: bool
) -> Problem:
    has_more = any(np.size(given) for given in (args, () if constraints is None else constraints))
    if bounds is not None or has_more or integrality is not None:
        raise UsageError("a problem from read_nl has its own bounds, constraints and integers")
    return dataclasses.replace(problem, maximize=problem.maximize or maximizing)


def _result(answer: Answer, maximize: bool, control: Control) -> OptimizeResult:
    sign, gap = (-1.0 if maximize else 1.0), answer.value - answer.bound
    result = OptimizeResult()
    result.update(
        x=None if answer.x is None else answer.x.copy(),
        fun=sign * float(answer.value) + 0.0,
        bound=sign * float(answer.bound) + 0.0,
        gap=float(gap) if answer.value < math.inf else math.inf,
        nodes=control.nodes,
        seconds=control.elapsed(),
    )
    return result


def _interrupted_early(maximize: bool) -> OptimizeResult:
    result = _result(Answer(None, math.inf, -math.inf), maximize, Control())
    result.update(status="interrupted", success=False, message=MESSAGES["interrupted"])
    return result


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
    callback: Callable[..., object] | None = None,
    progress: bool = False,
    check: bool = True,
) -> OptimizeResult:
    """`originals` are the user's own functions, if there are any."""
    _check_amounts(abs_tol=abs_tol, rel_tol=rel_tol, feas_tol=feas_tol)
    _check_amounts(time_limit=time_limit, node_limit=node_limit, threads=threads)
    if mode not in ("adjoint", "forward"):
        raise UsageError(f'mode must be "adjoint" or "forward", not {mode!r}')
    settings = Settings(abs_tol, rel_tol, feas_tol, mode == "adjoint", int(threads or cores()))
    told = result_callback(callback)

    def observe(x: Floats | None, value: float, bound: float) -> bool:
        now = _result(Answer(x, value, bound), problem.maximize, control)
        show(now)
        try:
            return told is not None and bool(told(now))
        except StopIteration:
            return True

    seconds, nodes = (math.inf if limit is None else limit for limit in (time_limit, node_limit))
    control = Control(seconds, nodes, observe if callback or progress else None)
    solver = Solver(settings, control, separate, client, originals.outputs if originals else None)
    shown: Any = _progress.display() if progress else contextlib.nullcontext(lambda state: None)
    with control.catching_ctrl_c():
        if originals and check:
            from . import _check_solve

            _check_solve.before(problem, originals)
            solver.audit = lambda x: _check_solve.compare(problem, originals, [x])
        if control.interrupted:
            return _interrupted_early(problem.maximize)
        control.restart_clock()
        with shown as show:
            answer = solver.solve(problem)
            result = _result(answer, problem.maximize, control)
            status = status_of(answer, settings, control)
            if originals and check:
                is_proved = status in ("optimal", "infeasible")
                _check_solve.after(problem, originals, answer, settings, is_proved)
            message = message_of(status, answer, problem, settings)
            result.update(status=status, success=status == "optimal", message=message)
            show(result)
    return result


def dual_values(problem: Problem, x: Floats | None, feas_tol: float | None) -> Floats | None:
    tolerance = Settings.feas_tol if feas_tol is None else feas_tol
    return None if x is None else multipliers(problem, x, tolerance)
