"""Seeded random problems for the solver, judged by a grid and a polish of the plain functions.

Run this file to try many: `python tests/random_problems.py FIRST COUNT [SECONDS]`.
"""

import collections
import itertools
import math
import random
import sys
from dataclasses import dataclass

import numpy as np
import scipy.optimize
from expressions import module_from

import subtangent

SMOOTH = [
    "({a} + {c}*{b})", "({a} - {b})", "({a}*{b})", "({a} + {c})**2", "({a})**3", "({a})**4",
    "sin({c}*{a})", "cos({a} + {c})", "exp(-({a})**2)", "tanh({a})", "atan({a})", "({c}*{a})",
]  # fmt: skip
KINKS = ["abs({a} + {c})", "min({a}, {b})", "max({a}, {c})", "max({a}, {b})", "hypot({a}, {b})"]
JUMPS = [
    "floor({a})", "ceil({c}*{a})", "float(np.sign({a}))", "({a} if {b} > {c} else {b})",
    "({a} if {a} <= {b} else {c})", "({c} if {a} == 0 else {b})", "round({a} / 10)",
]  # fmt: skip
DOMAINS = [
    "log({a})", "sqrt({a} + {c})", "(1/({a}))", "({a}/({b} + {c}))", "asin({a})", "acosh({a})",
    "pow({a}, 1.5)", "({a}*log({a}))", "({a})**-2", "tan({a})", "pow({a}, {b})",
    "pow(-1, floor({a}))",
]  # fmt: skip
#: An arm with a domain, whose condition may be on other variables, and which is worth taking.
ARMS = [
    "(sqrt({a}) if {a} > 0 else {b})", "(sqrt({a}) - 3 if {b} > {c} else {c})",
    "({a} if {a} < {c} else -log({b})**2)", "(sqrt({x}) - 5 if {y} > {c} + 0.1 else {y})",
    "({y} if {y} < {c} else acosh({x}) - 9)", "(1/{x} if {x} != 0 else {c})",
]  # fmt: skip
#: NumPy's NaN, which a branch, a comparison or `max` may drop.
NANS = ["float(np.sqrt({a}))", "float(np.arcsin({a}))", "max({c}, float(np.sqrt({a})))"]
_HEAD = """\
from math import acosh, asin, atan, ceil, cos, exp, floor, hypot, log, pow, sin, sqrt, tan, tanh
import numpy as np
"""


@dataclass
class Case:
    functions: list
    ranges: list
    box: list
    integer: list
    sign: int
    planted: list
    source: str


def _expression(chance, forms, names, depth):
    if depth == 0 or chance.random() < 0.15:
        return chance.choice(names)
    a, b = (_expression(chance, forms, names, depth - 1) for _ in "ab")
    c = chance.choice([-2, -1, -0.5, 0.3, 1, 1.7, 3])
    return chance.choice(forms).format(a=a, b=b, c=c, x=chance.choice(names), y=names[-1])


def value(function, x):
    try:
        with np.errstate(all="ignore"):
            y = float(function([float(t) for t in x]))
    except (ArithmeticError, ValueError):
        return math.nan
    return y if math.isfinite(y) else math.nan


