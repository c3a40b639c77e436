"""Seeded random expressions, as source text that runs on NumPy, on mpmath and on MC++."""

import itertools
import linecache
import random
import types

import numpy as np

#: Each form keeps its operation inside its domain, except where a box is then skipped.
TABLE_3 = [
    "({a} + {b})", "({a} - {b})", "({a} * {b})", "({a} * {b})", "({a} / ({b} + {far}))",
    "(-{a})", "({c} * {a})", "({a} + {c})", "({c} / ({a} + {far}))", "{a}**2", "{a}**3",
    "({a} + {far})**-2", "({a} + 9)**1.7", "({a} + 9)**0.3", "m.sqrt({a} + 9)", "m.exp(0.5 * {a})",
    "m.log({a} + 9)", "abs({a})", "m.sin({a})", "m.cos({c} * {a})",
]  # fmt: skip
MORE = [
    "{a}**4", "{a}**5", "m.tanh({a})", "m.atan({a})", "m.sinh(0.3 * {a})", "m.cosh(0.3 * {a})",
    "m.erf({a})", "m.erfc({a})", "m.asin(0.1 * {a})", "m.acos(0.1 * {a})", "m.tan(0.15 * {a})",
    "m.max({a}, {b})", "m.min({a}, {b})", "m.xlog({a} + 9)", "m.lmtd({a} + 9, {b} + 10)",
]  # fmt: skip
_HEADER = """\
import numpy as np
from numpy import arccos as acos, arcsin as asin, arctan as atan, maximum as max, minimum as min
from numpy import cos, cosh, exp, log, sin, sinh, sqrt, tan, tanh
from scipy.special import erf, erfc
from subtangent import lmtd, xlogx as xlog
"""
_counter = itertools.count()


def compile_with_source(source):
    """Code whose functions have source that can be found."""
    file = f"<made{next(_counter)}>"
    linecache.cache[file] = (len(source), None, source.splitlines(True), file)
    return compile(source, file, "exec")


def module_from(source):
    code = compile_with_source(source)
    module = types.ModuleType(code.co_filename.strip("<>"))
    exec(code, vars(module))
    return module


def function_of(text):
    """The function of x for an expression."""
    return module_from(f"{_HEADER}def f(x):\n    return {text.replace('m.', '')}\n").f


def _expression(chance, forms, depth, size):
    if depth == 0 or chance.random() < 0.1:
        return f"x[{chance.randrange(size)}]"
    a, b = (_expression(chance, forms, depth - 1, size) for _ in range(2))
    c = round(chance.uniform(0.3, 3) * chance.choice([-1, 1]), 2)
    return "(" + chance.choice(forms).format(a=a, b=b, c=c, far=chance.choice([-9, 9])) + ")"


def case(seed, forms=TABLE_3 + MORE):
    """An expression, a box, and an inner point."""
    chance = random.Random(seed)
    size = chance.randint(1, 3)
    text = _expression(chance, forms, chance.randint(2, 4), size)
    lower = np.array([chance.uniform(-2, 1.5) for _ in range(size)])
    upper = lower + np.array([chance.choice([0.1, 1, 2.5]) * chance.uniform(0.3, 1) for _ in lower])
    share = np.array([chance.uniform(0.05, 0.95) for _ in lower])
    return text, lower, upper, lower + share * (upper - lower)


def mcpp(text, point, lower, upper, multivariate=False):
    """MC++'s result in the shape of ours, or None where it refuses the box."""
    import pymcpp

    pymcpp.McCormick.options.MVCOMP_USE = multivariate
    x = [
        pymcpp.McCormick(pymcpp.Interval(low, high), at).sub(len(point), k)
        for k, (at, low, high) in enumerate(zip(point, lower, upper))
    ]
    try:
        y = eval(text, {"m": pymcpp, "x": x})
    except (RuntimeError, TypeError):  # TypeError: x - x is a float, which its max cannot take
        return None
    finally:
        pymcpp.McCormick.options.MVCOMP_USE = False
    y = pymcpp.McCormick(y)  # x - x is a float
    return types.SimpleNamespace(
        lower=y.l, upper=y.u, cv=y.cv, cc=y.cc,
        cv_subgradient=np.resize(y.cvsub or 0.0, len(x)),
        cc_subgradient=np.resize(y.ccsub or 0.0, len(x)),
    )  # fmt: skip
