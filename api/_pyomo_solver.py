"""The solver as a plugin of Pyomo, in the same process."""

from __future__ import annotations

import inspect
import math
from typing import Any

import numpy as np
from pyomo import core
from pyomo.common.collections import Bunch, ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from scipy.optimize import OptimizeResult

from . import __version__
from ._minimize import dual_values, solve_problem
from ._options import OPTION_ALIASES
from ._pyomo_expressions import free_variables, recorded
from .operations.problem import Problem
from .runtime.errors import UnsupportedCode, UsageError, printable

_OUTCOMES = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "time_limit": (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    "node_limit": (SolverStatus.aborted, TerminationCondition.maxEvaluations),
    "interrupted": (SolverStatus.aborted, TerminationCondition.userInterrupt),
    "unresolved": (SolverStatus.warning, TerminationCondition.other),
}
_OPTIONS = [*inspect.signature(solve_problem).parameters][2:]
#: Pyomo's arguments that concern files, or that we follow anyway.
_IGNORED = (
    "keepfiles logfile solnfile symbolic_solver_labels io_options file_determinism warmstart "
    "report_timing suffixes"
).split()
#: Active components of any other type would be lost.
_UNDERSTOOD = core.Block, core.Constraint, core.Objective, core.Suffix, core.ExternalFunction


def _refuse_other_components(model: BlockData) -> None:
    for component in model.component_objects(active=True, descend_into=True):
        is_active = isinstance(component, core.base.component.ActiveComponent)
        if is_active and component.ctype not in _UNDERSTOOD:
            if any(part.active for part in component.values()):
                raise UnsupportedCode(
                    printable(f"`{component.name}` is an active {component.ctype.__name__}"),
                    "Transform the model first, or solve it by GDPopt with us as the subsolver.",
                )


def _ends(low: Any, high: Any) -> tuple[float, float]:
    return -math.inf if low is None else low, math.inf if high is None else high


def _problem_of(model: BlockData) -> tuple[Problem, list[Any], list[Any]]:
    """With its variables and its constraints."""
    _refuse_other_components(model)
    objectives = list(model.component_data_objects(core.Objective, active=True))
    if len(objectives) > 1:
        raise UsageError(
            f"the model has {len(objectives)} active objectives; deactivate all but one"
        )
    constraints = list(model.component_data_objects(core.Constraint, active=True))
    bodies = [objectives[0].expr if objectives else 0.0, *(row.body for row in constraints)]
    variables = free_variables(bodies)
    for x in variables:
        if not (x.is_continuous() or x.is_integer()):
            raise UsageError(
                printable(f"the domain of `{x.name}` is neither real nor whole numbers")
            )
    box = np.array([_ends(*x.bounds) for x in variables], float).reshape(-1, 2)
    start = np.array([0.0 if x.value is None else x.value for x in variables], float)
    problem = Problem(
        recorded(bodies, variables),
        box,
        np.array([_ends(row.lb, row.ub) for row in constraints], float).reshape(-1, 2),
        np.array([x.is_integer() for x in variables], bool),
        [x.name for x in variables],
        maximize=bool(objectives) and not objectives[0].is_minimizing(),
        start=np.clip(np.nan_to_num(start), *box.T),
    )
    return problem, variables, constraints


def _results_of(model: BlockData, problem: Problem, answer: OptimizeResult) -> SolverResults:
    results = SolverResults()
    solver, summary = results.solver, results.problem
    solver.status, solver.termination_condition = _OUTCOMES[answer.status]
    solver.name, solver.message, solver.wallclock_time = (
        "subtangent",
        answer.message,
        answer.seconds,
    )
    solver.statistics.branch_and_bound.number_of_bounded_subproblems = answer.nodes
    ends = (answer.fun, answer.bound) if problem.maximize else (answer.bound, answer.fun)
    summary.name, (summary.lower_bound, summary.upper_bound) = model.name, ends
    summary.sense = core.maximize if problem.maximize else core.minimize
    summary.number_of_variables, summary.number_of_constraints = (
        len(problem.box),
        len(problem.ranges),
    )
    return results


class Solver:
    """What `SolverFactory("subtangent")` gives. Its `options` are those of `minimize`."""

    name = "subtangent"

    def __init__(self, options: Any = None, **ignored: Any) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> Solver:
        return self

    def __exit__(self, *error: object) -> None:
        """It holds nothing."""

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, __version__.split(".")))

    def _chosen(self, given: dict[str, Any]) -> dict[str, Any]:
        options = {}
        for name, own in [*self.options.items(), *given.items()]:
            name = OPTION_ALIASES.get(name, name)
            if name not in (*_OPTIONS, *_IGNORED):
                raise UsageError(f"unknown option {name!r}; the options are {', '.join(_OPTIONS)}")
            if name in _OPTIONS and own is not None:
                options[name] = own
        return options

    def solve(
        self,
        model: BlockData,
        *,
        options: Any = None,
        tee: bool = False,
        load_solutions: bool = True,
        **more: Any,
    ) -> SolverResults:
        """Both bounds are in `results.problem`. A feasible point is loaded under any status."""
        chosen = self._chosen({"progress": tee or None, **(options or {}), **more})
        problem, variables, constraints = _problem_of(model)
        answer = solve_problem(problem, None, **chosen)
        results = _results_of(model, problem, answer)
        if answer.x is None:
            return results
        suffix, duals = model.component("dual"), ComponentMap()
        if isinstance(suffix, core.Suffix) and suffix.import_enabled():
            found = dual_values(problem, answer.x, chosen.get("feas_tol"))
            duals = ComponentMap(zip(constraints, () if found is None else found.tolist()))
        if load_solutions:
            StaleFlagManager.mark_all_as_stale()
            for variable, x in zip(variables, answer.x.tolist()):
                variable.set_value(x, skip_validation=True)
            StaleFlagManager.mark_all_as_stale(delayed=True)
            if duals:
                suffix.update(duals)
            return results
        solution, results._smap = Solution(), SymbolMap()
        solution.status = SolutionStatus.optimal if answer.success else SolutionStatus.feasible
        for variable, x in zip(variables, answer.x.tolist()):
            solution.variable[results._smap.getSymbol(variable, lambda own: own.name)] = {
                "Value": x
            }
        for row, dual in duals.items():
            solution.constraint[results._smap.getSymbol(row, lambda own: own.name)] = {"Dual": dual}
        results.solution.insert(solution)
        return results
