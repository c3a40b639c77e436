"""One checker over every registered rule, with mpmath as the reference."""

import dataclasses
import itertools
import math

import mpmath as mp
import numpy as np
import pytest

import subtangent
from subtangent._polynomial import polynomial_of
from subtangent._verify import first_failure
from subtangent.backends.boxes import Layout
from subtangent.operations.evaluator import Evaluator
from subtangent.operations.graph import ListBuilder
from subtangent.runtime.rules import curves, discontinuous, piecewise
from subtangent.runtime.rules.arithmetic import mul, plus, product, scaled
from subtangent.runtime.rules.envelopes import curve_rule
from subtangent.runtime.rules.planes import constant
from subtangent.runtime.rules.registry import CONCAVE, CONVEX, RULES, fixed_shape

_TENT = [[-math.inf, 0, 0, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1, 0, 0], [1, 1, 1, -2, 0, 0, 0, 0]]


def _tent(x, p):
    return 0 if x < 0 else x**3 if x < 1 else 3 - 2 * x


def _lmtd(a, b, p):
    return a if a == b else (a - b) / mp.log(a / b)


#: name -> the reference, and the parameters to try
REFERENCES = {
    **{
        name: (lambda x, p, name=name: getattr(mp, name)(x), [0.0])
        for name in "exp expm1 log log10 log1p sqrt sin cos tan asin acos atan sinh cosh tanh "
        "asinh acosh atanh erf floor ceil sigmoid".split()
    },
    "erfc": (lambda x, p: mp.erfc(max(-50, min(x, 50))), [0.0]),
    "square": (lambda x, p: x * x, [0.0]),
    "reciprocal": (lambda x, p: 1 / x, [0.0]),
    "scale": (lambda x, p: p * x, [2.5, -0.3, 0.0]),
    "divide_by": (lambda x, p: x / p, [3.0, -0.7]),
    "exponential": (lambda x, p: mp.mpf(p) ** x, [2.0, 0.3]),
    "log2": (lambda x, p: mp.log(x, 2), [0.0]),
    "cbrt": (lambda x, p: mp.sign(x) * mp.cbrt(abs(x)), [0.0]),
    "absolute": (lambda x, p: abs(x), [0.0]),
    "relu": (lambda x, p: max(x, 0), [0.0]),
    "xlogx": (lambda x, p: x * mp.log(x) if x else 0, [0.0]),
    "softplus": (lambda x, p: mp.log1p(mp.exp(x)), [0.0]),
    "power": (lambda x, p: x**p, [0.0, 3.0, 4.0, 7.0, -2.0, -3.0, 0.3, 2.5, -0.5]),
    "arrhenius": (lambda x, p: mp.exp(-p / x), [2.0, -1.5]),
    "round": (lambda x, p: mp.nint(x), [0.0]),
    "heaviside": (lambda x, p: 1 if x > 0 else p if x == 0 else 0, [0.0, 0.5, 1.0]),
    "within": (lambda x, p: x, [-0.4, 0.35, 1.5]),
    "the check here": (lambda x, p: x, [-1e9]),
    "add": (lambda x, y, p: x + y, [0.0]),
    "sub": (lambda x, y, p: x - y, [0.0]),
    "mul": (lambda x, y, p: x * y, [0.0]),
    "joint_mul": (lambda x, y, p: x * y, [0.0]),
    "division": (lambda x, y, p: x / y, [0.0]),
    "max": (lambda x, y, p: max(x, y), [0.0]),
    "min": (lambda x, y, p: min(x, y), [0.0]),
    "logaddexp": (lambda x, y, p: mp.log(mp.exp(x) + mp.exp(y)), [0.0]),
    "hypot": (lambda x, y, p: mp.hypot(x, y), [0.0]),
    "lmtd": (_lmtd, [0.0]),
    "a power with a variable exponent": (lambda x, y, p: x**y, [0.0]),
    "select": (lambda c, x, y, p: x if c else y, [0.0]),
    "solved": (lambda x, p: x, [0.5]),
    "meet": (lambda x, y, p: x, [0.0]),
    "interpolant": (_tent, [piecewise.table_number(_TENT, False)]),
    "a declared function": (lambda x, p: x * mp.exp(-x), None),
}
#: The ranges that an argument is given: of both signs, across kinks, thin, huge and of no width.
RANGES = [
    (-3, 2), (0, 1), (-1, 0), (-1, 1), (0.1, 0.9), (-0.9, -0.2), (1, 6), (-7, -1.5), (0.5, 14),
    (2, 2), (0, 0), (0.3, 0.3), (2, math.nextafter(2, 3)), (-1e-9, 1e-9), (0.7, 0.7 + 1e-7),
    (1e-6, 1e6), (-1e5, 3e5), (0, 800), (1.4, 1.55),
]  # fmt: skip


