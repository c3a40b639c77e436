"""Seeded random expressions, against the function itself and against MC++."""

import contextlib

import expressions
import numpy as np
import pytest
from checks import assert_same, assert_supports, samples

import subtangent


def relaxed_cases(seeds, forms=expressions.TABLE_3 + expressions.MORE):
    """The cases whose box lies within the domain. Most do, or the tests would pass on nothing."""
    cases = []
    for seed in seeds:
        text, lower, upper, point = expressions.case(seed, forms)
        function = expressions.function_of(text)
        relaxed = subtangent.relax(function).using("python")
        with contextlib.suppress(subtangent.DomainError):
            relaxed.bounds(lower, upper)
            cases.append((text, function, relaxed, lower, upper, point))
    assert len(cases) > 0.75 * len(seeds)
    return cases


def valid_peer(text, function, point, lower, upper, multivariate):
    """MC++'s result, where its own planes are valid. Its cosh and abs are not, on some boxes."""
    peer = expressions.mcpp(text, point, lower, upper, multivariate)
    if peer is None or "cosh" in text or "abs" in text:
        return None
    try:
        assert_supports(function, peer, point, lower, upper)
    except AssertionError:
        return None
    return peer


def is_no_looser(ours, other):
    slack = 1e-8 * (1 + abs(other.cv) + abs(other.cc))
    return ours.cv >= other.cv - slack and ours.cc <= other.cc + slack


@pytest.mark.parametrize("first", [0, pytest.param(150, marks=pytest.mark.slow)])
def test_valid_and_never_looser_than_mcpp(first):
    compared = 0
    for text, function, classic, lower, upper, point in relaxed_cases(range(first, first + 150)):
        tight = subtangent.relax(function, rules="tight").using("operations")
        corner = np.where(point - lower < upper - point, lower, upper)
        for relaxed, at in ((classic, point), (classic, corner), (tight, point), (tight, corner)):
            assert_supports(function, relaxed.adjoint(at, lower, upper), at, lower, upper)
        ours, tighter = (relaxed.adjoint(point, lower, upper) for relaxed in (classic, tight))
        assert is_no_looser(tighter, ours), text
        for result, multivariate in ((ours, False), (tighter, True)):
            if peer := valid_peer(text, function, point, lower, upper, multivariate):
                assert is_no_looser(result, peer), text
                compared += 1
    assert compared > 150


def test_equal_to_mcpp_where_no_rewrite_applies():
    forms = [
        f for f in expressions.TABLE_3 if not any(w in f for w in ("**3", "abs", "**-2", "9)**"))
    ]
    compared = 0
    for text, function, relaxed, lower, upper, point in relaxed_cases(range(300), forms):
        peer = valid_peer(text, function, point, lower, upper, False)
        if peer and all(text.count(f"x[{k}]") < 2 for k in range(3)):
            assert_same(relaxed.adjoint(point, lower, upper), peer, 1e-7)
            compared += 1
    assert compared > 50


@pytest.mark.parametrize("rules", ["classic", "tight"])
def test_convex_across_points_and_equal_in_both_modes(rules):
    for text, function, _, lower, upper, point in relaxed_cases(range(2000, 2080)):
        relaxed = subtangent.relax(function, rules=rules).using("operations")
        assert_same(relaxed.adjoint(point, lower, upper), relaxed.forward(point, lower, upper))
        ends = np.array(samples(lower, upper, 12))
        a, b, middle = (
            relaxed.batch(x, lower, upper) for x in (ends, ends[::-1], (ends + ends[::-1]) / 2)
        )
        slack = 1e-9 * (1 + abs(a.lower) + abs(a.upper))
        assert np.all(middle.cv <= (a.cv + b.cv) / 2 + slack), text
        assert np.all(middle.cc >= (a.cc + b.cc) / 2 - slack), text


def test_backends_agree():
    for _, _, relaxed, lower, upper, point in relaxed_cases(range(3000, 3100)):
        expected = relaxed.adjoint(point, lower, upper)
        assert_same(expected, relaxed.forward(point, lower, upper))
        assert_same(expected, relaxed.using("operations").adjoint(point, lower, upper))


@pytest.mark.slow
def test_compiled_rules_agree_with_python():
    forms = expressions.TABLE_3 + expressions.MORE
    terms = [form.format(a="(x[0] * x[1])", b="x[1]", c=-1.3, far=-9) for form in forms]
    relaxed = subtangent.relax(expressions.function_of(f"np.array([{', '.join(terms)}])"))
    random = np.random.default_rng(0)
    for _ in range(20):
        lower, point, upper = np.sort(random.uniform(-2, 2, (3, 2)), axis=0)
        expected = relaxed.using("python").adjoint(point, lower, upper)
        assert_same(expected, relaxed.using("compiled").adjoint(point, lower, upper))