def case(seed):
    """A problem with a planted point, which is feasible if the functions have values there."""
    chance = random.Random(seed)
    pick = chance.choice
    kinds = [kind for kind in (KINKS, JUMPS, DOMAINS, ARMS, NANS) if chance.random() < 0.4]
    forms = [*SMOOTH, *itertools.chain(*kinds)]
    integer = [chance.random() < 0.2 for _ in range(chance.randint(1, 4))]
    units = [
        1 if whole or chance.random() < 0.8 else 10.0 ** pick([-6, -3, 3, 6]) for whole in integer
    ]
    box = []
    for unit, whole in zip(units, integer):
        low = pick([-5, -3, -2, -1, 0, 0, 1, *[-0.7, 0.5] * (not whole)])
        box.append((low * unit, (low + pick([0, 1, 1.3, 2, 3, 4, 4, 6, 10])) * unit))
    names = [f"x[{k}]" if unit == 1 else f"(x[{k}]/{unit})" for k, unit in enumerate(units)]
    groups = [[name] for name in names] if chance.random() < 0.3 else [names] * 2
    parts = [_expression(chance, forms, group, chance.randint(1, 3)) for group in groups]
    body = pick(["({})"] * 3 + ["cos({})", "({} - 1)**2"]).format(pick([" + ", " * "]).join(parts))
    if len(box) > 1 and chance.random() < 0.15:
        # The best arm has a domain, and is too narrow for a sample to find. Only bounds can.
        (low, high), usual = box[-1], _expression(chance, forms, names[-1:], 1)
        inside = f"x[0] - {0.5 * sum(box[0])}"
        body = f"(sqrt({inside}) - 5000 if x[-1] > {high - 1e-4 * (high - low)} else {usual})"
    bodies = [f"{pick([1, 1, 1, 1, 1e-5, 1e4, 1e9])}*{body} + {pick([0, 0, 0, 1, -1e3])}"]
    for _ in range(pick([0, 0, 0, 1, 1, 2])):
        bodies.append(" + ".join(_expression(chance, forms, names, 2) for _ in "ab"))
    source = "".join(f"def f{k}(x):\n    return {text}\n" for k, text in enumerate(bodies))
    module = module_from(_HEAD + source)
    functions = [getattr(module, f"f{k}") for k in range(len(bodies))]
    for _ in range(50):
        planted = [
            chance.randint(low, math.floor(high)) if whole else chance.uniform(low, high)
            for (low, high), whole in zip(box, integer)
        ]
        if not any(math.isnan(value(f, planted)) for f in functions):
            break
    for k, (low, high) in enumerate(box):
        if units[k] == 1 and not integer[k]:
            box[k] = pick([(low, high)] * 20 + [(low, math.inf), (-math.inf, math.inf)])
    levels = [float(np.nan_to_num(value(f, planted))) for f in functions[1:]]
    ranges = [
        pick([(v, v), (-math.inf, v + 0.1), (v, math.inf), (v - 0.5, v + 0.5)]) for v in levels
    ]
    return Case(functions, ranges, box, integer, pick([1, 1, -1]), planted, source)


def _within(numbers, ranges, slack=0.0):
    return all(low - slack <= t <= high + slack for t, (low, high) in zip(numbers, ranges))


def oracle(problem):
    """The best value, as a minimisation, and its point, among points that are exactly feasible."""
    objective, *constraints = problem.functions

    def scored(x):
        x = [float(round(t) if whole else t) for t, whole in zip(x, problem.integer)]
        if _within(x, problem.box) and _within([value(f, x) for f in constraints], problem.ranges):
            if not math.isnan(y := problem.sign * value(objective, x)):
                return y, x
        return math.inf, x

    count, axes = {1: 1001, 2: 41, 3: 11, 4: 7}[len(problem.box)], []
    for (low, high), whole in zip(
        np.nan_to_num(problem.box, posinf=12, neginf=-12), problem.integer
    ):
        grid = np.arange(low, math.floor(high) + 1) if whole else np.linspace(low, high, count)
        axes.append({*grid.tolist(), min(max(0, low), high if not whole else math.floor(high))})
    best = sorted(map(scored, [problem.planted, *itertools.product(*axes)]))[:2]
    with np.errstate(all="ignore"):
        for y, x in best.copy():
            if y < math.inf:
                found = scipy.optimize.minimize(
                    lambda x: scored(x)[0], x, method="Nelder-Mead", options={"maxfev": 200}
                )
                best.append(scored(found.x))
    return min(best)


def solved(problem, **limits):
    """The solver's result, which must agree with the plain functions."""
    objective, *constraints = problem.functions
    rows = [scipy.optimize.NonlinearConstraint(f, *r) for f, r in zip(constraints, problem.ranges)]
    solve = subtangent.minimize if problem.sign > 0 else subtangent.maximize
    result = solve(
        objective, problem.box, constraints=rows, integrality=problem.integer, threads=1, **limits
    )
    least, at = oracle(problem)
    if least < math.inf:
        assert problem.sign * result.bound <= least + 1e-7 * (1 + abs(least)), (result, least, at)
    if (x := result.x) is None:
        assert not result.success
        return result
    assert _within(x, problem.box) and not (x[problem.integer] % 1).any(), result
    assert _within([value(f, x) for f in constraints], problem.ranges, 1.01e-6), result
    assert math.isclose(result.fun, value(objective, x), rel_tol=1e-9, abs_tol=1e-9), result
    return result


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    outcomes = collections.Counter()
    for seed in range(first, first + count):
        problem = case(seed)
        try:
            outcomes[solved(problem, time_limit=float([*sys.argv, 0.3][3])).status] += 1
        except Exception as error:
            outcomes["WRONG"] += 1
            print(f"seed {seed}: {' '.join(repr(error).split())}\n{problem.source}", end="")
            print(problem.sign, problem.box, problem.integer, problem.ranges, flush=True)
    print(dict(outcomes))
    sys.exit(outcomes["WRONG"] > 0)
