"""Solve one separable test function with MAiNGO or SCIP. Prints the outcome as JSON.

It is a process of its own, because maingopy cannot be imported beside pymcpp.
"""

import json
import math
import sys
import time


def objective(name, x, library):
    squares = sum(v**2 for v in x)
    if name == "g":
        return -library.exp(-sum((v - 1) ** 2 for v in x))
    if name == "styblinski_tang":
        return 0.5 * sum(v**4 - 16 * v**2 + 5 * v for v in x)
    if name == "shubert":
        factors = [sum(library.cos((j + 1) * v + j) for j in range(1, 6)) for v in x]
        return math.prod(factors[1:], start=factors[0])
    if name == "salomon":
        return 1 - library.cos(2 * math.pi * library.sqrt(squares)) + 0.1 * library.sqrt(squares)
    value = library.exp(x[0] ** 2)
    for v in x[1:]:
        value = library.exp(v**2 + value - 1)
    return value


def scip(name, size, low, high, seconds):
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    x, level = [model.addVar(lb=low, ub=high) for _ in range(size)], model.addVar(lb=None)
    model.addCons(objective(name, x, pyscipopt) <= level)
    model.setObjective(level)
    model.setParams({"limits/time": seconds, "limits/gap": 1e-4, "limits/absgap": 1e-6})
    model.optimize()
    return model.getObjVal() if model.getStatus() in ("optimal", "gaplimit") else None


def solved_by_maingo(function, bounds, seconds, equations=lambda x: []):
    import maingopy

    class Model(maingopy.MAiNGOmodel):
        def get_variables(self):
            return [maingopy.OptimizationVariable(maingopy.Bounds(*pair)) for pair in bounds]

        def evaluate(self, x):
            result = maingopy.EvaluationContainer()
            result.objective = function(list(x))
            result.eq = equations(list(x))
            return result

    model = Model()
    solver = maingopy.MAiNGO(model)
    for option, value in {
        "maxTime": seconds,
        "epsilonA": 1e-6,
        "epsilonR": 1e-4,
        "loggingDestination": 0,
        "writeResultFile": 0,
    }.items():
        solver.set_option(option, value)
    return solver.get_objective_value() if solver.solve() == maingopy.GLOBALLY_OPTIMAL else None


def maingo(name, size, low, high, seconds):
    import maingopy

    return solved_by_maingo(lambda x: objective(name, x, maingopy), [(low, high)] * size, seconds)


if __name__ == "__main__":
    peer, *case = json.loads(sys.argv[1])
    __import__({"scip": "pyscipopt", "maingo": "maingopy"}[peer])
    started = time.perf_counter()
    value = {"scip": scip, "maingo": maingo}[peer](*case)
    print("\n" + json.dumps([value, time.perf_counter() - started]))
