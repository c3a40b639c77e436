"""The plugin and `McCormick`, against Pyomo's own tests and its own evaluation."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.mcpp.pyomo_mcpp import MCPP_Error
from pyomo.gdp import Disjunction

import subtangent.pyomo
from subtangent.pyomo import McCormick


def test_pyomos_own_tests_pass_with_no_compile(folder):
    printed = folder.python("""
        import sys, unittest
        import subtangent.pyomo
        subtangent.pyomo.install()
        from pyomo.contrib.mcpp.tests import test_mcpp
        result = unittest.TestResult()
        unittest.defaultTestLoader.loadTestsFromModule(test_mcpp).run(result)
        failed = sorted(test.id().rpartition(".")[2] for test, _ in result.failures + result.errors)
        print(result.testsRun > 10, len(result.skipped), failed)
        print("subtangent.backends.native.machine" in sys.modules)
    """)
    # These two pin the words of MC++'s errors.
    assert printed.splitlines()[-2:] == ["True 0 ['test_outofbounds', 'test_powers']", "False"]


def square():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-1, 2), initialize=0.5), pyo.Var(bounds=(1, 3), initialize=2)
    m.rate = pyo.Param(initialize=1.5, mutable=True)
    return m


@pytest.mark.parametrize("start", [0.5, 2.0, 7.0])
def test_cuts_hold_from_any_value(start):
    m = square()
    m.part = pyo.Expression(expr=pyo.Expr_if(m.x >= 0.2, pyo.exp(m.x), pyo.tanh(m.x)))
    body = m.part * m.y**m.rate - pyo.log10(m.y) / m.y + abs(m.x) * pyo.sin(m.rate * m.x)
    m.x.set_value(start, skip_validation=True)
    cut = McCormick(body)
    planes = [(cut.convex(), cut.subcv()), (cut.concave(), cut.subcc())]
    for m.x.value, m.y.value in itertools.product(np.linspace(-1, 2, 13), (1.0, 2.2, 3.0)):
        low, high = (
            at + slopes[m.x] * (m.x.value - start) + slopes[m.y] * (m.y.value - 2)
            for at, slopes in planes
        )
        assert max(low, cut.lower()) - 1e-12 <= pyo.value(body) <= min(high, cut.upper()) + 1e-12


def test_refusals_are_pyomos_errors():
    m = square()
    m.outside = pyo.ExternalFunction(lambda x: x)
    for body, words in (pyo.log(m.x), "log needs a positive"), (m.outside(m.x), "outside"):
        with pytest.raises(MCPP_Error, match=words):
            McCormick(body)


def test_the_solver_gives_both_bounds_and_duals():
    m = square()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.curve = pyo.Constraint(expr=m.x * m.y >= 4)
    m.cost = pyo.Objective(expr=m.x + 0.8 * m.y)
    results = pyo.SolverFactory("subtangent").solve(m)
    least = 2 * 3.2**0.5
    assert pyo.check_optimal_termination(results) and pyo.value(m.cost) == pytest.approx(least)
    assert least - 1e-3 < results.problem.lower_bound <= least
    assert results.problem.upper_bound == pyo.value(m.cost)
    assert m.dual[m.curve] == pytest.approx(least / 8, rel=1e-4)
    m.curve.set_value(m.x * m.y >= 7)
    results = pyo.SolverFactory("subtangent").solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible


def test_a_solution_can_be_loaded_later():
    m = square()
    m.count = pyo.Var(within=pyo.Integers, bounds=(0, 9))
    m.gain = pyo.Objective(expr=m.x * m.y - (m.count - 2.6) ** 2, sense=pyo.maximize)
    results = pyo.SolverFactory("subtangent").solve(m, load_solutions=False)
    assert m.count.value is None and results.problem.lower_bound <= results.problem.upper_bound
    m.solutions.load_from(results)
    assert (m.x.value, m.y.value, m.count.value) == (2, 3, 3)


def test_a_time_limit_is_reported_as_one():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(30), bounds=(-5, 5))
    m.cost = pyo.Objective(
        expr=sum(pyo.sin(m.x[k] * m.x[k - 1] + m.x[k - 2]) + 0.1 * m.x[k] for k in range(2, 30))
    )
    results = pyo.SolverFactory("subtangent").solve(m, timelimit=0.2)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert (
        results.problem.lower_bound
        < results.problem.upper_bound
        == pytest.approx(pyo.value(m.cost))
    )


def test_a_model_with_everything_fixed():
    m = square()
    m.x.fix(1), m.y.fix(2)
    m.cost, m.limit = pyo.Objective(expr=m.x * m.y), pyo.Constraint(expr=m.x <= m.y)
    assert pyo.SolverFactory("subtangent").solve(m).problem.upper_bound == 2


def test_what_would_be_lost_is_refused():
    m = square()
    m.either = Disjunction(expr=[[m.x <= 0], [m.x >= 1]])
    with pytest.raises(subtangent.UnsupportedCode, match="is an active Disjunct"):
        pyo.SolverFactory("subtangent").solve(m)
    with pytest.raises(subtangent.UsageError, match="unknown option 'gap'"):
        pyo.SolverFactory("subtangent").solve(square(), options={"gap": 0.1})