def _argument(kind, low, high, x, lower, upper):
    """An argument of about this range: its relaxation, and its slopes in x. It may be nonlinear."""
    variables = [(lower[k], upper[k], x[k], x[k]) for k in range(2)]
    value, slopes = variables[kind % 2], np.array([np.eye(2)[kind % 2]] * 2)
    if kind == 2:  # x0*x1 on [0, 1]^2, whose cv is below its cc
        value, by_first, by_second = product(*variables, 0.0)
        slopes = np.stack([np.reshape(block, (2, 2)).sum(1) for block in (by_first, by_second)], 1)
    value = plus(scaled(value, float(high - low))[0], constant(float(low)), 0.0)[0]
    return value, (high - low) * slopes


def _exact_argument(kind, low, high, x):
    return low + (high - low) * (x[0] * x[1] if kind == 2 else x[kind])


def _polynomials(rule, parameter, ranges, kinds):
    builder, operands = ListBuilder(2), []
    for kind, (low, high) in zip(kinds, ranges):
        inner = builder.rule(mul.code, [0, 1]) if kind == 2 else kind
        operands.append(builder.linear([(inner, high - low), (builder.constant(low), 1.0)]))
    operands[0] = builder.rule(_HEAVISIDE, operands[:1]) if rule.arity == 3 else operands[0]
    listed = Evaluator(builder.finish([builder.rule(rule.code, operands, parameter)]))
    layout = Layout(["x"])
    box, order = layout.centred(np.zeros(2), np.ones(2)), 1 + hash(tuple(ranges)) % 6
    return [polynomial_of(listed, "operations", layout, box, (), order)]


def failure_of(rule, reference, parameter, ranges, kinds):
    """The first check that a rule fails on these arguments, or None. "outside" if not defined."""
    lower, upper = np.zeros(2), np.ones(2)
    if rule.name == "meet":
        ranges, kinds = [ranges[0]] * 2, [kinds[0]] * 2

    def arguments_at(x):
        arguments = [
            _argument(k, *r, x.tolist(), [0.0] * 2, [1.0] * 2) for k, r in zip(kinds, ranges)
        ]
        if rule.arity == 3:
            step, block = RULES[_HEAVISIDE].relax(arguments[0][0], 0.0)
            arguments[0] = step, np.reshape(block, (2, 2)) @ arguments[0][1]
        return arguments

    def relax_at(mode, x):
        arguments = arguments_at(x)
        value, *blocks = rule.relax(*(argument[0] for argument in arguments), parameter)
        slopes = sum(np.reshape(block, (2, 2)) @ a[1] for block, a in zip(blocks, arguments))
        return np.concatenate([value, slopes.ravel()])[None]

    def function(x):
        values = [mp.mpf(_exact_argument(k, *r, x.tolist())) for k, r in zip(kinds, ranges)]
        values[0] = values[0] > 0 if rule.arity == 3 else values[0]
        if rule.name in ("within", "solved") and not rule.inside(
            constant(float(values[0])), parameter
        ):
            return math.nan  # A promise says nothing of the points that break it.
        return float(reference(*values, parameter))

    whole = [argument[0] for argument in arguments_at(lower)]
    if (rule.inside and not rule.inside(*whole, parameter)) or (
        rule.name == "hypot" and min(ranges)[0] < 0
    ):
        return "outside"
    polynomials = _polynomials(rule, parameter, ranges, kinds) if rule in RULES else ()
    with np.errstate(all="ignore"), mp.workdps(40):
        return first_failure(relax_at, function, lower, upper, 12, 12, polynomials)[1]


_HEAVISIDE = next(rule.code for rule in RULES if rule.name == "heaviside")


def cases(rule):
    if rule.arity == 1:
        return [([r], [kind]) for r in RANGES for kind in (0, 2)]
    pairs = itertools.product(RANGES, repeat=2)
    chosen = itertools.islice(pairs, 0, None, 4)
    return [
        ([a, b, RANGES[k % 19]][: rule.arity], [(0, 2, 2)[k % 3], (1, 1, 2)[k % 3], 0])
        for k, (a, b) in enumerate(chosen)
    ]


#: A root has no formula. `test_implicit` checks its rule.
FORMULAS = [rule for rule in RULES if rule.family != "solve"]


@pytest.mark.parametrize("rule", FORMULAS, ids=lambda rule: f"{rule.code}-{rule.name}")
def test_rule_is_valid_and_convex(rule):
    reference, parameters = REFERENCES[rule.name]
    if parameters is None:
        declare = subtangent.elemental(
            derivative=lambda x: (1 - x) * math.exp(-x), curvature="concave-convex", inflection=2
        )
        parameters = [float(declare(lambda x: x * math.exp(-x))._declared)]
    checked = 0
    for parameter, (ranges, kinds) in itertools.product(parameters, cases(rule)):
        failure = failure_of(rule, reference, parameter, ranges, kinds)
        assert failure in (None, "outside"), (parameter, ranges, kinds)
        checked += failure is None
    assert checked >= 8


@pytest.mark.parametrize(
    "rule", [r for r in FORMULAS if r.arity < 3 and REFERENCES[r.name][1]], ids=lambda r: r.name
)
def test_derivatives_match_mpmath(rule):
    reference, parameters = REFERENCES[rule.name]
    orders = (
        [(0,), (1,), (2,)] if rule.arity == 1 else [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
    )
    checked = 0
    for p, point in itertools.product(
        parameters, [(0.3, 1.9), (-0.6, 0.2), (1.7, 1.71), (2.2, 0.4)]
    ):
        point = point[: rule.arity]
        if not rule.inside or rule.inside(*map(constant, point), p):
            expected = [float(mp.diff(lambda *x, p=p: reference(*x, p), point, k)) for k in orders]
            np.testing.assert_allclose(rule.jet(*point, p), expected, rtol=1e-9, atol=1e-12)
            checked += 1
    assert checked


@pytest.mark.parametrize("rule", [r for r in RULES if r.equation], ids=lambda rule: rule.name)
def test_the_equation_gives_the_second_derivative(rule):
    points = itertools.product((0.3, -0.6, 1.7), REFERENCES[rule.name][1])
    inside = [(x, p) for x, p in points if not rule.inside or rule.inside(constant(x), p)]
    jets = [rule.jet(x, p) for x, p in inside]
    found = [rule.equation(x, y, slope, p) for (x, p), (y, slope, _) in zip(inside, jets)]
    assert jets and found == pytest.approx([jet[2] for jet in jets], rel=1e-12)


def test_a_promise_clips_the_bounds():
    argument = (-3.0, 2.0, -1.0, 1.0)
    assert discontinuous.at_least.relax(argument, 0.5)[0][:2] == (0.5, 2.0)
    assert discontinuous.at_most.relax(argument, 0.5)[0][:2] == (-3.0, 0.5)
    too_far = dataclasses.replace(
        discontinuous.at_least, relax=lambda x, p: discontinuous.at_least.relax(x, p + 0.5)
    )
    assert failure_of(too_far, REFERENCES["within"][0], 0.35, [(-3, 2)], [0])


def _planted(jet, shape):
    return dataclasses.replace(curves.exp, relax=curve_rule(jet, shape, True, False))


def _uses_the_wrong_side(x, p):
    return curves.exp.relax((x[0], x[1], x[3], x[2]), p)


@pytest.mark.parametrize(
    "wrong",
    [
        _planted(curves.exp.jet, fixed_shape(CONCAVE)),
        _planted(curves.exp.jet, fixed_shape(CONCAVE, inflection=0.0)),
        _planted(lambda x, p: (math.exp(x), 1.001 * math.exp(x), 0.0), fixed_shape(CONVEX)),
        _planted(lambda x, p: (math.exp(x) + 1e-7, math.exp(x), 0.0), fixed_shape(CONVEX)),
        dataclasses.replace(curves.exp, relax=_uses_the_wrong_side),
    ],
    ids=["curvature", "inflection", "slope", "value", "side"],
)
def test_checker_catches_a_planted_rule(wrong):
    failures = [
        failure_of(wrong, REFERENCES["exp"][0], 0.0, [r], [k]) for r in RANGES[:5] for k in (0, 2)
    ]
    assert any(failures)


def test_each_rule_gives_its_formula_or_its_source():
    for rule in RULES:
        is_declared_by_its_jet = rule.family == "curve" and rule.name != "a declared function"
        assert (rule.jet if is_declared_by_its_jet else rule.relax).__doc__ or rule.jet.__doc__, (
            rule
        )
